//! Reading a jbd2 log from its tail to the first transaction that did not commit.

use keelfs_base::{BlockNo, Error, Result, Run};
use serde::{Deserialize, Serialize};

use super::area::Area;
use super::records::{COMMIT, Checksums, Codec, DESCRIPTOR, REVOKE, Tag, kind_of};
use super::superblock::Superblock;
use crate::checksum::crc32_be;

/// Reads start small, because most logs are short, and double up to this.
const READ_MAX_BYTES: usize = 1 << 20;
const READ_MIN_BLOCKS: u64 = 16;
/// The tag that opens a fast-commit area. These records are little-endian.
const FAST_COMMIT_HEAD: [u8; 2] = 9u16.to_le_bytes();

/// The disk that a log lies on.
pub trait LogDisk {
    fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]>;

    /// For bytes that may not all be needed, so that a failure is not worth another try.
    fn read_ahead(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        self.read_now(offset, len)
    }
}

/// One that has committed.
#[derive(Default)]
pub struct Transaction {
    pub sequence: u32,
    pub position: u32,
    /// Each logged block, with its place on the disk.
    pub copies: Vec<(Tag, BlockNo)>,
    /// Blocks whose copies, in this transaction or an earlier one, must not be replayed.
    pub revoked: Vec<BlockNo>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct End {
    /// The first transaction that did not commit.
    pub sequence: u32,
    /// Where it would start.
    pub position: u32,
    /// The blocks that the committed ones take.
    pub blocks: u64,
}

/// Hands out the log's blocks in order, at most once around.
struct Reader<'a> {
    area: &'a Area,
    superblock: &'a Superblock,
    disk: &'a mut dyn LogDisk,
    position: u32,
    blocks_read: u64,
    buffer: Vec<u8>,
    buffer_used: usize,
    /// A larger read has failed: up to this count, blocks are read one by one.
    careful_until: u64,
}

impl Reader<'_> {
    /// Where the next block lies, and its bytes unless they cannot be read.
    fn next(&mut self) -> Option<(BlockNo, Result<&[u8]>)> {
        let block_bytes = self.area.block_bytes;
        if self.blocks_read == self.superblock.log_blocks() {
            return None;
        }
        let run = self.area.locate(self.position);
        let filled = if self.buffer_used == self.buffer.len() { self.fill(run) } else { Ok(()) };
        self.position = self.superblock.after(self.position);
        self.blocks_read += 1;
        let bytes = filled.map(|()| {
            self.buffer_used += block_bytes;
            &self.buffer[self.buffer_used - block_bytes..self.buffer_used]
        });
        Some((run.start, bytes))
    }

    fn fill(&mut self, run: Run) -> Result<()> {
        let (offset, block_bytes) = (self.area.offset(run.start), self.area.block_bytes);
        self.buffer.clear();
        self.buffer_used = 0;
        if self.blocks_read >= self.careful_until {
            let blocks = (self.blocks_read + READ_MIN_BLOCKS)
                .min((READ_MAX_BYTES / block_bytes) as u64)
                .min(run.len)
                .min(u64::from(self.superblock.end() - self.position));
            if let Ok(bytes) = self.disk.read_ahead(offset, blocks as usize * block_bytes) {
                self.buffer.extend_from_slice(bytes);
                return Ok(());
            }
            // The bad sector may be past the end of the log, or in a copy that nobody needs.
            self.careful_until = self.blocks_read + blocks;
        }
        self.buffer.extend_from_slice(self.disk.read_now(offset, block_bytes)?);
        Ok(())
    }
}

/// A transaction that has a commit record.
struct Candidate {
    transaction: Transaction,
    seconds: u64,
    body_is_valid: bool,
    commit_is_valid: bool,
}

