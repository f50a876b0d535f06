//! The gateway's end of one ring to fs-server, on which many tasks have calls in flight.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use keelfs_base::{Credentials, Errno, Result};
use keelfs_wire::file::{BlockingPolicy, Envelope, RING, Reply, Request};
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Ring, Ticket};
use serde::Serialize;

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

struct InFlight {
    ticket: Ticket,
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
    /// Lends the call the buffer that its request names.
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
    in_flight: RefCell<VecDeque<InFlight>>,
    /// How many of those have a slot.
    awaited: Cell<usize>,
    scratch: RefCell<Vec<u8>>,
}

impl Link {
    /// Nobody wants the replies that a predecessor is still owed.
    pub fn new(ring: Ring, server: Arc<Doorbell>) -> Self {
        let owed = (ring.completed().0..ring.submitted().0).map(Ticket);
        let in_flight = owed.map(|ticket| InFlight { ticket, slot: None, record: None }).collect();
        Self {
            ring,
            server,
            in_flight: RefCell::new(in_flight),
            awaited: Cell::new(0),
            scratch: RefCell::default(),
        }
    }

    #[inline]
    pub fn has_room_for(&self, calls: usize) -> bool {
        self.in_flight.borrow().len() + calls <= RING.slots
    }

    fn push(
        &self,
        envelope: &impl Serialize,
        slot: Option<Rc<Slot>>,
        record: Option<Record>,
    ) -> Result<()> {
        if !self.has_room_for(1) {
            return Err(Errno::EAGAIN.into());
        }
        // Only a name can make a request too long for its slot.
        let ticket = self.ring.submit(envelope, &mut self.scratch.borrow_mut());
        let ticket = ticket.map_err(|_| Errno::ENAMETOOLONG)?;
        if self.ring.take_server_sleep() {
            self.server.ring();
        }
        self.awaited.set(self.awaited.get() + usize::from(slot.is_some()));
        self.in_flight.borrow_mut().push_back(InFlight { ticket, slot, record });
        Ok(())
    }

    pub fn submit<'a>(
        &self,
        scheduler: &'a Scheduler,
        envelope: &Envelope<'_>,
        record: Option<Record>,
    ) -> Result<Call<'a>> {
        let slot = Rc::<Slot>::default();
        self.push(envelope, Some(Rc::clone(&slot)), record).map(|()| Call { slot, scheduler })
    }

    /// For a call that the others may pass. Its reply can be [`Reply::WouldBlock`].
    pub fn offer<'a>(&self, scheduler: &'a Scheduler, envelope: &Envelope<'_>) -> Result<Call<'a>> {
        let slot = Rc::<Slot>::default();
        let pushed = self.push(&(envelope, BlockingPolicy::NoWait), Some(Rc::clone(&slot)), None);
        pushed.map(|()| Call { slot, scheduler })
    }

    /// For a request whose reply does not matter. Says whether there was room.
    pub fn post(&self, request: Request<'_>) -> bool {
        self.push(&Envelope { caller: Credentials::default(), request }, None, None).is_ok()
    }

    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.awaited.get() > 0
    }

    #[inline]
    pub fn has_reply(&self) -> bool {
        self.in_flight.borrow().front().is_some_and(|oldest| self.ring.is_complete(oldest.ticket))
    }

    /// Takes the oldest reply, if it has come, and wakes the task that waits for it.
    #[inline]
    pub fn collect(&self, scheduler: &Scheduler, records: &Records) -> bool {
        let oldest =
            self.in_flight.borrow_mut().pop_front_if(|it| self.ring.is_complete(it.ticket));
        let Some(InFlight { ticket, slot, record }) = oldest else { return false };
        if let Some(slot) = slot {
            let outcome = self.ring.reply(ticket, &mut self.scratch.borrow_mut());
            record.into_iter().for_each(|record| records.save(record, &outcome));
            slot.outcome.set(Some(outcome));
            slot.waiter.get().into_iter().for_each(|task| scheduler.wake(task));
            self.awaited.set(self.awaited.get() - 1);
        }
        true
    }
}
