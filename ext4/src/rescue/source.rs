//! The blocks of a volume as its journal's replay would leave them, from a disk that may be cut
//! short or have bad sectors.

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Error, Result};
use keelfs_image::Disk;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::Progress;
use crate::jbd2::LoggedCopies;
use crate::jbd2::records::MAGIC;
use crate::jbd2::scan::LogDisk;
use crate::reader::BlockReader;

const SECTOR_BYTES: usize = 512;
const CACHE_BYTES: usize = 8 << 20;

/// The parts of a buffer that could not be read, in order. They hold zeros.
pub type Gaps = Vec<Range<usize>>;

pub struct Source<'a> {
    disk: &'a mut dyn Disk,
    progress: Progress<'a>,
    block_bytes: usize,
    logged: LoggedCopies,
    /// Blocks of descriptors, to be read in place of the disk's.
    pub mended: FxHashMap<BlockNo, Vec<u8>>,
    cached: FxHashMap<BlockNo, (Vec<u8>, Gaps)>,
    /// A bad sector takes long to fail, and each try wears the disk.
    unreadable: RangeSet<u64>,
    stopped: Option<Error>,
    log_buffer: Vec<u8>,
}

impl<'a> Source<'a> {
    pub fn new(disk: &'a mut dyn Disk, progress: Progress<'a>) -> Self {
        Self {
            disk,
            progress,
            block_bytes: 1024,
            logged: LoggedCopies::new(),
            mended: FxHashMap::default(),
            cached: FxHashMap::default(),
            unreadable: RangeSet::new(),
            stopped: None,
            log_buffer: Vec::new(),
        }
    }

    /// Forgets every block.
    pub fn reset(&mut self, block_bytes: usize, logged: LoggedCopies) {
        (self.block_bytes, self.logged) = (block_bytes, logged);
        self.mended.clear();
        self.cached.clear();
    }

    pub fn disk_bytes(&self) -> u64 {
        self.disk.size()
    }

    /// The last may be there only in part.
    pub fn disk_blocks(&self) -> u64 {
        self.disk.size().div_ceil(self.block_bytes as u64)
    }

    /// Once this has failed it always does.
    pub fn report(&mut self, bytes: u64) -> Result<()> {
        if self.stopped.is_none() {
            self.stopped = (self.progress)(bytes).err();
        }
        self.stopped.clone().map_or(Ok(()), Err)
    }

    fn try_read(&mut self, offset: u64, into: &mut [u8]) -> bool {
        let range = offset..offset.saturating_add(into.len() as u64);
        range.end <= self.disk.size()
            && !self.unreadable.overlaps(&range)
            && self.report(into.len() as u64).is_ok()
            && self.disk.read_at(offset, into).is_ok()
    }

    fn read_bytes(&mut self, offset: u64, into: &mut [u8]) -> Gaps {
        let mut gaps = Gaps::new();
        if self.try_read(offset, into) {
            return gaps;
        }
        for (sector, start) in into.chunks_mut(SECTOR_BYTES).zip((0..).step_by(SECTOR_BYTES)) {
            let at = offset.saturating_add(start as u64);
            if self.try_read(at, sector) {
                continue;
            }
            sector.fill(0);
            if at < self.disk.size() {
                self.unreadable.insert(at..at + sector.len() as u64);
            }
            match gaps.last_mut() {
                Some(last) if last.end == start => last.end += sector.len(),
                _ => gaps.push(start..start + sector.len()),
            }
        }
        gaps
    }

    /// Fills whole blocks.
    pub fn read_run(&mut self, start: BlockNo, into: &mut [u8]) -> Gaps {
        let block_bytes = self.block_bytes;
        let offset = |block: BlockNo| block.0.saturating_mul(block_bytes as u64);
        let end = start + (into.len() / block_bytes) as u64;
        if self.logged.range(start..end).next().is_none() {
            return self.read_bytes(offset(start), into);
        }
        let mut gaps = Gaps::new();
        for (done, bytes) in into.chunks_mut(block_bytes).enumerate() {
            let home = start + done as u64;
            let copy = self.logged.get(&home).map(|(tag, at)| (*at, tag.escaped));
            let (place, is_escaped) = copy.unwrap_or((home, false));
            let shift =
                |gap: Range<usize>| done * block_bytes + gap.start..done * block_bytes + gap.end;
            gaps.extend(self.read_bytes(offset(place), bytes).into_iter().map(shift));
            if is_escaped {
                bytes[..MAGIC.len()].copy_from_slice(&MAGIC);
            }
        }
        gaps
    }

    fn fetch(&mut self, block: BlockNo) -> &(Vec<u8>, Gaps) {
        if self.cached.len() * self.block_bytes > CACHE_BYTES {
            self.cached.clear();
        }
        let mut read = (Vec::new(), Gaps::new());
        if !self.cached.contains_key(&block) {
            read.0.resize(self.block_bytes, 0);
            read.1 = self.read_run(block, &mut read.0);
        }
        self.cached.entry(block).or_insert(read)
    }

    /// Fails if any of these bytes of a block could not be read.
    pub fn check_read(&mut self, block: BlockNo, bytes: Range<usize>) -> Result<()> {
        let (_, gaps) = self.fetch(block);
        match gaps.iter().any(|gap| gap.start < bytes.end && bytes.start < gap.end) {
            true => Err(self.explain(block)),
            false => Ok(()),
        }
    }

    fn explain(&self, block: BlockNo) -> Error {
        let is_there = block.0 < self.disk.size() / self.block_bytes as u64;
        let what =
            if is_there { "cannot be read" } else { "is past the end of the truncated image" };
        Error::new(Errno::EIO, format_args!("block {block} {what}"))
    }
}

impl BlockReader for Source<'_> {
    /// It fails only if no sector of the block can be read. See [`Source::check_read`].
    fn read(&mut self, block: BlockNo) -> Result<&[u8]> {
        if self.mended.contains_key(&block) {
            return Ok(&self.mended[&block]);
        }
        let (bytes, gaps) = self.fetch(block);
        if gaps.first() == Some(&(0..bytes.len())) {
            return Err(self.explain(block));
        }
        Ok(&self.fetch(block).0)
    }
}

impl LogDisk for Source<'_> {
    fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let mut bytes = std::mem::take(&mut self.log_buffer);
        bytes.resize(len, 0);
        let gap = self.read_bytes(offset, &mut bytes).into_iter().next();
        self.log_buffer = bytes;
        let block = |gap: Range<usize>| (offset + gap.start as u64) / self.block_bytes as u64;
        gap.map_or(Ok(&self.log_buffer), |gap| Err(self.explain(BlockNo(block(gap)))))
    }
}
