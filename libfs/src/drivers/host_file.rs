//! The driver of the host's files, of any kind.
//!
//! They are opened without blocking, and waits are made with `poll`, so that they can be
//! interrupted.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, IsTerminal};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use keelfs_base::{Errno, Kind};
use keelfs_client::{WAIT_SLICE, locked};
use nix::dir::{self, Dir, OwningIter};
use nix::fcntl::{AtFlags, FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{Whence, lseek};

use super::offset::{OFFSET_MAX, valid};
use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::origin::Origin;
use crate::{DirEntry, FileType, LockKind, Metadata};

/// Entries handed over at once, so that a huge directory takes little memory.
const BATCH_ENTRIES: usize = 256;

pub(crate) struct HostFile;

pub(crate) struct State {
    file: Arc<fs::File>,
    /// A regular file is always ready, and need not be polled.
    may_block: bool,
    listing: Mutex<Option<OwningIter>>,
}

impl Driver for HostFile {
    type State = State;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<State> {
        let Origin::Host(file) = opening.origin else { return Err(Errno::ENXIO.into()) };
        let may_block = !opening.metadata.is_file();
        Ok(State { file: file.clone(), may_block, listing: Mutex::new(None) })
    }

    fn read(&self, host: &State, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        match host.may_block {
            true => read(host.file.as_fd(), buffer, call),
            false => io::Read::read(&mut &*host.file, buffer),
        }
    }

    fn write(&self, host: &State, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        match host.may_block {
            true => write(host.file.as_fd(), bytes, call),
            false => io::Write::write(&mut &*host.file, bytes),
        }
    }

    fn seek(&self, host: &State, to: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        seek(host.file.as_fd(), to)
    }

    fn control(&self, host: &State, request: Control<'_>, call: &Call<'_>) -> io::Result<u64> {
        let file = &*host.file;
        match request {
            Control::Sync => sync(file.as_fd())?,
            Control::Metadata(metadata) => *metadata = Metadata::of_host(&file.metadata()?),
            Control::IsTerminal => return Ok(file.is_terminal().into()),
            Control::SetLen(len) => file.set_len(valid(len)?)?,
            Control::ReadAt(buffer, offset) => return Ok(file.read_at(buffer, offset)? as u64),
            Control::WriteAt(bytes, offset) => return Ok(file.write_at(bytes, offset)? as u64),
            Control::Lock(kind, range) => lock(file, kind, &range, call)?,
            Control::ReadDir(entries) => host.next_entries(entries)?,
            other => return other.unhandled(),
        }
        Ok(0)
    }
}

impl State {
    fn next_entries(&self, entries: &mut Vec<DirEntry>) -> io::Result<()> {
        let mut listing = locked(&self.listing);
        let listing = match &mut *listing {
            Some(listing) => listing,
            none => none.insert(Dir::from_fd(self.file.try_clone()?.into())?.into_iter()),
        };
        for entry in listing {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                entries.push(DirEntry::new(name.into(), self.file_type(&entry)?, entry.ino()));
            }
            if entries.len() >= BATCH_ENTRIES {
                break;
            }
        }
        Ok(())
    }

    fn file_type(&self, entry: &dir::Entry) -> io::Result<FileType> {
        Ok(match entry.file_type() {
            Some(dir::Type::File) => FileType::File,
            Some(dir::Type::Directory) => FileType::Directory,
            Some(dir::Type::Symlink) => FileType::Symlink,
            // The rare kinds, and file systems whose entries do not say.
            _ => {
                let flags = AtFlags::AT_SYMLINK_NOFOLLOW;
                let stat = nix::sys::stat::fstatat(&*self.file, entry.file_name(), flags)?;
                FileType::from_kind(Kind::from_mode(stat.st_mode as u16).ok_or(Errno::EIO)?)
            }
        })
    }
}

/// Runs `transfer` once `descriptor` is ready for it.
fn when_ready(
    descriptor: BorrowedFd<'_>,
    events: PollFlags,
    call: &Call<'_>,
    mut transfer: impl FnMut() -> nix::Result<usize>,
) -> io::Result<usize> {
    let mut timeout = PollTimeout::ZERO;
    loop {
        let outcome = match poll(&mut [PollFd::new(descriptor, events)], timeout) {
            Ok(0) => Err(Errno::EAGAIN),
            ready => ready.and_then(|_| transfer()),
        };
        match outcome {
            Err(Errno::EAGAIN | Errno::EINTR) => call.may_wait()?,
            done => return Ok(done?),
        }
        timeout = PollTimeout::try_from(WAIT_SLICE).unwrap_or(PollTimeout::MAX);
    }
}

pub(super) fn read(from: BorrowedFd<'_>, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
    when_ready(from, PollFlags::POLLIN, call, || nix::unistd::read(from, buffer))
}

pub(super) fn write(to: BorrowedFd<'_>, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
    when_ready(to, PollFlags::POLLOUT, call, || nix::unistd::write(to, bytes))
}

pub(super) fn seek(descriptor: BorrowedFd<'_>, to: SeekTo) -> io::Result<u64> {
    let (offset, whence) = match to {
        SeekTo::Start(offset) => (valid(offset)? as i64, Whence::SeekSet),
        SeekTo::Current(distance) => (distance, Whence::SeekCur),
        SeekTo::End(distance) => (distance, Whence::SeekEnd),
        SeekTo::Data(from) => (from.min(OFFSET_MAX) as i64, Whence::SeekData),
        SeekTo::Hole(from) => (from.min(OFFSET_MAX) as i64, Whence::SeekHole),
    };
    Ok(lseek(descriptor, offset, whence)? as u64)
}

pub(super) fn sync(descriptor: BorrowedFd<'_>) -> io::Result<()> {
    match nix::unistd::fsync(descriptor) {
        // A pipe or a terminal has nothing to make durable.
        Err(Errno::EINVAL) => Ok(()),
        other => Ok(other?),
    }
}

fn lock(
    file: &fs::File,
    kind: Option<LockKind>,
    range: &RangeInclusive<u64>,
    call: &Call<'_>,
) -> io::Result<()> {
    let kind = match kind {
        Some(LockKind::Shared) => libc::F_RDLCK,
        Some(LockKind::Exclusive) => libc::F_WRLCK,
        None => libc::F_UNLCK,
    };
    let len = if *range.end() == OFFSET_MAX { 0 } else { range.end() - range.start() + 1 };
    let lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: *range.start() as _,
        l_len: len as _,
        l_pid: 0,
    };
    loop {
        match fcntl(file, FcntlArg::F_OFD_SETLK(&lock)) {
            Err(Errno::EAGAIN) => call.may_wait()?,
            other => return Ok(other.map(drop)?),
        }
        std::thread::sleep(WAIT_SLICE);
    }
}
