//! A disk whose user can be stopped in the middle of long work.

use std::io::{self, IoSlice, IoSliceMut};

use crate::disk::{Disk, pieces};

/// A slow device zeroes this much in a few seconds.
const STEP_BYTES: u64 = 256 << 20;

/// Once `is_stopped` says so, every change fails.
pub struct Interruptible<'a, D> {
    disk: D,
    is_stopped: &'a dyn Fn() -> bool,
}

impl<'a, D> Interruptible<'a, D> {
    pub fn new(disk: D, is_stopped: &'a dyn Fn() -> bool) -> Self {
        Self { disk, is_stopped }
    }

    fn unless_stopped(&mut self) -> io::Result<&mut D> {
        if (self.is_stopped)() { Err(io::Error::other("interrupted")) } else { Ok(&mut self.disk) }
    }
}

impl<D: Disk> Disk for Interruptible<'_, D> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.disk.read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.unless_stopped()?.write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        pieces(offset, len, STEP_BYTES)
            .try_for_each(|(offset, len)| self.unless_stopped()?.discard(offset, len))
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        pieces(offset, len, STEP_BYTES)
            .try_for_each(|(offset, len)| self.unless_stopped()?.zero(offset, len))
    }
}
