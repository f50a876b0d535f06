//! Asking for directory blocks well before they are checked.
//!
//! They lie scattered among the files' data, where the cache's read-ahead cannot guess them, and
//! each miss would cost a round trip to the disk. But the pass over the inodes sees them all.

use std::collections::VecDeque;

use keelfs_base::{Ino, Result, Run};

use crate::reader::BlockReader;

/// They take 6 MiB. Further ones are read when they are needed.
const LISTED_MAX_RUNS: usize = 256 << 10;
/// Enough to keep any disk busy. Their frames are used again and again.
const AHEAD_MAX_BLOCKS: u64 = 128;

#[derive(Default)]
pub struct ReadAhead {
    /// The runs of the directories that have not been checked, in the order of their inodes.
    runs: VecDeque<(Ino, Run)>,
    /// How many of them have been asked for, and how many blocks that is.
    asked_runs: usize,
    asked_blocks: u64,
}

impl ReadAhead {
    pub fn add(&mut self, directory: Ino, run: Run) {
        if self.runs.len() < LISTED_MAX_RUNS {
            self.runs.push_back((directory, run));
        }
    }

    /// Says that the directories before this one are done.
    pub fn reach(&mut self, directory: Ino, cache: &mut impl BlockReader) {
        while let Some(&(_, run)) = self.runs.front().filter(|(ino, _)| *ino < directory) {
            self.runs.pop_front();
            if self.asked_runs > 0 {
                self.asked_runs -= 1;
                self.asked_blocks -= run.len;
                cache.evict(run);
            }
        }
    }

    /// Asks for the next ones, if few are left that have been asked for.
    pub fn ask(&mut self, cache: &mut impl BlockReader) -> Result<()> {
        let window = cache.prefetch_blocks().min(AHEAD_MAX_BLOCKS);
        // In batches, so that the other servers are woken once for many.
        if self.asked_blocks > window / 2 {
            return Ok(());
        }
        while let Some(&(_, run)) = self.runs.get(self.asked_runs)
            && self.asked_blocks < window
        {
            self.asked_runs += 1;
            self.asked_blocks += run.len;
            cache.prefetch(run)?;
        }
        Ok(())
    }
}
