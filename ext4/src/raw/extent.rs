//! The nodes of an extent tree. The root lies in the inode, and every other node is a block.

use keelfs_base::{BlockNo, Run};

use super::{Seed, get_u16, get_u32, put_u16, put_u32};

const MAGIC: u16 = 0xf30a;
const HEADER_BYTES: usize = 12;
const ENTRY_BYTES: usize = 12;
pub const MAX_DEPTH: u16 = 5;
/// A stored length above this marks an unwritten extent.
const WRITTEN_MAX_BLOCKS: u64 = 1 << 15;

/// An extent in a leaf or, with a length of one, a child in any other node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first block of the file that it covers.
    pub first: u64,
    pub run: Run,
    /// Allocated, but reads as zeros.
    pub unwritten: bool,
}

impl Extent {
    pub fn child(first: u64, block: BlockNo) -> Self {
        Self { first, run: Run::new(block, 1), unwritten: false }
    }

    pub const fn max_blocks(unwritten: bool) -> u64 {
        WRITTEN_MAX_BLOCKS - unwritten as u64
    }

    pub fn end(self) -> u64 {
        self.first + self.run.len
    }

    /// Whether it has blocks, and they lie in a file and in a volume of `blocks`.
    #[inline]
    pub fn is_valid(self, blocks: u64) -> bool {
        let Self { run, .. } = self;
        self.end() <= 1 << 32 && run.len > 0 && run.start.0 > 0 && run.end().0 <= blocks
    }

    /// The part that covers the file's blocks `first..end`, if there is one.
    pub fn slice(self, first: u64, end: u64) -> Option<Self> {
        let (first, end) = (first.max(self.first), end.min(self.end()));
        let run = || Run::new(self.run.start + (first - self.first), end - first);
        (first < end).then(|| Self { first, run: run(), ..self })
    }

    /// The two as one extent, if they can be.
    pub fn join(self, next: Self) -> Option<Self> {
        let run = Run::new(self.run.start, self.run.len + next.run.len);
        let is_joinable = (self.end(), self.run.end(), self.unwritten)
            == (next.first, next.run.start, next.unwritten)
            && run.len <= Self::max_blocks(self.unwritten);
        is_joinable.then_some(Self { run, ..self })
    }
}

/// How many entries fit in a node of this size. A block always has room left for its checksum.
pub const fn capacity(node_bytes: usize) -> usize {
    (node_bytes - HEADER_BYTES) / ENTRY_BYTES
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    bytes: &'a [u8],
    pub len: usize,
    /// Zero for a leaf.
    pub depth: u16,
}

impl<'a> Node<'a> {
    /// Checks the header only.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let [len, max] = [2, 4].map(|at| usize::from(get_u16(bytes, at)));
        let depth = get_u16(bytes, 6);
        let is_valid = get_u16(bytes, 0) == MAGIC
            && len <= max
            && (1..=capacity(bytes.len())).contains(&max)
            && depth <= MAX_DEPTH
            && (len > 0 || depth == 0);
        is_valid.then_some(Self { bytes, len, depth })
    }

    /// A damaged node, with whatever of its header is possible. Its entries may be anything.
    pub fn salvage(bytes: &'a [u8], depth_max: u16) -> Self {
        let (len, depth, all) =
            (usize::from(get_u16(bytes, 2)), get_u16(bytes, 6), capacity(bytes.len()));
        let len = if (1..=all).contains(&len) { len } else { all };
        // Nearly every node is a leaf.
        Self { bytes, len, depth: if depth <= depth_max { depth } else { 0 } }
    }

    #[inline]
    pub fn entry(&self, index: usize) -> Extent {
        let entry = &self.bytes[HEADER_BYTES + index * ENTRY_BYTES..][..ENTRY_BYTES];
        let first = u64::from(get_u32(entry, 0));
        let block = |low, high| {
            BlockNo(u64::from(get_u16(entry, high)) << 32 | u64::from(get_u32(entry, low)))
        };
        if self.depth > 0 {
            return Extent::child(first, block(4, 8));
        }
        let stored = u64::from(get_u16(entry, 4));
        let unwritten = stored > WRITTEN_MAX_BLOCKS;
        let len = if unwritten { stored - WRITTEN_MAX_BLOCKS } else { stored };
        Extent { first, run: Run::new(block(8, 6), len), unwritten }
    }

    pub fn entries(self) -> impl Iterator<Item = Extent> + 'a {
        (0..self.len).map(move |index| self.entry(index))
    }

    /// How many entries start at or before the file's block `index`.
    #[inline]
    pub fn count_up_to(&self, index: u64) -> usize {
        let (entries, _) = self.bytes[HEADER_BYTES..].as_chunks::<ENTRY_BYTES>();
        entries[..self.len].partition_point(|entry| u64::from(get_u32(entry, 0)) <= index)
    }

    /// Whether the entries are in order, do not overlap, and lie in a volume of `blocks`.
    pub fn entries_are_valid(self, blocks: u64) -> bool {
        let mut end = 0;
        self.entries().all(|entry| {
            std::mem::replace(&mut end, entry.end()) <= entry.first && entry.is_valid(blocks)
        })
    }

    pub fn checksum_is_valid(&self, seed: Seed) -> bool {
        let tail = HEADER_BYTES + usize::from(get_u16(self.bytes, 4)) * ENTRY_BYTES;
        seed.with(&self.bytes[..tail]).0 == get_u32(self.bytes, tail)
    }
}

/// Zeroes the room for more entries in a valid node. `seed` is as for [`encode`].
pub fn wipe_slack(bytes: &mut [u8], seed: Option<Seed>) {
    let end = |at| HEADER_BYTES + usize::from(get_u16(bytes, at)) * ENTRY_BYTES;
    let (used, tail) = (end(2), end(4));
    bytes[used..].fill(0);
    if let Some(seed) = seed {
        let Seed(checksum) = seed.with(&bytes[..tail]);
        put_u32(bytes, tail, checksum);
    }
}

/// Writes a whole node. `seed` is `None` for the root, which the inode's checksum covers.
pub fn encode(bytes: &mut [u8], depth: u16, entries: &[Extent], seed: Option<Seed>) {
    bytes.fill(0);
    let max = capacity(bytes.len());
    for (at, value) in [(0, MAGIC), (2, entries.len() as u16), (4, max as u16), (6, depth)] {
        put_u16(bytes, at, value);
    }
    for (slot, entry) in bytes[HEADER_BYTES..].chunks_exact_mut(ENTRY_BYTES).zip(entries) {
        put_u32(slot, 0, entry.first as u32);
        let (low, high) = if depth > 0 { (4, 8) } else { (8, 6) };
        put_u32(slot, low, entry.run.start.0 as u32);
        put_u16(slot, high, (entry.run.start.0 >> 32) as u16);
        if depth == 0 {
            let mark = if entry.unwritten { WRITTEN_MAX_BLOCKS } else { 0 };
            put_u16(slot, 4, (entry.run.len + mark) as u16);
        }
    }
    if let Some(seed) = seed {
        let tail = HEADER_BYTES + max * ENTRY_BYTES;
        let Seed(checksum) = seed.with(&bytes[..tail]);
        put_u32(bytes, tail, checksum);
    }
}
