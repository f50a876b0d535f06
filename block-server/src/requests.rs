//! fs-server's requests, from their arrival to their answer.
//!
//! A read starts at once, even in the middle of a commit or a checkpoint. It cannot see a stale
//! block, because the cache keeps every block that is on its way to the disk. Everything else is
//! held for the server, which takes it in order.

use std::collections::VecDeque;
use std::rc::Rc;

use keelfs_base::{BlockNo, Result, Run};
use keelfs_wire::block::{FrameNo, Request};
use keelfs_wire::control_page::RequestKey;
use keelfs_wire::{Context, Region, Ring, Service, Span, Ticket};

use crate::overlay::unescape;
use crate::queue::{Owner, Queue};
use crate::view::View;

/// A read or a write that the disk is working on.
struct Started {
    ticket: Ticket,
    is_write: bool,
    /// The frames that are being read from escaped copies in the log.
    escaped: Vec<Span>,
}

pub struct Requests {
    context: Context,
    cache: Region,
    pub queue: Queue,
    requests: Ring,
    /// The first request that has not been looked at.
    next: Ticket,
    /// Set once the volume is open.
    pub view: Option<Rc<View>>,
    started: VecDeque<Started>,
    held: VecDeque<(Ticket, Result<Request>)>,
    /// The held request that the server is running.
    current: Option<Ticket>,
    scratch: Vec<u8>,
}

impl Requests {
    pub fn new(context: Context, cache: Region, requests: Ring, queue: Queue) -> Self {
        requests.note_answers();
        Self {
            context,
            cache,
            queue,
            next: requests.completed(),
            requests,
            view: None,
            started: VecDeque::new(),
            held: VecDeque::new(),
            current: None,
            scratch: Vec::new(),
        }
    }

    /// Whether [`Self::advance`] has something to do.
    #[inline]
    pub fn has_news(&self) -> bool {
        self.queue.has_answers() || self.next < self.requests.submitted()
    }

    /// Answers the transfers that are done, and takes in what has arrived. It never waits.
    pub fn advance(&mut self) {
        self.queue.reap();
        while self.next < self.requests.submitted() {
            let ticket = self.next;
            self.next = ticket.next();
            if self.requests.is_answered(ticket) {
                continue;
            }
            let request = self.blame_on(ticket).and_then(|()| {
                let request = self.requests.request::<Request>(ticket, &mut self.scratch)?;
                self.context.control_page.trace(Service::BlockServer, &request);
                Ok(request)
            });
            match request {
                Ok(Request::Read { start, frames }) if self.view.is_some() => {
                    self.start_read(ticket, start, &frames);
                }
                other => self.held.push_back((ticket, other)),
            }
            self.blame_current();
        }
        self.answer_finished();
    }

    fn blame_on(&self, ticket: Ticket) -> Result<()> {
        self.context.control_page.begin_request(Service::BlockServer, RequestKey::new(0, ticket))
    }

    fn blame_current(&self) {
        if self.current.is_none_or(|ticket| self.blame_on(ticket).is_err()) {
            self.context.control_page.end_request(Service::BlockServer);
        }
    }

    pub fn has_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// The server starts it or answers it, and then calls [`Self::finish_held`].
    pub fn take_held(&mut self) -> Option<(Ticket, Result<Request>)> {
        let (ticket, request) = self.held.pop_front()?;
        self.current = Some(ticket);
        self.blame_current();
        Some((ticket, request))
    }

    pub fn finish_held(&mut self) {
        self.current = None;
        self.blame_current();
        self.answer_finished();
    }

    pub fn start_read(&mut self, ticket: Ticket, start: BlockNo, frames: &[FrameNo]) {
        let (owner, mut escaped) = (Owner::Transfer(ticket), Vec::new());
        let queued = self.view.iter().try_for_each(|view| {
            let overlay = view.overlay.borrow();
            for (index, &frame) in frames.iter().enumerate() {
                let (home, into) = (start + index as u64, view.frames.checked_span(frame)?);
                let copy = overlay.copies.get(&home);
                escaped.extend(copy.filter(|copy| copy.escaped).map(|_| into));
                let offset = view.offset(Run::new(copy.map_or(home, |copy| copy.at), 1))?;
                self.queue.transfer(owner, false, offset, into);
            }
            Ok(())
        });
        self.watch(Started { ticket, is_write: false, escaped }, queued);
    }

    /// The write's parts have been queued under its ticket, as far as `queued` says.
    pub fn watch_write(&mut self, ticket: Ticket, queued: Result<()>) {
        self.watch(Started { ticket, is_write: true, escaped: Vec::new() }, queued);
    }

    fn watch(&mut self, started: Started, queued: Result<()>) {
        self.queue.dispatch();
        queued
            .unwrap_or_else(|error| self.queue.note_error(Owner::Transfer(started.ticket), error));
        self.started.push_back(started);
    }

    pub fn has_writes(&self) -> bool {
        self.started.iter().any(|started| started.is_write)
    }

    /// Writes are answered in order, or a successor could repeat one after a newer one.
    fn answer_finished(&mut self) {
        let (mut index, mut is_write_behind) = (0, false);
        while let Some(&Started { ticket, is_write, .. }) = self.started.get(index) {
            if is_write && is_write_behind || self.queue.holds(Owner::Transfer(ticket)) {
                (index, is_write_behind) = (index + 1, is_write_behind || is_write);
                continue;
            }
            let escaped = self.started.remove(index).map(|it| it.escaped).unwrap_or_default();
            let outcome = self.queue.outcome(Owner::Transfer(ticket));
            if outcome.is_ok() {
                for frame in escaped {
                    let mut contents = self.cache.to_vec(frame);
                    unescape(&mut contents);
                    self.cache.write(frame.offset, &contents);
                }
            }
            self.answer(ticket, &outcome.map(|()| 0));
        }
    }

    pub fn answer(&mut self, ticket: Ticket, reply: &Result<u64>) {
        self.requests.answer(&*self.context.host, ticket, reply, &mut self.scratch);
        self.context.host.wake(Service::FsServer);
    }
}
