//! Shared memory that is used again from one boot to the next. Faulting in new pages would take
//! almost half of a simulation's time.
#![allow(unsafe_code)]

use std::cell::RefCell;

use keelfs_wire::{Limits, Memory, Region, Ring, Span, file};
use nix::unistd::{SysconfVar, sysconf};

thread_local! {
    static MEMORIES: RefCell<Vec<(Limits, Memory)>> = const { RefCell::new(Vec::new()) };
    static CLIENT_RINGS: RefCell<Vec<Ring>> = const { RefCell::new(Vec::new()) };
}

/// Zeroes the pages that have been touched. They were in use a moment ago, so they are resident.
fn wipe(region: &Region) {
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE).unwrap().unwrap() as usize;
    let mut is_resident = vec![0u8; region.size().div_ceil(page_bytes)];
    let start = region.word(0).as_ptr().cast();
    // SAFETY: the range is mapped, and the vector has a byte for each of its pages.
    assert_eq!(unsafe { libc::mincore(start, region.size(), is_resident.as_mut_ptr()) }, 0);
    for (group, flags) in is_resident.chunks(64).enumerate().filter(|(_, it)| **it != [0; 64]) {
        for (page, _) in (group * 64..).zip(flags).filter(|(_, flag)| *flag & 1 != 0) {
            let offset = page * page_bytes;
            region.zero(Span::new(offset, page_bytes.min(region.size() - offset)));
        }
    }
}

/// The whole state of a client's ring lies in its first 4 KiB.
fn reset(ring: &Ring) {
    ring.region().zero(Span::new(0, 4096));
}

pub fn take_memory(limits: Limits) -> Memory {
    let spare = MEMORIES.with_borrow_mut(|spares| {
        spares.iter().position(|spare| spare.0 == limits).map(|index| spares.remove(index).1)
    });
    let Some(memory) = spare else { return Memory::create(limits).unwrap() };
    [&memory.cache, &memory.sessions].into_iter().for_each(wipe);
    [&memory.disk_ring, &memory.block_ring].into_iter().for_each(Ring::forget_answers);
    [&memory.disk_ring, &memory.block_ring].into_iter().for_each(reset);
    memory
}

/// Nothing may touch it any more.
pub fn give_memory(limits: Limits, memory: Memory) {
    MEMORIES.with_borrow_mut(|spares| spares.push((limits, memory)));
}

pub fn take_client_ring() -> Ring {
    let spare = CLIENT_RINGS.with_borrow_mut(Vec::pop).inspect(reset);
    spare.unwrap_or_else(|| Ring::create("sim", file::RING).unwrap())
}

/// Nothing may touch it any more.
pub fn give_client_ring(ring: Ring) {
    CLIENT_RINGS.with_borrow_mut(|spares| spares.push(ring));
}
