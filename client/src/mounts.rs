//! Leading a path to its volume.
//!
//! Each fs-server knows one volume, and would take a symlink or `..` to mean a place in that. So
//! where volumes are mounted, the client walks a path name by name, and then sends what is left: a
//! path within one volume, without symlinks. It holds nothing open meanwhile. A rename by another
//! client can therefore change where that path leads, but only within its volume.

use std::io;

use keelfs_base::{Errno, Error, Ino, Result, Stat};
pub use keelfs_wire::admin::VolumeId;
use keelfs_wire::admin::{MountPoint, MountTable};
use keelfs_wire::file::{Node, PATH_MAX_BYTES, Place, Request};

use crate::connection::Connection;

/// Linux follows no more symbolic links than this in one path.
pub const MAX_SYMLINKS: usize = 40;
/// From this bit on, a device number has a major number that Linux never gives.
const DEVICE_SHIFT: u32 = 44;

/// What `stat` shows as a volume's device.
pub fn device_number(volume: VolumeId) -> u64 {
    u64::from(volume.0) << DEVICE_SHIFT
}

/// Whether a device number is that of one of the image's volumes.
pub fn is_in_image(device: u64) -> bool {
    device.trailing_zeros() >= DEVICE_SHIFT
}

/// A number that names an inode among those of all volumes.
pub fn join_inode(volume: VolumeId, ino: Ino) -> u64 {
    u64::from(volume.0) << u32::BITS | u64::from(ino.0)
}

pub fn split_inode(number: u64) -> (VolumeId, Ino) {
    (VolumeId((number >> u32::BITS) as u32), Ino(number as u32))
}

/// What a request does with a symlink at the end of its path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Last {
    /// It is about a file. The link is followed if the place says so, or a slash comes after it.
    File,
    /// It makes, removes or renames the name itself.
    Name,
}

/// The two questions that a walk asks. Neither follows a symlink at the end.
pub trait Lookup {
    fn stat(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Stat>;
    fn read_link(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Vec<u8>>;
}

/// A place in one volume. Its last name need not exist.
pub struct Resolved {
    pub volume: VolumeId,
    /// The volume of the directory that has the last name.
    pub holder: VolumeId,
    base: Node,
    path: Vec<u8>,
}

impl Resolved {
    fn new(volume: VolumeId, base: Node, path: &[u8]) -> Self {
        Self { volume, holder: volume, base, path: path.to_vec() }
    }

    pub fn place(&self) -> Place<'_> {
        Place { base: self.base, path: &self.path, follow: false }
    }

    pub fn is_mount_point(&self) -> bool {
        self.volume != self.holder
    }

    /// For a request that would take the name away.
    pub fn refuse_mount_point(&self) -> Result<()> {
        match self.is_mount_point() {
            true => Err(Error::new(Errno::EBUSY, "Device or resource busy: it is a mount point")),
            false => Ok(()),
        }
    }
}

/// The volume that covers a directory of `volume`.
pub fn mounted_on(table: &MountTable, volume: VolumeId, found: &Stat) -> Option<VolumeId> {
    let covers = |it: &MountPoint| {
        (it.volume, it.ino, it.generation) == (volume, found.ino, found.generation)
    };
    table.iter().find(|(_, mount)| found.kind.is_dir() && covers(&mount.point)).map(|it| it.0)
}

/// A mount point cannot be renamed, so any other name needs no look. FAT ignores case.
fn may_be_mount_point(table: &MountTable, volume: VolumeId, name: &[u8]) -> bool {
    let points = table.mounts.iter().map(|it| &it.point).filter(|it| it.volume == volume);
    let mut names = points.filter_map(|it| it.path.rsplit(|byte| *byte == b'/').next());
    names.any(|it| it.eq_ignore_ascii_case(name) || !it.is_ascii())
}

/// Walks `at`, whose base is in `volume`. A single name that is not followed takes no lookup,
/// unless it may cross a mount.
pub fn resolve(
    table: &MountTable,
    lookup: &mut impl Lookup,
    (volume, at): (VolumeId, Place<'_>),
    last: Last,
) -> Result<Resolved> {
    if at.path.len() >= PATH_MAX_BYTES {
        return Err(Errno::ENAMETOOLONG.into());
    }
    let mut here = Resolved::new(volume, at.base, b"");
    let (mut rest, mut symlinks) = (at.path.to_vec(), 0);
    loop {
        if rest.starts_with(b"/") {
            here = Resolved::new(VolumeId::ROOT, Node::Root, b"/");
        }
        let (mut name, after) = split_first(skip_slashes(&rest));
        if name.is_empty() {
            return Ok(here);
        }
        let (is_last, has_slash) = (skip_slashes(after).is_empty(), !after.is_empty());
        if here.path.len() + name.len() + 2 >= PATH_MAX_BYTES && !here.path.is_empty() {
            // Symlinks have made it longer than a request may be.
            let directory = lookup.stat(here.volume, here.place())?;
            here = Resolved::new(here.volume, Node::Inode(directory.ino), b"");
        }
        if name == b".."
            && let Some(mount) = table.get(here.volume)
        {
            // Unlike the directory's own path, this needs the right to search it.
            let path = &[&here.path[..], b"."].concat();
            if lookup.stat(here.volume, Place { path, ..here.place() })?.ino == mount.root {
                here = Resolved::new(mount.point.volume, Node::Inode(mount.point.parent), b"");
                name = b".";
            }
        }
        let directory_len = here.path.len();
        here.path.extend(name);
        let follows = !is_last || last == Last::File && (at.follow || has_slash);
        let found = match follows || may_be_mount_point(table, here.volume, name) {
            true => match lookup.stat(here.volume, here.place()) {
                Err(error) if is_last && error.errno() == Errno::ENOENT => None,
                found => Some(found?),
            },
            false => None,
        };
        if follows && found.is_some_and(|it| it.kind.is_symlink()) {
            symlinks += 1;
            let target = lookup.read_link(here.volume, here.place())?;
            if symlinks > MAX_SYMLINKS || target.is_empty() {
                return Err(if target.is_empty() { Errno::ENOENT } else { Errno::ELOOP }.into());
            }
            here.path.truncate(directory_len);
            rest = [&target[..], after].concat();
            continue;
        }
        match found.and_then(|found| mounted_on(table, here.volume, &found)) {
            Some(volume) => {
                let holder = if is_last { here.volume } else { volume };
                here = Resolved { holder, ..Resolved::new(volume, Node::Root, b"/") };
            }
            None => here.path.extend(has_slash.then_some(b'/')),
        }
        rest = skip_slashes(after).to_vec();
    }
}

fn skip_slashes(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|byte| **byte == b'/').count()..]
}

