//! The image, and the copy that will replace it, as the [`Device`]s of a resize.

use std::cell::{Cell, RefCell, RefMut};
use std::fs::File;
use std::io;
use std::ops::Range;

use keelfs_base::{Errno, Error, Result};
use keelfs_fs_server::Device;
use keelfs_image::{Disk, FileDisk, Frame, Image};
use transfer::internal::Job;

use super::copier::Copier;

/// How much is copied between two looks for Ctrl-C.
const COPY_STEP_BYTES: u64 = 4 << 20;
/// A slow device zeroes this much in about a second.
const ZERO_STEP_BYTES: u64 = 64 << 20;

/// It is `EIO` whatever the host said: a host that is full must not pass for a volume that is.
fn failed(verb: &str) -> impl Fn(io::Error) -> Error {
    move |error| Error::new(Errno::EIO, format_args!("cannot {verb}: {}", Error::from(error)))
}

fn count(job: &Job, bytes: u64) -> Result<()> {
    job.count_bytes(bytes).map_err(|failure| Error::new(failure.errno(), failure))
}

/// Does `len` bytes of work in steps, each of which gets its start and its length.
fn in_steps(
    job: &Job,
    len: u64,
    step: u64,
    mut work: impl FnMut(u64, u64) -> Result<()>,
) -> Result<()> {
    (0..len).step_by(step as usize).try_for_each(|done| {
        let len = step.min(len - done);
        work(done, len).and_then(|()| count(job, len))
    })
}

pub struct Surface<'a> {
    image: &'a Image,
    /// The whole image. An NBD export has only one user at a time.
    disk: RefCell<Option<Box<dyn Disk + 'a>>>,
    image_bytes: Cell<u64>,
    offset: u64,
    job: &'a Job<'a>,
}

impl<'a> Surface<'a> {
    pub fn new(image: &'a Image, frame: &Frame, job: &'a Job<'a>) -> Result<Self> {
        let (disk, image_bytes) = Default::default();
        let surface = Self { image, disk, image_bytes, offset: frame.offset(), job };
        surface.set_image_bytes(frame.image_bytes()).map(|()| surface)
    }

    pub fn set_image_bytes(&self, bytes: u64) -> Result<()> {
        self.disk.take();
        self.disk.replace(Some(self.image.whole_disk(bytes)?));
        self.image_bytes.set(bytes);
        Ok(())
    }

    pub fn with_whole<T>(
        &self,
        work: impl FnOnce(&mut Box<dyn Disk + 'a>) -> Result<T>,
    ) -> Result<T> {
        work(self.disk.borrow_mut().as_mut().ok_or(Errno::EBADF)?)
    }

    /// Up to `len` bytes from the start of the volume.
    pub fn head(&self, len: usize) -> Result<Vec<u8>> {
        let mut head = vec![0; (self.image_bytes.get() - self.offset).min(len as u64) as usize];
        self.read(0, &mut head).map(|()| head)
    }

    pub fn check_interrupt(&self) -> Result<()> {
        count(self.job, 0)
    }
}

impl Device for Surface<'_> {
    fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.check_interrupt()?;
        self.with_whole(|disk| disk.read_at(self.offset + offset, into).map_err(failed("read")))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.with_whole(|disk| disk.write_at(self.offset + offset, bytes).map_err(failed("write")))
    }

    fn zero(&self, offset: u64, len: u64) -> Result<()> {
        in_steps(self.job, len, ZERO_STEP_BYTES, |done, len| {
            let start = self.offset + offset + done;
            self.with_whole(|disk| disk.discard(start, len).map_err(failed("write")))
        })
    }

    fn zeroes_at_once(&self) -> bool {
        self.image.raw_file().is_some()
    }

    fn copy(&self, from: u64, to: u64, len: u64) -> Result<()> {
        in_steps(self.job, len, COPY_STEP_BYTES, |done, len| {
            let mut bytes = vec![0; len as usize];
            self.read(from + done, &mut bytes).and_then(|()| self.write(to + done, &bytes))
        })
    }

    fn flush(&self) -> Result<()> {
        self.with_whole(|disk| disk.flush().map_err(failed("flush")))
    }
}

/// A new file, in which the volume starts where it does in the old one.
pub struct Replica<'a> {
    copier: Copier<'a>,
    disk: RefCell<FileDisk>,
    offset: u64,
    job: &'a Job<'a>,
}

impl<'a> Replica<'a> {
    pub fn new(old: &'a File, new: &'a File, offset: u64, job: &'a Job<'a>) -> Result<Self> {
        let disk = FileDisk::new(new.try_clone()?, new.metadata()?.len());
        Ok(Self { copier: Copier::new(old, new), disk: disk.into(), offset, job })
    }

    pub fn whole(&self) -> RefMut<'_, FileDisk> {
        self.disk.borrow_mut()
    }

    /// Copies a range of the image that is not the volume's.
    pub fn keep(&self, range: Range<u64>) -> Result<()> {
        self.copy_within_image(range.start, range.start, range.end - range.start)
    }

    fn copy_within_image(&self, from: u64, to: u64, len: u64) -> Result<()> {
        let copy = |done, len| {
            let copied = self.copier.copy(from + done..from + done + len, to + done);
            copied.map_err(failed("make a copy of it"))
        };
        // Steps that are aligned in the new file let the host use its largest pages.
        let head = (to.next_multiple_of(COPY_STEP_BYTES) - to).min(len);
        in_steps(self.job, head, COPY_STEP_BYTES, copy)?;
        in_steps(self.job, len - head, COPY_STEP_BYTES, |done, len| copy(head + done, len))
    }
}

impl Device for Replica<'_> {
    fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.whole().read_at(self.offset + offset, into).map_err(failed("read its copy"))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        count(self.job, 0)?;
        self.whole().write_at(self.offset + offset, bytes).map_err(failed("make a copy of it"))
    }

    fn zero(&self, offset: u64, len: u64) -> Result<()> {
        self.whole().discard(self.offset + offset, len).map_err(failed("make a copy of it"))
    }

    fn zeroes_at_once(&self) -> bool {
        true
    }

    fn copy(&self, from: u64, to: u64, len: u64) -> Result<()> {
        self.copy_within_image(self.offset + from, self.offset + to, len)
    }

    fn flush(&self) -> Result<()> {
        self.whole().flush().map_err(failed("make a copy of it"))
    }
}
