//! A file that gets its name only when it is whole. Each error starts with that name.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_image::{ModeFrom, Replacement, open_locked};
use transfer::internal::Job;

pub struct NewFile {
    pub name: PathBuf,
    /// What was there, locked against other users.
    pub old: Option<File>,
    pub new: Replacement,
    /// The most that a file may allow which replaces none.
    mode_max: u32,
}

impl NewFile {
    /// Changes nothing that exists.
    pub fn open(name: &Path, overwrites: bool) -> Result<Self> {
        let open = || {
            if name.is_dir() {
                return Err(Errno::EISDIR.into());
            }
            if name.metadata().is_ok_and(|old| !old.is_file()) {
                return Err(Error::invalid("it is not a regular file"));
            }
            if name.symlink_metadata().is_ok() && !overwrites {
                return Err(Error::new(Errno::EEXIST, "it exists already; --force overwrites it"));
            }
            let old = name.exists().then(|| open_locked(name, false)).transpose()?;
            let new = match &old {
                Some(file) => Replacement::of_locked(name, file),
                None => Replacement::new(name, ModeFrom::OldFile),
            }?;
            Ok(Self { name: name.to_owned(), old, new, mode_max: 0o777 })
        };
        open().map_err(|error| about(printable(name), error))
    }

    /// As with `cp`, a copy allows the group and others no more than its source, if that is a file.
    pub fn no_more_open_than(self, source: &Path) -> Self {
        let source = source.metadata().ok().filter(|it| it.is_file());
        Self { mode_max: source.map_or(self.mode_max, |it| it.mode() | 0o700), ..self }
    }

    pub fn file(&self) -> &File {
        self.new.file()
    }

    /// Another empty file beside it, which could take the place of `new`. `$TMPDIR` may be memory.
    pub fn scratch(&self) -> Result<Replacement> {
        Replacement::new(&self.name, ModeFrom::OldFile).map_err(|error| self.named(error))
    }

    pub fn named(&self, error: impl Into<Error>) -> Error {
        about(printable(&self.name), error)
    }

    /// Gives it its name, durably.
    pub fn commit(&mut self, job: &Job) -> Result<()> {
        let committed = match self.old {
            Some(_) => self.new.commit_durably(),
            None => self.new.limit_mode(self.mode_max).and_then(|()| self.new.commit_new_durably()),
        };
        committed.map_err(|error| self.named(error))?;
        if let Some(warning) = self.new.warning() {
            job.warn(self.name.as_os_str().as_bytes(), format_args!("it {warning}"));
        }
        Ok(())
    }

    /// Adds to a failure what it leaves.
    pub fn explain(&self, failure: Error) -> Error {
        let left = if self.old.is_some() { "is unchanged" } else { "was not made" };
        Error::new(failure.errno(), format_args!("{failure}; {} {left}", printable(&self.name)))
    }
}
