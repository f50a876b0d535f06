//! Replaces a file of the host in one step, once the new contents are whole.
//!
//! The new file has no name while it is written, so a kill leaves nothing. Linux cannot link a
//! file over another, so it has a temporary name between two system calls. On a file system
//! without `O_TMPFILE` it has that name all along.

mod access;

use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, about};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, open, openat, renameat, renameat2};
use nix::sys::stat::Mode;
use nix::sys::statfs::{PROC_SUPER_MAGIC, statfs};
use nix::unistd::{UnlinkatFlags, fsync, linkat, unlinkat};

const TEMPORARY_PREFIX: &str = ".keelfs-unfinished-";
/// An image's redo file has its name, and then this.
pub(crate) const REDO_ENDING: &str = ".keelfs-redo";
/// As many as Linux follows in one path.
const SYMLINKS_MAX: usize = 40;
const OWNER_READ_WRITE: u32 = 0o600;

/// Where a replacement's mode and ACL come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ModeFrom {
    /// If there is no old file, they are those of any new file.
    OldFile,
    /// It is private until the caller sets them, as a copy does.
    Caller,
}

/// A new, empty file that will take a name. Dropping it leaves nothing.
///
/// It has the old file's extended attributes and, where the user may give them, its owner and
/// group. It is never open to someone whom the old file shut out.
pub struct Replacement {
    file: File,
    directory: OwnedFd,
    destination: PathBuf,
    name: OsString,
    temporary: OsString,
    has_temporary_name: bool,
    /// Until the commit, its owner can open it again, and it has no set-ID bit.
    final_mode: Option<u32>,
    keeps_owner: bool,
}

impl Replacement {
    /// For the file that `path` leads to, which need not exist. A symlink stays.
    pub fn new(path: &Path, mode_from: ModeFrom) -> Result<Self> {
        Self::following(path, mode_from, random_name())
    }

    /// For a file that the caller has open and has locked. The temporary name goes by that file,
    /// so one that a kill has left is removed the next time.
    pub fn of_locked(path: &Path, old: &File) -> Result<Self> {
        let [held, named] = [old.metadata()?, path.metadata()?].map(|it| (it.dev(), it.ino()));
        if held != named {
            return Err(Error::new(Errno::ESTALE, "another file has taken its name"));
        }
        Self::following(path, ModeFrom::OldFile, format!("{TEMPORARY_PREFIX}{}", held.1).into())
    }

    /// For a name in an open directory, which is not followed. `path` ends with that name, and is
    /// only used to read what the old file has.
    pub fn in_directory(directory: BorrowedFd<'_>, path: &Path) -> Result<Self> {
        let directory = directory.try_clone_to_owned()?;
        Self::create(directory, path.to_owned(), ModeFrom::Caller, random_name())
    }

    /// For a new file at `path` that will hold some of the contents of the file at `model`. It is
    /// open to the same users, as far as that can be done.
    pub(crate) fn companion(path: &Path, model: &Path) -> Result<Self> {
        let directory = open_folder_of(path)?;
        let mut new = Self::create(directory, path.to_owned(), ModeFrom::Caller, random_name())?;
        let kept = access::copy_owner(&model.metadata()?, &new.file)?;
        new.final_mode = Some(access::copy_mode(&model.canonicalize()?, &new.file, kept)? & 0o666);
        Ok(new)
    }

    /// Whether `path` leads to a regular file's name or to a free one. A device, a pipe and a
    /// descriptor such as /dev/stdout can only be written to.
    pub fn is_possible(path: &Path) -> bool {
        follow(path).is_some() && path.metadata().ok().is_none_or(|old| old.is_file())
    }

    fn following(path: &Path, mode_from: ModeFrom, temporary: OsString) -> Result<Self> {
        let destination = match follow(path) {
            Some(destination) => destination,
            // A descriptor's link in /proc says what its file is called.
            None => path.canonicalize()?,
        };
        let directory = open_folder_of(&destination)?;
        let _ = unlinkat(&directory, &*temporary, UnlinkatFlags::NoRemoveDir);
        Self::create(directory, destination, mode_from, temporary)
    }

