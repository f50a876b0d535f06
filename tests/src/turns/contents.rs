//! The bytes of a file that may be gigabytes of holes.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

const PAGE_BYTES: u64 = 4096;
type Page = [u8; PAGE_BYTES as usize];
const ZEROS: Page = [0; PAGE_BYTES as usize];

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Contents {
    pub size: u64,
    /// By offset. None holds only zeros.
    pages: BTreeMap<u64, Box<Page>>,
}

impl Contents {
    /// Reads what `SEEK_DATA` finds, so data that passes for a hole shows as a difference.
    pub fn read_data(file: &File) -> Result<Self, Errno> {
        let mut contents = Self { size: file.metadata().unwrap().len(), ..Self::default() };
        let mut offset = 0;
        while offset < contents.size {
            let start = match lseek(file, offset as i64, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                found => found?,
            };
            offset = lseek(file, start, Whence::SeekHole)? as u64;
            contents.read_range(file, start as u64..offset);
        }
        Ok(contents)
    }

    /// Linux's seeks can fail on inline data, and miss what waits for a block in a file without
    /// extents. So this also reads the pages that `hints` have.
    pub fn read_warily(file: &File, hints: &[&Self]) -> Self {
        let empty = |_| Self { size: file.metadata().unwrap().len(), ..Self::default() };
        let mut contents = Self::read_data(file).unwrap_or_else(empty);
        for start in hints.iter().flat_map(|hint| hint.pages.keys()) {
            if *start < contents.size && !contents.pages.contains_key(start) {
                contents.read_range(file, *start..contents.size.min(start + PAGE_BYTES));
            }
        }
        contents
    }

    fn read_range(&mut self, file: &File, range: Range<u64>) {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start).unwrap();
        self.write(range.start, &bytes);
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        self.size = self.size.max(offset + bytes.len() as u64);
        while !bytes.is_empty() {
            let (start, within) = (offset - offset % PAGE_BYTES, (offset % PAGE_BYTES) as usize);
            let (part, rest) = bytes.split_at(bytes.len().min(ZEROS.len() - within));
            let page = self.pages.entry(start).or_insert_with(|| Box::new(ZEROS));
            page[within..within + part.len()].copy_from_slice(part);
            if **page == ZEROS {
                self.pages.remove(&start);
            }
            (offset, bytes) = (offset + part.len() as u64, rest);
        }
    }

    pub fn zero(&mut self, range: Range<u64>) {
        let first = range.start - range.start % PAGE_BYTES;
        self.pages.retain(|start, page| {
            if (first..range.end).contains(start) {
                let end = (range.end - start).min(PAGE_BYTES);
                page[range.start.saturating_sub(*start) as usize..end as usize].fill(0);
                return **page != ZEROS;
            }
            true
        });
    }

    pub fn resize(&mut self, size: u64) {
        self.zero(size..u64::MAX);
        self.size = size;
    }

    /// Where the first page starts that differs.
    pub fn first_difference(&self, other: &Self) -> Option<u64> {
        let starts = self.pages.keys().chain(other.pages.keys());
        starts.filter(|start| self.pages.get(start) != other.pages.get(start)).min().copied()
    }
}

impl std::fmt::Debug for Contents {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes in {} pages", self.size, self.pages.len())
    }
}
