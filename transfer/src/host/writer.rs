//! Makes entries on the host. A small file costs five system calls.
//!
//! Every name is made relative to an open directory, and what is in its way is replaced, never
//! followed. As with `cp -a`, a directory neither replaces a file nor is replaced by one. Entries
//! must come parents first, and each directory's together.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt as _;
use std::path::Path;

use keelfs_base::{Credentials, Error};
use keelfs_client::HostFiles;
use keelfs_image::{ModeFrom, Replacement, replace_with};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open, openat};
use nix::sys::stat::{self, Mode, SFlag};
use nix::unistd;
use xattr::FileExt as _;

use super::output::OutputFile;
use super::target::{Target, mode, path_through};
use crate::entry::{Body, DEFAULT_ACL, Entry, Metadata, Reader, Writer};
use crate::job::{Job, Named, Result};
use crate::path::{components, join, split_last};
use crate::rules;
use crate::stream::{Compression, Output, Polled};

const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
const OWNER_SEARCH: u16 = 0o100;

struct Level {
    /// `None` if it could not be made, which has been reported.
    directory: Option<File>,
    /// It has a default ACL, which a copy must not inherit.
    has_default_acl: bool,
    entry: Option<Entry>,
}

pub struct HostWriter<'a> {
    /// The user named an existing file as the destination. It is followed if it is a symlink,
    /// and written to if it is a device.
    pub writes_through: bool,
    /// Never replaced.
    served: &'a HostFiles,
    job: &'a Job<'a>,
    base: &'a [u8],
    me: Credentials,
    levels: Vec<Level>,
    /// Directories that will be closed to their owner, children first. A later hard link may
    /// lead through them, so they get their modes last.
    to_close: Vec<(Vec<u8>, u16)>,
}

impl<'a> HostWriter<'a> {
    pub fn new(job: &'a Job<'a>, path: &'a Path, served: &'a HostFiles) -> Result<Self> {
        let base = path.as_os_str().as_bytes();
        let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        // A directory that cannot be listed may still take new entries.
        let directory = open(path, flags, Mode::empty())
            .or_else(|_| open(path, flags | OFlag::O_PATH, Mode::empty()));
        let directory = File::from(directory.named(base)?);
        let has_default_acl = has_default_acl(&directory);
        Ok(Self {
            writes_through: false,
            served,
            job,
            base,
            me: Credentials { uid: unistd::geteuid().as_raw(), gid: unistd::getegid().as_raw() },
            levels: vec![Level { directory: Some(directory), has_default_acl, entry: None }],
            to_close: Vec::new(),
        })
    }

    /// Also after a failure, no directory is left with its provisional mode.
    pub fn close(mut self) -> Result<()> {
        let outcome = self.leave_to(1).and(self.finish(0));
        for (path, permissions) in std::mem::take(&mut self.to_close) {
            let closed = self.walk_to(&path, OFlag::O_RDONLY);
            let closed = closed.and_then(|directory| stat::fchmod(directory, mode(permissions)));
            closed.or_else(|errno| self.fail(&path, errno))?;
        }
        outcome
    }

    fn parent(&self) -> Option<(BorrowedFd<'_>, bool)> {
        let level = self.levels.last()?;
        Some((level.directory.as_ref()?.as_fd(), level.has_default_acl))
    }

