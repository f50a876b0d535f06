//! Extended attributes, in an inode's spare bytes or in a block. Either way a table grows from
//! the front and the values from the back.

use keelfs_base::{BlockNo, Ino};

use super::{Seed, get_u16, get_u32, put_u16, put_u32};

const MAGIC: u32 = 0xea02_0000;
const ENTRY_BYTES: usize = 16;
const ENTRY_HASH: usize = 12;
/// Four zero bytes end the table.
const END_BYTES: usize = 4;
const INODE_HEADER_BYTES: usize = 4;
const BLOCK_HEADER_BYTES: usize = 32;
const REFERENCES: usize = 4;
const BLOCK_COUNT: usize = 8;
const BLOCK_HASH: usize = 12;
const BLOCK_CHECKSUM: usize = 16;

pub const INDEX_ACL_ACCESS: u8 = 2;
pub const INDEX_ACL_DEFAULT: u8 = 3;
const INDEX_SYSTEM: u8 = 7;
pub const INDEX_ENCRYPTION: u8 = 9;
/// The prefixes that programs may see and set.
const PREFIXES: [(u8, &[u8]); 6] = [
    (1, b"user."),
    (INDEX_ACL_ACCESS, b"system.posix_acl_access"),
    (INDEX_ACL_DEFAULT, b"system.posix_acl_default"),
    (4, b"trusted."),
    (6, b"security."),
    (10, b"gnu."),
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Xattr {
    /// Stands for a prefix of the name.
    pub index: u8,
    pub suffix: Vec<u8>,
    pub value: Vec<u8>,
    /// With `ea_inode`: the inode that holds the value instead, and the value's length.
    pub value_inode: Option<(Ino, u32)>,
}

impl Xattr {
    /// An attribute with no value yet. `None` if ext has no way to store the name.
    pub fn named(name: &[u8]) -> Option<Self> {
        PREFIXES.iter().find_map(|&(index, prefix)| {
            let suffix = name.strip_prefix(prefix)?;
            (prefix.ends_with(b".") != suffix.is_empty()).then(|| Self {
                index,
                suffix: suffix.to_vec(),
                ..Self::default()
            })
        })
    }

    /// `None` for one that the file system keeps for itself.
    pub fn name(&self) -> Option<Vec<u8>> {
        let (_, prefix) = PREFIXES.iter().find(|(index, _)| *index == self.index)?;
        Some([prefix, &self.suffix[..]].concat())
    }

    /// Whether it holds the inline data that does not fit the inode's body.
    pub fn is_inline_data(&self) -> bool {
        self.index == INDEX_SYSTEM && self.suffix == b"data"
    }

    /// The order of a block's table.
    pub fn key(&self) -> (u8, usize, &[u8]) {
        (self.index, self.suffix.len(), &self.suffix)
    }

    fn entry_bytes(&self) -> usize {
        (ENTRY_BYTES + self.suffix.len()).next_multiple_of(4)
    }

    /// Some systems `widen` the bytes of the name as signed.
    fn hash(&self, widen: fn(u8) -> u32) -> u32 {
        let hash = self.suffix.iter().fold(0u32, |hash, byte| hash.rotate_left(5) ^ widen(*byte));
        let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, byte| word << 8 | u32::from(*byte));
        self.value.chunks(4).fold(hash, |hash, bytes| hash.rotate_left(16) ^ word(bytes))
    }

    /// Whether `stored` is its hash, if its value lies in an inode that gives `value_hash`.
    pub fn has_hash(&self, stored: u32, value_hash: Option<u32>) -> bool {
        let whole = |hash: u32| value_hash.map_or(hash, |value| hash.rotate_left(16) ^ value);
        stored == whole(self.hash(u32::from)) || stored == whole(self.hash(|it| it as i8 as u32))
    }

    pub fn bytes(&self) -> usize {
        self.entry_bytes() + self.value.len().next_multiple_of(4)
    }
}

pub fn total_bytes<'a>(xattrs: impl IntoIterator<Item = &'a Xattr>) -> usize {
    xattrs.into_iter().map(Xattr::bytes).sum()
}

