//! Sets of blocks, kept as runs.

use std::collections::BTreeMap;
use std::ops::Range;

use keelfs_base::{BlockNo, Run};

/// The end of each run by its start. No two touch.
#[derive(Clone, Default)]
pub struct RunSet(BTreeMap<u64, u64>);

pub fn run_of(blocks: Range<u64>) -> Run {
    Run::new(BlockNo(blocks.start), blocks.end.saturating_sub(blocks.start))
}

impl RunSet {
    pub fn insert(&mut self, run: Run) {
        if run.len == 0 {
            return;
        }
        let (mut start, mut end) = (run.start.0, run.end().0);
        while let Some((&first, &last)) = self.0.range(..=end).next_back()
            && last >= start
        {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    pub fn remove(&mut self, run: Run) {
        let (start, end) = (run.start.0, run.end().0);
        while let Some((&first, &last)) = self.0.range(..end).next_back()
            && last > start.max(first)
            && start < end
        {
            self.0.remove(&first);
            self.0.extend([(first, start), (end, last)].into_iter().filter(|(from, to)| from < to));
        }
    }

    pub fn subtract(&mut self, other: &Self) {
        other.runs().for_each(|run| self.remove(run));
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.0.iter().map(|(&start, &end)| run_of(start..end))
    }

    /// The parts of `area` that are in the set, in order.
    pub fn within(&self, area: Run) -> impl Iterator<Item = Run> {
        let (start, end) = (area.start.0, area.end().0);
        let first = self.0.range(..=start).next_back().map_or(start, |(first, _)| *first);
        let cut = move |(&first, &last): (&u64, &u64)| run_of(first.max(start)..last.min(end));
        self.0.range(first..end.max(first)).map(cut).filter(|run| run.len > 0)
    }

    pub fn overlaps(&self, area: Run) -> bool {
        self.within(area).next().is_some()
    }

    pub fn blocks(&self) -> u64 {
        self.runs().map(|run| run.len).sum()
    }

    /// The first `len` consecutive blocks of the set in `area`.
    pub fn first_fit(&self, area: Run, len: u64) -> Option<Run> {
        self.within(area).find(|run| run.len >= len).map(|run| Run::new(run.start, len))
    }
}

impl Extend<Run> for RunSet {
    fn extend<T: IntoIterator<Item = Run>>(&mut self, runs: T) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<Run> for RunSet {
    fn from_iter<T: IntoIterator<Item = Run>>(runs: T) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_bitmap() {
        let (mut set, mut bits) = (RunSet::default(), [false; 64]);
        for turn in 0..2000u64 {
            let mixed = turn.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20;
            let (start, len, is_added) = (mixed % 50, mixed / 50 % 14, mixed / 700 % 2 == 0);
            let run = run_of(start..start + len);
            if is_added {
                set.insert(run)
            } else {
                set.remove(run)
            }
            bits[start as usize..][..len as usize].fill(is_added);
            let listed = set.within(run_of(7..41)).flat_map(|run| run.start.0..run.end().0);
            assert!(listed.eq((7..41).filter(|at| bits[*at as usize])), "turn {turn}");
            assert!(set.runs().zip(set.runs().skip(1)).all(|(run, next)| run.end() < next.start));
        }
    }
}
