//! Stopping a session's reads, writes and waits from another thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keelfs_base::Errno;

use crate::error::explained;

/// Stops a session's reads, writes and waits, as Ctrl-C should.
///
/// From [`interrupt`](Self::interrupt) until [`clear`](Self::clear), they fail with the
/// [`errno`](crate::errno) `EINTR`. The error's kind is `Other`, because `write_all` and
/// `io::copy` retry after `Interrupted`. Calls that cannot block, such as `rename`, still work.
#[derive(Clone, Debug, Default)]
pub struct Interrupter(Arc<AtomicBool>);

impl Interrupter {
    /// Makes blocked calls return within 50 ms. It is safe in a signal handler.
    pub fn interrupt(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    /// Lets calls work again.
    pub fn clear(&self) {
        self.0.store(false, Ordering::SeqCst);
    }

    /// Whether an interruption is in force.
    pub fn is_interrupted(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }

    /// Fails with `EINTR` if an interruption is in force.
    pub fn check(&self) -> io::Result<()> {
        if self.is_interrupted() { Err(explained(Errno::EINTR, "interrupted")) } else { Ok(()) }
    }
}

/// The circumstances of one call to a driver.
pub struct Call<'a> {
    pub(crate) interrupter: &'a Interrupter,
    pub(crate) nonblocking: bool,
}

impl Call<'_> {
    /// Fails with `EAGAIN` if the caller asked not to wait, or `EINTR` if it was interrupted.
    /// A driver that blocks asks this before it sleeps, and again every 50 ms.
    pub fn may_wait(&self) -> io::Result<()> {
        if self.nonblocking { Err(Errno::EAGAIN.into()) } else { self.interrupter.check() }
    }
}
