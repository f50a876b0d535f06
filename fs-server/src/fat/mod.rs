//! FAT12, FAT16 and FAT32.
//!
//! `keelfs_fat` knows the structures. [`volume`] offers [`Fat`] as a
//! [`Volume`](crate::volume::Volume), and most other modules each add one group of methods to it.
//! Three make up for what FAT lacks:
//!
//! | Module | FAT has no |
//! |---|---|
//! | [`inodes`] | Inode numbers, and no place for a file that is open but has no name |
//! | [`index`] | Index of a directory |
//! | [`pending`] | Journal. block-server orders each transaction's writes, and some cannot share one |
//!
//! File data always goes straight home, so a transaction holds only tables and directories.

mod allocation;
mod chain;
mod data;
mod dir;
mod files;
mod index;
mod inodes;
mod marks;
mod open;
mod pending;
mod scrub;
mod volume;

use keelfs_base::{BlockNo, Ino, Result, Run, Timestamp};
use keelfs_block_server::Cache;
use keelfs_fat::{Cluster, Geometry};
use rustc_hash::FxHashMap;

use crate::volume::VolumeState;
use chain::Chain;
use dir::Removed;
use index::Index;
use inodes::Inodes;
pub use open::{FatOpening, summarize_head};
use pending::Pending;

/// When the chains and indexes in memory add up to this many extents and names, all are dropped.
const DERIVED_MAX_ITEMS: usize = 1 << 18;

pub struct Fat {
    cache: Cache,
    geometry: Geometry,
    read_only_reason: Option<String>,
    /// Where things are put must not depend on when transactions commit.
    is_reproducible: bool,
    /// Its blocks are clusters.
    state: VolumeState,
    now: Timestamp,
    inodes: Inodes,
    pending: Pending,
    derived: Derived,
    /// The name that this step has just removed.
    removed: Option<Removed>,
}

/// What is worked out from the blocks, so that no operation reads a whole chain or directory.
#[derive(Default)]
struct Derived {
    /// By their first clusters.
    chains: FxHashMap<Cluster, Chain>,
    indexes: FxHashMap<Ino, Index>,
    /// How much has been added since both were empty.
    items: usize,
    /// What the step being built has changed, and is wrong if that is abandoned.
    changed_chains: Vec<Cluster>,
    changed_indexes: Vec<Ino>,
}

impl Derived {
    fn begin_step(&mut self) {
        self.changed_chains.clear();
        self.changed_indexes.clear();
        // One chain can be longer than the limit, and must not be read again at each step.
        let longest = || self.chains.values().map(Chain::extents).max().unwrap_or(0);
        if self.items > DERIVED_MAX_ITEMS {
            match longest() > DERIVED_MAX_ITEMS / 2 && self.chains.len() < 16 {
                true => self.items = 0,
                false => *self = Self::default(),
            }
        }
    }

    fn forget_step(&mut self) {
        self.changed_chains.drain(..).for_each(|first| drop(self.chains.remove(&first)));
        self.changed_indexes.drain(..).for_each(|ino| drop(self.indexes.remove(&ino)));
    }
}

/// The volume as bytes. A block is as large as the alignment of the clusters allows, so only the
/// structures before them can share one.
impl Fat {
    /// The block that holds a byte, and the byte's place in it.
    fn place(&self, offset: u64) -> (BlockNo, usize) {
        let block_bytes = self.cache.block_bytes();
        (BlockNo(offset >> block_bytes.ilog2()), offset as usize & (block_bytes - 1))
    }

    fn blocks_of(&self, first: Cluster, count: u32) -> Run {
        let len = u64::from(count) * u64::from(self.geometry.cluster_bytes);
        Run::new(self.place(self.geometry.cluster_offset(first)).0, self.place(len).0.0)
    }

    fn read_bytes(&mut self, mut offset: u64, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let (block, within) = self.place(offset);
            let bytes = &self.cache.read(block)?[within..];
            let (part, rest) = into.split_at_mut(into.len().min(bytes.len()));
            part.copy_from_slice(&bytes[..part.len()]);
            (offset, into) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Like [`Self::read_bytes`], for much that is read once.
    fn stream_bytes(&mut self, offset: u64, into: &mut [u8]) -> Result<()> {
        let ((mut block, mut within), mut done) = (self.place(offset), 0);
        let end = self.place(offset + into.len().saturating_sub(1) as u64).0 + 1;
        while done < into.len() {
            let bytes = &self.cache.read_data(Run::new(block, end.0 - block.0))?[within..];
            let len = bytes.len().min(into.len() - done);
            into[done..][..len].copy_from_slice(&bytes[..len]);
            (block, within, done) = (block + 1, 0, done + len);
        }
        Ok(())
    }

    fn write_bytes(&mut self, mut offset: u64, mut from: &[u8]) -> Result<()> {
        while !from.is_empty() {
            let (block, within) = self.place(offset);
            let bytes = &mut self.cache.modify(block)?[within..];
            let (part, rest) = from.split_at(from.len().min(bytes.len()));
            bytes[..part.len()].copy_from_slice(part);
            (offset, from) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Drafts nothing if `edit` leaves the bytes as they are.
    fn revise_bytes<const N: usize>(
        &mut self,
        offset: u64,
        edit: impl FnOnce([u8; N]) -> [u8; N],
    ) -> Result<()> {
        let mut before = [0; N];
        self.read_bytes(offset, &mut before)?;
        let after = edit(before);
        if after == before { Ok(()) } else { self.write_bytes(offset, &after) }
    }
}
