//! The side that faces the kernel: the terms of the connection, the forms of answer, and the
//! wait for the next request.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use fuser::{
    FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, Notifier, Owner,
    ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyXattr,
};
use libfs::raw::Transport;
use libfs::raw::wire::file::Creation;
use libfs::raw::wire::wait::Poller;
use libfs::raw::wire::{Credentials, Ino, Result, Stat};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::convert::{self, Numbering};
use crate::gateway::{Gateway, lock};
use crate::inodes::LONG_LIFETIME;
use crate::names::Found;

/// The watcher drops cached pages when they change. Every close must still reach us, because
/// that is how a process's locks end.
pub const OPEN_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;
/// The kernel's own limit unless it is tuned, and half of what a buffer of the ring can take.
const TRANSFER_MAX_BYTES: u32 = 1 << 20;
/// Closes and read-ahead queue up to this before the kernel holds programs back.
const BACKGROUND_REQUESTS_MAX: u16 = 64;

/// Each is taken if the kernel offers it. `FUSE_ATOMIC_O_TRUNC` is not among them: with it, a
/// running program can be emptied before the kernel refuses the open with `ETXTBSY`.
const WANTED: InitFlags = InitFlags::FUSE_POSIX_LOCKS
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

/// What exists only once the file system is mounted.
pub struct Connection {
    pub device: OwnedFd,
    pub notifier: Notifier,
}

pub struct Front {
    pub gateway: Mutex<Gateway>,
    pub numbering: Numbering,
    pub transport: Arc<dyn Transport>,
    pub connection: OnceLock<Connection>,
    enforces_permissions: bool,
    kernel_opens_directories: AtomicBool,
    poller: Mutex<Poller>,
}

impl Front {
    pub fn new(gateway: Gateway, root: Ino, transport: Arc<dyn Transport>) -> Self {
        Self {
            enforces_permissions: gateway.enforces_permissions,
            gateway: Mutex::new(gateway),
            numbering: Numbering { root },
            transport,
            connection: OnceLock::new(),
            kernel_opens_directories: AtomicBool::new(false),
            poller: Mutex::default(),
        }
    }

    pub fn negotiate(&self, config: &mut KernelConfig) -> io::Result<()> {
        let offered = config.capabilities();
        let mut flags = WANTED & offered | InitFlags::FUSE_DO_READDIRPLUS;
        // This makes the kernel check permissions. Without it, ACLs are only stored.
        flags.set(InitFlags::FUSE_POSIX_ACL, self.enforces_permissions);
        config
            .add_capabilities(flags)
            .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
        let _ = config.set_max_write(TRANSFER_MAX_BYTES);
        let _ = config.set_max_background(BACKGROUND_REQUESTS_MAX);
        let opens_directories = offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        self.kernel_opens_directories.store(opens_directories, Relaxed);
        Ok(())
    }

    pub fn kernel_opens_directories(&self) -> bool {
        self.kernel_opens_directories.load(Relaxed)
    }

    pub fn creation(&self, mode: u32, umask: u32, Owner { uid, gid }: Owner) -> Creation {
        let owner = self.enforces_permissions.then_some(Credentials { uid, gid });
        Creation { permissions: convert::permissions(mode), umask: umask as u16, owner }
    }

    pub fn prefill(&self, node: INodeNo, bytes: Option<&[u8]>) {
        if let Some((connection, bytes)) = self.connection.get().zip(bytes) {
            // If this fails, the kernel asks for the bytes.
            let _ = connection.notifier.store(node, 0, bytes);
        }
    }

    /// Runs and answers one request. The next usually follows within microseconds, and sleeping
    /// in between would cost more than the request, so the device is polled for a moment.
    pub fn serve(&self, node: INodeNo, work: impl FnOnce(&mut Gateway, Ino)) {
        let mut gateway = lock(&self.gateway);
        let had_waiters = gateway.locks.has_waiters();
        work(&mut gateway, self.numbering.ours(node));
        if !gateway.miscached.is_empty() || gateway.locks.has_waiters() && !had_waiters {
            self.wake_watcher();
        }
        drop(gateway);
        if let Some(connection) = self.connection.get() {
            let mut device = [PollFd::new(connection.device.as_fd(), PollFlags::POLLIN)];
            lock(&self.poller).poll(|| poll(&mut device, PollTimeout::ZERO) != Ok(0));
        }
    }

    pub fn wake_watcher(&self) {
        self.transport.ring().raise_event();
    }

    pub fn entry(&self, gateway: &mut Gateway, reply: ReplyEntry, found: Result<Found>) {
        match found {
            Ok(Found { stat, lifetime }) => {
                let (attributes, generation) = self.describe(&stat);
                reply.entry_with_ttls(&LONG_LIFETIME, &lifetime, &attributes, generation);
            }
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        }
    }

    pub fn describe(&self, stat: &Stat) -> (fuser::FileAttr, Generation) {
        (self.numbering.attributes(stat), Generation(stat.generation.into()))
    }

    pub fn serve_entry(
        &self,
        parent: INodeNo,
        reply: ReplyEntry,
        work: impl FnOnce(&mut Gateway, Ino) -> Result<Found>,
    ) {
        self.serve(parent, |gateway, parent| {
            let found = work(gateway, parent);
            self.entry(gateway, reply, found);
        });
    }

    pub fn serve_empty(
        &self,
        node: INodeNo,
        reply: ReplyEmpty,
        work: impl FnOnce(&mut Gateway, Ino) -> Result<()>,
    ) {
        self.serve(node, |gateway, ino| match work(gateway, ino) {
            Ok(()) => reply.ok(),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    pub fn serve_stat(
        &self,
        node: INodeNo,
        reply: ReplyAttr,
        work: impl FnOnce(&mut Gateway, Ino) -> Result<Stat>,
    ) {
        self.serve(node, |gateway, ino| match work(gateway, ino) {
            Ok(stat) => reply.attr(&LONG_LIFETIME, &self.numbering.attributes(&stat)),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    /// With no room, the caller wants only the length.
    pub fn serve_xattr(
        &self,
        node: INodeNo,
        room_bytes: u32,
        reply: ReplyXattr,
        work: impl FnOnce(&mut Gateway, Ino) -> Result<Vec<u8>>,
    ) {
        self.serve(node, |gateway, ino| match work(gateway, ino) {
            Ok(bytes) if room_bytes == 0 => reply.size(bytes.len() as u32),
            Ok(bytes) if bytes.len() > room_bytes as usize => reply.error(fuser::Errno::ERANGE),
            Ok(bytes) => reply.data(&bytes),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    pub fn serve_create(
        &self,
        parent: INodeNo,
        name: Option<&[u8]>,
        flags: i32,
        creation: Creation,
        reply: ReplyCreate,
    ) {
        self.serve(parent, |gateway, parent| match gateway.create(parent, name, flags, creation) {
            Ok((handle, Found { stat, lifetime })) => {
                let (attributes, generation) = self.describe(&stat);
                let file = FileHandle(handle.0.into());
                reply.created(&lifetime, &attributes, generation, file, OPEN_FLAGS);
            }
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }
}
