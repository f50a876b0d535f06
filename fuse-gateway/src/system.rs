//! What the gateway needs of the operating system: a clock, waiting and threads. `process` has
//! Linux's, and the simulator has its own. All other code is the same in both.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keelfs_base::Timestamp;
use keelfs_wire::wait::Doorbell;

use crate::kernel::connection::Connection;

pub trait System {
    fn now(&self) -> Instant;

    /// Tells the time of day, as fs-server's does.
    fn clock(&self) -> Box<dyn Fn() -> Timestamp>;

    /// Tries `is_ready` for a bounded time. If this returns false, the caller should sleep.
    fn poll(&self, is_reply_due: bool, is_ready: &mut dyn FnMut() -> bool) -> bool;

    /// Sleeps until the gateway's own bell has been rung or, if that is wanted, the kernel has a
    /// message. Says whether it has.
    fn sleep(&self, wants_message: bool, timeout: Option<Duration>) -> bool;

    /// Runs the worker's rounds on a thread of its own.
    fn spawn(&self, worker: Box<dyn Worker>) -> io::Result<()>;

    /// Tells the workers to finish, and says whether they all have. Requests must be answered
    /// until then.
    fn finish_workers(&self) -> bool;
}

/// Work during which the kernel may wait for a request to be answered, so the loop cannot do it.
pub trait Worker: Send {
    fn name(&self) -> &'static str;

    /// Rung when there is work.
    fn bell(&self) -> &Arc<Doorbell>;

    /// Does the work that is waiting. Returns how long it may sleep if nobody rings.
    fn round(&mut self, kernel: &dyn Connection, now: Instant) -> Option<Duration>;

    /// Follows the last round.
    fn finish(&mut self, kernel: &dyn Connection);
}
