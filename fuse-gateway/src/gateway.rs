//! What all requests share, and how an inode that the kernel names stays the one that it means.
//!
//! The kernel names files by number, and fs-server gives a free number to the next new file at
//! once. So a request uses a number only while a handle holds the inode: an open file's, or a
//! pin. Only recently used inodes keep their pins. Another is pinned again on its next use,
//! and a different generation then means `ESTALE`, upon which the kernel looks the path up anew.
//! A request may wait before it uses the number, so until it ends the inode keeps some handle.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use keelfs_base::{Credentials, Errno, Ino, Kind, Result, Stat, Timestamp};
use keelfs_wire::file::{
    BlockingPolicy, Envelope, Forecast, Handle, Lock, MAX_HANDLES, Node, OpenFlags, Place, Reply,
    Request,
};
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{ControlPage, Span};

use crate::buffers::{Buffer, FOR_ANSWERS, Pool};
use crate::caller::Caller;
use crate::config::MountConfig;
use crate::flusher::Flusher;
use crate::image_file::HostCache;
use crate::kernel::connection::Connection;
use crate::leases::Leases;
use crate::link::{Call, Link};
use crate::locations::{Locations, Version};
use crate::state::handles::{self, Handles, OpenFile, OwnedHandle, Use};
use crate::state::inodes::{Inodes, Known};
use crate::state::notifications::{CACHED_NAMES, Entry, INVALIDATIONS, invalidate_all};
use crate::state::offsets::Offsets;
use crate::state::records::{Record, Records};
use crate::state::recovery::RecoveryState;
use crate::tasks::{Queue, Scheduler, TaskId};

/// For what the notifier can invalidate.
pub const LONG_LIFETIME_SECONDS: u64 = 3600;
/// For a name that there is no room to remember.
const SHORT_LIFETIME_SECONDS: u64 = 1;
/// The rest of the handles are for open files and unlinked inodes.
const PINS_MAX: usize = MAX_HANDLES as usize / 4;
/// An operation submits this many calls at most between two waits.
const CALLS_AT_ONCE: usize = 2;

/// A call that has been deferred this often stays in the ring, and holds up those behind it.
const OFFERS_MAX: u32 = 256;

/// A write that bypasses the kernel's cache, until it is answered.
pub struct UncachedWrite {
    pub ino: Ino,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// Counts what a task on [`Volatile::for_events`] may be waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Events {
    ring: u32,
    flushes: u64,
}

/// A request that waits for a lock.
#[derive(Clone, Copy)]
pub struct LockWaiter {
    pub unique: u64,
    pub caller: Caller,
    pub handle: Handle,
    pub lock: Lock,
}

/// What needs no successor: each starts out empty.
#[derive(Default)]
pub struct Volatile {
    /// Oldest first. Some have been closed since.
    pins: RefCell<VecDeque<(Ino, Handle)>>,
    /// The inodes that unfinished tasks have got from [`Gateway::hold`].
    in_use: RefCell<Vec<(TaskId, Ino)>>,
    /// How many pins are all that keeps an inode.
    unlinked: Cell<usize>,
    other_calls: Cell<u64>,
    pub locations: RefCell<Locations>,
    pub uncached_writes: RefCell<Vec<Rc<UncachedWrite>>>,
    pub lock_waiters: RefCell<Vec<LockWaiter>>,
    /// The requests that the kernel has asked to have interrupted.
    pub interrupted: RefCell<Vec<u64>>,
    /// Counts the times that the kernel was found to have no `FORGET` waiting.
    pub drains: Cell<u64>,
    /// Since the last sync began.
    pub has_changes: Cell<bool>,
    syncs_begun: Cell<u64>,
    last_sync: RefCell<(u64, Option<keelfs_base::Error>)>,
    /// Woken when anything may have come free, when the [`Events`] move, and by a drain.
    pub for_room: Queue,
    pub for_events: Queue,
    pub for_drain: Queue,
    for_sync: Queue,
}