fn read_transaction(reader: &mut Reader, codec: Codec, sequence: u32) -> Result<Option<Candidate>> {
    let mut transaction =
        Transaction { sequence, position: reader.position, ..Transaction::default() };
    let mut body_is_valid = true;
    let mut running_crc = !0;
    let sum = |crc, block: &[u8]| match codec.checksums {
        Checksums::V1 => crc32_be(crc, block),
        _ => crc,
    };
    while let Some((_, block)) = reader.next() {
        let block = block?;
        match kind_of(block, sequence) {
            Some(DESCRIPTOR) => {
                body_is_valid &= codec.tail_is_valid(block);
                running_crc = sum(running_crc, block);
                for tag in codec.decode_descriptor(block) {
                    let Some((at, logged)) = reader.next() else { return Ok(None) };
                    match logged {
                        Ok(logged) => {
                            body_is_valid &= codec.block_checksum(sequence, logged) == tag.checksum;
                            running_crc = sum(running_crc, logged);
                        }
                        // Here only the contents can tell whether the transaction is whole.
                        Err(error) if codec.async_commit || codec.checksums == Checksums::V1 => {
                            return Err(error);
                        }
                        // A later copy may replace it. If none does, whoever needs it will fail.
                        Err(_) => {}
                    }
                    transaction.copies.push((tag, at));
                }
            }
            Some(REVOKE) => match codec.decode_revokes(block) {
                Some(revoked) if codec.tail_is_valid(block) => transaction.revoked.extend(revoked),
                _ => body_is_valid = false,
            },
            Some(COMMIT) => {
                let commit_is_valid = codec.commit_is_valid(block, running_crc);
                let seconds = Codec::commit_seconds(block);
                return Ok(Some(Candidate {
                    transaction,
                    seconds,
                    body_is_valid,
                    commit_is_valid,
                }));
            }
            _ => break,
        }
    }
    Ok(None)
}

pub fn scan(
    area: &Area,
    superblock: &Superblock,
    disk: &mut dyn LogDisk,
    found: &mut dyn FnMut(Transaction),
) -> Result<End> {
    let codec = superblock.codec();
    let position = superblock.start();
    let mut reader = Reader {
        area,
        superblock,
        disk,
        position,
        blocks_read: 0,
        buffer: Vec::new(),
        buffer_used: 0,
        careful_until: 0,
    };
    let mut end = End { sequence: superblock.sequence(), position, blocks: 0 };
    let mut last_seconds = 0;
    while let Some(candidate) = read_transaction(&mut reader, codec, end.sequence)? {
        let next_sequence = end.sequence.wrapping_add(1);
        if !(candidate.body_is_valid && candidate.commit_is_valid) {
            // It may be left from an earlier file system, whose checksums have another seed, or
            // have had its commit record written ahead of its body. Otherwise it was once
            // durable, and dropping it would lose data.
            let may_be_foreign = !candidate.body_is_valid || codec.checksums == Checksums::V1;
            let is_stale = may_be_foreign && candidate.seconds < last_seconds;
            let is_torn = codec.async_commit
                && read_transaction(&mut reader, codec, next_sequence)?.is_none();
            if is_stale || is_torn {
                break;
            }
            return Err(Error::corrupt(format_args!(
                "transaction {} in the journal has a wrong checksum; run e2fsck",
                end.sequence
            )));
        }
        last_seconds = candidate.seconds;
        found(candidate.transaction);
        end =
            End { sequence: next_sequence, position: reader.position, blocks: reader.blocks_read };
    }
    refuse_fast_commits(area, superblock, disk, end.sequence)?;
    Ok(end)
}

fn refuse_fast_commits(
    area: &Area,
    superblock: &Superblock,
    disk: &mut dyn LogDisk,
    sequence: u32,
) -> Result<()> {
    let Some(position) = superblock.fast_commit_area().filter(|_| superblock.has_fast_commits())
    else {
        return Ok(());
    };
    let head = disk.read_now(area.offset(area.locate(position).start), 512)?;
    if head[..2] == FAST_COMMIT_HEAD && head[8..12] == sequence.to_le_bytes() {
        return Err(Error::unsupported(
            "the journal holds fast commits (fast_commit) that need replay; run e2fsck first",
        ));
    }
    Ok(())
}
