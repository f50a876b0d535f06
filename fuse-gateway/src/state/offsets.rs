//! Directory offsets of 31 bits, for fs-server's cookies of 63.
//!
//! The kernel does not say whether a program can hold more. A small cookie is its own offset. Of
//! a large one the upper half is kept, which means "after every cookie that begins so". Where
//! that would skip a neighbour, the offset is the number of a *bookmark* that holds the whole.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::recovery::{BOOKMARKS, BOOKMARKS_MADE, RecoveryState};

const FIRST_SHORTENED: u64 = 1 << 29;
const FIRST_BOOKMARK: u64 = (1 << 31) - BOOKMARKS.words() as u64;

pub struct Offsets {
    state: RecoveryState,
    /// Keeps a directory that is listed again and again from using the bookmarks up.
    bookmarks: RefCell<FxHashMap<u64, usize>>,
}

impl Offsets {
    pub fn new(state: RecoveryState) -> Self {
        Self { state, bookmarks: RefCell::default() }
    }

    /// `next` is the cookie of the entry that follows, or `u64::MAX` after the last.
    pub fn offset(&self, cookie: u64, next: u64) -> u64 {
        let shortened = FIRST_SHORTENED + (cookie >> 32);
        match cookie {
            ..FIRST_SHORTENED => cookie,
            _ if next >> 32 != cookie >> 32 && shortened < FIRST_BOOKMARK => shortened,
            _ => FIRST_BOOKMARK + self.bookmark(cookie) as u64,
        }
    }

    fn bookmark(&self, cookie: u64) -> usize {
        let mut bookmarks = self.bookmarks.borrow_mut();
        if let Some(index) = bookmarks.get(&cookie) {
            return *index;
        }
        let made = self.state.get(BOOKMARKS_MADE);
        let index = made as usize % BOOKMARKS.words();
        bookmarks.remove(&self.state.get(BOOKMARKS.word(index)));
        bookmarks.insert(cookie, index);
        self.state.store(BOOKMARKS.word(index), cookie);
        self.state.store(BOOKMARKS_MADE, made + 1);
        index
    }

    /// `None` for an offset past every one that is given out.
    pub fn cookie(&self, offset: u64) -> Option<u64> {
        match offset {
            ..FIRST_SHORTENED => Some(offset),
            FIRST_SHORTENED..FIRST_BOOKMARK => {
                Some((offset - FIRST_SHORTENED) << 32 | u64::from(u32::MAX))
            }
            _ => (offset < 1 << 31)
                .then(|| self.state.get(BOOKMARKS.word((offset - FIRST_BOOKMARK) as usize))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_leads_between_its_entry_and_the_next_also_for_a_successor() {
        let state = RecoveryState::create(10).unwrap();
        let cookies =
            [3, 1 << 29, 1 << 30, 5 << 32, 5 << 32 | 9, 6 << 32, 1 << 62, (1 << 63) - 1, u64::MAX];
        for pair in cookies.windows(2) {
            let offset = Offsets::new(state.clone()).offset(pair[0], pair[1]);
            let cookie = Offsets::new(state.clone()).cookie(offset).unwrap();
            assert!(offset < 1 << 31 && (pair[0]..pair[1]).contains(&cookie), "{pair:?}");
        }
    }
}
