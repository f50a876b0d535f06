//! What a formatter writes to.

use std::io;

/// The bytes of a volume that is being made. Nothing needs to be durable on return.
pub trait Medium {
    /// Whether every byte reads as zero to begin with.
    fn is_blank(&self) -> bool;

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes a range read as zeros. Formatters call it before they write to the range.
    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()>;
}
