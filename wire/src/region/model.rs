//! What `access.rs` does, on loom's atomics, so that loom can run the code that uses a region.
//!
//! Each byte of a copy is a relaxed atomic: only the protocol's own orderings make it visible.
//! Words, half words and bytes do not alias, and a [`Window`](super::Window)'s slices are not seen.

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loom::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::Region;
use crate::Span;

/// The most places of each width that a test may touch in one region.
const MAX_CELLS: usize = 48;

/// Loom takes the making of an atomic for a write by that thread. So all are made with the region,
/// and each gets its offset when it is first used.
struct Cells<A> {
    atomics: Vec<A>,
    offsets: Mutex<Vec<usize>>,
}

impl<A: Default> Cells<A> {
    fn new(prepare: impl Fn(&A)) -> Self {
        let atomics = (0..MAX_CELLS).map(|_| A::default()).inspect(prepare).collect();
        Self { atomics, offsets: Mutex::default() }
    }

    fn at(&self, offset: usize) -> &A {
        let mut offsets = self.offsets.lock().expect("no holder of this lock panics");
        if !offsets.contains(&offset) {
            offsets.push(offset);
        }
        let index = offsets.iter().take_while(|it| **it != offset).count();
        self.atomics.get(index).expect("the test needs a larger MAX_CELLS")
    }
}

pub(super) struct Model {
    words: Cells<AtomicU64>,
    half_words: Cells<AtomicU32>,
    bytes: Cells<AtomicU8>,
}

impl Default for Model {
    /// Loom lets a `SeqCst` load see an outdated value unless a `SeqCst` store put it there.
    fn default() -> Self {
        Self {
            words: Cells::new(|word: &AtomicU64| word.store(0, SeqCst)),
            half_words: Cells::new(|word: &AtomicU32| word.store(0, SeqCst)),
            bytes: Cells::new(|_| ()),
        }
    }
}

impl Region {
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        self.0.model.words.at(offset)
    }

    pub fn half_word(&self, offset: usize) -> &AtomicU32 {
        self.0.model.half_words.at(offset)
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        (offset..).zip(into).for_each(|(at, byte)| *byte = self.0.model.bytes.at(at).load(Relaxed));
    }

    pub fn write(&self, offset: usize, from: &[u8]) {
        (offset..).zip(from).for_each(|(at, byte)| self.0.model.bytes.at(at).store(*byte, Relaxed));
    }

    pub fn zero(&self, span: Span) {
        self.write(span.offset, &vec![0; span.len]);
    }
}
