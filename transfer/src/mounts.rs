//! Which volume each path of a tree lies on, when several volumes hold that tree.
//!
//! A volume's writer follows only the symlinks that stay on it. So all are remembered here, and a
//! path that leaves the root's volume is resolved before a writer sees it. Any other is passed on as
//! it is, and fares as it would on a single volume.

use std::cell::Cell;
use std::collections::HashMap;

use keelfs_base::{Error, fold_case};
use libfs::Session;
use nix::errno::Errno;

use crate::entry::Body;
use crate::job::{Job, Result};
use crate::path::{self, Found, join, split_last};

/// Room for about 200,000 of them.
const SYMLINKS_MAX_BYTES: usize = 24 << 20;
const SYMLINK_OVERHEAD_BYTES: usize = 64;

/// What can be put on a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepts {
    Anything,
    /// Files and directories, with no owner, no attribute and no second name.
    PlainFiles,
    /// It is ready-made, or there is none.
    Nothing,
}

#[derive(Clone, Debug)]
pub struct MountPoint {
    /// Plain names joined by slashes.
    pub path: Vec<u8>,
    pub accepts: Accepts,
    pub root_owned: bool,
    /// A file can be told from an earlier one with its inode's number.
    pub has_generations: bool,
}

impl MountPoint {
    pub fn root(root_owned: bool) -> Self {
        Self { path: Vec::new(), accepts: Accepts::Anything, root_owned, has_generations: true }
    }
}

/// A path from the root of a volume, which goes by the index of its mount point.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub volume: usize,
    pub path: Vec<u8>,
}

/// What is left of `path` if it is `top` or lies below that.
pub fn below<'p>(path: &'p [u8], top: &[u8]) -> Option<&'p [u8]> {
    match path.strip_prefix(top)? {
        rest if top.is_empty() || rest.is_empty() => Some(rest),
        rest => rest.strip_prefix(b"/"),
    }
}

/// The state of one pass over the sources.
pub struct MountTable<'a> {
    /// Sorted, and the first is the root.
    pub points: &'a [MountPoint],
    /// By their resolved paths.
    symlinks: HashMap<Box<[u8]>, Box<[u8]>>,
    symlink_bytes: usize,
    /// The last entry's directory, if no symlink is on the way to it.
    plain_directory: Vec<u8>,
}

impl<'a> MountTable<'a> {
    pub fn new(points: &'a [MountPoint]) -> Self {
        Self { points, symlinks: HashMap::new(), symlink_bytes: 0, plain_directory: Vec::new() }
    }

    /// Among the first `count` mount points.
    fn place_among(&self, count: usize, path: &[u8]) -> Place {
        let mut points = self.points[..count].iter().enumerate().rev();
        let found = points.find_map(|(volume, point)| Some((volume, below(path, &point.path)?)));
        let (volume, path) = found.unwrap_or((0, path));
        Place { volume, path: path.to_vec() }
    }

    /// The directory that a volume is mounted on, unless no volume can have it.
    pub fn covered_by(&self, volume: usize) -> Option<Place> {
        let place = self.place_among(volume, &self.points[volume].path);
        (volume > 0 && self.points[place.volume].accepts != Accepts::Nothing).then_some(place)
    }

    /// Where `path` leads, and whether the way stays on the root's volume.
    fn resolve(&self, path: &[u8], follows_last: bool) -> Result<(Vec<u8>, bool)> {
        let (directory, name) = if follows_last { (path, &b""[..]) } else { split_last(path) };
        let is_on_root =
            |path: &[u8]| self.points[1..].iter().all(|it| below(path, &it.path).is_none());
        if directory == self.plain_directory {
            return Ok((path.to_vec(), is_on_root(path)));
        }
        let mut stays = true;
        let directory = path::resolve(directory, (), |(), path| {
            stays &= is_on_root(path);
            Ok(self
                .symlinks
                .get(path)
                .map_or(Found::Directory(()), |it| Found::Symlink(it.to_vec())))
        })?;
        let resolved = join(&directory, name);
        let stays = stays && is_on_root(&resolved);
        Ok((resolved, stays))
    }

    pub fn locate(&self, path: &[u8], follows_last: bool) -> Result<Place> {
        if self.points.len() == 1 {
            return Ok(self.place_among(1, path));
        }
        let (resolved, stays) = self.resolve(path, follows_last)?;
        Ok(self.place_among(self.points.len(), if stays { path } else { &resolved }))
    }

