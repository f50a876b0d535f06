//! Loom's atomics, and futexes made of its locks.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
use loom::sync::{Condvar, Mutex};

loom::lazy_static! {
    /// The kernel's queue of sleepers, with the lock under which it compares a futex's word.
    static ref SLEEPERS: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
}

/// It never times out, so that a lost wake-up is a deadlock.
pub(crate) fn futex_wait(word: &AtomicU32, expected: u32, _: Duration) {
    let lock = SLEEPERS.0.lock();
    if word.load(Relaxed) == expected {
        drop(lock.and_then(|lock| SLEEPERS.1.wait(lock)));
    }
}

pub(crate) fn futex_wake_all(_: &AtomicU32) {
    let _lock = SLEEPERS.0.lock();
    SLEEPERS.1.notify_all();
}
