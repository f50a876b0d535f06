//! Opening a disk, whatever it is packed in.
//!
//! Each layer is unpacked into a sparse file that has no name. So every checksum has been verified
//! before the target is touched, and the volumes can be read in any order.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_image::{Access, Image, Part, Replacement, open_locked};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::ServedFormats;
use transfer::internal::{Job, is_packed, open_without_waiting, unpack};
use transfer::{Monitor, Stage};

/// A pipe with a zip file of a compressed sparse file takes all of them. A zip file can also be
/// made to hold itself.
const LAYERS_MAX: usize = 4;
const HEAD_BYTES: usize = 512;
const WHOLE: Part = Part::Offset(0);

pub struct Source {
    pub image: Image,
    /// The file that `image` is, if the source was packed.
    pub unpacked: Option<Replacement>,
}

impl Source {
    /// Fails if there is nothing of this name.
    pub fn check_name(name: &Path) -> Result<()> {
        if name == Path::new("-") || Image::is_remote(name) {
            return Ok(());
        }
        name.metadata().map(drop).map_err(|error| about(printable(name), error))
    }

    pub fn open(
        name: &Path,
        allow_backing: bool,
        scratch: &dyn Fn() -> Result<Replacement>,
        sandbox: &Sandbox,
        monitor: &Monitor,
    ) -> Result<Self> {
        let named = |error| about(printable(name), error);
        let (image, unpacked) = match open_packed(name).map_err(named)? {
            None => {
                let access = Access { read_only: true, allow_backing, ..Access::default() };
                (Image::open::<ServedFormats>(name, access, WHOLE, sandbox)?, None)
            }
            Some(file) => {
                let raw = unpack_layers(file, scratch, monitor).map_err(named)?;
                (open_scratch(&raw, false, sandbox).map_err(named)?, Some(raw))
            }
        };
        if let Some(news) = image.take_news() {
            Job::new(monitor, Stage::Converting).tell(news);
        }
        if image.is_cut_off() {
            let cause = "the image is truncated: its tables lead past its end";
            return Err(named(Error::invalid(cause)));
        }
        if image.size() == 0 {
            return Err(named(Error::invalid("it is empty")));
        }
        Ok(Self { image, unpacked })
    }
}

/// Opens an unfinished file of ours to read. Errors do not name it.
pub fn open_scratch(file: &Replacement, as_raw: bool, sandbox: &Sandbox) -> Result<Image> {
    let access = Access { read_only: true, as_raw, is_unlocked: true, ..Access::default() };
    let path = file.path();
    Image::open::<ServedFormats>(&path, access, WHOLE, sandbox).map_err(|error| {
        let (cause, prefix) = (error.to_string(), format!("{}: ", printable(&path)));
        Error::new(error.errno(), cause.strip_prefix(&prefix).unwrap_or(&cause))
    })
}

/// `None` for what can be opened as an image.
fn open_packed(name: &Path) -> Result<Option<File>> {
    if name == Path::new("-") {
        return Ok(Some(std::io::stdin().as_fd().try_clone_to_owned()?.into()));
    }
    match name.metadata().ok().filter(|_| !Image::is_remote(name)).map(|it| it.file_type()) {
        Some(kind) if kind.is_fifo() => Ok(Some(open_without_waiting(name)?)),
        Some(kind) if kind.is_file() => {
            let file = open_locked(name, true)?;
            Ok(has_layer(&file)?.then_some(file))
        }
        _ => Ok(None),
    }
}

fn has_layer(file: &File) -> Result<bool> {
    let mut head = [0; HEAD_BYTES];
    let len = file.read_at(&mut head, 0)?;
    is_packed(&head[..len])
}

fn unpack_layers(
    mut file: File,
    scratch: &dyn Fn() -> Result<Replacement>,
    monitor: &Monitor,
) -> Result<Replacement> {
    for _ in 0..LAYERS_MAX {
        let (raw, job) = (scratch()?, Job::new(monitor, Stage::Unpacking));
        job.conclude(unpack(&job, &file, raw.file()))?;
        if !has_layer(raw.file())? {
            return Ok(raw);
        }
        file = raw.file().try_clone()?;
    }
    Err(Error::new(Errno::ELOOP, format_args!("it is packed more than {LAYERS_MAX} times")))
}
