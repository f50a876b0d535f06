//! block-server's end of the disk ring. It merges transfers with their neighbours, and never waits.

use std::collections::VecDeque;

use keelfs_base::{Error, Result};
use keelfs_wire::disk::{MAX_SPANS, RING, Request};
use keelfs_wire::{Context, Ring, Service, Span, Ticket};

/// A longer transfer goes in parts, on which a slow disk can work side by side.
const BATCH_MAX_BYTES: u64 = 512 << 10;

/// For whom a request is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Server,
    /// One of fs-server's reads or writes.
    Transfer(Ticket),
}

/// A transfer that may still grow.
struct Batch {
    owner: Owner,
    is_write: bool,
    offset: u64,
    end: u64,
    spans: Vec<Span>,
}

pub struct Queue {
    context: Context,
    ring: Ring,
    batch: Option<Batch>,
    /// Those for which the ring has no room yet.
    waiting: VecDeque<(Request, Owner)>,
    /// Those whose replies have not been read.
    sent: VecDeque<(Ticket, Owner)>,
    seen_answers: u64,
    /// The first of each owner.
    errors: Vec<(Owner, Error)>,
    /// What the last good reply said.
    pub disk_bytes: u64,
    scratch: Vec<u8>,
}

impl Queue {
    /// Waits for what a predecessor left queued: it must not land after our own writes, and it
    /// may still be using the staging buffers.
    pub fn connect(context: Context, ring: Ring) -> Self {
        context.host.wake(Service::DiskDriver);
        context.host.wait(&|| ring.is_drained());
        Self {
            context,
            seen_answers: ring.answers(),
            ring,
            batch: None,
            waiting: VecDeque::new(),
            sent: VecDeque::new(),
            errors: Vec::new(),
            disk_bytes: 0,
            scratch: Vec::new(),
        }
    }

    pub fn transfer(&mut self, owner: Owner, is_write: bool, offset: u64, span: Span) {
        let extends = |batch: &Batch| {
            (batch.owner, batch.is_write, batch.end) == (owner, is_write, offset)
                && batch.spans.len() < MAX_SPANS
                && batch.end - batch.offset < BATCH_MAX_BYTES
        };
        if !self.batch.as_ref().is_some_and(extends) {
            self.dispatch();
        }
        let spans = Vec::new();
        let batch = self.batch.get_or_insert(Batch { owner, is_write, offset, end: offset, spans });
        batch.end = batch.end.saturating_add(span.len as u64);
        match batch.spans.last_mut() {
            Some(last) if last.end() == span.offset => last.len += span.len,
            _ => batch.spans.push(span),
        }
    }

    pub fn push(&mut self, owner: Owner, request: Request) {
        self.dispatch();
        self.waiting.push_back((request, owner));
        self.send();
    }

    /// Lets the last transfer go.
    pub fn dispatch(&mut self) {
        match self.batch.take() {
            Some(Batch { owner, is_write: true, offset, spans: from, .. }) => {
                self.push(owner, Request::Write { offset, from });
            }
            Some(Batch { owner, offset, spans: into, .. }) => {
                self.push(owner, Request::Read { offset, into });
            }
            None => {}
        }
    }

    fn send(&mut self) {
        let has_room =
            |ring: &Ring, oldest: Ticket| ring.submitted().0 - oldest.0 < RING.slots as u64;
        while self.sent.front().is_none_or(|(oldest, _)| has_room(&self.ring, *oldest))
            && let Some((request, owner)) = self.waiting.pop_front()
        {
            self.context.host.kill_point();
            match self.ring.submit(&request, &mut self.scratch) {
                Ok(ticket) => self.sent.push_back((ticket, owner)),
                Err(error) => {
                    // No request outgrows a slot. If one did, no later flush may vouch for it.
                    self.context.control_page.fail(Some(Service::BlockServer), &error);
                    self.blame(owner, error);
                }
            }
            self.context.host.kill_point();
            self.context.host.wake(Service::DiskDriver);
        }
    }

    pub fn blame(&mut self, owner: Owner, error: Error) {
        if self.errors.iter().all(|(other, _)| *other != owner) {
            self.errors.push((owner, error));
        }
    }

    /// Whether the owner has so many requests, without the last transfer.
    #[inline]
    pub fn holds_many(&self, owner: Owner, many: usize) -> bool {
        let owners = self.sent.iter().map(|it| it.1).chain(self.waiting.iter().map(|it| it.1));
        self.sent.len() + self.waiting.len() >= many
            && owners.filter(|it| *it == owner).count() >= many
    }

    pub fn holds(&self, owner: Owner) -> bool {
        self.sent.iter().any(|(_, it)| *it == owner)
            || self.waiting.iter().any(|(_, it)| *it == owner)
            || self.batch.as_ref().is_some_and(|it| it.owner == owner)
    }

    /// Takes the owner's first error.
    pub fn outcome(&mut self, owner: Owner) -> Result<()> {
        let index = self.errors.iter().position(|(it, _)| *it == owner);
        index.map_or(Ok(()), |index| Err(self.errors.swap_remove(index).1))
    }

    #[inline]
    pub fn has_answers(&self) -> bool {
        self.ring.answers() != self.seen_answers
    }

    /// Reads the replies that have come, and sends what then has room.
    pub fn reap(&mut self) {
        self.seen_answers = self.ring.answers();
        let mut index = 0;
        while let Some(&(ticket, owner)) = self.sent.get(index) {
            if !self.ring.is_answered(ticket) {
                index += 1;
                continue;
            }
            self.sent.remove(index);
            match self.ring.reply(ticket, &mut self.scratch) {
                Ok(bytes) => self.disk_bytes = bytes,
                Err(error) => self.blame(owner, error),
            }
        }
        self.send();
    }
}
