//! The journal's first block. All that changes is in its first sector.

use keelfs_base::{Error, Result};

use super::records::{Checksums, Codec, MAGIC, UUID_BYTES, checksum_without, get, put};
use crate::checksum::crc32c;

pub const SUPERBLOCK_BYTES: usize = 1024;
/// jbd2's own minimum for a journal.
pub const MIN_BLOCKS: u64 = 1024;
const SUPERBLOCK_V1: u32 = 3;
const SUPERBLOCK_V2: u32 = 4;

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

/// What decides who can use a journal. Fast commits are not part of it: Linux turns them on for
/// each mount, and off when the log is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    compat: u32,
    incompat: u8,
    checksum_type: u8,
    /// Version 1 of the superblock has no features.
    kind: u8,
}

impl Features {
    /// Never zero.
    pub fn to_word(self) -> u64 {
        let [a, b, c, d] = self.compat.to_le_bytes();
        u64::from_le_bytes([a, b, c, d, self.incompat, self.checksum_type, self.kind, 0])
    }

    pub fn from_word(word: u64) -> Self {
        let [.., incompat, checksum_type, kind, _] = word.to_le_bytes();
        Self { compat: word as u32, incompat, checksum_type, kind }
    }
}

#[derive(Clone)]
pub struct Superblock([u8; SUPERBLOCK_BYTES]);

