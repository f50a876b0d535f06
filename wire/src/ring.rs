//! A queue of requests and their replies in shared memory, between one client and one server.
//!
//! The ring's whole state is two counters, each advanced by one atomic store: `submitted` by
//! the client and `completed` by the server. A request stays in its slot until it is
//! completed, so the successor of a dead server finds it there and nobody sends it again.
//! A client's requests complete in order. Between the servers one may be answered early, by one
//! atomic store that marks its slot; `completed` moves past it when the older ones are done.
//!
//! The client must read a reply before it submits `slots` further requests. Either side may
//! find nonsense in the ring: messages are copied out, then decoded.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::wait::{Doorbell, futex_wait, futex_wake_all};
use crate::{Host, Region, Span};
use keelfs_base::{Errno, Result, decode, encode, malformed};

// Each word that one side polls has a pair of cache lines to itself.
const SUBMITTED: usize = 0;
const COMPLETED: usize = 128;
const EARLY_ANSWERS: usize = COMPLETED + 8;
const SERVER_ASLEEP: usize = 256;
const CLIENT_ASLEEP: usize = 384;
const EVENTS: usize = 512;
const EVENTS_ASLEEP: usize = 516;
const HEADER_BYTES: usize = 1024;
const LENGTH_BYTES: usize = 4;
const REPLY_BYTES: usize = 1024;
/// The end of a slot holds the ticket after the one that was last answered early there.
const MARK_BYTES: usize = 8;

/// The number of a request. A ring's first request is ticket 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ticket(pub u64);

impl Ticket {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// The sizes of one kind of ring.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The most requests in flight. A power of two.
    pub slots: usize,
    pub request_bytes: usize,
    /// The size of the area for bulk bytes, which are never serialised.
    pub payload_bytes: usize,
}

impl Shape {
    const fn slot_bytes(self) -> usize {
        self.request_bytes + REPLY_BYTES
    }

    const fn payload_start(self) -> usize {
        (HEADER_BYTES + self.slots * self.slot_bytes()).next_multiple_of(4096)
    }

    const fn total_bytes(self) -> usize {
        self.payload_start() + self.payload_bytes
    }
}

#[derive(Clone)]
pub struct Ring {
    region: Region,
    shape: Shape,
    /// Rung instead of the futex, for a client that waits for other things too.
    client_bell: Option<Arc<Doorbell>>,
}

impl Ring {
    pub fn create(name: &str, shape: Shape) -> io::Result<Self> {
        Self::open(Region::create(name, shape.total_bytes())?, shape)
    }

    pub fn open(region: Region, shape: Shape) -> io::Result<Self> {
        if region.size() != shape.total_bytes() {
            return Err(io::Error::other("the ring has the wrong size"));
        }
        Ok(Self { region, shape, client_bell: None })
    }

    pub fn region(&self) -> &Region {
        &self.region
    }

    /// Checks a span of the payload area, and says where it lies in [`Self::region`].
    #[inline]
    pub fn payload(&self, span: Span) -> Result<Span> {
        let span = span.within(self.shape.payload_bytes)?;
        Ok(Span::new(self.shape.payload_start() + span.offset, span.len))
    }

    /// The ticket that the next request will get.
    #[inline]
    pub fn submitted(&self) -> Ticket {
        Ticket(self.region.word(SUBMITTED).load(SeqCst))
    }

    /// The ticket of the oldest request that has no reply yet.
    #[inline]
    pub fn completed(&self) -> Ticket {
        Ticket(self.region.word(COMPLETED).load(SeqCst))
    }

    #[inline]
    pub fn is_complete(&self, ticket: Ticket) -> bool {
        self.completed() > ticket
    }

    #[inline]
    pub fn is_drained(&self) -> bool {
        self.completed() == self.submitted()
    }

    #[inline]
    fn request_slot(&self, ticket: Ticket) -> Span {
        let index = ticket.0 as usize & (self.shape.slots - 1);
        Span::new(HEADER_BYTES + index * self.shape.slot_bytes(), self.shape.request_bytes)
    }

    #[inline]
    fn reply_slot(&self, ticket: Ticket) -> Span {
        Span::new(self.request_slot(ticket).end(), REPLY_BYTES - MARK_BYTES)
    }

    fn store(&self, slot: Span, message: &[u8]) -> Result<()> {
        if message.len() > slot.len - LENGTH_BYTES {
            return Err(Errno::EMSGSIZE.into());
        }
        self.region.half_word(slot.offset).store(message.len() as u32, Relaxed);
        self.region.write(slot.offset + LENGTH_BYTES, message);
        Ok(())
    }

    fn load(&self, slot: Span, buffer: &mut Vec<u8>) {
        let len = self.region.half_word(slot.offset).load(Relaxed) as usize;
        buffer.resize(len.min(slot.len - LENGTH_BYTES), 0);
        self.region.read(slot.offset + LENGTH_BYTES, buffer);
    }

    /// Client: queues a request. The caller has made sure that a slot is free.
    pub fn submit(&self, request: &impl Serialize, buffer: &mut Vec<u8>) -> Result<Ticket> {
        let ticket = self.submitted();
        encode(request, buffer);
        self.store(self.request_slot(ticket), buffer)?;
        self.region.word(SUBMITTED).store(ticket.next().0, SeqCst);
        Ok(ticket)
    }

    /// Client: the reply to a completed request.
    pub fn reply<T: DeserializeOwned>(&self, ticket: Ticket, buffer: &mut Vec<u8>) -> Result<T> {
        self.load(self.reply_slot(ticket), buffer);
        decode::<Result<T>>(buffer)?
    }

