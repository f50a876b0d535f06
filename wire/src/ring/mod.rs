//! A queue of requests and their replies in shared memory, between one client and one server.
//!
//! The ring's whole state is two counters, each advanced by one atomic store: `submitted` by
//! the client and `completed` by the server. A request stays in its slot until it is
//! completed, so the successor of a dead server finds it there and nobody sends it again.
//! A client's requests complete in order. Between the servers one may be answered early, by one
//! atomic store that marks its slot; `completed` moves past it when the older ones are done.
//!
//! The client must read a reply before it submits `slots` further requests, which [`RingClient`]
//! sees to. Either side may find nonsense in the ring: messages are copied out, then decoded.

mod client;
mod early;
mod link;
#[cfg(all(test, feature = "loom"))]
mod loom_tests;
mod sleep;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use keelfs_base::{Errno, Result, decode, encode, malformed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::wait::Doorbell;
use crate::{Host, Region, Span, Ticket};
pub use client::RingClient;
pub use link::ServerLink;

// Each word that one side polls has a pair of cache lines to itself.
const SUBMITTED: usize = 0;
const COMPLETED: usize = 128;
const EARLY_ANSWERS: usize = COMPLETED + 8;
const SERVER_ASLEEP: usize = 256;
const CLIENT_ASLEEP: usize = 384;
const EVENTS: usize = 512;
const EVENTS_ASLEEP: usize = 516;
const OBSERVER: usize = 640;
const HEADER_BYTES: usize = 1024;
const LENGTH_BYTES: usize = 4;
const REPLY_BYTES: usize = 1024;
/// The end of a slot holds the ticket after the one that was last answered early there.
const MARK_BYTES: usize = 8;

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

    /// Says, before its first request, that the client only looks, and that no user asked it to.
    /// fs-server neither counts nor traces its requests, and damage that they meet only fails them.
    pub fn mark_as_observer(&self) {
        self.region.word(OBSERVER).store(1, SeqCst);
    }

    #[inline]
    pub fn is_observer(&self) -> bool {
        self.region.word(OBSERVER).load(Relaxed) != 0
    }

    /// Checks a span of the payload area, and says where it lies in [`Self::region`].
    #[inline]
    pub fn payload(&self, span: Span) -> Result<Span> {
        let span = span.within(self.shape.payload_bytes)?;
        Ok(Span::new(self.shape.payload_start() + span.offset, span.len))
    }

    /// A copy of a span of the payload area.
    pub fn read_payload(&self, span: Span) -> Result<Vec<u8>> {
        Ok(self.region.to_vec(self.payload(span)?))
    }

    /// Encodes a value at the start of a span of the payload area, and returns the part used.
    pub fn write_payload(&self, room: Span, value: &impl Serialize) -> Result<Span> {
        let (place, mut encoded) = (self.payload(room)?, Vec::new());
        encode(value, &mut encoded);
        if encoded.len() > place.len {
            return Err(Errno::EMSGSIZE.into());
        }
        self.region.write(place.offset, &encoded);
        Ok(Span::new(room.offset, encoded.len()))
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

    /// Server: [`Self::complete`], with a kill point before, within and after it.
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

#[cfg(all(test, not(feature = "loom")))]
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
