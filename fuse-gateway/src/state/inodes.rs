//! The inodes that the kernel has been told of and has not forgotten.

use std::cell::{RefCell, RefMut};

use keelfs_base::{Ino, Stat};
use keelfs_wire::file::Handle;
use rustc_hash::FxHashMap;

use super::handles::OpenFile;
use super::recovery::{ALL_ARE_TOUCHED, INODE_PAGES, RecoveryState};

/// An inode's word is its generation, these two bits, and its count of lookups.
const TOUCHED: u64 = 1 << 31;
const LOST_CAPABILITY: u64 = 1 << 30;
/// A count that gets this far stays, and so does its inode.
const LOOKUPS_MAX: u64 = LOST_CAPABILITY - 1;
const PAGE_WORDS: usize = 512;

/// Counted again from the handles by a successor, or else safe to assume.
pub struct Known {
    pub opens: u32,
    /// How many of those have been used to lock, and how many can be mapped to write.
    pub lockers: u32,
    pub mappers: u32,
    pub pin: Option<Handle>,
    /// It is too late to put its first bytes in the kernel's cache.
    pub is_prefilled: bool,
    /// False for a new file until it is opened through the kernel's cache.
    pub may_be_cached: bool,
    pub may_have_xattrs: bool,
    pub may_have_set_id: bool,
    pub may_be_immutable: bool,
    /// Where the last append ended, if nothing has changed the size since.
    pub end: Option<u64>,
    /// The next read is to change the access time.
    pub wants_access_time: bool,
}

impl Default for Known {
    fn default() -> Self {
        Self {
            opens: 0,
            lockers: 0,
            mappers: 0,
            pin: None,
            is_prefilled: true,
            may_be_cached: true,
            may_have_xattrs: true,
            may_have_set_id: true,
            may_be_immutable: true,
            end: None,
            wants_access_time: false,
        }
    }
}

impl Known {
    /// Whether a handle keeps its number from going to another file.
    pub fn is_held(&self) -> bool {
        self.pin.is_some() || self.opens > 0
    }

    pub fn refresh(&mut self, stat: &Stat) {
        self.may_be_immutable = stat.immutable;
        self.may_have_xattrs = stat.has_xattrs;
        self.may_have_set_id = stat.permissions & 0o6000 != 0;
        self.end = Some(stat.size);
    }

    pub fn doubt(&mut self) {
        (self.may_have_xattrs, self.may_have_set_id, self.may_be_immutable) = (true, true, true);
        self.end = None;
    }
}

pub fn all(state: &RecoveryState) -> impl Iterator<Item = Ino> {
    let area = state.inodes();
    let is_used = |page: &usize| state.get(INODE_PAGES.word(page / 64)) >> (page % 64) & 1 != 0;
    let pages = (0..area.words().div_ceil(PAGE_WORDS)).filter(is_used);
    let numbers =
        pages.flat_map(move |page| page * PAGE_WORDS..area.words().min((page + 1) * PAGE_WORDS));
    numbers
        .filter(move |number| state.get(area.word(*number)) != 0)
        .map(|number| Ino(number as u32))
}

pub fn lookups(state: &RecoveryState, ino: Ino) -> u64 {
    state.get(state.inodes().word(ino.0 as usize)) & LOOKUPS_MAX
}

pub struct Inodes {
    state: RecoveryState,
    known: RefCell<FxHashMap<Ino, Known>>,
}

impl Inodes {
    pub fn new(state: RecoveryState) -> Self {
        Self { state, known: RefCell::default() }
    }

    /// A damaged directory can name any number.
    pub fn exists(&self, ino: Ino) -> bool {
        (1..self.state.inodes().words()).contains(&(ino.0 as usize))
    }

    fn get(&self, ino: Ino) -> u64 {
        if self.exists(ino) { self.state.get(self.state.inodes().word(ino.0 as usize)) } else { 0 }
    }

    fn set(&self, ino: Ino, word: u64) {
        self.state.set(self.state.inodes().word(ino.0 as usize), word);
    }

