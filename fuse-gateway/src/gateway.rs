//! The gateway's state, and how an inode that the kernel names stays the one that it means.
//!
//! The kernel names files by number, and fs-server gives a free number to the next new file at
//! once. So a request uses a number only while a handle holds the inode: an open file's, or a
//! pin. Only recently used inodes keep their pins. Another is pinned again on its next use,
//! and a different generation then means `ESTALE`, upon which the kernel looks the path up anew.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};

use libfs::raw::Channel;
use libfs::raw::wire::file::{Handle, MAX_HANDLES, Node, OpenFlags, Place, Reply, Request};
use libfs::raw::wire::{Errno, Fault, Ino, Result, Stat, VolumeStat};

use crate::inodes::{Inodes, Known};
use crate::link::Link;
use crate::locks::Locks;
use crate::watcher::Stale;

/// The rest of the handles are for open files and unlinked inodes.
const PINS_MAX: usize = MAX_HANDLES as usize / 4;
/// Ends a flood from a badly damaged image.
const CAUSES_LOGGED_MAX: usize = 100;

pub struct Gateway {
    pub link: Link,
    pub inodes: Inodes,
    pub locks: Locks,
    /// The kernel checks permissions, and new files belong to whoever makes them.
    pub enforces_permissions: bool,
    /// What our own answers have left wrong in the kernel, for the watcher to take back.
    pub miscached: Stale,
    /// Oldest first. Some have been closed since.
    pins: VecDeque<(Ino, Handle)>,
    causes_logged: Vec<String>,
}

/// A panic ends the process, so a poisoned lock is never used for long.
pub fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Gateway {
    pub fn new(channel: Channel, enforces_permissions: bool) -> Result<Self> {
        let mut link = Link::new(channel);
        let mut inodes = Inodes::default();
        inodes.announce(&link.call_for_stat(Request::Stat { at: Node::Root.into() })?);
        Ok(Self {
            link,
            inodes,
            locks: Locks::default(),
            enforces_permissions,
            miscached: Stale::default(),
            pins: VecDeque::new(),
            causes_logged: Vec::new(),
        })
    }

    pub fn volume(&mut self) -> Result<VolumeStat> {
        match self.link.call(Request::StatVolume)? {
            Reply::Volume(volume) => Ok(volume),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    pub fn known(&mut self, ino: Ino) -> Result<&mut Known> {
        Ok(self.inodes.get(ino).ok_or(Errno::ESTALE)?)
    }

    /// The inode as requests may name it.
    pub fn hold(&mut self, ino: Ino) -> Result<Node> {
        let known = self.known(ino)?;
        if known.pin.is_none() && known.opens == 0 {
            let (handle, _) = self.open_known(ino, OpenFlags::empty())?;
            self.pin(ino, handle);
        }
        Ok(Node::Inode(ino))
    }

    pub fn child<'n>(&mut self, directory: Ino, name: &'n [u8]) -> Result<Place<'n>> {
        Ok(Place { base: self.hold(directory)?, path: name, follow: false })
    }

    /// Opens an inode, if it is still the file that the kernel knows.
    pub fn open_known(&mut self, ino: Ino, flags: OpenFlags) -> Result<(Handle, Stat)> {
        let generation = self.known(ino)?.generation;
        let (handle, stat) = self.link.open(Node::Inode(ino).into(), flags, None)?;
        if stat.generation != generation {
            self.link.close(handle);
            return Err(Errno::ESTALE.into());
        }
        self.known(ino)?.refresh(&stat);
        Ok((handle, stat))
    }

    /// Makes `handle` the inode's pin, or closes it if none is needed.
    pub fn pin(&mut self, ino: Ino, handle: Handle) {
        match self.inodes.get(ino) {
            Some(known) if known.pin.is_none() => known.pin = Some(handle),
            _ => return self.link.close(handle),
        }
        self.pins.push_back((ino, handle));
        if self.pins.len() > PINS_MAX
            && let Some((ino, handle)) = self.pins.pop_front()
            && let Some(known) = self.inodes.get(ino).filter(|known| !known.is_unlinked)
            && known.pin.take_if(|pin| *pin == handle).is_some()
        {
            self.link.close(handle);
        }
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        if let Some(pin) = self.inodes.forget(ino, lookups) {
            self.link.close(pin);
        }
    }

    /// A program gets only the errno, so a serious cause is logged, once.
    pub fn errno_for(&mut self, fault: &Fault) -> fuser::Errno {
        use Errno::{EIO, ENOKEY, ENOSPC, ENOTCONN, EROFS, EUCLEAN};
        if matches!(fault.errno(), EIO | ENOKEY | ENOSPC | ENOTCONN | EROFS | EUCLEAN)
            && let Some(cause) = fault.cause()
            && self.causes_logged.len() < CAUSES_LOGGED_MAX
            && !self.causes_logged.iter().any(|logged| logged == cause)
        {
            self.causes_logged.push(cause.to_owned());
            let _ = writeln!(std::io::stderr(), "keelfs: {cause}");
        }
        fuser::Errno::from_i32(fault.errno() as i32)
    }
}
