//! When to flush without being asked.
//!
//! A disk with a large cache, such as a virtual one, may store nothing until it is flushed. So a long
//! run of writes gets *early flushes*, which no write waits for and which vouch for nothing.
//!
//! No two flushes of either kind run at once, because only one of them would hear of a lost write.

use keelfs_wire::disk::Effect;

/// The default never flushes early.
#[derive(Default)]
pub struct EarlyFlushes {
    interval_bytes: Option<u64>,
    unflushed_bytes: u64,
    is_running: bool,
}

impl EarlyFlushes {
    pub fn every(interval_bytes: u64) -> Self {
        Self { interval_bytes: Some(interval_bytes), ..Self::default() }
    }

    /// Written since a flush of either kind began.
    pub(crate) fn unflushed_bytes(&self) -> u64 {
        self.unflushed_bytes
    }

    pub fn holds_up(&self, request: &Effect) -> bool {
        *request == Effect::Flushes && self.is_running
    }

    pub fn request_started(&mut self, request: &Effect) {
        if *request == Effect::Flushes {
            self.unflushed_bytes = 0;
        }
    }

    /// Calls `try_flush` if an early flush is due, which says whether it has started one. That is
    /// only after a write, for no requested flush runs beside a write.
    pub fn request_ended(&mut self, request: &Effect, try_flush: impl FnOnce() -> bool) {
        let Effect::Writes(bytes) = request else { return };
        self.unflushed_bytes += bytes.end - bytes.start;
        let is_due = self.interval_bytes.is_some_and(|it| self.unflushed_bytes >= it);
        if is_due && !self.is_running && try_flush() {
            (self.unflushed_bytes, self.is_running) = (0, true);
        }
    }

    pub fn flush_ended(&mut self) {
        self.is_running = false;
    }
}
