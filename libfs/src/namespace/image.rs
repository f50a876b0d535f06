//! Names in the image. Nearly every call is one request to fs-server.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::{Connection, Handle, unexpected_reply};
use keelfs_wire::Span;
use keelfs_wire::file::{
    Attributes, Content, Creation, OpenFlags, PATH_MAX_BYTES, PipePeers, Place, RenameMode, Reply,
    Request, XATTR_MAX_BYTES, XattrMode,
};

use super::{Found, Namespace, WorkingDirectory};
use crate::error::{explained, unless};
use crate::origin::Origin;
use crate::switch::Key;
use crate::{Metadata, OpenOptions, Volume};

/// Linux follows no more symbolic links than this in one path.
const MAX_SYMLINKS: usize = 40;

pub(crate) struct ImagePlace<'a> {
    pub connection: &'a Arc<Connection>,
    pub at: Place<'a>,
    /// Keeps the handle in `at` open, should another thread change directory.
    pub _base: Option<Arc<Handle>>,
}

/// Splits a path after its last slash.
pub(crate) fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1))
}

fn creation(mode: u32, umask: u32) -> Creation {
    Creation { permissions: mode as u16 & 0o7777, umask: umask as u16, owner: None }
}

impl ImagePlace<'_> {
    /// Another path from the same base.
    pub fn with_path<'b>(&'b self, path: &'b [u8], follow: bool) -> ImagePlace<'b> {
        let at = Place { base: self.at.base, path, follow };
        ImagePlace { connection: self.connection, at, _base: None }
    }

    fn call(&self, request: Request<'_>) -> io::Result<()> {
        self.connection.call(request).map(drop)
    }

    fn fetch<'r>(
        &self,
        capacity: usize,
        request: impl FnOnce(Span) -> Request<'r>,
    ) -> io::Result<Vec<u8>> {
        self.connection.fetch(capacity, request, |bytes, _| bytes.to_vec())
    }

    pub fn rename(&self, to: &Self, mode: RenameMode) -> io::Result<()> {
        self.call(Request::Rename { from: self.at, to: to.at, mode })
    }

    pub fn link(&self, to: &Self) -> io::Result<()> {
        if !Arc::ptr_eq(self.connection, to.connection) {
            return Err(Errno::EXDEV.into());
        }
        self.call(Request::Link { from: self.at, to: to.at })
    }

    /// Follows symbolic links in the last component until `stop` says so, or there are no more.
    /// The path that it returns need not exist.
    pub fn follow_last(&self, stop: impl Fn(&[u8]) -> bool) -> io::Result<Vec<u8>> {
        let mut path = self.at.path.to_vec();
        for _ in 0..=MAX_SYMLINKS {
            let link = self.with_path(&path, false).read_link().ok().filter(|_| !stop(&path));
            let Some(link) = link else { return Ok(path) };
            path.truncate(if link.is_absolute() { 0 } else { split_last(&path).0.len() });
            path.extend(link.as_os_str().as_bytes());
        }
        Err(Errno::ELOOP.into())
    }

    fn directory_path(&self) -> io::Result<PathBuf> {
        let (handle, _) = self.connection.open(self.at, OpenFlags::DIRECTORY, None)?;
        let directory = handle.node();
        let path = self.fetch(PATH_MAX_BYTES, |into| Request::PathOf { directory, into })?;
        Ok(OsString::from_vec(path).into())
    }
}

