//! The bitmaps and descriptors of a pass, and the backups that follow it.

use keelfs_base::{Result, Run};

use super::found::OldVolume;
use super::output::Route;
use super::pass::Pass;
use crate::groups::backup_head;
use crate::raw::bitmap;
use crate::raw::features::Features;
use crate::raw::group::{
    BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED, Protection, TABLE_ZEROED,
};
use crate::raw::resize_marks;
use crate::run_set::RunSet;

impl Pass<'_> {
    /// Whether a descriptor can say that a bitmap or the end of an inode table is unwritten.
    fn is_lazy(&self) -> bool {
        !matches!(self.layout.protection, Protection::None)
    }

    fn old_group(&self, number: u32) -> Option<Group> {
        (number < self.found.layout.groups).then(|| self.found.group(number))
    }

    /// Whether the pass zeroes all of a group's inode table that it does not fill.
    fn zeroes_table(&self, number: u32) -> bool {
        let table = self.places.tables[number as usize][2].start;
        match (self.output.route, self.old_group(number)) {
            (Route::InPlace, Some(old)) => old.inode_table != table,
            _ => !self.is_lazy(),
        }
    }

    /// The part of a group's inode table that gets zeros before its inodes are written.
    fn zeroed_part(&self, number: u32) -> Run {
        let table = self.places.tables[number as usize][2];
        match (self.output.route, self.old_group(number)) {
            _ if self.zeroes_table(number) => table,
            // e2fsck reads every slot that has ever been used.
            (Route::Rebuild, Some(old)) => {
                let bytes = self.layout.ever_used_inodes(&old) as usize * self.layout.inode_bytes;
                Run::new(table.start, bytes.div_ceil(self.layout.block_bytes) as u64)
            }
            _ => Run::new(table.start, 0),
        }
    }

    pub(super) fn zero_new_tables(&mut self) -> Result<()> {
        let parts: RunSet = (0..self.layout.groups).map(|it| self.zeroed_part(it)).collect();
        parts.runs().try_for_each(|run| self.output.zero(run))
    }

    /// Every block must have been allocated by now.
    pub(super) fn write_groups(&mut self, arrived_directories: &[u32]) -> Result<()> {
        let (layout, per_block) = (self.layout, self.layout.descriptors_per_block());
        let (mut free_blocks, mut free_inodes) = (0, 0);
        for first in (0..layout.groups).step_by(per_block as usize) {
            let mut block = vec![0; layout.block_bytes];
            for (number, slot) in
                (first..layout.groups).zip(block.chunks_mut(layout.descriptor_bytes))
            {
                if number < self.found.layout.groups {
                    slot.copy_from_slice(self.found.descriptor(number));
                }
                let mut group = self.write_group(number)?;
                group.directories += arrived_directories.get(number as usize).unwrap_or(&0);
                group.encode(slot, number, layout.protection);
                free_blocks += u64::from(group.free_blocks);
                free_inodes += group.free_inodes;
            }
            self.output.put(layout.descriptor_place(first).0, &block)?;
        }
        self.superblock.set_free_blocks(free_blocks);
        self.superblock.free_inodes = free_inodes.into();
        Ok(())
    }

    fn write_group(&mut self, number: u32) -> Result<Group> {
        let per_group = self.layout.inodes_per_group;
        let unused = match self.is_lazy() {
            true => Group {
                flags: BLOCKS_UNINITIALISED | INODES_UNINITIALISED,
                unused_inodes: per_group,
                ..Group::default()
            },
            false => Group::default(),
        };
        let mut group =
            self.old_group(number).unwrap_or(Group { free_inodes: per_group, ..unused });
        let old_inode_bitmap = group.inode_bitmap;
        [group.block_bitmap, group.inode_bitmap, group.inode_table] =
            self.places.tables[number as usize].map(|run| run.start);
        if self.is_lazy() && self.zeroes_table(number) {
            group.flags |= TABLE_ZEROED;
        } else if self.output.route == Route::Rebuild {
            // The rest is a hole, and so holds anything on a card that is flashed by block map.
            group.flags &= !TABLE_ZEROED;
        }
        let arrivals = self.places.arrivals(self.layout, number);
        if !arrivals.is_empty() {
            group.flags &= !(BLOCKS_UNINITIALISED | INODES_UNINITIALISED);
        }
        let is_there =
            self.output.route == Route::InPlace && group.inode_bitmap == old_inode_bitmap;
        if group.flags & INODES_UNINITIALISED == 0 && !is_there {
            let mut bits = self.found.inode_bitmap(number)?;
            for (_, ino) in arrivals {
                let index = (ino.0 - 1) % per_group;
                bitmap::fill(&mut bits, index as usize..index as usize + 1, true);
                group.free_inodes = group.free_inodes.saturating_sub(1);
                group.unused_inodes = group.unused_inodes.min(per_group - index - 1);
            }
            let (_, covered) = self.layout.bitmap_bytes();
            group.inode_bitmap_checksum = self.layout.bitmap_checksum(&bits[..covered]);
            self.output.put(group.inode_bitmap, &bits)?;
        }
        self.write_block_bitmap(number, &mut group)?;
        Ok(group)
    }

    fn write_block_bitmap(&mut self, number: u32, group: &mut Group) -> Result<()> {
        let (layout, area) = (self.layout, self.layout.group_run(number));
        let used: Vec<Run> = self.places.used.within(area).collect();
        let used_blocks: u64 = used.iter().map(|run| run.len).sum();
        group.free_blocks = (area.len - used_blocks) as u32;
        let own: RunSet = self.places.tables[number as usize].into_iter().collect();
        let implied = layout.overhead(number).len + own.within(area).map(|it| it.len).sum::<u64>();
        // If Linux replays this, it goes on with the old count of descriptor blocks.
        let has_other_head = self.output.route == Route::InPlace
            && number < self.found.layout.groups
            && layout.overhead(number).len > 0
            && (layout.descriptor_blocks() != self.found.layout.descriptor_blocks()
                || layout.has(Features::SPARSE_SUPER2));
        // e2fsck wants a real bitmap in the last group.
        if used_blocks != implied || has_other_head || number + 1 == layout.groups {
            group.flags &= !BLOCKS_UNINITIALISED;
        }
        if group.flags & BLOCKS_UNINITIALISED != 0 {
            return Ok(());
        }
        let mut bits = bitmap::empty(layout.block_bytes, area.len as usize);
        for run in used {
            let first = (run.start.0 - area.start.0) as usize;
            bitmap::fill(&mut bits, first..first + run.len as usize, true);
        }
        group.block_bitmap_checksum = layout.bitmap_checksum(&bits[..layout.bitmap_bytes().0]);
        self.output.put(group.block_bitmap, &bits)
    }
}

/// Brings every copy of the superblock and the descriptors up to date.
pub fn write_backups(found: &OldVolume) -> Result<()> {
    let mut superblock = found.superblock.clone();
    resize_marks::clear_growth(&mut superblock);
    for number in 1..found.layout.groups {
        for (offset, bytes) in backup_head(&found.layout, &superblock, &found.descriptors, number) {
            found.disk.write(offset, &bytes)?;
        }
    }
    found.disk.flush()
}
