//! One extent of a disk, as a disk. No byte outside it can be reached.

use std::io::{self, IoSlice, IoSliceMut};

use crate::disk::{Disk, total_bytes};
use crate::extent::Extent;

pub struct Slice<D> {
    disk: D,
    extent: Extent,
}

impl<D> Slice<D> {
    pub fn new(disk: D, extent: Extent) -> Self {
        Self { disk, extent }
    }

    fn translate(&self, offset: u64, len: u64) -> io::Result<u64> {
        if (Extent { offset, len }).end() > self.extent.len {
            return Err(io::Error::other(format!("the volume ends at {} bytes", self.extent.len)));
        }
        Ok(self.extent.offset + offset)
    }
}

impl<D: Disk> Slice<D> {
    /// All of a disk from `offset` on.
    pub fn starting_at(disk: D, offset: u64) -> Self {
        let len = disk.size().saturating_sub(offset);
        Self { disk, extent: Extent { offset, len } }
    }
}

impl<D: Disk> Disk for Slice<D> {
    fn size(&self) -> u64 {
        self.extent.len
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.disk.read(self.translate(offset, total_bytes(into))?, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.disk.write(self.translate(offset, total_bytes(from))?, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.discard(self.translate(offset, len)?, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.zero(self.translate(offset, len)?, len)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        self.disk.next_data(self.extent.offset + offset) - self.extent.offset
    }
}
