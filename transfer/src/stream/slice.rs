//! A range of a file's bytes.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// Reading it moves no offset but its own.
#[derive(Clone)]
pub struct Slice {
    file: Arc<File>,
    range: Range<u64>,
}

impl Slice {
    pub fn new(file: Arc<File>, range: Range<u64>) -> Self {
        Self { file, range }
    }

    pub fn size(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }

    /// Cut to what there is.
    pub fn part(&self, offset: u64, len: u64) -> Self {
        let start = self.range.start + offset.min(self.size());
        Self::new(self.file.clone(), start..start.saturating_add(len).min(self.range.end))
    }
}

impl Read for Slice {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.size().min(into.len() as u64) as usize;
        let len = self.file.read_at(&mut into[..len], self.range.start)?;
        self.range.start += len as u64;
        Ok(len)
    }
}
