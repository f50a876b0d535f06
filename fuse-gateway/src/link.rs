//! The gateway's end of one ring to fs-server, on which many tasks have calls in flight.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use keelfs_base::{Credentials, Errno, Result};
use keelfs_wire::file::{BlockingPolicy, Envelope, Forecast, RING, Reply, Request};
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Ring, RingClient, Ticket};

use crate::buffers::Buffer;
use crate::state::records::{Record, Records};
use crate::tasks::{Scheduler, TaskId};

/// fs-server is woken for this much that is written behind, or for half a ring.
const BATCH_BYTES: usize = 256 << 10;

/// What a call and its place in the ring share.
#[derive(Default)]
struct Slot {
    outcome: Cell<Option<Result<Reply>>>,
    waiter: Cell<Option<TaskId>>,
    buffer: Cell<Option<Buffer>>,
}

#[derive(Default)]
struct InFlight {
    /// `None` if nobody wants the reply.
    slot: Option<Rc<Slot>>,
    record: Option<Record>,
    /// The bytes of a call that is written behind.
    buffer: Option<Buffer>,
}

impl InFlight {
    fn bytes(&self) -> usize {
        self.buffer.as_ref().map_or(0, |buffer| buffer.span.len)
    }
}

/// A request that has been submitted. It runs whether or not it is awaited.
pub struct Call<'a> {
    slot: Rc<Slot>,
    scheduler: &'a Scheduler,
}

impl Call<'_> {
    /// Gives the call the buffer that its request names.
    pub fn with(self, buffer: Buffer) -> Self {
        self.slot.buffer.set(Some(buffer));
        self
    }

    /// Waits for the reply, and cuts the buffer to the part that was filled.
    pub async fn filled(mut self) -> Result<(Buffer, Reply)> {
        let reply = (&mut self).await?;
        let len = match reply {
            Reply::Length(len) | Reply::Entries { len, .. } | Reply::Changes { len, .. } => len,
            Reply::WouldBlock { .. } => 0,
            Reply::Located(_) => u64::MAX,
            _ => return Err(Errno::EPROTO.into()),
        };
        let mut buffer = self.slot.buffer.take().ok_or(Errno::EPROTO)?;
        buffer.shorten(len.try_into().unwrap_or(usize::MAX));
        Ok((buffer, reply))
    }
}

impl Future for Call<'_> {
    type Output = Result<Reply>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        self.slot.waiter.set(Some(self.scheduler.current()));
        self.slot.outcome.take().map_or(Poll::Pending, Poll::Ready)
    }
}

pub struct Link {
    pub ring: Ring,
    server: Arc<Doorbell>,
    client: RefCell<RingClient<InFlight>>,
    /// How many of the requests in flight have a slot.
    awaited: Cell<usize>,
    /// The ticket after the last call that was written behind.
    behind_end: Cell<Ticket>,
    behind_bytes: Cell<usize>,
}

impl Link {
    /// Nobody wants the replies that a predecessor is still owed.
    pub fn new(ring: Ring, server: Arc<Doorbell>) -> Self {
        let client = RefCell::new(RingClient::take_over(ring.clone()));
        let (awaited, behind_bytes) = Default::default();
        Self { ring, server, client, awaited, behind_end: Cell::new(Ticket(0)), behind_bytes }
    }

    #[inline]
    pub fn has_room_for(&self, calls: usize) -> bool {
        calls <= self.client.borrow().free_slots()
    }

    fn push(
        &self,
        envelope: &Envelope<'_>,
        policy: Option<BlockingPolicy>,
        in_flight: InFlight,
    ) -> Result<()> {
        let (is_awaited, bytes) = (in_flight.slot.is_some(), in_flight.bytes());
        self.client.borrow_mut().submit_envelope(envelope, policy, in_flight)?;
        self.awaited.update(|count| count + usize::from(is_awaited));
        self.behind_bytes.update(|sum| sum + bytes);
        let is_batch = !self.has_room_for(RING.slots / 2) || self.behind_bytes.get() > BATCH_BYTES;
        if is_awaited || is_batch {
            self.wake_server();
        } else if self.ring.take_long_server_sleep() {
            self.server.ring();
        }
        Ok(())
    }

    /// Ends its nap too.
    #[inline]
    pub fn wake_server(&self) {
        if self.ring.take_server_sleep() {
            self.server.ring();
        }
    }

    /// With [`BlockingPolicy::NoWait`], others may pass the call, and its reply can be
    /// [`Reply::WouldBlock`].
    pub fn submit<'a>(
        &self,
        scheduler: &'a Scheduler,
        envelope: &Envelope<'_>,
        policy: Option<BlockingPolicy>,
        record: Option<Record>,
    ) -> Result<Call<'a>> {
        let slot = Rc::<Slot>::default();
        let in_flight = InFlight { slot: Some(Rc::clone(&slot)), record, buffer: None };
        self.push(envelope, policy, in_flight).map(|()| Call { slot, scheduler })
    }

    /// For a request whose reply does not matter. Says whether there was room.
    pub fn post(&self, request: Request<'_>) -> bool {
        let envelope = Envelope { caller: Credentials::default(), request };
        self.push(&envelope, None, InFlight::default()).is_ok()
    }

    /// `buffer` is the one that the request names.
    pub fn write_behind(
        &self,
        request: Request<'_>,
        forecast: Forecast,
        buffer: Option<Buffer>,
    ) -> Result<()> {
        let envelope = Envelope { caller: Credentials::default(), request };
        let policy = Some(BlockingPolicy::WriteBehind(forecast));
        self.push(&envelope, policy, InFlight { buffer, ..InFlight::default() })?;
        self.behind_end.set(self.ring.submitted());
        Ok(())
    }

    /// Returns a test of whether all that has been written behind so far has been made.
    pub fn mark_behind(&self) -> impl Fn() -> bool {
        let end = self.behind_end.get();
        move || self.ring.completed() >= end
    }

    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.awaited.get() > 0
    }

    #[inline]
    pub fn has_reply(&self) -> bool {
        self.client.borrow().has_reply()
    }

    /// Takes the oldest reply, if it has come, and wakes the task that waits for it.
    #[inline]
    pub fn collect(&self, scheduler: &Scheduler, records: &Records) -> bool {
        let oldest = self.has_reply().then(|| self.client.borrow_mut().take_oldest()).flatten();
        let Some((ticket, oldest)) = oldest else { return false };
        self.behind_bytes.update(|sum| sum - oldest.bytes());
        let InFlight { slot, record, .. } = oldest;
        if let Some(slot) = slot {
            let outcome = self.client.borrow_mut().reply(ticket);
            record.into_iter().for_each(|record| records.save(record, &outcome));
            slot.outcome.set(Some(outcome));
            slot.waiter.get().into_iter().for_each(|task| scheduler.wake(task));
            self.awaited.set(self.awaited.get() - 1);
        }
        true
    }
}
