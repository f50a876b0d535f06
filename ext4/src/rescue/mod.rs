//! Getting the files out of a damaged volume. Nothing is written to it.
//!
//! Each structure is first read as fs-server would read it. If that fails, the finding becomes a
//! reason to doubt the file, and whatever still makes sense is used.
//!
//! | Module | Job |
//! |---|---|
//! | [`source`] | Blocks, with zeros for the sectors that cannot be read |
//! | [`opening`], [`descriptors`] | Choosing a superblock, replaying the journal, finding the inode tables |
//! | [`inodes`], [`contents`], [`directories`] | One file |
//! | [`nameless`] | The inodes that no name leads to |
//! | [`tree`] | All the files, in the order in which a writer needs them |
//!
//! The tree is walked twice. The first walk reads no file data. It finds the total, and the blocks
//! that two files claim, so that the second can name both. [`claims`] bounds the work of each.

mod claims;
mod contents;
mod descriptors;
mod directories;
mod doubts;
mod inodes;
mod nameless;
mod opening;
mod source;
mod tree;

use std::collections::BTreeMap;
use std::ops::Range;

use keelfs_base::{Ino, Result, Stat, Timestamp};
use serde::{Deserialize, Serialize};

use crate::layout::Layout;
use crate::reader::{OrphanPlace, Reader};
use claims::Claims;
use source::Source;

/// Hears how many more bytes have been read, which may be none. Its error stops the rescue.
pub type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// The first one: how many bytes of data will follow.
    Total(u64),
    /// Damage that has cost nothing.
    Note(String),
    /// What is missing or doubtful, at a path or in the volume as a whole.
    Problem(Option<Vec<u8>>, String),
    Entry(Entry),
}

/// They come parents first, and each directory's together.
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    /// Plain names joined by slashes. That of the root is empty.
    pub path: Vec<u8>,
    pub stat: Stat,
    pub contents: Contents,
    /// Full names, and values as they are on the disk.
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Contents {
    /// A directory, a device, a FIFO or a socket.
    None,
    /// The parts of a regular file that are not holes, in order. Their bytes follow.
    Runs(Vec<Range<u64>>),
    Symlink(Vec<u8>),
    /// Another name for the earlier entry with this path.
    HardLink(Vec<u8>),
}

/// Where the files go. An error stops the rescue.
pub trait Sink {
    fn event(&mut self, event: Event) -> Result<()>;

    /// The next bytes of the last entry's runs. All of them come before the next event.
    fn data(&mut self, bytes: &[u8]) -> Result<()>;
}

pub struct Rescuer<'a> {
    reader: Reader<Source<'a>>,
    /// Asks for no checksum, and allows any form of inode.
    lenient: Layout,
    claims: Claims,
    /// The descriptors may be behind the inode tables.
    may_be_unclean: bool,
    orphans: BTreeMap<Ino, OrphanPlace>,
    written_at: Timestamp,
    /// What opening the volume has found.
    remarks: Vec<Event>,
}

impl Rescuer<'_> {
    pub fn run(mut self, sink: &mut dyn Sink) -> Result<()> {
        let survey = tree::survey(&mut self)?;
        sink.event(Event::Total(survey.total_bytes))?;
        std::mem::take(&mut self.remarks).into_iter().try_for_each(|it| sink.event(it))?;
        tree::copy(&mut self, survey, sink)
    }

    /// Fails once the rescue has been stopped. A read then fails too, which is not damage.
    fn poll(&mut self) -> Result<()> {
        self.reader.cache.report(0)
    }
}
