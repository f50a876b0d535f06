//! Which blocks of a new volume are free.

use keelfs_base::{BlockNo, Result, Run};

use super::geometry::LOG_GROUPS_PER_FLEX;
use super::too_small;
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::run_set::{RunSet, run_of};

pub struct Space {
    free: RunSet,
}

/// The first `len` consecutive blocks from `start` on that hold no superblock or descriptors.
fn place(layout: &Layout, mut start: BlockNo, len: u64) -> Result<Run> {
    while (start + len).0 <= layout.blocks {
        let run = Run::new(start, len);
        let groups = layout.group_of(start)..=layout.group_of(start + (len - 1));
        let mut overheads = groups.map(|group| layout.overhead(group));
        match overheads.find(|overhead| overhead.len > 0 && overhead.end() > start) {
            Some(obstacle) => start = obstacle.end(),
            None => return Ok(run),
        }
    }
    Err(too_small("its inode tables"))
}

impl Space {
    /// Places the block bitmap, the inode bitmap and the inode table of each group.
    pub fn with_tables(layout: &Layout) -> Result<(Vec<[BlockNo; 3]>, Self)> {
        let per_flex = if layout.has(Features::FLEX_BG) { 1 << LOG_GROUPS_PER_FLEX } else { 1 };
        let mut tables = vec![[BlockNo(0); 3]; layout.groups as usize];
        let mut taken: Vec<_> = (0..layout.groups).map(|group| layout.overhead(group)).collect();
        taken.push(Run::new(BlockNo(0), layout.first_data_block));
        let mut next = BlockNo(0);
        for (index, flex) in tables.chunks_mut(per_flex).enumerate() {
            next = next.max(layout.group_run((index * per_flex) as u32).start);
            for (which, len) in [1, 1, layout.inode_table_blocks()].into_iter().enumerate() {
                for group in flex.iter_mut() {
                    let run = place(layout, next, len)?;
                    (group[which], next) = (run.start, run.end());
                    match taken.last_mut() {
                        Some(last) if last.end() == run.start => last.len += len,
                        _ => taken.push(run),
                    }
                }
            }
        }
        let mut free = RunSet::from_iter([run_of(0..layout.blocks)]);
        taken.into_iter().for_each(|run| free.remove(run));
        Ok((tables, Self { free }))
    }

    /// Takes between one and `wanted` of the lowest free blocks.
    pub fn take(&mut self, wanted: u64) -> Option<Run> {
        let lowest = self.free.runs().next()?;
        let run = Run::new(lowest.start, lowest.len.min(wanted));
        self.free.remove(run);
        Some(run)
    }

    pub fn free_blocks(&self) -> u64 {
        self.free.blocks()
    }

    /// What is free of `area`, as offsets into it.
    pub fn free_within(&self, area: Run) -> impl Iterator<Item = std::ops::Range<usize>> {
        let offset = move |at: BlockNo| (at.0 - area.start.0) as usize;
        self.free.within(area).map(move |run| offset(run.start)..offset(run.end()))
    }
}
