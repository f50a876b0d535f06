//! What a server needs of its machine, as loom models it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keelfs_base::Timestamp;
pub use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
use loom::sync::{Condvar, Mutex};

use crate::{Failpoint, Host, Notice, Service};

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

/// A host that orders nothing. Its closure is what to do while it waits.
pub struct ModelHost<F>(pub F);

impl<F: Fn()> Host for ModelHost<F> {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn wake(&self, _: Service) {}

    fn wait(&self, ready: &dyn Fn() -> bool) {
        while !ready() {
            self.0();
        }
    }

    fn kill_point(&self) {}

    fn die(&self, point: Failpoint) -> ! {
        panic!("{point:?} is not armed")
    }

    fn notice(&self, _: Notice) {}
}
