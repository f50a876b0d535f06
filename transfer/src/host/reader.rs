//! Reads a tree of the host, in sorted order. A small file costs five system calls.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt as _;
use std::path::Path;

use keelfs_base::{Credentials, DeviceId, Error, Kind, Timestamp};
use keelfs_client::HostFiles;
use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat, readlinkat};
use nix::sys::stat::{FileStat, Mode, fstat, fstatat, major, minor};
use xattr::FileExt as _;

use super::holes;
use super::target::path_through;
use crate::entry::{self, Body, Entry, HardLinks, Metadata, Reader, Xattr};
use crate::job::{Job, Result, xattr_failure};
use crate::listing::Listing;
use crate::path::{self, join};

/// Files in /proc claim to be empty, and those in /sys to be a page long, in no blocks.
const PAGE_MAX_BYTES: u64 = 64 << 10;
/// The most that is read from such a file.
const UNSIZED_MAX_BYTES: u64 = 16 << 20;

struct Level {
    directory: File,
    identity: (u64, u64),
    path: Vec<u8>,
    /// With each name, whether the directory says that it is a regular file.
    names: Listing<bool>,
}

enum Contents {
    None,
    File(File),
    Memory(Vec<u8>),
}

pub struct HostReader<'a> {
    /// If false, a file's access time is its modification time.
    pub keeps_access_times: bool,
    /// Each symlink stands for what it leads to.
    pub follows_symlinks: bool,
    /// The mode, owner and attributes that the first entry is given in place of its own.
    pub metadata_override: Option<Metadata>,
    /// The files to leave out, because they are the image.
    pub excluded: HostFiles,
    job: &'a Job<'a>,
    source: &'a [u8],
    top: &'a [u8],
    started: bool,
    levels: Vec<Level>,
    hard_links: HardLinks,
    path: Vec<u8>,
    contents: Contents,
}

impl<'a> HostReader<'a> {
    /// `top` is the path of the entry for `source` itself.
    pub fn new(job: &'a Job<'a>, source: &'a Path, top: &'a [u8]) -> Self {
        Self {
            keeps_access_times: false,
            follows_symlinks: false,
            metadata_override: None,
            excluded: HostFiles::default(),
            job,
            source: source.as_os_str().as_bytes(),
            top,
            started: false,
            levels: Vec::new(),
            hard_links: HardLinks::default(),
            path: Vec::new(),
            contents: Contents::None,
        }
    }

    /// The current entry as the user would name it.
    fn host_path(&self) -> Vec<u8> {
        path::source_path(self.source, self.top, &self.path)
    }

    fn visit(&mut self, name: &[u8], is_regular: bool) -> Result<Option<Entry>, Error> {
        let parent = self.levels.last().map_or(AT_FDCWD, |level| level.directory.as_fd());
        let (stat, kind, file) = inspect(parent, name, is_regular, self.follows_symlinks)?;
        let identity = (stat.st_dev, stat.st_ino);
        if self.excluded.is_image(stat.st_dev, stat.st_ino) {
            self.job.warn(&self.host_path(), "left out: it is the image itself");
            return Ok(None);
        }
        let mut metadata = metadata_of(&stat, self.keeps_access_times);
        let path = self.path.clone();
        if let Some(earlier) = self.hard_links.earlier_path(identity) {
            return Ok(Some(Entry { path, body: Body::HardLink(earlier), metadata }));
        }
        metadata.xattrs = match &file {
            Some(file) => read_xattrs(file.list_xattr(), |name| file.get_xattr(name))?,
            None if self.follows_symlinks => {
                let path = path_through(parent, name, &self.host_path());
                read_xattrs(xattr::list_deref(&path), |name| xattr::get_deref(&path, name))?
            }
            None => {
                let path = path_through(parent, name, &self.host_path());
                read_xattrs(xattr::list(&path), |name| xattr::get(&path, name))?
            }
        };
        if let Some(metadata_override) = self.metadata_override.take() {
            metadata = Metadata {
                accessed: metadata.accessed,
                modified: metadata.modified,
                ..metadata_override
            };
        }
        let body = match (kind, file) {
            (Kind::File, Some(file)) => self.start_file(file, &stat)?,
            (Kind::Directory, Some(directory)) => {
                self.enter(directory, identity)?;
                return Ok(Some(Entry { path, body: Body::Directory, metadata }));
            }
            (Kind::Symlink, _) => Body::Symlink(readlinkat(parent, name)?.into_vec()),
            _ => {
                let (major, minor) = (major(stat.st_rdev) as u32, minor(stat.st_rdev) as u32);
                Body::Special(kind, DeviceId { major, minor })
            }
        };
        #[allow(clippy::useless_conversion, reason = "the field is narrower on some processors")]
        let links: u64 = stat.st_nlink.into();
        // Any number of symlinks may lead to it as well.
        let visits = if self.follows_symlinks && links > 1 { u64::MAX } else { links };
        self.hard_links.remember(identity, visits, &path);
        metadata.links = links.try_into().unwrap_or(u32::MAX);
        Ok(Some(Entry { path, body, metadata }))
    }