    fn create(
        directory: OwnedFd,
        destination: PathBuf,
        mode_from: ModeFrom,
        temporary: OsString,
    ) -> Result<Self> {
        let name = destination.file_name().ok_or(Errno::EISDIR)?.to_owned();
        let old = destination.symlink_metadata().ok();
        let is_private = old.is_some() || mode_from == ModeFrom::Caller;
        let mode = Mode::from_bits_truncate(if is_private { OWNER_READ_WRITE } else { 0o666 });
        let flags = OFlag::O_RDWR | OFlag::O_CLOEXEC;
        // Only /proc lets a user give it a name later.
        let unnamed = openat(&directory, ".", flags | OFlag::O_TMPFILE, mode).ok();
        let unnamed = unnamed.filter(|file| through_proc(file).exists());
        let has_temporary_name = unnamed.is_none();
        let file = match unnamed {
            Some(file) => file,
            None => openat(&directory, &*temporary, flags | OFlag::O_CREAT | OFlag::O_EXCL, mode)
                .map_err(|errno| about("cannot make a file in its directory", errno))?,
        };
        let mut new = Self {
            file: file.into(),
            directory,
            destination,
            name,
            temporary,
            has_temporary_name,
            final_mode: None,
            keeps_owner: true,
        };
        let created_mode = new.file.metadata()?.mode() & 0o777;
        if created_mode & OWNER_READ_WRITE != OWNER_READ_WRITE {
            new.file.set_permissions(Permissions::from_mode(created_mode | OWNER_READ_WRITE))?;
            new.final_mode = (!is_private).then_some(created_mode);
        }
        if is_private {
            access::remove_acl(&new.file)?;
        }
        if let Some(old) = old {
            access::copy_attributes(&new.destination, &new.file)?;
            if old.is_file() {
                let kept = access::copy_owner(&old, &new.file)?;
                new.keeps_owner = kept.user && kept.group;
                if mode_from == ModeFrom::OldFile {
                    new.final_mode = Some(access::copy_mode(&new.destination, &new.file, kept)?);
                }
            }
        }
        Ok(new)
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The directory that it is in.
    pub fn folder(&self) -> &Path {
        folder_of(&self.destination)
    }

    /// A path by which this process can open it again.
    pub fn path(&self) -> PathBuf {
        match self.has_temporary_name {
            true => self.folder().join(&self.temporary),
            false => through_proc(&self.file),
        }
    }

    /// Makes [`Self::path`] one that other processes can open. A kill then leaves that name.
    pub fn share(&mut self) -> Result<()> {
        if !self.has_temporary_name {
            self.link_as(&self.temporary)?;
            self.has_temporary_name = true;
        }
        Ok(())
    }

    /// What to tell the user if it could not be given the old file's owner and group.
    pub fn warning(&self) -> Option<&'static str> {
        (!self.keeps_owner)
            .then_some("is a new file, and only root could give it its old owner and group")
    }

    /// Takes from the mode that it will have whatever could let in a user whom `model` shuts out.
    pub fn limit_access(&mut self, model: &Path) -> Result<()> {
        let most = access::mode_max(model, &self.file);
        let mode = self.final_mode.unwrap_or(self.file.metadata()?.mode() & 0o7777);
        self.final_mode = Some(mode & most);
        Ok(())
    }

    /// Gives it its name, in place of what has that. It syncs nothing.
    pub fn commit(&mut self) -> Result<()> {
        self.set_final_mode()?;
        if !self.has_temporary_name {
            match self.link_as(&self.name) {
                Err(Errno::EEXIST) => self.share()?,
                linked => return Ok(linked?),
            }
        }
        renameat(&self.directory, &*self.temporary, &self.directory, &*self.name)?;
        self.has_temporary_name = false;
        Ok(())
    }

