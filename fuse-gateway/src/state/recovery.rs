//! The shared memory in which a gateway keeps what its successor needs.
//!
//! What the kernel knows must change together with the reply that tells it. So the work between
//! two waits is a *step*: [`RecoveryState::set`] saves each old value, and the step ends in a commit or
//! in a reply. A successor takes an unfinished step back, unless the kernel has had its reply.
//!
//! The words are written in program order, and only a process can die between two of them.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_wire::file::MAX_HANDLES;
use keelfs_wire::{Region, Span};

/// Names a word by its offset.
#[derive(Clone, Copy)]
pub struct Word(usize);

/// A part of the recovery state.
#[derive(Clone, Copy)]
pub struct Area {
    start: usize,
    pub bytes: usize,
}

impl Area {
    const fn then(self, bytes: usize) -> Self {
        Self { start: self.start + self.bytes, bytes }
    }

    pub const fn words(self) -> usize {
        self.bytes / 8
    }

    #[inline]
    pub const fn word(self, index: usize) -> Word {
        assert!(index < self.words());
        Word(self.start + index * 8)
    }

    pub fn span(self, offset: usize, len: usize) -> Span {
        assert!(offset + len <= self.bytes);
        Span::new(self.start + offset, len)
    }
}

const HEADER: Area = Area { start: 0, bytes: 4096 };
const UNDO_COUNT: Word = HEADER.word(0);
/// The request whose reply ends the step.
const REPLYING: Word = HEADER.word(1);
/// The request that a crash would be blamed on, and one that has been blamed too often.
const CURRENT: Word = HEADER.word(2);
const POISONED: Word = HEADER.word(3);
pub const RECEIVE_OFFSET: Word = HEADER.word(4);
pub const FORGETS_DONE: Word = HEADER.word(5);
pub const HANDLES_USED: Word = HEADER.word(6);
pub const CHANGE_CURSOR: Word = HEADER.word(7);
pub const ALL_ARE_TOUCHED: Word = HEADER.word(8);
pub const BOOKMARKS_MADE: Word = HEADER.word(9);
pub const INVALIDATE_ALL_WANTED: Word = HEADER.word(10);
pub const INVALIDATE_ALL_DONE: Word = HEADER.word(11);
/// The head and the tail of each.
pub const INVALIDATION_ENDS: [Word; 2] = [HEADER.word(12), HEADER.word(13)];
pub const NAME_ENDS: [Word; 2] = [HEADER.word(14), HEADER.word(15)];
pub const HAS_LOST_PAGES: Word = HEADER.word(16);

/// The longest step is a page of a listing, with a change for each entry.
pub const STEP_MAX_CHANGES: usize = 4096;
const UNDO: Area = HEADER.then(STEP_MAX_CHANGES * 16);
pub const RECORDS: Area = UNDO.then(256 << 10);
pub const HANDLES: Area = RECORDS.then(MAX_HANDLES as usize * 8);
pub const BOOKMARKS: Area = HANDLES.then(512 << 10);
pub const INVALIDATION_LOG: Area = BOOKMARKS.then(2 << 20);
pub const NAME_LOG: Area = INVALIDATION_LOG.then(16 << 20);
/// A bit for each page of the inodes' words that has been used.
pub const INODE_PAGES: Area = NAME_LOG.then(1 << 20);

#[derive(Clone)]
pub struct RecoveryState {
    region: Region,
    kill_point: Option<fn()>,
}

/// For the supervisor.
impl RecoveryState {
    /// It has a word for each inode, which costs nothing until the kernel knows of one near it.
    pub fn create(inodes: u64) -> io::Result<Self> {
        let inodes = INODE_PAGES.then((inodes as usize + 2) * 8);
        Region::create_in_pieces("keelfs-gateway-state", inodes.then(0).start).map(Self::open)
    }

    pub fn open(region: Region) -> Self {
        Self { region, kill_point: None }
    }

    /// For the simulator, which may kill the gateway before each store and each call.
    #[must_use]
    pub fn with_kill_points(self, kill_point: fn()) -> Self {
        Self { kill_point: Some(kill_point), ..self }
    }

    pub fn region(&self) -> &Region {
        &self.region
    }

    /// The request that a dead gateway was working on.
    pub fn take_current_request(&self) -> Option<u64> {
        Some(self.region.word(CURRENT.0).swap(0, Release)).filter(|unique| *unique != 0)
    }

    /// Whether a change to a mapped file could not be stored. Its program may never have heard.
    pub fn has_lost_pages(&self) -> bool {
        self.get(HAS_LOST_PAGES) != 0
    }

    /// Makes the successor fail this request instead of running it.
    pub fn poison(&self, unique: u64) {
        self.store(POISONED, unique);
    }
}

impl RecoveryState {
    pub(crate) fn inodes(&self) -> Area {
        let start = INODE_PAGES.then(0).start;
        Area { start, bytes: self.region.size() - start }
    }

    #[inline]
    pub(crate) fn get(&self, word: Word) -> u64 {
        self.region.word(word.0).load(Acquire)
    }

    /// For a value that is right whether or not the step is taken back.
    #[inline]
    pub(crate) fn store(&self, word: Word, value: u64) {
        self.kill_point();
        self.region.word(word.0).store(value, Release);
    }

    #[inline]
    pub(crate) fn kill_point(&self) {
        if let Some(kill_point) = self.kill_point {
            kill_point();
        }
    }

    /// Changes a word as part of the step.
    #[inline]
    pub(crate) fn set(&self, word: Word, value: u64) {
        let count = self.get(UNDO_COUNT) as usize;
        self.store(UNDO.word(2 * count), word.0 as u64);
        self.store(UNDO.word(2 * count + 1), self.get(word));
        self.store(UNDO_COUNT, count as u64 + 1);
        self.store(word, value);
    }

    #[inline]
    pub(crate) fn begin(&self, unique: u64) {
        self.store(CURRENT, unique);
    }

    #[inline]
    pub(crate) fn commit(&self) {
        for word in [UNDO_COUNT, REPLYING, CURRENT] {
            self.store(word, 0);
        }
    }

    /// Commits the step in the instant in which `reply` reaches the kernel.
    #[inline]
    pub(crate) fn commit_with(&self, unique: u64, reply: impl FnOnce()) {
        self.store(REPLYING, unique);
        reply();
        self.commit();
    }

    /// Settles the last step of a dead gateway. Call it before any request is sent again.
    pub(crate) fn recover(&self, awaits_reply: impl FnOnce(u64) -> bool) {
        let unique = self.get(REPLYING);
        if unique == 0 || awaits_reply(unique) {
            for index in (0..self.get(UNDO_COUNT) as usize).rev() {
                let [offset, old] = [0, 1].map(|field| self.get(UNDO.word(2 * index + field)));
                self.store(Word(offset as usize), old);
            }
        }
        self.commit();
    }

    pub(crate) fn is_poisoned(&self, unique: u64) -> bool {
        self.get(POISONED) == unique
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_stands_exactly_if_it_was_committed_or_its_reply_arrived() {
        let state = RecoveryState::create(10).unwrap();
        let word = state.inodes().word(3);
        state.set(word, 1);
        state.commit();
        for (replying, is_awaited, expected) in [(0, false, 1), (6, true, 1), (6, false, 3)] {
            state.set(word, 2);
            state.set(word, 3);
            state.store(REPLYING, replying);
            for _each_successor in 0..2 {
                state.recover(|_| is_awaited);
                assert_eq!(state.get(word), expected);
            }
        }
    }
}
