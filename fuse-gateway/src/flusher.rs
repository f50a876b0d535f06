//! The worker that makes the kernel write pages back and drop them, while a request waits for that.
//!
//! The notifier cannot do it: it may be waiting for the lock of a directory, whose holder waits for
//! that very request. This one waits only for reads and writes. So no write of pages may wait for it. A
//! successor needs nothing of it, since the request is sent again.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use keelfs_wire::wait::Doorbell;

use crate::kernel::connection::Connection;
use crate::system::Worker;

#[derive(Default)]
struct Queue {
    /// A node and its bytes.
    waiting: VecDeque<(u64, Range<u64>)>,
    ever_added: u64,
}

/// The loop and the worker each have a clone.
#[derive(Clone)]
pub struct Flusher {
    queue: Arc<Mutex<Queue>>,
    done: Arc<AtomicU64>,
    bell: Arc<Doorbell>,
    loop_bell: Arc<Doorbell>,
}

impl Flusher {
    pub fn new(loop_bell: Arc<Doorbell>) -> io::Result<Self> {
        let bell = Arc::new(Doorbell::create()?);
        Ok(Self { queue: Arc::default(), done: Arc::default(), bell, loop_bell })
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The flush is over once [`Self::done`] has reached the number that this returns.
    pub fn start(&self, node: u64, bytes: Range<u64>) -> u64 {
        let mut queue = self.queue();
        queue.waiting.push_back((node, bytes));
        queue.ever_added += 1;
        self.bell.ring();
        queue.ever_added
    }

    #[inline]
    pub fn done(&self) -> u64 {
        self.done.load(SeqCst)
    }
}

impl Worker for Flusher {
    fn name(&self) -> &'static str {
        "flusher"
    }

    fn bell(&self) -> &Arc<Doorbell> {
        &self.bell
    }

    fn round(&mut self, kernel: &dyn Connection, _: Instant) -> Option<Duration> {
        let (node, bytes) = self.queue().waiting.pop_front()?;
        kernel.drop_pages(node, bytes);
        self.done.fetch_add(1, SeqCst);
        self.loop_bell.ring();
        Some(Duration::ZERO)
    }

    /// The mount is ending, and no request may wait for a worker that has gone.
    fn finish(&mut self, _: &dyn Connection) {
        self.done.store(u64::MAX, SeqCst);
        self.loop_bell.ring();
    }
}
