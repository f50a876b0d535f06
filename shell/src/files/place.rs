//! A path together with a short way to its file, as `openat` has one.
//!
//! fs-server looks up every component of a path, so a walk that used whole paths would pay for its
//! depth at each file. A deep place is therefore reached from a session whose working directory is
//! a few levels above it.

use std::io;
use std::path::{Path, PathBuf};

use keelfs_client::PATH_MAX_BYTES;
use libfs::{Metadata, Session};

use super::{bytes, path, written_parent};
use crate::outcome::{About, Outcome};

/// A change of directory costs two requests, which a shallow tree is spared.
const RELATIVE_MAX_SLASHES: usize = 4;

#[derive(Clone)]
pub struct Place {
    /// As the user would write it. It is for output and messages.
    pub path: PathBuf,
    pub session: Session,
    /// What names the file in `session`.
    pub relative: PathBuf,
    /// How much of `path` the working directory of `session` stands for.
    entered_bytes: usize,
}

impl Place {
    pub fn new(session: &Session, path: &Path) -> Self {
        let session = session.clone();
        Self { path: path.into(), session, relative: path.into(), entered_bytes: 0 }
    }

    /// The place of `whole`, which begins with this one's path.
    pub fn extended(&self, whole: PathBuf) -> Self {
        let relative = match bytes(&whole).split_at(self.entered_bytes) {
            // A path that is too long stays whole, and so is refused. That bounds every walk.
            (entered, rest)
                if entered.is_empty() || entered.len() + rest.len() >= PATH_MAX_BYTES =>
            {
                whole.clone()
            }
            // Without the dot, a name such as `host:x` would lead to the host.
            (_, rest) => path(&[b"./", rest].concat()).into(),
        };
        let (session, entered_bytes) = (self.session.clone(), self.entered_bytes);
        Self { path: whole, session, relative, entered_bytes }
    }

    pub fn child(&self, name: impl AsRef<Path>) -> Self {
        self.extended(self.path.join(name))
    }

    pub fn metadata(&self, follow: bool) -> io::Result<Metadata> {
        super::metadata(&self.session, &self.relative, follow)
    }

    pub fn read_link(&self) -> Outcome<PathBuf> {
        self.session.read_link(&self.relative).about(&self.path)
    }

    /// This directory, as the start of the places below it. One that cannot be entered stays as it
    /// is, and each use of those places then says why. The host's always do: libfs has no handle
    /// for them.
    pub fn entered(&self) -> Self {
        let slashes = memchr::memchr_iter(b'/', bytes(&self.relative));
        if slashes.count() < RELATIVE_MAX_SLASHES
            || self.session.host_path(&self.relative).is_some()
        {
            return self.clone();
        }
        let session = self.session.fork();
        if session.set_current_dir(&self.relative).is_err() {
            return self.clone();
        }
        let entered_bytes = bytes(&self.path).len();
        Self { path: self.path.clone(), session, relative: ".".into(), entered_bytes }
    }

    /// Each directory that `whole` spells out, from the top, and then `whole` itself. A directory
    /// need not exist until the next place is asked for.
    pub fn along(session: &Session, whole: &Path) -> impl Iterator<Item = Self> + use<> {
        let fits = bytes(whole).len() < PATH_MAX_BYTES;
        let parent = |below: &PathBuf| written_parent(below).filter(|_| fits);
        let paths = Vec::from_iter(std::iter::successors(Some(whole.to_owned()), parent));
        paths.into_iter().rev().scan(Self::new(session, Path::new("")), |place, path| {
            *place = place.entered().extended(path);
            Some(place.clone())
        })
    }
}
