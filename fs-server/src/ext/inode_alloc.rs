//! Allocating and freeing inodes. The lowest free one is taken, which keeps the part of the tables
//! that is in use, and has to be initialised, as small as it can be. Lone ones in crowded groups
//! wait until inodes run short, since each costs a block of the table to read and to log.

use std::ops::Range;

use keelfs_base::{Errno, Error, Ino, Kind, Result};
use keelfs_ext4::finding::Bitmap;
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::inode::RawInode;

use super::Ext;

/// A group is crowded if fewer than one in this many of its inodes are free.
const CROWDED_DIVISOR: u32 = 8;
/// The same for a volume whose inodes are running short.
const SHORT_DIVISOR: u64 = 4;

impl Ext {
    /// Marks an inode as in use and clears its slot. Returns it with its next generation.
    pub(super) fn allocate_inode(&mut self, kind: Kind) -> Result<(Ino, u32)> {
        let (ino, generation) = match self.step.inode {
            Some((ino, generation)) => (ino, Some(generation)),
            None => (self.next_free_inode()?, None),
        };
        let used_before = self.used_slots(ino)?;
        self.mark_inode(ino, kind, true)?;
        let next = self.clear_slot(ino, used_before)?.wrapping_add(1);
        Ok((ino, generation.unwrap_or(next)))
    }

    fn next_free_inode(&mut self) -> Result<Ino> {
        let ino = self.lowest_free_inode(self.state.inode_cursor as u32)?;
        self.state.inode_cursor = (ino.0 - 1).into();
        if self.is_lone(ino)?
            && let Some(number) = self.roomy_group()?
        {
            return self.lowest_free_inode(number * self.layout.inodes_per_group);
        }
        Ok(ino)
    }

    /// The next free inode and those that follow it, with a generation above all of theirs.
    pub(super) fn next_free_inodes(&mut self, wanted: u32) -> Result<(Range<u32>, u32)> {
        let first = self.next_free_inode()?;
        let ((number, index), used) = (self.layout.inode_group(first)?, self.used_slots(first)?);
        let (group, limit) =
            (self.group(number)?, self.layout.inodes_per_group.min(index + wanted));
        let bits = self.bitmap(number, &group, Bitmap::Inodes)?;
        let end = bitmap::find(bits, index as usize..limit as usize, true);
        let (end, mut highest) = (end.map_or(limit, |end| end as u32), 0);
        let (table, inode_bytes) = (self.inode_table(number)?, self.layout.inode_bytes);
        for index in index..end.min(used) {
            let (block, offset) = self.layout.inode_place(table, index);
            let old = RawInode::decode(&self.cache.read(block)?[offset..offset + inode_bytes]);
            highest = highest.max(old.map_or(0, |old| old.generation.get()));
        }
        Ok((first.0..first.0.saturating_add(end - index), highest.wrapping_add(1)))
    }

    /// How many slots of the table that holds `ino` have ever been written.
    fn used_slots(&mut self, ino: Ino) -> Result<u32> {
        let group = self.initialised_group(self.layout.inode_group(ino)?.0, Bitmap::Inodes)?;
        Ok(self.layout.inodes_per_group - group.unused_inodes)
    }

    /// Leaves out the first `skipped` inodes.
    fn lowest_free_inode(&mut self, skipped: u32) -> Result<Ino> {
        let per_group = self.layout.inodes_per_group;
        let lowest = skipped.max(self.layout.first_inode - 1);
        for number in lowest / per_group..self.layout.groups {
            if self.group(number)?.free_inodes == 0 {
                continue;
            }
            let group = self.initialised_group(number, Bitmap::Inodes)?;
            let bits = lowest.saturating_sub(number * per_group) as usize..per_group as usize;
            return match bitmap::find(self.bitmap(number, &group, Bitmap::Inodes)?, bits, false) {
                Some(index) => Ok(Ino(number * per_group + index as u32 + 1)),
                None => Err(Error::corrupt(format_args!(
                    "the count of free inodes in group {number} is wrong"
                ))),
            };
        }
        Err(Error::new(Errno::ENOSPC, "No space left on device: the image has run out of inodes"))
    }

    fn is_crowded(&mut self, number: u32) -> Result<bool> {
        let least = self.layout.inodes_per_group.div_ceil(CROWDED_DIVISOR);
        Ok(self.group(number)?.free_inodes < least)
    }

    fn is_lone(&mut self, free: Ino) -> Result<bool> {
        let (number, index) = self.layout.inode_group(free)?;
        Ok(index + 1 < self.layout.inodes_per_group
            && self.is_crowded(number)?
            && self.is_allocated(Ino(free.0 + 1))?)
    }

    /// The next group that is not crowded, unless inodes are short.
    fn roomy_group(&mut self) -> Result<Option<u32>> {
        if self.state.free_inodes < u64::from(self.layout.inodes) / SHORT_DIVISOR {
            return Ok(None);
        }
        let (first, groups) = (self.state.roomy_group, self.layout.groups);
        for number in (first..groups).chain(0..first.min(groups)) {
            if !self.is_crowded(number)? {
                self.state.roomy_group = number;
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Returns the generation of the inode that was there. Only the first `used_before` slots
    /// of the table have ever been written.
    fn clear_slot(&mut self, ino: Ino, used_before: u32) -> Result<u32> {
        let (number, index) = self.layout.inode_group(ino)?;
        let table = self.inode_table(number)?;
        let (block, offset) = self.layout.inode_place(table, index);
        let is_new = index >= used_before;
        let bytes = match is_new && offset == 0 {
            true => self.reader.cache.create(block)?,
            false => self.reader.cache.modify(block)?,
        };
        let slot = &mut bytes[offset..offset + self.reader.layout.inode_bytes];
        let old = RawInode::decode(slot).filter(|_| !is_new);
        if old.is_some_and(|old| old.links != 0 && old.mode != 0 && old.deleted == 0) {
            return Err(Error::corrupt(format_args!("inode {ino} is in use, but marked as free")));
        }
        slot.fill(0);
        Ok(old.map_or(0, |old| old.generation.get()))
    }

    /// The inode must own no block.
    pub(super) fn free_inode(&mut self, inode: Inode) -> Result<()> {
        self.mark_inode(inode.ino, inode.kind, false)?;
        self.state.inode_cursor = self.state.inode_cursor.min(u64::from(inode.ino.0 - 1));
        let mut blank =
            Inode::blank(&self.layout, inode.ino, inode.kind, inode.raw.generation.get());
        blank.raw.mode = 0.into();
        self.store_with_spare(&blank, |spare| spare.fill(0))
    }

    fn mark_inode(&mut self, ino: Ino, kind: Kind, in_use: bool) -> Result<()> {
        let (number, index) = self.layout.inode_group(ino)?;
        let mut group = self.initialised_group(number, Bitmap::Inodes)?;
        let bits = index as usize..index as usize + 1;
        if !self.flip_bits(number, &mut group, Bitmap::Inodes, bits, in_use)? {
            return Err(Error::corrupt(format_args!("inode {ino} is in use, but marked as free")));
        }
        let change = if in_use { 1 } else { -1 };
        group.free_inodes = group.free_inodes.saturating_add_signed(-change);
        self.state.free_inodes = self.state.free_inodes.saturating_add_signed((-change).into());
        if kind == Kind::Directory {
            group.directories = group.directories.saturating_add_signed(change);
        }
        group.unused_inodes = group.unused_inodes.min(self.layout.inodes_per_group - index - 1);
        self.store_group(number, &group)
    }
}
