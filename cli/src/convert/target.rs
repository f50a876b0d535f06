//! Where a whole disk goes: a new file in some format, or a device.

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use keelfs_base::{Errno, Error, Result, Timestamp, about, printable};
use keelfs_image::{Guid, Image, ModeFrom, Replacement};
use keelfs_sandbox::Sandbox;
use sha2::{Digest, Sha256};
use transfer::internal::Job;
use transfer::{Monitor, Stage};

use super::contents::Contents;
use super::device::Device;
use super::encode::{self, VmIdentity};
use super::format::{DiskFormat, Encoding};
use super::map::BlockMap;
use super::new_file::NewFile;
use super::source::open_scratch;
use super::survey::survey;

/// Dropping it leaves no new file.
pub struct Target(Place);

enum Place {
    File(Box<FileTarget>),
    Device(Box<Device>),
}

struct FileTarget {
    file: NewFile,
    encoding: Encoding,
    /// An ending that promises another format than this raw file's.
    false_ending: Option<&'static str>,
    /// `SOURCE_DATE_EPOCH`.
    epoch: Option<i64>,
    sandbox: Sandbox,
}

/// Whether two names lead to one file or device, or would once it is made.
pub fn is_same_file(first: &Path, second: &Path) -> bool {
    let identity = |it: Metadata| match it.file_type().is_block_device() {
        true => (it.rdev(), None),
        false => (it.dev(), Some(it.ino())),
    };
    let place = |name: &Path| {
        let name = std::path::absolute(name).ok()?;
        Some(name.parent()?.canonicalize().ok()?.join(name.file_name()?))
    };
    match (first.metadata(), second.metadata()) {
        (Ok(first), Ok(second)) => identity(first) == identity(second),
        _ => first == second || place(first).is_some_and(|it| Some(it) == place(second)),
    }
}

impl Target {
    /// Makes each refusal that needs no look at `source`, and changes nothing. The format goes by
    /// the name.
    pub fn open(name: &Path, overwrites: bool, source: &Path, sandbox: &Sandbox) -> Result<Self> {
        Self::open_as(name, None, overwrites, source, sandbox)
    }

    pub(super) fn open_as(
        name: &Path,
        format: Option<DiskFormat>,
        overwrites: bool,
        source: &Path,
        sandbox: &Sandbox,
    ) -> Result<Self> {
        let refuse = |cause: &str| Err(about(printable(name), Error::invalid(cause)));
        if name == Path::new("-") {
            return refuse("a disk is written to a file or a device, and not to stdout");
        }
        if is_same_file(name, source)
            || Device::overlaps(name, source)
            || Device::backing_file(name).is_some_and(|file| is_same_file(&file, source))
        {
            return refuse("it is the source too");
        }
        if Device::is_named_by(name) {
            if format.is_some_and(|it| it != DiskFormat::Raw) {
                return refuse("a device takes a raw disk, and no other format");
            }
            return Ok(Self(Place::Device(Device::open(name, overwrites, sandbox)?.into())));
        }
        // A card that is not plugged in must not become a file in memory.
        if name.parent() == Some(Path::new("/dev")) && !name.exists() {
            return Err(about(printable(name), Errno::ENODEV));
        }
        let promised = format.map_or_else(|| DiskFormat::of_file(name), Ok);
        let encoding = promised.map_or(Encoding::Raw, DiskFormat::encoding);
        encoding.check_converter().map_err(|error| about(printable(name), error))?;
        let false_ending = promised.err().filter(|it| !it.may_be_raw()).map(|it| it.ending());
        let (epoch, sandbox) = (crate::args::epoch()?, sandbox.clone());
        let file = NewFile::open(name, overwrites)?.no_more_open_than(source);
        Ok(Self(Place::File(FileTarget { file, encoding, false_ending, epoch, sandbox }.into())))
    }

    /// Copies every byte of [`Image::disk`], durably. An error says what is left.
    pub fn write(mut self, image: &Image, monitor: &Monitor) -> Result<()> {
        let job = Job::new(monitor, Stage::Converting);
        let mut write = || {
            let disk = &mut *image.disk()?;
            let map = &BlockMap::everything(disk.size());
            self.fill(Contents { disk, map, bmap: None }, None, monitor)?;
            job.check_interrupt().and_then(|()| self.commit(&job))
        };
        write().map_err(|failure| self.explain(&job, failure))
    }

    pub fn is_vm_disk(&self) -> bool {
        matches!(&self.0, Place::File(target) if matches!(target.encoding, Encoding::Vm(_)))
    }

    /// The one that the new file goes into. A device has none.
    pub fn folder(&self) -> Option<&Path> {
        if let Place::File(target) = &self.0 { Some(target.file.new.folder()) } else { None }
    }

    /// An empty file for an unpacked copy of the source.
    pub(super) fn scratch(&self) -> Result<Replacement> {
        if let Place::File(target) = &self.0 {
            return target.file.scratch();
        }
        // /tmp is often memory.
        let folder = std::env::var_os("TMPDIR").filter(|it| !it.is_empty());
        let folder = PathBuf::from(folder.unwrap_or("/var/tmp".into()));
        Replacement::new(&folder.join(random_id()?.to_string()), ModeFrom::Caller).map_err(
            |error| about(format_args!("cannot unpack it in {}", printable(&folder)), error),
        )
    }

