//! What the kernel is still to be told, and the names that it may have to be told about.
//!
//! Both are circular logs that the loop appends to and the notifier works off. An entry too many
//! only makes the kernel ask again, so neither is part of a step.

use keelfs_base::Ino;
use zerocopy::{IntoBytes, transmute};

use super::recovery::{
    Area, INVALIDATE_ALL_DONE, INVALIDATE_ALL_WANTED, INVALIDATION_ENDS, INVALIDATION_LOG,
    NAME_ENDS, NAME_LOG, RecoveryState, Word,
};

/// The two numbers of an entry, and the length of the name that follows.
const HEADER_BYTES: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'n> {
    /// With a name, its directory.
    pub ino: Ino,
    pub name: &'n [u8],
    /// What the name leads to, if the kernel must forget that inode to learn of a change in it.
    pub file: Option<Ino>,
}

#[derive(Clone, Copy)]
pub struct Log {
    area: Area,
    /// Both count bytes, and only grow.
    head: Word,
    tail: Word,
}

/// Inodes that have changed, and names in directories.
pub const INVALIDATIONS: Log =
    Log { area: INVALIDATION_LOG, head: INVALIDATION_ENDS[0], tail: INVALIDATION_ENDS[1] };
/// Names, present or absent, that were given a long lifetime. The kernel does not say when it
/// drops one, so the oldest are expired to make room.
pub const CACHED_NAMES: Log = Log { area: NAME_LOG, head: NAME_ENDS[0], tail: NAME_ENDS[1] };

impl Log {
    pub fn end(self, state: &RecoveryState) -> u64 {
        state.get(self.head)
    }

    pub fn room_bytes(self, state: &RecoveryState) -> usize {
        self.area.bytes - (state.get(self.head) - state.get(self.tail)) as usize
    }

    pub fn is_crowded(self, state: &RecoveryState) -> bool {
        self.room_bytes(state) < self.area.bytes / 4
    }

    /// The one or two parts of the recovery state that hold these bytes of the log.
    fn spans(self, position: u64, len: usize) -> [keelfs_wire::Span; 2] {
        let offset = position as usize % self.area.bytes;
        let first = len.min(self.area.bytes - offset);
        [self.area.span(offset, first), self.area.span(0, len - first)]
    }

    /// Says whether there was room.
    pub fn push(self, state: &RecoveryState, Entry { ino, name, file }: Entry<'_>) -> bool {
        let fits = |_: &u8| HEADER_BYTES + name.len() <= self.room_bytes(state);
        let Some(len) = u8::try_from(name.len()).ok().filter(fits) else { return false };
        let mut head = state.get(self.head);
        let numbers = [ino.0, file.map_or(0, |file| file.0)];
        for part in [numbers.as_bytes(), &[len], name] {
            let [first, second] = self.spans(head, part.len());
            state.region().write(first.offset, &part[..first.len]);
            state.region().write(second.offset, &part[first.len..]);
            head += part.len() as u64;
        }
        state.store(self.head, head);
        true
    }

    /// Passes the entry at `position` to `tell`, and returns where the next begins.
    fn visit(self, state: &RecoveryState, position: u64, tell: impl FnOnce(Entry<'_>)) -> u64 {
        let read = |at, into: &mut [u8]| {
            let [first, second] = self.spans(at, into.len());
            state.region().read(first.offset, &mut into[..first.len]);
            state.region().read(second.offset, &mut into[first.len..]);
        };
        let (mut header, mut name) = ([0; HEADER_BYTES], [0; u8::MAX as usize]);
        read(position, &mut header);
        let [numbers @ .., len] = header;
        let ([ino, file], name) = (transmute!(numbers), &mut name[..len.into()]);
        read(position + HEADER_BYTES as u64, name);
        tell(Entry { ino: Ino(ino), name, file: (file != 0).then_some(Ino(file)) });
        position + (HEADER_BYTES + name.len()) as u64
    }

    /// Passes the oldest entry to `tell` and then removes it, if it lies before `end`.
    pub fn pop(self, state: &RecoveryState, end: u64, tell: impl FnOnce(Entry<'_>)) -> bool {
        let tail = state.get(self.tail);
        if tail < end {
            state.store(self.tail, self.visit(state, tail, tell));
        }
        tail < end
    }

    /// Shows every entry before `end`, and removes none.
    pub fn peek(self, state: &RecoveryState, end: u64, mut tell: impl FnMut(Entry<'_>)) {
        let mut position = state.get(self.tail);
        while position < end {
            position = self.visit(state, position, &mut tell);
        }
    }
}

/// Has the notifier invalidate all that the kernel knows.
pub fn invalidate_all(state: &RecoveryState) {
    state.store(INVALIDATE_ALL_WANTED, state.get(INVALIDATE_ALL_WANTED) + 1);
}

/// Whether the notifier has yet to finish invalidating a name.
pub fn is_pending(state: &RecoveryState, directory: Ino, name: &[u8]) -> bool {
    let mut is_found = state.get(INVALIDATE_ALL_WANTED) != state.get(INVALIDATE_ALL_DONE);
    let end = INVALIDATIONS.end(state);
    INVALIDATIONS.peek(state, end, |it| is_found |= (it.ino, it.name) == (directory, name));
    is_found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_log_refuses_entries_and_loses_none_across_its_end() {
        let state = RecoveryState::create(10).unwrap();
        let names: Vec<_> = (0..=u8::MAX).map(|len| vec![len; len.into()]).collect();
        let entry = |at: u32| Entry {
            ino: Ino(at),
            name: &names[at as usize % 256],
            file: (at % 2 == 1).then_some(Ino(at + 1)),
        };
        let (mut pushed, mut popped) = (0, 0);
        for _ in 0..3 {
            while INVALIDATIONS.push(&state, entry(pushed)) {
                pushed += 1;
            }
            assert!(INVALIDATIONS.is_crowded(&state));
            let (end, mut waiting) = (INVALIDATIONS.end(&state), (popped..pushed).map(entry));
            INVALIDATIONS.peek(&state, end, |found| assert_eq!(Some(found), waiting.next()));
            assert_eq!(waiting.next(), None);
            while INVALIDATIONS.pop(&state, end, |found| assert_eq!(found, entry(popped))) {
                popped += 1;
            }
            assert_eq!(popped, pushed);
        }
    }
}
