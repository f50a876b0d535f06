//! What a volume remembers of a long overwrite, so that it can slide the file: see
//! `ext/overwrite.rs`.

use keelfs_base::{BlockNo, Ino, Run};
use serde::{Deserialize, Serialize};

/// A file whose extents would cut the gap into more pieces than this is not worth moving.
const GAP_MAX_RUNS: usize = 4;

/// Overwrites of one file, each of which began where the last one ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overwrite {
    pub ino: Ino,
    pub next_index: u64,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// So many blocks have been overwritten in place.
    Starting(u64),
    Sliding,
    /// It has lost its gap. Taking one after another would eat a sparse image's host.
    Stuck,
}

/// Free blocks in the order in which they are to be written. Nothing reserves them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap([Option<Run>; GAP_MAX_RUNS]);

impl Gap {
    pub fn new(run: Run) -> Self {
        Self(std::array::from_fn(|index| (index == 0).then_some(run)))
    }

    pub fn front(&self) -> Option<Run> {
        self.0[0]
    }

    /// The block that has `skipped` others before it.
    pub fn block(&self, mut skipped: u64) -> Option<BlockNo> {
        for run in self.0.iter().flatten() {
            if skipped < run.len {
                return Some(run.start + skipped);
            }
            skipped -= run.len;
        }
        None
    }

    /// With `freed` at its back, and as many blocks less in its first run. `None` if that makes too
    /// many pieces.
    pub fn moved_on(&self, freed: Run) -> Option<Self> {
        let mut runs: Vec<Run> = self.0.into_iter().flatten().collect();
        let front = runs.first_mut()?;
        *front = Run::new(front.start + freed.len, front.len.checked_sub(freed.len)?);
        runs.retain(|run| run.len > 0);
        match runs.last_mut() {
            Some(back) if back.end() == freed.start => back.len += freed.len,
            _ => runs.push(freed),
        }
        (runs.len() <= GAP_MAX_RUNS).then(|| Self(std::array::from_fn(|at| runs.get(at).copied())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_keeps_its_size_and_its_order_and_refuses_crumbs() {
        let run = |start, len| Run::new(BlockNo(start), len);
        let after = |freed: &[Run]| {
            freed.iter().try_fold(Gap::new(run(100, 8)), |gap, freed| gap.moved_on(*freed))
        };
        let gap = after(&[run(10, 3), run(13, 3)]).unwrap();
        assert_eq!(gap.front(), Some(run(106, 2)));
        assert_eq!([2, 7, 8].map(|at| gap.block(at)), [Some(BlockNo(10)), Some(BlockNo(15)), None]);
        assert_eq!(gap.moved_on(run(16, 2)), Some(Gap::new(run(10, 8))));
        assert!(after(&[run(10, 1), run(20, 1), run(30, 1)]).is_some());
        assert_eq!(after(&[run(10, 1), run(20, 1), run(30, 1), run(40, 1)]), None);
    }
}