    pub(super) fn check_room(&self, bytes: u64) -> Result<()> {
        if let Place::Device(device) = &self.0 { device.check_room(bytes) } else { Ok(()) }
    }

    /// `unpacked` is from [`Self::scratch`], and is the raw file that `contents` are read from.
    pub(super) fn fill(
        &mut self,
        contents: Contents<'_>,
        unpacked: Option<Replacement>,
        monitor: &Monitor,
    ) -> Result<()> {
        match &mut self.0 {
            Place::Device(device) => device.fill(contents, monitor),
            Place::File(target) => target.fill(contents, unpacked, monitor),
        }
    }

    pub(super) fn commit(&mut self, job: &Job) -> Result<()> {
        let Place::File(target) = &mut self.0 else { return Ok(()) };
        target.file.commit(job)?;
        if let Some(ending) = target.false_ending {
            let warning = format_args!("its name says .{ending}, and it is a raw image");
            job.warn(target.file.name.as_os_str().as_bytes(), warning);
        }
        Ok(())
    }

    /// Adds to a failure what it leaves.
    pub(super) fn explain(&self, job: &Job, failure: Error) -> Error {
        // An interruption also breaks the streams that are read and written.
        let failure = job.check_interrupt().err().unwrap_or(failure);
        match &self.0 {
            Place::File(target) => target.file.explain(failure),
            Place::Device(device) => device.explain(failure),
        }
    }
}

impl FileTarget {
    fn fill(
        &mut self,
        contents: Contents<'_>,
        unpacked: Option<Replacement>,
        monitor: &Monitor,
    ) -> Result<()> {
        let (job, map) = (contents.stage(monitor, Stage::Converting), contents.map);
        match self.encoding {
            Encoding::Stream(it) => encode::write_stream(contents, self.file.file(), it, &job)?,
            Encoding::Sparse => encode::write_sparse(contents, self.file.file(), &job)?,
            Encoding::Raw => drop(self.write_raw(contents, unpacked, &job)?),
            Encoding::Vm(format) => {
                let raw = self.write_raw(contents, unpacked, &job)?;
                let (raw, identity) = (raw.as_ref().unwrap_or(&self.file.new), self.identity(map)?);
                encode::write_vm_disk(raw.file(), &self.file, format, identity, &job)?;
            }
        }
        job.conclude(Ok(()))?;
        drop(job);
        if self.encoding == Encoding::Raw { self.allocate(map, monitor) } else { Ok(()) }
    }

    /// Returns the raw disk, unless that is the target's own file.
    fn write_raw(
        &mut self,
        contents: Contents<'_>,
        unpacked: Option<Replacement>,
        job: &Job,
    ) -> Result<Option<Replacement>> {
        let raw = match unpacked {
            Some(raw) => encode::trim_raw(contents, raw.file(), job).map(|()| raw)?,
            None if self.encoding.is_flat() => {
                return encode::write_raw(contents, self.file.file(), job).map(|()| None);
            }
            None => {
                let raw = self.file.scratch()?;
                encode::write_raw(contents, raw.file(), job).map(|()| raw)?
            }
        };
        if !self.encoding.is_flat() {
            return Ok(Some(raw));
        }
        self.file.new = raw;
        Ok(None)
    }

    /// Keeps the zeros mapped that are needed, as `mkfs` and `resize` do.
    fn allocate(&self, map: &BlockMap, monitor: &Monitor) -> Result<()> {
        let surveyed = map.allocated.is_none().then(|| -> Result<_> {
            let image = open_scratch(&self.file.new, true, &self.sandbox)?;
            Ok(BlockMap::new(map.bytes, &survey(&image, &self.sandbox, monitor)?))
        });
        let (surveyed, job) = (surveyed.transpose()?, Job::new(monitor, Stage::Converting));
        let mut ranges = surveyed.as_ref().unwrap_or(map).allocated.iter();
        ranges.try_for_each(|ranges| encode::allocate(self.file.file(), ranges, &job))
    }

    /// With an epoch the id cannot be random, and depends on the disk's name and size.
    fn identity(&self, map: &BlockMap) -> Result<VmIdentity> {
        let Some(now) = self.epoch else {
            return Ok(VmIdentity {
                id: random_id()?,
                now: Timestamp::from(SystemTime::now()).seconds,
            });
        };
        let digest = Sha256::new_with_prefix(format!("{now} {} ", map.bytes))
            .chain_update(self.file.name.file_name().unwrap_or_default().as_bytes())
            .finalize();
        Ok(VmIdentity { id: Guid::from_random(std::array::from_fn(|index| digest[index])), now })
    }
}

fn random_id() -> Result<Guid> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map(|()| Guid::from_random(bytes)).map_err(|error| {
        Error::new(Errno::EIO, format_args!("cannot get random bytes for an id: {error}"))
    })
}
