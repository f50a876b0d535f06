//! The first pass and the last: descriptors, bitmaps and counts.

use keelfs_base::{BlockNo, Run};

use super::{Checker, Totals};
use crate::finding::{Bitmap, Count, Finding, ReadError, Result};
use crate::groups::{check_descriptor, tables};
use crate::raw::bitmap;
use crate::raw::features::Features;
use crate::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED, has_stray_marks};
use crate::raw::superblock::STATE_CLEAN;
use crate::reader::BlockReader;
use crate::run_set::RunSet;

impl<B: BlockReader> Checker<'_, B> {
    /// Claims the volume's own tables. Returns false if they cannot be found.
    pub(super) fn check_descriptors(&mut self) -> Result<bool> {
        let mut are_sound = true;
        for number in 0..self.layout.groups {
            (self.heartbeat)();
            let (block, offset) = self.layout.descriptor_place(number);
            let slot = offset..offset + self.layout.descriptor_bytes;
            let bytes = self.reader.cache.read(block).map_err(ReadError::from);
            let checked = bytes.map(|bytes| &bytes[slot]).and_then(|slot| {
                check_descriptor(&self.layout, number, slot)?;
                Ok(has_stray_marks(slot, self.layout.protection))
            });
            match self.note(checked)? {
                None => are_sound = false,
                Some(true) => self.problem(Finding::StrayGroupMarks { group: number }),
                Some(false) => {}
            }
        }
        let zones = if are_sound { self.reader.system_zones().map(drop) } else { Ok(()) };
        if self.note(zones)?.is_none() || !are_sound {
            return Ok(false);
        }
        for number in 0..self.layout.groups {
            (self.heartbeat)();
            let (group, area) = (self.reader.group(number)?, self.layout.group_run(number));
            let tables = tables(&self.layout, &group);
            let is_inside = |run: &Run| run.start >= area.start && run.end() <= area.end();
            if !self.layout.has(Features::FLEX_BG) && !tables.iter().all(is_inside) {
                self.problem(Finding::TableOutsideGroup { group: number });
            }
            // They share no block, but they may share a cluster.
            for run in tables.into_iter().chain([self.layout.overhead(number)]) {
                self.claims.claim(self.claims.clusters(run));
            }
        }
        if self.layout.has(Features::MMP) {
            let block = BlockNo(self.superblock.mmp_block.get());
            let clusters = self.claims.clusters(Run::new(block, 1));
            let is_inside = (self.layout.first_data_block..self.layout.blocks).contains(&block.0);
            if !is_inside || self.claims.claim(clusters).is_some() {
                self.problem(Finding::MmpBlock(block));
            }
        }
        Ok(true)
    }

    /// A bad block may lie where a backup would, or among those that are kept for descriptors.
    pub(super) fn check_bad_blocks(&mut self, bad: &RunSet) -> Result<()> {
        for number in 0..self.layout.groups {
            let first = [self.layout.superblock_place().0, self.layout.descriptor_place(number).0];
            let group = self.reader.group(number)?;
            let runs = first.map(|block| Run::new(block, 1));
            let mut runs = runs.into_iter().chain(tables(&self.layout, &group));
            if let Some(run) = runs.find_map(|run| bad.within(run).next()) {
                return Err(Finding::TableOnBadBlock(run.start).into());
            }
        }
        Ok(())
    }

    pub(super) fn check_bitmaps(&mut self) -> Result<Totals> {
        let (mut free_clusters, mut free_inodes) = (0, 0);
        for number in 0..self.layout.groups {
            (self.heartbeat)();
            let group = self.reader.group(number)?;
            free_clusters += self.check_block_bitmap(number, &group)?;
            free_inodes += self.check_inode_bitmap(number, &group)?;
        }
        let free_blocks = free_clusters * self.layout.blocks_per_cluster;
        let superblock = self.reader.superblock()?;
        let is_at_rest = superblock.state.get() & STATE_CLEAN != 0
            && !superblock.features().contains(Features::NEEDS_RECOVERY);
        let stated = (superblock.free_blocks(), u64::from(superblock.free_inodes.get()));
        let are_hints_wrong = is_at_rest && self.is_sound && stated != (free_blocks, free_inodes);
        Ok(Totals {
            used_blocks: self.layout.blocks.saturating_sub(free_blocks),
            used_inodes: u64::from(self.layout.inodes) - free_inodes,
            wrong_hints: are_hints_wrong.then_some(stated),
        })
    }

    /// Returns how many of the group's clusters are free.
    fn check_block_bitmap(&mut self, number: u32, group: &Group) -> Result<u64> {
        let (area, per_cluster) = (self.layout.group_run(number), self.layout.blocks_per_cluster);
        let clusters = area.len.div_ceil(per_cluster) as usize;
        let stored = if group.flags & BLOCKS_UNINITIALISED == 0 {
            self.reader.bitmap(number, group, Bitmap::Blocks).map(<[u8]>::to_vec)
        } else {
            if number + 1 == self.layout.groups {
                self.problem(Finding::LastGroupUninitialised);
            }
            self.reader.implied_block_bitmap(number)
        };
        if let Some(stored) = self.note(stored)? {
            let actual = self.claims.bitmap(number, stored.len());
            let block = |bit: usize| area.start.0 + bit as u64 * per_cluster;
            self.compare((Bitmap::Blocks, number), &stored, actual, clusters, block);
        }
        let free = clusters.saturating_sub(self.claims.count(number));
        if !self.misses_owners {
            self.compare_count(number, Count::FreeBlocks, group.free_blocks, free);
        }
        Ok(free as u64)
    }

    /// Returns how many of the group's inodes are free.
    fn check_inode_bitmap(&mut self, number: u32, group: &Group) -> Result<u64> {
        let inodes = self.layout.inodes_per_group as usize;
        let (used, directories) = self.inodes.counts(number);
        if group.flags & INODES_UNINITIALISED == 0 {
            let stored = self.reader.bitmap(number, group, Bitmap::Inodes).map(<[u8]>::to_vec);
            if let Some(stored) = self.note(stored)? {
                let actual = self.inodes.bitmap(number, &stored);
                let ino = |bit: usize| u64::from(number) * inodes as u64 + bit as u64 + 1;
                self.compare((Bitmap::Inodes, number), &stored, actual, inodes, ino);
            }
        }
        if !self.misses_owners {
            self.compare_count(number, Count::FreeInodes, group.free_inodes, inodes - used);
            self.compare_count(number, Count::Directories, group.directories, directories);
        }
        Ok((inodes - used) as u64)
    }

    fn compare_count(&mut self, group: u32, count: Count, stated: u32, actual: usize) {
        if stated as usize != actual {
            self.problem(Finding::GroupCount { group, count, stated, actual });
        }
    }

    /// Compares bitmaps of which the first `bits` count. `number` says what a bit stands for.
    fn compare(
        &mut self,
        (bitmap, group): (Bitmap, u32),
        stored: &[u8],
        mut actual: Vec<u8>,
        bits: usize,
        number: impl Fn(usize) -> u64,
    ) {
        let padding = bits..stored.len() * 8;
        bitmap::fill(&mut actual, padding.clone(), true);
        if actual == stored {
            return;
        }
        if bitmap::find(stored, padding, false).is_some() {
            self.problem(Finding::BitmapPadding { group, bitmap });
        }
        let unmarked = (&actual[..], stored, Finding::MarkedFree as fn(_, _) -> _);
        let unused = (stored, &actual[..], Finding::MarkedUsed as fn(_, _) -> _);
        let kinds = [Some(unmarked), (!self.misses_owners).then_some(unused)];
        for (has, lacks, finding) in kinds.into_iter().flatten() {
            let wrong: Vec<_> = has.iter().zip(lacks).map(|(has, lacks)| has & !lacks).collect();
            let mut end = 0;
            while let Some(start) = bitmap::find(&wrong, end..bits, true) {
                end = bitmap::find(&wrong, start..bits, false).unwrap_or(bits);
                self.problem(finding(bitmap, number(start)..number(end)));
            }
        }
    }
}