pub struct Gateway {
    pub config: MountConfig,
    pub device: Arc<dyn Connection>,
    pub state: RecoveryState,
    pub control_page: ControlPage,
    pub host_cache: Option<Box<dyn HostCache>>,
    pub clock: Box<dyn Fn() -> Timestamp>,
    pub leases: RefCell<Leases>,
    pub link: Link,
    /// A sync holds up the calls behind it, so it has a ring of its own.
    pub sync_link: Link,
    pub pool: Rc<Pool>,
    pub scheduler: Scheduler,
    pub handles: Handles,
    pub inodes: Inodes,
    pub offsets: Offsets,
    pub records: Records,
    pub notifier: Arc<Doorbell>,
    pub flusher: Flusher,
    pub volatile: Volatile,
}

pub fn into_stat(reply: Result<Reply>) -> Result<Stat> {
    match reply? {
        Reply::Stat(stat) => Ok(stat),
        _ => Err(Errno::EPROTO.into()),
    }
}

/// Calls.
impl Gateway {
    pub async fn room(&self) {
        let has_room = || self.link.has_room_for(CALLS_AT_ONCE) && self.records.has_room();
        self.scheduler.until(&self.volatile.for_room, || has_room().then_some(())).await;
    }

    /// Comes after [`Self::room`].
    pub fn submit_as(
        &self,
        caller: Credentials,
        request: Request<'_>,
        record: Option<Record>,
    ) -> Result<Call<'_>> {
        self.count(&request);
        self.link.submit(&self.scheduler, &Envelope { caller, request }, None, record)
    }

    /// Comes after [`Self::room`]. `buffer` is the one that the request names.
    pub fn submit_forecast(
        &self,
        request: Request<'_>,
        forecast: Forecast,
        buffer: Option<Buffer>,
    ) -> Result<()> {
        self.state.kill_point();
        self.volatile.other_calls.update(|count| count + 1);
        self.link.write_behind(request, forecast, buffer)
    }

    fn count(&self, request: &Request<'_>) {
        use Request::{
            Access, GetFlags, GetXattr, Lease, ListXattrs, Locate, MarkAccessed, Open, Read,
            ReadDir, ReadLink, Seek, Stat, StatVolume,
        };
        self.state.kill_point();
        match request {
            Read { .. } | Locate { .. } => return,
            Open { create: None, .. } | Stat { .. } | Access { .. } | ReadLink { .. } => {}
            ReadDir { .. } | Seek { .. } | GetXattr { .. } | ListXattrs { .. } => {}
            StatVolume | GetFlags { .. } | Lease { .. } | MarkAccessed { .. } => {}
            Request::Unlink { .. } | Request::RemoveDir { .. } => {
                self.leases.borrow_mut().revoke_for_removal();
            }
            _ => self.leases.borrow_mut().revoke(),
        }
        self.volatile.other_calls.update(|count| count + 1);
    }

    pub fn version(&self) -> Version {
        let (other_calls, events) = (self.volatile.other_calls.get(), self.link.ring.events());
        Version { other_calls, events, commits: self.control_page.commits() }
    }

    /// Like [`Self::submit`], for a call that fs-server may defer, unless it often has.
    fn offer(&self, request: Request<'_>, offers_before: u32) -> Result<Call<'_>> {
        if offers_before >= OFFERS_MAX {
            return self.submit(request);
        }
        self.count(&request);
        let envelope = Envelope { caller: Credentials::default(), request };
        self.link.submit(&self.scheduler, &envelope, Some(BlockingPolicy::NoWait), None)
    }

    #[inline]
    pub fn events(&self) -> Events {
        Events { ring: self.link.ring.events(), flushes: self.flusher.done() }
    }

    /// Has the kernel write back and drop the pages with these bytes. Not for a request that holds
    /// a message's buffer, nor for a truncation: the kernel's writes could not get past either.
    pub async fn flush_pages(&self, ino: Ino, bytes: Range<u64>) {
        if !bytes.is_empty() {
            let number = self.flusher.start(self.config.node(ino), bytes);
            let is_done = || (self.flusher.done() >= number).then_some(());
            self.scheduler.until(&self.volatile.for_events, is_done).await;
        }
    }

    /// Waits until a call that was deferred is worth another try.
    async fn await_event(&self, seen: u32) {
        let has_moved = || (self.link.ring.events() != seen).then_some(());
        self.scheduler.until(&self.volatile.for_events, has_moved).await;
    }

    pub fn submit(&self, request: Request<'_>) -> Result<Call<'_>> {
        self.submit_as(Credentials::default(), request, None)
    }

    /// For a request that may run twice.
    pub async fn call(&self, request: Request<'_>) -> Result<Reply> {
        let mut offers = 0;
        loop {
            self.room().await;
            match self.offer(request, offers)?.await? {
                Reply::WouldBlock { events } => self.await_event(events).await,
                reply => return Ok(reply),
            }
            offers += 1;
        }
    }

    pub fn try_buffer(&self, len: usize) -> Option<Buffer> {
        self.pool.take(FOR_ANSWERS, len)
    }

    /// For a request that fills a buffer. Returns the part that was filled.
    pub async fn fetch<'r>(
        &self,
        max_bytes: usize,
        request: impl Fn(Span) -> Request<'r>,
    ) -> Result<(Buffer, Reply)> {
        let take = || self.try_buffer(max_bytes).filter(|_| self.link.has_room_for(CALLS_AT_ONCE));
        let mut offers = 0;
        loop {
            let buffer = self.scheduler.until(&self.volatile.for_room, take).await;
            let call = self.offer(request(buffer.span), offers)?.with(buffer);
            let (buffer, reply) = call.filled().await?;
            let Reply::WouldBlock { events } = reply else { return Ok((buffer, reply)) };
            drop(buffer);
            self.await_event(events).await;
            offers += 1;
        }
    }

    pub async fn open(&self, at: Place<'_>, flags: OpenFlags) -> Result<(OwnedHandle<'_>, Stat)> {
        let mut owned = self.handles.take()?;
        let opened =
            self.call(Request::Open { at, handle: owned.handle, flags, create: None }).await;
        owned.may_be_open = opened.is_ok();
        Ok((owned, into_stat(opened)?))
    }

    /// Makes every answered change durable. Those who ask during a commit share the next one.
    pub async fn sync(&self) -> Result<()> {
        let Volatile { syncs_begun, last_sync, for_sync, .. } = &self.volatile;
        let wanted = syncs_begun.get() + 1;
        let is_our_turn = || {
            let done = last_sync.borrow().0;
            (done >= wanted || done == syncs_begun.get()).then_some(done < wanted)
        };
        if self.scheduler.until(for_sync, is_our_turn).await {
            syncs_begun.set(wanted);
            self.volatile.has_changes.set(false);
            // Dead gateways may each have left a sync in the ring.
            let has_caught_up = self.link.mark_behind();
            let is_ready = || (has_caught_up() && self.sync_link.has_room_for(1)).then_some(());
            self.scheduler.until(&self.volatile.for_room, is_ready).await;
            let envelope = Envelope { caller: Credentials::default(), request: Request::Sync };
            let call = self.sync_link.submit(&self.scheduler, &envelope, None, None);
            let outcome = async { call?.await }.await;
            last_sync.replace((wanted, outcome.err()));
            self.scheduler.wake_all(for_sync);
        }
        last_sync.borrow().1.clone().map_or(Ok(()), Err)
    }

    /// The kernel forgets a removed file before `unlink` returns, but may tell us only after
    /// later requests. This lets that news in first, and with it the file's space.
    pub async fn await_freed_space(&self) {
        let Volatile { unlinked, drains, for_drain, .. } = &self.volatile;
        if unlinked.get() > 0 {
            let before = drains.get();
            self.scheduler.until(for_drain, || (drains.get() != before).then_some(())).await;
        }
    }
}

