//! Zeroing what xv6 leaves of deleted files: their inodes, their names, and the ends of blocks.

use keelfs_base::{Ino, Kind, Result};
use keelfs_wire::file::ScrubCursor;
use keelfs_xv6::dirent::{ENTRY_BYTES, Entry};
use keelfs_xv6::layout::INODE_BYTES;

use super::Xv6;

/// A step looks at no more than this many.
const STEP_INODES: u32 = 1024;

impl Xv6 {
    pub(super) fn scrub_from(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        let (last, mut first_block) = (self.layout.slots - 1, cursor.blocks);
        let end = cursor.inodes.saturating_add(STEP_INODES).min(last);
        for inodes in cursor.inodes..end {
            let first = std::mem::take(&mut first_block);
            if let Some(blocks) = self.scrub_inode(Ino(inodes + 1), first)? {
                return Ok(Some(ScrubCursor { inodes, blocks }));
            }
        }
        Ok((end < last).then_some(ScrubCursor { inodes: end, blocks: 0 }))
    }

    /// Starts at the file's block `first`. Returns the block to go on at, if the step is full.
    fn scrub_inode(&mut self, ino: Ino, first: u64) -> Result<Option<u64>> {
        if !self.cache.step_has_room() {
            return Ok(Some(first));
        }
        if self.slot(ino)?.is_free() {
            let (block, offset) = self.layout.inode_place(ino)?;
            self.cache.revise(block, |bytes| bytes[offset..][..INODE_BYTES].fill(0))?;
            return Ok(None);
        }
        let (inode, block_bytes) = (self.load(ino)?, self.layout.block_bytes());
        let (map, is_directory) = (self.load_map(&inode)?, inode.kind == Kind::Directory);
        for (index, block) in map.data.into_iter().enumerate().skip(first as usize) {
            let used = (inode.size() as usize).saturating_sub(index * block_bytes).min(block_bytes);
            let Some(block) = block.filter(|_| is_directory || used < block_bytes) else {
                continue;
            };
            if !self.cache.step_has_room() {
                return Ok(Some(index as u64));
            }
            self.cache.revise(block, |bytes| {
                bytes[used..].fill(0);
                if is_directory {
                    bytes.as_chunks_mut().0.iter_mut().for_each(wipe_entry);
                }
            })?;
        }
        Ok(None)
    }
}

fn wipe_entry(bytes: &mut [u8; ENTRY_BYTES]) {
    let entry = Entry(*bytes);
    *bytes = entry.ino().map_or([0; ENTRY_BYTES], |ino| Entry::new(entry.name(), ino).0);
}
