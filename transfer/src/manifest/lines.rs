//! Splits a typed file into lines of fields. How an editor saved it changes nothing.

use std::fmt;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use keelfs_base::{Error, Printable};
use nix::errno::Errno;

use crate::job::{Job, Named, Result};
use crate::stream::{Impatient, Interruptible, open_without_waiting};

/// Thirty times the largest SELinux policy's.
const FILE_MAX_BYTES: u64 = 16 << 20;
const LINE_MAX_BYTES: usize = 16 << 10;

/// Says where something was written, as `FILE: line N`.
#[derive(Clone)]
pub struct Place {
    file: Rc<str>,
    line: usize,
}

impl Place {
    pub fn name(&self) -> Vec<u8> {
        self.to_string().into()
    }

    pub fn invalid(&self, why: impl fmt::Display) -> Error {
        Error::invalid(why).about(self)
    }
}

impl fmt::Display for Place {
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
        let stream = Interruptible { job, stream: Impatient(&file) };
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
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest.to_vec(),
        };
        Self { name: Printable(name).to_string().into(), bytes }
    }

    /// The lines that have fields. A field that starts with `#` starts a comment.
    pub fn lines(&self) -> impl Iterator<Item = Result<(Place, Vec<&[u8]>)>> {
        self.bytes.split(|&byte| byte == b'\n').enumerate().filter_map(|(index, line)| {
            let place = Place { file: self.name.clone(), line: index + 1 };
            if line.len() > LINE_MAX_BYTES || line.contains(&0) {
                return Some(Err(place.invalid("it is over 16 KiB long, or holds a NUL")));
            }
            let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
            let fields: Vec<_> = fields.take_while(|field| !field.starts_with(b"#")).collect();
            (!fields.is_empty()).then_some(Ok((place, fields)))
        })
    }
}