/// `area` starts where value offsets count from, and its table starts at `at`.
fn decode(area: &[u8], mut at: usize) -> Option<Vec<Xattr>> {
    let mut xattrs = Vec::new();
    while area.get(at..at + END_BYTES)? != [0; END_BYTES] {
        let entry = area.get(at..at + ENTRY_BYTES)?;
        let suffix = area.get(at + ENTRY_BYTES..)?.get(..entry[0].into())?.to_vec();
        let (ino, len) = (Ino(get_u32(entry, 4)), get_u32(entry, 8));
        let value = match (ino, len) {
            (Ino(0), 1..) => area.get(get_u16(entry, 2).into()..)?.get(..len as usize)?.to_vec(),
            _ => Vec::new(),
        };
        let value_inode = (ino.0 != 0).then_some((ino, len));
        let xattr = Xattr { index: entry[1], suffix, value, value_inode };
        at += xattr.entry_bytes();
        xattrs.push(xattr);
    }
    (total_bytes(&xattrs) <= area.len() && xattrs.iter().all(|it| !it.suffix.contains(&0)))
        .then_some(xattrs)
}

/// Fills a zeroed area, which they must fit. Returns the hash of them all.
fn encode(area: &mut [u8], mut at: usize, xattrs: &[Xattr], hash: fn(&Xattr) -> u32) -> u32 {
    let mut values = area.len();
    let mut hashes = Vec::new();
    for xattr in xattrs {
        let padded = xattr.value.len().next_multiple_of(4);
        values -= padded;
        area[values..][..xattr.value.len()].copy_from_slice(&xattr.value);
        hashes.push(hash(xattr));

        let entry = &mut area[at..at + xattr.entry_bytes()];
        (entry[0], entry[1]) = (xattr.suffix.len() as u8, xattr.index);
        put_u16(entry, 2, values as u16);
        put_u32(entry, 8, xattr.value.len() as u32);
        put_u32(entry, ENTRY_HASH, hashes[hashes.len() - 1]);
        entry[ENTRY_BYTES..][..xattr.suffix.len()].copy_from_slice(&xattr.suffix);
        at += xattr.entry_bytes();
    }
    if hashes.contains(&0) { 0 } else { hashes.iter().fold(0, |all, it| all.rotate_left(16) ^ it) }
}

/// Zeroes what is neither table nor value, in an area that [`decode`] accepts.
fn wipe_slack(area: &mut [u8], mut at: usize) {
    let mut kept = vec![0; area.len()];
    while get_u32(area, at) != 0 {
        if get_u32(area, at + 4) == 0 {
            // An entry's hash covers the padding of its value.
            let len = (get_u32(area, at + 8) as usize).next_multiple_of(4);
            let start = usize::from(get_u16(area, at + 2)).min(area.len());
            let value = start..(start + len).min(area.len());
            kept[value.clone()].copy_from_slice(&area[value]);
        }
        at += (ENTRY_BYTES + usize::from(area[at])).next_multiple_of(4);
    }
    area[at..].copy_from_slice(&kept[at..]);
}

/// [`decode_inode`] must accept it.
pub fn wipe_inode_slack(spare: &mut [u8]) {
    match get_u32(spare, 0) {
        MAGIC if spare.len() >= INODE_HEADER_BYTES => {
            wipe_slack(&mut spare[INODE_HEADER_BYTES..], 0);
        }
        _ => spare.fill(0),
    }
}

/// [`decode_block`] must accept it. [`set_references`] finishes the block.
pub fn wipe_block_slack(block: &mut [u8]) {
    wipe_slack(block, BLOCK_HEADER_BYTES);
}

/// The hash that is stored with each of `xattrs`, which were decoded from `table`.
fn stored_hashes(table: &[u8], xattrs: &[Xattr]) -> Vec<u32> {
    let mut at = 0;
    let next = |xattr: &Xattr| {
        at += xattr.entry_bytes();
        get_u32(table, at - xattr.entry_bytes() + ENTRY_HASH)
    };
    xattrs.iter().map(next).collect()
}

