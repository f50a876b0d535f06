//! What passes from a reader to a writer: the one place where sources and sinks meet.

use std::collections::{HashMap, hash_map};
use std::iter;
use std::ops::Range;

use keelfs_base::{Credentials, DeviceId, Error, Kind, Timestamp};
use nix::errno::Errno;

use crate::job::{Job, Result};

/// Bounds one file's list of runs to 16 MiB.
pub const RUNS_MAX: usize = 1 << 20;
/// Large enough to hide the cost of a request, and small enough that several are in flight.
pub const CHUNK_BYTES: u64 = 256 << 10;

/// No file can have this owner or group: to chown(2) it means "no change".
pub const INVALID_ID: u32 = u32::MAX;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub const LABEL: &[u8] = b"security.selinux";

#[derive(Debug)]
pub struct Entry {
    /// Plain names joined by slashes. Empty for the destination directory itself.
    pub path: Vec<u8>,
    pub body: Body,
    pub metadata: Metadata,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    /// The runs hold data, in rising order. The rest is holes.
    File {
        size: u64,
        runs: Vec<Range<u64>>,
    },
    Directory,
    Symlink(Vec<u8>),
    /// Another name for the earlier entry with this path.
    HardLink(Vec<u8>),
    /// A device, a FIFO or a socket.
    Special(Kind, DeviceId),
}

#[derive(Clone, Debug, Default)]
pub struct Metadata {
    pub permissions: u16,
    pub owner: Credentials,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    /// How many names it has, or 0 if the source does not say.
    pub links: u32,
    /// Sorted by name.
    pub xattrs: Vec<Xattr>,
    pub names: Option<Box<Names>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

/// What an archive gives only by name. The image's own accounts say who is meant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    pub user: Option<String>,
    pub group: Option<String>,
    /// Attributes whose values are still the text of an ACL.
    pub acls: Vec<Xattr>,
}

impl Metadata {
    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.xattrs.iter().find(|xattr| xattr.name == name).map(|xattr| &xattr.value[..])
    }

    pub fn set_xattr(&mut self, name: &[u8], value: Vec<u8>) {
        match self.xattrs.binary_search_by(|xattr| xattr.name[..].cmp(name)) {
            Ok(index) => self.xattrs[index].value = value,
            Err(index) => self.xattrs.insert(index, Xattr { name: name.to_vec(), value }),
        }
    }

    /// The numbers, and the names if it has any.
    pub fn take_owner_of(&mut self, other: &Self) {
        self.owner = other.owner;
        if let Some(theirs) = &other.names {
            let names = self.names.get_or_insert_default();
            (names.user, names.group) = (theirs.user.clone(), theirs.group.clone());
        }
    }

    /// About how much memory it takes.
    pub fn footprint_bytes(&self) -> usize {
        let names = self.names.iter().flat_map(|names| [&names.user, &names.group]).flatten();
        let xattrs = self.xattrs.iter().chain(self.names.iter().flat_map(|names| &names.acls));
        let xattrs = xattrs.map(|it| size_of::<Xattr>() + it.name.len() + it.value.len());
        size_of::<Self>() + xattrs.sum::<usize>() + names.map(String::len).sum::<usize>()
    }
}

impl Body {
    /// `None` for a hard link, which has the type of its target.
    pub fn file_type(&self) -> Option<Kind> {
        match self {
            Self::File { .. } => Some(Kind::File),
            Self::Directory => Some(Kind::Directory),
            Self::Symlink(_) => Some(Kind::Symlink),
            Self::HardLink(_) => None,
            Self::Special(file_type, _) => Some(*file_type),
        }
    }

    pub fn runs(&self) -> &[Range<u64>] {
        if let Self::File { runs, .. } = self { runs } else { &[] }
    }

    pub fn data_bytes(&self) -> u64 {
        self.runs().iter().map(|run| run.end - run.start).sum()
    }

    /// The pieces in which a file's data passes. They end at fixed offsets in the file, so that
    /// the same file always makes the same requests.
    pub fn chunks(&self) -> impl Iterator<Item = Range<u64>> {
        self.runs().iter().cloned().flat_map(|mut run| iter::from_fn(move || take_chunk(&mut run)))
    }
}

