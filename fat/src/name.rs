//! What FAT can hold of a name. Every file has a short name, of eight and three characters in
//! upper case. A name that is not one is kept beside it in UTF-16, as a long name.

use keelfs_base::{Errno, Error, Printable, Result, fold_case};

/// As everywhere else on Linux. FAT itself counts 255 units of UTF-16, which is never less.
pub const NAME_MAX_BYTES: usize = 255;
/// How many units of UTF-16 one slot of a long name holds.
pub(crate) const SLOT_UNITS: usize = 13;

const FORBIDDEN: &str = "\"*/:<>?\\|";
/// Beside letters and digits, a short name may have these.
const SHORT_PUNCTUATION: &[u8] = b"!#$%&'()-@^_`{}~";
const BASE_BYTES: usize = 8;
/// These flags show a short name's parts in lower case, so that it needs no long one.
const LOWER_BASE: u8 = 0x08;
const LOWER_EXTENSION: u8 = 0x10;
/// After so many aliases with a plain number, a hash takes the place of most of the name.
const PLAIN_TAILS: u32 = 4;

/// The upper half of code page 437, which Linux too assumes for short names.
const CODE_PAGE: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
    └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u{a0}";

fn decode(bytes: &[u8], is_lower: bool) -> impl Iterator<Item = char> {
    let len = bytes.iter().rposition(|byte| !matches!(byte, b' ' | 0)).map_or(0, |last| last + 1);
    bytes[..len].iter().map(move |&byte| match byte {
        0x80.. => {
            let upper = CODE_PAGE.chars().nth(usize::from(byte - 0x80)).unwrap_or('_');
            if is_lower { upper.to_lowercase().next().unwrap_or(upper) } else { upper }
        }
        _ if is_lower => byte.to_ascii_lowercase().into(),
        _ => byte.into(),
    })
}

fn is_short_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || SHORT_PUNCTUATION.contains(&byte)
}

/// Both parts padded with spaces, and no dot between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ShortName(pub [u8; 11]);

impl ShortName {
    pub const DOT: Self = Self(*b".          ");
    pub const DOT_DOT: Self = Self(*b"..         ");

    fn new(base: &[u8], extension: &[u8]) -> Self {
        let mut bytes = [b' '; 11];
        bytes[..base.len()].copy_from_slice(base);
        bytes[BASE_BYTES..][..extension.len()].copy_from_slice(extension);
        bytes.make_ascii_uppercase();
        Self(bytes)
    }

    /// Each slot of a long name carries this, to show whose it is.
    pub fn checksum(self) -> u8 {
        self.0.iter().fold(0, |sum: u8, byte| sum.rotate_right(1).wrapping_add(*byte))
    }

    /// A name that can be part of a path, whatever the bytes are.
    pub fn text(mut self, case_flags: u8) -> String {
        // 0xE5 in the first place would say that the entry is deleted.
        if self.0[0] == 0x05 {
            self.0[0] = 0xe5;
        }
        let tame = |it: char| if matches!(it, '\0' | '/' | '.') { '_' } else { it };
        let (base, extension) = self.0.split_at(BASE_BYTES);
        let mut text: String = decode(base, case_flags & LOWER_BASE != 0).map(tame).collect();
        let mut extension = decode(extension, case_flags & LOWER_EXTENSION != 0).peekable();
        if extension.peek().is_some() {
            text.push('.');
            text.extend(extension.map(tame));
        }
        if text.is_empty() { "_".to_owned() } else { text }
    }

    /// What it is looked up by.
    pub fn key(self) -> String {
        fold_case(&self.text(0))
    }

    /// Whether the specification allows it.
    pub fn is_valid(self) -> bool {
        let is_bad = |(place, byte): (usize, &u8)| match byte {
            0x05 => place > 0,
            b' ' => place == 0,
            ..0x20 | 0x7f | b'.' => true,
            _ => FORBIDDEN.as_bytes().contains(byte),
        };
        !self.0.iter().enumerate().any(is_bad)
    }
}

/// A name that FAT can hold.
#[derive(Clone, Copy, Debug)]
pub struct Name<'a>(&'a str);

