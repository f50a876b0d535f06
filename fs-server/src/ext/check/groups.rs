//! The first pass and the last: descriptors, bitmaps and counts.

use std::ops::Range;

use keelfs_base::{BlockNo, Result, Run};
use keelfs_ext4::groups::{check_descriptor, tables};
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED};
use keelfs_ext4::raw::superblock::STATE_CLEAN;
use keelfs_wire::Notice;

use super::Checker;
use crate::ext::groups::Bitmap;

/// "block 7 is" or "blocks 7 to 9 are".
fn span(noun: &str, Range { start, end }: Range<u64>) -> String {
    match end - start {
        1 => format!("{noun} {start} is"),
        _ => format!("{noun}s {start} to {} are", end - 1),
    }
}

impl Checker<'_> {
    /// Claims the volume's own tables. Returns false if they cannot be found.
    pub(super) fn check_descriptors(&mut self) -> Result<bool> {
        let mut are_sound = true;
        for number in 0..self.layout.groups {
            self.host.kill_point();
            let (block, offset) = self.layout.descriptor_place(number);
            let slot = offset..offset + self.layout.descriptor_bytes;
            let bytes = self.ext.cache.read(block);
            let checked = bytes.and_then(|it| check_descriptor(&self.layout, number, &it[slot]));
            are_sound &= self.note(checked)?.is_some();
        }
        let zones = if are_sound { self.ext.system_zones().map(drop) } else { Ok(()) };
        if self.note(zones)?.is_none() || !are_sound {
            return Ok(false);
        }
        for number in 0..self.layout.groups {
            self.host.kill_point();
            let (group, area) = (self.ext.group(number)?, self.layout.group_run(number));
            let tables = tables(&self.layout, &group);
            let is_inside = |run: &Run| run.start >= area.start && run.end() <= area.end();
            if !self.layout.has(Features::FLEX_BG) && !tables.iter().all(is_inside) {
                self.problem(format_args!("a table of group {number} lies outside the group"));
            }
            // They share no block, but they may share a cluster.
            for run in tables.into_iter().chain([self.layout.overhead(number)]) {
                self.claims.claim(self.claims.clusters(run));
            }
        }
        if self.layout.has(Features::MMP) {
            let block = BlockNo(self.ext.superblock()?.mmp_block.get());
            let clusters = self.claims.clusters(Run::new(block, 1));
            if block.0 >= self.layout.blocks || self.claims.claim(clusters).is_some() {
                self.problem(format_args!("block {block} cannot be the mmp block"));
            }
        }
        Ok(true)
    }

    pub(super) fn check_bitmaps(&mut self) -> Result<()> {
        let (mut free_clusters, mut free_inodes) = (0, 0);
        for number in 0..self.layout.groups {
            self.host.kill_point();
            let group = self.ext.group(number)?;
            free_clusters += self.check_block_bitmap(number, &group)?;
            free_inodes += self.check_inode_bitmap(number, &group)?;
        }
        let free_blocks = free_clusters * self.layout.blocks_per_cluster;
        self.report.used_blocks = self.layout.blocks.saturating_sub(free_blocks);
        self.report.used_inodes = u64::from(self.layout.inodes) - free_inodes;

        let superblock = self.ext.superblock()?;
        let is_at_rest = superblock.state.get() & STATE_CLEAN != 0
            && !superblock.features().contains(Features::NEEDS_RECOVERY);
        let stated = (superblock.free_blocks(), u64::from(superblock.free_inodes.get()));
        if is_at_rest && self.report.problems.is_empty() && stated != (free_blocks, free_inodes) {
            self.host.notice(Notice::Warning(format!(
                "the superblock counts {} free blocks and {} free inodes, and there are \
                 {free_blocks} and {free_inodes}; these counts are only hints",
                stated.0, stated.1
            )));
        }
        Ok(())
    }

    /// Returns how many of the group's clusters are free.
    fn check_block_bitmap(&mut self, number: u32, group: &Group) -> Result<u64> {
        let (area, per_cluster) = (self.layout.group_run(number), self.layout.blocks_per_cluster);
        let clusters = area.len.div_ceil(per_cluster) as usize;
        let stored = if group.flags & BLOCKS_UNINITIALISED == 0 {
            self.ext.bitmap(number, group, Bitmap::Blocks).map(<[u8]>::to_vec)
        } else {
            if number + 1 == self.layout.groups {
                self.problem("the last group is marked as having no block bitmap");
            }
            self.ext.implied_block_bitmap(number)
        };
        if let Some(stored) = self.note(stored)? {
            let actual = self.claims.bitmap(number, stored.len());
            let block = |bit: usize| area.start.0 + bit as u64 * per_cluster;
            self.compare(("block", number), &stored, actual, clusters, block);
        }
        let free = clusters.saturating_sub(self.claims.count(number));
        if !self.misses_owners {
            self.compare_count(number, "free blocks", group.free_blocks, free);
        }
        Ok(free as u64)
    }

    /// Returns how many of the group's inodes are free.
    fn check_inode_bitmap(&mut self, number: u32, group: &Group) -> Result<u64> {
        let inodes = self.layout.inodes_per_group as usize;
        let (used, directories) = self.census.tally(number);
        if group.flags & INODES_UNINITIALISED == 0 {
            let stored = self.ext.bitmap(number, group, Bitmap::Inodes).map(<[u8]>::to_vec);
            if let Some(stored) = self.note(stored)? {
                let actual = self.census.bitmap(number, &stored);
                let ino = |bit: usize| u64::from(number) * inodes as u64 + bit as u64 + 1;
                self.compare(("inode", number), &stored, actual, inodes, ino);
            }
        }
        if !self.misses_owners {
            self.compare_count(number, "free inodes", group.free_inodes, inodes - used);
            self.compare_count(number, "directories", group.directories, directories);
        }
        Ok((inodes - used) as u64)
    }

    fn compare_count(&mut self, group: u32, what: &str, stated: u32, actual: usize) {
        if stated as usize != actual {
            self.problem(format_args!("group {group} counts {stated} {what}, and has {actual}"));
        }
    }

    /// Compares bitmaps of which the first `bits` count. `number` says what a bit stands for.
    fn compare(
        &mut self,
        (noun, group): (&str, u32),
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
            self.problem(format_args!(
                "the {noun} bitmap of group {group} has free bits past its end"
            ));
        }
        let unmarked = (&actual[..], stored, "in use, but marked as free");
        let unused = (stored, &actual[..], "marked as in use, but not used");
        let kinds = [Some(unmarked), (!self.misses_owners).then_some(unused)];
        for (has, lacks, complaint) in kinds.into_iter().flatten() {
            let wrong: Vec<_> = has.iter().zip(lacks).map(|(has, lacks)| has & !lacks).collect();
            let mut end = 0;
            while let Some(start) = bitmap::find(&wrong, end..bits, true) {
                end = bitmap::find(&wrong, start..bits, false).unwrap_or(bits);
                self.problem(format_args!(
                    "{} {complaint}",
                    span(noun, number(start)..number(end))
                ));
            }
        }
    }
}
