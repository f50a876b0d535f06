//! Reads an operand in chunks, in constant memory.

use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use libfs::{File, Metadata};

use super::Place;
use crate::call::Call;
use crate::outcome::{About, Outcome, failed};

/// Large enough that the cost of a request does not show.
pub const CHUNK_BYTES: usize = 512 << 10;
/// The buffer starts at this size and doubles while reads fill it, so a small file is cheap.
const FIRST_CHUNK_BYTES: usize = 16 << 10;

pub struct Reader<'a> {
    pub file: File,
    pub path: &'a Path,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<'a> Reader<'a> {
    pub fn new(file: File, path: &'a Path) -> Self {
        Self { file, path, buffer: vec![0; FIRST_CHUNK_BYTES], start: 0, end: 0 }
    }

    /// `-` is standard input.
    pub fn open(call: &Call, path: &'a Path) -> Outcome<Self> {
        Ok(Self::new(call.open(path)?, path))
    }

    pub fn at(place: &'a Place) -> Outcome<Self> {
        Ok(Self::new(place.session.open(&place.relative).about(&place.path)?, &place.path))
    }

    /// Refuses a file that the command's own output would make endless.
    pub fn refuse_if_output(mut self, call: &Call) -> Outcome<Self> {
        if let (Ok(input), Ok(output)) = (self.file.metadata(), call.output.metadata())
            && input.is_file()
            && input.is_same_file(&output)
            && self.file.stream_position().is_ok_and(|position| position < input.len())
        {
            return failed(self.path, "input file is output file");
        }
        Ok(self)
    }

    /// The bytes that are read but not consumed, reading more if there are none. Empty at the
    /// end of the file.
    pub fn peek(&mut self) -> Outcome<&[u8]> {
        self.fill(u64::MAX)
    }

    /// Takes no more than `limit` bytes from the file, for another command may want the rest.
    fn fill(&mut self, limit: u64) -> Outcome<&[u8]> {
        if self.start == self.end {
            if self.end == self.buffer.len() {
                self.buffer.resize((self.end * 2).min(CHUNK_BYTES), 0);
            }
            let room = limit.min(self.buffer.len() as u64) as usize;
            (self.start, self.end) =
                (0, self.file.read(&mut self.buffer[..room]).about(self.path)?);
        }
        Ok(&self.buffer[self.start..self.end])
    }

    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// The next chunk, of at most `limit` bytes. `None` at the end, or if `limit` is 0.
    pub fn chunk_up_to(&mut self, limit: u64) -> Outcome<Option<&[u8]>> {
        let length =
            if limit == 0 { 0 } else { limit.min(self.fill(limit)?.len() as u64) as usize };
        self.consume(length);
        Ok((length > 0).then(|| &self.buffer[self.start - length..self.start]))
    }

    pub fn chunk(&mut self) -> Outcome<Option<&[u8]>> {
        self.chunk_up_to(u64::MAX)
    }

    /// Sends up to `limit` bytes to the command's output, as they arrive.
    pub fn copy_to_output(&mut self, call: &mut Call, mut limit: u64) -> Outcome {
        while let Some(chunk) = self.chunk_up_to(limit)? {
            limit -= chunk.len() as u64;
            call.write(chunk)?;
            call.flush()?;
        }
        Ok(())
    }

    /// How much is left, if the file knows. Those of the host's /proc and /sys do not: they have
    /// no blocks, and claim to be empty or one page long.
    pub fn bytes_left(&mut self) -> Option<u64> {
        let is_real = |file: &Metadata| file.blocks() > 0 || !matches!(file.len(), 0 | 4096);
        let metadata = self.file.metadata().ok().filter(|it| it.is_file() && is_real(it))?;
        let position = self.file.stream_position().ok()?;
        Some(metadata.len().saturating_sub(position) + (self.end - self.start) as u64)
    }

    /// Passes over `bytes`, or all that is left. Must come before any read.
    pub fn skip(&mut self, mut bytes: u64) -> Outcome {
        let seek = i64::try_from(bytes).map(SeekFrom::Current);
        if bytes == 0 || seek.is_ok_and(|seek| self.file.seek(seek).is_ok_and(|at| at >= bytes)) {
            return Ok(());
        }
        while let Some(chunk) = self.chunk_up_to(bytes)? {
            bytes -= chunk.len() as u64;
        }
        Ok(())
    }

    /// Leaves a shared offset just after what was consumed, if the file can seek.
    pub fn unread(mut self) {
        let _ = self.file.seek(SeekFrom::Current(self.start as i64 - self.end as i64));
    }

    /// The whole of a small file, such as a list of patterns.
    pub fn read_all(mut self) -> Outcome<Vec<u8>> {
        const LIST_MAX_BYTES: usize = 64 << 20;
        let mut all = Vec::new();
        while let Some(chunk) = self.chunk()? {
            all.extend(chunk);
            if all.len() > LIST_MAX_BYTES {
                return failed(self.path, format_args!("over {} MiB", LIST_MAX_BYTES >> 20));
            }
        }
        Ok(all)
    }
}
