//! Reading a jbd2 log from its tail to the first transaction that did not commit.

use keelfs_wire::block::BlockNo;
use keelfs_wire::{Fault, Result};

use super::Journal;
use super::records::{COMMIT, Checksums, Codec, DESCRIPTOR, REVOKE, kind_of};
use crate::checksum::crc32_be;
use crate::disk::Disk;
use crate::log::{Committed, LoggedCopy};

/// Reads start small, because most logs are short, and double up to this.
const READ_MAX_BYTES: usize = 1 << 20;
const READ_MIN_BLOCKS: u64 = 16;
/// The tag that opens a fast-commit area. These records are little-endian.
const FAST_COMMIT_HEAD: [u8; 2] = 9u16.to_le_bytes();

pub struct End {
    /// The first transaction that did not commit.
    pub sequence: u32,
    /// The blocks that the committed ones take.
    pub blocks: u64,
}

/// Hands out the log's blocks in order, at most once around.
struct Reader<'a> {
    journal: &'a Journal,
    disk: &'a mut Disk,
    position: u32,
    blocks_read: u64,
    buffer: Vec<u8>,
    buffer_used: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Option<(BlockNo, &[u8])>> {
        let (journal, block_bytes) = (self.journal, self.journal.block_bytes);
        if self.blocks_read == journal.log_blocks() {
            return Ok(None);
        }
        let run = journal.locate(self.position);
        if self.buffer_used == self.buffer.len() {
            let blocks = (self.blocks_read + READ_MIN_BLOCKS)
                .min((READ_MAX_BYTES / block_bytes) as u64)
                .min(run.len)
                .min(u64::from(journal.superblock.end() - self.position));
            let offset = journal.offset(run.start);
            self.buffer.clear();
            // A bad sector past the end of the log must not fail the replay.
            match self.disk.read_now(offset, blocks as usize * block_bytes) {
                Ok(bytes) => self.buffer.extend_from_slice(bytes),
                Err(_) => self.buffer.extend_from_slice(self.disk.read_now(offset, block_bytes)?),
            }
            self.buffer_used = 0;
        }
        self.position = journal.after(self.position);
        self.blocks_read += 1;
        self.buffer_used += block_bytes;
        Ok(Some((run.start, &self.buffer[self.buffer_used - block_bytes..self.buffer_used])))
    }
}

/// A transaction that has a commit record.
struct Candidate {
    transaction: Committed,
    seconds: u64,
    body_is_valid: bool,
    commit_is_valid: bool,
}

fn read_transaction(reader: &mut Reader, codec: Codec, sequence: u32) -> Result<Option<Candidate>> {
    let mut transaction = Committed { sequence, position: reader.position, ..Committed::default() };
    let mut body_is_valid = true;
    let mut running_crc = !0;
    let sum = |crc, block: &[u8]| match codec.checksums {
        Checksums::V1 => crc32_be(crc, block),
        _ => crc,
    };
    while let Some((_, block)) = reader.next()? {
        match kind_of(block, sequence) {
            Some(DESCRIPTOR) => {
                body_is_valid &= codec.tail_is_valid(block);
                running_crc = sum(running_crc, block);
                for tag in codec.decode_descriptor(block) {
                    let Some((at, logged)) = reader.next()? else { return Ok(None) };
                    body_is_valid &= codec.block_checksum(sequence, logged) == tag.checksum;
                    running_crc = sum(running_crc, logged);
                    transaction.copies.push((tag.home, LoggedCopy { at, escaped: tag.escaped }));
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

pub fn scan(journal: &Journal, disk: &mut Disk, found: &mut dyn FnMut(Committed)) -> Result<End> {
    let codec = journal.superblock.codec();
    let position = journal.superblock.start();
    let mut reader =
        Reader { journal, disk, position, blocks_read: 0, buffer: Vec::new(), buffer_used: 0 };
    let mut end = End { sequence: journal.superblock.sequence(), blocks: 0 };
    let mut last_seconds = 0;
    while let Some(candidate) = read_transaction(&mut reader, codec, end.sequence)? {
        let next_sequence = end.sequence.wrapping_add(1);
        if !(candidate.body_is_valid && candidate.commit_is_valid) {
            // It may be left from an earlier file system, or be the write that the power cut
            // interrupted. Otherwise it was once durable, and dropping it would lose data.
            let is_stale = candidate.seconds < last_seconds;
            let is_torn = (codec.async_commit || !candidate.commit_is_valid)
                && read_transaction(&mut reader, codec, next_sequence)?.is_none();
            if is_stale || is_torn {
                break;
            }
            return Err(Fault::corrupt(format_args!(
                "transaction {} in the journal has a wrong checksum; run e2fsck",
                end.sequence
            )));
        }
        last_seconds = candidate.seconds;
        found(candidate.transaction);
        end = End { sequence: next_sequence, blocks: reader.blocks_read };
    }
    refuse_fast_commits(journal, disk, end.sequence)?;
    Ok(end)
}

fn refuse_fast_commits(journal: &Journal, disk: &mut Disk, sequence: u32) -> Result<()> {
    let Some(position) = journal.superblock.fast_commit_start() else { return Ok(()) };
    let head = disk.read_now(journal.offset(journal.locate(position).start), 512)?;
    if head[..2] == FAST_COMMIT_HEAD && head[8..12] == sequence.to_le_bytes() {
        return Err(Fault::unsupported(
            "the journal holds fast commits (fast_commit) that need replay; run e2fsck first",
        ));
    }
    Ok(())
}
