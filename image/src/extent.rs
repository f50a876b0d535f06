//! A range of a disk's bytes.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl Extent {
    /// Empty if `end` is not after `start`.
    pub fn between(start: u64, end: u64) -> Self {
        Self { offset: start, len: end.saturating_sub(start) }
    }

    /// `count` sectors from the sector `first` on. Wild numbers from a table saturate.
    pub(crate) fn of_sectors(first: u64, count: u64, sector_bytes: u64) -> Self {
        Self { offset: first.saturating_mul(sector_bytes), len: count.saturating_mul(sector_bytes) }
    }

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    pub fn contains(self, offset: u64) -> bool {
        (self.offset..self.end()).contains(&offset)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.offset.max(other.offset) < self.end().min(other.end())
    }
}
