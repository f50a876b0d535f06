//! What passes from a reader to a writer.

use std::collections::HashMap;
use std::collections::hash_map;
use std::ops::Range;

use libfs::raw::wire::file::Content;
use libfs::raw::wire::{Credentials, DeviceId, Errno, Fault, Kind, Timestamp};

use super::job::Result;

/// The deepest that a path of legal length can reach.
pub const DEPTH_MAX: usize = 2048;
/// Bounds one file's list of runs to 16 MiB.
pub const RUNS_MAX: usize = 1 << 20;
/// Large enough to hide the cost of a request, and small enough that several are in flight.
pub const CHUNK_BYTES: u64 = 256 << 10;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;

#[derive(Debug)]
pub struct Entry {
    /// Plain names joined by slashes. Empty for the destination directory itself.
    pub path: Vec<u8>,
    pub body: Body,
    pub metadata: Metadata,
}

#[derive(Debug, PartialEq)]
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
    /// Sorted by name.
    pub xattrs: Vec<Xattr>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

impl Xattr {
    /// A `user.` attribute needs write permission, so it is set before the mode. The others
    /// come after the owner and the mode, which would clear or change them.
    pub fn precedes_mode(&self) -> bool {
        self.name.starts_with(b"user.")
    }
}

impl Entry {
    pub fn data_bytes(&self) -> u64 {
        match &self.body {
            Body::File { runs, .. } => runs.iter().map(|run| run.end - run.start).sum(),
            _ => 0,
        }
    }
}

/// A tree on its way into the image.
pub trait Reader {
    /// Reports and passes over the entries that cannot be read.
    fn next(&mut self) -> Result<Option<Entry>>;

    /// Fills `into` from the current file, whose runs must be read in order. False means that
    /// this failed and was reported.
    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<bool>;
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

pub fn special_content(kind: Kind, device: DeviceId) -> Content<'static> {
    match kind {
        Kind::CharDevice => Content::CharDevice(device),
        Kind::BlockDevice => Content::BlockDevice(device),
        Kind::Fifo => Content::Fifo,
        _ => Content::Socket,
    }
}

/// The runs of a file without holes.
pub fn solid(size: u64) -> Vec<Range<u64>> {
    (size > 0).then_some(0..size).into_iter().collect()
}

/// Finds a file's runs. `seek(offset, to_hole)` is `SEEK_HOLE` or `SEEK_DATA`. Holes past
/// [`RUNS_MAX`] count as data.
pub fn find_runs(
    size: u64,
    mut seek: impl FnMut(u64, bool) -> Result<u64, Fault>,
) -> Result<Vec<Range<u64>>, Fault> {
    let (mut runs, mut offset) = (Vec::new(), 0);
    while offset < size {
        let start = match seek(offset, false) {
            Ok(start) if start < size => start.max(offset),
            Err(fault) if fault.errno() != Errno::ENXIO => return Err(fault),
            _ => break,
        };
        let is_last = runs.len() + 1 == RUNS_MAX;
        offset = if is_last { size } else { seek(start, true)?.clamp(start + 1, size) };
        runs.push(start..offset);
    }
    Ok(runs)
}

/// Removes the first chunk from a run. Chunks end at fixed offsets in the file, so that the
/// same file always makes the same requests.
pub fn take_chunk(run: &mut Range<u64>) -> Option<Range<u64>> {
    let start = run.start;
    run.start = (start - start % CHUNK_BYTES).saturating_add(CHUNK_BYTES).min(run.end);
    (start < run.end).then_some(start..run.start)
}

pub fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

pub fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

/// The directory part, with its slash, and the last name.
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
    let start = path[..end].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
    (&path[..start], &path[start..end])
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    let bare = directory.is_empty() || name.is_empty() || directory.ends_with(b"/");
    [directory, if bare { b"" } else { b"/" }, name].concat()
}

/// How many leading names two paths share.
pub fn shared_depth(first: &[u8], second: &[u8]) -> usize {
    components(first).zip(components(second)).take_while(|(one, other)| one == other).count()
}

pub fn too_deep() -> Fault {
    Fault::new(Errno::ENAMETOOLONG, format_args!("more than {DEPTH_MAX} directories deep"))
}

pub fn not_a_directory() -> Fault {
    let cause = "a file or a symlink is in the way of a directory, so nothing is put below it";
    Fault::new(Errno::ENOTDIR, cause)
}

/// Names an entry as the user would at its source, whose own entry has the path `top`.
pub fn source_path(source: &[u8], top: &[u8], path: &[u8]) -> Vec<u8> {
    let below = path.strip_prefix(top).unwrap_or(path);
    join(source, below.strip_prefix(b"/").unwrap_or(below))
}
