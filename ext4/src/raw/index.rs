//! The index blocks of a hashed directory. To a reader that knows no index, the root looks like
//! a block with only `.` and `..`, and any other node like an empty block.

use super::dirent::{self, Entry};
use super::{Seed, get_u16, get_u32, put_u16, put_u32};

const ROOT_INFO: usize = 24;
const ROOT_INFO_BYTES: u8 = 8;
const ROOT_TABLE: usize = 32;
const INNER_TABLE: usize = 8;
const SLOT_BYTES: usize = 8;
/// The top bits of a block number are reserved.
const BLOCK_MASK: u32 = 0x0fff_ffff;

/// A child, and the lowest hash in it. A set low bit says that names with this very hash are
/// also in the child before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub hash: u32,
    pub block: u32,
}

fn table_offset(is_root: bool) -> usize {
    if is_root { ROOT_TABLE } else { INNER_TABLE }
}

pub fn capacity(block_bytes: usize, is_root: bool, seed: Option<Seed>) -> usize {
    (block_bytes - table_offset(is_root)) / SLOT_BYTES - usize::from(seed.is_some())
}

/// Whether the first block of a directory on a volume without checksums is still the root of an
/// index: `..` takes all the room after `.`, and holds a possible header.
pub fn is_root(block: &[u8]) -> bool {
    let lens = [4, 16].map(|at| usize::from(get_u16(block, at)));
    lens == [12, block.len() - 12]
        && get_u32(block, ROOT_INFO) == 0
        && Node::parse(block, true, None).is_some()
}

/// Whether a root has zeros where they are due, and asks for nothing that Linux lacks.
pub fn has_plain_header(root: &[u8]) -> bool {
    const INCOMPATIBLE: u8 = 1;
    get_u32(root, ROOT_INFO) == 0 && root[ROOT_INFO + 7] & INCOMPATIBLE == 0
}

/// Whether a block other than the first is an index node and not a leaf.
pub fn is_inner_node(block: &[u8]) -> bool {
    dirent::records(block).next().is_some_and(|it| it.entry.ino.0 == 0 && it.len == block.len())
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    block: &'a [u8],
    table: usize,
    pub len: usize,
}

impl<'a> Node<'a> {
    /// Checks the header only.
    #[inline]
    pub fn parse(block: &'a [u8], is_root: bool, seed: Option<Seed>) -> Option<Self> {
        let table = table_offset(is_root);
        let [limit, len] = [0, 2].map(|at| usize::from(get_u16(block, table + at)));
        let is_valid = limit == capacity(block.len(), is_root, seed)
            && (1..=limit).contains(&len)
            && (!is_root || block[ROOT_INFO + 5] == ROOT_INFO_BYTES);
        is_valid.then_some(Self { block, table, len })
    }

    /// Of the root.
    pub fn hash_version(&self) -> u8 {
        self.block[ROOT_INFO + 4]
    }

    /// Of the root: how many levels of index lie below it.
    pub fn levels_below(&self) -> u8 {
        self.block[ROOT_INFO + 6]
    }

    #[inline]
    pub fn slot(&self, index: usize) -> Slot {
        let at = self.table + index * SLOT_BYTES;
        // The first slot's hash is implied, and the header takes its place.
        let hash = if index == 0 { 0 } else { get_u32(self.block, at) };
        Slot { hash, block: get_u32(self.block, at + 4) & BLOCK_MASK }
    }

    pub fn slots(self) -> impl Iterator<Item = Slot> + 'a {
        (0..self.len).map(move |index| self.slot(index))
    }

    /// The first slot whose child may hold `hash`.
    #[inline]
    pub fn search(&self, hash: u32) -> usize {
        let (slots, _) = self.block[self.table..].as_chunks::<SLOT_BYTES>();
        slots[1..self.len].partition_point(|slot| get_u32(slot, 0) <= hash)
    }

    pub fn is_valid(&self, seed: Option<Seed>) -> bool {
        let matches = |seed| {
            let (at, checksum) = checksum(self.block, self.table, seed);
            get_u32(self.block, at) == checksum
        };
        self.slots().is_sorted_by_key(|slot| slot.hash) && seed.is_none_or(matches)
    }
}

/// Where the checksum lies, and what it should be.
fn checksum(block: &[u8], table: usize, seed: Seed) -> (usize, u32) {
    let [tail, used] =
        [0, 2].map(|at| table + usize::from(get_u16(block, table + at)) * SLOT_BYTES);
    (tail + 4, seed.with(&block[..used]).with(&block[tail..tail + 4]).with(&[0; 4]).0)
}

/// Starts a root. [`set_slots`] finishes it.
pub fn init_root(block: &mut [u8], dots: [Entry<'_>; 2], hash_version: u8) {
    dirent::pack(block, &dots);
    block[ROOT_INFO + 4] = hash_version;
    block[ROOT_INFO + 5] = ROOT_INFO_BYTES;
}

/// [`set_slots`] must follow.
pub fn add_level(root: &mut [u8]) {
    root[ROOT_INFO + 6] += 1;
}

/// Writes a node's table and checksum.
pub fn set_slots(block: &mut [u8], is_root: bool, slots: &[Slot], seed: Option<Seed>) {
    let table = table_offset(is_root);
    if is_root {
        block[table..].fill(0);
    } else {
        dirent::pack(block, &[]);
    }
    for (bytes, slot) in block[table..].chunks_exact_mut(SLOT_BYTES).zip(slots) {
        put_u32(bytes, 0, slot.hash);
        put_u32(bytes, 4, slot.block);
    }
    put_u16(block, table, capacity(block.len(), is_root, seed) as u16);
    put_u16(block, table + 2, slots.len() as u16);
    set_checksum(block, is_root, seed);
}

/// A block that is no index node is left alone.
pub fn set_checksum(block: &mut [u8], is_root: bool, seed: Option<Seed>) {
    if let Some(seed) = seed.filter(|_| Node::parse(block, is_root, seed).is_some()) {
        let (at, checksum) = checksum(block, table_offset(is_root), seed);
        put_u32(block, at, checksum);
    }
}
