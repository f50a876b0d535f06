//! A filter of the blocks whose newest copy may be in the log and not at home.
//!
//! block-server sets a block's bit before it answers the commit, and until then the cache holds the
//! block. It clears the bits once the log is empty. Blocks far apart share a bit.

use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::BlockNo;
use keelfs_wire::Region;

use crate::layout::LOGGED;

fn place(block: BlockNo) -> (usize, u64) {
    (LOGGED.offset + (block.0 / 64) as usize * 8 % LOGGED.len, 1 << (block.0 % 64))
}

pub fn note(cache: &Region, block: BlockNo) {
    let (offset, bit) = place(block);
    let word = cache.word(offset);
    word.store(word.load(Acquire) | bit, Release);
}

/// `blocks` were all that the log held.
pub fn forget<'a>(cache: &Region, blocks: impl Iterator<Item = &'a BlockNo>) {
    blocks.for_each(|block| cache.word(place(*block).0).store(0, Release));
}

#[inline]
pub fn may_hold(cache: &Region, block: BlockNo) -> bool {
    let (offset, bit) = place(block);
    cache.word(offset).load(Acquire) & bit != 0
}
