//! Writing a planned volume. Only what a reader will look at is written, so a sparse image
//! stays sparse, and the superblock comes last.

use std::io;

use keelfs_base::{BlockNo, Kind, MAPPED_START_BYTES, Run};
use keelfs_image::Disk;

use super::ExtPlan;
use crate::groups::backup_head;
use crate::jbd2::JournalHeader;
use crate::raw::features::Features;
use crate::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED, Protection};
use crate::raw::{bitmap, inode};

/// Other file systems, partition tables and RAID keep their signatures this near either end.
const SIGNATURES_BYTES: u64 = 1 << 20;

impl ExtPlan {
    /// The disk may hold anything. The caller flushes.
    pub fn write(&self, disk: &mut dyn Disk) -> io::Result<()> {
        self.zero_old_bytes(disk)?;
        self.write_files(disk)?;
        let layout = &self.layout;
        let mut descriptors = vec![0; layout.descriptor_blocks() as usize * layout.block_bytes];
        let slots = descriptors.chunks_mut(layout.descriptor_bytes);
        for (number, slot) in (0..layout.groups).zip(slots) {
            self.write_bitmaps(disk, number)?.encode(slot, number, layout.protection);
        }
        let head = |number| backup_head(layout, &self.superblock, &descriptors, number);
        let mut parts = (0..layout.groups).rev().flat_map(head);
        parts.try_for_each(|(offset, bytes)| disk.write_at(offset, &bytes))
    }

    fn offset(&self, block: BlockNo) -> u64 {
        block.0 * self.layout.block_bytes as u64
    }

    /// Whether a descriptor can say that a bitmap or the end of an inode table is unwritten.
    fn is_lazy(&self) -> bool {
        !matches!(self.layout.protection, Protection::None)
    }

    fn zero_old_bytes(&self, disk: &mut dyn Disk) -> io::Result<()> {
        let len = SIGNATURES_BYTES.min(self.bytes);
        disk.discard(0, len)?;
        disk.discard(self.bytes - len, len)?;
        disk.zero(0, MAPPED_START_BYTES.min(self.bytes))?;
        // An old record in the journal could pass for a new one.
        let mut runs = self.files.journal.clone();
        if !self.is_lazy() {
            let blocks = self.layout.inode_table_blocks();
            runs.extend(self.tables.iter().map(|[.., table]| Run::new(*table, blocks)));
        }
        let block_bytes = self.layout.block_bytes as u64;
        runs.iter().try_for_each(|run| disk.zero(self.offset(run.start), run.len * block_bytes))
    }

    fn write_files(&self, disk: &mut dyn Disk) -> io::Result<()> {
        let layout = &self.layout;
        let used_bytes = layout.first_inode as usize * layout.inode_bytes;
        let mut table = vec![0; used_bytes.next_multiple_of(layout.block_bytes)];
        for file in &self.files.inodes {
            let start = (file.ino.0 as usize - 1) * layout.inode_bytes;
            let slot = &mut table[start..start + layout.inode_bytes];
            file.raw.encode(slot);
            layout.seed.into_iter().for_each(|seed| inode::set_checksum(slot, seed, file.ino));
        }
        disk.write_at(self.offset(self.tables[0][2]), &table)?;
        for (block, bytes) in &self.files.blocks {
            disk.write_at(self.offset(*block), bytes)?;
        }
        let Some(first) = self.files.journal.first() else { return Ok(()) };
        let blocks = self.files.journal.iter().map(|run| run.len as u32).sum();
        let header = JournalHeader::new(layout.block_bytes, blocks, self.superblock.uuid);
        disk.write_at(self.offset(first.start), &header.to_block())
    }

    /// Writes the bitmaps of a group that are not implied, and returns its descriptor.
    fn write_bitmaps(&self, disk: &mut dyn Disk, number: u32) -> io::Result<Group> {
        let layout = &self.layout;
        let [block_bitmap, inode_bitmap, inode_table] = self.tables[number as usize];
        let area = layout.group_run(number);
        let used_blocks =
            area.len - self.space.free_within(area).map(|run| run.len() as u64).sum::<u64>();
        let (used_inodes, files) = match number {
            0 => (layout.first_inode, &self.files.inodes[..]),
            _ => (0, &[][..]),
        };
        let free_inodes = layout.inodes_per_group - used_inodes;
        let mut group = Group {
            block_bitmap,
            inode_bitmap,
            inode_table,
            free_blocks: (area.len - used_blocks) as u32,
            free_inodes,
            directories: files.iter().filter(|file| file.kind == Kind::Directory).count() as u32,
            ..Group::default()
        };
        if self.is_lazy() {
            let is_flexible = layout.has(Features::FLEX_BG);
            let own_tables = if is_flexible { 0 } else { 2 + layout.inode_table_blocks() };
            // e2fsck wants a real bitmap in the last group.
            let is_implied = used_blocks == layout.overhead(number).len + own_tables
                && number + 1 < layout.groups;
            group.unused_inodes = free_inodes;
            group.flags = u16::from(is_implied) * BLOCKS_UNINITIALISED
                + u16::from(used_inodes == 0) * INODES_UNINITIALISED;
        }

        let empty = |bits| bitmap::empty(layout.block_bytes, bits);
        let (block_bytes, inode_bytes) = layout.bitmap_bytes();
        if group.flags & BLOCKS_UNINITIALISED == 0 {
            let mut bytes = empty(0);
            self.space.free_within(area).for_each(|bits| bitmap::fill(&mut bytes, bits, false));
            group.block_bitmap_checksum = layout.bitmap_checksum(&bytes[..block_bytes]);
            disk.write_at(self.offset(block_bitmap), &bytes)?;
        }
        if group.flags & INODES_UNINITIALISED == 0 {
            let mut bytes = empty(layout.inodes_per_group as usize);
            bitmap::fill(&mut bytes, 0..used_inodes as usize, true);
            group.inode_bitmap_checksum = layout.bitmap_checksum(&bytes[..inode_bytes]);
            disk.write_at(self.offset(inode_bitmap), &bytes)?;
        }
        Ok(group)
    }
}
