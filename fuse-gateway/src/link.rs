//! The gateway's channel to fs-server, and the numbers of its handles.

use libfs::raw::Channel;
use libfs::raw::wire::file::{
    Creation, Handle, MAX_HANDLES, Node, OpenFlags, Place, Reply, Request,
};
use libfs::raw::wire::{Credentials, Errno, Result, Span, Stat, Ticket};

pub type Opened = (Handle, Stat);

/// A smaller read is not the kernel's read-ahead, and says nothing about the next.
const SEQUENTIAL_MIN_BYTES: usize = 64 << 10;

/// A read, and the state of the ring: any request since, or any change by another client,
/// makes it a different one.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Expected {
    handle: Handle,
    offset: u64,
    len: usize,
    submitted: Ticket,
    events: u32,
}

pub struct Link {
    channel: Channel,
    /// The read that would continue the last one, and its buffer if it is in flight already.
    next_read: Option<(Expected, Option<Span>)>,
    /// The lowest number that has never been used.
    unused: u32,
    closed: Vec<Handle>,
}

impl Link {
    pub fn new(channel: Channel) -> Self {
        Self { channel, next_read: None, unused: 0, closed: Vec::new() }
    }

    /// Replies that are still owed belong to closes and guessed reads, which nobody awaits.
    fn reserve(&mut self, len: usize) -> Result<Span> {
        loop {
            if let Some(span) = self.channel.reserve(len) {
                return Ok(span);
            }
            let _ = self.channel.next_reply().ok_or(Errno::E2BIG)?;
        }
    }

    pub fn call(&mut self, request: Request<'_>) -> Result<Reply> {
        self.reserve(0)?;
        self.channel.call(request)
    }

    pub fn call_for_stat(&mut self, request: Request<'_>) -> Result<Stat> {
        into_stat(self.call(request)?)
    }

    /// For a request that carries bytes.
    pub fn call_with<'r>(
        &mut self,
        bytes: &[u8],
        request: impl FnOnce(Span) -> Request<'r>,
    ) -> Result<Reply> {
        let span = self.reserve(bytes.len())?;
        self.channel.buffer_mut(span).copy_from_slice(bytes);
        self.channel.call(request(span))
    }

    /// For a request that fills a buffer. Returns the part that was filled.
    pub fn fetch<'r>(
        &mut self,
        max_bytes: usize,
        request: impl FnOnce(Span) -> Request<'r>,
    ) -> Result<(&[u8], Reply)> {
        let span = self.reserve(max_bytes)?;
        let reply = self.channel.call(request(span))?;
        let (Reply::Length(len) | Reply::Entries { len, .. } | Reply::Changes { len, .. }) = reply
        else {
            return Err(Errno::EPROTO.into());
        };
        Ok((self.channel.buffer(Span::new(span.offset, span.len.min(len as usize))), reply))
    }

    /// In a run of reads, fs-server fills the next buffer while the kernel takes this one.
    pub fn read(&mut self, handle: Handle, offset: u64, len: usize) -> Result<&[u8]> {
        let ring = self.channel.transport().ring();
        let this =
            Expected { handle, offset, len, submitted: ring.submitted(), events: ring.events() };
        let expected = self.next_read.take().filter(|(expected, _)| *expected == this);
        let span = match expected {
            Some((_, Some(span))) => span,
            _ => self.start_read(handle, offset, len)?,
        };
        while self.channel.in_flight() > 1 {
            self.channel.next_reply();
        }
        let end = offset.saturating_add(len as u64);
        // Two buffers of the largest read take half of the ring, so this one is not given up.
        let is_sequential = expected.is_some() && len >= SEQUENTIAL_MIN_BYTES;
        let ahead = is_sequential.then(|| self.start_read(handle, end, len)).transpose()?;
        let submitted = self.channel.transport().ring().submitted();
        self.next_read = Some((Expected { offset: end, submitted, ..this }, ahead));
        let Some(Reply::Length(filled)) = self.channel.next_reply().transpose()? else {
            return Err(Errno::EPROTO.into());
        };
        Ok(self.channel.buffer(Span::new(span.offset, len.min(filled as usize))))
    }

    fn start_read(&mut self, handle: Handle, offset: u64, len: usize) -> Result<Span> {
        let into = self.reserve(len)?;
        self.channel.submit(Request::Read { file: Node::Handle(handle), offset, into })?;
        Ok(into)
    }

    /// Runs `work` as someone other than root.
    pub fn acting_as<T>(&mut self, caller: Credentials, work: impl FnOnce(&mut Self) -> T) -> T {
        self.channel.set_caller(caller);
        let outcome = work(self);
        self.channel.set_caller(Credentials::default());
        outcome
    }

    fn free_handle(&mut self) -> Result<Handle> {
        if self.closed.is_empty() && self.unused < MAX_HANDLES {
            self.closed.push(Handle(self.unused));
            self.unused += 1;
        }
        Ok(self.closed.pop().ok_or(Errno::ENFILE)?)
    }

    pub fn open(
        &mut self,
        at: Place<'_>,
        flags: OpenFlags,
        create: Option<Creation>,
    ) -> Result<Opened> {
        let handle = self.free_handle()?;
        let opened = self.call_for_stat(Request::Open { at, handle, flags, create });
        self.settle(handle, opened)
    }

    /// Opens what `at` names, if anything, and then makes `request`, with one wait for both.
    pub fn open_then(
        &mut self,
        at: Place<'_>,
        request: Request<'_>,
    ) -> Result<(Option<Opened>, Result<Reply>)> {
        while self.channel.in_flight() > 1 {
            self.channel.next_reply();
        }
        let (owed, handle) = (self.channel.in_flight(), self.free_handle()?);
        let open = Request::Open { at, handle, flags: OpenFlags::empty(), create: None };
        let submitted = [open, request].map(|request| self.channel.submit(request));
        let mut replies = std::iter::from_fn(|| self.channel.next_reply()).skip(owed);
        let [opened, outcome] = submitted.map(|submitted| {
            submitted.and_then(|()| replies.next().unwrap_or(Err(Errno::EPROTO.into())))
        });
        Ok((self.settle(handle, opened.and_then(into_stat)).ok(), outcome))
    }

    fn settle(&mut self, handle: Handle, opened: Result<Stat>) -> Result<Opened> {
        if opened.is_err() {
            self.closed.push(handle);
        }
        Ok((handle, opened?))
    }

    /// Does not wait. Requests are served in order, so the number is free at once.
    pub fn close(&mut self, handle: Handle) {
        if self.reserve(0).and_then(|_| self.channel.submit(Request::Close { handle })).is_ok() {
            self.closed.push(handle);
        }
    }
}

fn into_stat(reply: Reply) -> Result<Stat> {
    match reply {
        Reply::Stat(stat) => Ok(stat),
        _ => Err(Errno::EPROTO.into()),
    }
}