    fn enter(&mut self, entry: Entry) -> Result<()> {
        let mut level = Level { directory: None, has_default_acl: false, entry: None };
        if let Some((parent, inherits_acl)) = self.parent() {
            match make_directory(parent, split_last(&entry.path).1) {
                Ok((directory, is_new)) => {
                    if is_new && inherits_acl {
                        Target::Open(&directory).remove_acls();
                    }
                    level.has_default_acl = !is_new && has_default_acl(&directory);
                    (level.directory, level.entry) = (Some(directory), Some(entry));
                }
                Err(failure) => self.fail(&entry.path, failure)?,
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
        directory.map_or(Ok(()), |directory| self.apply(&Target::Open(directory), &entry).map(drop))
    }

    fn make(&self, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let Some((parent, inherits_acl)) = self.parent() else { return Ok(()) };
        let name = &split_last(&entry.path).1.to_vec()[..];
        match &entry.body {
            Body::File { .. } if self.writes_through => self.write_through(entry, reader),
            Body::File { .. } => {
                let flags = OFlag::O_WRONLY | OFlag::O_CLOEXEC | OFlag::O_CREAT | OFlag::O_EXCL;
                match openat(parent, name, flags, self.first_mode(&entry.metadata)) {
                    Ok(file) => {
                        self.write_file(&file.into(), entry, inherits_acl, reader).map(drop)
                    }
                    Err(Errno::EEXIST) => self.replace_file(entry, reader),
                    Err(errno) => self.fail(&entry.path, errno),
                }
            }
            Body::HardLink(target) => {
                let (directory, old) = split_last(target);
                let is_taken = stat::fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok();
                if is_taken && let Err(failure) = self.job.check_link_target(target) {
                    return self.fail(&entry.path, failure);
                }
                match self.walk_to(directory, OFlag::O_PATH) {
                    Ok(directory) => self.make_over(entry, |name| {
                        unistd::linkat(&directory, old, parent, name, AtFlags::empty())
                    }),
                    Err(errno) => self.fail(&entry.path, errno),
                }
            }
            Body::Symlink(target) => {
                self.make_over(entry, |name| unistd::symlinkat(&target[..], parent, name))
            }
            Body::Special(file_type, device) => {
                let kind = SFlag::from_bits_truncate(file_type.mode_bits().into());
                let device = stat::makedev(device.major.into(), device.minor.into());
                self.make_over(entry, |name| stat::mknodat(parent, name, kind, mode(0o600), device))
            }
            Body::Directory => self.fail(&entry.path, Errno::EISDIR),
        }
    }

    /// Has `make` make a link or a node, if need be in place of anything but a directory.
    fn make_over(&self, entry: &Entry, make: impl Fn(&[u8]) -> nix::Result<()>) -> Result<()> {
        let Some((parent, inherits_acl)) = self.parent() else { return Ok(()) };
        let (directory, name) = split_last(&entry.path);
        let complete = |name: &[u8]| {
            if matches!(entry.body, Body::HardLink(_)) {
                return Ok(true);
            }
            let path = path_through(parent, name, &join(&join(self.base, directory), name));
            let is_symlink = matches!(entry.body, Body::Symlink(_));
            let target = Target::Named { parent, name, path, is_symlink };
            if inherits_acl {
                target.remove_acls();
            }
            self.apply(&target, entry)
        };
        match make(name) {
            Ok(()) => complete(name).map(drop),
            Err(Errno::EEXIST) => check_replaceable(parent, name, self.served)
                .and_then(|()| replace_with(parent, name, |new| complete(make(new).map(|()| new)?)))
                .or_else(|failure| self.fail(&entry.path, failure)),
            Err(errno) => self.fail(&entry.path, errno),
        }
    }

    /// A file that will change hands or get attributes is private until then.
    fn first_mode(&self, wanted: &Metadata) -> Mode {
        let is_plain = wanted.xattrs.is_empty() && (wanted.owner == self.me || !self.me.is_root());
        mode(if is_plain { wanted.permissions & 0o777 } else { 0o600 })
    }

    fn replace_file(&self, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let Some((parent, _)) = self.parent() else { return Ok(()) };
        let name = split_last(&entry.path).1;
        let old = path_through(parent, name, &join(self.base, &entry.path));
        let failed = |failure| self.fail(&entry.path, rules::explain_replacing(failure));
        let replacement = check_replaceable(parent, name, self.served)
            .and_then(|()| Replacement::in_directory(parent, &old));
        let mut replacement = match replacement {
            Ok(replacement) => replacement,
            Err(failure) => return failed(failure),
        };
        let written = self.write_file(replacement.file(), entry, false, reader);
        match written.map_err(rules::explain_replacing)? {
            true => replacement.commit().or_else(failed),
            false => Ok(()),
        }
    }

    fn write_through(&self, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let whole = join(self.base, &entry.path);
        let path = Path::new(OsStr::from_bytes(&whole));
        let output =
            OutputFile::open(self.job, path, ModeFrom::Caller, self.served).named(&whole)?;
        if !output.file().metadata().named(&whole)?.is_file() {
            return self.write_stream(output.file(), entry, reader);
        }
        if self.write_file(output.file(), entry, true, reader).map_err(rules::explain_replacing)?
            && let Some(old) = output.close().named(&whole)?
        {
            Target::Open(&old).remove_acls();
            self.apply(&Target::Open(&old), entry)?;
        }
        Ok(())
    }

    fn write_stream(&self, stream: &File, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let (name, mut stream) = (join(self.base, &entry.path), Polled(stream));
        let mut output = Output::new(self.job, &name, &mut stream, Compression::None)?;
        output.write_contents(&entry.body, reader)?;
        output.finish()
    }

    /// Says whether the file has all its data and metadata.
    fn write_file(
        &self,
        file: &File,
        entry: &Entry,
        inherits_acl: bool,
        reader: &mut dyn Reader,
    ) -> Result<bool> {
        let Body::File { size, .. } = entry.body else { return Ok(false) };
        let (mut end, mut spare) = (0, Vec::new());
        for chunk in entry.body.chunks() {
            let Some(bytes) = reader.borrow_chunk(chunk.clone(), &mut spare)? else {
                return Ok(false);
            };
            if let Err(error) = file.write_all_at(bytes, chunk.start) {
                return self.fail(&entry.path, error).map(|()| false);
            }
            self.job.count_bytes(bytes.len() as u64)?;
            end = chunk.end;
        }
        if !reader.confirm()? {
            return Ok(false);
        }
        if end < size
            && let Err(error) = file.set_len(size)
        {
            return self.fail(&entry.path, error).map(|()| false);
        }
        if inherits_acl {
            Target::Open(file).remove_acls();
        }
        self.apply(&Target::Open(file), entry)
    }

    /// Says whether nothing failed.
    fn apply(&self, target: &Target, entry: &Entry) -> Result<bool> {
        let (failures, name) = (self.job.failures(), join(self.base, &entry.path));
        target.keep(self.job, &name, &entry.metadata, self.me.is_root())?;
        Ok(self.job.failures() == failures)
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

    fn fail(&self, path: &[u8], failure: impl Into<Error>) -> Result<()> {
        self.job.fail(&join(self.base, path), failure)
    }
}

impl Writer for HostWriter<'_> {
    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        let depth = components(&entry.path).count();
        self.leave_to(depth.max(1))?;
        match entry.body {
            _ if depth == 0 => self.levels[0].entry = Some(entry),
            Body::Directory => self.enter(entry)?,
            _ => self.make(&entry, reader)?,
        }
        Ok(())
    }
}

fn check_replaceable(parent: BorrowedFd<'_>, name: &[u8], served: &HostFiles) -> Result<()> {
    match stat::fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
        Ok(old) if old.st_mode & libc::S_IFMT == libc::S_IFDIR => Err(Errno::EISDIR.into()),
        Ok(old) if served.has_file(old.st_dev, old.st_ino) => Err(HostFiles::refusal()),
        Ok(_) | Err(Errno::ENOENT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn has_default_acl(directory: &File) -> bool {
    matches!(directory.get_xattr(OsStr::from_bytes(DEFAULT_ACL)), Ok(Some(_)))
}

/// Opens a directory, and says whether it had to be made.
fn make_directory(parent: BorrowedFd<'_>, name: &[u8]) -> Result<(File, bool), Error> {
    let is_new = match stat::mkdirat(parent, name, mode(0o700)) {
        Err(errno) if errno != Errno::EEXIST => return Err(errno.into()),
        made => made.is_ok(),
    };
    // The umask may have taken the owner's own rights.
    let lacks_rights = |found: stat::FileStat| found.st_mode & 0o700 != 0o700;
    if is_new
        && stat::fstatat(parent, name, nix::fcntl::AtFlags::AT_SYMLINK_NOFOLLOW)
            .is_ok_and(lacks_rights)
    {
        stat::fchmodat(parent, name, mode(0o700), stat::FchmodatFlags::NoFollowSymlink)?;
    }
    match openat(parent, name, DIRECTORY, Mode::empty()) {
        Ok(directory) => Ok((directory.into(), is_new)),
        Err(Errno::ENOTDIR | Errno::ELOOP) => Err(rules::not_a_directory()),
        Err(errno) => Err(errno.into()),
    }
}
