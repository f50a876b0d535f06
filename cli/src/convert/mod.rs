//! Copying a whole disk into another format, or to a device.
//!
//! | Step | Module |
//! |---|---|
//! | Refuse what cannot be written | `target`, `new_file`, `device` |
//! | Unpack the source, so that it is known to be whole and can be read anywhere | `source` |
//! | Find what its volumes do not use, in a confined child | `survey`, `map` |
//! | Read the rest, and write it | `contents`, `encode`, `device`, `bmap` |

mod bmap;
mod contents;
mod device;
mod encode;
mod format;
mod map;
mod new_file;
mod source;
mod survey;
mod target;

use std::io;
use std::path::{Path, PathBuf};

use bmap::Bmap;
pub(crate) use contents::Contents;
pub(crate) use encode::{VmIdentity, write_sparse, write_stream, write_vm_disk};
pub use format::DiskFormat;
pub(crate) use format::Encoding;
use keelfs_base::{Error, Result, about, printable};
use keelfs_image::{Image, VmFormat};
pub(crate) use map::BlockMap;
pub(crate) use new_file::NewFile;
use source::Source;
pub(crate) use source::open_scratch;
use survey::Survey;
pub(crate) use survey::{SurveyJob, survey};
pub(crate) use target::Target;
use transfer::internal::Job;
use transfer::{Monitor, Stage};

use crate::mkfs::Promise;
use crate::services::sandbox;
use crate::setters::{monitor_setter, program_setter};

/// Copies a whole disk into another format or to a device, as `keelfs convert` does. The free
/// blocks of its clean ext and FAT volumes are left out.
///
/// A file gets its name when it is finished, so a failure leaves no file, or the old one.
///
/// ```no_run
/// # fn main() -> std::io::Result<()> {
/// keelfs::Convert::new("vendor.img.xz", "card.img").run()?;
/// keelfs::Convert::new("card.img", "card.img.zst").bmap("card.img.bmap").run()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Convert<'a> {
    source: PathBuf,
    target: PathBuf,
    format: Option<DiskFormat>,
    bmap: Option<PathBuf>,
    copies_all: bool,
    overwrites: bool,
    allows_backing: bool,
    program: Option<PathBuf>,
    monitor: Monitor<'a>,
}

/// What a [`Convert`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Converted {
    /// The size of the disk.
    pub bytes: u64,
    /// How much of it was kept. A block map lists exactly this much.
    pub mapped_bytes: u64,
}

impl<'a> Convert<'a> {
    /// `source` is a file, a pipe, a block device, an NBD URI, or `-` for stdin, and its content
    /// tells its format. `target` is a block device, an NBD URI, or a file whose ending tells its
    /// [`DiskFormat`].
    pub fn new(source: impl AsRef<Path>, target: impl AsRef<Path>) -> Self {
        Self {
            source: source.as_ref().to_owned(),
            target: target.as_ref().to_owned(),
            format: None,
            bmap: None,
            copies_all: false,
            overwrites: false,
            allows_backing: false,
            program: None,
            monitor: Monitor::new(),
        }
    }

    /// Sets the target's format, whatever its name.
    #[must_use]
    pub fn format(mut self, format: DiskFormat) -> Self {
        self.format = Some(format);
        self
    }

    /// Also writes a block map for bmaptool.
    #[must_use]
    pub fn bmap(mut self, path: impl AsRef<Path>) -> Self {
        self.bmap = Some(path.as_ref().to_owned());
        self
    }

    /// Copies every byte, those of free blocks too.
    #[must_use]
    pub fn all(mut self, copies_all: bool) -> Self {
        self.copies_all = copies_all;
        self
    }

    /// Allows replacing a file that is there, and writing to a device.
    #[must_use]
    pub fn overwrite(mut self, overwrites: bool) -> Self {
        self.overwrites = overwrites;
        self
    }

    /// Lets a qcow2 or VMDK source open the other files that it names.
    #[must_use]
    pub fn allow_backing(mut self, allow: bool) -> Self {
        self.allows_backing = allow;
        self
    }

    program_setter!();

    monitor_setter!();

