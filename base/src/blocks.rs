//! Places in a volume.

use std::fmt;

use serde::{Deserialize, Serialize};

/// So much of a volume's start stays mapped in the host's file, even where it is unused. blkid
/// looks there for other file systems, and would find those of a card's earlier life.
pub const MAPPED_START_BYTES: u64 = 128 << 10;

/// The number of a block of the volume.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BlockNo(pub u64);

impl std::ops::Add<u64> for BlockNo {
    type Output = Self;

    /// Saturates, so that a wild number from the disk stays out of range.
    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

impl fmt::Display for BlockNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub start: BlockNo,
    pub len: u64,
}

impl Run {
    pub const fn new(start: BlockNo, len: u64) -> Self {
        Self { start, len }
    }

    pub fn end(self) -> BlockNo {
        self.start + self.len
    }
}
