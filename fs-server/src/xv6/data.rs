//! The contents of files, which cannot have holes.

use keelfs_base::{BlockNo, Ino, Result, Run};
use keelfs_wire::Limits;
use keelfs_xv6::inode::Inode;
use keelfs_xv6::layout::Xv6Variant;

use super::Xv6;
use super::map::Map;
use crate::volume::{Buffer, Progress};

// A gap is filled in one step, so that it appears whole or not at all. That may exceed
// `Cache::step_data_blocks`, but even the smallest cache holds the largest gap with ease.
const _: () = assert!(3 * Xv6Variant::Riscv.file_max_bytes() < Limits::MIN_CACHE_BYTES as u64);

impl Xv6 {
    /// xv6 makes no holes. One is damage, or the sign of a kernel with another kind of inode,
    /// and reading zeros would hide that.
    fn load_whole_map(&mut self, inode: &Inode) -> Result<Map> {
        let map = self.load_map(inode)?;
        match map.first_hole(inode.blocks(&self.layout)) {
            Some(index) => Err(inode.corrupt(format_args!("has a hole at its block {index}"))),
            None => Ok(map),
        }
    }

    pub(super) fn read_file(&mut self, ino: Ino, offset: u64, mut into: Buffer<'_>) -> Result<()> {
        let (inode, block_bytes) = (self.load(ino)?, self.layout.block_bytes());
        let map = self.load_whole_map(&inode)?;
        let (offset, mut within) = (offset as usize, offset as usize % block_bytes);
        let wanted = offset / block_bytes..(offset + into.len()).div_ceil(block_bytes);
        let blocks: Vec<_> = map.data[wanted].iter().copied().flatten().collect();
        for run in blocks.chunk_by(|block, next| *block + 1 == *next) {
            for (done, block) in run.iter().enumerate() {
                let bytes = self.cache.read_data(Run::new(*block, (run.len() - done) as u64))?;
                into = into.skip(into.fill_from(&bytes[std::mem::take(&mut within)..]));
            }
        }
        Ok(())
    }

    pub(super) fn write_file(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        let room = self.layout.variant.file_max_bytes().saturating_sub(offset);
        if room == 0 {
            return Err(self.layout.too_large());
        }
        let from = from.take(room as usize);
        let mut inode = self.load(ino)?;
        let mut map = self.load_whole_map(&inode)?;
        self.grow(&mut inode, &mut map, offset)?;

        let block_bytes = self.layout.block_bytes();
        let (first, mut within) = (offset as usize / block_bytes, offset as usize % block_bytes);
        let mut rest = from;
        for index in (first..map.data.len()).take(self.cache.step_data_blocks()) {
            // Once something is written, a full disk is for the next step to report.
            let has_room = self.cache.step_has_room()
                && map.cost(index..index + 1) as u64 <= self.state.free_blocks;
            if rest.is_empty() || index > first && !has_room {
                break;
            }
            let bytes = match map.data[index] {
                Some(block) if within == 0 && rest.len() >= block_bytes => {
                    self.cache.overwrite(block)?
                }
                Some(block) => self.cache.modify(block)?,
                None => {
                    let block = self.fill_holes(&mut map, index..index + 1)?[0];
                    self.zeroed_data(block)?
                }
            };
            rest = rest.skip(rest.copy_to(&mut bytes[std::mem::take(&mut within)..]));
        }
        let written = from.len() - rest.len();
        inode.set_size(inode.size().max(offset + written as u64));
        self.store_map(inode, &map)?;
        Ok(written)
    }

    pub(super) fn resize(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        if size > self.layout.variant.file_max_bytes() {
            return Err(self.layout.too_large());
        }
        let mut inode = self.load(ino)?;
        if size <= inode.size() {
            inode.set_size(size);
            return self.trim_inode(inode);
        }
        let mut map = self.load_whole_map(&inode)?;
        self.grow(&mut inode, &mut map, size)?;
        self.store_map(inode, &map).map(|()| Progress::Finished)
    }

    /// Adds zeros up to `size`, if the file is shorter.
    fn grow(&mut self, inode: &mut Inode, map: &mut Map, size: u64) -> Result<()> {
        if size <= inode.size() {
            return Ok(());
        }
        let (old_blocks, old_size) = (inode.blocks(&self.layout), inode.size() as usize);
        // Recovery has trimmed every file, and these blocks would show what they held.
        if map.exceeds(old_blocks) {
            return Err(inode.corrupt("has blocks past its end"));
        }
        // A truncate leaves the rest of the last block as it was.
        let within = old_size % self.layout.block_bytes();
        if let Some(last) = map.data[old_size / self.layout.block_bytes()]
            && self.cache.read_data(Run::new(last, 1))?[within..].iter().any(|byte| *byte != 0)
        {
            self.cache.modify(last)?[within..].fill(0);
        }
        inode.set_size(size);
        for block in self.fill_holes(map, old_blocks..inode.blocks(&self.layout))? {
            self.zeroed_data(block)?;
        }
        Ok(())
    }

    fn zeroed_data(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        let bytes = self.cache.create_data(block)?;
        bytes.fill(0);
        Ok(bytes)
    }
}