/// Inodes.
impl Gateway {
    /// Counts what a predecessor's handles are for.
    pub fn take_over_handles(&self) {
        for (handle, purpose) in handles::all(&self.state) {
            match purpose {
                Use::File(file) => self.inodes.count_open(file),
                Use::Pin { ino, is_unlinked } => {
                    let Some(mut known) = self.inodes.known(ino) else { continue };
                    known.pin = Some(handle);
                    self.volatile.pins.borrow_mut().push_back((ino, handle));
                    self.volatile.unlinked.update(|count| count + usize::from(is_unlinked));
                }
                Use::Free | Use::Unassigned => {}
            }
        }
    }

    /// Makes a handle the kernel's, as part of the step that replies.
    pub fn keep_open(&self, owned: OwnedHandle<'_>, file: OpenFile) -> Handle {
        self.inodes.count_open(file);
        owned.keep(Use::File(file))
    }

    /// Whether the kernel may hold stores through a mapping of which it has told us nothing.
    pub fn may_be_mapped(&self, ino: Ino) -> bool {
        self.inodes.known(ino).is_some_and(|known| known.mappers > 0)
    }

    pub fn known(&self, ino: Ino) -> Result<RefMut<'_, Known>> {
        Ok(self.inodes.known(ino).ok_or(Errno::ESTALE)?)
    }

    fn is_in_use(&self, ino: Ino) -> bool {
        self.volatile.in_use.borrow().iter().any(|it| it.1 == ino)
    }

    /// Ends what the current task has got from [`Self::hold`].
    pub fn end_holds(&self) {
        self.volatile.in_use.borrow_mut().retain(|it| it.0 != self.scheduler.current());
    }

    /// Comes before a file's close, which may take the handle that another request counts on.
    pub async fn pin_if_in_use(&self, ino: Ino) {
        let is_last = self.inodes.known(ino).is_some_and(|it| it.opens == 1 && it.pin.is_none());
        if is_last
            && self.is_in_use(ino)
            && let Ok((owned, _)) = self.open_known(ino, OpenFlags::empty()).await
        {
            self.pin(ino, owned);
        }
    }

    /// The inode as requests may name it, until [`Self::end_holds`].
    pub async fn hold(&self, ino: Ino) -> Result<Node> {
        self.volatile.in_use.borrow_mut().push((self.scheduler.current(), ino));
        if self.known(ino).map(|known| !known.is_held())? {
            let (owned, _) = self.open_known(ino, OpenFlags::empty()).await?;
            self.pin(ino, owned);
        }
        Ok(Node::Inode(ino))
    }

    pub async fn child<'n>(&self, directory: Ino, name: &'n [u8]) -> Result<Place<'n>> {
        Ok(Place { base: self.hold(directory).await?, path: name, follow: false })
    }

    /// Opens an inode, if it is still the file that the kernel knows.
    pub async fn open_known(&self, ino: Ino, flags: OpenFlags) -> Result<(OwnedHandle<'_>, Stat)> {
        let (owned, stat) = self.open(Node::Inode(ino).into(), flags).await?;
        if self.inodes.generation(ino) != Some(stat.generation) {
            return Err(Errno::ESTALE.into());
        }
        self.known(ino)?.refresh(&stat);
        Ok((owned, stat))
    }

    pub async fn stat(&self, ino: Ino) -> Result<Stat> {
        let at = self.hold(ino).await?.into();
        let stat = into_stat(self.call(Request::Stat { at }).await)?;
        self.known(ino)?.refresh(&stat);
        Ok(stat)
    }

    /// Makes a handle the inode's pin, or closes it if none is needed.
    pub fn pin(&self, ino: Ino, owned: OwnedHandle<'_>) {
        let Some(mut known) = self.inodes.known(ino).filter(|known| known.pin.is_none()) else {
            return;
        };
        let handle = owned.keep(Use::Pin { ino, is_unlinked: false });
        known.pin = Some(handle);
        drop(known);
        let mut pins = self.volatile.pins.borrow_mut();
        pins.push_back((ino, handle));
        if pins.len() > PINS_MAX
            && let Some(oldest) = pins.iter().position(|it| !self.is_in_use(it.0))
            && let Some((ino, old)) = pins.remove(oldest)
            // Both numbers are soon used again, so an entry that was closed can equal the new one.
            && old != handle
            && self.handles.get(old) == (Use::Pin { ino, is_unlinked: false })
            && let Some(mut known) = self.inodes.known(ino)
        {
            known.pin = None;
            self.handles.release(old);
        }
    }

    pub fn is_unlinked(&self, ino: Ino) -> bool {
        let pin = self.inodes.known(ino).and_then(|known| known.pin);
        pin.is_some_and(|pin| self.handles.get(pin) == Use::Pin { ino, is_unlinked: true })
    }

    /// The pin of an unlinked inode may be all that keeps it, so it stays until the kernel forgets.
    pub fn set_unlinked(&self, ino: Ino, is_unlinked: bool) {
        let pin = self.inodes.known(ino).and_then(|known| known.pin);
        if let Some(pin) = pin.filter(|_| self.is_unlinked(ino) != is_unlinked) {
            self.handles.set(pin, Use::Pin { ino, is_unlinked });
            self.volatile.unlinked.update(|count| if is_unlinked { count + 1 } else { count - 1 });
        }
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        if let Some(pin) =
            (ino != self.config.root).then(|| self.inodes.forget(ino, lookups)).flatten()
        {
            let was_unlinked = self.handles.get(pin) == Use::Pin { ino, is_unlinked: true };
            self.volatile.unlinked.update(|count| count - usize::from(was_unlinked));
            self.handles.release(pin);
        }
    }

    /// For how many seconds the kernel may trust what it is about to be told of a name.
    pub fn cache_name(&self, directory: Ino, name: &[u8], target: Option<&Stat>) -> u64 {
        if self.config.ignores_case {
            target.filter(|it| it.kind == Kind::File).inspect(|it| self.evict_if_outdated(it.ino));
            return 0;
        }
        if !self.config.is_shared && !self.config.evicts_changed_files() {
            return LONG_LIFETIME_SECONDS;
        }
        let was_crowded = CACHED_NAMES.is_crowded(&self.state);
        let file = target.filter(|it| self.config.evicts_changed_files() && it.kind == Kind::File);
        let file = file.map(|it| it.ino);
        let is_noted = CACHED_NAMES.push(&self.state, Entry { ino: directory, name, file });
        file.into_iter().for_each(|file| self.evict_if_outdated(file));
        if !was_crowded && CACHED_NAMES.is_crowded(&self.state) {
            self.notifier.ring();
        }
        if is_noted { LONG_LIFETIME_SECONDS } else { SHORT_LIFETIME_SECONDS }
    }

    /// Tries again to make the kernel forget a file whose size it may have wrong. An earlier try
    /// fails while the file is in use.
    pub fn evict_if_outdated(&self, ino: Ino) {
        let is_closed = || self.inodes.known(ino).is_some_and(|known| known.opens == 0);
        if self.config.writeback && self.inodes.is_touched_itself(ino) && is_closed() {
            self.invalidate(ino, b"");
        }
    }

    /// Has the kernel drop an inode or, given one, a name in a directory. That may have to wait for
    /// a request to be answered, so it happens a moment later.
    pub fn invalidate(&self, ino: Ino, name: &[u8]) {
        if !INVALIDATIONS.push(&self.state, Entry { ino, name, file: None }) {
            invalidate_all(&self.state);
        }
        self.notifier.ring();
    }

    /// The same for every inode, and for every name in [`CACHED_NAMES`].
    pub fn invalidate_all(&self) {
        invalidate_all(&self.state);
        self.notifier.ring();
    }
}
