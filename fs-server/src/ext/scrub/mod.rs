//! Zeroing the places where deleted contents linger, other than free blocks and the journal.
//!
//! Whatever shares a block with something in use is changed through the journal. A whole block is
//! cleared at once, if neither the published volume nor the durable one reads it. This module
//! takes the groups' tables, and [`files`] the inodes that are in use.

mod files;

use keelfs_base::{BlockNo, Ino, Result, Run};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED};
use keelfs_ext4::raw::superblock;
use keelfs_wire::file::ScrubCursor;

use super::Ext;

/// A step ends after it has looked at this many inodes and blocks, or zeroed this many bytes, so
/// that its client can stop within moments on a slow disk.
const STEP_LOOKS: u64 = 2048;
const STEP_ZERO_BYTES: u64 = 128 << 20;
/// No power cut tears a write within this.
const SECTOR_BYTES: usize = 512;

/// What one step has done.
#[derive(Default)]
struct StepWork {
    looks: u64,
    /// They are cleared together, as the step ends. Nothing will read these.
    unread: Vec<Run>,
    /// e2fsck reads these blocks of free inodes, so their zeros stay mapped in the host's file.
    vacant: Vec<Run>,
    cleared_blocks: u64,
}

fn append(runs: &mut Vec<Run>, run: Run) {
    match runs.last_mut() {
        _ if run.len == 0 => {}
        Some(last) if last.end() == run.start => last.len += run.len,
        _ => runs.push(run),
    }
}

impl StepWork {
    fn discard(&mut self, run: Run) {
        self.cleared_blocks += run.len;
        append(&mut self.unread, run);
    }

    fn zero(&mut self, run: Run) {
        self.cleared_blocks += run.len;
        append(&mut self.vacant, run);
    }
}

impl Ext {
    pub(super) fn scrub_from(&mut self, mut cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        let mut work = StepWork::default();
        while cursor.inodes < self.layout.inodes && self.may_go_on(&work) {
            cursor = self.scrub_next(cursor, &mut work)?;
        }
        for run in work.unread {
            self.cache.discard(&[run])?;
            self.cache.invalidate(run);
        }
        work.vacant.into_iter().try_for_each(|run| self.cache.zero(run))?;
        Ok(Some(cursor).filter(|cursor| cursor.inodes < self.layout.inodes))
    }

    fn may_go_on(&self, work: &StepWork) -> bool {
        self.cache.context().host.kill_point();
        work.looks < STEP_LOOKS
            && work.cleared_blocks * self.block_bytes() < STEP_ZERO_BYTES
            && self.cache.step_has_room()
    }

    fn scrub_next(&mut self, cursor: ScrubCursor, work: &mut StepWork) -> Result<ScrubCursor> {
        let skip = |count| ScrubCursor { inodes: cursor.inodes + count, blocks: 0 };
        let (ino, per_group) = (Ino(cursor.inodes + 1), self.layout.inodes_per_group);
        let (number, index) = self.layout.inode_group(ino)?;
        let group = self.group(number)?;
        work.looks += 1;
        if index == 0 && cursor.blocks == 0 {
            self.scrub_reserves(number, &group, work)?;
        }

        let (block, offset) = self.layout.inode_place(group.inode_table, index);
        if offset == 0 && index >= self.layout.ever_used_inodes(&group) {
            let end = group.inode_table + self.layout.inode_table_blocks();
            work.discard(Run::new(block, end.0 - block.0));
            return Ok(skip(per_group - index));
        }
        let slots =
            ((self.layout.block_bytes / self.layout.inode_bytes) as u32).min(per_group - index);
        if offset == 0 && self.is_vacant(block, ino, slots)? {
            work.zero(Run::new(block, 1));
            return Ok(skip(slots));
        }
        if !self.layout.is_visible(ino) {
            return Ok(skip(1));
        }
        if self.is_allocated(ino)? {
            let rest = self.scrub_inode(ino, cursor.blocks, work)?;
            return Ok(rest.map_or(skip(1), |blocks| ScrubCursor { blocks, ..cursor }));
        }
        let slot = offset..offset + self.layout.inode_bytes;
        self.cache.revise(block, |bytes| bytes[slot].fill(0))?;
        Ok(skip(1))
    }

    /// Whether a block of an inode table can be zeroed without the journal.
    fn is_vacant(&mut self, block: BlockNo, first: Ino, slots: u32) -> Result<bool> {
        for ino in (0..slots).map(|index| Ino(first.0 + index)) {
            if !self.layout.is_visible(ino) || self.is_allocated(ino)? {
                return Ok(false);
            }
        }
        // Half a slot would have a wrong checksum, and a deletion changes its inode's block.
        Ok(self.layout.inode_bytes <= SECTOR_BYTES && self.cache.is_settled(block))
    }

    /// The blocks that a formatter sets aside and leaves as it finds them.
    fn scrub_reserves(&mut self, number: u32, group: &Group, work: &mut StepWork) -> Result<()> {
        // This makes sure that no two tables share a block.
        self.system_zones()?;
        for (flag, bitmap) in
            [(BLOCKS_UNINITIALISED, group.block_bitmap), (INODES_UNINITIALISED, group.inode_bitmap)]
        {
            work.discard(Run::new(bitmap, (group.flags & flag != 0).into()));
        }
        if number == 0 || !self.layout.has_superblock(number) {
            return Ok(());
        }
        let backup = self.layout.overhead(number);
        self.cache.revise(backup.start, |bytes| bytes[superblock::BYTES..].fill(0))?;
        // Only in group 0 does the room for more descriptors hold anything.
        if !self.layout.has(Features::META_BG) {
            let used = 1 + self.layout.descriptor_blocks();
            work.discard(Run::new(backup.start + used, backup.len.saturating_sub(used)));
        }
        Ok(())
    }
}
