//! A file of the host that the user has named as a destination. Symlinks to it are followed.

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keelfs_client::HostFiles;
use keelfs_image::{ModeFrom, Replacement};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use nix::unistd::{AccessFlags, access};

use crate::job::{Job, Result};

/// How often a named pipe is looked at for a reader.
const READER_POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct OutputFile {
    path: PathBuf,
    method: Method,
    /// A regular file is there, and is safe until [`Self::close`].
    pub spares_old: bool,
}

enum Method {
    /// A device, a pipe, or a descriptor such as /dev/stdout.
    Direct(File),
    Beside(Replacement),
    /// The old file may be written, but its directory may not.
    Elsewhere(File),
}

impl OutputFile {
    pub fn open(job: &Job, path: &Path, mode_from: ModeFrom, served: &HostFiles) -> Result<Self> {
        let old = path.metadata().ok();
        if old.as_ref().is_some_and(|old| served.has(old)) {
            return Err(HostFiles::refusal());
        }
        if !Replacement::is_possible(path) {
            let method = Method::Direct(open_directly(job, path)?);
            return Ok(Self { path: path.to_owned(), method, spares_old: false });
        }
        if old.is_some() {
            access(path, AccessFlags::W_OK)?;
        }
        let method = match Replacement::new(path, mode_from) {
            Ok(replacement) => Method::Beside(replacement),
            Err(failure) if old.is_some() && is_refusal(failure.errno()) => {
                Method::Elsewhere(tempfile::tempfile()?)
            }
            Err(failure) => return Err(failure),
        };
        Ok(Self { path: path.to_owned(), method, spares_old: old.is_some() })
    }

    pub fn file(&self) -> &File {
        match &self.method {
            Method::Direct(file) | Method::Elsewhere(file) => file,
            Method::Beside(replacement) => replacement.file(),
        }
    }

    /// Like [`Self::close`], and makes a regular file durable under its name. Returns what the
    /// user should be told.
    pub fn close_durably(mut self) -> Result<Option<&'static str>> {
        match (self.put_in_place(Replacement::commit_durably)?, &self.method) {
            (Some(old), _) => old.sync_all()?,
            (None, Method::Beside(replacement)) => return Ok(replacement.warning()),
            (None, _) if self.file().metadata()?.is_file() => self.file().sync_all()?,
            (None, _) => {}
        }
        Ok(None)
    }

    /// Puts what was written in its place. Where the name cannot be replaced, as that of a bind
    /// mount cannot, it is copied into the old file, which is returned.
    pub fn close(mut self) -> Result<Option<File>> {
        self.put_in_place(Replacement::commit)
    }

    fn put_in_place(&mut self, commit: fn(&mut Replacement) -> Result<()>) -> Result<Option<File>> {
        match &mut self.method {
            Method::Direct(_) => return Ok(None),
            Method::Beside(replacement) => match commit(replacement) {
                Err(failure) if self.spares_old && is_refusal(failure.errno()) => {}
                committed => return committed.map(|()| None),
            },
            Method::Elsewhere(_) => {}
        }
        let (mut new, mut old) = (self.file(), File::create(&self.path)?);
        new.rewind()?;
        io::copy(&mut new, &mut old)?;
        Ok(Some(old))
    }
}

fn is_refusal(errno: Errno) -> bool {
    matches!(errno, Errno::EACCES | Errno::EPERM | Errno::EROFS | Errno::EBUSY)
}

/// It does not block, so that waits can be interrupted.
fn open_directly(job: &Job, path: &Path) -> Result<File> {
    let flags = OFlag::O_WRONLY | OFlag::O_TRUNC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let is_pipe = path.metadata().is_ok_and(|it| it.file_type().is_fifo());
    loop {
        match open(path, flags | OFlag::O_CLOEXEC, Mode::empty()) {
            Err(Errno::ENXIO) if is_pipe => job.check_interrupt()?,
            opened => return Ok(opened?.into()),
        }
        std::thread::sleep(READER_POLL_INTERVAL);
    }
}
