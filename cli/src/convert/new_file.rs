//! A file that gets its name only when it is whole. Each error starts with that name.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_image::{ModeFrom, Replacement, open_locked};
use transfer::internal::Job;

pub struct NewFile {
    pub name: PathBuf,
    /// What was there, locked against other users.
    pub old: Option<File>,
    pub new: Replacement,
    /// A file which replaces none is open to no more users than this one.
    source: Option<PathBuf>,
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
            match name.symlink_metadata() {
                Ok(_) if !overwrites => {
                    let cause = "it exists already; --force overwrites it";
                    return Err(Error::new(Errno::EEXIST, cause));
                }
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
            let old = name.exists().then(|| open_locked(name, false)).transpose()?;
            let new = match &old {
                Some(file) => Replacement::of_locked(name, file),
                None => Replacement::new(name, ModeFrom::OldFile),
            }?;
            Ok(Self { name: name.to_owned(), old, new, source: None })
        };
        open().map_err(|error| about(printable(name), error))
    }

    /// As with `cp`, a copy allows the group and others no more than its source, if that is a file.
    pub fn no_more_open_than(self, source: &Path) -> Self {
        Self { source: source.is_file().then(|| source.to_owned()), ..self }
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
            None => (self.source.iter().try_for_each(|source| self.new.limit_access(source)))
                .and_then(|()| self.new.commit_new_durably()),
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
