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

/// A size as a disk's TOML file takes it, where bytes have a unit too.
#[derive(Clone, Copy, Debug)]
pub struct ExactSize(pub u64);

impl fmt::Display for ExactSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = keelfs_base::spelled(self.0);
        let unit = if text.ends_with(char::is_numeric) { "B" } else { "" };
        write!(f, "{text}{unit}")
    }
}
