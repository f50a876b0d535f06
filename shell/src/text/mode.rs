//! Permission bits: as `chmod` is told them and as `ls` shows them.

use libfs::{FileType, Metadata};

const ALL_BITS: u32 = 0o7777;
const SET_ID_BITS: u32 = 0o6000;

/// Applies an octal or symbolic mode, such as `644` or `u+x,go=r`, to `bits`.
pub fn apply(text: &str, mut bits: u32, is_directory: bool, umask: u32) -> Option<u32> {
    // As in coreutils, a directory keeps setuid and setgid unless the mode is explicit.
    let sticks = if is_directory { SET_ID_BITS } else { 0 };
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        let value = u32::from_str_radix(text, 8).ok().filter(|value| *value <= ALL_BITS)?;
        return Some(if text.len() < 5 { value | bits & sticks } else { value });
    }
    for clause in text.split(',') {
        let (who, mut actions) = clause.split_at(clause.find(['+', '-', '='])?);
        let named = who.chars().try_fold(0, |named, letter| {
            Some(named | [0o4700, 0o2070, 0o1007, ALL_BITS]["ugoa".find(letter)?])
        })?;
        while let Some((operator, rest)) = actions.split_at_checked(1) {
            let (letters, later) = rest.split_at(rest.find(['+', '-', '=']).unwrap_or(rest.len()));
            let reach = if who.is_empty() { ALL_BITS & !umask } else { named };
            let value = permission_bits(letters, bits, is_directory)? & reach;
            let cleared = if who.is_empty() { ALL_BITS } else { named };
            bits = match operator {
                "+" => bits | value,
                "-" => bits & !value,
                _ => bits & (!cleared | sticks) | value,
            };
            actions = later;
        }
    }
    Some(bits)
}

/// What `rwx`, or the `u` of `g=u`, stands for in all three classes.
fn permission_bits(letters: &str, bits: u32, is_directory: bool) -> Option<u32> {
    if let Some(class) = ["o", "g", "u"].iter().position(|class| *class == letters) {
        return Some((bits >> (3 * class) & 7) * 0o111);
    }
    let searchable = if is_directory || bits & 0o111 != 0 { 0o111 } else { 0 };
    letters.chars().try_fold(0, |value, letter| {
        Some(
            value
                | [0o444, 0o222, 0o111, searchable, SET_ID_BITS, 0o1000]["rwxXst".find(letter)?],
        )
    })
}

/// The letter by which `find -type` knows a kind of file, and its name in `stat`.
pub fn describe(file_type: FileType) -> (char, &'static str) {
    match file_type {
        FileType::File => ('f', "regular file"),
        FileType::Directory => ('d', "directory"),
        FileType::Symlink => ('l', "symbolic link"),
        FileType::CharDevice => ('c', "character special file"),
        FileType::BlockDevice => ('b', "block special file"),
        FileType::Fifo => ('p', "fifo"),
        FileType::Socket => ('s', "socket"),
        _ => ('?', "unknown"),
    }
}

pub fn is_device(metadata: &Metadata) -> bool {
    matches!(metadata.file_type(), FileType::CharDevice | FileType::BlockDevice)
}

/// Such as `drwxr-xr-x`.
pub fn symbolic(metadata: &Metadata) -> String {
    let bits = metadata.permissions();
    let mut text =
        String::from(if metadata.is_file() { '-' } else { describe(metadata.file_type()).0 });
    for (shift, special, letters) in
        [(6, 0o4000, b"-xSs"), (3, 0o2000, b"-xSs"), (0, 0o1000, b"-xTt")]
    {
        let class = bits >> shift;
        text.push(if class & 4 != 0 { 'r' } else { '-' });
        text.push(if class & 2 != 0 { 'w' } else { '-' });
        text.push(letters[(class & 1) as usize + 2 * usize::from(bits & special != 0)].into());
    }
    text
}

/// What `ls -F` puts after a name.
pub fn indicator(metadata: &Metadata) -> &'static str {
    match metadata.file_type() {
        FileType::Directory => "/",
        FileType::Symlink => "@",
        FileType::Fifo => "|",
        FileType::Socket => "=",
        FileType::File if metadata.permissions() & 0o111 != 0 => "*",
        _ => "",
    }
}
