//! A disk as the parts of a resize share it. Offsets count bytes from the start of the volume.

use std::cell::RefCell;
use std::io;

use keelfs_base::{Errno, Error, Result};
use keelfs_image::Disk;

/// How much is copied between two reports of progress.
const COPY_STEP_BYTES: u64 = 4 << 20;
/// A slow device zeroes this much in about a second.
const ZERO_STEP_BYTES: u64 = 64 << 20;

/// Hears how many more bytes have been copied or zeroed, which may be none. Its error stops the
/// resize. It is never called while a change is being committed.
pub type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

/// Copies `(from, to, len)` bytes of the old volume to the new one, and reports its own progress.
/// It may leave out the holes.
pub type CopyRange<'a> = &'a dyn Fn(u64, u64, u64) -> Result<()>;

type Work<'w> = &'w mut dyn FnMut(&mut dyn Disk) -> io::Result<()>;

pub struct SharedDisk<'a> {
    /// Gives access to the disk. A `RefCell` here would give each of its users a second lifetime.
    with_disk: Box<dyn Fn(Work) -> io::Result<()> + 'a>,
    progress: Progress<'a>,
    /// Only the disk of a rebuild has one. Any other copies within itself.
    from_old_volume: Option<CopyRange<'a>>,
}

impl<'a> SharedDisk<'a> {
    pub fn new(
        disk: impl Disk + 'a,
        progress: Progress<'a>,
        from_old_volume: Option<CopyRange<'a>>,
    ) -> Self {
        let disk = RefCell::new(disk);
        Self {
            with_disk: Box::new(move |work| work(&mut *disk.borrow_mut())),
            progress,
            from_old_volume,
        }
    }

    /// A failure is `EIO` whatever the host said: a full host must not pass for a full volume.
    fn with(&self, verb: &str, work: Work) -> Result<()> {
        let verb = if self.from_old_volume.is_some() { "make a copy of it" } else { verb };
        let failed =
            |error| Error::new(Errno::EIO, format_args!("cannot {verb}: {}", Error::from(error)));
        (self.with_disk)(work).map_err(failed)
    }

    /// Each step gets its start and its length.
    fn in_steps(&self, len: u64, step: u64, work: impl Fn(u64, u64) -> Result<()>) -> Result<()> {
        (0..len).step_by(step as usize).try_for_each(|done| {
            let len = step.min(len - done);
            work(done, len).and_then(|()| (self.progress)(len))
        })
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        (self.progress)(0)?;
        self.with("read", &mut |disk| disk.read_at(offset, into))
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        if self.from_old_volume.is_some() {
            (self.progress)(0)?;
        }
        self.with("write", &mut |disk| disk.write_at(offset, bytes))
    }

    pub fn zero(&self, offset: u64, len: u64) -> Result<()> {
        self.in_steps(len, ZERO_STEP_BYTES, |done, len| {
            self.with("write", &mut |disk| disk.zero(offset + done, len))
        })
    }

    /// Copies bytes of the volume that is being resized.
    pub fn copy(&self, from: u64, to: u64, len: u64) -> Result<()> {
        if let Some(copy) = self.from_old_volume {
            return copy(from, to, len);
        }
        self.in_steps(len, COPY_STEP_BYTES, |done, len| {
            let mut bytes = vec![0; len as usize];
            self.read(from + done, &mut bytes).and_then(|()| self.write(to + done, &bytes))
        })
    }

    pub fn flush(&self) -> Result<()> {
        self.with("flush", &mut |disk| disk.flush())
    }
}
