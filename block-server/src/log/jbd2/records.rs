//! The bytes of jbd2's records. Every number is big-endian.

use keelfs_wire::block::BlockNo;
use keelfs_wire::{Fault, Result, Timestamp};

use crate::crc32c;

pub const MAGIC: [u8; 4] = 0xc03b_3998_u32.to_be_bytes();
pub const SUPERBLOCK_BYTES: usize = 1024;

pub const DESCRIPTOR: u32 = 1;
pub const COMMIT: u32 = 2;
const SUPERBLOCK_V1: u32 = 3;
const SUPERBLOCK_V2: u32 = 4;
pub const REVOKE: u32 = 5;

const HEADER_BYTES: usize = 12;
const REVOKE_HEADER_BYTES: usize = 16;
const UUID_BYTES: usize = 16;

const TAG_ESCAPED: u32 = 1;
const TAG_SAME_UUID: u32 = 2;
const TAG_LAST: u32 = 8;

const COMMIT_CHECKSUM: usize = 16;
const COMMIT_SECONDS: usize = 48;
const COMMIT_BYTES: usize = 60;

const COMPAT_CHECKSUM_V1: u32 = 1;
const INCOMPAT_REVOKE: u32 = 1;
const INCOMPAT_64BIT: u32 = 2;
const INCOMPAT_ASYNC_COMMIT: u32 = 4;
const INCOMPAT_CHECKSUM_V2: u32 = 8;
const INCOMPAT_CHECKSUM_V3: u32 = 0x10;
const INCOMPAT_FAST_COMMIT: u32 = 0x20;
const INCOMPAT_KNOWN: u32 = 0x3f;
const CHECKSUM_TYPE_CRC32C: u8 = 4;
/// The size of the fast-commit area when the superblock gives none.
const FAST_COMMIT_DEFAULT_BLOCKS: u32 = 256;

