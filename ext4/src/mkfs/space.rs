//! Which blocks of a new volume are taken.

use keelfs_base::{BlockNo, Result, Run};

use super::geometry::LOG_GROUPS_PER_FLEX;
use super::too_small;
use crate::layout::Layout;
use crate::raw::features::Features;

pub struct Space {
    /// In order. No two touch.
    taken: Vec<Run>,
    blocks: u64,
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
        taken.retain(|run| run.len > 0);
        taken.sort_unstable_by_key(|run| run.start);
        taken
            .dedup_by(|next, run| (run.end() == next.start).then(|| run.len += next.len).is_some());
        Ok((tables, Self { taken, blocks: layout.blocks }))
    }

    /// Takes between one and `wanted` of the lowest free blocks.
    pub fn take(&mut self, wanted: u64) -> Option<Run> {
        let (start, next) = (self.taken[0].end(), self.taken.get(1).copied());
        let len = wanted.min(next.map_or(self.blocks, |next| next.start.0) - start.0);
        self.taken[0].len += len;
        if next.is_some_and(|next| next.start == start + len) {
            self.taken[0].len += self.taken.remove(1).len;
        }
        (len > 0).then(|| Run::new(start, len))
    }

    pub fn free_blocks(&self) -> u64 {
        self.blocks - self.taken.iter().map(|run| run.len).sum::<u64>()
    }

    /// What is taken of `area`, as offsets into it.
    pub fn taken_within(&self, area: Run) -> impl Iterator<Item = std::ops::Range<usize>> {
        let rest = &self.taken[self.taken.partition_point(|run| run.end() <= area.start)..];
        let offset =
            move |at: BlockNo| (at.clamp(area.start, area.end()).0 - area.start.0) as usize;
        let inside = rest.iter().take_while(move |run| run.start < area.end());
        inside.map(move |run| offset(run.start)..offset(run.end()))
    }
}
