//! Where an overwrite goes.
//!
//! In place it must pass through the journal, and is written twice. So a long one *slides* the file
//! instead: the new bytes go to a gap of free blocks, the extents are swapped, and the old blocks
//! join the back of the gap. Each half of the gap is committed while the other is written. However
//! large the file, that touches only the gap's worth of new space, and keeps its blocks in order.

use std::ops::Range;

use keelfs_base::{Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::inode::{FLAG_EXTENTS, FLAG_JOURNAL_DATA, FLAG_SECURE_DELETION};

use super::Ext;
use crate::slide::{Gap, Overwrite, Stage};

/// Smaller writes start no slide: `shred`'s must land on the old bytes.
const WRITE_MIN_BYTES: u64 = 128 << 10;
/// The gap is this part of a group, and a slide starts after as much has been overwritten in place,
/// where the file goes on in one piece for as long.
const GAPS_PER_GROUP: u64 = 8;
/// Bounds the search on a volume whose free space is in crumbs.
const GROUPS_SEARCHED_MAX: usize = 16;

impl Ext {
    /// Finds blocks for the first of some `bytes`, which count from the file's block `index`. That
    /// lies at the start of `extent`. Says whether they are the old blocks.
    pub(super) fn place_overwrite(
        &mut self,
        inode: &mut Inode,
        index: u64,
        extent: Run,
        bytes: Range<usize>,
    ) -> Result<(Run, bool)> {
        let first = |blocks: u64| Run::new(extent.start, extent.len.min(blocks));
        let whole = if bytes.start == 0 { bytes.end as u64 / self.block_bytes() } else { 0 };
        let goes_on = |it: &Overwrite| (it.ino, it.next_index) == (inode.ino, index) && whole > 0;
        let may_start = whole * self.block_bytes() >= WRITE_MIN_BYTES && self.may_slide(inode);
        let stage = self.state.overwrite.filter(goes_on).map(|it| it.stage);
        let stage = stage.or(may_start.then_some(Stage::Starting(0)));
        let is_due = match stage {
            Some(Stage::Starting(blocks)) => blocks.min(extent.len) >= self.gap_blocks(),
            other => other == Some(Stage::Sliding),
        };
        let slid = if is_due { self.slide(inode, index, first(whole))? } else { None };
        if is_due && slid.is_none() {
            self.state.gap = None;
        }
        let touched = (bytes.end as u64).div_ceil(self.block_bytes());
        let run = slid.unwrap_or(first(touched.min(self.cache.step_blocks() as u64)));
        self.check_ownable(run)?;
        let stage = stage.map(|stage| match stage {
            _ if slid.is_some() => Stage::Sliding,
            Stage::Starting(_) if is_due => Stage::Starting(run.len),
            Stage::Starting(blocks) => Stage::Starting(blocks + run.len),
            Stage::Sliding | Stage::Stuck => Stage::Stuck,
        });
        self.state.overwrite =
            stage.map(|stage| Overwrite { ino: inode.ino, next_index: index + run.len, stage });
        Ok((run, slid.is_none()))
    }

    fn gap_blocks(&self) -> u64 {
        (self.layout.blocks_per_group / GAPS_PER_GROUP).max(2)
    }

    /// Without a journal nothing is written twice. `chattr +j` and `+s` keep a file in its place.
    fn may_slide(&self, inode: &Inode) -> bool {
        self.is_journalled
            && !self.is_reproducible
            && inode.raw.has(FLAG_EXTENTS)
            && !inode.raw.has(FLAG_JOURNAL_DATA)
            && !inode.raw.has(FLAG_SECURE_DELETION)
    }

    /// Maps blocks of the gap in place of the first of `old`, unless there is no gap to be had.
    fn slide(&mut self, inode: &mut Inode, index: u64, old: Run) -> Result<Option<Run>> {
        let (size, kept) = (self.gap_blocks(), self.metadata_reserve + self.layout.reserved_blocks);
        // The rest is for the nodes of the map.
        if !self.may_slide(inode) || self.state.free_blocks < kept + 2 * size {
            return Ok(None);
        }
        if self.state.gap.is_none() {
            self.state.gap = self.find_gap(size).map(Gap::new);
        }
        let Some((gap, front)) = self.state.gap.and_then(|gap| Some(gap).zip(gap.front())) else {
            return Ok(None);
        };
        let is_half_used =
            gap.block(size / 2).is_some_and(|it| self.cache.is_freed_in_open_transaction(it));
        if is_half_used || self.cache.first_held_back(Run::new(front.start, 1)).is_some() {
            return self.cache.ask_for_new_transaction();
        }
        let wanted = old.len.min(front.len).min(self.cache.step_data_blocks() as u64);
        // Another file may have taken it.
        let Ok(Some(run)) = self.find_free(front.start, 1, wanted) else { return Ok(None) };
        let old = Run::new(old.start, run.len);
        self.state.gap = gap.moved_on(old);
        if self.state.gap.is_none() {
            return Ok(None);
        }
        self.take_run(inode, run)?;
        self.replace_blocks(inode, index, run)?;
        self.free_run(inode, old).map(|()| Some(run))
    }

    /// The lowest, so that a sparse image uses the same space again. A fault is for whoever needs
    /// the group.
    fn find_gap(&mut self, size: u64) -> Option<Run> {
        let mut searches = 0;
        for number in 0..self.layout.groups {
            if u64::from(self.group(number).ok()?.free_blocks) < size {
                continue;
            }
            let (free, _) = self.list_free(self.layout.group_run(number)).ok()?;
            let mut gaps =
                free.iter().filter(|it| it.len >= size).map(|it| Run::new(it.start, size));
            if let Some(gap) = gaps.find(|it| self.cache.first_held_back(*it).is_none()) {
                self.state.block_cursor = self.state.block_cursor.max(gap.end().0);
                return Some(gap);
            }
            searches += 1;
            if searches == GROUPS_SEARCHED_MAX {
                break;
            }
        }
        None
    }
}