fn get(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn put(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

/// The checksum of `bytes` as if the field at `at` were zero.
fn checksum_without(seed: u32, bytes: &[u8], at: usize) -> u32 {
    crc32c(crc32c(crc32c(seed, &bytes[..at]), &[0; 4]), &bytes[at + 4..])
}

/// The kind of a record, if `block` is one that belongs to transaction `sequence`.
pub fn kind_of(block: &[u8], sequence: u32) -> Option<u32> {
    (block.starts_with(&MAGIC) && get(block, 8) == sequence).then(|| get(block, 4))
}

/// The journal's first block. All that changes is in its first sector.
pub struct Superblock([u8; SUPERBLOCK_BYTES]);

impl Superblock {
    const KIND: usize = 4;
    const BLOCK_BYTES: usize = 12;
    const BLOCKS: usize = 16;
    const FIRST: usize = 20;
    const SEQUENCE: usize = 24;
    const START: usize = 28;
    const COMPAT: usize = 36;
    const INCOMPAT: usize = 40;
    const READ_ONLY_COMPAT: usize = 44;
    const UUID: usize = 48;
    const USERS: usize = 64;
    const CHECKSUM_TYPE: usize = 0x50;
    const FAST_COMMIT_BLOCKS: usize = 0x54;
    const CHECKSUM: usize = 0xfc;

    /// With no features: its first user chooses them.
    pub fn new(block_bytes: usize, blocks: u32, uuid: [u8; UUID_BYTES]) -> Self {
        let mut bytes = [0; SUPERBLOCK_BYTES];
        bytes[..MAGIC.len()].copy_from_slice(&MAGIC);
        bytes[Self::UUID..][..UUID_BYTES].copy_from_slice(&uuid);
        put(&mut bytes, Self::KIND, SUPERBLOCK_V2);
        put(&mut bytes, Self::BLOCK_BYTES, block_bytes as u32);
        put(&mut bytes, Self::BLOCKS, blocks);
        put(&mut bytes, Self::FIRST, 1);
        put(&mut bytes, Self::USERS, 1);
        Self(bytes)
    }

    pub fn parse(bytes: &[u8], block_bytes: usize, mapped_blocks: u64) -> Result<Self> {
        let bad = |what| Fault::corrupt(format_args!("the journal's superblock {what}"));
        let mut this = Self(bytes.try_into().map_err(|_| bad("is short"))?);
        match (bytes.starts_with(&MAGIC), this.get(Self::KIND)) {
            (true, SUPERBLOCK_V2) => {}
            (true, SUPERBLOCK_V1) => {
                this.0[Self::COMPAT..].fill(0);
                put(&mut this.0, Self::KIND, SUPERBLOCK_V2);
                put(&mut this.0, Self::USERS, 1);
            }
            _ => return Err(bad("has no magic number")),
        }
        let (incompat, read_only) = (this.get(Self::INCOMPAT), this.get(Self::READ_ONLY_COMPAT));
        if incompat & !INCOMPAT_KNOWN != 0 || read_only != 0 {
            return Err(Fault::unsupported(format_args!(
                "the journal has unknown features (incompat {:#x}, ro_compat {read_only:#x})",
                incompat & !INCOMPAT_KNOWN
            )));
        }
        if this.has_checksums() && this.get(Self::CHECKSUM) != this.checksum() {
            return Err(bad("has a wrong checksum"));
        }
        let is_consistent = this.get(Self::BLOCK_BYTES) as usize == block_bytes
            && u64::from(this.get(Self::BLOCKS)) <= mapped_blocks
            && (1..this.end()).contains(&this.first())
            && (this.start() == 0 || (this.first()..this.end()).contains(&this.start()));
        if is_consistent { Ok(this) } else { Err(bad("does not fit the journal")) }
    }

    fn get(&self, at: usize) -> u32 {
        get(&self.0, at)
    }

    fn has(&self, incompat: u32) -> bool {
        self.get(Self::INCOMPAT) & incompat != 0
    }

    fn has_checksums(&self) -> bool {
        self.has(INCOMPAT_CHECKSUM_V2 | INCOMPAT_CHECKSUM_V3)
    }

    fn checksum(&self) -> u32 {
        checksum_without(!0, &self.0, Self::CHECKSUM)
    }

    /// The first block of the circular log.
    pub fn first(&self) -> u32 {
        self.get(Self::FIRST)
    }

    /// The block after the circular log.
    pub fn end(&self) -> u32 {
        let reserved = match (self.has(INCOMPAT_FAST_COMMIT), self.get(Self::FAST_COMMIT_BLOCKS)) {
            (false, _) => 0,
            (true, 0) => FAST_COMMIT_DEFAULT_BLOCKS,
            (true, blocks) => blocks,
        };
        self.get(Self::BLOCKS).saturating_sub(reserved)
    }

    /// The first block of the fast-commit area, if there is one.
    pub fn fast_commit_start(&self) -> Option<u32> {
        self.end().checked_add(1).filter(|start| *start < self.get(Self::BLOCKS))
    }

    /// Where the oldest transaction lies, or zero if the log is empty.
    pub fn start(&self) -> u32 {
        self.get(Self::START)
    }

    pub fn sequence(&self) -> u32 {
        self.get(Self::SEQUENCE)
    }

    /// Returns the bytes to write.
    pub fn set_tail(&mut self, start: u32, sequence: u32) -> &[u8] {
        put(&mut self.0, Self::START, start);
        put(&mut self.0, Self::SEQUENCE, sequence);
        if self.has_checksums() {
            let checksum = self.checksum();
            put(&mut self.0, Self::CHECKSUM, checksum);
        }
        &self.0
    }

    /// Switches an empty log to the features that new transactions need.
    pub fn choose_features(&mut self, checksums: bool, wide: bool) {
        let mut incompat = self.get(Self::INCOMPAT) & !INCOMPAT_ASYNC_COMMIT | INCOMPAT_REVOKE;
        if wide {
            incompat |= INCOMPAT_64BIT;
        }
        if checksums && !self.has_checksums() {
            incompat |= INCOMPAT_CHECKSUM_V3;
            self.0[Self::CHECKSUM_TYPE] = CHECKSUM_TYPE_CRC32C;
        }
        let compat = self.get(Self::COMPAT) & !COMPAT_CHECKSUM_V1;
        put(&mut self.0, Self::COMPAT, compat);
        put(&mut self.0, Self::INCOMPAT, incompat);
    }

    pub fn codec(&self) -> Codec {
        let uuid: [u8; UUID_BYTES] = std::array::from_fn(|index| self.0[Self::UUID + index]);
        let checksums = match () {
            () if self.has(INCOMPAT_CHECKSUM_V3) => Checksums::V3,
            () if self.has(INCOMPAT_CHECKSUM_V2) => Checksums::V2,
            () if self.get(Self::COMPAT) & COMPAT_CHECKSUM_V1 != 0 => Checksums::V1,
            () => Checksums::None,
        };
        Codec {
            block_bytes: self.get(Self::BLOCK_BYTES) as usize,
            checksums,
            wide: self.has(INCOMPAT_64BIT),
            async_commit: self.has(INCOMPAT_ASYNC_COMMIT),
            seed: crc32c(!0, &uuid),
            uuid,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Checksums {
    None,
    /// One CRC over the whole transaction. Only ever read.
    V1,
    V2,
    V3,
}

/// A descriptor's entry for one logged block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub home: BlockNo,
    pub escaped: bool,
    pub checksum: u32,
}

/// Encodes and decodes records for one set of features.
#[derive(Clone, Copy)]
pub struct Codec {
    block_bytes: usize,
    pub checksums: Checksums,
    wide: bool,
    /// The commit record may have been written before the rest of its transaction.
    pub async_commit: bool,
    seed: u32,
    uuid: [u8; UUID_BYTES],
}

impl Codec {
    /// The most bytes that any format spends on a tag, with its share of the descriptor.
    pub const TAG_MAX_BYTES: usize = 17;

    fn has_tails(&self) -> bool {
        self.checksums >= Checksums::V2
    }

    fn usable_bytes(&self) -> usize {
        self.block_bytes - if self.has_tails() { 4 } else { 0 }
    }

    fn tag_bytes(&self) -> usize {
        match self.checksums {
            Checksums::V3 => 16,
            Checksums::V2 => 6 + self.number_bytes(),
            _ => 4 + self.number_bytes(),
        }
    }

    fn number_bytes(&self) -> usize {
        if self.wide { 8 } else { 4 }
    }

    pub fn tags_per_descriptor(&self) -> usize {
        (self.usable_bytes() - HEADER_BYTES - UUID_BYTES) / self.tag_bytes()
    }

    pub fn revokes_per_block(&self) -> usize {
        (self.usable_bytes() - REVOKE_HEADER_BYTES) / self.number_bytes()
    }

    /// What a tag holds for these logged bytes.
    pub fn block_checksum(&self, sequence: u32, logged: &[u8]) -> u32 {
        let full = || crc32c(crc32c(self.seed, &sequence.to_be_bytes()), logged);
        match self.checksums {
            Checksums::V3 => full(),
            Checksums::V2 => full() & 0xffff,
            _ => 0,
        }
    }

    fn new_record(&self, kind: u32, sequence: u32) -> Vec<u8> {
        let mut block = vec![0; self.block_bytes];
        block[..4].copy_from_slice(&MAGIC);
        put(&mut block, 4, kind);
        put(&mut block, 8, sequence);
        block
    }

    fn with_checksum(&self, mut block: Vec<u8>, at: usize) -> Vec<u8> {
        if self.has_tails() {
            let checksum = crc32c(self.seed, &block);
            put(&mut block, at, checksum);
        }
        block
    }

    fn checksum_is_valid(&self, block: &[u8], at: usize) -> bool {
        !self.has_tails() || get(block, at) == checksum_without(self.seed, block, at)
    }

    /// Checks a descriptor or a revoke block.
    pub fn tail_is_valid(&self, block: &[u8]) -> bool {
        self.checksum_is_valid(block, self.block_bytes - 4)
    }

    pub fn encode_descriptor(&self, sequence: u32, tags: &[Tag]) -> Vec<u8> {
        let mut block = self.new_record(DESCRIPTOR, sequence);
        let mut at = HEADER_BYTES;
        for (index, tag) in tags.iter().enumerate() {
            let flags = if tag.escaped { TAG_ESCAPED } else { 0 }
                | if index > 0 { TAG_SAME_UUID } else { 0 }
                | if index + 1 == tags.len() { TAG_LAST } else { 0 };
            put(&mut block, at, tag.home.0 as u32);
            if self.checksums == Checksums::V3 {
                put(&mut block, at + 4, flags);
                put(&mut block, at + 12, tag.checksum);
            } else {
                put(&mut block, at + 4, tag.checksum << 16 | flags);
            }
            if self.wide {
                put(&mut block, at + 8, (tag.home.0 >> 32) as u32);
            }
            at += self.tag_bytes();
            if index == 0 {
                block[at..at + UUID_BYTES].copy_from_slice(&self.uuid);
                at += UUID_BYTES;
            }
        }
        self.with_checksum(block, self.block_bytes - 4)
    }

    pub fn decode_descriptor(&self, block: &[u8]) -> Vec<Tag> {
        let mut tags = Vec::new();
        let mut at = HEADER_BYTES;
        while at + self.tag_bytes() <= self.usable_bytes() {
            let flags = get(block, at + 4);
            let high = if self.wide { get(block, at + 8) } else { 0 };
            tags.push(Tag {
                home: BlockNo(u64::from(high) << 32 | u64::from(get(block, at))),
                escaped: flags & TAG_ESCAPED != 0,
                checksum: match self.checksums {
                    Checksums::V3 => get(block, at + 12),
                    Checksums::V2 => flags >> 16,
                    _ => 0,
                },
            });
            if flags & TAG_LAST != 0 {
                break;
            }
            at += self.tag_bytes() + if flags & TAG_SAME_UUID == 0 { UUID_BYTES } else { 0 };
        }
        tags
    }

    pub fn encode_revokes(&self, sequence: u32, revoked: &[BlockNo]) -> Vec<u8> {
        let mut block = self.new_record(REVOKE, sequence);
        let width = self.number_bytes();
        for (field, home) in block[REVOKE_HEADER_BYTES..].chunks_exact_mut(width).zip(revoked) {
            field.copy_from_slice(&home.0.to_be_bytes()[8 - width..]);
        }
        put(&mut block, HEADER_BYTES, (REVOKE_HEADER_BYTES + revoked.len() * width) as u32);
        self.with_checksum(block, self.block_bytes - 4)
    }

    pub fn decode_revokes(&self, block: &[u8]) -> Option<Vec<BlockNo>> {
        let used = get(block, HEADER_BYTES) as usize;
        let fields = block[..self.usable_bytes()].get(REVOKE_HEADER_BYTES..used)?;
        let number = |field: &[u8]| field.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        Some(fields.chunks_exact(self.number_bytes()).map(number).map(BlockNo).collect())
    }

    pub fn encode_commit(&self, sequence: u32, time: Timestamp) -> Vec<u8> {
        let mut block = self.new_record(COMMIT, sequence);
        block[COMMIT_SECONDS..][..8].copy_from_slice(&time.seconds.to_be_bytes());
        put(&mut block, COMMIT_SECONDS + 8, time.nanoseconds);
        self.with_checksum(block, COMMIT_CHECKSUM)
    }

    /// `running_crc` is the version 1 checksum of the transaction's blocks.
    pub fn commit_is_valid(&self, block: &[u8], running_crc: u32) -> bool {
        if self.checksums == Checksums::V1 {
            let is_unused = block[HEADER_BYTES..COMMIT_CHECKSUM + 4].iter().all(|byte| *byte == 0);
            return is_unused || get(block, COMMIT_CHECKSUM) == running_crc;
        }
        // The record is whole even if the sectors of padding after it were never written.
        let mut padded = block[..COMMIT_BYTES].to_vec();
        padded.resize(self.block_bytes, 0);
        [block, &padded].iter().any(|bytes| self.checksum_is_valid(bytes, COMMIT_CHECKSUM))
    }

    pub fn commit_seconds(block: &[u8]) -> u64 {
        u64::from(get(block, COMMIT_SECONDS)) << 32 | u64::from(get(block, COMMIT_SECONDS + 4))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_records_come_back_in_every_format() {
        for checksums in [Checksums::None, Checksums::V2, Checksums::V3] {
            for wide in [false, true] {
                let (block_bytes, seed, uuid) = (1024, 7, [9; UUID_BYTES]);
                let codec = Codec { block_bytes, checksums, wide, async_commit: false, seed, uuid };
                let home = |index: usize| BlockNo(index as u64 + (u64::from(wide) << 40));
                let tag = |index| Tag {
                    home: home(index),
                    escaped: index % 3 == 0,
                    checksum: codec.block_checksum(5, &[index as u8]),
                };
                let tags: Vec<_> = (0..codec.tags_per_descriptor()).map(tag).collect();
                assert!(tags.len() >= block_bytes / Codec::TAG_MAX_BYTES);
                let mut block = codec.encode_descriptor(5, &tags);
                assert_eq!((kind_of(&block, 5), kind_of(&block, 6)), (Some(DESCRIPTOR), None));
                assert_eq!(codec.decode_descriptor(&block), tags);
                assert!(codec.tail_is_valid(&block));
                block[600] ^= 1;
                assert_eq!(codec.tail_is_valid(&block), checksums == Checksums::None);

                let revoked: Vec<_> = (0..codec.revokes_per_block()).map(home).collect();
                assert_eq!(codec.decode_revokes(&codec.encode_revokes(5, &revoked)), Some(revoked));
            }
        }
    }
}
