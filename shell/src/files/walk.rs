//! Walks a tree in byte order, without recursion, and without trusting it to be a tree.
//!
//! Depth is bounded by the length of a path: past it, an entry fails with `ENAMETOOLONG`.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use libfs::{FileType, Metadata, Session};

use crate::call::Call;
use crate::outcome::{About, Outcome, failed, if_present};

/// Which symlinks stand for their targets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    Never,
    /// Those that the user named.
    Operands,
    Always,
}

impl Follow {
    pub fn applies_at(self, depth: usize) -> bool {
        self == Self::Always || self == Self::Operands && depth == 0
    }
}

#[derive(Clone)]
pub struct Entry {
    pub path: PathBuf,
    pub metadata: Metadata,
    /// 0 for the start of the walk.
    pub depth: usize,
    /// No entry of its directory comes after it.
    pub is_last: bool,
}

pub enum Visit {
    /// Any file. A directory's entries follow, unless the walk is told to [`Walk::prune`].
    Enter(Entry),
    /// A directory, after its entries.
    Leave(Entry),
}

/// Catches the directories that a corrupt image links in more than one place.
#[derive(Default)]
pub struct Visited(HashSet<u64>);

impl Visited {
    /// Checks a directory that was reached through no symlink from `parent`.
    pub fn admit(
        &mut self,
        session: &Session,
        path: &Path,
        directory: &Metadata,
        parent: &Metadata,
    ) -> Outcome {
        if session.host_path(path).is_some() {
            return Ok(());
        }
        // Looking at `..` keeps `rm -r` from following a link to a directory outside its tree.
        let is_stray = session.metadata(path.join("..")).is_ok_and(|it| !it.is_same_file(parent));
        if is_stray || directory.is_same_file(parent) || !self.0.insert(directory.ino()) {
            let cause = "directory loop: it is linked in two places (run keelfs check)";
            return failed(path, cause);
        }
        Ok(())
    }
}

struct Level {
    directory: Entry,
    /// `None` until the directory has been read.
    names: Option<std::vec::IntoIter<OsString>>,
}

type Filter = Box<dyn Fn(&OsStr, FileType) -> bool>;

pub struct Walk {
    start: Option<PathBuf>,
    follow: Follow,
    filter: Option<Filter>,
    levels: Vec<Level>,
    visited: Visited,
}

impl Walk {
    pub fn new(start: &Path, follow: Follow) -> Self {
        let visited = Visited::default();
        Self { start: Some(start.into()), follow, filter: None, levels: Vec::new(), visited }
    }

    /// Leaves out the entries that `keep` rejects.
    pub fn filtered(self, keep: impl Fn(&OsStr, FileType) -> bool + 'static) -> Self {
        Self { filter: Some(Box::new(keep)), ..self }
    }

    /// Skips the entries of the directory that was just entered, and its `Leave`.
    pub fn prune(&mut self) {
        self.levels.pop_if(|level| level.names.is_none());
    }

    /// What cannot be read is reported through `call`, and passed over.
    pub fn next(&mut self, call: &mut Call) -> Outcome<Option<Visit>> {
        loop {
            call.shell.check_interrupt()?;
            let (path, is_last) = match (self.start.take(), self.levels.last_mut()) {
                (Some(start), _) => (start, true),
                (None, None) => return Ok(None),
                (None, Some(Level { directory, names })) => {
                    let names = match names {
                        Some(names) => names,
                        None => names.insert(list(call, &directory.path, self.filter.as_ref())?),
                    };
                    match names.next() {
                        Some(name) => (directory.path.join(name), names.len() == 0),
                        None => return Ok(self.levels.pop().map(|it| Visit::Leave(it.directory))),
                    }
                }
            };
            let entry = self.enter(&call.session, path, is_last);
            if let Some(entry) = call.attempt(entry)? {
                return Ok(Some(Visit::Enter(entry)));
            }
        }
    }

    /// Like [`Self::next`], for those who need each file once.
    pub fn next_entry(&mut self, call: &mut Call) -> Outcome<Option<Entry>> {
        loop {
            match self.next(call)? {
                Some(Visit::Enter(entry)) => return Ok(Some(entry)),
                Some(Visit::Leave(_)) => {}
                None => return Ok(None),
            }
        }
    }

    fn enter(&mut self, session: &Session, path: PathBuf, is_last: bool) -> Outcome<Entry> {
        let depth = self.levels.len();
        let mut metadata = session.symlink_metadata(&path).about(&path)?;
        if self.follow.applies_at(depth) && metadata.is_symlink() {
            metadata = if_present(session.metadata(&path)).about(&path)?.unwrap_or(metadata);
        }
        let entry = Entry { path, metadata, depth, is_last };
        if !entry.metadata.is_dir() {
            return Ok(entry);
        }
        let mut above = self.levels.iter().map(|level| &level.directory.metadata);
        if above.any(|ancestor| ancestor.is_same_file(&entry.metadata)) {
            return failed(&entry.path, "directory loop: it contains itself");
        }
        if let Some(parent) = self.levels.last().filter(|_| self.follow != Follow::Always) {
            self.visited.admit(
                session,
                &entry.path,
                &entry.metadata,
                &parent.directory.metadata,
            )?;
        }
        self.levels.push(Level { directory: entry.clone(), names: None });
        Ok(entry)
    }
}

fn list(
    call: &mut Call,
    directory: &Path,
    filter: Option<&Filter>,
) -> Outcome<std::vec::IntoIter<OsString>> {
    let entries = super::entries(&call.session, directory).about(directory);
    let entries = call.attempt(entries)?.unwrap_or_default().into_iter();
    let kept = entries.filter(|(name, file_type)| filter.is_none_or(|keep| keep(name, *file_type)));
    Ok(kept.map(|(name, _)| name).collect::<Vec<_>>().into_iter())
}
