//! The two places where a name can lead, the image and the host, behind one trait.

mod host;
mod image;

use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use host::{HOST_PREFIX, HostPlace};
pub(crate) use image::{ImagePlace, split_last};
use keelfs_base::{Errno, Ino};
use keelfs_client::Handle;
use keelfs_wire::file::{Attributes, Content, PipePeers, RenameMode};

use crate::origin::Origin;
use crate::switch::Key;
use crate::{Metadata, OpenOptions, Volume};

/// A file that has been found and opened, and has yet to meet its driver.
pub(crate) struct Found {
    pub key: Key,
    pub origin: Origin,
    pub metadata: Metadata,
    pub peers: PipePeers,
}

impl Found {
    pub fn new(key: Key, origin: Origin, metadata: Metadata) -> Self {
        Self { key, origin, metadata, peers: PipePeers::default() }
    }
}

/// Where relative paths start.
#[derive(Clone)]
pub(crate) enum WorkingDirectory {
    /// The image's root, which needs no handle.
    Root,
    Image(Arc<Handle>, Ino),
    Host(Arc<Path>),
}

/// What can be done with one name.
pub(crate) trait Namespace {
    /// `EAGAIN` means that a named pipe of the host has no reader yet.
    fn open(&self, options: &OpenOptions, umask: u32) -> io::Result<Found>;
    fn enter(&self) -> io::Result<WorkingDirectory>;
    fn metadata(&self) -> io::Result<Metadata>;
    fn access(&self, mask: u8) -> io::Result<()>;
    fn make(&self, content: Content<'_>, mode: u32, umask: u32) -> io::Result<()>;
    fn remove_file(&self) -> io::Result<()>;
    fn remove_dir(&self) -> io::Result<()>;
    fn read_link(&self) -> io::Result<PathBuf>;
    fn canonicalize(&self) -> io::Result<PathBuf>;
    fn set_attributes(&self, attributes: Attributes) -> io::Result<()>;
    fn xattr(&self, name: &OsStr) -> io::Result<Option<Vec<u8>>>;
    fn xattr_names(&self) -> io::Result<Vec<OsString>>;
    fn set_xattr(&self, name: &OsStr, value: &[u8]) -> io::Result<()>;
    fn remove_xattr(&self, name: &OsStr) -> io::Result<()>;
    fn volume(&self) -> io::Result<Volume>;
}

pub(crate) enum Location<'a> {
    Image(ImagePlace<'a>),
    Host(HostPlace<'a>),
}

impl Location<'_> {
    pub fn rename(&self, to: &Self, mode: RenameMode) -> io::Result<()> {
        match (self, to) {
            (Self::Image(from), Self::Image(to)) => from.rename(to, mode),
            (Self::Host(from), Self::Host(to)) => from.rename(to, mode),
            _ => Err(Errno::EXDEV.into()),
        }
    }

    pub fn link(&self, to: &Self) -> io::Result<()> {
        match (self, to) {
            (Self::Image(from), Self::Image(to)) => from.link(to),
            (Self::Host(from), Self::Host(to)) => from.link(to),
            _ => Err(Errno::EXDEV.into()),
        }
    }
}

impl<'a> Deref for Location<'a> {
    type Target = dyn Namespace + 'a;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Image(place) => place,
            Self::Host(place) => place,
        }
    }
}