    /// Server: copies a submitted request into `buffer` and decodes the copy.
    pub fn request<'a, T: Deserialize<'a>>(
        &self,
        ticket: Ticket,
        buffer: &'a mut Vec<u8>,
    ) -> Result<T> {
        self.load(self.request_slot(ticket), buffer);
        decode(buffer)
    }

    /// Server: the same for a request that may have a second value after it.
    pub fn request_and_rest<'a, T: Deserialize<'a>, R: Deserialize<'a>>(
        &self,
        ticket: Ticket,
        buffer: &'a mut Vec<u8>,
    ) -> Result<(T, Option<R>)> {
        self.load(self.request_slot(ticket), buffer);
        let (request, rest) = postcard::take_from_bytes(buffer).map_err(malformed)?;
        Ok((request, postcard::from_bytes(rest).ok()))
    }

    /// Server: answers the oldest request.
    pub fn complete<T: Serialize>(&self, ticket: Ticket, reply: &Result<T>, buffer: &mut Vec<u8>) {
        self.store_reply(ticket, reply, buffer);
        self.region.word(COMPLETED).store(ticket.next().0, SeqCst);
    }

    /// Server: [`Self::complete`], with a [kill point](Host::kill_point) before, within and after it.
    pub fn complete_with_kill_points<T: Serialize>(
        &self,
        host: &dyn Host,
        ticket: Ticket,
        reply: &Result<T>,
        buffer: &mut Vec<u8>,
    ) {
        host.kill_point();
        self.store_reply(ticket, reply, buffer);
        host.kill_point();
        self.region.word(COMPLETED).store(ticket.next().0, SeqCst);
        host.kill_point();
    }

    fn store_reply<T: Serialize>(&self, ticket: Ticket, reply: &Result<T>, buffer: &mut Vec<u8>) {
        encode(reply, buffer);
        if let Err(too_long) = self.store(self.reply_slot(ticket), buffer) {
            self.store_reply::<()>(ticket, &Err(too_long), buffer);
        }
    }
}

/// Answers in any order. Both ends must use these, and be trusted.
impl Ring {
    #[inline]
    fn mark(&self, ticket: Ticket) -> &AtomicU64 {
        self.region.word(self.reply_slot(ticket).end())
    }

    #[inline]
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        self.is_complete(ticket) || self.mark(ticket).load(SeqCst) == ticket.next().0
    }

    /// Changes with every answer.
    #[inline]
    pub fn answers(&self) -> u64 {
        self.completed().0 + self.region.word(EARLY_ANSWERS).load(SeqCst)
    }

    /// Server: the first request from `from` on that nobody has answered, if one is waiting.
    pub fn next_unanswered(&self, from: Ticket) -> Option<Ticket> {
        (from.0..self.submitted().0).map(Ticket).find(|ticket| !self.is_answered(*ticket))
    }

    /// Server: answers any waiting request, with a [kill point](Host::kill_point) between the stores.
    pub fn answer<T: Serialize>(
        &self,
        host: &dyn Host,
        ticket: Ticket,
        reply: &Result<T>,
        buffer: &mut Vec<u8>,
    ) {
        host.kill_point();
        self.store_reply(ticket, reply, buffer);
        host.kill_point();
        if ticket == self.completed() {
            // One reading of `submitted`, or a request that arrives meanwhile would be skipped.
            let end = self.submitted();
            let rest = (ticket.next().0..end.0).map(Ticket).find(|it| !self.is_answered(*it));
            self.region.word(COMPLETED).store(rest.unwrap_or(end).0, SeqCst);
        } else {
            self.mark(ticket).store(ticket.next().0, SeqCst);
            host.kill_point();
            self.note_answers();
        }
        host.kill_point();
    }

    /// Clears the marks of a ring that is to start again from its first ticket.
    pub fn forget_answers(&self) {
        let used = self.submitted().0.min(self.shape.slots as u64);
        (0..used).for_each(|slot| self.mark(Ticket(slot)).store(0, SeqCst));
    }

    /// Server: has the client look for answers. A predecessor may have died just after a mark.
    pub fn note_answers(&self) {
        self.region.word(EARLY_ANSWERS).fetch_add(1, SeqCst);
    }
}

/// Sleeping and waking on a client's ring. The servers wake each other through
/// [`Host`](crate::Host) instead.
impl Ring {
    /// Server: asks for the doorbell at the next submission. Look for work once more after it.
    pub fn announce_server_sleep(&self) {
        self.region.half_word(SERVER_ASLEEP).store(1, SeqCst);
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
        self.region.half_word(EVENTS).load(Acquire)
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

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPE: Shape = Shape { slots: 4, request_bytes: 64, payload_bytes: 4096 };

    #[test]
    fn a_request_waits_in_the_ring_until_it_is_completed() {
        let ring = Ring::create("test", SHAPE).unwrap();
        let buffer = &mut Vec::new();
        for number in 0..10u32 {
            let ticket = ring.submit(&number, buffer).unwrap();
            for _each_successor in 0..2 {
                assert_eq!(ring.request(ring.completed(), buffer), Ok(number));
            }
            ring.complete(ticket, &Ok(number * 2), buffer);
            assert!(ring.is_drained());
            assert_eq!(ring.reply(ticket, buffer), Ok(number * 2));
        }
    }

    #[test]
    fn nonsense_is_an_error() {
        let ring = Ring::create("test", SHAPE).unwrap();
        ring.region().write(0, &vec![0xff; ring.region().size()]);
        let error = ring.request::<String>(ring.completed(), &mut Vec::new()).unwrap_err();
        assert_eq!(error.errno(), Errno::EPROTO);
        assert_eq!(ring.submit(&"x".repeat(64), &mut Vec::new()), Err(Errno::EMSGSIZE.into()));
    }
}
