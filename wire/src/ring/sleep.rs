//! Sleeping and waking on a client's ring. The servers wake each other through
//! [`Host`](crate::Host) instead.
//!
//! A sleeper sets its flag and then looks for work once more. A waker makes the work visible and
//! then looks at the flag. One of them sees the other only if all four accesses are `SeqCst`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{CLIENT_ASLEEP, EVENTS, EVENTS_ASLEEP, Ring, SERVER_ASLEEP};
use crate::Ticket;
use crate::sync::{AtomicU32, futex_wait, futex_wake_all};
use crate::wait::Doorbell;

/// The server's word, unless it is zero.
const SLEEPS: u32 = 1;
const NAPS: u32 = 2;

impl Ring {
    /// Server: asks for the doorbell at the next submission. Look for work once more after it.
    pub fn announce_server_sleep(&self) {
        self.region.half_word(SERVER_ASLEEP).store(SLEEPS, SeqCst);
    }

    /// Server: the same for a sleep so short that only a client who waits need end it.
    pub fn announce_server_nap(&self) {
        self.region.half_word(SERVER_ASLEEP).store(NAPS, SeqCst);
    }

    /// Client: [`Self::take_server_sleep`] for a request that nobody waits for.
    #[inline]
    pub fn take_long_server_sleep(&self) -> bool {
        self.region.half_word(SERVER_ASLEEP).load(SeqCst) == SLEEPS && self.take_server_sleep()
    }

    /// Client: whether the doorbell must be rung for what was just submitted.
    #[inline]
    pub fn take_server_sleep(&self) -> bool {
        let flag = self.region.half_word(SERVER_ASLEEP);
        flag.load(SeqCst) != 0 && flag.swap(0, SeqCst) != 0
    }

    /// Server: makes every wake of the client ring `bell`.
    #[must_use]
    pub fn with_client_bell(self, bell: Arc<Doorbell>) -> Self {
        Self { client_bell: Some(bell), ..self }
    }

    /// Server: only the supervisor's own gateway has one.
    #[inline]
    pub fn has_client_bell(&self) -> bool {
        self.client_bell.is_some()
    }

    /// Client: asks for its bell at the next reply. Look once more after it.
    pub fn announce_client_sleep(&self) {
        self.region.half_word(CLIENT_ASLEEP).fetch_or(1, SeqCst);
    }

    /// Client: the same for the next event.
    pub fn announce_event_sleep(&self) {
        self.region.half_word(EVENTS_ASLEEP).fetch_or(1, SeqCst);
    }

    /// Client: sleeps until a request completes, unless `ticket` has. It may return early.
    pub fn sleep_for_reply(&self, ticket: Ticket, timeout: Duration) {
        self.sleep_for_reply_on(ticket, |word, value| futex_wait(word, value, timeout));
    }

    /// The same with a stand-in for the futex, which is to wait while the word has the value.
    pub fn sleep_for_reply_on(&self, ticket: Ticket, futex: impl FnOnce(&AtomicU32, u32)) {
        self.sleep_unless(CLIENT_ASLEEP, futex, || self.is_complete(ticket));
    }

    /// Server: wakes the threads in [`Self::sleep_for_reply`].
    #[inline]
    pub fn wake_client(&self) {
        self.wake(CLIENT_ASLEEP);
    }

    /// Client: counts the times that something it may be waiting for has happened: a pipe
    /// moved, a lock was released, or another client changed a file. Read it before the
    /// request that may answer `EAGAIN`.
    pub fn events(&self) -> u32 {
        self.region.half_word(EVENTS).load(SeqCst)
    }

    /// Client: sleeps while [`Self::events`] is `seen`. It may return early.
    pub fn sleep_for_event(&self, seen: u32, timeout: Duration) {
        self.sleep_for_event_on(seen, |word, value| futex_wait(word, value, timeout));
    }

    /// The same with a stand-in for the futex, as for [`Self::sleep_for_reply_on`].
    pub fn sleep_for_event_on(&self, seen: u32, futex: impl FnOnce(&AtomicU32, u32)) {
        self.sleep_unless(EVENTS_ASLEEP, futex, || self.events() != seen);
    }

    /// Counts an event and wakes the threads in [`Self::sleep_for_event`].
    pub fn raise_event(&self) {
        self.region.half_word(EVENTS).fetch_add(1, SeqCst);
        self.wake(EVENTS_ASLEEP);
    }

    /// Server: wakes every sleeper, for a predecessor may have died in the middle of a wake.
    pub fn wake_after_restart(&self) {
        self.region.half_word(EVENTS).fetch_add(1, SeqCst);
        for flag in [CLIENT_ASLEEP, EVENTS_ASLEEP] {
            self.region.half_word(flag).fetch_or(1, SeqCst);
            self.wake(flag);
        }
    }

    // The low bit of a sleep word says that someone sleeps. A wake adds one, which clears the
    // bit and leaves a value that no earlier sleeper can mistake for its own.
    fn sleep_unless(
        &self,
        flag: usize,
        futex: impl FnOnce(&AtomicU32, u32),
        ready: impl Fn() -> bool,
    ) {
        let flag = self.region.half_word(flag);
        let armed = flag.fetch_or(1, SeqCst) | 1;
        if !ready() {
            futex(flag, armed);
        }
    }

    #[inline]
    fn wake(&self, flag: usize) {
        let flag = self.region.half_word(flag);
        let value = flag.load(SeqCst);
        if value & 1 != 0 {
            flag.store(value.wrapping_add(1), SeqCst);
            self.client_bell.as_ref().map_or_else(|| futex_wake_all(flag), |bell| bell.ring());
        }
    }
}