    /// `None` if the kernel does not know the inode.
    pub fn generation(&self, ino: Ino) -> Option<u32> {
        Some(self.get(ino)).filter(|word| *word != 0).map(|word| (word >> 32) as u32)
    }

    /// Not to be held across an `await`.
    pub fn known(&self, ino: Ino) -> Option<RefMut<'_, Known>> {
        self.generation(ino)?;
        Some(RefMut::map(self.known.borrow_mut(), |known| known.entry(ino).or_default()))
    }

    pub fn count_open(&self, file: OpenFile) {
        if let Some(mut known) = self.known(file.ino) {
            known.opens += 1;
            known.lockers += u32::from(file.has_locked);
            known.mappers += u32::from(file.is_mappable);
        }
    }

    pub fn count_close(&self, file: OpenFile) {
        if let Some(mut known) = self.known(file.ino) {
            known.opens = known.opens.saturating_sub(1);
            known.lockers = known.lockers.saturating_sub(file.has_locked.into());
            known.mappers = known.mappers.saturating_sub(file.is_mappable.into());
        }
    }

    /// Whether the number is held for another file, so that the one in `stat` must be gone.
    pub fn is_superseded(&self, stat: &Stat) -> bool {
        self.generation(stat.ino) != Some(stat.generation)
            && self.known(stat.ino).is_some_and(|known| known.is_held())
    }

    /// Whether the kernel has just removed its `security.capability`.
    pub fn has_lost_capability(&self, ino: Ino) -> bool {
        self.get(ino) & LOST_CAPABILITY != 0
    }

    pub fn set_lost_capability(&self, ino: Ino, has_lost: bool) {
        if self.generation(ino).is_some() && self.has_lost_capability(ino) != has_lost {
            self.set(ino, self.get(ino) ^ LOST_CAPABILITY);
        }
    }

    /// Counts one lookup. The kernel's counts for an old and a new file of one number add up.
    pub fn announce(&self, stat: &Stat) {
        let (old, page) = (self.get(stat.ino), stat.ino.0 as usize / PAGE_WORDS);
        let is_same = self.generation(stat.ino) == Some(stat.generation);
        let pages = INODE_PAGES.word(page / 64);
        self.state.store(pages, self.state.get(pages) | 1 << (page % 64));
        let lookups = ((old & LOOKUPS_MAX) + 1).min(LOOKUPS_MAX);
        self.set(
            stat.ino,
            u64::from(stat.generation) << 32 | old & (TOUCHED | LOST_CAPABILITY) | lookups,
        );
        if let Some(mut known) = self.known(stat.ino) {
            known.is_prefilled &= is_same;
            known.refresh(stat);
        }
    }

    /// Returns the pin of an inode that is no longer known.
    pub fn forget(&self, ino: Ino, lookups: u64) -> Option<Handle> {
        let old = self.get(ino);
        match old & LOOKUPS_MAX {
            0 | LOOKUPS_MAX => None,
            count if count > lookups => {
                self.set(ino, old - lookups);
                None
            }
            _ => {
                self.set(ino, 0);
                self.known.borrow_mut().remove(&ino)?.pin
            }
        }
    }

    /// Notes that the inode has changed behind the kernel's back. That is not part of the step.
    pub fn touch(&self, ino: Ino) {
        if let Some(mut known) = self.known(ino) {
            known.doubt();
            self.state.store(self.state.inodes().word(ino.0 as usize), self.get(ino) | TOUCHED);
        }
    }

    pub fn touch_all(&self) {
        all(&self.state).for_each(|ino| self.touch(ino));
        self.state.store(ALL_ARE_TOUCHED, 1);
    }

    /// Whether the kernel may ever have had a wrong idea of the inode.
    pub fn is_touched(&self, ino: Ino) -> bool {
        self.is_touched_itself(ino) || self.state.get(ALL_ARE_TOUCHED) != 0
    }

    /// The same since the kernel last forgot it.
    pub fn is_touched_itself(&self, ino: Ino) -> bool {
        self.get(ino) & TOUCHED != 0
    }
}
