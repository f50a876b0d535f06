//! Changing group descriptors and their bitmaps.

use std::ops::Range;

use keelfs_base::{Error, Result, Run};
use keelfs_ext4::finding::Bitmap;
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED};

use super::Ext;

impl Ext {
    pub(super) fn store_group(&mut self, number: u32, group: &Group) -> Result<()> {
        let (block, offset) = self.layout.descriptor_place(number);
        let slot = &mut self.reader.cache.modify(block)?
            [offset..offset + self.reader.layout.descriptor_bytes];
        group.encode(slot, number, self.reader.layout.protection);
        Ok(())
    }

    /// Refuses to let a damaged bitmap or block map lead a write into the volume's own tables.
    pub(super) fn check_ownable(&mut self, run: Run) -> Result<()> {
        let blocks = self.layout.blocks;
        let zones = self.system_zones()?;
        let next = zones.get(zones.partition_point(|zone| zone.end() <= run.start));
        if run.end().0 > blocks || next.is_some_and(|zone| zone.start < run.end()) {
            return Err(Error::corrupt(format_args!(
                "blocks {} to {} cannot belong to a file",
                run.start,
                run.end().0 - 1
            )));
        }
        Ok(())
    }

    /// Flips a range of bits, and notes the checksum in `group`, which the caller stores.
    /// Returns false, having done nothing, if some bit has `value` already.
    pub(super) fn flip_bits(
        &mut self,
        number: u32,
        group: &mut Group,
        which: Bitmap,
        bits: Range<usize>,
        value: bool,
    ) -> Result<bool> {
        if bitmap::find(self.bitmap(number, group, which)?, bits.clone(), value).is_some() {
            return Ok(false);
        }
        let (block_bytes, inode_bytes) = self.layout.bitmap_bytes();
        let (block, covered, checksum) = match which {
            Bitmap::Blocks => (group.block_bitmap, block_bytes, &mut group.block_bitmap_checksum),
            Bitmap::Inodes => (group.inode_bitmap, inode_bytes, &mut group.inode_bitmap_checksum),
        };
        let bytes = self.reader.cache.modify(block)?;
        bitmap::fill(bytes, bits, value);
        *checksum = self.reader.layout.bitmap_checksum(&bytes[..covered]);
        Ok(true)
    }

    /// Gives a group real bitmaps in place of implied ones, and returns its descriptor. As on
    /// Linux, a group with inodes in use has a block bitmap too.
    pub(super) fn initialised_group(&mut self, number: u32, which: Bitmap) -> Result<Group> {
        let mut group = self.group(number)?;
        let flags = group.flags;
        let (block_bytes, inode_bytes) = self.layout.bitmap_bytes();
        if flags & BLOCKS_UNINITIALISED != 0 {
            let bytes = self.implied_block_bitmap(number)?;
            if bytes.iter().map(|byte| byte.count_zeros()).sum::<u32>() != group.free_blocks {
                return Err(Error::corrupt(format_args!(
                    "group {number} is marked as unused, but its count of free blocks disagrees"
                )));
            }
            self.cache.create(group.block_bitmap)?.copy_from_slice(&bytes);
            group.block_bitmap_checksum = self.layout.bitmap_checksum(&bytes[..block_bytes]);
            group.flags &= !BLOCKS_UNINITIALISED;
        }
        if which == Bitmap::Inodes && flags & INODES_UNINITIALISED != 0 {
            if group.free_inodes != self.layout.inodes_per_group {
                return Err(Error::corrupt(format_args!(
                    "group {number} is marked as unused, but its count of free inodes disagrees"
                )));
            }
            let bytes = self.reader.cache.create(group.inode_bitmap)?;
            bytes[inode_bytes..].fill(0xff);
            group.inode_bitmap_checksum = self.reader.layout.bitmap_checksum(&bytes[..inode_bytes]);
            group.unused_inodes = self.layout.inodes_per_group;
            group.flags &= !INODES_UNINITIALISED;
        }
        if group.flags != flags {
            self.store_group(number, &group)?;
        }
        Ok(group)
    }
}
