//! Allocating and freeing blocks.
//!
//! A file continues where it left off if that block is free. Everything else is placed by a
//! cursor that goes round the volume. So a tree that is copied in lies in order, its writes
//! merge, and a search never covers the same full ground twice.
//!
//! The last few blocks are kept for [metadata](Purpose::Metadata), so that a full volume can still
//! do what adds nothing to it.

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_ext4::finding::Bitmap;
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::group::BLOCKS_UNINITIALISED;

use super::Ext;

/// A file that finds its next block taken is probably growing beside another. The cursor then
/// skips ahead by the file's size, up to this, which leaves it room to grow in one piece.
const GROWTH_GAP_MAX_BLOCKS: u64 = 2048;
/// A large request leaves this many blocks for the nodes of the map that will point to it.
const MAP_RESERVE_BLOCKS: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Something that a file did not hold before.
    Contents,
    /// Keeping track of what it holds: a node of an extent tree, or a new place for old bytes.
    /// This may take any free block.
    Metadata,
}

/// Where a file would like its next blocks.
#[derive(Clone, Copy, Default)]
pub struct Goal {
    pub block: Option<BlockNo>,
    /// How many blocks of the file come before them.
    pub file_blocks: u64,
    /// The map has room for 32 bits of a block's number.
    pub is_narrow: bool,
}

fn no_blocks() -> Error {
    Error::new(Errno::ENOSPC, "No space left on device: the image has run out of blocks")
}

impl Ext {
    /// Allocates between one and `wanted` consecutive blocks to `owner`.
    pub(super) fn allocate_run(
        &mut self,
        owner: &mut Inode,
        goal: Goal,
        wanted: u64,
        purpose: Purpose,
    ) -> Result<Run> {
        if self.plants_shared_block && goal.block.is_none() && self.state.block_cursor > 0 {
            let taken = Run::new(BlockNo(self.state.block_cursor - 1), 1);
            return owner.add_blocks(&self.layout, 1).map(|()| taken);
        }
        let is_entitled = self.layout.defaults.may_use_reserved(self.step.caller);
        let kept = match purpose {
            Purpose::Metadata => 0,
            Purpose::Contents if is_entitled => self.metadata_reserve,
            Purpose::Contents => self.metadata_reserve + self.layout.reserved_blocks,
        };
        let available = self.state.free_blocks.saturating_sub(kept);
        if available == 0 {
            return Err(no_blocks());
        }
        let wanted = wanted.min(available.saturating_sub(MAP_RESERVE_BLOCKS)).max(1);
        let groups = match goal.is_narrow && self.layout.blocks > 1 << 32 {
            true => self.layout.group_of(BlockNo(1 << 32)),
            false => self.layout.groups,
        };
        let end = self.layout.group_run(groups - 1).end();
        let at_goal = match goal.block.filter(|block| *block < end) {
            Some(block) => self.find_free(block, 1, wanted)?,
            None => None,
        };
        let run = match at_goal {
            Some(run) => run,
            None => self.find_free_from_cursor(groups, wanted)?,
        };
        let cursor = &mut self.state.block_cursor;
        if at_goal.is_none() {
            let elbow_room = goal.block.map_or(0, |_| goal.file_blocks.min(GROWTH_GAP_MAX_BLOCKS));
            *cursor = run.end().0 + elbow_room;
        } else if (run.start.0..run.end().0).contains(cursor) {
            *cursor = run.end().0;
        }
        self.take_run(owner, run).map(|()| run)
    }

    /// `run` must be free, and lie in one group.
    pub(super) fn take_run(&mut self, owner: &mut Inode, run: Run) -> Result<()> {
        self.mark_blocks(run, true)?;
        owner.add_blocks(&self.layout, run.len as i64)
    }

    /// One block for a map node or for extended attributes.
    pub(super) fn allocate_block(
        &mut self,
        owner: &mut Inode,
        purpose: Purpose,
    ) -> Result<BlockNo> {
        Ok(self.allocate_run(owner, Goal::default(), 1, purpose)?.start)
    }

    /// The part of `run` that lies in its first group. Freeing that changes two blocks.
    pub(super) fn within_group(&self, run: Run) -> Run {
        let group =
            self.layout.group_run(self.layout.group_of(run.start).min(self.layout.groups - 1));
        Run::new(run.start, run.len.min(group.end().0.saturating_sub(run.start.0)).max(1))
    }

    /// The part of `run` that lies in its last group.
    pub(super) fn within_last_group(&self, run: Run) -> Run {
        let group = self.layout.group_of(run.start + (run.len - 1)).min(self.layout.groups - 1);
        let start = self.layout.group_run(group).start.max(run.start);
        Run::new(start, run.end().0 - start.0)
    }

