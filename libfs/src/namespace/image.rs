//! Names in the image. Nearly every call is one request to fs-server. Where volumes are mounted,
//! a walk to the right one comes first.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::mounts::{self, Last, MAX_SYMLINKS, Resolved};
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

pub(crate) struct ImagePlace<'a> {
    /// To the session's root volume.
    pub root: &'a Arc<Connection>,
    /// To the volume of the base in `at`.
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
        ImagePlace { root: self.root, connection: self.connection, at, _base: None }
    }

    fn resolve(&self, last: Last) -> io::Result<Resolved> {
        let start = (self.connection.volume, self.at);
        Ok(mounts::resolve(&self.root.mounts, &mut &**self.root, start, last)?)
    }

    /// Gives `work` the volume that the path leads to, and the place in that volume.
    pub fn on_volume<T>(
        &self,
        last: Last,
        work: impl FnOnce(&Arc<Connection>, Place<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        if self.root.mounts.is_empty() || self.at.path.is_empty() {
            return work(self.connection, self.at);
        }
        let resolved = self.resolve(last)?;
        work(self.root.of_volume(resolved.volume)?, resolved.place())
    }

    pub fn rename(&self, to: &Self, mode: RenameMode) -> io::Result<()> {
        let rename = |connection: &Connection, from: Place<'_>, to: Place<'_>| {
            connection.call(Request::Rename { from, to, mode }).map(drop)
        };
        if self.root.mounts.is_empty() {
            return rename(self.connection, self.at, to.at);
        }
        let (from, to) = (self.resolve(Last::Name)?, to.resolve(Last::Name)?);
        if from.holder != to.holder {
            return Err(Errno::EXDEV.into());
        }
        if to.is_mount_point() && mode == RenameMode::NoReplace {
            return Err(Errno::EEXIST.into());
        }
        from.refuse_mount_point().and(to.refuse_mount_point())?;
        rename(self.root.of_volume(from.volume)?, from.place(), to.place())
    }

    pub fn link(&self, to: &Self) -> io::Result<()> {
        self.on_volume(Last::File, |source, from| {
            to.on_volume(Last::Name, |connection, to| {
                if Arc::ptr_eq(source, connection) {
                    return connection.call(Request::Link { from, to }).map(drop);
                }
                // As on Linux, a missing original and a name that is taken are reported first.
                source.stat(from)?;
                Err(if connection.stat(to).is_ok() { Errno::EEXIST } else { Errno::EXDEV }.into())
            })
        })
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

    fn open_directory(&self) -> io::Result<(Arc<Handle>, Reply)> {
        self.on_volume(Last::File, |volume, at| volume.open(at, OpenFlags::DIRECTORY, None))
    }

    fn directory_path(&self) -> io::Result<PathBuf> {
        let (handle, _) = self.open_directory()?;
        let path = mounts::path_of(self.root, &handle.connection, handle.node())?;
        Ok(OsString::from_vec(path).into())
    }
}

fn fetch<'r>(
    volume: &Connection,
    capacity: usize,
    request: impl FnOnce(Span) -> Request<'r>,
) -> io::Result<Vec<u8>> {
    volume.fetch(capacity, request, |bytes, _| bytes.to_vec())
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
        let last = if options.create_new { Last::Name } else { Last::File };
        let (handle, reply) = self.on_volume(last, |volume, at| volume.open(at, flags, create))?;
        let (stat, peers) = match reply {
            Reply::Stat(stat) => (stat, PipePeers::default()),
            Reply::Pipe(stat, peers) => (stat, peers),
            _ => return Err(unexpected_reply()),
        };
        let metadata = Metadata::of_image(handle.connection.volume, &stat);
        Ok(Found { key: Key::of(&metadata), origin: Origin::Image(handle), metadata, peers })
    }

    fn enter(&self) -> io::Result<WorkingDirectory> {
        let (handle, reply) = self.open_directory()?;
        let Reply::Stat(stat) = reply else { return Err(unexpected_reply()) };
        handle
            .connection
            .call(Request::Access { at: handle.node().into(), mask: libc::X_OK as u8 })?;
        Ok(WorkingDirectory::Image(handle, stat.ino))
    }

    fn metadata(&self) -> io::Result<Metadata> {
        self.on_volume(Last::File, |it, at| Ok(Metadata::of_image(it.volume, &it.stat(at)?)))
    }

    fn access(&self, mask: u8) -> io::Result<()> {
        self.on_volume(Last::File, |it, at| it.call(Request::Access { at, mask })).map(drop)
    }

    fn make(&self, content: Content<'_>, mode: u32, umask: u32) -> io::Result<()> {
        let creation = creation(mode, umask);
        self.on_volume(Last::Name, |it, at| it.call(Request::Make { at, content, creation }))
            .map(drop)
    }

    fn remove_file(&self) -> io::Result<()> {
        self.on_volume(Last::Name, |it, at| it.call(Request::Unlink { at })).map(drop)
    }

    fn remove_dir(&self) -> io::Result<()> {
        if !self.root.mounts.is_empty() {
            self.resolve(Last::Name)?.refuse_mount_point()?;
        }
        self.on_volume(Last::Name, |it, at| it.call(Request::RemoveDir { at })).map(drop)
    }

    fn read_link(&self) -> io::Result<PathBuf> {
        let target = self.on_volume(Last::File, |it, at| {
            fetch(it, PATH_MAX_BYTES, |into| Request::ReadLink { at, into })
        })?;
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
        self.on_volume(Last::File, |it, at| it.set_attributes(at, attributes))
    }

    fn xattr(&self, name: &OsStr) -> io::Result<Option<Vec<u8>>> {
        self.on_volume(Last::File, |volume, at| {
            let request = |into| Request::GetXattr { at, name: name.as_bytes(), into };
            unless(Errno::ENODATA, fetch(volume, XATTR_MAX_BYTES, request))
        })
    }

    fn xattr_names(&self) -> io::Result<Vec<OsString>> {
        let list = self.on_volume(Last::File, |it, at| {
            fetch(it, XATTR_MAX_BYTES, |into| Request::ListXattrs { at, into })
        })?;
        let names = list.split(|byte| *byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| OsStr::from_bytes(name).to_owned()).collect())
    }

    fn set_xattr(&self, name: &OsStr, value: &[u8]) -> io::Result<()> {
        if value.len() > XATTR_MAX_BYTES {
            return Err(explained(Errno::E2BIG, "an extended attribute holds at most 64 KiB"));
        }
        let (name, mode) = (name.as_bytes(), XattrMode::Any);
        self.on_volume(Last::File, |it, at| {
            it.send(value, |value| Request::SetXattr { at, name, value, mode }).map(drop)
        })
    }

    fn remove_xattr(&self, name: &OsStr) -> io::Result<()> {
        let name = name.as_bytes();
        self.on_volume(Last::File, |it, at| it.call(Request::RemoveXattr { at, name })).map(drop)
    }

    fn volume(&self) -> io::Result<Volume> {
        let volume = self.on_volume(Last::File, |it, at| it.stat(at).and_then(|_| it.volume()))?;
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
