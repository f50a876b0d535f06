//! What a resize reads and writes. Offsets count bytes from the start of the volume.

use keelfs_base::Result;

/// The bytes of a volume that no server has open. `read`, `zero` and `copy` may fail because the
/// user has asked to stop: a commit calls none of them.
pub trait Device {
    fn read(&self, offset: u64, into: &mut [u8]) -> Result<()>;

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()>;

    fn zero(&self, offset: u64, len: u64) -> Result<()>;

    /// Whether [`Self::zero`] costs next to nothing, as it does in a file with holes.
    fn zeroes_at_once(&self) -> bool;

    /// Copies bytes of the volume that is being resized, which need not be this one.
    fn copy(&self, from: u64, to: u64, len: u64) -> Result<()>;

    fn flush(&self) -> Result<()>;
}