/// Whether the table at `at` and the values of `xattrs`, which were decoded from it, lie apart.
fn is_disjoint(area: &[u8], mut at: usize, xattrs: &[Xattr]) -> bool {
    let mut values = Vec::new();
    for xattr in xattrs {
        let start = usize::from(get_u16(area, at + 2));
        // Even an empty value must lie inside.
        if xattr.value_inode.is_none() && start > area.len() {
            return false;
        }
        values.push((start, start + xattr.value.len().next_multiple_of(4)));
        at += xattr.entry_bytes();
    }
    values.retain(|(start, end)| start < end);
    values.sort_unstable();
    let mut free = at + END_BYTES;
    values.into_iter().all(|(start, end)| std::mem::replace(&mut free, end) <= start)
        && (xattrs.is_empty() || free <= area.len())
}

pub fn inode_is_disjoint(spare: &[u8], xattrs: &[Xattr]) -> bool {
    is_disjoint(spare.get(INODE_HEADER_BYTES..).unwrap_or_default(), 0, xattrs)
}

pub fn block_is_disjoint(block: &[u8], xattrs: &[Xattr]) -> bool {
    is_disjoint(block, BLOCK_HEADER_BYTES, xattrs)
}

pub fn inode_hashes(spare: &[u8], xattrs: &[Xattr]) -> Vec<u32> {
    stored_hashes(spare.get(INODE_HEADER_BYTES..).unwrap_or_default(), xattrs)
}

pub fn block_hashes(block: &[u8], xattrs: &[Xattr]) -> Vec<u32> {
    stored_hashes(&block[BLOCK_HEADER_BYTES..], xattrs)
}

/// `spare` is what follows an inode's fields.
#[inline]
pub fn inode_has_any(spare: &[u8]) -> bool {
    get_u32(spare, 0) == MAGIC && get_u32(spare, INODE_HEADER_BYTES) != 0
}

pub fn decode_inode(spare: &[u8]) -> Option<Vec<Xattr>> {
    if inode_has_any(spare) { decode(&spare[INODE_HEADER_BYTES..], 0) } else { Some(Vec::new()) }
}

/// The most that the [`Xattr::bytes`] in an inode may add up to.
pub fn inode_room(spare_bytes: usize) -> usize {
    spare_bytes.saturating_sub(INODE_HEADER_BYTES + END_BYTES)
}

pub fn encode_inode(spare: &mut [u8], xattrs: &[Xattr]) {
    spare.fill(0);
    if !xattrs.is_empty() {
        put_u32(spare, 0, MAGIC);
        // No hashes: Linux changes inline data in place, and would leave them wrong.
        encode(&mut spare[INODE_HEADER_BYTES..], 0, xattrs, |_| 0);
    }
}

pub fn decode_block(block: &[u8]) -> Option<Vec<Xattr>> {
    let is_valid = get_u32(block, 0) == MAGIC && get_u32(block, BLOCK_COUNT) == 1;
    decode(block, BLOCK_HEADER_BYTES).filter(|_| is_valid)
}

pub fn block_room(block_bytes: usize) -> usize {
    block_bytes - BLOCK_HEADER_BYTES - END_BYTES
}

/// They must be sorted by [`Xattr::key`]. [`set_references`] finishes the block.
pub fn encode_block(block: &mut [u8], xattrs: &[Xattr]) {
    block.fill(0);
    let hash = encode(block, BLOCK_HEADER_BYTES, xattrs, |xattr| xattr.hash(u32::from));
    for (at, value) in [(0, MAGIC), (BLOCK_COUNT, 1), (BLOCK_HASH, hash)] {
        put_u32(block, at, value);
    }
}

/// How many inodes share the block.
pub fn references(block: &[u8]) -> u32 {
    get_u32(block, REFERENCES)
}

/// Also sets the checksum.
pub fn set_references(block: &mut [u8], references: u32, number: BlockNo, volume: Option<Seed>) {
    put_u32(block, REFERENCES, references);
    let checksum = volume.map_or(0, |volume| checksum(block, number, volume));
    put_u32(block, BLOCK_CHECKSUM, checksum);
}

fn checksum(block: &[u8], number: BlockNo, volume: Seed) -> u32 {
    let (before, after) = (&block[..BLOCK_CHECKSUM], &block[BLOCK_CHECKSUM + 4..]);
    volume.with(&number.0.to_le_bytes()).with(before).with(&[0; 4]).with(after).0
}

pub fn checksum_is_valid(block: &[u8], number: BlockNo, volume: Option<Seed>) -> bool {
    volume.is_none_or(|volume| checksum(block, number, volume) == get_u32(block, BLOCK_CHECKSUM))
}
