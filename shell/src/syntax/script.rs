//! Turns the bytes of a script into lines, however an editor saved it.

use std::io::{self, BufRead, Read};

use nix::errno::Errno;

use super::{Lines, Problem};
use crate::outcome::{cause, errno};

/// Far more than a person writes, and stops a disk image that is piped in by mistake.
const LINE_MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy)]
enum Encoding {
    /// UTF-8, or any other bytes: file names need not be text.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// Waits for no more than one line, so a program can feed the shell line by line.
pub struct Script<R> {
    reader: R,
    /// What was read in looking for a byte-order mark, and is not part of one.
    head: io::Cursor<Vec<u8>>,
    encoding: Option<Encoding>,
}

impl<R: BufRead> Script<R> {
    pub fn new(reader: R) -> Self {
        Self { reader, head: io::Cursor::default(), encoding: None }
    }

    fn detect_encoding(&mut self) -> io::Result<Encoding> {
        let mut head = Vec::new();
        self.reader.by_ref().take(4).read_until(b'\n', &mut head)?;
        let (encoding, mark_bytes) = match head[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(io::Error::other("the script is in UTF-32; save it as UTF-8"));
            }
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Bytes, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16(u16::from_le_bytes), 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16(u16::from_be_bytes), 2),
            _ => (Encoding::Bytes, 0),
        };
        self.head = io::Cursor::new(head.split_off(mark_bytes));
        Ok(encoding)
    }

    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect_encoding()?,
        };
        self.encoding = Some(encoding);
        let mut reader = self.head.by_ref().chain(&mut self.reader).take(LINE_MAX_BYTES);
        let mut line = Vec::new();
        match encoding {
            Encoding::Bytes => drop(reader.read_until(b'\n', &mut line)?),
            Encoding::Utf16(unit) => line = read_utf16_line(&mut reader, unit)?,
        }
        if line.contains(&0) {
            return Err(io::Error::other(
                "a NUL byte: this is a binary file, or UTF-16 without a byte-order mark",
            ));
        }
        if reader.limit() == 0 {
            let limit = LINE_MAX_BYTES >> 20;
            return Err(io::Error::other(format!("a line must be shorter than {limit} MiB")));
        }
        if line.is_empty() {
            return Ok(None);
        }
        line.pop_if(|byte| *byte == b'\n');
        line.pop_if(|byte| *byte == b'\r');
        Ok(Some(line))
    }
}

fn read_utf16_line(reader: &mut impl BufRead, unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let invalid = || io::Error::other("the script is not valid UTF-16");
    let mut bytes = reader.bytes();
    let mut units = Vec::new();
    while units.last() != Some(&u16::from(b'\n')) {
        let Some(first) = bytes.next() else { break };
        units.push(unit([first?, bytes.next().ok_or_else(invalid)??]));
    }
    String::from_utf16(&units).map(String::into_bytes).map_err(|_| invalid())
}

impl<R: BufRead> Lines for Script<R> {
    fn next_line(&mut self, _continued: bool) -> Result<Option<Vec<u8>>, Problem> {
        self.read_line().map_err(|error| match errno(&error) {
            Errno::EINTR => Problem::Interrupted,
            _ => Problem::Unreadable(cause(&error)),
        })
    }
}
