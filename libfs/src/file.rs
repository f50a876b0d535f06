//! Open files. Every call here goes to the driver that the switch chose at open.

use std::fmt;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::{Bound as Limit, RangeBounds};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use keelfs_base::Errno;
use keelfs_client::locked;

use crate::binding::{Bound, Device};
use crate::driver::{Call, Control, Opening, SeekTo};
use crate::drivers::OFFSET_MAX;
use crate::error::{explained, unless};
use crate::origin::Origin;
use crate::{Interrupter, LockKind, Metadata};

/// The files that have seen `putc`, and so may hold bytes back from a sync of the session.
#[derive(Default)]
pub(crate) struct Unflushed(Mutex<Vec<Weak<OpenFile>>>);

impl Unflushed {
    fn add(&self, file: &Arc<OpenFile>) {
        let mut files = locked(&self.0);
        if files.len() == files.capacity() {
            files.retain(|file| file.strong_count() > 0);
        }
        files.push(Arc::downgrade(file));
    }

    /// Flushes them all, and returns the first error.
    pub fn flush(&self, interrupter: &Interrupter) -> io::Result<()> {
        let files: Vec<_> = locked(&self.0).iter().filter_map(Weak::upgrade).collect();
        let mut outcome = Ok(());
        for open in files {
            outcome = outcome.and(File { open, interrupter: interrupter.clone() }.flush());
        }
        outcome
    }
}

/// What duplicates of a file share.
pub(crate) struct OpenFile {
    /// `None` only once it is closed, when nobody else can see it.
    driver: Option<Box<dyn Bound>>,
    pub origin: Origin,
    /// As it was at open.
    pub metadata: Metadata,
    reads: bool,
    writes: bool,
    nonblocking: bool,
    /// The opener's, for a close that has to wait.
    interrupter: Interrupter,
    unflushed: Arc<Unflushed>,
    has_seen_putc: AtomicBool,
}

impl OpenFile {
    fn close(&mut self) -> io::Result<()> {
        let call = Call { interrupter: &self.interrupter, nonblocking: self.nonblocking };
        self.driver.take().map_or(Ok(()), |driver| driver.close(&call))
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// An open file, directory, pipe or device.
///
/// Clones are duplicates, as from `dup`: they share the offset and the locks, and the file
/// closes with the last of them. `&File` reads, writes and seeks too, from any thread.
///
/// ```
/// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
/// use std::io::{Seek, SeekFrom, Write};
///
/// let mut file = fs.create("/sparse")?;
/// file.seek(SeekFrom::Start(1 << 30))?;
/// file.write_all(b"after a hole")?;
/// assert_eq!(file.seek_data(0)?, Some(1 << 30));
/// file.sync_all()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct File {
    pub(crate) open: Arc<OpenFile>,
    pub(crate) interrupter: Interrupter,
}

impl File {
    pub(crate) fn bind(
        driver: Arc<dyn Device>,
        opening: &Opening<'_>,
        interrupter: &Interrupter,
        unflushed: &Arc<Unflushed>,
    ) -> io::Result<Self> {
        let nonblocking = opening.options.nonblocking;
        let open = OpenFile {
            driver: Some(driver.bind(opening, &Call { interrupter, nonblocking })?),
            origin: opening.origin.clone(),
            metadata: opening.metadata.clone(),
            reads: opening.reads(),
            writes: opening.writes(),
            nonblocking,
            interrupter: interrupter.clone(),
            unflushed: unflushed.clone(),
            has_seen_putc: AtomicBool::new(false),
        };
        Ok(Self { open: Arc::new(open), interrupter: interrupter.clone() })
    }

    fn driver(&self) -> io::Result<&dyn Bound> {
        Ok(self.open.driver.as_deref().ok_or(Errno::EBADF)?)
    }

    /// The driver, for a read or a write that the open mode has `allowed`.
    fn transfer(&self, allowed: bool) -> io::Result<&dyn Bound> {
        self.interrupter.check()?;
        if allowed { self.driver() } else { Err(Errno::EBADF.into()) }
    }

    fn call(&self) -> Call<'_> {
        Call { interrupter: &self.interrupter, nonblocking: self.open.nonblocking }
    }

    pub(crate) fn ask(&self, request: Control<'_>) -> io::Result<u64> {
        self.driver()?.control(request, &self.call())
    }

    fn seek_to(&self, to: SeekTo) -> io::Result<u64> {
        self.driver()?.seek(to, &self.call())
    }

    /// Reads one byte, or `None` at the end. A file is read 4 KiB at a time.
    pub fn getc(&self) -> io::Result<Option<u8>> {
        self.transfer(self.open.reads)?.getc(&self.call())
    }

    /// Writes one byte. A file is written 4 KiB at a time, and on any other use of it: flush,
    /// seek, sync and close among them. Use [`close`](Self::close) to hear of a failure.
    pub fn putc(&self, byte: u8) -> io::Result<()> {
        let driver = self.transfer(self.open.writes)?;
        let seen = &self.open.has_seen_putc;
        if !seen.load(Relaxed) && !seen.swap(true, Relaxed) {
            self.open.unflushed.add(&self.open);
        }
        driver.putc(byte, &self.call())
    }

