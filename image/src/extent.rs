//! A range of a disk's bytes.

use std::fmt;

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

/// A number of bytes as a user would type it: in the largest unit that divides it.
#[derive(Clone, Copy, Debug)]
pub struct ExactSize(pub u64);

impl fmt::Display for ExactSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 { 0 } else { (self.0.trailing_zeros() / 10).min(4) };
        write!(f, "{}{}", self.0 >> (10 * power), ["B", "K", "M", "G", "T"][power as usize])
    }
}
