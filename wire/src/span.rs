//! Places in shared memory.

use keelfs_base::{Errno, Error, Result};
use serde::{Deserialize, Serialize};

/// A range of bytes in shared memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub offset: usize,
    pub len: usize,
}

impl Span {
    pub const fn new(offset: usize, len: usize) -> Self {
        Self { offset, len }
    }

    pub const fn end(self) -> usize {
        self.offset + self.len
    }

    /// Whether the two have a byte in common.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        let end = |span: Self| span.offset.saturating_add(span.len);
        self.offset.max(other.offset) < end(self).min(end(other))
    }

    /// Checks a span from a peer against the size of the memory that it points into.
    pub fn within(self, size: usize) -> Result<Self> {
        match self.offset.checked_add(self.len) {
            Some(end) if end <= size => Ok(self),
            _ => Err(Error::new(Errno::EFAULT, "the request points outside its shared memory")),
        }
    }
}
