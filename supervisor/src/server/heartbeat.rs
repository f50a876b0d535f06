//! What tells a hung server from a busy or a waiting one. The main thread writes these flags,
//! and the thread that answers pings reads them.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keelfs_image::Disk;

static STEPPED: AtomicBool = AtomicBool::new(true);
static WAITING: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn step() {
    STEPPED.store(true, Relaxed);
}

/// Runs something whose delay is not this server's doing.
pub fn waiting<T>(wait: impl FnOnce() -> T) -> T {
    WAITING.store(true, Relaxed);
    let outcome = wait();
    step();
    WAITING.store(false, Relaxed);
    outcome
}

/// Whether the server is waiting, or has made a step since the last call.
pub fn take_health() -> bool {
    WAITING.load(Relaxed) | STEPPED.swap(false, Relaxed)
}

/// A disk whose every call counts as waiting, however long it blocks.
pub struct Blocking<D>(pub D);

impl<D: Disk> Disk for Blocking<D> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        waiting(|| self.0.read(offset, into))
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        waiting(|| self.0.write(offset, from))
    }

    fn flush(&mut self) -> io::Result<()> {
        waiting(|| self.0.flush())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        waiting(|| self.0.discard(offset, len))
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        waiting(|| self.0.zero(offset, len))
    }
}
