//! File names and sizes as text.

use std::fmt::{self, Write};
use std::path::Path;

/// Shows any bytes as one line of text: control characters and bytes that are not UTF-8 are
/// escaped.
#[derive(Clone, Copy)]
pub struct Printable<'a>(pub &'a [u8]);

pub fn printable(path: &Path) -> Printable<'_> {
    Printable(path.as_os_str().as_encoded_bytes())
}

/// What names that differ only in case have in common. As on Windows, each character of the basic
/// plane becomes its upper case if that is one character.
pub fn fold_case(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_uppercase();
    }
    let fold = |character: char| {
        let mut upper = character.to_uppercase();
        let is_simple = upper.len() == 1 && character.len_utf16() == 1;
        // The dotless i and the long s have their upper case in ASCII, and stay apart from it.
        upper.next().filter(|it| is_simple && it.is_ascii() == character.is_ascii())
    };
    name.chars().map(|character| fold(character).unwrap_or(character)).collect()
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() {
                    let mut bytes = [0; 4];
                    write!(f, "{}", character.encode_utf8(&mut bytes).as_bytes().escape_ascii())?;
                } else {
                    f.write_char(character)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

impl fmt::Debug for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// A size as the command line takes it.
pub fn spelled(bytes: u64) -> String {
    let units = [(40, "T"), (30, "G"), (20, "M"), (10, "K")];
    let unit = units.into_iter().find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift);
    unit.map_or(bytes.to_string(), |(shift, letter)| format!("{}{letter}", bytes >> shift))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_only_what_is_not_text() {
        assert_eq!(Printable(b"caf\xc3\xa9 \n\x1b\xff").to_string(), "café \\n\\x1b\\xff");
    }
}
