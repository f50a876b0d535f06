//! The bytes of jbd2's records. Every number is big-endian.

use keelfs_base::{BlockNo, Timestamp};

use crate::checksum::crc32c;

pub const MAGIC: [u8; 4] = 0xc03b_3998_u32.to_be_bytes();

pub const DESCRIPTOR: u32 = 1;
pub const COMMIT: u32 = 2;
pub const REVOKE: u32 = 5;

const HEADER_BYTES: usize = 12;
const REVOKE_HEADER_BYTES: usize = 16;
pub const UUID_BYTES: usize = 16;

const TAG_ESCAPED: u32 = 1;
const TAG_SAME_UUID: u32 = 2;
const TAG_LAST: u32 = 8;

const COMMIT_CHECKSUM: usize = 16;
const COMMIT_SECONDS: usize = 48;
const COMMIT_BYTES: usize = 60;

pub fn get(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

pub fn put(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

/// The checksum of `bytes` as if the field at `at` were zero.
pub fn checksum_without(seed: u32, bytes: &[u8], at: usize) -> u32 {
    crc32c(crc32c(crc32c(seed, &bytes[..at]), &[0; 4]), &bytes[at + 4..])
}

/// What is logged in place of a block that would look like a record.
pub fn escape(bytes: &[u8]) -> Option<Vec<u8>> {
    bytes.strip_prefix(&MAGIC).map(|rest| [&[0; 4], rest].concat())
}

/// The kind of a record, if `block` is one that belongs to transaction `sequence`.
pub fn kind_of(block: &[u8], sequence: u32) -> Option<u32> {
    (block.starts_with(&MAGIC) && get(block, 8) == sequence).then(|| get(block, 4))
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
    pub block_bytes: usize,
    pub checksums: Checksums,
    pub wide: bool,
    /// The commit record may have been written before the rest of its transaction.
    pub async_commit: bool,
    pub seed: u32,
    pub uuid: [u8; UUID_BYTES],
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

    pub fn tag(&self, sequence: u32, home: BlockNo, bytes: &[u8]) -> Tag {
        let escaped = escape(bytes);
        let checksum = self.block_checksum(sequence, escaped.as_deref().unwrap_or(bytes));
        Tag { home, escaped: escaped.is_some(), checksum }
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
