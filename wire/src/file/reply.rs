//! The replies, and the lists that they leave in the payload area.

use std::ops::Range;

use keelfs_base::{Ino, Kind, Stat, VolumeStat};
use serde::{Deserialize, Serialize};

use super::arguments::{Lock, ScrubCursor};

/// What comes back, inside a [`Result`](keelfs_base::Result).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Stat(Stat),
    Length(u64),
    /// `end` is the offset just past the last byte written.
    Written {
        len: u64,
        end: u64,
    },
    Entries {
        len: u64,
        finished: bool,
    },
    Conflict(Option<Lock>),
    Pipe(Stat, PipePeers),
    Volume(VolumeStat),
    /// `lost` says that older changes were dropped: assume that anything has changed.
    Changes {
        len: u64,
        cursor: u64,
        lost: bool,
    },
    /// Where to go on, unless it is finished.
    Scrubbed(Option<ScrubCursor>),
    /// Nothing has been done, since a non-blocking request would have had to wait. Ask again
    /// once the ring's events have moved on from this count.
    WouldBlock {
        events: u32,
    },
    Lease(Lease),
    Located(Location),
}

/// What is certain until the volume is changed in another way than by writing behind. It reserves
/// nothing, so it is of use only to a volume's only writer.
///
/// The inode has no flag, mode bit or attribute that gives a change another outcome than the
/// plain one, and passes none on. A new directory has one block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub stat: Stat,
    pub block_bytes: u32,
    /// So many blocks of data can be written anywhere, wherever they come to lie.
    pub blocks: u64,
    /// So many names can be added, if it is a directory.
    pub names: u32,
    /// Free inodes for those, to be used in order. None has had `generation`.
    pub inodes: Range<u32>,
    pub generation: u32,
}

impl Lease {
    /// A new name counts as so many blocks, with what its inode holds at first.
    pub const NAME_BLOCKS: u64 = 8;
    /// No format's limit is lower.
    pub const FILE_MAX_BYTES: u64 = 16 << 30;
    pub const SYMLINK_MAX_BYTES: usize = 1023;
    /// So many names can be added to a new directory.
    pub const NEW_DIRECTORY_NAMES: u32 = 1000;
}

/// Where bytes of a file lie in the volume. No other file gets that place before the next
/// [commit](crate::ControlPage::commits).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub volume_offset: u64,
    pub len: u64,
}

/// A blocking open waits until the other side is present or its count of opens has moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PipePeers {
    pub readers: u32,
    pub writers: u32,
    pub reader_opens: u32,
    pub writer_opens: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where to go on after this entry, also if the directory changes meanwhile. It is at
    /// least 3 and fits an `i64`.
    pub cookie: u64,
    /// Present if it was asked for and the inode could be read.
    pub stat: Option<Stat>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The attributes or the contents changed.
    Inode(Ino),
    /// The name was made, removed or pointed elsewhere. The directory's inode changed too.
    Entry { directory: Ino, name: Vec<u8> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckReport {
    /// One line each.
    pub problems: Vec<String>,
    /// Problems beyond those listed.
    pub omitted: u64,
    pub used_inodes: u64,
    pub used_blocks: u64,
}
