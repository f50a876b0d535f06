//! What the open transaction has done, as far as that limits what else it may do.
//!
//! block-server can order a transaction's writes only if it keeps the rules of
//! [`keelfs_fat::order`]. A step that would break one waits for a new transaction. Knowing too much
//! does no harm, so an abandoned step is not taken back, and a successor assumes everything.

use keelfs_base::Ino;
use rustc_hash::{FxHashMap, FxHashSet};

use super::index::Extent;

#[derive(Default)]
pub struct Pending {
    /// The image is worthless unless it is finished, so there are no rules.
    is_off: bool,
    /// A predecessor began the transaction.
    is_unknown: bool,
    /// Files that the disk has never heard of.
    created: FxHashSet<Ino>,
    shortened: FxHashSet<Ino>,
    /// The folded names that have gone from each directory, and the slots of their entries.
    gone: FxHashMap<Ino, FxHashMap<String, u32>>,
    /// For a directory and one of its sectors, a bit for each slot that must stay free: it may be the
    /// disk's only way to a file that has been renamed.
    held: FxHashMap<(Ino, u32), u16>,
    has_renamed: bool,
    has_moved_directory: bool,
}

impl Pending {
    pub fn new(is_ordered: bool) -> Self {
        Self { is_off: !is_ordered, is_unknown: is_ordered, ..Self::default() }
    }

    pub fn is_ordered(&self) -> bool {
        !self.is_off
    }

    pub fn begin_transaction(&mut self) {
        *self = Self { is_off: self.is_off, ..Self::default() };
    }

    pub fn may_be_on_disk(&self, ino: Ino) -> bool {
        !self.is_off && !self.created.contains(&ino)
    }

    pub fn note_creation(&mut self, ino: Ino) {
        if !self.is_off {
            self.created.insert(ino);
        }
    }

    /// `ino` has taken over the slots of `victim`, and with them what the disk knows of those.
    pub fn note_replacement(&mut self, victim: Ino, ino: Ino) {
        if self.may_be_on_disk(victim) {
            self.created.remove(&ino);
        }
    }

    pub fn note_shortening(&mut self, ino: Ino) {
        if self.may_be_on_disk(ino) {
            self.shortened.insert(ino);
        }
    }

    /// The bytes past a file's end may still be part of it on the disk.
    pub fn allows_growth(&self, ino: Ino) -> bool {
        !self.is_unknown && !self.shortened.contains(&ino)
    }

    /// `ino` has lost the name that had these slots and keys.
    pub fn note_removal(&mut self, directory: Ino, ino: Ino, extent: Extent, keys: [String; 2]) {
        if self.may_be_on_disk(ino) {
            let gone = self.gone.entry(directory).or_default();
            keys.into_iter().for_each(|key| _ = gone.entry(key).or_insert(extent.entry()));
        }
    }

    pub fn note_rename(&mut self, directory: Ino, ino: Ino, extent: Extent, keys: [String; 2]) {
        self.note_removal(directory, ino, extent, keys);
        self.hold(directory, ino, extent);
        self.has_renamed |= self.may_be_on_disk(ino);
    }

    /// Keeps new names out of the slots that `ino` had.
    pub fn hold(&mut self, directory: Ino, ino: Ino, extent: Extent) {
        if self.may_be_on_disk(ino) {
            for sector in extent.sectors() {
                *self.held.entry((directory, sector)).or_default() |= extent.mask(sector);
            }
        }
    }

    pub fn held(&self, directory: Ino, sector: u32) -> u16 {
        self.held.get(&(directory, sector)).copied().unwrap_or(0)
    }

    /// Whether a directory that is now empty may still have, on the disk, a file's only entry.
    pub fn may_have_renamed(&self) -> bool {
        self.is_unknown || self.has_renamed
    }

    pub fn is_gone(&self, directory: Ino, key: &str) -> bool {
        self.gone.get(&directory).is_some_and(|gone| gone.contains_key(key))
    }

    pub fn allows_name(&self, directory: Ino, extent: Extent, keys: &[String; 2]) -> bool {
        let is_held = |sector| self.held(directory, sector) & extent.mask(sector) != 0;
        let clashes = |gone: &FxHashMap<String, u32>| {
            // A name in two sectors cannot replace another in one write.
            extent.is_split()
                || keys.iter().any(|key| gone.get(key).is_some_and(|slot| *slot != extent.entry()))
        };
        !self.is_unknown
            && !extent.sectors().any(is_held)
            && !self.gone.get(&directory).is_some_and(clashes)
    }

    /// Notes that a directory gets another parent, if that is allowed. Two could form a loop.
    pub fn try_moving_directory(&mut self, ino: Ino) -> bool {
        !self.may_be_on_disk(ino)
            || !self.is_unknown && !std::mem::replace(&mut self.has_moved_directory, true)
    }
}
