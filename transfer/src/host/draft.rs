//! Replaces a file of the host only once its successor is whole.
//!
//! The successor has no name while it is written. Linux cannot link a file over another, so it
//! has a temporary one between two system calls. On a file system without `O_TMPFILE` it has that
//! name all along, and only a kill leaves it behind.

use std::fs::{self, File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Seek};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use keelfs_client::HostFiles;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, open, openat, renameat};
use nix::sys::stat::{Mode, fstatat};
use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};
use nix::unistd::{AccessFlags, UnlinkatFlags, access, linkat, unlinkat};

use super::target::mode;
use crate::job::{Job, Result};
use crate::path::{is_plain_name, split_last};

const WRITE: OFlag = OFlag::O_RDWR.union(OFlag::O_CLOEXEC);
/// How often a named pipe is looked at for a reader.
const READER_POLL_INTERVAL: Duration = Duration::from_millis(50);
const SYMLINKS_MAX: usize = 40;

fn temporary_name() -> Vec<u8> {
    format!(".keelfs-{:016x}", RandomState::new().hash_one(())).into()
}

fn check_replaceable(parent: BorrowedFd<'_>, name: &[u8], served: &HostFiles) -> Result<()> {
    match fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
        Ok(old) if old.st_mode & libc::S_IFMT == libc::S_IFDIR => Err(Errno::EISDIR.into()),
        Ok(old) if served.has_file(old.st_dev, old.st_ino) => Err(HostFiles::refusal()),
        Ok(_) | Err(Errno::ENOENT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn move_over(parent: BorrowedFd<'_>, temporary: &[u8], name: &[u8]) -> Result<()> {
    let moved = renameat(parent, temporary, parent, name);
    // It also stays if both were names of one file.
    let _ = unlinkat(parent, temporary, UnlinkatFlags::NoRemoveDir);
    Ok(moved?)
}

/// Has `make` make a name, if need be in place of anything but a directory.
pub fn make_over(
    parent: BorrowedFd<'_>,
    name: &[u8],
    served: &HostFiles,
    make: impl Fn(&[u8]) -> nix::Result<()>,
) -> Result<()> {
    match make(name) {
        Err(Errno::EEXIST) => check_replaceable(parent, name, served)?,
        made => return Ok(made?),
    }
    let temporary = temporary_name();
    make(&temporary)?;
    move_over(parent, &temporary, name)
}

/// A file that will take a name. Dropping it leaves nothing.
pub struct Draft {
    pub file: File,
    parent: OwnedFd,
    name: Vec<u8>,
    temporary: Option<Vec<u8>>,
}

impl Draft {
    /// It is private until it is given a mode.
    pub fn over(parent: BorrowedFd<'_>, name: &[u8], served: &HostFiles) -> Result<Self> {
        check_replaceable(parent, name, served)?;
        Self::new(parent, name, mode(0o600))
    }

    fn new(parent: BorrowedFd<'_>, name: &[u8], mode: Mode) -> Result<Self> {
        let can_be_linked = Path::new("/proc/self/fd").is_dir();
        let unnamed = can_be_linked.then(|| openat(parent, ".", WRITE | OFlag::O_TMPFILE, mode));
        let (parent, name) = (parent.try_clone_to_owned()?, name.to_vec());
        if let Some(Ok(file)) = unnamed {
            return Ok(Self { file: file.into(), parent, name, temporary: None });
        }
        let temporary = temporary_name();
        let file = openat(&parent, &temporary[..], WRITE | OFlag::O_CREAT | OFlag::O_EXCL, mode)?;
        Ok(Self { file: file.into(), parent, name, temporary: Some(temporary) })
    }

    pub fn publish(&self) -> Result<()> {
        let parent = self.parent.as_fd();
        if let Some(temporary) = &self.temporary {
            return move_over(parent, temporary, &self.name);
        }
        let itself = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        make_over(parent, &self.name, &HostFiles::default(), |name| {
            linkat(AT_FDCWD, &itself[..], parent, name, AtFlags::AT_SYMLINK_FOLLOW)
        })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            let _ = unlinkat(&self.parent, &temporary[..], UnlinkatFlags::NoRemoveDir);
        }
    }
}

/// A destination that the user has named. Symlinks to it are followed.
pub struct Outlet {
    path: PathBuf,
    way: Way,
    /// A regular file is there, and is safe until [`Self::close`].
    pub spares_old: bool,
}

enum Way {
    /// A device, a pipe, or a descriptor such as /dev/stdout.
    Direct(File),
    Beside(Draft),
    /// The old file may be written, but its directory may not.
    Elsewhere(File),
}

impl Outlet {
    /// A successor starts with the old file's owner and mode.
    pub fn open(job: &Job, path: &Path, served: &HostFiles) -> Result<Self> {
        let old = path.metadata().ok();
        if old.as_ref().is_some_and(|old| served.has(old)) {
            return Err(HostFiles::refusal());
        }
        let place = follow(path).filter(|_| old.as_ref().is_none_or(fs::Metadata::is_file));
        let Some((folder, name)) = place else {
            let way = Way::Direct(open_directly(job, path)?);
            return Ok(Self { path: path.to_owned(), way, spares_old: false });
        };
        if old.is_some() {
            access(path, AccessFlags::W_OK)?;
        }
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let parent = open(&folder, flags, Mode::empty())?;
        let first_mode = mode(if old.is_some() { 0o600 } else { 0o666 });
        let way = match (Draft::new(parent.as_fd(), &name, first_mode), &old) {
            (Ok(draft), None) => Way::Beside(draft),
            (Ok(draft), Some(old)) => {
                // Only root can give a file away, and not every file system has modes.
                let _ = fchown(&draft.file, Some(old.uid()), Some(old.gid()));
                let _ = draft.file.set_permissions(Permissions::from_mode(old.mode() & 0o777));
                Way::Beside(draft)
            }
            (Err(failure), Some(_)) if is_refusal(failure.errno()) => {
                Way::Elsewhere(tempfile::tempfile()?)
            }
            (Err(failure), _) => return Err(failure),
        };
        Ok(Self { path: path.to_owned(), way, spares_old: old.is_some() })
    }

    pub fn file(&self) -> &File {
        match &self.way {
            Way::Direct(file) | Way::Elsewhere(file) | Way::Beside(Draft { file, .. }) => file,
        }
    }

    /// Like [`Self::close`], and makes a regular file durable under its name.
    pub fn close_durably(self) -> Result<()> {
        if self.file().metadata()?.is_file() {
            self.file().sync_all()?;
        }
        // A folder that may be written but not read cannot be synced.
        let folder = follow(&self.path).and_then(|(folder, _)| File::open(folder).ok());
        let is_renamed = matches!(self.way, Way::Beside(_));
        let changed = self.close()?.or(folder.filter(|_| is_renamed));
        Ok(changed.iter().try_for_each(File::sync_all)?)
    }

    /// Puts what was written in its place. Where the name cannot be replaced, as that of a bind
    /// mount cannot, it is copied into the old file, which is returned.
    pub fn close(self) -> Result<Option<File>> {
        match &self.way {
            Way::Direct(_) => return Ok(None),
            Way::Beside(draft) => match draft.publish() {
                Err(failure) if self.spares_old && is_refusal(failure.errno()) => {}
                published => return published.map(|()| None),
            },
            Way::Elsewhere(_) => {}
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

/// The directory and the name that `path` leads to. `None` if that is no name to replace.
fn follow(path: &Path) -> Option<(PathBuf, Vec<u8>)> {
    let mut path = path.to_owned();
    for _ in 0..SYMLINKS_MAX {
        let folder = Path::new(".").join(path.parent()?);
        let bytes = path.as_os_str().as_bytes();
        let name = Some(split_last(bytes).1).filter(|name| is_plain_name(name))?;
        if bytes.ends_with(b"/") || statfs(&folder).ok()?.filesystem_type() == PROC_SUPER_MAGIC {
            return None;
        }
        match path.read_link() {
            Ok(target) => path = folder.join(target),
            Err(_) => return Some((folder, name.to_vec())),
        }
    }
    None
}

/// It does not block, so that waits can be interrupted.
fn open_directly(job: &Job, path: &Path) -> Result<File> {
    let flags = OFlag::O_WRONLY | OFlag::O_TRUNC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let is_pipe = path.metadata().is_ok_and(|it| it.mode() & libc::S_IFMT == libc::S_IFIFO);
    loop {
        match open(path, flags | OFlag::O_CLOEXEC, Mode::empty()) {
            Err(Errno::ENXIO) if is_pipe => job.check_interrupt()?,
            opened => return Ok(opened?.into()),
        }
        std::thread::sleep(READER_POLL_INTERVAL);
    }
}