    /// Copies it. `Ok` means that the target is whole and durable, and that a device has been read
    /// back.
    pub fn run(self) -> io::Result<Converted> {
        let sandbox = sandbox(self.program.as_deref());
        Source::check_name(&self.source)?;
        let mut target =
            Target::open_as(&self.target, self.format, self.overwrites, &self.source, &sandbox)?;
        let mut bmap = self.bmap.as_deref().map(|name| self.open_bmap(name)).transpose()?;
        let (job, replaces) = (Job::new(&self.monitor, Stage::Converting), self.target.is_file());
        let filled = self.fill(&mut target, bmap.as_ref());
        let converted = filled.and_then(|converted| target.commit(&job).map(|()| converted));
        let converted = converted.map_err(|failure| target.explain(&job, failure))?;
        bmap.iter_mut().try_for_each(|file| file.commit(&job)).map_err(|failure| {
            let target = printable(&self.target);
            Error::new(failure.errno(), format_args!("{failure}; {target} has the new disk"))
        })?;
        if replaces && bmap.is_none() {
            self.warn_of_old_bmap(&job);
        }
        Ok(converted)
    }

    fn open_bmap(&self, name: &Path) -> Result<NewFile> {
        if [&self.source, &self.target].into_iter().any(|it| target::is_same_file(it, name)) {
            let cause = "the map needs a name of its own";
            return Err(about(printable(name), Error::invalid(cause)));
        }
        NewFile::open(name, self.overwrites)
    }

    /// Refuses what looks like a bad download, and warns of lesser doubts.
    fn refuse_if_spoilt(&self, image: &Image, was_packed: bool, found: &Survey) -> Result<()> {
        let (job, name) = (Job::new(&self.monitor, Stage::Checking), printable(&self.source));
        let is_raw = !was_packed && image.vm_format().is_none();
        let promise = Promise::of(&self.source).filter(|it| !it.may_be_raw());
        let false_name = promise.filter(|_| is_raw && found.is_unknown).map(|it| {
            format!("its name says .{}, and it is neither that nor a raw disk", it.ending())
        });
        let mut cut = image.doubted_from().map(|offset| {
            format!(
                "it seems truncated: the file ends inside the cluster with the disk's byte {offset}"
            )
        });
        let cut_qcow2 = cut.take_if(|_| image.vm_format() == Some(VmFormat::Qcow2));
        if let Some(cause) = found.truncation.clone().or(cut).or(false_name) {
            let cause = format_args!("{cause}; --all copies what is there");
            return Err(about(name, Error::invalid(cause)));
        }
        found.remarks.iter().chain(&cut_qcow2).for_each(|remark| job.warn(name.0, remark));
        Ok(())
    }

    /// bmaptool would find it by the target's name, with or without its last ending.
    fn warn_of_old_bmap(&self, job: &Job) {
        let names = [self.target.with_added_extension("bmap"), self.target.with_extension("bmap")];
        for name in names.iter().filter(|it| it.is_file()) {
            let warning = "this map is of an earlier disk; --bmap writes a new one";
            job.warn(name.as_os_str().as_encoded_bytes(), warning);
        }
    }

    fn fill(&self, target: &mut Target, bmap_file: Option<&NewFile>) -> Result<Converted> {
        let (sandbox, monitor) = (&sandbox(self.program.as_deref()), &self.monitor);
        let scratch = || target.scratch();
        let source = Source::open(&self.source, self.allows_backing, &scratch, sandbox, monitor)?;
        let Source { image, unpacked } = source;
        let bytes = image.size();
        target.check_room(bytes)?;
        let map = match self.copies_all {
            true => BlockMap::everything(bytes),
            false => {
                let found = survey(&image, sandbox, monitor)?;
                self.refuse_if_spoilt(&image, unpacked.is_some(), &found)?;
                BlockMap::new(bytes, &found)
            }
        };
        let mut bmap = bmap_file.map(|_| Bmap::new(bytes));
        let contents = Contents { disk: &mut *image.disk()?, map: &map, bmap: bmap.as_mut() };
        // A VM's disk that was unpacked is not the disk's bytes.
        target.fill(contents, unpacked.filter(|_| image.raw_file().is_some()), monitor)?;
        if let Some((bmap, file)) = bmap.zip(bmap_file) {
            bmap.write(file.file()).map_err(|error| file.named(error))?;
        }
        Job::new(monitor, Stage::Converting).check_interrupt()?;
        Ok(Converted { bytes, mapped_bytes: map.mapped_bytes() })
    }
}