impl<'a> Name<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let refuse = |why: &str| Err(Error::invalid(format_args!("a name on FAT {why}")));
        let Ok(text) = str::from_utf8(bytes) else { return refuse("must be UTF-8") };
        if text.len() > NAME_MAX_BYTES {
            return Err(Errno::ENAMETOOLONG.into());
        }
        if let Some(bad) = text.chars().find(|it| *it < ' ' || FORBIDDEN.contains(*it)) {
            return refuse(&format!("cannot hold '{}'", Printable(&[bad as u8])));
        }
        // Windows and Linux would look for the name without them.
        if text.is_empty() || text.ends_with(['.', ' ']) {
            return refuse("cannot end with a dot or a space");
        }
        Ok(Self(text))
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    /// The short name that differs from it in case only, if there is one. ROMs read no long names,
    /// so such a name never gets a numbered alias.
    pub fn as_short(self) -> Option<ShortName> {
        let (base, extension) = self.0.split_once('.').unwrap_or((self.0, ""));
        let fits = (1..=BASE_BYTES).contains(&base.len())
            && extension.len() <= 3
            && base.bytes().chain(extension.bytes()).all(is_short_byte);
        fits.then(|| ShortName::new(base.as_bytes(), extension.as_bytes()))
    }

    /// The flags with which its short name says all, or `None` if it needs a long name.
    pub fn case_flags(self) -> Option<u8> {
        self.as_short()?;
        let flag = |part: &str, flag| {
            let has = |is_case: fn(&u8) -> bool| part.as_bytes().iter().any(is_case);
            match (has(u8::is_ascii_lowercase), has(u8::is_ascii_uppercase)) {
                (true, true) => None,
                (true, false) => Some(flag),
                (false, _) => Some(0),
            }
        };
        let (base, extension) = self.0.split_once('.').unwrap_or((self.0, ""));
        Some(flag(base, LOWER_BASE)? | flag(extension, LOWER_EXTENSION)?)
    }

    /// How many slots of a directory it takes.
    pub fn slots(self) -> usize {
        match self.case_flags() {
            Some(_) => 1,
            None => 1 + self.0.encode_utf16().count().div_ceil(SLOT_UNITS),
        }
    }

    /// Short names for one that is none, best first. They depend on nothing but the name, and all
    /// but the first few are unlikely to be taken, however alike a directory's names are.
    pub fn aliases(self) -> impl Iterator<Item = ShortName> {
        let text = self.0.trim_start_matches(['.', ' ']);
        let (base, extension) = text.rsplit_once('.').unwrap_or((text, ""));
        let shorten = |part: &str, len| -> Vec<u8> {
            let kept = part.chars().filter(|it| !matches!(it, '.' | ' ')).take(len);
            kept.map(|it| u8::try_from(it).ok().filter(|it| is_short_byte(*it)).unwrap_or(b'_'))
                .collect()
        };
        let (base, extension) = (shorten(base, 6), shorten(extension, 3));
        // FNV-1a
        let hash = (self.0.bytes()).fold(0x811c_9dc5, |hash: u32, byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        (0..PLAIN_TAILS + (9 << 16)).map(move |attempt| {
            let (kept, tail) = match attempt.checked_sub(PLAIN_TAILS) {
                None => (6, format!("~{}", attempt + 1)),
                Some(step) => {
                    let number = (hash % (9 << 16) + step) % (9 << 16);
                    (2, format!("{:04X}~{}", number & 0xffff, 1 + (number >> 16)))
                }
            };
            ShortName::new(&[&base[..kept.min(base.len())], tail.as_bytes()].concat(), &extension)
        })
    }
}

/// A volume's name, padded with spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(pub [u8; 11]);

impl Label {
    /// What a boot sector says if there is none.
    pub(crate) const NONE: Self = Self(*b"NO NAME    ");

    /// `None` for the empty one. Lower case is kept: a Pi's is `bootfs`.
    pub fn new(text: &[u8]) -> Result<Option<Self>> {
        let mut bytes = [b' '; 11];
        let is_valid = text.len() <= bytes.len()
            && !text.starts_with(b" ")
            && text.iter().all(|byte| *byte == b' ' || is_short_byte(*byte));
        if !is_valid {
            return Err(Error::invalid(format_args!(
                "a label on FAT has at most 11 letters, digits, inner spaces and {}",
                Printable(SHORT_PUNCTUATION)
            )));
        }
        bytes[..text.len()].copy_from_slice(text);
        Ok(Some(Self(bytes)).filter(|label| !text.is_empty() && *label != Self::NONE))
    }

    pub fn text(self) -> String {
        decode(&self.0, false).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name<'_> {
        Name::new(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_short_name_gets_no_tail_in_any_case() {
        for (text, short, flags) in [
            ("MLO", b"MLO        ", Some(0)),
            ("bootcode.bin", b"BOOTCODEBIN", Some(0x18)),
            ("README.md", b"README  MD ", Some(0x10)),
            ("Image.gz", b"IMAGE   GZ ", None),
        ] {
            assert_eq!(name(text).as_short(), Some(ShortName(*short)));
            assert_eq!(name(text).case_flags(), flags);
            flags.inspect(|flags| assert_eq!(ShortName(*short).text(*flags), text));
        }
    }

    #[test]
    fn aliases_are_valid_whatever_the_name() {
        for (text, alias) in [
            (".bashrc", "BASHRC~1"),
            ("a long.file.name", "ALONGF~1.NAM"),
            ("åäö+.txt", "____~1.TXT"),
            (" .a", "A~1"),
        ] {
            assert_eq!(name(text).as_short(), None);
            assert_eq!(name(text).aliases().next().unwrap().text(0), alias);
            assert!(name(text).aliases().take(99).all(ShortName::is_valid));
        }
    }

    #[test]
    fn what_fat_cannot_hold_is_refused() {
        for bad in [&b"a:b"[..], b"a.", b"a ", b"\xff", b"a\n", b"a\\b"] {
            assert_eq!(Name::new(bad).unwrap_err().errno(), Errno::EINVAL);
        }
    }

    #[test]
    fn old_bytes_are_read_in_the_code_page() {
        assert_eq!(CODE_PAGE.chars().count(), 128);
        assert_eq!(ShortName(*b"\x05\x90/        ").text(0), "σÉ_");
    }
}
