//! The client's end of a ring: a queue of requests in flight, and their payload buffers.
//!
//! There is no retry here. A request waits in shared memory for whichever fs-server is alive.

use std::sync::Arc;

use keelfs_base::{Credentials, Errno, Error, Result};
use keelfs_wire::file::{BlockingPolicy, Envelope, RING, Reply, Request};
use keelfs_wire::wait::Poller;
use keelfs_wire::{RingClient, Span, Window};

use crate::transport::Transport;

/// Buffers start on a cache line, so that neighbours in flight do not share one.
const BUFFER_ALIGN: usize = 64;

struct InFlight {
    /// What fs-server may read or write until it replies.
    payload: Span,
    /// Where the free part of the payload area began when it was submitted.
    payload_end: usize,
}

/// Where the buffers lie.
enum Buffers {
    Shared(Window),
    /// A wait has failed. A dying fs-server may still run the requests that were given up, so
    /// their bytes must never be borrowed or changed again. Nothing more is submitted.
    Disconnected {
        copy: Vec<u8>,
        cause: Error,
    },
}

/// One client of fs-server, with its own handles.
///
/// To pipeline: [`reserve`](Self::reserve) a slot and a buffer, taking replies while that says
/// `None`; fill the buffer; [`submit`](Self::submit). Replies come in order. A buffer keeps
/// its contents from its reply until the next `reserve`.
pub struct Channel {
    transport: Arc<dyn Transport>,
    client: RingClient<InFlight>,
    buffers: Buffers,
    caller: Credentials,
    /// The payload area is a circular buffer, in use from `tail` to `head`. Both only grow
    /// until nothing is in flight, and then start again at the beginning, which is warm.
    head: usize,
    tail: usize,
    poller: Poller,
}

impl Channel {
    /// The largest buffer that can be reserved.
    pub const BUFFER_MAX_BYTES: usize = RING.payload_bytes / 2;

    /// A ring has one client, so nothing else may submit to this one, or touch its payload area.
    #[allow(unsafe_code)]
    pub fn new(transport: Arc<dyn Transport>) -> Self {
        // SAFETY: fs-server touches only the bytes that a request in flight names. `locate` refuses
        // those, and no request can be submitted while a buffer is borrowed.
        let window = unsafe { Window::new(transport.ring().region().clone()) };
        Self {
            client: RingClient::new(transport.ring().clone()),
            buffers: Buffers::Shared(window),
            transport,
            caller: Credentials::default(),
            head: 0,
            tail: 0,
            poller: Poller::default(),
        }
    }

    pub fn transport(&self) -> &Arc<dyn Transport> {
        &self.transport
    }

    /// Sets who later requests act as.
    pub fn set_caller(&mut self, caller: Credentials) {
        self.caller = caller;
    }

