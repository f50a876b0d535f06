//! What the kernel is still to be told, and the names that it may have to be told about.
//!
//! Both are circular logs that the loop appends to and the notifier works off. An entry too many
//! only makes the kernel ask again, so neither is part of a step.

use keelfs_wire::Ino;

use super::ledger::{Area, Ledger, NAME_ENDS, NAMES, NOTICE_ENDS, NOTICES, SWEEPS_WANTED, Word};

/// An inode's number and the length of the name that follows.
const HEADER_BYTES: usize = 5;

#[derive(Clone, Copy)]
pub struct Log {
    area: Area,
    /// Both count bytes, and only grow.
    head: Word,
    tail: Word,
}

/// Inodes that have changed, and names in directories.
pub const STALE: Log = Log { area: NOTICES, head: NOTICE_ENDS[0], tail: NOTICE_ENDS[1] };
/// Names, present or absent, that were given a long lifetime. The kernel does not say when it
/// drops one, so the oldest are expired to make room.
pub const LENT: Log = Log { area: NAMES, head: NAME_ENDS[0], tail: NAME_ENDS[1] };

impl Log {
    pub fn end(self, ledger: &Ledger) -> u64 {
        ledger.get(self.head)
    }

    pub fn room_bytes(self, ledger: &Ledger) -> usize {
        self.area.bytes - (ledger.get(self.head) - ledger.get(self.tail)) as usize
    }

    pub fn is_crowded(self, ledger: &Ledger) -> bool {
        self.room_bytes(ledger) < self.area.bytes / 4
    }

    /// The one or two parts of the ledger that hold these bytes of the log.
    fn spans(self, position: u64, len: usize) -> [keelfs_wire::Span; 2] {
        let offset = position as usize % self.area.bytes;
        let first = len.min(self.area.bytes - offset);
        [self.area.span(offset, first), self.area.span(0, len - first)]
    }

    /// Says whether there was room.
    pub fn push(self, ledger: &Ledger, ino: Ino, name: &[u8]) -> bool {
        let fits = |_: &u8| HEADER_BYTES + name.len() <= self.room_bytes(ledger);
        let Some(len) = u8::try_from(name.len()).ok().filter(fits) else { return false };
        let mut head = ledger.get(self.head);
        for part in [&ino.0.to_ne_bytes()[..], &[len], name] {
            let [first, second] = self.spans(head, part.len());
            ledger.region().write(first.offset, &part[..first.len]);
            ledger.region().write(second.offset, &part[first.len..]);
            head += part.len() as u64;
        }
        ledger.store(self.head, head);
        true
    }

    /// Passes the oldest entry to `tell` and then removes it, if it lies before `end`.
    pub fn pop(self, ledger: &Ledger, end: u64, tell: impl FnOnce(Ino, &[u8])) -> bool {
        let tail = ledger.get(self.tail);
        if tail >= end {
            return false;
        }
        let read = |at, len| self.spans(at, len).map(|span| ledger.region().to_vec(span)).concat();
        let header = read(tail, HEADER_BYTES);
        let name = read(tail + HEADER_BYTES as u64, header[4].into());
        tell(Ino(u32::from_ne_bytes([header[0], header[1], header[2], header[3]])), &name);
        ledger.store(self.tail, tail + (HEADER_BYTES + name.len()) as u64);
        true
    }
}

/// Has the notifier take back all that the kernel knows.
pub fn ask_for_sweep(ledger: &Ledger) {
    ledger.store(SWEEPS_WANTED, ledger.get(SWEEPS_WANTED) + 1);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_log_refuses_entries_and_loses_none_across_its_end() {
        let ledger = Ledger::create(10).unwrap();
        let name = |number: u32| vec![number as u8; number as usize % 256];
        let (mut pushed, mut popped) = (0, 0);
        for _ in 0..3 {
            while STALE.push(&ledger, Ino(pushed), &name(pushed)) {
                pushed += 1;
            }
            assert!(STALE.is_crowded(&ledger));
            let check = |at, ino, found: &[u8]| assert_eq!((ino, found), (Ino(at), &name(at)[..]));
            while STALE.pop(&ledger, STALE.end(&ledger), |ino, found| check(popped, ino, found)) {
                popped += 1;
            }
            assert_eq!(popped, pushed);
        }
    }
}
