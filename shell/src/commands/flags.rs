//! `lsattr` and `chattr`: the flags of an inode.

use libfs::Metadata;

use crate::arguments::{Arguments, Dashes};
use crate::call::Call;
use crate::command::{Command, MANY};
use crate::files::{self, Follow, Place, Walk};
use crate::outcome::{About, Outcome, failed, invalid, shown, usage};

/// In the order of lsattr's columns, each with its long name.
const FLAGS: [(char, u32, &str); 22] = [
    ('s', 0x1, "Secure_Deletion"),
    ('u', 0x2, "Undelete"),
    ('S', 0x8, "Synchronous_Updates"),
    ('D', 0x1_0000, "Synchronous_Directory_Updates"),
    ('i', 0x10, "Immutable"),
    ('a', 0x20, "Append_Only"),
    ('d', 0x40, "No_Dump"),
    ('A', 0x80, "No_Atime"),
    ('c', 0x4, "Compression_Requested"),
    ('E', 0x800, "Encrypted"),
    ('j', 0x4000, "Journaled_Data"),
    ('I', 0x1000, "Indexed_directory"),
    ('t', 0x8000, "No_Tailmerging"),
    ('T', 0x2_0000, "Top_of_Directory_Hierarchies"),
    ('e', 0x8_0000, "Extents"),
    ('C', 0x80_0000, "No_COW"),
    ('x', 0x200_0000, "DAX"),
    ('F', 0x4000_0000, "Casefold"),
    ('N', 0x1000_0000, "Inline_Data"),
    ('P', 0x2000_0000, "Project_Hierarchy"),
    ('V', 0x10_0000, "Verity"),
    ('m', 0x400, "Dont_Compress"),
];
/// Those that say what a user wants, and not how the file is stored: `suSDiadAcjtT`.
pub const CHANGEABLE: u32 = 0x3_c0ff;
/// `D` and `T`, which `-R` passes over on files.
const FOR_DIRECTORIES: u32 = 0x3_0000;

fn has_flags(file: &Metadata) -> bool {
    file.is_file() || file.is_dir()
}

pub const LSATTR: Command = Command::new("lsattr", "[FILE]...", lsattr)
    .about("List the flags of files and directories, with the letters of e2fsprogs.")
    .options(&[
        ("-a", "also list names that start with a dot"),
        ("-d", "list a directory itself, not its entries"),
        ("-l", "give each flag's long name"),
        ("-R", "list directories recursively"),
    ]);

fn lsattr(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (all, long) = (arguments.has("-a"), arguments.has("-l"));
    call.each(&arguments.operands_or("."), |call, top| {
        let mut walk = Walk::new(&call.session, top, Follow::Operands)
            .filtered(move |name, _| all || !name.as_encoded_bytes().starts_with(b"."));
        while let Some(entry) = walk.next_entry(call)? {
            let is_listed = entry.depth == 0 && entry.metadata.is_dir() && !arguments.has("-d");
            if !is_listed && (entry.depth == 0 || !arguments.has("-R")) {
                walk.prune();
            }
            if !is_listed && (entry.depth == 0 || has_flags(&entry.metadata)) {
                let listed = list(call, &entry.place, &entry.metadata, long);
                call.attempt(listed)?;
            }
        }
        Ok(())
    })
}

fn read(place: &Place, file: &Metadata) -> Outcome<u32> {
    let Place { path, session, relative, .. } = place;
    match has_flags(file) {
        true => session.flags(relative).about(path),
        false => failed(path, "only regular files and directories have flags"),
    }
}

fn list(call: &mut Call, place: &Place, file: &Metadata, long: bool) -> Outcome {
    let (bits, path) = (read(place, file)?, &place.path);
    if !long {
        let letters = FLAGS.map(|(letter, bit, _)| if bits & bit == 0 { '-' } else { letter });
        write!(call, "{} ", String::from_iter(letters))?;
        return call.write_name(path, "\n");
    }
    let names: Vec<_> = FLAGS.iter().filter(|flag| bits & flag.1 != 0).map(|flag| flag.2).collect();
    let padding = " ".repeat(28usize.saturating_sub(files::bytes(path).len()));
    let names = if names.is_empty() { "---".to_owned() } else { names.join(", ") };
    call.write_name(path, &format!("{padding} {names}\n"))
}

pub const CHATTR: Command = Command::new("chattr", "[-R] MODE... FILE...", chattr)
    .about(
        "Change the flags of files and directories; -R goes down directories. A MODE is +, - or =,\n\
         and letters: i immutable, a append only, A no access times, d no dump, j journalled data,\n\
         S and D synchronous updates, T top of a hierarchy, and c, s, t, u, which ext4 ignores.",
    )
    .dashes(Dashes::Never)
    .operands(1, MANY);

fn chattr(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (mut recursive, mut added, mut removed, mut has_mode) = (false, 0, 0, false);
    let mut operands = &arguments.operands[..];
    while let [word, rest @ ..] = operands
        && let [sign @ (b'+' | b'-' | b'='), letters @ ..] = files::bytes(word)
    {
        operands = rest;
        match (sign, letters) {
            (b'-', b"-help") => return CHATTR.describe(call),
            (b'-', b"-") => break,
            (b'=', _) => (removed, has_mode) = (CHANGEABLE, true),
            _ => {}
        }
        for &letter in letters {
            let bit = FLAGS.iter().find(|flag| flag.0 == char::from(letter)).map(|flag| flag.1);
            match (sign, letter, bit) {
                (b'-', b'R', _) => recursive = true,
                // `=` is often given what lsattr showed.
                (b'=', _, Some(bit)) if bit & CHANGEABLE == 0 => {}
                (_, _, Some(bit)) if bit & CHANGEABLE == 0 => {
                    return usage(format!("the flag {} cannot be changed", char::from(letter)));
                }
                (b'-', _, Some(bit)) => (removed, has_mode) = (removed | bit, true),
                (_, _, Some(bit)) => (added, has_mode) = (added | bit, true),
                (_, _, None) => return Err(invalid("mode", word)),
            }
        }
    }
    match operands {
        [] => return usage("missing operand"),
        [first, ..] if !has_mode => {
            return usage(format!("no +, - or = before '{}'", shown(first)));
        }
        _ => {}
    }
    call.each(operands, |call, top| {
        let mut walk = Walk::new(&call.session, top, Follow::Operands);
        while let Some(entry) = walk.next_entry(call)? {
            if !recursive {
                walk.prune();
            }
            if entry.depth == 0 || has_flags(&entry.metadata) {
                let added = if entry.metadata.is_dir() { added } else { added & !FOR_DIRECTORIES };
                let Place { path, session, relative, .. } = &entry.place;
                let changed = read(&entry.place, &entry.metadata).and_then(|old| {
                    session.set_flags(relative, old & !removed | added).about(path)
                });
                call.attempt(changed)?;
            }
        }
        Ok(())
    })
}
