//! The disk as the store and the logs use it.
//!
//! Reads and writes are queued, and run behind the caller's back. Their errors are collected by
//! [`DiskClient::drain`]. While anything here waits, fs-server's [`Requests`] go on.
//!
//! A flush goes ahead of the first change. What this server has read may have been written by a
//! predecessor, or by another program that died, and lie in the disk's volatile cache only. To
//! build on a commit record or an emptied log that a power cut then takes back would be fatal.

use keelfs_base::{MAPPED_START_BYTES, Result};
use keelfs_wire::disk::Request;
use keelfs_wire::{Context, Region, Ring, Span, Ticket, Window};

use crate::layout::STAGING;
use crate::queue::{Owner, Queue};
use crate::requests::Requests;

/// How often a read is tried when there is nobody to hand its failure to.
const READ_ATTEMPTS: usize = 4;
/// With this many requests in flight, the caller waits. The rest of the ring is for reads.
const BACKLOG_MAX_REQUESTS: usize = 64;

pub struct DiskClient {
    pub context: Context,
    pub memory: Window,
    pub requests: Requests,
    owner: Owner,
    has_flushed: bool,
    staging_used: usize,
}

impl DiskClient {
    #[allow(unsafe_code)]
    pub fn connect(context: Context, cache: Region, requests: Ring, ring: Ring) -> Self {
        let queue = Queue::connect(context.clone(), ring);
        Self {
            requests: Requests::new(context.clone(), cache.clone(), requests, queue),
            context,
            // SAFETY: it borrows staging buffers, once no transfer uses them, and for reading the
            // frames of the commit under way, which fs-server leaves alone until it is answered.
            memory: unsafe { Window::new(cache) },
            owner: Owner::Server,
            has_flushed: false,
            staging_used: 0,
        }
    }

    pub fn read(&mut self, offset: u64, into: Span) {
        self.queue().transfer(Owner::Server, false, offset, into);
    }

    pub fn write(&mut self, offset: u64, from: Span) {
        self.flush_before_first_change();
        let owner = self.owner;
        self.queue().transfer(owner, true, offset, from);
    }

    /// Has `queue` make the writes of a request, which is answered when they are done.
    pub fn write_for(&mut self, ticket: Ticket, queue: impl FnOnce(&mut Self) -> Result<()>) {
        self.owner = Owner::Transfer(ticket);
        let queued = queue(self);
        self.owner = Owner::Server;
        self.requests.watch_write(ticket, queued);
    }

    pub fn discard(&mut self, offset: u64, len: u64) {
        let mapped = MAPPED_START_BYTES.saturating_sub(offset).min(len);
        if mapped > 0 {
            self.zero(offset, mapped);
        }
        if len > mapped {
            let (offset, len) = (offset + mapped, len - mapped);
            self.flush_before_first_change();
            self.queue().push(Owner::Server, Request::Discard { offset, len });
        }
    }

    pub fn zero(&mut self, offset: u64, len: u64) {
        self.flush_before_first_change();
        self.queue().push(Owner::Server, Request::Zero { offset, len });
    }

    fn flush_before_first_change(&mut self) {
        if !self.has_flushed {
            self.queue_flush();
        }
    }

    /// Makes everything queued so far durable. If a write fails, disk-driver fails the flush.
    pub fn flush(&mut self) -> Result<()> {
        self.start_flush();
        self.drain()
    }

    /// Queues a flush. A later change reaches the disk only once it has succeeded.
    ///
    /// fs-server's writes are answered first. A successor would repeat them, and the older of two
    /// to one block must not land again once a commit counts on the newer.
    pub fn start_flush(&mut self) {
        self.queue_flush();
        self.wait_while(Requests::has_writes);
    }

    fn queue_flush(&mut self) {
        let owner = self.owner;
        self.queue().push(owner, Request::Flush);
        self.has_flushed = true;
    }

    pub fn size(&mut self) -> Result<u64> {
        self.queue().push(Owner::Server, Request::Size);
        self.drain().map(|()| self.requests.queue.disk_bytes)
    }

    /// Reads into a staging buffer and waits for it. A failure is tried again.
    pub fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let buffer = self.stage(len)?;
        self.read_with_retries(offset, buffer)?;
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
    pub fn read_with_retries(&mut self, offset: u64, into: Span) -> Result<()> {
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
        let is_idle = !self.requests.queue.holds(Owner::Server);
        if is_idle || self.staging_used + len > STAGING.len {
            self.drain()?;
            self.staging_used = 0;
        }
        let buffer = Span::new(self.staging_used, len).within(STAGING.len)?;
        self.staging_used = buffer.end();
        Ok(Span::new(STAGING.offset + buffer.offset, len))
    }

    /// Waits for what the server itself has queued, and takes the first of its errors.
    pub fn drain(&mut self) -> Result<()> {
        self.requests.queue.dispatch();
        self.wait_while(|requests| requests.queue.holds(Owner::Server));
        self.requests.queue.outcome(Owner::Server)
    }

    pub fn wait_while(&mut self, is_busy: impl Fn(&Requests) -> bool) {
        while is_busy(&self.requests) {
            self.context.host.wait(&|| self.requests.has_news());
            self.requests.advance();
        }
    }

    /// The queue, once our own share of it is short.
    fn queue(&mut self) -> &mut Queue {
        let owner = self.owner;
        self.wait_while(|requests| requests.queue.holds_many(owner, BACKLOG_MAX_REQUESTS));
        &mut self.requests.queue
    }
}