impl Superblock {
    const KIND: usize = 4;
    const BLOCK_BYTES: usize = 12;
    const BLOCKS: usize = 16;
    const FIRST: usize = 20;
    const SEQUENCE: usize = 24;
    const START: usize = 28;
    const ERRNO: usize = 32;
    const COMPAT: usize = 36;
    const INCOMPAT: usize = 40;
    const READ_ONLY_COMPAT: usize = 44;
    const UUID: usize = 48;
    const USERS: usize = 64;
    const CHECKSUM_TYPE: usize = 0x50;
    const FAST_COMMIT_BLOCKS: usize = 0x54;
    const HEAD: usize = 0x58;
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
        let bad = |what| Error::corrupt(format_args!("the journal's superblock {what}"));
        let mut this = Self(bytes.try_into().map_err(|_| bad("is short"))?);
        match (bytes.starts_with(&MAGIC), this.get(Self::KIND)) {
            (true, SUPERBLOCK_V2) => {}
            (true, SUPERBLOCK_V1) => this.0[Self::COMPAT..].fill(0),
            _ => return Err(bad("has no magic number")),
        }
        let (incompat, read_only) = (this.get(Self::INCOMPAT), this.get(Self::READ_ONLY_COMPAT));
        if incompat & !INCOMPAT_KNOWN != 0 || read_only != 0 {
            return Err(Error::unsupported(format_args!(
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

    /// Also refuses what keelfs could do without, and Linux or e2fsck could not.
    pub fn verified(self) -> Result<Self> {
        let kinds = [
            self.get(Self::COMPAT) & COMPAT_CHECKSUM_V1 != 0,
            self.has(INCOMPAT_CHECKSUM_V2),
            self.has(INCOMPAT_CHECKSUM_V3),
        ];
        let is_sound = kinds.iter().filter(|it| **it).count() <= 1
            && (!self.has_checksums() || self.0[Self::CHECKSUM_TYPE] == CHECKSUM_TYPE_CRC32C)
            && self.get(Self::USERS) <= 1
            && u64::from(self.end()) >= MIN_BLOCKS;
        let bad = || Error::corrupt("the journal's superblock contradicts itself");
        is_sound.then_some(self).ok_or_else(bad)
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

    pub fn blocks(&self) -> u32 {
        self.get(Self::BLOCKS)
    }

    /// [`Self::set_tail`] must follow.
    pub fn set_blocks(&mut self, blocks: u32) {
        put(&mut self.0, Self::BLOCKS, blocks);
        put(&mut self.0, Self::FIRST, 1);
        // Where Linux would go on writing.
        put(&mut self.0, Self::HEAD, 0);
    }

    /// The first block of the circular log.
    pub fn first(&self) -> u32 {
        self.get(Self::FIRST)
    }

    /// Zero if the journal has no place for fast commits.
    fn fast_commit_blocks(&self) -> u32 {
        match self.get(Self::FAST_COMMIT_BLOCKS) {
            0 if self.has_fast_commits() => FAST_COMMIT_DEFAULT_BLOCKS,
            blocks => blocks,
        }
    }

    /// Whether the log's last user could make fast commits.
    pub fn has_fast_commits(&self) -> bool {
        self.has(INCOMPAT_FAST_COMMIT)
    }

    /// The log must be empty.
    pub fn forbid_fast_commits(&mut self) {
        let incompat = self.get(Self::INCOMPAT) & !INCOMPAT_FAST_COMMIT;
        put(&mut self.0, Self::INCOMPAT, incompat);
    }

    /// The block after the circular log.
    pub fn end(&self) -> u32 {
        let reserved = if self.has_fast_commits() { self.fast_commit_blocks() } else { 0 };
        self.get(Self::BLOCKS).saturating_sub(reserved)
    }

    pub fn log_blocks(&self) -> u64 {
        u64::from(self.end() - self.first())
    }

    /// The next position in the circular log.
    pub fn after(&self, position: u32) -> u32 {
        if position + 1 == self.end() { self.first() } else { position + 1 }
    }

    /// Where the log ends when fast commits are on, if that leaves it any room.
    pub fn usable_end(&self) -> u32 {
        let end = self.get(Self::BLOCKS).saturating_sub(self.fast_commit_blocks());
        if end > self.first() { end } else { self.end() }
    }

    /// The first block of the place for fast commits, if there is one.
    pub fn fast_commit_area(&self) -> Option<u32> {
        self.usable_end().checked_add(1).filter(|start| *start < self.get(Self::BLOCKS))
    }

    pub fn errno(&self) -> i32 {
        self.get(Self::ERRNO) as i32
    }

    /// [`Self::set_tail`] must follow.
    pub fn clear_errno(&mut self) {
        put(&mut self.0, Self::ERRNO, 0);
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

    pub fn features(&self) -> Features {
        Features {
            compat: self.get(Self::COMPAT),
            incompat: (self.get(Self::INCOMPAT) & !INCOMPAT_FAST_COMMIT) as u8,
            checksum_type: self.0[Self::CHECKSUM_TYPE],
            kind: self.get(Self::KIND) as u8,
        }
    }

    /// The log must be empty. [`Self::set_tail`] must follow.
    pub fn set_features(&mut self, features: Features) {
        if u32::from(features.kind) != self.get(Self::KIND) {
            put(&mut self.0, Self::KIND, features.kind.into());
            put(&mut self.0, Self::USERS, (u32::from(features.kind) == SUPERBLOCK_V2).into());
        }
        put(&mut self.0, Self::COMPAT, features.compat);
        put(&mut self.0, Self::INCOMPAT, features.incompat.into());
        put(&mut self.0, Self::CHECKSUM, 0);
        self.0[Self::CHECKSUM_TYPE] = features.checksum_type;
    }

    /// Switches an empty log to the features that new transactions need.
    pub fn choose_features(&mut self, checksums: bool, wide: bool) {
        let Features { compat, incompat, mut checksum_type, .. } = self.features();
        let mut incompat = u32::from(incompat) & !INCOMPAT_ASYNC_COMMIT | INCOMPAT_REVOKE;
        if wide {
            incompat |= INCOMPAT_64BIT;
        }
        if checksums && !self.has_checksums() {
            incompat |= INCOMPAT_CHECKSUM_V3;
            checksum_type = CHECKSUM_TYPE_CRC32C;
        }
        self.set_features(Features {
            compat: compat & !COMPAT_CHECKSUM_V1,
            incompat: incompat as u8,
            checksum_type,
            kind: SUPERBLOCK_V2 as u8,
        });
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