    /// Where an entry is to be made. A mount point is made twice: as a volume's root, and in the
    /// volume above. `is_overlay` says that a directory leaves a symlink of its name as it is.
    pub fn route(
        &mut self,
        job: &Job,
        path: &[u8],
        body: &Body,
        is_overlay: bool,
    ) -> Result<[Option<Place>; 2]> {
        if self.points.len() == 1 {
            return Ok([Some(self.place_among(1, path)), None]);
        }
        let is_directory = *body == Body::Directory;
        let (resolved, stays) = self.resolve(path, is_directory && is_overlay)?;
        let leads_to_mount = self.points.iter().any(|it| below(&it.path, &resolved).is_some());
        if leads_to_mount && !is_directory {
            let cause = "it must be a directory, since a partition is mounted on it or below it";
            return Err(Error::new(Errno::ENOTDIR, cause));
        }
        self.note(job, path, &resolved, body);
        let place = self.place_among(self.points.len(), if stays { path } else { &resolved });
        self.refuse_other_case(&place)?;
        let covered = place.path.is_empty().then(|| self.covered_by(place.volume)).flatten();
        match self.points[place.volume].accepts {
            Accepts::Nothing if leads_to_mount => Ok([None, covered]),
            Accepts::Nothing => Err(self.has_no_volume(place.volume)),
            _ => Ok([Some(place), covered]),
        }
    }

    /// FAT ignores case, so a mount would hide what is put under another spelling of its point.
    fn refuse_other_case(&self, place: &Place) -> Result<()> {
        if self.points[place.volume].accepts != Accepts::PlainFiles {
            return Ok(());
        }
        let fold = |path: &[u8]| fold_case(&String::from_utf8_lossy(path)).into_bytes();
        for (volume, point) in self.points.iter().enumerate() {
            if let Some(covered) = self.covered_by(volume)
                && covered.volume == place.volume
                && below(&fold(&place.path), &fold(&covered.path)).is_some()
            {
                return Err(Error::invalid(format_args!(
                    "the partition with mount = \"/{}\" would hide it; spell both in the same case",
                    keelfs_base::Printable(&point.path)
                )));
            }
        }
        Ok(())
    }

    fn note(&mut self, job: &Job, path: &[u8], resolved: &[u8], body: &Body) {
        let directory = if resolved == path { split_last(path).0 } else { b"" };
        directory.clone_into(&mut self.plain_directory);
        let Body::Symlink(target) = body else {
            self.symlinks.remove(resolved);
            return;
        };
        self.symlink_bytes += resolved.len() + target.len() + SYMLINK_OVERHEAD_BYTES;
        if self.symlink_bytes <= SYMLINKS_MAX_BYTES {
            self.symlinks.insert(resolved.into(), target[..].into());
        } else {
            self.symlinks.remove(resolved);
            let what = "there are so many symlinks that from here on no source is followed through \
                        them into another partition";
            job.warn_once(path, what);
        }
    }

    pub fn has_no_volume(&self, volume: usize) -> Error {
        let top = keelfs_base::Printable(&self.points[volume].path);
        let cause = format_args!(
            "no partition that is made here holds it: none has mount = \"/{top}\" and a format"
        );
        Error::new(Errno::EXDEV, cause)
    }
}

/// The volumes of a tree while they are being filled.
pub struct Volumes<'a> {
    pub mounts: MountTable<'a>,
    /// One for each mount point that holds something.
    pub sessions: &'a [Option<&'a Session>],
    /// The first on which work has stopped.
    pub failed: &'a Cell<Option<usize>>,
}

impl<'a> Volumes<'a> {
    /// Does some work on one volume.
    pub fn on<T>(&self, volume: usize, work: impl FnOnce(&'a Session) -> Result<T>) -> Result<T> {
        let session = self.sessions[volume].ok_or_else(|| self.mounts.has_no_volume(volume))?;
        work(session).inspect_err(|_| self.failed.update(|first| first.or(Some(volume))))
    }

    /// The volumes that are mounted at `top` or below it.
    pub fn from(&self, top: &[u8]) -> impl Iterator<Item = (usize, &'a MountPoint)> {
        let points = self.mounts.points.iter().enumerate();
        points
            .filter(move |(_, it)| it.accepts != Accepts::Nothing && below(&it.path, top).is_some())
    }
}
