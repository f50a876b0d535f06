//! What an archive is parsed from: buffered bytes that can be looked at, skipped and counted.

use std::fmt;
use std::io::{self, BufRead, Read};
use std::ops::Range;

use keelfs_base::Error;
use nix::errno::Errno;

use super::compression::Compression;
use super::decoder::{Decoder, Payload};
use super::interruptible::Interruptible;
use super::slice::Slice;
use super::spool::Spool;
use crate::job::{Job, Named, Result};

/// Several small files to a system call. Larger reads and writes go around the buffer.
pub const BUFFER_BYTES: usize = 64 << 10;
const HEAD_BYTES: usize = 512;

pub fn damaged(what: impl fmt::Display) -> Error {
    Error::invalid(format_args!("the archive is damaged: {what}"))
}

fn truncated() -> Error {
    Error::new(Errno::EIO, "the archive is truncated")
}

fn explain(error: io::Error) -> Error {
    match (libfs::errno(&error), error.kind()) {
        (Some(_), _) => error.into(),
        (None, io::ErrorKind::UnexpectedEof) => truncated(),
        (None, _) => damaged(error),
    }
}

enum Bytes<'a> {
    Slice(Slice),
    Stream(Box<dyn Read + 'a>),
}

impl Read for Bytes<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Slice(slice) => slice.read(into),
            Self::Stream(stream) => stream.read(into),
        }
    }
}

pub struct Input<'a> {
    bytes: Interruptible<'a, Bytes<'a>>,
    buffer: Vec<u8>,
    /// What has been read into the buffer and not taken.
    unread: Range<usize>,
    position: u64,
    /// It comes from a decoder that has not yet met its checksum.
    is_unverified: bool,
}

impl<'a> Input<'a> {
    pub fn of_slice(job: &'a Job<'a>, slice: Slice) -> Self {
        Self::new(job, Bytes::Slice(slice))
    }

    pub fn of_stream(job: &'a Job<'a>, stream: impl Read + 'a) -> Self {
        Self::new(job, Bytes::Stream(Box::new(stream)))
    }

    fn new(job: &'a Job<'a>, stream: Bytes<'a>) -> Self {
        let bytes = Interruptible { job, stream };
        Self {
            bytes,
            buffer: vec![0; BUFFER_BYTES],
            unread: 0..0,
            position: 0,
            is_unverified: false,
        }
    }

    pub fn compression(&mut self) -> Result<Compression> {
        Compression::of(self.peek(HEAD_BYTES)?)
    }

    /// Tells the compression from the next bytes, and undoes it.
    pub fn unpacked(mut self) -> Result<Self> {
        match self.compression()? {
            Compression::None => Ok(self),
            compression => {
                let job = self.bytes.job;
                let unpacked =
                    Self::of_stream(job, Decoder::new(compression, Payload::Archive, self)?);
                Ok(Self { is_unverified: true, ..unpacked })
            }
        }
    }

    /// Fails if the rest of a compressed stream is damaged. A stream can be read only once, so
    /// the rest is unpacked into a temporary file, and read from there.
    pub fn verify_ahead(&mut self, name: &[u8]) -> Result<()> {
        if !std::mem::take(&mut self.is_unverified) {
            return Ok(());
        }
        let job = self.bytes.job;
        let no_room =
            || job.warn(name, "$TMPDIR has no room to verify it before files are replaced");
        let Some(mut spool) = Spool::optional(&std::env::temp_dir()) else {
            no_room();
            return Ok(());
        };
        let mut piece = vec![0; BUFFER_BYTES];
        let unsaved = loop {
            match self.bytes.read(&mut piece).map_err(explain).named(name)? {
                0 => break 0,
                len if spool.append(&piece[..len]).is_ok() => {}
                len => break len,
            }
        };
        let saved = spool.since(0);
        let rest = std::mem::replace(&mut self.bytes.stream, Bytes::Slice(saved.clone()));
        if unsaved > 0 {
            no_room();
            piece.truncate(unsaved);
            self.bytes.stream =
                Bytes::Stream(Box::new(saved.chain(io::Cursor::new(piece)).chain(rest)));
        }
        Ok(())
    }

    /// How many bytes have been taken.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The next `len` bytes, or fewer at the end, without taking them. `len` is small.
    pub fn peek(&mut self, len: usize) -> Result<&[u8]> {
        if self.unread.len() < len {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            while self.unread.end < len {
                match self.bytes.read(&mut self.buffer[self.unread.end..]).map_err(explain)? {
                    0 => break,
                    count => self.unread.end += count,
                }
            }
        }
        Ok(&self.buffer[self.unread.start..][..len.min(self.unread.len())])
    }

    /// Some of the next bytes, without taking them. None means the end.
    pub fn available(&mut self) -> Result<&[u8]> {
        self.fill_buf().map_err(explain)
    }

    pub fn fill(&mut self, into: &mut [u8]) -> Result<()> {
        self.read_exact(into).map_err(explain)
    }

    pub fn skip(&mut self, len: u64) -> Result<()> {
        if self.skip_up_to(len)? == len { Ok(()) } else { Err(truncated()) }
    }

    /// Says how many bytes there were.
    pub fn skip_up_to(&mut self, len: u64) -> Result<u64> {
        let mut left = len;
        while left > 0 {
            if let Bytes::Slice(slice) = &mut self.bytes.stream
                && self.unread.is_empty()
            {
                let count = left.min(slice.size());
                *slice = slice.part(count, u64::MAX);
                self.position += count;
                return Ok(len - left + count);
            }
            let count = left.min(self.available()?.len() as u64);
            if count == 0 {
                break;
            }
            self.consume(count as usize);
            left -= count;
        }
        Ok(len - left)
    }
}

impl Read for Input<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() && into.len() >= BUFFER_BYTES {
            return self.bytes.read(into).inspect(|&len| self.position += len as u64);
        }
        let len = self.fill_buf()?.read(into)?;
        self.consume(len);
        Ok(len)
    }
}

impl BufRead for Input<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread.is_empty() {
            self.unread = 0..self.bytes.read(&mut self.buffer)?;
        }
        Ok(&self.buffer[self.unread.clone()])
    }

    fn consume(&mut self, len: usize) {
        self.unread.start += len;
        self.position += len as u64;
    }
}
