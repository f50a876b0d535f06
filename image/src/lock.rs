//! Opening an image file so that nobody else changes it meanwhile.
//!
//! The locks belong to the open file description, which the supervisor shares with each
//! driver. They hold across restarts, and end when the last of those processes does.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use keelfs_base::{Errno, Error, Result};
use nix::fcntl::{FcntlArg, fcntl};

use crate::loops::{self, LoopDevice};

/// The driver of a suite that was killed holds the lock for a moment longer, so a busy image
/// is tried again for half a second.
const BUSY_RETRIES: u32 = 50;
const BUSY_PAUSE: Duration = Duration::from_millis(10);

pub fn open_locked(path: &Path, read_only: bool) -> Result<File> {
    for _ in 0..BUSY_RETRIES {
        match try_open(path, read_only) {
            Err(error) if error.errno() == Errno::EBUSY => std::thread::sleep(BUSY_PAUSE),
            outcome => return outcome,
        }
    }
    try_open(path, read_only)
}

fn try_open(path: &Path, read_only: bool) -> Result<File> {
    let kind = fs::metadata(path)?.file_type();
    if kind.is_dir() {
        return Err(Errno::EISDIR.into());
    }
    if !kind.is_file() && !kind.is_block_device() {
        return Err(Error::new(Errno::EINVAL, "an image must be a file or a block device"));
    }
    // On a block device, O_EXCL fails while it is mounted, and keeps it from being mounted.
    let flags = if kind.is_block_device() && !read_only { libc::O_EXCL } else { 0 };
    let opened = OpenOptions::new().read(true).write(!read_only).custom_flags(flags).open(path);
    let file = opened.map_err(|error| explain_refusal(error, read_only))?;
    match if read_only { file.try_lock_shared() } else { file.try_lock() } {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => return Err(busy("locked by another process")),
        Err(TryLockError::Error(error)) => {
            let fault = Error::from(error);
            return Err(Error::new(fault.errno(), format_args!("cannot lock the image: {fault}")));
        }
    }
    let metadata = file.metadata()?;
    if is_backing_file_locked(&metadata) {
        return Err(busy("a loop device whose file is locked by another process"));
    }
    if !read_only {
        exclude_record_locks(&file)?;
        if let Some(LoopDevice { name, .. }) = loops::rival(path, &metadata) {
            return Err(busy(&format!("attached to /dev/{name}, and perhaps mounted")));
        }
    }
    Ok(file)
}

fn busy(how: &str) -> Error {
    Error::new(Errno::EBUSY, format_args!("the image is in use: it is {how}"))
}

fn explain_refusal(error: io::Error, read_only: bool) -> Error {
    let fault = Error::from(error);
    match fault.errno() {
        Errno::EBUSY => busy("mounted, or held by another process"),
        errno @ (Errno::EACCES | Errno::EPERM | Errno::EROFS) if !read_only => {
            Error::new(errno, format_args!("cannot open it for writing: {fault}; try --read-only"))
        }
        _ => fault,
    }
}

/// QEMU guards a running machine's disk with `fcntl` locks, which `flock` does not see.
fn exclude_record_locks(file: &File) -> Result<()> {
    let whole_file = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&whole_file)) {
        Err(Errno::EAGAIN | Errno::EACCES) => Err(busy("locked by another program, such as QEMU")),
        // Where there are no such locks, nobody holds one.
        _ => Ok(()),
    }
}

/// Whoever has a loop device's file open as an image holds no lock on the device.
fn is_backing_file_locked(image: &Metadata) -> bool {
    let file = LoopDevice::behind(image).and_then(|device| File::open(device.file).ok());
    file.is_some_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
