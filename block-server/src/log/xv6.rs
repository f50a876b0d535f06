//! xv6's log: a header that lists the homes of the blocks after it. It holds one transaction,
//! and writing a count that is not zero commits it.

use keelfs_base::{BlockNo, Error, Result, Run};
use keelfs_wire::Span;
use keelfs_wire::block::Geometry;

use super::Log;
use crate::disk::DiskClient;
use crate::overlay::{Committed, LoggedCopy};

/// The length of the header's list in xv6's own source.
const HEADER_MAX_BLOCKS: u64 = 30;

pub struct Xv6Log {
    run: Run,
    block_bytes: usize,
    held_blocks: u64,
    sequence: u32,
}

impl Xv6Log {
    pub fn open(
        disk: &mut DiskClient,
        geometry: &Geometry,
        run: Run,
        found: &mut dyn FnMut(Committed),
    ) -> Result<Self> {
        if run.len < 2 || run.end().0 > geometry.blocks {
            return Err(Error::corrupt("the log does not lie inside the volume"));
        }
        let mut log = Self { run, block_bytes: geometry.block_bytes, held_blocks: 0, sequence: 1 };
        let (header, _) = disk.read_now(log.offset(run.start), log.block_bytes)?.as_chunks();
        let mut words = header.iter().map(|word| u64::from(u32::from_le_bytes(*word)));
        let count = words.next().unwrap_or(0);
        if count > log.transaction_capacity() {
            return Err(Error::corrupt(format_args!("the log claims to hold {count} blocks")));
        }
        if count > 0 {
            log.held_blocks = count;
            found(log.transaction(words.take(count as usize).map(BlockNo)));
        }
        Ok(log)
    }

    fn offset(&self, block: BlockNo) -> u64 {
        block.0 * self.block_bytes as u64
    }

    fn transaction(&self, homes: impl Iterator<Item = BlockNo>) -> Committed {
        let copies = (1..).map(|index| LoggedCopy { at: self.run.start + index, escaped: false });
        let copies = homes.zip(copies).collect();
        Committed { sequence: self.sequence, position: 1, copies, revoked: Vec::new() }
    }

    fn write_header(
        &mut self,
        disk: &mut DiskClient,
        copies: &[(BlockNo, LoggedCopy)],
    ) -> Result<()> {
        self.held_blocks = copies.len() as u64;
        let words = std::iter::once(self.held_blocks).chain(copies.iter().map(|(home, _)| home.0));
        let mut header: Vec<u8> = words.flat_map(|word| (word as u32).to_le_bytes()).collect();
        header.resize(self.block_bytes, 0);
        disk.write_bytes(self.offset(self.run.start), &header)
    }
}

impl Log for Xv6Log {
    fn transaction_capacity(&self) -> u64 {
        (self.run.len - 1).min(HEADER_MAX_BLOCKS)
    }

    fn usage(&self) -> (u64, u64) {
        (self.held_blocks, self.transaction_capacity())
    }

    fn is_empty(&self) -> bool {
        self.held_blocks == 0
    }

    fn has_room(&self, blocks: usize, _revokes: usize) -> bool {
        // An empty log has nothing to revoke.
        self.is_empty() && blocks as u64 <= self.transaction_capacity()
    }

    fn write_body(
        &mut self,
        disk: &mut DiskClient,
        blocks: &[(BlockNo, Span)],
        _revoked: Vec<BlockNo>,
    ) -> Result<Committed> {
        let body = self.transaction(blocks.iter().map(|(home, _)| *home));
        for ((_, copy), (_, contents)) in body.copies.iter().zip(blocks) {
            disk.write(self.offset(copy.at), *contents);
        }
        Ok(body)
    }

    fn write_commit_record(&mut self, disk: &mut DiskClient, body: &Committed) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        self.write_header(disk, &body.copies)
    }

    fn mark_empty(&mut self, disk: &mut DiskClient) -> Result<()> {
        self.write_header(disk, &[])
    }

    fn erase(&mut self, disk: &mut DiskClient) -> Result<()> {
        disk.zero(self.offset(self.run.start), self.run.len * self.block_bytes as u64);
        disk.flush()
    }
}