    fn start_file(&mut self, mut file: File, stat: &FileStat) -> Result<Body, Error> {
        let size = stat.st_size as u64;
        let has_holes = holes::has_holes(&file, stat);
        // A file system that cannot find holes can still be read.
        let runs = has_holes.then(|| holes::find_runs(&file, size)).flatten();
        let runs = runs.unwrap_or_else(|| entry::without_holes(size));
        if size == 0
            || stat.st_blocks == 0 && size <= PAGE_MAX_BYTES && runs == entry::without_holes(size)
        {
            if has_holes {
                file.rewind()?;
            }
            let mut bytes = Vec::new();
            let size = file.take(UNSIZED_MAX_BYTES + 1).read_to_end(&mut bytes)? as u64;
            if size > UNSIZED_MAX_BYTES {
                return Err(Error::new(Errno::EFBIG, "it has no size, and holds over 16 MiB"));
            }
            self.contents = Contents::Memory(bytes);
            return Ok(Body::File { size, runs: entry::without_holes(size) });
        }
        self.contents = Contents::File(file);
        Ok(Body::File { size, runs })
    }

    fn enter(&mut self, directory: File, identity: (u64, u64)) -> Result<(), Error> {
        if self.follows_symlinks && self.levels.iter().any(|level| level.identity == identity) {
            return Err(Error::new(Errno::ELOOP, "directory loop: it contains itself"));
        }
        if self.levels.len() == path::DEPTH_MAX {
            return Err(path::too_deep());
        }
        let mut names = Listing::new();
        for found in Dir::from_fd(directory.try_clone()?.into())? {
            let found = found?;
            let name = found.file_name().to_bytes();
            if path::is_plain_name(name) {
                names.push(name, found.file_type() == Some(Type::File))?;
            }
        }
        self.levels.push(Level {
            directory,
            identity,
            path: self.path.clone(),
            names: names.sorted(),
        });
        Ok(())
    }
}

impl Reader for HostReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            self.job.check_interrupt()?;
            self.contents = Contents::None;
            let visited = if !std::mem::replace(&mut self.started, true) {
                self.path = self.top.to_vec();
                self.visit(self.source, false)
            } else {
                let Some(level) = self.levels.last_mut() else { return Ok(None) };
                let Some((name, is_regular)) = level.names.pop() else {
                    self.levels.pop();
                    continue;
                };
                self.path = join(&level.path, &name);
                self.visit(&name, is_regular)
            };
            match visited {
                Ok(Some(entry)) => return Ok(Some(entry)),
                Ok(None) => {}
                Err(failure) => {
                    self.job.mark_failed(&self.path);
                    self.job.fail(&self.host_path(), failure)?;
                }
            }
        }
    }

    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<bool> {
        let outcome = match &self.contents {
            Contents::File(file) => file.read_exact_at(into, offset),
            Contents::Memory(bytes) => (&bytes[offset as usize..]).read_exact(into),
            Contents::None => Err(Errno::EBADF.into()),
        };
        let failure = match outcome {
            Ok(()) => return Ok(true),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Error::new(Errno::EIO, "the file shrank while it was being read")
            }
            Err(error) => error.into(),
        };
        self.job.fail(&self.host_path(), failure).map(|()| false)
    }
}

/// Opens files and directories, and only looks at the rest: opening a device has effects.
fn inspect(
    parent: BorrowedFd<'_>,
    name: &[u8],
    is_regular: bool,
    follows: bool,
) -> Result<(FileStat, Kind, Option<File>), Error> {
    let kind_of = |stat: &FileStat| Kind::from_mode(stat.st_mode as u16).ok_or(Errno::EINVAL);
    if !is_regular {
        let flags = if follows { AtFlags::empty() } else { AtFlags::AT_SYMLINK_NOFOLLOW };
        let stat = fstatat(parent, name, flags)?;
        let kind = kind_of(&stat)?;
        if !matches!(kind, Kind::File | Kind::Directory) {
            return Ok((stat, kind, None));
        }
    }
    let mut flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
    flags.set(OFlag::O_NOFOLLOW, !follows);
    let file = File::from(openat(parent, name, flags, Mode::empty())?);
    let stat = fstat(&file)?;
    Ok((stat, kind_of(&stat)?, Some(file)))
}

fn metadata_of(stat: &FileStat, keeps_access_time: bool) -> Metadata {
    let modified = Timestamp { seconds: stat.st_mtime, nanoseconds: stat.st_mtime_nsec as u32 };
    let accessed = Timestamp { seconds: stat.st_atime, nanoseconds: stat.st_atime_nsec as u32 };
    Metadata {
        permissions: stat.st_mode as u16 & 0o7777,
        owner: Credentials { uid: stat.st_uid, gid: stat.st_gid },
        accessed: if keeps_access_time { accessed } else { modified },
        modified,
        ..Metadata::default()
    }
}

fn read_xattrs(
    names: io::Result<xattr::XAttrs>,
    get: impl Fn(&OsStr) -> io::Result<Option<Vec<u8>>>,
) -> Result<Vec<Xattr>, Error> {
    let names = match names {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(Vec::new()),
        names => names?,
    };
    let mut xattrs = Vec::new();
    for name in names {
        if let Some(value) = get(&name).map_err(|error| xattr_failure(name.as_bytes(), error))? {
            xattrs.push(Xattr { name: name.into_vec(), value });
        }
    }
    xattrs.sort();
    Ok(xattrs)
}
