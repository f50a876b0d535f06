//! A journal as a program sees it that has the disk to itself, and no block-server.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Result, Timestamp};

use super::records::{Codec, Tag, escape};
use super::superblock::{SUPERBLOCK_BYTES, Superblock};

/// The first block of a journal.
#[derive(Clone)]
pub struct JournalHeader {
    superblock: Superblock,
    block_bytes: usize,
}

/// The blocks of one transaction in an empty log, in the order in which to write them.
pub struct SingleTransaction {
    /// The journal's first block, which says that the log is in use.
    pub log_in_use: Vec<u8>,
    /// The position of `body`, which ends with zeros in the place of `commit` and after it.
    pub first: u64,
    pub body: Vec<u8>,
    pub commit_at: u64,
    pub commit: Vec<u8>,
    /// The journal's first block once the transaction is home.
    pub log_empty: Vec<u8>,
}

impl JournalHeader {
    pub fn new(block_bytes: usize, blocks: u32, uuid: [u8; 16]) -> Self {
        let mut superblock = Superblock::new(block_bytes, blocks, uuid);
        superblock.set_tail(0, 1);
        Self { superblock, block_bytes }
    }

    /// A journal that is just large enough for one transaction of so many blocks.
    pub fn fitting(block_bytes: usize, blocks: usize, uuid: [u8; 16]) -> Self {
        let descriptors = blocks.div_ceil(block_bytes / Codec::TAG_MAX_BYTES);
        // Itself, the commit record, and the zeros after that.
        Self::new(block_bytes, (blocks + descriptors + 3) as u32, uuid)
    }

    pub fn parse(block: &[u8], mapped_blocks: u64) -> Result<Self> {
        let head = block.get(..SUPERBLOCK_BYTES).unwrap_or_default();
        let superblock = Superblock::parse(head, block.len(), mapped_blocks)?;
        Ok(Self { superblock, block_bytes: block.len() })
    }

    /// Only then may a transaction be written.
    pub fn is_empty(&self) -> bool {
        self.superblock.start() == 0
    }

    /// Whether its last user gave it up after an error.
    pub fn has_error(&self) -> bool {
        self.superblock.errno() != 0
    }

    pub fn blocks(&self) -> u64 {
        self.superblock.blocks().into()
    }

    /// How many of its blocks are kept for fast commits.
    pub fn extra_blocks(&self) -> u64 {
        self.blocks() - u64::from(self.superblock.usable_end())
    }

    /// At least this many blocks fit one transaction.
    pub fn capacity(&self) -> u64 {
        let log_blocks = u64::from(self.superblock.usable_end() - self.superblock.first());
        let descriptors = log_blocks.div_ceil((self.block_bytes / Codec::TAG_MAX_BYTES) as u64);
        log_blocks.saturating_sub(descriptors + 2)
    }

    /// The same for a journal of another size, which holds only zeros.
    #[must_use]
    pub fn with_blocks(&self, blocks: u32) -> Self {
        let mut header = self.clone();
        header.superblock.set_blocks(blocks);
        header
    }

    pub fn to_block(&self) -> Vec<u8> {
        self.block_of(self.superblock.clone(), 0, self.superblock.sequence())
    }

    fn block_of(&self, mut superblock: Superblock, start: u32, sequence: u32) -> Vec<u8> {
        let mut block = superblock.set_tail(start, sequence).to_vec();
        block.resize(self.block_bytes, 0);
        block
    }

    /// `None` if the log has no room for it.
    pub fn transaction(
        &self,
        blocks: &BTreeMap<BlockNo, Vec<u8>>,
        wide: bool,
        now: Timestamp,
    ) -> Option<SingleTransaction> {
        let mut in_use = self.superblock.clone();
        in_use.choose_features(false, wide);
        let (codec, first, sequence) =
            (in_use.codec(), in_use.first(), in_use.sequence().wrapping_add(1));
        let (blocks, mut body): (Vec<_>, _) = (blocks.iter().collect(), Vec::new());
        for listed in blocks.chunks(codec.tags_per_descriptor()) {
            let tags: Vec<Tag> =
                listed.iter().map(|(home, bytes)| codec.tag(sequence, **home, bytes)).collect();
            body.extend(codec.encode_descriptor(sequence, &tags));
            for (_, bytes) in listed {
                body.extend_from_slice(escape(bytes).as_deref().unwrap_or(bytes));
            }
        }
        let commit_at = u64::from(first) + (body.len() / self.block_bytes) as u64;
        body.resize(body.len() + 2 * self.block_bytes, 0);
        (commit_at + 2 <= self.superblock.usable_end().into()).then(|| SingleTransaction {
            log_in_use: self.block_of(in_use, first, sequence),
            first: first.into(),
            body,
            commit_at,
            commit: codec.encode_commit(sequence, now),
            log_empty: self.block_of(self.superblock.clone(), 0, sequence.wrapping_add(1)),
        })
    }
}
