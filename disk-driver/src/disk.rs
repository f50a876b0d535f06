//! What the driver needs from a back end.

use std::io::{self, IoSlice, IoSliceMut};

/// A fixed number of bytes with a volatile write cache.
///
/// A transfer is whole or it fails, and it may use up its list of slices. The caller keeps
/// every range below [`size`](Self::size).
pub trait Disk {
    fn size(&self) -> u64;

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()>;

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()>;

    /// Makes every completed write and discard durable.
    fn flush(&mut self) -> io::Result<()>;

    /// Makes a range read back as zeros, and gives its space to the host where it can.
    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()>;

    fn read_at(&mut self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.read(offset, &mut [IoSliceMut::new(into)])
    }

    fn write_at(&mut self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.write(offset, &mut [IoSlice::new(from)])
    }
}

impl<D: Disk + ?Sized> Disk for Box<D> {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        (**self).read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        (**self).write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        (**self).flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        (**self).discard(offset, len)
    }
}

/// The length of a vectored transfer.
pub(crate) fn total_bytes(slices: &[impl std::ops::Deref<Target = [u8]>]) -> u64 {
    slices.iter().map(|slice| slice.len() as u64).sum()
}