    /// Reads at `offset`, and leaves the file's own offset alone.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let request = Control::ReadAt(buffer, offset);
        Ok(self.transfer(self.open.reads)?.control(request, &self.call())? as usize)
    }

    /// Writes at `offset`, and leaves the file's own offset alone. As on Linux, a file opened
    /// to append is written at its end all the same.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let request = Control::WriteAt(bytes, offset);
        Ok(self.transfer(self.open.writes)?.control(request, &self.call())? as usize)
    }

    /// Seeks to the first data at or after `offset`, like `SEEK_DATA`. `None` if there is none.
    pub fn seek_data(&self, offset: u64) -> io::Result<Option<u64>> {
        unless(Errno::ENXIO, self.seek_to(SeekTo::Data(offset)))
    }

    /// Seeks to the first hole at or after `offset`, like `SEEK_HOLE`. The end counts as a
    /// hole. `None` if `offset` is at or past the end.
    pub fn seek_hole(&self, offset: u64) -> io::Result<Option<u64>> {
        unless(Errno::ENXIO, self.seek_to(SeekTo::Hole(offset)))
    }

    /// The file's attributes.
    pub fn metadata(&self) -> io::Result<Metadata> {
        let mut metadata = self.open.metadata.clone();
        self.ask(Control::Metadata(&mut metadata))?;
        Ok(metadata)
    }

    /// The inode number, which [`Inode`](crate::Inode) opens again.
    pub fn ino(&self) -> u64 {
        self.open.metadata.ino()
    }

    /// Cuts the file, or extends it with a hole. The offset stays.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        if !self.open.writes {
            return Err(Errno::EINVAL.into());
        }
        self.ask(Control::SetLen(len)).map(drop)
    }

    /// Makes the file durable. In the image, that includes every earlier change to its volume.
    pub fn sync_all(&self) -> io::Result<()> {
        self.ask(Control::Sync).map(drop)
    }

    /// Whether this is a terminal.
    pub fn is_terminal(&self) -> bool {
        matches!(self.ask(Control::IsTerminal), Ok(1))
    }

    /// Takes an advisory lock on a range of bytes, `..` for all, waiting until it is free.
    ///
    /// Locks belong to the open file, like Linux's `F_OFD_SETLKW`: another open conflicts,
    /// even in the same session, and a new lock replaces this file's old ones where they
    /// overlap. They survive the restart of a server, and end when the file closes or the
    /// program dies. Deadlocks are not detected.
    ///
    /// ```
    /// # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
    /// # let _scratch = scratch(); let fs = libfs::Session::start("disk.img")?;
    /// use libfs::LockKind::Exclusive;
    ///
    /// let (first, second) = (fs.create("/table")?, fs.create("/table")?);
    /// first.lock(Exclusive, 0..100)?;
    /// assert!(second.try_lock(Exclusive, 100..)?);
    /// assert!(!second.try_lock(Exclusive, ..)?);
    /// # Ok(()) }
    /// ```
    pub fn lock(&self, kind: LockKind, range: impl RangeBounds<u64>) -> io::Result<()> {
        self.set_lock(Some(kind), range, false)
    }

    /// Like [`lock`](Self::lock), but returns `false` where that would wait.
    pub fn try_lock(&self, kind: LockKind, range: impl RangeBounds<u64>) -> io::Result<bool> {
        Ok(unless(Errno::EAGAIN, self.set_lock(Some(kind), range, true))?.is_some())
    }

    /// Gives up this file's locks on a range of bytes.
    pub fn unlock(&self, range: impl RangeBounds<u64>) -> io::Result<()> {
        self.set_lock(None, range, true)
    }

    fn set_lock(
        &self,
        kind: Option<LockKind>,
        range: impl RangeBounds<u64>,
        nonblocking: bool,
    ) -> io::Result<()> {
        let first = match range.start_bound() {
            Limit::Included(first) => *first,
            Limit::Excluded(before) => before.saturating_add(1),
            Limit::Unbounded => 0,
        };
        let last = match range.end_bound() {
            Limit::Included(last) => Some(*last),
            Limit::Excluded(after) => after.checked_sub(1),
            Limit::Unbounded => Some(OFFSET_MAX),
        };
        let last = last.map(|last| last.min(OFFSET_MAX)).filter(|last| first <= *last);
        let last = last.ok_or_else(|| explained(Errno::EINVAL, "the lock's range is empty"))?;
        let call = Call { interrupter: &self.interrupter, nonblocking };
        self.driver()?.control(Control::Lock(kind, first..=last), &call).map(drop)
    }

    /// Sends [`Control::Custom`] to the driver, like `ioctl`.
    pub fn control(&self, code: u32, data: &mut [u8]) -> io::Result<u64> {
        self.ask(Control::Custom(code, data))
    }

    /// Flushes and closes this duplicate, and reports the errors that dropping it would hide.
    /// It does not make the file durable.
    pub fn close(mut self) -> io::Result<()> {
        let flushed = self.flush();
        flushed.and(Arc::into_inner(self.open).map_or(Ok(()), |mut open| open.close()))
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut file = f.debug_struct("File");
        file.field("type", &self.open.metadata.file_type()).field("ino", &self.ino());
        file.field("read", &self.open.reads).field("write", &self.open.writes).finish()
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let driver = self.transfer(self.open.reads)?;
        if buffer.is_empty() { Ok(0) } else { driver.read(buffer, &self.call()) }
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let driver = self.transfer(self.open.writes)?;
        if bytes.is_empty() { Ok(0) } else { driver.write(bytes, &self.call()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.ask(Control::Flush).map(drop)
    }
}

impl Seek for &File {
    fn seek(&mut self, from: SeekFrom) -> io::Result<u64> {
        self.seek_to(match from {
            SeekFrom::Start(offset) => SeekTo::Start(offset),
            SeekFrom::Current(distance) => SeekTo::Current(distance),
            SeekFrom::End(distance) => SeekTo::End(distance),
        })
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        (&*self).flush()
    }
}

impl Seek for File {
    fn seek(&mut self, from: SeekFrom) -> io::Result<u64> {
        (&*self).seek(from)
    }
}
