//! Makes entries on the host. A small file costs five system calls.
//!
//! Every name is made relative to an open directory, and what is in its way is removed, never
//! followed. Like `cp -a`, a user who is not root keeps the owners and attributes that the
//! host allows.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};

use libfs::raw::wire::{Credentials, Errno, Fault, Timestamp};
use nix::fcntl::{AtFlags, OFlag, open, openat};
use nix::sys::stat::{self, FchmodatFlags, FileStat, Mode, SFlag, UtimensatFlags};
use nix::sys::time::TimeSpec;
use nix::unistd::{self, Gid, Uid, UnlinkatFlags};
use xattr::FileExt as _;

use super::archive::Interruptible;
use super::entry::{
    self, ACCESS_ACL, Body, DEFAULT_ACL, Entry, Metadata, SETGID, SETUID, Xattr, components, join,
    split_last,
};
use super::host_reader::path_through;
use super::image_reader::ImageReader;
use super::job::{Job, Named, Result, xattr_fault};

const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
const OWNER_SEARCH: u16 = 0o100;

struct Level {
    /// `None` if it could not be made, which has been reported.
    directory: Option<File>,
    /// It has a default ACL, which a copy must not inherit.
    bequeaths_acl: bool,
    entry: Option<Entry>,
}

/// What gets metadata. A symlink or a device cannot be opened for it.
enum Target<'a> {
    Open(&'a File),
    Named { parent: BorrowedFd<'a>, name: &'a [u8], path: PathBuf, is_symlink: bool },
}

pub struct HostWriter<'a> {
    /// The user named an existing file as the destination. It is written as it is, also if it
    /// is a symlink or a device.
    pub writes_in_place: bool,
    job: &'a Job<'a>,
    base: &'a [u8],
    me: Credentials,
    levels: Vec<Level>,
    /// Directories that will be closed to their owner, children first. A later hard link may
    /// lead through them, so they get their modes last.
    to_close: Vec<(Vec<u8>, u16)>,
}

impl<'a> HostWriter<'a> {
    pub fn new(job: &'a Job<'a>, path: &'a Path) -> Result<Self> {
        let base = path.as_os_str().as_bytes();
        let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        // A directory that cannot be listed may still take new entries.
        let directory = open(path, flags, Mode::empty())
            .or_else(|_| open(path, flags | OFlag::O_PATH, Mode::empty()));
        let directory = File::from(directory.named(base)?);
        let bequeaths_acl = has_default_acl(&directory);
        Ok(Self {
            writes_in_place: false,
            job,
            base,
            me: Credentials { uid: unistd::geteuid().as_raw(), gid: unistd::getegid().as_raw() },
            levels: vec![Level { directory: Some(directory), bequeaths_acl, entry: None }],
            to_close: Vec::new(),
        })
    }

    pub fn write_all(&mut self, reader: &mut ImageReader) -> Result<()> {
        let outcome = self.copy(reader).and(self.leave_to(1)).and(self.finish(0));
        for (path, permissions) in std::mem::take(&mut self.to_close) {
            let closed = self.walk_to(&path, OFlag::O_RDONLY);
            let closed = closed.and_then(|directory| stat::fchmod(directory, mode(permissions)));
            closed.or_else(|errno| self.fail(&path, errno))?;
        }
        outcome
    }

    fn copy(&mut self, reader: &mut ImageReader) -> Result<()> {
        while let Some(entry) = reader.next()? {
            let depth = components(&entry.path).count();
            self.leave_to(depth.max(1))?;
            match entry.body {
                _ if depth == 0 => self.levels[0].entry = Some(entry),
                Body::Directory => self.enter(entry)?,
                _ => self.add(&entry, reader)?,
            }
            self.job.count_entry()?;
        }
        Ok(())
    }

    fn parent(&self) -> Option<(BorrowedFd<'_>, bool)> {
        let level = self.levels.last()?;
        Some((level.directory.as_ref()?.as_fd(), level.bequeaths_acl))
    }

    fn enter(&mut self, entry: Entry) -> Result<()> {
        let mut level = Level { directory: None, bequeaths_acl: false, entry: None };
        if let Some((parent, inherits_acl)) = self.parent() {
            match make_directory(parent, split_last(&entry.path).1) {
                Ok((directory, is_new)) => {
                    if is_new && inherits_acl {
                        Target::Open(&directory).disinherit();
                    }
                    level.bequeaths_acl = !is_new && has_default_acl(&directory);
                    (level.directory, level.entry) = (Some(directory), Some(entry));
                }
                Err(fault) => self.fail(&entry.path, fault)?,
            }
        }
        self.levels.push(level);
        Ok(())
    }

