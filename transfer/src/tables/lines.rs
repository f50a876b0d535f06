//! Splits a typed file into lines of fields. How an editor saved it changes nothing, and
//! neither does joining several such files.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::{fmt, iter};

use keelfs_base::{Error, Printable};
use nix::errno::Errno;

use crate::job::{Job, Named, Result};
use crate::stream::{Interruptible, Polled, open_without_waiting};

/// Thirty times the largest SELinux policy's.
const FILE_MAX_BYTES: u64 = 16 << 20;
const LINE_MAX_BYTES: usize = 16 << 10;
/// Each ends a line. A byte-order mark or DOS's end of file is where a joined file began or ended.
const LINE_ENDS: [&str; 5] = ["\r", "\u{2028}", "\u{2029}", "\u{feff}", "\x1a"];
/// They come with text that is pasted from a web page. Inside a field they are part of it.
const ODD_SPACES: [&str; 5] = ["\u{a0}", "\u{200b}", "\u{202f}", "\u{3000}", "\x0b"];

/// Says where something was written, as `FILE: line N`.
#[derive(Clone)]
pub struct Location {
    file: Rc<str>,
    line: usize,
}

impl Location {
    pub fn name(&self) -> Vec<u8> {
        self.to_string().into()
    }

    pub fn invalid(&self, why: impl fmt::Display) -> Error {
        Error::invalid(why).about(self)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: line {}", self.file, self.line)
    }
}

pub struct Text {
    name: Rc<str>,
    bytes: Vec<u8>,
}

impl Text {
    pub fn read(job: &Job, path: &Path) -> Result<Self> {
        let (name, mut bytes) = (path.as_os_str().as_bytes(), Vec::new());
        let file = open_without_waiting(path).named(name)?;
        let stream = Interruptible { job, stream: Polled(&file) };
        if stream.take(FILE_MAX_BYTES + 1).read_to_end(&mut bytes).named(name)? as u64
            > FILE_MAX_BYTES
        {
            return Err(Error::new(Errno::EFBIG, "it is over 16 MiB")).named(name);
        }
        Ok(Self::new(name, &bytes))
    }

    /// UTF-16 is told by its byte-order mark. Any other bytes are taken as they are.
    pub fn new(name: &[u8], bytes: &[u8]) -> Self {
        let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
            let units: Vec<u16> = rest.as_chunks().0.iter().copied().map(unit).collect();
            String::from_utf16_lossy(&units).into_bytes()
        };
        let bytes = match bytes {
            [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
            _ => bytes.to_vec(),
        };
        Self { name: Printable(name).to_string().into(), bytes }
    }

    pub fn location(&self, line: usize) -> Location {
        Location { file: self.name.clone(), line }
    }

    /// Each line with its number, as an editor shows that.
    fn numbered(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let (mut rest, mut next) = (&self.bytes[..], 1);
        iter::from_fn(move || {
            let (line, end, after) = split_line(rest)?;
            let is_counted =
                end == b"\n" || end == b"\r" && !matches!(after, [b'\n', ..] | [b'\r', b'\n', ..]);
            let number = next;
            (rest, next) = (after, next + usize::from(is_counted));
            Some((number, line))
        })
    }

    /// For a parser of a format with quotes: UTF-8 in which a newline ends each line, and only plain
    /// spaces stand outside quotes. Bytes that are not UTF-8 become U+FFFD.
    pub fn to_plain(&self) -> String {
        let (mut plain, mut last, mut quote) = (String::new(), 1, None);
        for (number, line) in self.numbered() {
            if std::mem::replace(&mut last, number) != number {
                plain.push('\n');
                quote = None;
            }
            for character in String::from_utf8_lossy(line).chars() {
                if matches!(character, '"' | '\'') && quote.is_none_or(|open| open == character) {
                    quote = quote.xor(Some(character));
                }
                let is_odd = ODD_SPACES.iter().any(|space| space.starts_with(character));
                plain.push(if is_odd && quote.is_none() { ' ' } else { character });
            }
        }
        plain
    }

    /// The lines that have fields. A field that starts with `#` starts a comment.
    pub fn lines(&self) -> impl Iterator<Item = Result<(Location, Vec<&[u8]>)>> {
        let lines = self.numbered().map(|(number, line)| (self.location(number), line));
        lines.filter_map(|(location, line)| {
            if line.len() > LINE_MAX_BYTES || line.contains(&0) {
                let why = "it is over 16 KiB long, or holds a NUL; save the file as UTF-8";
                return Some(Err(location.invalid(why)));
            }
            let fields = line.split(u8::is_ascii_whitespace).map(trim).filter(|it| !it.is_empty());
            let fields: Vec<_> = fields.take_while(|field| !field.starts_with(b"#")).collect();
            if fields.iter().any(|field| matches!(field[0], b'"' | b'\'')) {
                return Some(Err(location.invalid("a field cannot be quoted")));
            }
            (!fields.is_empty()).then_some(Ok((location, fields)))
        })
    }
}

/// The first line, what ends it, and the rest.
fn split_line(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let end_at = |at: usize| match text[at] {
        b'\n' => Some((at, 1)),
        b' '..=b'~' => None,
        _ => LINE_ENDS
            .iter()
            .find(|it| text[at..].starts_with(it.as_bytes()))
            .map(|it| (at, it.len())),
    };
    let (at, len) = (0..text.len()).find_map(end_at).unwrap_or((text.len(), 0));
    (!text.is_empty()).then(|| (&text[..at], &text[at..at + len], &text[at + len..]))
}

fn trim(mut field: &[u8]) -> &[u8] {
    while let Some(shorter) = ODD_SPACES
        .iter()
        .map(|it| it.as_bytes())
        .find_map(|space| field.strip_prefix(space).or(field.strip_suffix(space)))
    {
        field = shorter;
    }
    field
}
