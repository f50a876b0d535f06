//! Sparse bytes that are cheap to clone: an image, or a file of the model.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub const SECTOR_BYTES: usize = 512;

/// An image in memory.
pub type Platter = Pages;

const PAGE_BYTES: usize = 4096;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// Clones share their pages until one is written. Past the end, the last page holds zeros.
#[derive(Clone, Default)]
pub struct Pages {
    pages: Vec<Option<Arc<[u8; PAGE_BYTES]>>>,
    len: usize,
}

impl Pages {
    pub fn new(bytes: &[u8]) -> Self {
        let mut pages = Self::default();
        pages.resize(bytes.len());
        pages.write(0, bytes);
        pages
    }

    pub fn load(path: &Path) -> Self {
        Self::new(&std::fs::read(path).unwrap())
    }

    pub fn save(&self, path: &Path) {
        let file = File::create(path).unwrap();
        for (index, page) in self.pages.iter().enumerate() {
            page.iter().for_each(|page| {
                file.write_all_at(&page[..], (index * PAGE_BYTES) as u64).unwrap()
            });
        }
        file.set_len(self.len as u64).unwrap();
    }

    pub fn size(&self) -> usize {
        self.len
    }

    pub fn resize(&mut self, len: usize) {
        self.zero(len..len.next_multiple_of(PAGE_BYTES));
        self.pages.resize(len.div_ceil(PAGE_BYTES), None);
        self.len = len;
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.slice(0..self.len)
    }

    /// As much of `range` as there is.
    pub fn slice(&self, range: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; range.end.min(self.len).saturating_sub(range.start)];
        self.read(range.start, &mut bytes);
        bytes
    }

    fn page(&self, index: usize) -> &[u8; PAGE_BYTES] {
        self.pages[index].as_deref().unwrap_or(&ZEROS)
    }

    pub fn read(&self, mut offset: usize, mut into: &mut [u8]) {
        while !into.is_empty() {
            let within = offset % PAGE_BYTES;
            let (part, rest) = into.split_at_mut(into.len().min(PAGE_BYTES - within));
            part.copy_from_slice(&self.page(offset / PAGE_BYTES)[within..within + part.len()]);
            (offset, into) = (offset + part.len(), rest);
        }
    }

    pub fn write(&mut self, mut offset: usize, mut from: &[u8]) {
        while !from.is_empty() {
            let (index, within) = (offset / PAGE_BYTES, offset % PAGE_BYTES);
            let (part, rest) = from.split_at(from.len().min(PAGE_BYTES - within));
            let within = within..within + part.len();
            if self.page(index)[within.clone()] != *part {
                let page = self.pages[index].get_or_insert_with(|| Arc::new(ZEROS));
                Arc::make_mut(page)[within].copy_from_slice(part);
            }
            (offset, from) = (offset + part.len(), rest);
        }
    }

    /// Zeroes as much of `range` as there is.
    pub fn zero(&mut self, range: Range<usize>) {
        let end = range.end.min(self.len);
        for offset in (range.start..end).step_by(PAGE_BYTES) {
            self.write(offset, &ZEROS[..PAGE_BYTES.min(end - offset)]);
        }
    }
}

impl PartialEq for Pages {
    fn eq(&self, other: &Self) -> bool {
        let is_same = |index| {
            let (ours, theirs) = (self.page(index), other.page(index));
            std::ptr::eq(ours, theirs) || ours == theirs
        };
        self.len == other.len && (0..self.pages.len()).all(is_same)
    }
}

impl Eq for Pages {}

impl std::fmt::Debug for Pages {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let crc = keelfs_ext4::checksum::crc32c(0, &self.to_vec());
        write!(f, "{} bytes, crc {crc:08x}", self.len)
    }
}
