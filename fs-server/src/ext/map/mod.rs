//! Block maps: which block of the volume holds each block of a file. An inode has either an
//! extent tree or the older tree of pointers.

mod extent_edit;
mod extent_ranges;
mod pointers;

use std::ops::Range;

use keelfs_base::{Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::{self, Mapping};
use keelfs_ext4::raw::extent::Extent;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::FLAG_EXTENTS;

use super::Ext;
use super::block_alloc::{Goal, Purpose};
use crate::volume::Progress;

impl Ext {
    /// One more than the last block that this inode may have. Linux calls a larger one corrupt.
    pub(super) fn map_limit(&self, inode: &Inode) -> u64 {
        let countable = match self.layout.has(Features::HUGE_FILE) {
            true => u64::MAX,
            // The count of its sectors has 32 bits.
            false => u64::from(u32::MAX) / (self.block_bytes() / 512),
        };
        match inode.raw.has(FLAG_EXTENTS) {
            true => countable.min(map::extents::LIMIT),
            false => map::pointers::limit(&self.layout, countable).min(map::extents::LIMIT),
        }
    }

    /// Allocates and maps up to `wanted` blocks from `index`, all of which are in a hole.
    pub(super) fn fill_hole(
        &mut self,
        inode: &mut Inode,
        index: u64,
        wanted: u64,
        unwritten: bool,
    ) -> Result<Run> {
        self.fill_hole_for(Purpose::Contents, inode, index..index + wanted, unwritten)
    }

    pub(super) fn fill_hole_for(
        &mut self,
        purpose: Purpose,
        inode: &mut Inode,
        range: Range<u64>,
        unwritten: bool,
    ) -> Result<Run> {
        let (index, wanted) = (range.start, range.end - range.start);
        let block =
            match index.checked_sub(1).map(|before| self.mapping(inode, before)).transpose()? {
                Some(Mapping::Written(run) | Mapping::Unwritten(run)) => Some(run.start + 1),
                _ => None,
            };
        let goal = Goal { block, file_blocks: index, is_narrow: !inode.raw.has(FLAG_EXTENTS) };
        if goal.is_narrow {
            return self.fill_pointers(inode, index, wanted, goal, purpose);
        }
        let wanted = wanted.min(Extent::max_blocks(unwritten));
        let run = self.allocate_run(inode, goal, wanted, purpose)?;
        let extent = Extent { first: index, run, unwritten };
        self.set_extent(inode, index..extent.end(), Some(extent))?;
        Ok(run)
    }

    /// Maps `run` in place of the blocks at `index`, which lie in one extent, and are not freed.
    pub(super) fn replace_blocks(&mut self, inode: &mut Inode, index: u64, run: Run) -> Result<()> {
        let extent = Extent { first: index, run, unwritten: false };
        self.set_extent(inode, index..extent.end(), Some(extent))
    }

    /// Frees the blocks in a range of the file, as far as the step has room.
    pub(super) fn unmap(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<Progress> {
        match (inode.has_map(), inode.raw.has(FLAG_EXTENTS)) {
            (false, _) => Ok(Progress::Finished),
            (true, true) => self.unmap_extents(inode, range),
            (true, false) => self.unmap_pointers(inode, range),
        }
    }
}
