//! Walks a tree in byte order, without recursion, and without trusting it to be a tree.
//!
//! Depth is bounded by the length of a path: past it, an entry fails with `ENAMETOOLONG`.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use keelfs_client::ListsMetadata;
use libfs::{DirEntry, FileType, Metadata, Session};

use super::Place;
use crate::call::Call;
use crate::outcome::{About, Outcome, failed, if_present};

/// Past this, a walk keeps only the names of a listing, and asks for each entry when it gets there.
const LISTED_METADATA_MAX: usize = (32 << 20) / size_of::<Metadata>();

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
    pub place: Place,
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

/// Catches a directory that contains itself, and one that a corrupt image links in two places.
pub struct LoopCheck {
    follow: Follow,
    /// From the start of the walk down to the directory that was admitted last.
    ancestors: Vec<Identity>,
    /// The same, to look in.
    ancestor_set: HashSet<Identity>,
    visited: HashSet<Identity>,
}

type Identity = (u64, u64);

fn identity(file: &Metadata) -> Identity {
    (file.dev(), file.ino())
}

impl LoopCheck {
    pub fn new(follow: Follow) -> Self {
        let (ancestors, ancestor_set, visited) = Default::default();
        Self { follow, ancestors, ancestor_set, visited }
    }

    /// Directories must come depth first.
    pub fn admit(&mut self, place: &Place, directory: &Metadata, depth: usize) -> Outcome {
        for left in self.ancestors.drain(depth..) {
            self.ancestor_set.remove(&left);
        }
        let (Place { path, session, relative, .. }, directory) = (place, identity(directory));
        if self.ancestor_set.contains(&directory) {
            return failed(path, "directory loop: it contains itself");
        }
        if let Some(parent) = self.ancestors.last()
            && self.follow != Follow::Always
            && session.host_path(relative).is_none()
        {
            // Looking at `..` keeps `rm -r` from following a link to a directory outside its tree.
            let above = session.metadata(relative.join(".."));
            if above.is_ok_and(|it| identity(&it) != *parent) || !self.visited.insert(directory) {
                return failed(
                    path,
                    "directory loop: it is linked in two places (run keelfs check)",
                );
            }
        }
        self.ancestors.push(directory);
        self.ancestor_set.insert(directory);
        Ok(())
    }
}

struct Level {
    directory: Entry,
    /// `None` until the directory has been read.
    listing: Option<Listing>,
}

struct Listing {
    inside: Place,
    entries: std::vec::IntoIter<(OsString, FileType, Option<Box<Metadata>>)>,
}

type Filter = Box<dyn Fn(&OsStr, FileType) -> bool>;

pub struct Walk {
    start: Option<Place>,
    follow: Follow,
    filter: Option<Filter>,
    levels: Vec<Level>,
    loops: LoopCheck,
    /// For how many more entries the metadata in a listing may be kept.
    metadata_room: usize,
}

impl Walk {
    pub fn new(session: &Session, start: &Path, follow: Follow) -> Self {
        let (start, loops) = (Some(Place::new(session, start)), LoopCheck::new(follow));
        Self { start, follow, filter: None, levels: Vec::new(), loops, metadata_room: 0 }
    }

    /// Describes each entry as it was when its directory was listed, which saves a request. That
    /// is for a walk whose user changes nothing.
    pub fn read_only(self) -> Self {
        Self { metadata_room: LISTED_METADATA_MAX, ..self }
    }

    /// Leaves out the entries that `keep` rejects.
    pub fn filtered(self, keep: impl Fn(&OsStr, FileType) -> bool + 'static) -> Self {
        Self { filter: Some(Box::new(keep)), ..self }
    }

    /// Skips the entries of the directory that was just entered, and its `Leave`.
    pub fn prune(&mut self) {
        self.levels.pop_if(|level| level.listing.is_none());
    }

    /// What cannot be read is reported through `call`, and passed over.
    pub fn next(&mut self, call: &mut Call) -> Outcome<Option<Visit>> {
        loop {
            call.shell.check_interrupt()?;
            let (place, listed, is_last) = match (self.start.take(), self.levels.last_mut()) {
                (Some(start), _) => (start, None, true),
                (None, None) => return Ok(None),
                (None, Some(Level { directory, listing })) => {
                    let (filter, room) = (self.filter.as_ref(), &mut self.metadata_room);
                    let Listing { inside, entries } = match listing {
                        Some(listing) => listing,
                        None => listing.insert(list(call, &directory.place, filter, room)?),
                    };
                    match entries.next() {
                        Some((name, _, listed)) => (inside.child(name), listed, entries.len() == 0),
                        None => return Ok(self.levels.pop().map(|it| Visit::Leave(it.directory))),
                    }
                }
            };
            self.metadata_room += usize::from(listed.is_some());
            let entry = self.enter(place, listed.map(|it| *it), is_last);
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

    fn enter(&mut self, place: Place, listed: Option<Metadata>, is_last: bool) -> Outcome<Entry> {
        let (depth, Place { path, session, relative, .. }) = (self.levels.len(), &place);
        let mut metadata =
            listed.map_or_else(|| session.symlink_metadata(relative), Ok).about(path)?;
        if self.follow.applies_at(depth) && metadata.is_symlink() {
            metadata = if_present(session.metadata(relative)).about(path)?.unwrap_or(metadata);
        }
        let entry = Entry { place, metadata, depth, is_last };
        if entry.metadata.is_dir() {
            self.loops.admit(&entry.place, &entry.metadata, depth)?;
            self.levels.push(Level { directory: entry.clone(), listing: None });
        }
        Ok(entry)
    }
}

fn list(
    call: &mut Call,
    directory: &Place,
    filter: Option<&Filter>,
    metadata_room: &mut usize,
) -> Outcome<Listing> {
    let Place { path, session, relative, .. } = directory;
    let is_kept = |it: &DirEntry| filter.is_none_or(|keep| keep(it.file_name(), it.file_type()));
    let listing: io::Result<Box<dyn Iterator<Item = io::Result<_>>>> = match *metadata_room {
        0 => session.read_dir(relative).map(|it| Box::new(it.map(|it| Ok((it?, None)))) as _),
        _ => session.read_dir_with_metadata(relative).map(|it| Box::new(it) as _),
    };
    let mut keep = |(entry, metadata): (DirEntry, Option<Box<Metadata>>)| {
        let metadata = is_kept(&entry).then_some(metadata)?.filter(|_| *metadata_room > 0);
        *metadata_room -= usize::from(metadata.is_some());
        Some((entry, metadata))
    };
    let listing = listing.map(|it| it.filter_map(move |it| it.map(&mut keep).transpose()));
    let (entries, listed) = super::sorted(session, listing);
    call.attempt(listed.about(path))?;
    Ok(Listing { inside: directory.entered(), entries: entries.into_iter() })
}