impl Namespace for ImagePlace<'_> {
    fn open(&self, options: &OpenOptions, umask: u32) -> io::Result<Found> {
        let mut flags = OpenFlags::empty();
        flags.set(OpenFlags::READ, options.read);
        flags.set(OpenFlags::WRITE, options.writes());
        flags.set(OpenFlags::APPEND, options.append);
        flags.set(OpenFlags::TRUNCATE, options.truncate);
        flags.set(OpenFlags::EXCLUSIVE, options.create_new);
        flags.set(OpenFlags::DIRECTORY, options.directory);
        flags.set(OpenFlags::UNNAMED, options.unnamed);
        let create = options.creation_mode().map(|mode| creation(mode, umask));
        let (handle, reply) = self.connection.open(self.at, flags, create)?;
        let (stat, peers) = match reply {
            Reply::Stat(stat) => (stat, PipePeers::default()),
            Reply::Pipe(stat, peers) => (stat, peers),
            _ => return Err(unexpected_reply()),
        };
        let metadata = Metadata::of_image(&stat);
        Ok(Found { key: Key::of(&metadata), origin: Origin::Image(handle), metadata, peers })
    }

    fn enter(&self) -> io::Result<WorkingDirectory> {
        let (handle, reply) = self.connection.open(self.at, OpenFlags::DIRECTORY, None)?;
        let Reply::Stat(stat) = reply else { return Err(unexpected_reply()) };
        self.call(Request::Access { at: handle.node().into(), mask: libc::X_OK as u8 })?;
        Ok(WorkingDirectory::Image(handle, stat.ino))
    }

    fn metadata(&self) -> io::Result<Metadata> {
        Ok(Metadata::of_image(&self.connection.stat(self.at)?))
    }

    fn access(&self, mask: u8) -> io::Result<()> {
        self.call(Request::Access { at: self.at, mask })
    }

    fn make(&self, content: Content<'_>, mode: u32, umask: u32) -> io::Result<()> {
        self.call(Request::Make { at: self.at, content, creation: creation(mode, umask) })
    }

    fn remove_file(&self) -> io::Result<()> {
        self.call(Request::Unlink { at: self.at })
    }

    fn remove_dir(&self) -> io::Result<()> {
        self.call(Request::RemoveDir { at: self.at })
    }

    fn read_link(&self) -> io::Result<PathBuf> {
        let target = self.fetch(PATH_MAX_BYTES, |into| Request::ReadLink { at: self.at, into })?;
        Ok(OsString::from_vec(target).into())
    }

    fn canonicalize(&self) -> io::Result<PathBuf> {
        if self.metadata()?.is_dir() {
            return self.directory_path();
        }
        let path = self.follow_last(|_| false)?;
        let (parent, name) = split_last(&path);
        Ok(self.with_path(parent, true).directory_path()?.join(OsStr::from_bytes(name)))
    }

    fn set_attributes(&self, attributes: Attributes) -> io::Result<()> {
        self.call(Request::SetAttributes { at: self.at, attributes })
    }

    fn xattr(&self, name: &OsStr) -> io::Result<Option<Vec<u8>>> {
        let request = |into| Request::GetXattr { at: self.at, name: name.as_bytes(), into };
        unless(Errno::ENODATA, self.fetch(XATTR_MAX_BYTES, request))
    }

    fn xattr_names(&self) -> io::Result<Vec<OsString>> {
        let list = self.fetch(XATTR_MAX_BYTES, |into| Request::ListXattrs { at: self.at, into })?;
        let names = list.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| OsStr::from_bytes(name).to_owned()).collect())
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8]) -> io::Result<()> {
        if value.len() > XATTR_MAX_BYTES {
            return Err(explained(Errno::E2BIG, "an extended attribute holds at most 64 KiB"));
        }
        let (at, name, mode) = (self.at, name.as_bytes(), XattrMode::Any);
        self.connection.send(value, |value| Request::SetXattr { at, name, value, mode }).map(drop)
    }

    fn remove_xattr(&self, name: &OsStr) -> io::Result<()> {
        self.call(Request::RemoveXattr { at: self.at, name: name.as_bytes() })
    }

    fn volume(&self) -> io::Result<Volume> {
        self.metadata()?;
        let volume = self.connection.volume()?;
        Ok(Volume {
            format: volume.format,
            label: OsString::from_vec(volume.label),
            block_bytes: volume.block_bytes.into(),
            blocks: volume.blocks,
            free_blocks: volume.free_blocks,
            available_blocks: volume.available_blocks,
            inodes: volume.inodes,
            free_inodes: volume.free_inodes,
            name_max_bytes: volume.name_max_bytes.into(),
            read_only: volume.read_only,
        })
    }
}
