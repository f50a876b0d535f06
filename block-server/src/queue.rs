//! block-server's end of the disk ring. It merges transfers with their neighbours, and never waits.

use std::collections::VecDeque;

use keelfs_base::{Error, Result};
use keelfs_wire::disk::{MAX_SPANS, Request};
use keelfs_wire::{Context, Ring, ServerLink, Service, Span, Ticket};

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
    link: ServerLink<Owner>,
    batch: Option<Batch>,
    /// Those for which the ring has no room yet.
    waiting: VecDeque<(Request, Owner)>,
    /// The first of each owner.
    errors: Vec<(Owner, Error)>,
    /// What the last good reply said.
    pub disk_bytes: u64,
}

impl Queue {
    pub fn connect(context: Context, ring: Ring) -> Self {
        Self {
            link: ServerLink::connect(context.host.clone(), Service::DiskDriver, ring),
            context,
            batch: None,
            waiting: VecDeque::new(),
            errors: Vec::new(),
            disk_bytes: 0,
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
        while self.link.client().free_slots() > 0
            && let Some((request, owner)) = self.waiting.pop_front()
        {
            if let Err((error, owner)) = self.link.submit(&request, owner) {
                // No request outgrows a slot. If one did, no later flush may vouch for it.
                self.context.control_page.fail(Some(Service::BlockServer), &error);
                self.note_error(owner, error);
            }
        }
    }

    pub fn note_error(&mut self, owner: Owner, error: Error) {
        if self.errors.iter().all(|(other, _)| *other != owner) {
            self.errors.push((owner, error));
        }
    }

    /// Whether the owner has so many requests, without the last transfer.
    #[inline]
    pub fn holds_many(&self, owner: Owner, many: usize) -> bool {
        let (sent, waiting) = (self.link.client().in_flight(), self.waiting.iter().map(|it| &it.1));
        sent.len() + waiting.len() >= many
            && sent.chain(waiting).filter(|it| **it == owner).count() >= many
    }

    pub fn holds(&self, owner: Owner) -> bool {
        self.link.client().in_flight().any(|it| *it == owner)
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
        self.link.has_news()
    }

    /// Reads the replies that have come, and sends what then has room.
    pub fn reap(&mut self) {
        while let Some((owner, reply)) = self.link.take_answer() {
            match reply {
                Ok(bytes) => self.disk_bytes = bytes,
                Err(error) => self.note_error(owner, error),
            }
        }
        self.send();
    }
}