    /// Like [`Self::commit`]. After a power cut the name has the old file or all of the new, and
    /// once this has returned, the new.
    pub fn commit_durably(&mut self) -> Result<()> {
        self.durably(Self::commit)
    }

    /// Like [`Self::commit_durably`], but fails with `EEXIST` if the name is taken.
    pub fn commit_new_durably(&mut self) -> Result<()> {
        self.durably(Self::commit_new)
    }

    fn commit_new(&mut self) -> Result<()> {
        if !self.has_temporary_name {
            return Ok(self.link_as(&self.name)?);
        }
        let (directory, from, to) = (self.directory.as_fd(), &*self.temporary, &*self.name);
        match renameat2(directory, from, directory, to, RenameFlags::RENAME_NOREPLACE) {
            // NFS has no such rename. The temporary name goes when this is dropped.
            Err(Errno::EINVAL | Errno::ENOSYS) => {
                linkat(directory, from, directory, to, AtFlags::empty())?;
            }
            renamed => renamed?,
        }
        Ok(())
    }

    fn durably(&mut self, commit: fn(&mut Self) -> Result<()>) -> Result<()> {
        self.set_final_mode()?;
        self.file.sync_all()?;
        commit(self)?;
        // If the old file was an image with a change cut short, that has gone with it.
        let redo = [self.name.as_bytes(), REDO_ENDING.as_bytes()].concat();
        let _ = unlinkat(&self.directory, &redo[..], UnlinkatFlags::NoRemoveDir);
        // A directory that may be written but not read cannot be synced.
        let readable = openat(&self.directory, ".", OFlag::O_CLOEXEC, Mode::empty());
        Ok(readable.map_or(Ok(()), fsync)?)
    }

    fn set_final_mode(&mut self) -> Result<()> {
        self.final_mode.take().map_or(Ok(()), |mode| access::set_mode(&self.file, mode))
    }

    fn link_as(&self, name: &OsStr) -> nix::Result<()> {
        let itself = through_proc(&self.file);
        linkat(AT_FDCWD, &itself, &self.directory, name, AtFlags::AT_SYMLINK_FOLLOW)
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if self.has_temporary_name {
            let _ = unlinkat(&self.directory, &*self.temporary, UnlinkatFlags::NoRemoveDir);
        }
    }
}

/// Replaces `name` with a link or a node, which `make` makes under the name that it is given. If
/// that says false, the old file stays.
pub fn replace_with(
    directory: BorrowedFd<'_>,
    name: &[u8],
    make: impl FnOnce(&[u8]) -> Result<bool>,
) -> Result<()> {
    let temporary = random_name();
    let renamed = make(temporary.as_bytes()).and_then(|is_whole| match is_whole {
        true => Ok(renameat(directory, &*temporary, directory, name)?),
        false => Ok(()),
    });
    // It also stays if both were names of one file.
    let _ = unlinkat(directory, &*temporary, UnlinkatFlags::NoRemoveDir);
    renamed
}

fn random_name() -> OsString {
    format!("{TEMPORARY_PREFIX}{:016x}", RandomState::new().hash_one(())).into()
}

fn through_proc(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn open_folder_of(path: &Path) -> nix::Result<OwnedFd> {
    open(folder_of(path), OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Follows the symlinks at the end of `path`. `None` if they lead to no name in a directory.
fn follow(path: &Path) -> Option<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..SYMLINKS_MAX {
        let last = path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').next()?;
        let folder = folder_of(&path);
        if matches!(last, b"" | b"." | b"..")
            || statfs(folder).ok()?.filesystem_type() == PROC_SUPER_MAGIC
        {
            return None;
        }
        match path.read_link() {
            Ok(target) => path = folder.join(target),
            Err(_) => return Some(path),
        }
    }
    None
}
