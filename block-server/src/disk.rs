//! block-server's end of the disk ring.
//!
//! Reads and writes are queued, merged with their neighbours, and run behind the caller's
//! back. Their errors are collected by [`Disk::drain`] or [`Disk::outcome`].
//!
//! A flush goes ahead of the first change. What this server has read may have been written by a
//! predecessor, or by another program that died, and lie in the disk's volatile cache only. To
//! build on a commit record or an emptied log that a power cut then takes back would be fatal.

use std::collections::VecDeque;

use keelfs_wire::disk::{MAX_SPANS, RING, Request};
use keelfs_wire::{Context, Fault, Region, Result, Ring, Service, Span, Ticket, Window};

use crate::layout::STAGING;

/// How often a read is tried when there is nobody to hand its failure to.
const READ_ATTEMPTS: usize = 4;

/// A transfer that may still grow.
struct Batch {
    is_write: bool,
    offset: u64,
    end: u64,
    spans: Vec<Span>,
}

pub struct Disk {
    pub context: Context,
    pub memory: Window,
    ring: Ring,
    batch: Option<Batch>,
    /// The oldest request whose reply has not been read.
    reaped: Ticket,
    errors: VecDeque<(Ticket, Fault)>,
    last_reply: u64,
    has_flushed: bool,
    staging_used: usize,
    scratch: Vec<u8>,
}

impl Disk {
    /// Waits for what a predecessor left queued: it must not land after our own writes, and it
    /// may still be using the staging buffers.
    pub fn connect(context: Context, cache: Region, ring: Ring) -> Self {
        context.host.wake(Service::DiskDriver);
        context.host.wait(&|| ring.is_drained());
        Self {
            context,
            memory: Window::new(cache),
            reaped: ring.submitted(),
            ring,
            batch: None,
            errors: VecDeque::new(),
            last_reply: 0,
            has_flushed: false,
            staging_used: 0,
            scratch: Vec::new(),
        }
    }

    pub fn read(&mut self, offset: u64, into: Span) {
        self.transfer(false, offset, into);
    }

    pub fn write(&mut self, offset: u64, from: Span) {
        self.settle();
        self.transfer(true, offset, from);
    }

    pub fn discard(&mut self, offset: u64, len: u64) {
        self.settle();
        self.dispatch();
        self.submit(&Request::Discard { offset, len });
    }

    fn settle(&mut self) {
        if !self.has_flushed {
            self.start_flush();
        }
    }

    /// Makes everything queued so far durable. If a write fails, disk-driver fails the flush.
    pub fn flush(&mut self) -> Result<()> {
        self.start_flush();
        self.drain()
    }

    /// Queues a flush. What is queued after it reaches the disk only once it has succeeded.
    pub fn start_flush(&mut self) {
        self.dispatch();
        self.submit(&Request::Flush);
        self.has_flushed = true;
    }

    pub fn size(&mut self) -> Result<u64> {
        self.dispatch();
        self.submit(&Request::Size);
        self.drain().map(|()| self.last_reply)
    }

    /// Reads into a staging buffer and waits for it. A failure is tried again.
    pub fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let buffer = self.stage(len)?;
        self.read_patiently(offset, buffer)?;
        Ok(self.memory.bytes(buffer))
    }

    /// The same for bytes that may not all be needed, and so are tried only once.
    pub fn read_ahead(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let buffer = self.stage(len)?;
        self.read(offset, buffer);
        self.drain()?;
        Ok(self.memory.bytes(buffer))
    }

    /// Reads and waits, a few times if that fails.
    pub fn read_patiently(&mut self, offset: u64, into: Span) -> Result<()> {
        self.drain()?;
        let mut attempt = || {
            self.read(offset, into);
            self.drain()
        };
        (1..READ_ATTEMPTS).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
    }

    /// Queues a write of private bytes.
    pub fn write_bytes(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let buffer = self.stage(bytes.len())?;
        self.memory.bytes_mut(buffer).copy_from_slice(bytes);
        self.write(offset, buffer);
        Ok(())
    }

    /// A buffer of at most [`STAGING`]'s size. Queue its transfer before the next call, and do
    /// not count on its contents after that call.
    pub fn stage(&mut self, len: usize) -> Result<Span> {
        let is_idle = self.batch.is_none() && self.reaped == self.ring.submitted();
        if is_idle || self.staging_used + len > STAGING.len {
            self.drain()?;
            self.staging_used = 0;
        }
        let buffer = Span::new(self.staging_used, len).within(STAGING.len)?;
        self.staging_used = buffer.end();
        Ok(Span::new(STAGING.offset + buffer.offset, len))
    }

    /// Starts everything queued. It is done when [`Self::has_reached`] the returned mark.
    pub fn dispatch(&mut self) -> Ticket {
        if let Some(Batch { is_write, offset, spans, .. }) = self.batch.take() {
            self.submit(&match is_write {
                true => Request::Write { offset, from: spans },
                false => Request::Read { offset, into: spans },
            });
        }
        self.ring.submitted()
    }

    pub fn has_reached(&self, mark: Ticket) -> bool {
        self.ring.completed() >= mark
    }

    /// Waits for the requests before `mark`, and takes the first of their errors.
    pub fn outcome(&mut self, mark: Ticket) -> Result<()> {
        self.reap_until(mark);
        let failed = self.errors.iter().take_while(|(ticket, _)| *ticket < mark).count();
        self.errors.drain(..failed).next().map_or(Ok(()), |(_, fault)| Err(fault))
    }

    pub fn drain(&mut self) -> Result<()> {
        let mark = self.dispatch();
        self.outcome(mark)
    }

    fn transfer(&mut self, is_write: bool, offset: u64, span: Span) {
        let extends = |batch: &Batch| {
            batch.is_write == is_write && batch.end == offset && batch.spans.len() < MAX_SPANS
        };
        if !self.batch.as_ref().is_some_and(extends) {
            self.dispatch();
        }
        let batch =
            self.batch.get_or_insert(Batch { is_write, offset, end: offset, spans: Vec::new() });
        batch.end = batch.end.saturating_add(span.len as u64);
        match batch.spans.last_mut() {
            Some(last) if last.end() == span.offset => last.len += span.len,
            _ => batch.spans.push(span),
        }
    }

    fn submit(&mut self, request: &Request) {
        let next = self.ring.submitted();
        if next.0 - self.reaped.0 == RING.slots as u64 {
            self.reap_until(Ticket(next.0 - RING.slots as u64 / 2));
        }
        self.context.host.step();
        if let Err(fault) = self.ring.submit(request, &mut self.scratch) {
            // No request outgrows a slot. If one did, no later flush may vouch for it.
            self.context.board.fail(Some(Service::BlockServer), &fault);
            self.errors.push_back((Ticket(next.0.saturating_sub(1)), fault));
        }
        self.context.host.step();
        self.context.host.wake(Service::DiskDriver);
    }

    fn reap_until(&mut self, mark: Ticket) {
        if !self.has_reached(mark) {
            self.context.host.wait(&|| self.has_reached(mark));
        }
        while self.reaped < mark {
            match self.ring.reply(self.reaped, &mut self.scratch) {
                Ok(reply) => self.last_reply = reply,
                Err(fault) => self.errors.push_back((self.reaped, fault)),
            }
            self.reaped = self.reaped.next();
        }
    }
}
