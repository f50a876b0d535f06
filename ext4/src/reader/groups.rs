//! Group descriptors, bitmaps, and the blocks that no file may own.

use keelfs_base::{BlockNo, Ino, Run};

use super::{BlockReader, Reader, Role};
use crate::finding::{Bitmap, Finding, ReadError, Result};
use crate::groups::{check_descriptor, tables};
use crate::raw::bitmap;
use crate::raw::group::{Group, INODES_UNINITIALISED};

impl<B: BlockReader> Reader<B> {
    /// Damage to another descriptor in the same block does not matter.
    #[inline]
    pub fn group(&mut self, number: u32) -> Result<Group> {
        let layout = &self.layout;
        let (block, offset) = layout.descriptor_place(number);
        let (first, own) = (
            number - (offset / layout.descriptor_bytes) as u32,
            offset..offset + layout.descriptor_bytes,
        );
        let whole = self.cache.read_verified(block, Role::Descriptors.key(first.into()), |bytes| {
            let mut slots = (first..layout.groups).zip(bytes.chunks(layout.descriptor_bytes));
            slots.try_for_each(|(number, slot)| check_descriptor(layout, number, slot))
        });
        match whole {
            Ok(bytes) => Ok(Group::decode(&bytes[own], layout.protection)),
            Err(ReadError::Damaged(_)) => {
                let slot = &self.cache.read(block)?[own];
                check_descriptor(layout, number, slot)
                    .map(|()| Group::decode(slot, layout.protection))
            }
            Err(failure) => Err(failure),
        }
    }

    #[inline]
    pub fn inode_table(&mut self, number: u32) -> Result<BlockNo> {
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
    pub fn system_zones(&mut self) -> Result<&[Run]> {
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
                return Err(Finding::TablesOverlap(block).into());
            }
            runs.dedup_by(|next, run| {
                (run.end() == next.start).then(|| run.len += next.len).is_some()
            });
            runs.shrink_to_fit();
            self.system_zones = runs;
        }
        Ok(&self.system_zones)
    }

    /// Reads a bitmap that is initialised.
    #[inline]
    pub fn bitmap(&mut self, number: u32, group: &Group, which: Bitmap) -> Result<&[u8]> {
        let layout = &self.layout;
        let (block_bytes, inode_bytes) = layout.bitmap_bytes();
        let (block, role, covered, checksum) = match which {
            Bitmap::Blocks => {
                (group.block_bitmap, Role::BlockBitmap, block_bytes, group.block_bitmap_checksum)
            }
            Bitmap::Inodes => {
                (group.inode_bitmap, Role::InodeBitmap, inode_bytes, group.inode_bitmap_checksum)
            }
        };
        self.cache.read_verified(block, role.key(number.into()), |bytes| {
            if layout.seed.is_some() && layout.bitmap_checksum(&bytes[..covered]) != checksum {
                return Err(Finding::BitmapChecksum { group: number, bitmap: which }.into());
            }
            Ok(())
        })
    }

    /// What an uninitialised block bitmap stands for: nothing in use but the volume's tables.
    pub fn implied_block_bitmap(&mut self, number: u32) -> Result<Vec<u8>> {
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

    pub fn is_allocated(&mut self, ino: Ino) -> Result<bool> {
        let (number, index) = self.layout.inode_group(ino)?;
        let group = self.group(number)?;
        Ok(group.flags & INODES_UNINITIALISED == 0
            && bitmap::get(self.bitmap(number, &group, Bitmap::Inodes)?, index as usize))
    }
}