    /// This changes two blocks for each group that `run` touches.
    pub(super) fn free_run(&mut self, owner: &mut Inode, run: Run) -> Result<()> {
        let mut rest = run;
        while rest.len > 0 {
            let part = self.within_group(rest);
            self.mark_blocks(part, false)?;
            self.cache.free(part);
            if self.is_reproducible {
                self.state.quarantine.add(part);
            }
            rest = Run::new(part.end(), rest.len - part.len);
        }
        owner.add_blocks(&self.layout, -(run.len as i64))
    }

    /// Searches the first `groups` groups.
    fn find_free_from_cursor(&mut self, groups: u32, wanted: u64) -> Result<Run> {
        let end = self.layout.group_run(groups - 1).end().0;
        let cursor = Some(self.state.block_cursor).filter(|cursor| *cursor < end).unwrap_or(0);
        let first = self.layout.group_of(BlockNo(cursor));
        let mut unreadable = None;
        for is_last_lap in [false, true] {
            // The cursor's group comes twice: from the cursor, and at last from its start.
            for turn in 0..=groups {
                let start = self.layout.group_run((first + turn) % groups).start;
                let from = if turn == 0 { start.max(BlockNo(cursor)) } else { start };
                match self.find_free(from, u64::MAX, wanted) {
                    Ok(Some(run)) => return Ok(run),
                    Ok(None) => {}
                    // A bitmap that cannot be read costs only its own group.
                    Err(error) if error.errno() == Errno::EIO => unreadable = Some(error),
                    Err(error) => return Err(error),
                }
            }
            if is_last_lap || !self.state.quarantine.release(&self.reader.cache) {
                break;
            }
        }
        Err(unreadable.filter(|_| !self.cache.holds_blocks_back()).unwrap_or_else(no_blocks))
    }

    /// The free blocks of `range` in its first group, and where those end.
    pub(super) fn list_free(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)> {
        let number = self.layout.group_of(range.start);
        let (group, extent) = (self.group(number)?, self.layout.group_run(number));
        let bytes = match group.flags & BLOCKS_UNINITIALISED {
            0 => self.bitmap(number, &group, Bitmap::Blocks)?.to_vec(),
            _ => self.implied_block_bitmap(number)?,
        };
        let end = range.end().min(extent.end());
        let bit = |block: BlockNo| block.0.saturating_sub(extent.start.0) as usize;
        let free = bitmap::runs(&bytes, bit(range.start)..bit(end), false);
        let runs: Vec<_> = free
            .map(|bits| Run::new(extent.start + bits.start as u64, bits.len() as u64))
            .collect();
        runs.iter().try_for_each(|run| self.check_ownable(*run))?;
        Ok((runs, end))
    }

    /// The first usable run that starts within `reach` blocks of `from`, in the same group.
    pub(super) fn find_free(
        &mut self,
        from: BlockNo,
        reach: u64,
        wanted: u64,
    ) -> Result<Option<Run>> {
        let number = self.layout.group_of(from);
        let (group, extent) = (self.group(number)?, self.layout.group_run(number));
        if group.free_blocks == 0 || from < extent.start {
            return Ok(None);
        }
        let implied = match group.flags & BLOCKS_UNINITIALISED {
            0 => None,
            _ => Some(self.implied_block_bitmap(number)?),
        };
        let bit = |block: BlockNo| (block.min(extent.end()).0 - extent.start.0) as usize;
        let (mut next, limit) = (from, from + reach);
        loop {
            let bytes = match &implied {
                Some(bytes) => bytes,
                None => self.bitmap(number, &group, Bitmap::Blocks)?,
            };
            let Some(first) = bitmap::find(bytes, bit(next)..bit(limit), false) else {
                return Ok(None);
            };
            let start = extent.start + first as u64;
            let most = bit(start + wanted);
            let end = bitmap::find(bytes, first..most, true).unwrap_or(most);
            let run = Run::new(start, (end - first) as u64);
            match self.state.quarantine.first_obstacle(&self.cache, run) {
                None => return Ok(Some(run)),
                Some(held) if held.start > start => {
                    return Ok(Some(Run::new(start, held.start.0 - start.0)));
                }
                Some(held) => next = held.end(),
            }
        }
    }

    fn mark_blocks(&mut self, run: Run, in_use: bool) -> Result<()> {
        self.check_ownable(run)?;
        let number = self.layout.group_of(run.start);
        let mut group = self.initialised_group(number, Bitmap::Blocks)?;
        let first = (run.start.0 - self.layout.group_run(number).start.0) as usize;
        let bits = first..first + run.len as usize;
        let change = if in_use { -(run.len as i64) } else { run.len as i64 };
        let is_flipped = self.flip_bits(number, &mut group, Bitmap::Blocks, bits, in_use)?;
        let Some(free) = group.free_blocks.checked_add_signed(change as i32).filter(|_| is_flipped)
        else {
            return Err(Error::corrupt(format_args!(
                "the bitmap or the count of free blocks is wrong at block {}",
                run.start
            )));
        };
        group.free_blocks = free;
        self.state.free_blocks = self.state.free_blocks.saturating_add_signed(change);
        self.store_group(number, &group)
    }
}
