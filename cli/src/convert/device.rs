//! Writing a disk to a block device or an NBD export, and reading it back.
//!
//! Its start, with the partition table, is zeroed first and written last. So a card that is not
//! finished does not pass for the old disk, or for the new one.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_image::{Access, Disk, Image, Part};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::ServedFormats;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::stat::{major, minor};
use transfer::internal::{Job, is_zeros};
use transfer::{Monitor, Stage};

use super::contents::{Contents, Run, STEP_BYTES};

const HEAD_BYTES: u64 = 1 << 20;
/// The host would cache gigabytes for a slow card. This keeps the progress true, and Ctrl-C prompt.
const UNFLUSHED_MAX_BYTES: u64 = 64 << 20;

pub struct Device {
    name: PathBuf,
    image: Image,
    is_changed: bool,
}

/// A block device's folder in sysfs. That of a partition lies in that of its disk.
fn sysfs_folder(device: &Path) -> Option<PathBuf> {
    let number = device.metadata().ok().filter(|it| it.file_type().is_block_device())?.rdev();
    fs::canonicalize(format!("/sys/dev/block/{}:{}", major(number), minor(number))).ok()
}

impl Device {
    pub fn is_named_by(name: &Path) -> bool {
        Image::is_remote(name) || name.metadata().is_ok_and(|it| it.file_type().is_block_device())
    }

    /// Whether one is a partition of the other.
    pub fn overlaps(name: &Path, source: &Path) -> bool {
        let folders = sysfs_folder(name).zip(sysfs_folder(source));
        folders.is_some_and(|(ours, its)| ours.starts_with(&its) || its.starts_with(ours))
    }

    /// The file of a loop device, or of the one that this is a partition of.
    pub fn backing_file(name: &Path) -> Option<PathBuf> {
        let folder = sysfs_folder(name)?;
        let line = folder
            .ancestors()
            .take(2)
            .find_map(|it| fs::read(it.join("loop/backing_file")).ok())?;
        Some(std::ffi::OsStr::from_bytes(line.strip_suffix(b"\n")?).into())
    }

    /// Keeps others from using it, and changes nothing.
    pub fn open(name: &Path, overwrites: bool, sandbox: &Sandbox) -> Result<Self> {
        if !overwrites {
            let cause = "it is a device; --force overwrites all that it holds";
            return Err(about(printable(name), Error::new(Errno::EEXIST, cause)));
        }
        let access = Access { as_raw: true, ..Access::default() };
        let image = Image::open::<ServedFormats>(name, access, Part::Offset(0), sandbox);
        let image = image.map_err(|error| {
            Error::new(error.errno(), error.to_string().trim_end_matches("; try --read-only"))
        })?;
        Ok(Self { name: name.to_owned(), image, is_changed: false })
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let has = self.image.size();
        if bytes <= has {
            return Ok(());
        }
        let cause = format_args!("it is too small: the disk has {bytes} bytes, and it only {has}");
        Err(about(printable(&self.name), Error::new(Errno::ENOSPC, cause)))
    }

    /// What is not mapped keeps its old bytes.
    pub fn fill(&mut self, mut contents: Contents<'_>, monitor: &Monitor) -> Result<()> {
        self.check_room(contents.map.bytes)?;
        let job = contents.stage(monitor, Stage::Converting);
        job.check_interrupt()?;
        self.is_changed = true;
        job.conclude(self.write(&mut contents, &job))?;
        drop(job);
        if self.image.host_file().is_some() {
            // It has been flushed, so this drops every page, and the reads reach the device.
            posix_fadvise(self.image.descriptor()?, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        let job = contents.stage(monitor, Stage::Verifying);
        Ok(job.conclude(self.verify(contents, &job)).map(drop)?)
    }

    fn write(&self, contents: &mut Contents<'_>, job: &Job) -> Result<()> {
        let failed =
            |error| about(format_args!("cannot write to {}", printable(&self.name)), error);
        let (mut disk, bytes) = (self.image.disk()?, contents.map.bytes);
        let (head_bytes, zeros) = (HEAD_BYTES.min(bytes), vec![0; STEP_BYTES as usize]);
        disk.zero(0, head_bytes).and_then(|()| disk.flush()).map_err(failed)?;
        for range in [head_bytes..bytes, 0..head_bytes].into_iter().filter(|it| !it.is_empty()) {
            let mut unflushed_bytes = 0;
            contents.read(range, job, &mut |offset, run| {
                let (written, len) = match run {
                    Run::Data(bytes) => (disk.write_at(offset, bytes), bytes.len() as u64),
                    // A command of their own would wait for the device.
                    Run::Zeros(len @ ..=STEP_BYTES) => {
                        (disk.write_at(offset, &zeros[..len as usize]), len)
                    }
                    Run::Zeros(len) => (disk.zero(offset, len), len),
                    Run::Unmapped(_) => return Ok(()),
                };
                written.map_err(failed)?;
                unflushed_bytes += len;
                if unflushed_bytes >= UNFLUSHED_MAX_BYTES {
                    unflushed_bytes = 0;
                    disk.flush().map_err(failed)?;
                }
                Ok(())
            })?;
            disk.flush().map_err(failed)?;
        }
        Ok(())
    }

    fn verify(&self, contents: Contents<'_>, job: &Job) -> Result<()> {
        let (mut disk, mut buffer) = (self.image.disk()?, vec![0; STEP_BYTES as usize]);
        let name = printable(&self.name);
        let mut compare = |offset: u64, len: u64, expected: Option<&[u8]>| {
            let found = &mut buffer[..len as usize];
            let read = disk.read_at(offset, found);
            read.map_err(|error| {
                about(format_args!("cannot read {name} back at {offset}"), error)
            })?;
            if expected.map_or_else(|| is_zeros(found), |expected| expected == found) {
                return Ok(());
            }
            let differs = |at: &usize| found[*at] != expected.map_or(0, |it| it[*at]);
            let at = offset + (0..found.len()).find(differs).unwrap_or(0) as u64;
            Err(Error::new(
                Errno::EIO,
                format_args!(
                    "{name} does not read back what was written at offset {at}: it is failing, or \
                     smaller than it says"
                ),
            ))
        };
        contents.read_all(job, &mut |offset, run| match run {
            Run::Data(bytes) => compare(offset, bytes.len() as u64, Some(bytes)),
            Run::Zeros(len) => (0..len)
                .step_by(STEP_BYTES as usize)
                .try_for_each(|done| compare(offset + done, STEP_BYTES.min(len - done), None)),
            Run::Unmapped(_) => Ok(()),
        })
    }

    /// Adds to a failure what it leaves.
    pub fn explain(&self, failure: Error) -> Error {
        let left = if self.is_changed { "is not to be used as it is" } else { "is unchanged" };
        Error::new(failure.errno(), format_args!("{failure}; {} {left}", printable(&self.name)))
    }
}
