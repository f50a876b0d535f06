//! Blocks that are free in the bitmaps but not yet on the disk. Writing file data to one would
//! damage its old owner if the power failed before the freeing transaction committed.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::{BlockNo, Run};
use keelfs_wire::Region;
use rangemap::RangeSet;

use crate::layout::{FREED, FREED_RECORD_BYTES};

type Blocks = RangeSet<BlockNo>;

fn as_run(blocks: &Range<BlockNo>) -> Run {
    Run::new(blocks.start, blocks.end.0 - blocks.start.0)
}

fn insert(set: &mut Blocks, run: Run) {
    // The set panics on an empty range.
    if run.len > 0 {
        set.insert(run.start..run.end());
    }
}

pub struct Freed {
    shared: Region,
    /// Freed by the step being built.
    draft: Vec<Run>,
    /// Freed by the open transaction. These are in shared memory too.
    open: Blocks,
    open_records: usize,
    /// Freed by the transaction being committed.
    closed: Blocks,
}

impl Freed {
    /// The most runs that one transaction may free.
    const MAX_RECORDS: usize = 16 << 10;

    fn record(index: usize) -> usize {
        FREED.offset + index * FREED_RECORD_BYTES
    }

    /// Every transaction starts the records again from the first, so the live ones are a prefix.
    pub fn recover(shared: Region, published: u64, durable: u64, kill_point: impl Fn()) -> Self {
        let (mut open, mut open_records) = (Blocks::default(), 0);
        let word = |index, at| shared.word(Self::record(index) + at);
        let sequence = |index| word(index, 0).load(Acquire);
        while (durable + 1..=published).contains(&sequence(open_records)) {
            let [start, len] = [8, 16].map(|at| word(open_records, at).load(Acquire));
            insert(&mut open, Run::new(BlockNo(start), len));
            open_records += 1;
        }
        // The next step reuses an unpublished one's sequence number. Clear from the far end, so
        // that a kill here leaves a prefix too.
        let unpublished = (open_records..).take_while(|index| sequence(*index) > published).count();
        for index in (open_records..open_records + unpublished).rev() {
            kill_point();
            word(index, 0).store(0, Release);
        }
        Self { shared, draft: Vec::new(), open, open_records, closed: Blocks::default() }
    }

    pub fn add(&mut self, run: Run) {
        match self.draft.last_mut() {
            Some(last) if last.end() == run.start => last.len += run.len,
            Some(last) if run.end() == last.start => {
                *last = Run::new(run.start, run.len + last.len)
            }
            _ => self.draft.push(run),
        }
    }

    pub fn draft(&self) -> &[Run] {
        &self.draft
    }

    pub fn draft_fits(&self) -> bool {
        self.open_records + self.draft.len() <= Self::MAX_RECORDS
    }

    pub fn abandon_draft(&mut self) {
        self.draft.clear();
    }

    /// Writes the draft's records, which count once `sequence` is published.
    pub fn record_draft(&mut self, sequence: u64) {
        for run in self.draft.drain(..) {
            for (at, value) in [(8, run.start.0), (16, run.len), (0, sequence)] {
                self.shared.word(Self::record(self.open_records) + at).store(value, Release);
            }
            self.open_records += 1;
            insert(&mut self.open, run);
        }
    }

    /// Whether a commit would make more blocks usable.
    pub fn awaits_commit(&self) -> bool {
        !self.open.is_empty() || !self.closed.is_empty()
    }

    pub fn is_in_open_transaction(&self, block: BlockNo) -> bool {
        self.open.contains(&block)
    }

    pub fn first_overlap(&self, run: Run) -> Option<Run> {
        let drafted = self.draft.iter().filter(|it| it.start < run.end() && run.start < it.end());
        let blocks = run.start..run.end();
        let first = |set: &Blocks| set.overlapping(&blocks).next().map(as_run);
        let published = [&self.open, &self.closed].map(first);
        drafted.copied().chain(published.into_iter().flatten()).min_by_key(|it| it.start)
    }

    /// Returns what the transaction frees.
    pub fn close_transaction(&mut self) -> Vec<Run> {
        self.closed = std::mem::take(&mut self.open);
        self.open_records = 0;
        self.closed.iter().map(as_run).collect()
    }

    pub fn closed_is_durable(&mut self) {
        self.closed = Blocks::default();
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;

    fn run(start: u64, len: u64) -> Run {
        Run::new(BlockNo(start), len)
    }

    #[test]
    fn a_successor_holds_back_exactly_the_published_runs() {
        let shared = Region::create("test", FREED.end()).unwrap();
        let mut freed = Freed::recover(shared.clone(), 0, 0, || ());
        for (sequence, runs) in [(1, [run(10, 5), run(30, 1)]), (2, [run(15, 5), run(50, 2)])] {
            runs.into_iter().for_each(|run| freed.add(run));
            freed.record_draft(sequence);
        }
        assert_eq!(freed.first_overlap(run(0, 100)), Some(run(10, 10)));

        let before_the_second = Freed::recover(shared.clone(), 1, 0, || ());
        assert_eq!(before_the_second.first_overlap(run(14, 100)), Some(run(10, 5)));
        assert_eq!(before_the_second.first_overlap(run(31, 100)), None);
        // Sequence number 2 is used again by a step that frees nothing.
        assert_eq!(Freed::recover(shared.clone(), 2, 0, || ()).first_overlap(run(31, 100)), None);
        assert!(!Freed::recover(shared, 2, 2, || ()).awaits_commit());
    }
}
