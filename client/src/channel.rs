//! The client's end of a ring: a queue of requests in flight, and their payload buffers.
//!
//! There is no retry here. A request waits in shared memory for whichever fs-server is alive.

use std::collections::VecDeque;
use std::sync::Arc;

use keelfs_base::{Credentials, Errno, Error, Result};
use keelfs_wire::file::{BlockingPolicy, Envelope, RING, Reply, Request};
use keelfs_wire::wait::Poller;
use keelfs_wire::{Span, Ticket, Window};

use crate::transport::Transport;

/// Buffers start on a cache line, so that neighbours in flight do not share one.
const BUFFER_ALIGN: usize = 64;

struct InFlight {
    ticket: Ticket,
    /// Where the free part of the payload area began when it was submitted.
    payload_end: usize,
}

/// One client of fs-server, with its own handles.
///
/// To pipeline: [`reserve`](Self::reserve) a slot and a buffer, taking replies while that says
/// `None`; fill the buffer; [`submit`](Self::submit). Replies come in order. A buffer keeps
/// its contents from its reply until the next `reserve`.
pub struct Channel {
    transport: Arc<dyn Transport>,
    window: Window,
    caller: Credentials,
    in_flight: VecDeque<InFlight>,
    /// The payload area is a circular buffer, in use from `tail` to `head`. Both only grow
    /// until nothing is in flight, and then start again at the beginning, which is warm.
    head: usize,
    tail: usize,
    poller: Poller,
    scratch: Vec<u8>,
}

impl Channel {
    /// The largest buffer that can be reserved.
    pub const BUFFER_MAX_BYTES: usize = RING.payload_bytes / 2;

    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            window: Window::new(transport.ring().region().clone()),
            transport,
            caller: Credentials::default(),
            in_flight: VecDeque::new(),
            head: 0,
            tail: 0,
            poller: Poller::default(),
            scratch: Vec::new(),
        }
    }

    pub fn transport(&self) -> &Arc<dyn Transport> {
        &self.transport
    }

    /// Sets who later requests act as.
    pub fn set_caller(&mut self, caller: Credentials) {
        self.caller = caller;
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Makes room for one request with a buffer of `len` bytes. `None` means that a reply
    /// must be taken first or, with nothing in flight, that `len` is over the limit.
    pub fn reserve(&mut self, len: usize) -> Option<Span> {
        if self.in_flight.is_empty() {
            (self.head, self.tail) = (0, 0);
        }
        let size = RING.payload_bytes;
        if self.in_flight.len() == RING.slots || len > Self::BUFFER_MAX_BYTES {
            return None;
        }
        let wraps = self.head % size + len > size;
        let start = if wraps { self.head.next_multiple_of(size) } else { self.head };
        if start + len - self.tail > size {
            return None;
        }
        self.head = (start + len).next_multiple_of(BUFFER_ALIGN);
        Some(Span::new(start % size, len))
    }

    /// The bytes of a reserved buffer. Empty if `span` is no such buffer.
    pub fn buffer(&self, span: Span) -> &[u8] {
        self.window.bytes(self.transport.ring().payload(span).unwrap_or_default())
    }

    pub fn buffer_mut(&mut self, span: Span) -> &mut [u8] {
        self.window.bytes_mut(self.transport.ring().payload(span).unwrap_or_default())
    }

    /// Queues a request without waiting. If this fails, no reply will come for it.
    pub fn submit(&mut self, request: Request<'_>) -> Result<()> {
        self.submit_with(request, None)
    }

    /// Like [`Self::submit`]. The reply to a non-blocking request can be [`Reply::WouldBlock`].
    pub fn submit_with(
        &mut self,
        request: Request<'_>,
        policy: Option<BlockingPolicy>,
    ) -> Result<()> {
        if self.in_flight.len() == RING.slots {
            return Err(Error::new(Errno::EAGAIN, "too many requests are in flight"));
        }
        let envelope = Envelope { caller: self.caller, request };
        let submitted = match policy {
            None => self.transport.ring().submit(&envelope, &mut self.scratch),
            Some(policy) => self.transport.ring().submit(&(envelope, policy), &mut self.scratch),
        };
        // Only a name can make a request too long for its slot.
        let ticket = submitted.map_err(|_| Errno::ENAMETOOLONG)?;
        self.transport.notify();
        self.in_flight.push_back(InFlight { ticket, payload_end: self.head });
        Ok(())
    }

    /// Whether [`Self::next_reply`] would return a reply without waiting.
    pub fn reply_is_ready(&self) -> bool {
        let oldest = self.in_flight.front();
        oldest.is_some_and(|oldest| self.transport.ring().is_complete(oldest.ticket))
    }

    /// Waits for the reply to the oldest request in flight.
    pub fn next_reply(&mut self) -> Option<Result<Reply>> {
        let oldest = self.in_flight.pop_front()?;
        self.tail = oldest.payload_end;
        let waited = self.transport.wait_for_reply(oldest.ticket, &mut self.poller);
        Some(waited.and_then(|()| self.transport.ring().reply(oldest.ticket, &mut self.scratch)))
    }

    /// Submits a request and waits for it. Replies to earlier requests are dropped.
    pub fn call(&mut self, request: Request<'_>) -> Result<Reply> {
        self.submit(request)?;
        std::iter::from_fn(|| self.next_reply()).last().unwrap_or(Err(Errno::EPROTO.into()))
    }
}