fn split_first(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().take_while(|byte| **byte != b'/').count())
}

impl Lookup for &Connection {
    fn stat(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Stat> {
        Ok(Connection::stat(connection(self, volume)?, at)?)
    }

    fn read_link(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Vec<u8>> {
        let request = |into| Request::ReadLink { at, into };
        Ok(connection(self, volume)?.fetch(PATH_MAX_BYTES, request, |it, _| it.to_vec())?)
    }
}

fn connection(root: &Connection, volume: VolumeId) -> io::Result<&Connection> {
    Ok(root.volumes().nth(volume.0 as usize).ok_or(Errno::ESTALE)?)
}

/// The absolute path in the whole tree of a directory that `own` has.
pub fn path_of(root: &Connection, own: &Connection, directory: Node) -> io::Result<Vec<u8>> {
    let request = |into| Request::PathOf { directory, into };
    let path = own.fetch(PATH_MAX_BYTES, request, |bytes, _| bytes.to_vec())?;
    let Some(mount) = root.mounts.get(own.volume) else { return Ok(path) };
    let above = path_of(root, connection(root, mount.point.volume)?, Node::Inode(mount.point.ino))?;
    Ok(if path == b"/" { above } else { [above, path].concat() })
}

/// Finds the directory that `path` leads to, to mount a volume on it.
pub fn find_mount_point(mut root: &Connection, path: &[u8]) -> Result<MountPoint> {
    let (table, at) = (&root.mounts, Place { base: Node::Root, path, follow: true });
    let found = resolve(table, &mut root, (VolumeId::ROOT, at), Last::File)?;
    let own = connection(root, found.volume)?;
    let Stat { ino, generation, kind, .. } = own.stat(found.place())?;
    if !kind.is_dir() {
        return Err(Errno::ENOTDIR.into());
    }
    let base = Node::Inode(ino);
    let (path, parent) = (path_of(root, own, base)?, own.stat(Place { base, path: b"..", ..at })?);
    Ok(MountPoint { path, volume: found.volume, ino, generation, parent: parent.ino })
}
