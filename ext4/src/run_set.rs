//! Sets of blocks, kept as runs.

use std::ops::Range;

use keelfs_base::{BlockNo, Run};
use rangemap::RangeSet;

/// It takes empty runs, which a `RangeSet` does not.
#[derive(Clone, Default)]
pub struct RunSet(RangeSet<u64>);

pub fn run_of(blocks: Range<u64>) -> Run {
    Run::new(BlockNo(blocks.start), blocks.end.saturating_sub(blocks.start))
}

impl RunSet {
    pub fn insert(&mut self, run: Run) {
        if run.start < run.end() {
            self.0.insert(run.start.0..run.end().0);
        }
    }

    pub fn remove(&mut self, run: Run) {
        if run.start < run.end() {
            self.0.remove(run.start.0..run.end().0);
        }
    }

    pub fn subtract(&mut self, other: &Self) {
        other.runs().for_each(|run| self.remove(run));
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.0.iter().cloned().map(run_of)
    }

    /// The parts of `area` that are in the set, in order.
    pub fn within(&self, area: Run) -> impl Iterator<Item = Run> {
        let (start, end) = (area.start.0, area.end().0);
        let cut = move |it: &Range<u64>| run_of(it.start.max(start)..it.end.min(end));
        self.0.overlapping(start..end).map(cut).filter(|run| run.len > 0)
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
