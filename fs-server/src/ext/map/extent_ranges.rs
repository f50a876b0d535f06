//! Freeing a range of an extent tree, and marking one as written. Either may cut an extent in
//! pieces that need a new node, and yet both work on a volume without a free block.

use std::ops::Range;

use keelfs_base::{Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::extents::{Found, LIMIT, root};
use keelfs_ext4::raw::extent::Extent;

use crate::ext::Ext;
use crate::volume::Progress;

/// The part of `extent` that lies in these of its blocks.
fn part_in(extent: Extent, run: Run) -> Extent {
    Extent { first: extent.first + (run.start.0 - extent.run.start.0), run, ..extent }
}

impl Ext {
    /// `run` is the start of what [`Self::mapping`] gave as unwritten at `index`.
    pub(in crate::ext) fn mark_written(
        &mut self,
        inode: &mut Inode,
        index: u64,
        run: Run,
    ) -> Result<()> {
        let written = Extent { first: index, run, unwritten: false };
        let edit = self.plan_extent(inode, index..written.end(), Some(written))?;
        match self.find_extent(inode, index)? {
            Found::Extent(whole) if edit.new_nodes > self.state.free_blocks => {
                self.write_out(inode, whole, written.end())
            }
            _ => self.store_edit(inode, edit, None),
        }
    }

    /// Marks an extent as written without cutting it, by zeroing it on the disk. What lies past
    /// both `end` and the end of the file has to stay unwritten, and pays for its own nodes.
    fn write_out(&mut self, inode: &mut Inode, whole: Extent, end: u64) -> Result<()> {
        let end = end.max(inode.raw.size().div_ceil(self.block_bytes())).min(whole.end());
        let head =
            Extent { unwritten: false, run: Run::new(whole.run.start, end - whole.first), ..whole };
        self.check_ownable(whole.run)?;
        self.cache.zero(head.run)?;
        let mut edit = self.plan_extent(inode, head.first..end, Some(head))?;
        let lacking = edit.new_nodes.saturating_sub(self.state.free_blocks);
        let given_up = whole.slice(whole.end().saturating_sub(lacking).max(end), whole.end());
        if let Some(part) = given_up {
            self.set_extent(inode, part.first..part.end(), None)?;
            edit = self.plan_extent(inode, head.first..end, Some(head))?;
        }
        self.store_edit(inode, edit, given_up.map(|part| part.run))
    }

    pub(super) fn unmap_extents(
        &mut self,
        inode: &mut Inode,
        range: Range<u64>,
    ) -> Result<Progress> {
        let (mut index, end) = (range.start, range.end.min(LIMIT + 1));
        let mut has_freed = false;
        while index < end {
            let whole = match self.find_extent(inode, index)? {
                Found::Extent(whole) => whole,
                Found::HoleUntil(next) => {
                    index = next;
                    continue;
                }
            };
            if has_freed && !self.cache.step_has_room() {
                return Ok(Progress::Unfinished);
            }
            let Some(doomed) = whole.slice(index, end) else { break };
            let piece = part_in(doomed, self.next_to_free(whole, doomed));
            let edit = self.plan_extent(inode, piece.first..piece.end(), None)?;
            if edit.new_nodes > piece.run.len + self.state.free_blocks {
                // The hole is so small that it would take more blocks than it gives.
                return self.zero_extent(doomed).map(|()| Progress::Finished);
            }
            self.store_edit(inode, edit, Some(piece.run))?;
            has_freed = true;
        }
        // Other systems can leave leaves with nothing in them, which the loop never meets.
        while range.start == 0 && end > LIMIT && root(&self.layout, inode)?.depth > 0 {
            if !self.cache.step_has_room() && has_freed {
                return Ok(Progress::Unfinished);
            }
            self.set_extent(inode, 0..0, None)?;
            has_freed = true;
        }
        Ok(Progress::Finished)
    }

    /// The blocks of `doomed`, in one group, to free first. They are at an end of `whole` if
    /// possible, so that it is not cut in two, and otherwise enough to pay for the cut.
    fn next_to_free(&self, whole: Extent, doomed: Extent) -> Run {
        let first = self.within_group(doomed.run);
        let rest = Run::new(first.end(), doomed.run.len - first.len);
        if doomed.first == whole.first || rest.len == 0 {
            first
        } else if doomed.end() == whole.end() {
            self.within_last_group(doomed.run)
        } else {
            std::cmp::max_by_key(first, self.within_group(rest), |run| run.len)
        }
    }

    fn zero_extent(&mut self, extent: Extent) -> Result<()> {
        self.check_ownable(extent.run)?;
        for done in (0..extent.run.len).filter(|_| !extent.unwritten) {
            self.cache.overwrite(extent.run.start + done)?.fill(0);
        }
        Ok(())
    }
}
