//! Names on the host. They are used with the process's own rights, not the session's user, and
//! the process's umask applies as well as the session's.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{self as unix, DirBuilderExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use keelfs_base::Errno;
use keelfs_wire::file::{Attributes, Content, RenameMode, SetTime};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, renameat2};
use nix::sys::stat::{self, FchmodatFlags, Mode, SFlag, UtimensatFlags};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, AccessFlags};

use super::{Found, Namespace, WorkingDirectory};
use crate::origin::Origin;
use crate::switch::Key;
use crate::{Metadata, OpenOptions, Volume};

pub(crate) const HOST_PREFIX: &str = "host:";

pub(crate) struct HostPlace<'a> {
    pub path: Cow<'a, Path>,
    pub follow: bool,
}

impl HostPlace<'_> {
    /// Names an open file, even one that has no name.
    pub fn of_file(file: &fs::File) -> Self {
        let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        Self { path: path.into(), follow: true }
    }

    fn path(&self) -> &Path {
        &self.path
    }

    /// The first choice if a symbolic link is to be followed, or else the second.
    fn pick<T>(&self, following: T, not_following: T) -> T {
        if self.follow { following } else { not_following }
    }

    pub fn rename(&self, to: &Self, mode: RenameMode) -> io::Result<()> {
        let flags = match mode {
            RenameMode::Replace => return fs::rename(self.path(), to.path()),
            RenameMode::NoReplace => RenameFlags::RENAME_NOREPLACE,
            RenameMode::Exchange => RenameFlags::RENAME_EXCHANGE,
        };
        Ok(renameat2(AT_FDCWD, self.path(), AT_FDCWD, to.path(), flags)?)
    }

    pub fn link(&self, to: &Self) -> io::Result<()> {
        let flags = self.pick(AtFlags::AT_SYMLINK_FOLLOW, AtFlags::empty());
        Ok(unistd::linkat(AT_FDCWD, self.path(), AT_FDCWD, to.path(), flags)?)
    }
}

fn time_spec(time: Option<SetTime>) -> TimeSpec {
    match time {
        None => TimeSpec::UTIME_OMIT,
        Some(SetTime::Now) => TimeSpec::UTIME_NOW,
        Some(SetTime::At(time)) => TimeSpec::new(time.seconds as _, time.nanoseconds as _),
    }
}

