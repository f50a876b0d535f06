//! The clusters that have an owner. A group takes memory only while it is partly claimed.

use std::ops::Range;

use crate::layout::Layout;
use crate::raw::bitmap;
use keelfs_base::{BlockNo, Run};

#[derive(Clone, Default)]
struct GroupClaims {
    count: usize,
    /// Empty if none or all are claimed.
    bits: Vec<u8>,
}

pub struct Claims {
    groups: Vec<GroupClaims>,
    first_block: u64,
    blocks_per_cluster: u64,
    clusters_per_group: usize,
}

impl Claims {
    pub fn new(layout: &Layout) -> Self {
        Self {
            groups: vec![GroupClaims::default(); layout.groups as usize],
            first_block: layout.first_data_block,
            blocks_per_cluster: layout.blocks_per_cluster,
            clusters_per_group: (layout.blocks_per_group / layout.blocks_per_cluster) as usize,
        }
    }

    /// The clusters that a run reaches into.
    pub fn clusters(&self, run: Run) -> Range<u64> {
        let [start, end] = [run.start, run.end()].map(|it| it.0.saturating_sub(self.first_block));
        start / self.blocks_per_cluster..end.div_ceil(self.blocks_per_cluster)
    }

    /// Claims clusters of the volume. Returns the start of the first that had an owner already.
    pub fn claim(&mut self, mut clusters: Range<u64>) -> Option<BlockNo> {
        let per_group = self.clusters_per_group;
        let mut shared = None;
        while !clusters.is_empty() {
            let group = self.groups.get_mut((clusters.start / per_group as u64) as usize)?;
            let first = (clusters.start % per_group as u64) as usize;
            let len = (clusters.end - clusters.start).min((per_group - first) as u64);
            let taken = group.claim(first..first + len as usize, per_group);
            shared = shared.or(taken.map(|bit| clusters.start + (bit - first) as u64));
            clusters.start += len;
        }
        shared.map(|cluster| BlockNo(self.first_block + cluster * self.blocks_per_cluster))
    }

    pub fn count(&self, group: u32) -> usize {
        self.groups[group as usize].count
    }

    /// A group's claims as a bitmap of `bytes`.
    pub fn bitmap(&self, group: u32, bytes: usize) -> Vec<u8> {
        let group = &self.groups[group as usize];
        let mut bits = group.bits.clone();
        bits.resize(bytes, if group.count == self.clusters_per_group { 0xff } else { 0 });
        bits
    }
}

impl GroupClaims {
    fn claim(&mut self, range: Range<usize>, all: usize) -> Option<usize> {
        if self.count == all {
            return Some(range.start);
        }
        self.bits.resize(all.div_ceil(64) * 8, 0);
        let taken = bitmap::find(&self.bits, range.clone(), true);
        let ones = |bits: &[u8]| {
            let touched = &bits[range.start / 8..range.end.div_ceil(8)];
            touched.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
        };
        let before = ones(&self.bits);
        bitmap::fill(&mut self.bits, range.clone(), true);
        self.count += ones(&self.bits) - before;
        if self.count == all {
            self.bits = Vec::new();
        }
        taken
    }
}
