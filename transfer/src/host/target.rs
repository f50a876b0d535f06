//! Gives a file of the host its metadata. Like `cp -a`, a user who is not root keeps the owners
//! and attributes that the host allows.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use keelfs_base::{Credentials, Timestamp};
use nix::fcntl::AtFlags;
use nix::sys::stat::{self, FchmodatFlags, FileStat, Mode, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, Gid, Uid};
use xattr::FileExt as _;

use crate::entry::{ACCESS_ACL, DEFAULT_ACL, Metadata, Xattr};
use crate::job::{Job, Result, xattr_failure};
use crate::rules::{self, Kept, SET_ID_BITS};

/// What gets metadata. A symlink or a device cannot be opened for it.
pub enum Target<'a> {
    Open(&'a File),
    Named { parent: BorrowedFd<'a>, name: &'a [u8], path: PathBuf, is_symlink: bool },
}

impl Target<'_> {
    /// Gives it what the host allows of `metadata`. `name` is for messages.
    pub fn keep(&self, job: &Job, name: &[u8], metadata: &Metadata, is_root: bool) -> Result<()> {
        let found = match self.stat() {
            Ok(found) => found,
            Err(errno) => return job.fail(name, errno),
        };
        let is_symlink = matches!(self, Self::Named { is_symlink: true, .. });
        rules::keep(metadata, is_symlink, |kept| {
            let Err(failure) = self.give(kept, &found) else { return Ok(true) };
            let is_excused = rules::may_do_without(failure.errno(), is_root);
            match kept {
                Kept::Owner(_) if is_excused => {}
                Kept::Xattr(_) if is_excused => {
                    job.warn_once(name, "the host does not let all extended attributes be kept");
                }
                Kept::Xattr(xattr) => job.fail(name, xattr_failure(&xattr.name, failure))?,
                _ => job.fail(name, failure)?,
            }
            Ok(false)
        })
    }

    /// Spares the system call where `found` is right already.
    fn give(&self, kept: Kept<'_>, found: &FileStat) -> Result<()> {
        match kept {
            Kept::Owner(Credentials { uid, gid }) if (found.st_uid, found.st_gid) != (uid, gid) => {
                // A user may give a file to a group of theirs.
                self.chown(Some(uid), gid).inspect_err(|_| _ = self.chown(None, gid))?;
            }
            Kept::Permissions(bits)
                if found.st_mode & 0o7777 != u32::from(bits) || bits & SET_ID_BITS != 0 =>
            {
                self.chmod(mode(bits))?;
            }
            Kept::Owner(_) | Kept::Permissions(_) => {}
            Kept::Times { accessed, modified } => self.set_times(accessed, modified)?,
            Kept::Xattr(xattr) => self.set_xattr(xattr)?,
        }
        Ok(())
    }

    fn stat(&self) -> nix::Result<FileStat> {
        match *self {
            Self::Open(file) => stat::fstat(file),
            Self::Named { parent, name, .. } => {
                stat::fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW)
            }
        }
    }

    fn chown(&self, uid: Option<u32>, gid: u32) -> nix::Result<()> {
        let (uid, gid) = (uid.map(Uid::from_raw), Some(Gid::from_raw(gid)));
        match *self {
            Self::Open(file) => unistd::fchown(file, uid, gid),
            Self::Named { parent, name, .. } => {
                unistd::fchownat(parent, name, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW)
            }
        }
    }

    fn chmod(&self, mode: Mode) -> nix::Result<()> {
        match *self {
            Self::Open(file) => stat::fchmod(file, mode),
            Self::Named { parent, name, .. } => {
                stat::fchmodat(parent, name, mode, FchmodatFlags::NoFollowSymlink)
            }
        }
    }

    fn set_times(&self, accessed: Timestamp, modified: Timestamp) -> nix::Result<()> {
        let [accessed, modified] = [accessed, modified]
            .map(|time| TimeSpec::new(time.seconds, time.nanoseconds.min(999_999_999).into()));
        match *self {
            Self::Open(file) => stat::futimens(file, &accessed, &modified),
            Self::Named { parent, name, .. } => {
                stat::utimensat(parent, name, &accessed, &modified, UtimensatFlags::NoFollowSymlink)
            }
        }
    }

    fn set_xattr(&self, Xattr { name, value }: &Xattr) -> io::Result<()> {
        match self {
            Self::Open(file) => file.set_xattr(OsStr::from_bytes(name), value),
            Self::Named { path, .. } => xattr::set(path, OsStr::from_bytes(name), value),
        }
    }

    /// Removes the ACLs that came from the parent. Not every kind of file has them.
    pub fn remove_acls(&self) {
        for name in [ACCESS_ACL, DEFAULT_ACL].map(OsStr::from_bytes) {
            let _ = match self {
                Self::Open(file) => file.remove_xattr(name),
                Self::Named { path, .. } => xattr::remove(path, name),
            };
        }
    }
}

pub fn mode(permissions: u16) -> Mode {
    Mode::from_bits_truncate(permissions.into())
}

/// A path for the calls that take no directory descriptor. `whole` serves without /proc.
pub fn path_through(directory: BorrowedFd<'_>, name: &[u8], whole: &[u8]) -> PathBuf {
    let through = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    if through.is_symlink() {
        through.join(OsStr::from_bytes(name))
    } else {
        OsStr::from_bytes(whole).into()
    }
}
