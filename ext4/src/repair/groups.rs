//! Bitmaps, the counts and flags of descriptors, and the resize inode.

use keelfs_base::{BlockNo, Ino, Kind};

use super::volume::Volume;
use crate::check::Usage;
use crate::finding::{Finding, Result};
use crate::inode::Inode;
use crate::raw::features::Features;
use crate::raw::group::{BLOCKS_UNINITIALISED, INODES_UNINITIALISED, Protection, has_stray_marks};
use crate::raw::inode::{BASE_BYTES, RawInode};
use crate::raw::{bitmap, get_u32, put_u32};
use crate::resize_inode::{RESIZE_INDEX_POINTER, RESIZE_INODE, Reserve};

impl Volume<'_> {
    /// Makes every bitmap and count say what the check has found.
    pub fn write_groups(&mut self, usage: &Usage) -> Result<()> {
        let layout = self.reader.layout.clone();
        let (bits, (block_bytes, inode_bytes)) = (layout.block_bytes * 8, layout.bitmap_bytes());
        for number in 0..layout.groups {
            let old = self.reader.group(number)?;
            let mut group = old;

            let clusters =
                layout.group_run(number).len.div_ceil(layout.blocks_per_cluster) as usize;
            let mut blocks = usage.claims.bitmap(number, layout.block_bytes);
            bitmap::fill(&mut blocks, clusters..bits, true);
            group.free_blocks = clusters.saturating_sub(usage.claims.count(number)) as u32;
            if group.flags & BLOCKS_UNINITIALISED == 0
                || number + 1 == layout.groups
                || blocks != self.reader.implied_block_bitmap(number)?
            {
                group.flags &= !BLOCKS_UNINITIALISED;
                group.block_bitmap_checksum = layout.bitmap_checksum(&blocks[..block_bytes]);
                self.reader.cache.write(group.block_bitmap, &blocks)?;
            }

            let (used, directories) = usage.inodes.counts(number);
            group.free_inodes = layout.inodes_per_group - used as u32;
            group.directories = directories as u32;
            if group.flags & INODES_UNINITIALISED == 0 {
                let mut inodes = usage.inodes.bitmap(number, &vec![0; layout.block_bytes]);
                bitmap::fill(&mut inodes, layout.inodes_per_group as usize..bits, true);
                group.inode_bitmap_checksum = layout.bitmap_checksum(&inodes[..inode_bytes]);
                self.reader.cache.write(group.inode_bitmap, &inodes)?;
            }
            if group != old || has_stray_marks(&self.descriptor(number)?, layout.protection) {
                self.store_group(number, &group)?;
            }
        }
        self.has_stale_groups = true;
        Ok(())
    }

    fn is_live(&mut self, ino: Ino) -> Result<bool> {
        let slot = self.reader.slot(ino)?;
        if RawInode::decode(&slot[..BASE_BYTES]).is_none_or(|raw| raw.links == 0) {
            return Ok(false);
        }
        let slot = slot.to_vec();
        Ok(Inode::decode(&self.reader.layout, ino, &slot).is_ok())
    }

    /// Says that a group's first `inodes` have been written, and no others.
    pub fn set_ever_used(&mut self, number: u32, inodes: u32) -> Result<()> {
        let mut group = self.reader.group(number)?;
        group.unused_inodes = self.reader.layout.inodes_per_group - inodes;
        group.flags &= !INODES_UNINITIALISED;
        group.flags |= if inodes == 0 { INODES_UNINITIALISED } else { 0 };
        self.has_stale_groups = true;
        self.store_group(number, &group)
    }

    /// How many of a group's slots there are, up to the last that holds a file or is reserved.
    fn live_inodes(&mut self, number: u32) -> Result<u32> {
        let (per_group, first) =
            (self.reader.layout.inodes_per_group, self.reader.layout.first_inode);
        let mut live = 0;
        for count in 1..=per_group {
            let ino = Ino(number * per_group + count);
            if ino.0 < first || self.is_live(ino)? {
                live = count;
            }
        }
        Ok(live)
    }

    /// For a descriptor that no longer says how much of its table has been written. The rest may
    /// hold anything. A damaged file there is not passed over, since its name still leads to it.
    pub fn find_unused_inodes(&mut self, number: u32) -> Result<()> {
        if matches!(self.reader.layout.protection, Protection::None) {
            return Ok(());
        }
        let inodes = self.live_inodes(number)?;
        self.set_ever_used(number, inodes)
    }

    /// If `ino` is a file in the part of a table that counts as never used, makes that part shorter.
    pub fn uncover(&mut self, ino: Ino) -> Result<Option<u32>> {
        let Ok((number, index)) = self.reader.layout.inode_group(ino) else { return Ok(None) };
        let group = self.reader.group(number)?;
        if index < self.reader.layout.ever_used_inodes(&group) || !self.is_live(ino)? {
            return Ok(None);
        }
        // Only a checksum tells this volume's inodes from those that an earlier one has left.
        let has_checksums = self.reader.layout.seed.is_some();
        let inodes = if has_checksums { self.live_inodes(number)? } else { index + 1 };
        self.set_ever_used(number, inodes).map(|()| Some(number))
    }

    /// Writes its lists again. Nothing else says where its index lies, so that must be known.
    pub fn rebuild_resize_inode(&mut self) -> Result<()> {
        let (layout, superblock) = (self.reader.layout.clone(), self.reader.superblock()?);
        let old =
            self.reader.load(RESIZE_INODE).ok().filter(|_| layout.has(Features::RESIZE_INODE));
        let index = old.as_ref().map(|old| get_u32(&old.raw.body, RESIZE_INDEX_POINTER));
        let (Some(old), Some(index @ 1..)) = (old, index) else {
            return Err(Finding::ResizeInode.into());
        };
        let (reserve, mut inode) =
            (Reserve::new(&layout, &superblock), Inode::blank(&layout, old.ino, Kind::File, 0));
        for block in reserve.blocks() {
            self.reader.cache.write(block, &reserve.list(block))?;
        }
        self.reader.cache.write(BlockNo(index.into()), &reserve.index())?;
        put_u32(&mut inode.raw.body, RESIZE_INDEX_POINTER, index);
        self.edit_inode(old.ino, |raw| raw.body = inode.raw.body)
    }
}
