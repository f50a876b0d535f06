//! The gateway's end of one ring to fs-server, on which many tasks have calls in flight.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use keelfs_base::{Credentials, Errno, Result};
use keelfs_wire::file::{BlockingPolicy, Envelope, Reply, Request};
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Ring, RingClient};

use crate::buffers::Buffer;
use crate::state::records::{Record, Records};
use crate::tasks::{Scheduler, TaskId};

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
            _ => return Err(Errno::EPROTO.into()),
        };
        let mut buffer = self.slot.buffer.take().ok_or(Errno::EPROTO)?;
        buffer.shorten(len as usize);
        Ok((buffer, reply))
    }

    pub fn set_aside(self) -> Deferred {
        Deferred(self.slot)
    }
}

impl Future for Call<'_> {
    type Output = Result<Reply>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        self.slot.waiter.set(Some(self.scheduler.current()));
        self.slot.outcome.take().map_or(Poll::Pending, Poll::Ready)
    }
}

/// A call that any later task may take up.
pub struct Deferred(Rc<Slot>);

impl Deferred {
    pub fn resume(self, scheduler: &Scheduler) -> Call<'_> {
        Call { slot: self.0, scheduler }
    }
}

pub struct Link {
    pub ring: Ring,
    server: Arc<Doorbell>,
    client: RefCell<RingClient<InFlight>>,
    /// How many of the requests in flight have a slot.
    awaited: Cell<usize>,
}

impl Link {
    /// Nobody wants the replies that a predecessor is still owed.
    pub fn new(ring: Ring, server: Arc<Doorbell>) -> Self {
        let client = RefCell::new(RingClient::take_over(ring.clone()));
        Self { ring, server, client, awaited: Cell::new(0) }
    }

    #[inline]
    pub fn has_room_for(&self, calls: usize) -> bool {
        calls <= self.client.borrow().free_slots()
    }

    fn push(
        &self,
        envelope: &Envelope<'_>,
        policy: Option<BlockingPolicy>,
        slot: Option<Rc<Slot>>,
        record: Option<Record>,
    ) -> Result<()> {
        let is_awaited = slot.is_some();
        self.client.borrow_mut().submit_envelope(envelope, policy, InFlight { slot, record })?;
        if self.ring.take_server_sleep() {
            self.server.ring();
        }
        self.awaited.set(self.awaited.get() + usize::from(is_awaited));
        Ok(())
    }

    pub fn submit<'a>(
        &self,
        scheduler: &'a Scheduler,
        envelope: &Envelope<'_>,
        record: Option<Record>,
    ) -> Result<Call<'a>> {
        let slot = Rc::<Slot>::default();
        self.push(envelope, None, Some(Rc::clone(&slot)), record).map(|()| Call { slot, scheduler })
    }

    /// For a call that the others may pass. Its reply can be [`Reply::WouldBlock`].
    pub fn offer<'a>(&self, scheduler: &'a Scheduler, envelope: &Envelope<'_>) -> Result<Call<'a>> {
        let slot = Rc::<Slot>::default();
        let pushed =
            self.push(envelope, Some(BlockingPolicy::NoWait), Some(Rc::clone(&slot)), None);
        pushed.map(|()| Call { slot, scheduler })
    }

    /// For a request whose reply does not matter. Says whether there was room.
    pub fn post(&self, request: Request<'_>) -> bool {
        self.push(&Envelope { caller: Credentials::default(), request }, None, None, None).is_ok()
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
        let Some((ticket, InFlight { slot, record })) = oldest else { return false };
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
