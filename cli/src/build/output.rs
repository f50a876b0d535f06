//! The file that a disk is built in. It gets its name only when it is whole.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_image::{
    FileDisk, Guid, Image, ModeFrom, Replacement, VmFormat, append_vhd_footer, convert_to_vm_disk,
    open_locked,
};
use transfer::internal::{Job, SourceContext};

use crate::mkfs::Promise;

pub struct Output<'a> {
    name: &'a Path,
    /// What was there, locked against other users.
    old: Option<File>,
    new: Replacement,
    pub format: Option<VmFormat>,
    /// The raw disk, if `new` is converted from it. It is never committed.
    raw: Option<Replacement>,
}

impl<'a> Output<'a> {
    /// Changes nothing that exists.
    pub fn open(name: &'a Path, overwrites: bool) -> Result<Self> {
        let named = |error: Error| about(printable(name), error);
        let format = Promise::of(name).map(Promise::vm_format).transpose().map_err(named)?;
        format.map(VmFormat::check_converter).transpose().map_err(named)?;
        if Image::is_remote(name) || name.metadata().is_ok_and(|old| !old.is_file()) {
            let cause = "a disk is built as a regular file, which can then be copied to a device";
            return Err(named(Error::invalid(cause)));
        }
        if name.symlink_metadata().is_ok() && !overwrites {
            return Err(named(Error::new(
                Errno::EEXIST,
                "it exists already; --force overwrites it",
            )));
        }
        let old = name.exists().then(|| open_locked(name, false)).transpose().map_err(named)?;
        let new = match &old {
            Some(file) => Replacement::of_locked(name, file),
            None => Replacement::new(name, ModeFrom::OldFile),
        };
        let is_converted = format.is_some_and(|it| it != VmFormat::FixedVhd);
        let raw = is_converted.then(|| Replacement::new(name, ModeFrom::Caller));
        Ok(Self {
            name,
            old,
            new: new.map_err(named)?,
            format,
            raw: raw.transpose().map_err(named)?,
        })
    }

    /// A disk that is built inside its own source is not part of it. What is kept for a second
    /// reading goes beside it: `$TMPDIR` may be memory.
    pub fn describe_to(&self, context: &mut SourceContext) -> Result<()> {
        for file in [self.new.file(), self.file()].into_iter().chain(&self.old) {
            context.excluded.add(&file.metadata()?);
        }
        context.spool_folder = self.new.folder().to_owned();
        Ok(())
    }

    /// The raw disk.
    pub fn file(&self) -> &File {
        self.raw.as_ref().unwrap_or(&self.new).file()
    }

    /// Gives the raw disk its size.
    pub fn disk(&self, bytes: u64) -> Result<FileDisk> {
        let sized = self.file().set_len(bytes).and_then(|()| self.file().try_clone());
        let name = printable(self.name);
        let file =
            sized.map_err(|it| about(format_args!("{name}: cannot hold {bytes} bytes"), it))?;
        Ok(FileDisk::new(file, bytes))
    }

    /// What servers open. `is_for_others` says that another process supervises them.
    pub fn path(&mut self, is_for_others: bool) -> Result<PathBuf> {
        let raw = self.raw.as_mut().unwrap_or(&mut self.new);
        if is_for_others {
            raw.share()?;
        }
        Ok(raw.path())
    }

    /// Gives it its format and its name, durably. `id` and `now` are for a VM's file.
    pub fn keep(&mut self, job: &Job, id: Guid, now: i64) -> Result<()> {
        match (self.format, self.raw.take()) {
            (Some(format), Some(raw)) => {
                let new = (self.new.file(), self.name.file_name().unwrap_or_default().as_bytes());
                convert_to_vm_disk(raw.file(), new, format, id, &|| job.check_interrupt())?;
            }
            (Some(_), None) => append_vhd_footer(self.new.file(), id, now)?,
            (None, _) => {}
        }
        job.check_interrupt()?;
        match self.old {
            Some(_) => self.new.commit_durably(),
            None => self.new.commit_new_durably(),
        }?;
        if let Some(warning) = self.new.warning() {
            job.warn(self.name.as_os_str().as_bytes(), format_args!("it {warning}"));
        }
        Ok(())
    }

    /// Adds to a failure what it leaves.
    pub fn explain(&self, failure: Error) -> Error {
        let left = if self.old.is_some() { "is unchanged" } else { "was not made" };
        Error::new(failure.errno(), format_args!("{failure}; {} {left}", printable(self.name)))
    }
}
