//! fuser's callbacks. Each converts its arguments, runs one operation and answers.
//!
//! What is missing here is answered with `ENOSYS`, after which the kernel stops asking: it opens
//! directories, polls files and copies ranges by itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, FileHandle, Filesystem, FopenFlags, INodeNo, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use libfs::raw::wire::file::{self, Attributes, Content, Handle};
use libfs::raw::wire::{Ino, Kind};

use crate::convert;
use crate::files::Write;
use crate::front::{Front, OPEN_FLAGS};
use crate::locks::Wanted;
use crate::names::{Found, Listed};

pub struct Callbacks(pub Arc<Front>);

fn handle(file: FileHandle) -> Handle {
    Handle(file.0 as u32)
}

impl Filesystem for Callbacks {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.negotiate(config)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.serve(parent, |gateway, parent| match gateway.look_up(parent, name.as_bytes()) {
            // Inode 0 says that the name is absent, and lets the kernel remember that.
            Ok(Err(lifetime)) => {
                let stat = convert::blank_stat(Ino(0), Kind::File);
                self.0.entry(gateway, reply, Ok(Found { stat, lifetime }));
            }
            Ok(Ok(found)) => self.0.entry(gateway, reply, Ok(found)),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.0.serve(node, |gateway, ino| gateway.forget(ino, lookups));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.serve_stat(node, reply, |gateway, ino| gateway.stat(ino));
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_set_id: bool,
        reply: ReplyAttr,
    ) {
        let permissions = mode.map(convert::permissions);
        let [accessed, modified] = [accessed, modified].map(|time| time.map(convert::set_time));
        let attributes = Attributes { size, uid, gid, permissions, accessed, modified };
        self.0.serve_stat(node, reply, |gateway, ino| {
            gateway.set_attributes(request.into(), ino, attributes, drops_set_id)
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        self.0.serve(node, |gateway, ino| match gateway.read_link(ino) {
            Ok(target) => reply.data(&target),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let creation = self.0.creation(mode, umask, owner);
        self.0.serve_entry(parent, reply, |gateway, parent| {
            gateway.make(parent, name.as_bytes(), convert::content(mode, device)?, creation)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let creation = self.0.creation(mode, umask, owner);
        self.0.serve_entry(parent, reply, |gateway, parent| {
            gateway.make(parent, name.as_bytes(), Content::Directory, creation)
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let content = Content::Symlink(target.as_os_str().as_bytes());
        self.0.serve_entry(parent, reply, |gateway, parent| {
            gateway.make(parent, name.as_bytes(), content, self.0.creation(0o777, 0, owner))
        });
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.0.serve_entry(parent, reply, |gateway, parent| {
            gateway.add_link(self.0.numbering.ours(node), parent, name.as_bytes())
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0
            .serve_empty(parent, reply, |gateway, ino| gateway.remove(ino, name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0
            .serve_empty(parent, reply, |gateway, ino| gateway.remove(ino, name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let new = (self.0.numbering.ours(new_parent), new_name.as_bytes());
        self.0.serve_empty(parent, reply, |gateway, parent| {
            gateway.rename((parent, name.as_bytes()), new, convert::rename_mode(flags.bits())?)
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.0.serve(node, |gateway, ino| {
            let room_bytes = reply.remaining_capacity();
            let accept = |Listed { name, offset, found: Found { stat, lifetime } }: Listed| {
                let (name, (attributes, generation)) =
                    (OsStr::from_bytes(name), self.0.describe(&stat));
                !reply.add(attributes.ino, offset, name, &lifetime, &attributes, generation)
            };
            match gateway.list(ino, offset, room_bytes, accept) {
                Ok(()) => reply.ok(),
                Err(fault) => reply.error(gateway.errno_for(&fault)),
            }
        });
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.0.serve(node, |gateway, ino| match gateway.open(ino, flags.0) {
            Ok((handle, stat)) => {
                if flags.0 & (libc::O_ACCMODE | libc::O_DIRECT) == libc::O_RDONLY {
                    self.0.prefill(node, gateway.bytes_to_prefill(handle, &stat));
                }
                reply.opened(FileHandle(handle.0.into()), OPEN_FLAGS);
            }
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let creation = self.0.creation(mode, umask, owner);
        self.0.serve_create(parent, Some(name.as_bytes()), flags, creation, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.0.serve_create(parent, None, flags, self.0.creation(mode, umask, owner), reply);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.serve(node, |gateway, _| match gateway.read(handle(file), offset, len as usize) {
            Ok(bytes) => reply.data(bytes),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let appends = flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drops_set_id = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let write = Write { offset, bytes, appends, drops_set_id };
        self.0.serve(node, |gateway, ino| {
            match gateway.write(request.into(), ino, handle(file), write) {
                Ok(len) => reply.written(len as u32),
                Err(fault) => reply.error(gateway.errno_for(&fault)),
            }
        });
    }

    fn flush(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.0.serve_empty(node, reply, |gateway, ino| {
            gateway.drop_locks_of(owner.0, ino, handle(file))
        });
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.serve(node, |gateway, ino| {
            gateway.release(ino, handle(file));
            reply.ok();
        });
    }

    fn fsync(&self, _: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.serve_empty(node, reply, |gateway, _| {
            gateway.link.call(file::Request::Sync).map(drop)
        });
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, node, file, data_only, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.0.kernel_opens_directories() {
            reply.error(fuser::Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty());
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: u64,
        len: u64,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        self.0.serve_empty(node, reply, |gateway, _| {
            gateway.set_space(request.into(), handle(file), (offset, len), flags)
        });
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.0.serve(node, |gateway, _| match gateway.seek(handle(file), offset, whence) {
            Ok(found) => reply.offset(found),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn statfs(&self, _: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.0.serve(node, |gateway, _| match gateway.volume() {
            Ok(volume) => convert::reply_with_volume(reply, &volume),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn access(&self, _: &Request, node: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.0
            .serve_empty(node, reply, |gateway, ino| gateway.check_access(ino, mask.bits() as u8));
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.0
            .serve_xattr(node, room, reply, |gateway, ino| gateway.get_xattr(ino, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        self.0.serve_xattr(node, room, reply, |gateway, ino| {
            gateway.list_xattrs(request.into(), ino)
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.0.serve_empty(node, reply, |gateway, ino| {
            gateway.set_xattr(request.into(), ino, (name.as_bytes(), value), flags)
        });
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.0.serve_empty(node, reply, |gateway, ino| gateway.remove_xattr(ino, name.as_bytes()));
    }

    fn getlk(
        &self,
        _: &Request,
        node: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let lock = convert::lock(owner, first, last, kind, pid);
        self.0.serve(node, |gateway, _| match gateway.test_lock(handle(file), lock) {
            Ok(conflict) => convert::reply_with_conflict(reply, conflict),
            Err(fault) => reply.error(gateway.errno_for(&fault)),
        });
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (caller, lock) = (request.into(), convert::lock(owner, first, last, kind, pid));
        self.0.serve(node, |gateway, ino| {
            gateway.set_lock(Wanted { caller, ino, handle: handle(file), lock }, waits, reply);
        });
    }
}