/// Any tree, as a stream of entries. A new kind of source implements this.
///
/// A writer takes a file's [chunks](Body::chunks) in order, and may stop early. Where a method
/// says false or `None` about a file, reading it has failed and that has been reported.
pub trait Reader {
    /// Reports and passes over the entries that cannot be read.
    fn next(&mut self) -> Result<Option<Entry>>;

    /// Fills `into` with the current file's chunk at `offset`.
    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<bool>;

    /// For a writer with no buffer of its own. A reader that holds the bytes saves a copy.
    fn borrow_chunk<'b>(
        &'b mut self,
        chunk: Range<u64>,
        spare: &'b mut Vec<u8>,
    ) -> Result<Option<&'b [u8]>> {
        spare.resize((chunk.end - chunk.start) as usize, 0);
        Ok(self.read(chunk.start, spare)?.then_some(spare))
    }

    /// After a file's last chunk: whether all its bytes were right.
    fn confirm(&mut self) -> Result<bool> {
        Ok(true)
    }

    /// Before anything is replaced or deleted: fails if a checksum that is still to come would
    /// show the bytes so far to be wrong.
    fn verify_ahead(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Where entries go.
pub trait Writer {
    /// Makes one entry, taking its data from `reader`. Reports it if that fails.
    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()>;
}

/// The one copier.
pub fn copy(job: &Job, reader: &mut dyn Reader, writer: &mut dyn Writer) -> Result<()> {
    while let Some(entry) = reader.next()? {
        let (failures, path) = (job.prompt_failures(), entry.path.clone());
        writer.add(entry, reader)?;
        if job.prompt_failures() > failures {
            job.mark_failed(&path);
        }
        job.count_entry()?;
    }
    Ok(())
}

/// The bytes of data in a whole tree.
pub fn total_bytes(reader: &mut dyn Reader) -> Option<u64> {
    let mut total = 0u64;
    while let Some(entry) = reader.next().ok()? {
        total = total.saturating_add(entry.body.data_bytes());
    }
    Some(total)
}

/// Remembers the first path of each file that has more names to come.
#[derive(Default)]
pub struct HardLinks(HashMap<(u64, u64), (Vec<u8>, u64)>);

impl HardLinks {
    pub fn earlier_path(&mut self, identity: (u64, u64)) -> Option<Vec<u8>> {
        let hash_map::Entry::Occupied(mut known) = self.0.entry(identity) else { return None };
        known.get_mut().1 -= 1;
        Some(if known.get().1 == 0 { known.remove().0 } else { known.get().0.clone() })
    }

    pub fn remember(&mut self, identity: (u64, u64), links: u64, path: &[u8]) {
        if links > 1 {
            self.0.insert(identity, (path.to_vec(), links - 1));
        }
    }
}

/// The runs of a file without holes.
pub fn without_holes(size: u64) -> Vec<Range<u64>> {
    (size > 0).then_some(0..size).into_iter().collect()
}

/// Finds a file's runs. `seek(offset, to_hole)` is `SEEK_HOLE` or `SEEK_DATA`. Holes past
/// [`RUNS_MAX`] count as data.
pub fn find_runs(
    size: u64,
    mut seek: impl FnMut(u64, bool) -> Result<u64, Error>,
) -> Result<Vec<Range<u64>>, Error> {
    let (mut runs, mut offset) = (Vec::new(), 0);
    while offset < size {
        let start = match seek(offset, false) {
            Ok(start) if start < size => start.max(offset),
            Err(failure) if failure.errno() != Errno::ENXIO => return Err(failure),
            _ => break,
        };
        let is_last = runs.len() + 1 == RUNS_MAX;
        offset = if is_last { size } else { seek(start, true)?.clamp(start + 1, size) };
        runs.push(start..offset);
    }
    Ok(runs)
}

/// Removes the first chunk from a run.
pub fn take_chunk(run: &mut Range<u64>) -> Option<Range<u64>> {
    let start = run.start;
    run.start = (start - start % CHUNK_BYTES).saturating_add(CHUNK_BYTES).min(run.end);
    (start < run.end).then_some(start..run.start)
}
