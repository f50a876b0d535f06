//! Allocating and freeing blocks. A cursor goes round the data area, so a tree that is copied in
//! lies in order.

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_ext4::raw::bitmap;

use super::Xv6;
use crate::volume::COMMIT_BLOCKS;

/// What a step that grows a file may change besides the bitmap blocks of its one large request:
/// the inode, the indirect block, the old last block, and two more blocks of the bitmap.
const GROWTH_OTHER_BLOCKS: usize = 5;

fn no_space(why: &str) -> Error {
    Error::new(Errno::ENOSPC, format_args!("No space left on device: {why}"))
}

impl Xv6 {
    /// Allocates all of `count` blocks, from few enough blocks of the bitmap to fit the log.
    pub(super) fn allocate_blocks(&mut self, count: usize) -> Result<Vec<BlockNo>> {
        if count as u64 > self.state.free_blocks {
            return Err(no_space("the image has run out of blocks"));
        }
        let mut blocks = Vec::with_capacity(count);
        let mut turns = self.layout.log_capacity() as usize - COMMIT_BLOCKS - GROWTH_OTHER_BLOCKS;
        while blocks.len() < count {
            // If each turn takes at least its share, the last one finishes. And if any choice of
            // bitmap blocks would do, one of them has that share.
            let missing = count - blocks.len();
            let share = missing.div_ceil(turns)..missing;
            let mut found = self.find_share(share.clone())?;
            if found.is_none() && self.state.quarantine.release(&self.cache) {
                found = self.find_share(share)?;
            }
            let scattered = "the free blocks are too scattered for the log; grow the file in parts";
            for block in found.ok_or_else(|| no_space(scattered))? {
                self.mark_block(block, true)?;
                self.state.block_cursor = block.0 + 1;
                blocks.push(block);
            }
            turns -= 1;
        }
        Ok(blocks)
    }

    pub(super) fn free_block(&mut self, block: BlockNo) -> Result<()> {
        self.mark_block(block, false)?;
        self.cache.free(Run::new(block, 1));
        if self.is_reproducible {
            self.state.quarantine.add(Run::new(block, 1));
        }
        Ok(())
    }

    /// Between `share.start` and `share.end` usable blocks under one block of the bitmap.
    fn find_share(&mut self, share: Range<usize>) -> Result<Option<Vec<BlockNo>>> {
        let (bits, groups) = (self.layout.variant.bits_per_block(), self.layout.bitmap_blocks());
        let cursor = self.state.block_cursor % self.layout.blocks;
        // The cursor's group comes twice: from the cursor, and at last from its start.
        for turn in 0..=groups {
            let start = (cursor / bits + turn) % groups * bits;
            let from = if turn == 0 { cursor } else { start };
            let found = self.usable_blocks(BlockNo(from)..BlockNo(start + bits), share.end)?;
            if found.len() >= share.start {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The free blocks of `range` under one block of the bitmap, and where those end.
    pub(super) fn list_free(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)> {
        let bits = self.layout.variant.bits_per_block();
        let end = range.end().min(BlockNo((range.start.0 / bits + 1) * bits));
        let (data, mut runs) = (self.layout.data(), Vec::<Run>::new());
        for block in (range.start.max(data.start).0..end.min(data.end).0).map(BlockNo) {
            match (self.is_marked(block)?, runs.last_mut()) {
                (true, _) => {}
                (false, Some(last)) if last.end() == block => last.len += 1,
                (false, _) => runs.push(Run::new(block, 1)),
            }
        }
        Ok((runs, end))
    }

    /// The first `most` usable blocks in a range that one block of the bitmap covers.
    fn usable_blocks(&mut self, range: Range<BlockNo>, most: usize) -> Result<Vec<BlockNo>> {
        let data = self.layout.data();
        let (mut next, end) = (range.start.max(data.start), range.end.min(data.end));
        let mut found = Vec::new();
        while next < end && found.len() < most {
            let (place, first) = self.layout.bit_place(next);
            let bits = first..first + (end.0 - next.0) as usize;
            let Some(bit) = bitmap::find(self.cache.read(place)?, bits, false) else { break };
            let block = next + (bit - first) as u64;
            if self.state.quarantine.first_obstacle(&self.cache, Run::new(block, 1)).is_none() {
                found.push(block);
            }
            next = block + 1;
        }
        Ok(found)
    }

    pub(super) fn is_marked(&mut self, block: BlockNo) -> Result<bool> {
        let (place, bit) = self.layout.bit_place(block);
        Ok(bitmap::get(self.cache.read(place)?, bit))
    }

    fn mark_block(&mut self, block: BlockNo, in_use: bool) -> Result<()> {
        if self.is_marked(block)? == in_use {
            return Err(Error::corrupt(format_args!("the bitmap is wrong at block {block}")));
        }
        let (place, bit) = self.layout.bit_place(block);
        bitmap::fill(self.cache.modify(place)?, bit..bit + 1, in_use);
        let change = if in_use { -1 } else { 1 };
        self.state.free_blocks = self.state.free_blocks.saturating_add_signed(change);
        Ok(())
    }

    /// The disk keeps no counts.
    pub(super) fn count_free(&mut self) -> Result<()> {
        if self.state.is_counted {
            return Ok(());
        }
        let (mut blocks, mut inodes) = (0, 0);
        let (bits, data) = (self.layout.variant.bits_per_block(), self.layout.data());
        for group in 0..self.layout.bitmap_blocks() {
            let bytes = self.cache.read(self.layout.bitmap + group)?;
            let bit = |block: BlockNo| block.0.saturating_sub(group * bits).min(bits) as usize;
            let in_data = bit(data.start)..bit(data.end);
            blocks += in_data.filter(|bit| !bitmap::get(bytes, *bit)).count() as u64;
        }
        for ino in self.layout.inodes() {
            inodes += u64::from(self.slot(ino)?.is_free());
        }
        (self.state.free_blocks, self.state.free_inodes) = (blocks, inodes);
        self.state.is_counted = true;
        Ok(())
    }
}
