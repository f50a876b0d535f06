//! Keeping a reproducible build's allocation independent of when transactions commit.
//!
//! A freed block may be used again only once its transaction is durable, and that depends on
//! timing. So such a build quarantines what it has freed, durable or not, until nothing else is
//! left. Then it waits for one commit, and starts afresh.

use keelfs_base::{BlockNo, Run};
use keelfs_block_server::Cache;
use serde::{Deserialize, Serialize};

/// More runs than this are merged with their nearest neighbours, which quarantines the gaps too.
const MAX_RUNS: usize = 8;

/// Disjoint ranges of blocks in order, each as its start and its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quarantine {
    ranges: [(u64, u64); MAX_RUNS],
    len: usize,
}

impl Quarantine {
    pub fn add(&mut self, run: Run) {
        let mut ranges = self.ranges[..self.len].to_vec();
        ranges.push((run.start.0, run.end().0));
        ranges.sort_unstable();
        ranges.dedup_by(|next, range| {
            (next.0 <= range.1).then(|| range.1 = range.1.max(next.1)).is_some()
        });
        let nearest = (1..ranges.len()).min_by_key(|at| ranges[*at].0 - ranges[at - 1].1);
        if let Some(at) = nearest.filter(|_| ranges.len() > MAX_RUNS) {
            ranges[at - 1].1 = ranges.remove(at).1;
        }
        *self = Self { len: ranges.len(), ..Self::default() };
        self.ranges[..self.len].copy_from_slice(&ranges);
    }

    /// The first blocks that reach into `run` and must not be allocated.
    pub fn first_obstacle(&self, cache: &Cache, run: Run) -> Option<Run> {
        let mut ranges = self.ranges[..self.len].iter();
        match ranges.find(|(start, end)| *start < run.end().0 && run.start.0 < *end) {
            Some(&(start, end)) => Some(Run::new(BlockNo(start), end - start)),
            None => cache.first_held_back(run),
        }
    }

    /// Frees the quarantined blocks for use, if there are any and a commit has made that safe. If
    /// it has not, `ENOSPC` makes the engine commit, and try again.
    pub fn release(&mut self, cache: &Cache) -> bool {
        if self.len == 0 || cache.holds_blocks_back() {
            return false;
        }
        *self = Self::default();
        cache.freed_by_drafts().iter().for_each(|run| self.add(*run));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_freed_block_stays_in_quarantine_and_the_widest_gaps_stay_open() {
        let mut quarantine = Quarantine::default();
        let starts = [900, 10, 14, 500, 100, 104, 300, 700, 200, 600, 12, 800];
        starts.into_iter().for_each(|start| quarantine.add(Run::new(BlockNo(start), 2)));
        let covers =
            |block| quarantine.ranges.iter().any(|range| (range.0..range.1).contains(&block));
        assert!(starts.into_iter().all(|start| covers(start) && covers(start + 1)));
        assert!(![0, 400, 902].into_iter().any(covers));
        assert_eq!(quarantine.len, MAX_RUNS);
    }
}
