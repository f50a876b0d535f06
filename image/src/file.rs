//! The back end for a raw image in a file or on a block device.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use keelfs_base::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::uio::{preadv, pwritev};
use nix::unistd::{Whence, lseek};

use crate::disk::{Disk, total_bytes, write_zeros};

/// Write-back starts after this much, so that the disk works while more is being written and
/// a flush finds little left to do.
const WRITE_BACK_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub struct FileDisk {
    file: Arc<File>,
    size: u64,
    /// Covers what was written since write-back last started.
    dirty: Option<Range<u64>>,
    dirty_bytes: u64,
    is_temporary: bool,
}

impl FileDisk {
    pub fn new(file: File, size: u64) -> Self {
        Self { file: Arc::new(file), size, dirty: None, dirty_bytes: 0, is_temporary: false }
    }

    /// For a file that is never flushed, so that writing it back early would be work for nothing.
    pub(crate) fn temporary(file: File, size: u64) -> Self {
        Self { is_temporary: true, ..Self::new(file, size) }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Gives a range that will not be read again back to the host, if that can be done.
    pub(crate) fn release(&self, offset: u64, len: u64) {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = fallocate(&self.file, mode, offset as i64, len as i64);
    }

    fn clear(&mut self, mode: FallocateFlags, offset: u64, len: u64) -> io::Result<()> {
        let mode = mode | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate(&self.file, mode, offset as i64, len as i64) {
            // The host lacks this mode, or the device's sectors do not divide the range.
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL | Errno::EINTR) => {
                write_zeros(self, offset, len)
            }
            outcome => Ok(outcome?),
        }
    }

    fn start_write_back_if_due(&mut self, written: Range<u64>) -> io::Result<()> {
        self.dirty_bytes += written.end - written.start;
        let dirty = self.dirty.take().unwrap_or(written.clone());
        let dirty = dirty.start.min(written.start)..dirty.end.max(written.end);
        if self.dirty_bytes < WRITE_BACK_BYTES || self.is_temporary {
            self.dirty = Some(dirty);
            return Ok(());
        }
        self.dirty_bytes = 0;
        start_write_back(&self.file, dirty)
    }
}

impl Disk for FileDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, mut offset: u64, mut into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let end = offset + total_bytes(into);
        while offset < end {
            match preadv(&self.file, into, offset as i64) {
                Ok(0) => return Err(io::Error::other("the image was truncated while in use")),
                Ok(len) => {
                    offset += len as u64;
                    IoSliceMut::advance_slices(&mut into, len);
                }
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn write(&mut self, start: u64, mut from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let (mut offset, end) = (start, start + total_bytes(from));
        while offset < end {
            match pwritev(&self.file, from, offset as i64) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => {
                    offset += len as u64;
                    IoSlice::advance_slices(&mut from, len);
                }
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        self.start_write_back_if_due(start..end)
    }

    fn flush(&mut self) -> io::Result<()> {
        (self.dirty, self.dirty_bytes) = (None, 0);
        self.file.sync_data()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(FallocateFlags::FALLOC_FL_PUNCH_HOLE, offset, len)
    }

    /// As mke2fs does, it leaves unwritten extents where the host has them. FIEMAP, which
    /// bmaptool asks first, counts those as mapped. Elsewhere it writes, which SEEK_DATA finds.
    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(FallocateFlags::FALLOC_FL_ZERO_RANGE, offset, len)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        match lseek(&self.file, offset as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => self.size.max(offset),
            found => found.map_or(offset, |start| start as u64),
        }
    }
}

pub(crate) fn start_write_back(file: &File, range: Range<u64>) -> io::Result<()> {
    sync_range(file, range, libc::SYNC_FILE_RANGE_WRITE)
}

/// Fails if write-back has failed since `file` was opened. Linux tells each open file
/// description once, so this hears of an error that a driver was told just before it died.
pub(crate) fn check_write_back(file: &File, size: u64) -> io::Result<()> {
    // No page lies this far past the end, so there is nothing to wait for.
    let beyond = size + (1 << 30);
    sync_range(file, beyond..beyond + 1, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
}

/// `sync_file_range`. A host that lacks it is no failure.
#[allow(unsafe_code)]
fn sync_range(file: &File, range: Range<u64>, flags: libc::c_uint) -> io::Result<()> {
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    // SAFETY: the call takes only numbers, and `file` keeps the descriptor open.
    match Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, flags) }) {
        Ok(_) | Err(Errno::ENOSYS | Errno::EINVAL | Errno::EPERM | Errno::EOPNOTSUPP) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