impl Namespace for HostPlace<'_> {
    fn open(&self, options: &OpenOptions, umask: u32) -> io::Result<Found> {
        let mut flags = OFlag::O_CLOEXEC | OFlag::O_NOCTTY | OFlag::O_NONBLOCK;
        flags |= match (options.read, options.writes()) {
            (true, true) => OFlag::O_RDWR,
            (true, false) => OFlag::O_RDONLY,
            (false, _) => OFlag::O_WRONLY,
        };
        let wanted = [
            (options.append, OFlag::O_APPEND),
            (options.truncate, OFlag::O_TRUNC),
            (options.creation_mode().is_some() && !options.unnamed, OFlag::O_CREAT),
            (options.create_new, OFlag::O_EXCL),
            (options.directory, OFlag::O_DIRECTORY),
            (options.unnamed, OFlag::O_TMPFILE),
            (!self.follow, OFlag::O_NOFOLLOW),
        ];
        flags.extend(wanted.into_iter().filter_map(|(wanted, flag)| wanted.then_some(flag)));
        let mode = Mode::from_bits_truncate(options.creation_mode().unwrap_or(0) & !umask);
        let is_fifo = || fs::metadata(self.path()).is_ok_and(|host| host.file_type().is_fifo());
        let file = match nix::fcntl::open(self.path(), flags, mode) {
            Err(Errno::ENXIO) if !options.nonblocking && is_fifo() => Err(Errno::EAGAIN),
            other => other.map(fs::File::from),
        }?;
        let metadata = Metadata::of_host(&file.metadata()?);
        Ok(Found::new(Key::Host, Origin::Host(Arc::new(file)), metadata))
    }

    fn enter(&self) -> io::Result<WorkingDirectory> {
        if !self.metadata()?.is_dir() {
            return Err(Errno::ENOTDIR.into());
        }
        self.access(libc::X_OK as u8)?;
        Ok(WorkingDirectory::Host(fs::canonicalize(self.path())?.into()))
    }

    fn metadata(&self) -> io::Result<Metadata> {
        let stat = self.pick::<fn(&Path) -> _>(Path::metadata, Path::symlink_metadata);
        Ok(Metadata::of_host(&stat(self.path())?))
    }

    fn access(&self, mask: u8) -> io::Result<()> {
        let flags = self.pick(AtFlags::empty(), AtFlags::AT_SYMLINK_NOFOLLOW);
        let mask = AccessFlags::from_bits_truncate(mask.into());
        Ok(unistd::faccessat(AT_FDCWD, self.path(), mask, flags)?)
    }

    fn make(&self, content: Content<'_>, mode: u32, umask: u32) -> io::Result<()> {
        let mode = mode & !umask;
        let device = match content {
            Content::Directory => return fs::DirBuilder::new().mode(mode).create(self.path()),
            Content::Symlink(target) => {
                return unix::symlink(OsStr::from_bytes(target), self.path());
            }
            Content::CharDevice(device) | Content::BlockDevice(device) => {
                stat::makedev(device.major.into(), device.minor.into())
            }
            Content::File | Content::Fifo | Content::Socket => 0,
        };
        let kind = SFlag::from_bits_truncate(content.kind().mode_bits().into());
        Ok(stat::mknod(self.path(), kind, Mode::from_bits_truncate(mode), device)?)
    }

    fn remove_file(&self) -> io::Result<()> {
        fs::remove_file(self.path())
    }

    fn remove_dir(&self) -> io::Result<()> {
        fs::remove_dir(self.path())
    }

    fn read_link(&self) -> io::Result<PathBuf> {
        fs::read_link(self.path())
    }

    fn canonicalize(&self) -> io::Result<PathBuf> {
        let mut path = OsString::from(HOST_PREFIX);
        path.push(fs::canonicalize(self.path())?);
        Ok(path.into())
    }

    fn set_attributes(&self, attributes: Attributes) -> io::Result<()> {
        let Attributes { size, uid, gid, permissions, accessed, modified } = attributes;
        let path = self.path();
        if let Some(size) = size {
            if !self.follow && path.is_symlink() {
                return Err(Errno::EINVAL.into());
            }
            unistd::truncate(path, size.try_into().map_err(|_| Errno::EINVAL)?)?;
        }
        if uid.is_some() || gid.is_some() {
            if self.follow { unix::chown(path, uid, gid) } else { unix::lchown(path, uid, gid) }?;
        }
        if let Some(permissions) = permissions {
            let flags = self.pick(FchmodatFlags::FollowSymlink, FchmodatFlags::NoFollowSymlink);
            stat::fchmodat(AT_FDCWD, path, Mode::from_bits_truncate(permissions.into()), flags)?;
        }
        if accessed.is_some() || modified.is_some() {
            let flags = self.pick(UtimensatFlags::FollowSymlink, UtimensatFlags::NoFollowSymlink);
            stat::utimensat(AT_FDCWD, path, &time_spec(accessed), &time_spec(modified), flags)?;
        }
        Ok(())
    }

    fn xattr(&self, name: &OsStr) -> io::Result<Option<Vec<u8>>> {
        self.pick::<fn(_, _) -> _>(xattr::get_deref, xattr::get)(self.path(), name)
    }

    fn xattr_names(&self) -> io::Result<Vec<OsString>> {
        Ok(self.pick::<fn(_) -> _>(xattr::list_deref, xattr::list)(self.path())?.collect())
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8]) -> io::Result<()> {
        self.pick::<fn(_, _, &[u8]) -> _>(xattr::set_deref, xattr::set)(self.path(), name, value)
    }

    fn remove_xattr(&self, name: &OsStr) -> io::Result<()> {
        self.pick::<fn(_, _) -> _>(xattr::remove_deref, xattr::remove)(self.path(), name)
    }

    fn volume(&self) -> io::Result<Volume> {
        let volume = statvfs(self.path())?;
        let read_only = volume.flags().contains(FsFlags::ST_RDONLY);
        Ok(Volume {
            format: "host".to_owned(),
            label: OsString::new(),
            block_bytes: volume.fragment_size() as _,
            blocks: volume.blocks() as _,
            free_blocks: volume.blocks_free() as _,
            available_blocks: volume.blocks_available() as _,
            inodes: volume.files() as _,
            free_inodes: volume.files_free() as _,
            name_max_bytes: volume.name_max() as _,
            read_only: read_only.then(|| "it is mounted read-only".to_owned()),
        })
    }
}
