//! From the slots of a directory to its files.

use crate::entry::{Role, Slot};
use crate::name::{NAME_MAX_BYTES, SLOT_UNITS};

/// Other systems count a directory's slots in 16 bits.
pub const SLOTS_MAX: u32 = 1 << 16;
/// What an error calls one that has reached that limit, which no larger volume would lift.
pub const ANY_DIRECTORY: &str = "a directory on FAT";
/// The most slots that one name takes.
pub const NAME_SLOTS_MAX: usize = 21;

/// A file or a subdirectory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// The long name. If there is none, or none that a path can hold, the short one.
    pub name: String,
    pub entry: Slot,
    /// How many slots it takes. The entry is the last.
    pub slots: u32,
}

/// Takes a directory's slots in order. Like Linux, it reads on after a blank one.
#[derive(Default)]
pub struct Reader {
    /// The pieces of a long name so far, last first.
    pieces: Vec<[u16; SLOT_UNITS]>,
    /// How many are to come, and the checksum that they carry.
    missing: u8,
    checksum: u8,
    stray_pieces: u32,
}

impl Reader {
    /// Returns the file whose entry this is, if it is one.
    pub fn take(&mut self, slot: Slot) -> Option<Listed> {
        match slot.role() {
            Role::Piece => self.take_piece(slot),
            Role::Entry => return Some(self.take_entry(slot)),
            _ => self.drop_pieces(),
        }
        None
    }

    /// How many pieces of long names belong to no file.
    pub fn finish(mut self) -> u32 {
        self.drop_pieces();
        self.stray_pieces
    }

    fn drop_pieces(&mut self) {
        self.stray_pieces += self.pieces.len() as u32;
        self.pieces.clear();
        self.missing = 0;
    }

    fn take_piece(&mut self, slot: Slot) {
        let piece = slot.piece();
        if piece.is_last && usize::from(piece.number) < NAME_SLOTS_MAX {
            self.drop_pieces();
            (self.missing, self.checksum) = (piece.number, piece.checksum);
        }
        self.pieces.push(piece.units);
        match piece.number > 0 && (piece.number, piece.checksum) == (self.missing, self.checksum) {
            true => self.missing -= 1,
            false => self.drop_pieces(),
        }
    }

    fn take_entry(&mut self, entry: Slot) -> Listed {
        let short = entry.short_name();
        if self.missing > 0 || self.checksum != short.checksum() {
            self.drop_pieces();
        }
        let slots = self.pieces.len() as u32 + 1;
        let units = self.pieces.drain(..).rev().flatten().take_while(|unit| *unit != 0);
        let long = char::decode_utf16(units).collect::<Result<String, _>>().ok().filter(|name| {
            name.len() <= NAME_MAX_BYTES
                && !name.contains('/')
                && !matches!(&**name, "" | "." | "..")
        });
        Listed { name: long.unwrap_or_else(|| short.text(entry.case_flags())), entry, slots }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::name::Name;

    fn slots_of(text: &str) -> Vec<Slot> {
        let name = Name::new(text.as_bytes()).unwrap();
        let slots = Slot::default().with_name(name, name.aliases().next().unwrap());
        assert_eq!(slots.len(), name.slots());
        slots
    }

    fn read(slots: &[Slot]) -> (Vec<String>, u32) {
        let mut reader = Reader::default();
        let names = slots.iter().filter_map(|slot| reader.take(*slot)).map(|it| it.name).collect();
        (names, reader.finish())
    }

    #[test]
    fn long_names_come_back() {
        for text in ["thirteen char", "😀 and fourteen", &"n".repeat(255)] {
            assert_eq!(read(&slots_of(text)), (vec![text.to_owned()], 0));
        }
    }

    #[test]
    fn a_broken_long_name_leaves_the_short_one() {
        let slots = slots_of("a name of three slots");
        assert_eq!(read(&slots[1..]), (vec!["ANAMEO~1".to_owned()], 1));
        assert_eq!(read(&[slots[0], slots[2]]), (vec!["ANAMEO~1".to_owned()], 1));
        assert_eq!(read(&slots[..2]), (vec![], 2));
    }
}
