//! Group descriptors and their bitmaps, through the cache.

use std::ops::Range;

use keelfs_base::{BlockNo, Error, Result, Run};
use keelfs_ext4::groups::{check_descriptor, tables};
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED};

use super::{Ext, Role};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bitmap {
    Blocks,
    Inodes,
}

impl Ext {
    #[inline]
    pub(super) fn group(&mut self, number: u32) -> Result<Group> {
        let layout = &self.layout;
        let (block, offset) = layout.descriptor_place(number);
        let first = number - (offset / layout.descriptor_bytes) as u32;
        let bytes = self.cache.read_checked(
            block,
            Role::Descriptors.verified_as(first.into()),
            |bytes| {
                let mut slots = (first..layout.groups).zip(bytes.chunks(layout.descriptor_bytes));
                slots.try_for_each(|(number, slot)| check_descriptor(layout, number, slot))
            },
        )?;
        Ok(Group::decode(&bytes[offset..offset + layout.descriptor_bytes], layout.protection))
    }

    pub(super) fn store_group(&mut self, number: u32, group: &Group) -> Result<()> {
        let (block, offset) = self.layout.descriptor_place(number);
        let slot = &mut self.cache.modify(block)?[offset..offset + self.layout.descriptor_bytes];
        group.encode(slot, number, self.layout.protection);
        Ok(())
    }

    #[inline]
    pub(super) fn inode_table(&mut self, number: u32) -> Result<BlockNo> {
        let slot = number as usize % self.recent_tables.len();
        match self.recent_tables[slot] {
            Some((recent, table)) if recent == number => Ok(table),
            _ => {
                let table = self.group(number)?.inode_table;
                self.recent_tables[slot] = Some((number, table));
                Ok(table)
            }
        }
    }

    /// The blocks that no file may own, as disjoint runs in order.
    pub(super) fn system_zones(&mut self) -> Result<&[Run]> {
        if self.system_zones.is_empty() {
            let mut runs = self.journal.clone();
            runs.push(Run::new(BlockNo(0), self.layout.first_data_block));
            for number in 0..self.layout.groups {
                let group = self.group(number)?;
                runs.extend(tables(&self.layout, &group));
                runs.push(self.layout.overhead(number));
            }
            runs.retain(|run| run.len > 0);
            runs.sort_unstable_by_key(|run| run.start);
            if let Some(pair) = runs.windows(2).find(|pair| pair[0].end() > pair[1].start) {
                let block = pair[1].start;
                return Err(Error::corrupt(format_args!("two tables share block {block}")));
            }
            runs.dedup_by(|next, run| {
                (run.end() == next.start).then(|| run.len += next.len).is_some()
            });
            runs.shrink_to_fit();
            self.system_zones = runs;
        }
        Ok(&self.system_zones)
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

    /// Reads a bitmap that is initialised.
    #[inline]
    pub(super) fn bitmap(&mut self, number: u32, group: &Group, which: Bitmap) -> Result<&[u8]> {
        let layout = &self.layout;
        let (block_bytes, inode_bytes) = layout.bitmap_bytes();
        let (block, role, covered, checksum, name) = match which {
            Bitmap::Blocks => (
                group.block_bitmap,
                Role::BlockBitmap,
                block_bytes,
                group.block_bitmap_checksum,
                "block",
            ),
            Bitmap::Inodes => (
                group.inode_bitmap,
                Role::InodeBitmap,
                inode_bytes,
                group.inode_bitmap_checksum,
                "inode",
            ),
        };
        self.cache.read_checked(block, role.verified_as(number.into()), |bytes| {
            if layout.seed.is_some() && layout.bitmap_checksum(&bytes[..covered]) != checksum {
                return Err(Error::corrupt(format_args!(
                    "the {name} bitmap of group {number} has a wrong checksum"
                )));
            }
            Ok(())
        })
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
        let bytes = self.cache.modify(block)?;
        bitmap::fill(bytes, bits, value);
        *checksum = self.layout.bitmap_checksum(&bytes[..covered]);
        Ok(true)
    }

    /// What an uninitialised block bitmap stands for: nothing in use but the volume's tables.
    pub(super) fn implied_block_bitmap(&mut self, number: u32) -> Result<Vec<u8>> {
        let (run, per_cluster) = (self.layout.group_run(number), self.layout.blocks_per_cluster);
        let mut bytes = vec![0; self.layout.block_bytes];
        let bits = run.len.div_ceil(per_cluster) as usize..bytes.len() * 8;
        bitmap::fill(&mut bytes, bits, true);
        let zones = self.system_zones()?;
        let zones = &zones[zones.partition_point(|zone| zone.end() <= run.start)..];
        for zone in zones.iter().take_while(|zone| zone.start < run.end()) {
            let [start, end] =
                [zone.start.max(run.start), zone.end().min(run.end())].map(|it| it.0 - run.start.0);
            let bits = (start / per_cluster) as usize..end.div_ceil(per_cluster) as usize;
            bitmap::fill(&mut bytes, bits, true);
        }
        Ok(bytes)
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
            let bytes = self.cache.create(group.inode_bitmap)?;
            bytes[inode_bytes..].fill(0xff);
            group.inode_bitmap_checksum = self.layout.bitmap_checksum(&bytes[..inode_bytes]);
            group.unused_inodes = self.layout.inodes_per_group;
            group.flags &= !INODES_UNINITIALISED;
        }
        if group.flags != flags {
            self.store_group(number, &group)?;
        }
        Ok(group)
    }
}