    fn leave_to(&mut self, levels: usize) -> Result<()> {
        while self.levels.len() > levels {
            self.finish(self.levels.len() - 1)?;
            self.levels.pop();
        }
        Ok(())
    }

    fn finish(&mut self, depth: usize) -> Result<()> {
        let Some(mut entry) = self.levels[depth].entry.take() else { return Ok(()) };
        let permissions = entry.metadata.permissions;
        if permissions & OWNER_SEARCH == 0 && depth > 0 && !self.me.is_root() {
            self.to_close.push((entry.path.clone(), permissions));
            entry.metadata.permissions |= 0o500;
        }
        let directory = self.levels[depth].directory.as_ref();
        directory.map_or(Ok(()), |directory| self.apply(&Target::Open(directory), &entry))
    }

    fn add(&self, entry: &Entry, reader: &mut ImageReader) -> Result<()> {
        let Some((parent, inherits_acl)) = self.parent() else { return Ok(()) };
        let name = split_last(&entry.path).1;
        let made = match &entry.body {
            Body::File { size, .. } => {
                return match self.create(parent, name, &entry.metadata) {
                    Ok(file) => self.write_file(&file, *size, entry, inherits_acl, reader),
                    Err(errno) => self.fail(&entry.path, errno),
                };
            }
            Body::HardLink(target) => {
                let (directory, old) = split_last(target);
                let linked = self.walk_to(directory, OFlag::O_PATH).and_then(|directory| {
                    let link = || unistd::linkat(&directory, old, parent, name, AtFlags::empty());
                    replacing(parent, name, link)
                });
                return linked.or_else(|errno| self.fail(&entry.path, errno));
            }
            Body::Symlink(target) => {
                replacing(parent, name, || unistd::symlinkat(&target[..], parent, name))
            }
            Body::Special(kind, device) => {
                let kind = SFlag::from_bits_truncate(kind.mode_bits().into());
                let device = stat::makedev(device.major.into(), device.minor.into());
                replacing(parent, name, || stat::mknodat(parent, name, kind, mode(0o600), device))
            }
            Body::Directory => Err(Errno::EISDIR),
        };
        if let Err(errno) = made {
            return self.fail(&entry.path, errno);
        }
        let path = path_through(parent, name, &join(self.base, &entry.path));
        let is_symlink = matches!(entry.body, Body::Symlink(_));
        let target = Target::Named { parent, name, path, is_symlink };
        if inherits_acl {
            target.disinherit();
        }
        self.apply(&target, entry)
    }

    fn create(&self, parent: BorrowedFd<'_>, name: &[u8], wanted: &Metadata) -> nix::Result<File> {
        let flags = OFlag::O_WRONLY | OFlag::O_CLOEXEC | OFlag::O_NOCTTY;
        if self.writes_in_place {
            return openat(parent, name, flags | OFlag::O_TRUNC, Mode::empty()).map(File::from);
        }
        // A file that will change hands or get attributes is private until then.
        let is_plain = wanted.xattrs.is_empty() && (wanted.owner == self.me || !self.me.is_root());
        let mode = mode(if is_plain { wanted.permissions & 0o777 } else { 0o600 });
        let flags = flags | OFlag::O_CREAT | OFlag::O_EXCL;
        replacing(parent, name, || openat(parent, name, flags, mode)).map(File::from)
    }

    fn write_file(
        &self,
        mut file: &File,
        size: u64,
        entry: &Entry,
        inherits_acl: bool,
        reader: &mut ImageReader,
    ) -> Result<()> {
        let is_stream = self.writes_in_place && !file.metadata().is_ok_and(|found| found.is_file());
        let fill_hole = |stream: &File, len| {
            io::copy(&mut io::repeat(0).take(len), &mut Interruptible { job: self.job, stream })
        };
        let (mut end, mut missing) = (0, entry.data_bytes());
        while let Some((offset, bytes)) = reader.chunk()? {
            let written = match is_stream {
                true => fill_hole(file, offset - end).and_then(|_| file.write_all(bytes)),
                false => file.write_all_at(bytes, offset),
            };
            if let Err(error) = written {
                return self.fail(&entry.path, error);
            }
            end = offset + bytes.len() as u64;
            missing -= bytes.len() as u64;
        }
        if missing > 0 {
            return Ok(());
        }
        if is_stream {
            return fill_hole(file, size - end)
                .map(drop)
                .or_else(|why| self.fail(&entry.path, why));
        }
        if end < size
            && let Err(error) = file.set_len(size)
        {
            return self.fail(&entry.path, error);
        }
        if inherits_acl {
            Target::Open(file).disinherit();
        }
        self.apply(&Target::Open(file), entry)
    }

