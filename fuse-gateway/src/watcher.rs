//! The thread that hears of other clients' work: it takes back what the kernel has cached, and
//! tries waiting locks again.
//!
//! It asks on the gateway's own channel, because fs-server reports to each client the changes
//! of all the others. It tells the kernel without holding the gateway: the kernel may first
//! wait for a request to be answered.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::Notifier;
use libfs::raw::wire::file::{Change, Reply, Request};
use libfs::raw::wire::{Errno, Ino, Result, decode};
use rustc_hash::FxHashSet;

use crate::front::Front;
use crate::gateway::{Gateway, lock};

const PAGE_BYTES: usize = 256 << 10;
/// How often waiting locks are checked for signals, and how soon an inode is taken back again.
const TICK: Duration = Duration::from_millis(25);
const IDLE: Duration = Duration::from_secs(1);
/// As an offset in a notification: drop the attributes, and keep the pages.
const NO_PAGES: i64 = -1;

#[derive(Default)]
pub struct Stale {
    pub inodes: FxHashSet<Ino>,
    pub names: Vec<(Ino, Vec<u8>)>,
    /// These may or may not have changed.
    suspect_names: Vec<(Ino, Vec<u8>)>,
}

impl Stale {
    pub fn is_empty(&self) -> bool {
        self.inodes.is_empty() && self.names.is_empty()
    }
}

pub struct Watcher {
    cursor: Option<u64>,
    /// The kernel ignores news of an inode that it is still setting up from an older answer, so
    /// these are taken back a second time.
    to_repeat: FxHashSet<Ino>,
}

impl Watcher {
    /// Starts the recording, which must come before the kernel learns anything.
    pub fn start(gateway: &mut Gateway) -> Result<Self> {
        let mut watcher = Self { cursor: None, to_repeat: FxHashSet::default() };
        watcher.collect(gateway, &mut Stale::default())?;
        Ok(watcher)
    }

    /// Runs until `stop` is set, or the services are gone.
    pub fn run(mut self, front: &Front, notifier: &Notifier, stop: &AtomicBool) -> Result<()> {
        let (mut seen, mut last_tick) = (None, Instant::now());
        loop {
            let events = front.transport.ring().events();
            if stop.load(SeqCst) {
                return Ok(());
            }
            let mut gateway = lock(&front.gateway);
            let mut stale = std::mem::take(&mut gateway.miscached);
            if seen != Some(events) {
                let may_be_more = self.collect(&mut gateway, &mut stale)?;
                seen = Some(events).filter(|_| !may_be_more);
                gateway.retry_locks();
            }
            let is_tick = last_tick.elapsed() >= TICK;
            if is_tick {
                last_tick = Instant::now();
                gateway.locks.interrupt_signalled();
            }
            let has_waiters = gateway.locks.has_waiters();
            drop(gateway);
            if is_tick {
                for ino in self.to_repeat.drain() {
                    let _ = notifier.inval_inode(front.numbering.kernel(ino), NO_PAGES, 0);
                }
            }
            self.take_back(front, notifier, stale);
            if let Some(seen) = seen {
                let is_busy = has_waiters || !self.to_repeat.is_empty();
                front.transport.wait_for_event(seen, if is_busy { TICK } else { IDLE })?;
            }
        }
    }

    /// Says whether there were any changes, after which there may be more.
    fn collect(&mut self, gateway: &mut Gateway, stale: &mut Stale) -> Result<bool> {
        let ask = |into| Request::Changes { cursor: self.cursor, into };
        let (page, Reply::Changes { cursor, lost, .. }) = gateway.link.fetch(PAGE_BYTES, ask)?
        else {
            return Err(Errno::EPROTO.into());
        };
        let changes: Vec<Change> = if page.is_empty() { Vec::new() } else { decode(page)? };
        let any = !changes.is_empty();
        self.cursor = Some(cursor);
        if lost {
            stale.inodes.extend(gateway.inodes.all().map(|(ino, _)| ino));
            stale.suspect_names.extend(gateway.inodes.take_names());
        }
        for change in changes {
            let (Change::Inode(ino) | Change::Entry { directory: ino, .. }) = change;
            if gateway.inodes.get(ino).is_some() {
                stale.inodes.insert(ino);
                if let Change::Entry { name, .. } = change {
                    stale.names.push((ino, name));
                }
            }
        }
        for &ino in &stale.inodes {
            let Some(known) = gateway.inodes.get(ino) else { continue };
            (known.may_have_xattrs, known.may_have_set_id) = (true, true);
            if known.pin.is_some()
                && let Ok(stat) = gateway.stat(ino)
            {
                gateway.known(ino)?.is_unlinked = stat.links == 0;
            }
        }
        Ok(any)
    }

    /// A notification fails only if the kernel has nothing to drop, or the mount is gone.
    fn take_back(&mut self, front: &Front, notifier: &Notifier, stale: Stale) {
        for (directory, name) in &stale.names {
            let _ =
                notifier.inval_entry(front.numbering.kernel(*directory), OsStr::from_bytes(name));
        }
        for (directory, name) in &stale.suspect_names {
            // An expired name is checked on its next use. A dropped one would be cut off from
            // the programs that are working below it.
            let (directory, name) = (front.numbering.kernel(*directory), OsStr::from_bytes(name));
            let _ = notifier
                .expire_entry(directory, name)
                .or_else(|_| notifier.inval_entry(directory, name));
        }
        for &ino in &stale.inodes {
            let _ = notifier.inval_inode(front.numbering.kernel(ino), 0, 0);
        }
        self.to_repeat.extend(stale.inodes);
    }
}
