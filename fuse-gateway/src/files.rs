//! Operations on open files. The kernel's file handle is the number of ours.

use std::time::Duration;

use libfs::raw::wire::file::{
    Creation, Handle, Node, OpenFlags, Position, Reply, Request, SeekTarget, SpaceMode,
};
use libfs::raw::wire::{Credentials, Errno, Ino, Result, Stat};

use crate::caller::Caller;
use crate::gateway::Gateway;
use crate::names::Found;

/// As much as the kernel would read ahead at the start of a file.
const PREFILL_MAX_BYTES: u64 = 128 << 10;

pub struct Write<'a> {
    pub offset: u64,
    pub bytes: &'a [u8],
    pub appends: bool,
    pub drops_set_id: bool,
}

fn open_flags(flags: i32) -> OpenFlags {
    let mut ours = match flags & libc::O_ACCMODE {
        libc::O_RDONLY => OpenFlags::READ,
        libc::O_WRONLY => OpenFlags::WRITE,
        _ => OpenFlags::READ | OpenFlags::WRITE,
    };
    ours.set(OpenFlags::APPEND, flags & libc::O_APPEND != 0);
    ours
}

impl Gateway {
    pub fn open(&mut self, ino: Ino, flags: i32) -> Result<(Handle, Stat)> {
        let opened = self.open_known(ino, open_flags(flags))?;
        self.known(ino)?.opens += 1;
        Ok(opened)
    }

    /// The whole of a small file that has just been opened for the first time. In the kernel's
    /// cache, it saves the request for the data and the one for the access time after it.
    /// With another open, the kernel could hold a page locked while it waits for us.
    pub fn bytes_to_prefill(&mut self, handle: Handle, stat: &Stat) -> Option<&[u8]> {
        let known = self.inodes.get(stat.ino)?;
        let is_first = !std::mem::replace(&mut known.is_prefilled, true) && known.opens == 1;
        let is_wanted = is_first && (1..=PREFILL_MAX_BYTES).contains(&stat.size);
        is_wanted.then(|| self.read(handle, 0, stat.size as usize).ok())?
    }

    /// Without a name, this is `O_TMPFILE`.
    pub fn create(
        &mut self,
        directory: Ino,
        name: Option<&[u8]>,
        flags: i32,
        creation: Creation,
    ) -> Result<(Handle, Found)> {
        let at = self.child(directory, name.unwrap_or_default())?;
        let kind = if name.is_some() { OpenFlags::EXCLUSIVE } else { OpenFlags::UNNAMED };
        let (handle, stat) = match self.link.open(at, open_flags(flags) | kind, Some(creation)) {
            // Another client was first. The kernel must look again, and check permissions.
            Err(fault) if fault.errno() == Errno::EEXIST && flags & libc::O_EXCL == 0 => {
                return Err(Errno::ESTALE.into());
            }
            opened => opened?,
        };
        let known = self.inodes.announce(&stat);
        known.opens += 1;
        known.is_prefilled = true;
        let lifetime = name.map_or(Duration::ZERO, |name| self.inodes.lend_name(directory, name));
        Ok((handle, Found { stat, lifetime }))
    }

    pub fn release(&mut self, ino: Ino, handle: Handle) {
        if let Some(known) = self.inodes.get(ino) {
            known.opens = known.opens.saturating_sub(1);
        }
        self.link.close(handle);
        self.release_locks(ino, handle);
    }

    pub fn read(&mut self, handle: Handle, offset: u64, len: usize) -> Result<&[u8]> {
        self.link.read(handle, offset, len)
    }

    /// Returns how many bytes were written.
    pub fn write(&mut self, caller: Caller, ino: Ino, handle: Handle, write: Write) -> Result<u64> {
        if write.drops_set_id {
            self.drop_set_id(caller, ino)?;
        }
        // The kernel's end of the file is out of date if another client has appended.
        let position = if write.appends { Position::End } else { Position::At(write.offset) };
        let request = |from| Request::Write { file: Node::Handle(handle), position, from };
        let writer = self.allocator(caller);
        let reply = self.link.acting_as(writer, |link| link.call_with(write.bytes, request))?;
        let Reply::Written { len, end } = reply else { return Err(Errno::EPROTO.into()) };
        if end != write.offset + len {
            self.miscached.inodes.insert(ino);
        }
        Ok(len)
    }

    /// `fallocate`.
    pub fn set_space(
        &mut self,
        caller: Caller,
        handle: Handle,
        (offset, len): (u64, u64),
        flags: i32,
    ) -> Result<()> {
        let allocate = SpaceMode::Allocate { keep_size: flags & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let modes: &[SpaceMode] = match flags & !libc::FALLOC_FL_KEEP_SIZE {
            0 => &[allocate],
            libc::FALLOC_FL_PUNCH_HOLE => &[SpaceMode::PunchHole],
            // The first step fails, if any does, before a byte is changed.
            libc::FALLOC_FL_ZERO_RANGE => &[allocate, SpaceMode::PunchHole, allocate],
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let (file, writer) = (Node::Handle(handle), self.allocator(caller));
        modes.iter().try_for_each(|&mode| {
            let request = Request::SetSpace { file, offset, len, mode };
            self.link.acting_as(writer, |link| link.call(request)).map(drop)
        })
    }

    pub fn seek(&mut self, handle: Handle, offset: i64, whence: i32) -> Result<i64> {
        let target = match whence {
            libc::SEEK_DATA => SeekTarget::Data,
            libc::SEEK_HOLE => SeekTarget::Hole,
            _ => return Err(Errno::EINVAL.into()),
        };
        let offset = offset.try_into().map_err(|_| Errno::ENXIO)?;
        match self.link.call(Request::Seek { file: Node::Handle(handle), offset, target })? {
            Reply::Length(found) => Ok(found as i64),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    /// Whose blocks a write takes: only root gets the reserved ones.
    fn allocator(&self, caller: Caller) -> Credentials {
        if self.enforces_permissions { caller.credentials } else { Credentials::default() }
    }
}
