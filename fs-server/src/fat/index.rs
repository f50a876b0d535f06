//! A directory's names and free slots, in memory.
//!
//! A sector is what a power cut keeps or loses whole. So a new name goes into one sector if it can,
//! and the slots that this skips are left for shorter names.

use std::ops::{Range, RangeInclusive};

use keelfs_base::fold_case;
use keelfs_fat::directory::{Listed, NAME_SLOTS_MAX};
use keelfs_fat::entry::ATOMIC_SLOTS;
use rustc_hash::FxHashMap;

pub const SECTOR_SLOTS: u32 = ATOMIC_SLOTS as u32;

/// The slots of one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub first: u32,
    pub len: u32,
}

impl Extent {
    /// The last slot, which holds the file's entry.
    pub fn entry(self) -> u32 {
        self.first + self.len - 1
    }

    pub fn slots(self) -> Range<u32> {
        self.first..self.first + self.len
    }

    pub fn sectors(self) -> RangeInclusive<u32> {
        self.first / SECTOR_SLOTS..=self.entry() / SECTOR_SLOTS
    }

    pub fn is_split(self) -> bool {
        self.first / SECTOR_SLOTS != self.entry() / SECTOR_SLOTS
    }

    /// A bit for each of its slots in one sector.
    pub fn mask(self, sector: u32) -> u16 {
        let below = |slot: u32| (1u32 << slot.saturating_sub(sector * SECTOR_SLOTS).min(16)) - 1;
        (below(self.first + self.len) ^ below(self.first)) as u16
    }
}

/// What a file can be looked up by: its name and its short name, both folded.
pub fn keys_of(listed: &Listed) -> [String; 2] {
    [fold_case(&listed.name), listed.entry.short_name().key()]
}

#[derive(Default)]
pub struct Index {
    names: FxHashMap<String, Extent>,
    /// Whether two files have a key in common. Linux lets `é` and `É` stand side by side.
    pub has_clashes: bool,
    /// The later of two such files, by its exact name.
    shadowed: FxHashMap<String, Extent>,
    pub label: Option<u32>,
    pub slots: u32,
    /// For each sector, a bit for each slot that is taken or does not exist.
    taken: Vec<u16>,
    /// By a name's length: no earlier sector has room for it, or starts a run that has.
    first_whole: [u32; NAME_SLOTS_MAX + 1],
    first_split: [u32; NAME_SLOTS_MAX + 1],
}

impl Index {
    /// Adds free slots at the end.
    pub fn grow_to(&mut self, slots: u32) {
        self.slots = slots;
        self.taken.resize(slots.div_ceil(SECTOR_SLOTS) as usize, 0);
        // A fixed root may end inside a sector.
        if !slots.is_multiple_of(SECTOR_SLOTS) {
            self.take(Extent { first: slots, len: SECTOR_SLOTS - slots % SECTOR_SLOTS });
        }
    }

    pub fn take(&mut self, extent: Extent) {
        extent.sectors().for_each(|sector| self.taken[sector as usize] |= extent.mask(sector));
    }

    pub fn release(&mut self, extent: Extent) {
        extent.sectors().for_each(|sector| self.taken[sector as usize] &= !extent.mask(sector));
        let earliest = extent.sectors().start().saturating_sub(2);
        for hint in self.first_whole.iter_mut().chain(&mut self.first_split) {
            *hint = earliest.min(*hint);
        }
    }

    pub fn is_sector_empty(&self, sector: u32) -> bool {
        self.taken[sector as usize] == 0
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.names.contains_key(key)
    }

    pub fn find(&self, name: &str) -> Option<Extent> {
        self.shadowed.get(name).or_else(|| self.names.get(&fold_case(name))).copied()
    }

    pub fn add(&mut self, name: &str, [key, short_key]: [String; 2], extent: Extent) {
        self.take(extent);
        if *self.names.entry(key).or_insert(extent) != extent {
            self.has_clashes = true;
            self.shadowed.insert(name.to_owned(), extent);
        }
        self.has_clashes |= *self.names.entry(short_key).or_insert(extent) != extent;
    }

    /// An index that [has clashes](Self::has_clashes) must be built again after this.
    pub fn remove(&mut self, keys: &[String; 2], extent: Extent) {
        self.release(extent);
        keys.iter().for_each(|key| _ = self.names.remove(key));
    }

    /// The first `len` free slots of one sector that are not among the `avoided`.
    pub fn room_in(&self, sector: u32, len: u32, avoided: u16) -> Option<Extent> {
        let free = u32::from(!(self.taken[sector as usize] | avoided));
        let starts = (1..len).fold(free, |starts, step| starts & free >> step);
        (starts != 0)
            .then(|| Extent { first: sector * SECTOR_SLOTS + starts.trailing_zeros(), len })
    }

    /// The first room within a sector. `avoided` gives the slots of a sector that must not be used.
    pub fn whole_room(&mut self, len: u32, avoided: impl Fn(u32) -> u16) -> Option<Extent> {
        let sectors = self.taken.len() as u32;
        let mut candidates = self.first_whole[len as usize]..sectors;
        let first = candidates.find(|it| self.room_in(*it, len, 0).is_some()).unwrap_or(sectors);
        self.first_whole[len as usize] = first;
        (first..sectors).find_map(|sector| self.room_in(sector, len, avoided(sector)))
    }

    /// The first room, though it lie in several sectors.
    pub fn split_room(&mut self, len: u32, avoided: impl Fn(u32) -> u16) -> Option<Extent> {
        let search = |start: u32, avoided: &dyn Fn(u32) -> u16| {
            let mut run = 0;
            let last = (start * SECTOR_SLOTS..self.slots).find(|slot| {
                let sector = slot / SECTOR_SLOTS;
                let taken = self.taken[sector as usize] | avoided(sector);
                run = if taken >> (slot % SECTOR_SLOTS) & 1 == 0 { run + 1 } else { 0 };
                run == len
            })?;
            Some(Extent { first: last + 1 - len, len })
        };
        let first = search(self.first_split[len as usize], &|_| 0);
        let start = first.map_or(self.slots.saturating_sub(len), |it| it.first) / SECTOR_SLOTS;
        let found = search(start, &avoided);
        self.first_split[len as usize] = start;
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_skips_to_the_next_sector_and_a_shorter_one_fills_the_gap() {
        let mut index = Index::default();
        index.grow_to(40);
        index.take(Extent { first: 0, len: 14 });
        assert_eq!(index.whole_room(3, |_| 0), Some(Extent { first: 16, len: 3 }));
        assert_eq!(index.whole_room(2, |_| 0), Some(Extent { first: 14, len: 2 }));
        assert_eq!(index.whole_room(2, |_| 1 << 15 | 1), Some(Extent { first: 17, len: 2 }));
        assert_eq!(index.split_room(21, |_| 0), Some(Extent { first: 14, len: 21 }));
        index.take(Extent { first: 14, len: 21 });
        assert_eq!(index.whole_room(6, |_| 0), None);
        index.release(Extent { first: 3, len: 6 });
        assert_eq!(index.whole_room(6, |_| 0), Some(Extent { first: 3, len: 6 }));
    }
}