    fn apply(&self, target: &Target, entry: &Entry) -> Result<()> {
        let Metadata { owner, accessed, modified, mut permissions, .. } = entry.metadata;
        let check = |step: nix::Result<()>| step.or_else(|errno| self.fail(&entry.path, errno));
        let found = match target.stat() {
            Ok(found) => found,
            Err(errno) => return check(Err(errno)),
        };
        self.set_xattrs(target, entry, true)?;
        if (found.st_uid, found.st_gid) != (owner.uid, owner.gid)
            && let Err(errno) = target.chown(Some(owner.uid), owner.gid)
        {
            permissions &= !(SETUID | SETGID);
            if self.me.is_root() || !matches!(errno, Errno::EPERM | Errno::EINVAL) {
                check(Err(errno))?;
            }
            // A user may give a file to a group of theirs.
            let _ = target.chown(None, owner.gid);
        }
        if found.st_mode & 0o7777 != permissions.into() || permissions & (SETUID | SETGID) != 0 {
            check(target.chmod(mode(permissions)))?;
        }
        self.set_xattrs(target, entry, false)?;
        check(target.set_times(accessed, modified))
    }

    fn set_xattrs(&self, target: &Target, entry: &Entry, precedes_mode: bool) -> Result<()> {
        let xattrs = entry.metadata.xattrs.iter();
        for xattr in xattrs.filter(|xattr| xattr.precedes_mode() == precedes_mode) {
            let Err(fault) = target.set_xattr(xattr).map_err(Fault::from) else { continue };
            let is_denied = matches!(fault.errno(), Errno::EPERM | Errno::EACCES);
            if fault.errno() == Errno::EOPNOTSUPP || is_denied && !self.me.is_root() {
                let what = "the host does not let all extended attributes be kept";
                self.job.warn_once(&join(self.base, &entry.path), what);
            } else {
                self.fail(&entry.path, xattr_fault(&xattr.name, fault))?;
            }
        }
        Ok(())
    }

    /// Opens a directory that was made earlier.
    fn walk_to(&self, path: &[u8], access: OFlag) -> nix::Result<OwnedFd> {
        let base = self.levels.first().and_then(|level| level.directory.as_ref());
        let mut directory = unistd::dup(base.ok_or(Errno::EBADF)?)?;
        let mut names = components(path).peekable();
        while let Some(name) = names.next() {
            let access = if names.peek().is_some() { OFlag::O_PATH } else { access };
            directory = openat(&directory, name, DIRECTORY | access, Mode::empty())?;
        }
        Ok(directory)
    }

    fn fail(&self, path: &[u8], fault: impl Into<Fault>) -> Result<()> {
        self.job.fail(&join(self.base, path), fault)
    }
}

impl Target<'_> {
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
            Self::Named { is_symlink: true, .. } => Ok(()),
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
    fn disinherit(&self) {
        for name in [ACCESS_ACL, DEFAULT_ACL].map(OsStr::from_bytes) {
            let _ = match self {
                Self::Open(file) => file.remove_xattr(name),
                Self::Named { path, .. } => xattr::remove(path, name),
            };
        }
    }
}

fn mode(permissions: u16) -> Mode {
    Mode::from_bits_truncate(permissions.into())
}

fn has_default_acl(directory: &File) -> bool {
    matches!(directory.get_xattr(OsStr::from_bytes(DEFAULT_ACL)), Ok(Some(_)))
}

/// Opens a directory, and says whether it had to be made.
fn make_directory(parent: BorrowedFd<'_>, name: &[u8]) -> Result<(File, bool), Fault> {
    let is_new = match stat::mkdirat(parent, name, mode(0o700)) {
        Err(errno) if errno != Errno::EEXIST => return Err(errno.into()),
        made => made.is_ok(),
    };
    match openat(parent, name, DIRECTORY, Mode::empty()) {
        Ok(directory) => Ok((directory.into(), is_new)),
        Err(Errno::ENOTDIR | Errno::ELOOP) => Err(entry::not_a_directory()),
        Err(errno) => Err(errno.into()),
    }
}

/// Makes a name, if need be in place of anything but a directory.
fn replacing<T>(
    parent: BorrowedFd<'_>,
    name: &[u8],
    make: impl Fn() -> nix::Result<T>,
) -> nix::Result<T> {
    match make() {
        Err(Errno::EEXIST) => {
            unistd::unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
            make()
        }
        made => made,
    }
}