    /// Makes room for one request with a buffer of `len` bytes. `None` means that a reply
    /// must be taken first or, with nothing in flight, that `len` is over the limit.
    pub fn reserve(&mut self, len: usize) -> Option<Span> {
        if self.client.is_idle() {
            (self.head, self.tail) = (0, 0);
        }
        let size = RING.payload_bytes;
        if self.client.free_slots() == 0 || len > Self::BUFFER_MAX_BYTES {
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

    /// The bytes of a reserved buffer. Empty if `span` is outside the payload area.
    ///
    /// # Panics
    ///
    /// If a request in flight names any of them.
    pub fn buffer(&self, span: Span) -> &[u8] {
        let place = self.locate(span);
        match &self.buffers {
            Buffers::Shared(window) => window.bytes(place),
            Buffers::Disconnected { copy, .. } => &copy[place.offset..place.end()],
        }
    }

    /// As [`Self::buffer`].
    pub fn buffer_mut(&mut self, span: Span) -> &mut [u8] {
        let place = self.locate(span);
        match &mut self.buffers {
            Buffers::Shared(window) => window.bytes_mut(place),
            Buffers::Disconnected { copy, .. } => &mut copy[place.offset..place.end()],
        }
    }

    fn locate(&self, span: Span) -> Span {
        // Most requests have no buffer, and need not search the ring.
        let is_in_use =
            span.len > 0 && self.client.in_flight().any(|request| request.payload.overlaps(span));
        assert!(!is_in_use, "a buffer belongs to fs-server until its reply has been taken");
        self.client.ring().payload(span).unwrap_or_default()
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
        self.check_connected()?;
        let envelope = Envelope { caller: self.caller, request };
        let payload = request.payload().unwrap_or_default();
        self.client.submit_envelope(
            &envelope,
            policy,
            InFlight { payload, payload_end: self.head },
        )?;
        self.transport.notify();
        Ok(())
    }

    /// Waits for the reply to the oldest request in flight.
    pub fn next_reply(&mut self) -> Option<Result<Reply>> {
        let (ticket, oldest) = self.client.take_oldest()?;
        self.tail = oldest.payload_end;
        if self.check_connected().is_ok()
            && let Err(cause) = self.transport.wait_for_reply(ticket, &mut self.poller)
        {
            self.disconnect(cause);
        }
        Some(self.check_connected().and_then(|()| self.client.reply(ticket)))
    }

    fn check_connected(&self) -> Result<()> {
        match &self.buffers {
            Buffers::Shared(_) => Ok(()),
            Buffers::Disconnected { cause, .. } => Err(cause.clone()),
        }
    }

    #[cold]
    fn disconnect(&mut self, cause: Error) {
        let ring = self.client.ring();
        let used =
            ring.payload(Span::new(0, self.head.min(RING.payload_bytes))).unwrap_or_default();
        let mut copy = vec![0; ring.region().size()];
        ring.region().read(used.offset, &mut copy[used.offset..used.end()]);
        self.buffers = Buffers::Disconnected { copy, cause };
    }

    /// Submits a request and waits for it. Replies to earlier requests are dropped.
    pub fn call(&mut self, request: Request<'_>) -> Result<Reply> {
        self.submit(request)?;
        std::iter::from_fn(|| self.next_reply()).last().unwrap_or(Err(Errno::EPROTO.into()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use keelfs_wire::file::{Node, Position};
    use keelfs_wire::{Ring, Ticket, admin};

    use super::*;

    /// Its server never answers, and every wait fails.
    struct HungUp(Ring);

    impl Transport for HungUp {
        fn ring(&self) -> &Ring {
            &self.0
        }
        fn notify(&self) {}
        fn wait_for_reply(&self, _: Ticket, _: &mut Poller) -> Result<()> {
            Err(Errno::ENOTCONN.into())
        }
        fn wait_for_event(&self, _: u32, _: Duration) -> Result<()> {
            Err(Errno::ENOTCONN.into())
        }
        fn admin(&self, _: &admin::Request) -> Result<admin::Reply> {
            Err(Errno::ENOTCONN.into())
        }
    }

    fn channel() -> (Channel, Ring) {
        let ring = Ring::create("test", RING).unwrap();
        (Channel::new(Arc::new(HungUp(ring.clone()))), ring)
    }

    #[test]
    #[should_panic(expected = "a buffer belongs to fs-server")]
    fn a_buffer_in_flight_cannot_be_borrowed() {
        let (mut channel, _) = channel();
        let into = channel.reserve(10).unwrap();
        channel.submit(Request::Read { file: Node::Root, offset: 0, into }).unwrap();
        channel.buffer(Span::new(into.end() - 1, 1));
    }

    #[test]
    fn a_write_that_was_given_up_keeps_its_bytes() {
        let (mut channel, ring) = channel();
        let spans = [b"first", b"later"].map(|bytes| {
            let from = channel.reserve(bytes.len()).unwrap();
            channel.buffer_mut(from).copy_from_slice(bytes);
            let write = Request::Write { file: Node::Root, position: Position::End, from };
            assert_eq!(channel.call(write), Err(Errno::ENOTCONN.into()));
            from
        });
        assert_eq!(ring.read_payload(spans[0]).unwrap(), b"first");
        assert_eq!(ring.submitted(), Ticket(1));
    }
}
