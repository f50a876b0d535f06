//! Log formats. A log knows where its records go and what they look like; the order of writes
//! and flushes that makes a commit safe is in [`crate::store`].

mod jbd2;
mod xv6;

use keelfs_base::{BlockNo, Result};
use keelfs_wire::Span;
use keelfs_wire::block::{Geometry, LogFormat};

use crate::disk::DiskClient;
use crate::overlay::Committed;

/// Writes are only queued. The caller flushes.
pub trait Log {
    /// The most blocks that one transaction may hold.
    fn transaction_capacity(&self) -> u64;

    /// The blocks in use, and the blocks there are.
    fn usage(&self) -> (u64, u64);

    /// Whether the disk says that there is nothing to replay.
    fn is_empty(&self) -> bool;

    /// The error with which an earlier user gave the log up, or zero.
    fn errno(&self) -> i32 {
        0
    }

    fn has_room(&self, blocks: usize, revokes: usize) -> bool;

    /// How many blocks to keep free, for the commits that follow a failed checkpoint.
    fn spare_blocks(&self) -> usize {
        0
    }

    /// Writes all of a transaction but its commit record.
    fn write_body(
        &mut self,
        disk: &mut DiskClient,
        blocks: &[(BlockNo, Span)],
        revoked: Vec<BlockNo>,
    ) -> Result<Committed>;

    /// A write that changes one sector, so that no power cut can tear it.
    fn write_commit_record(&mut self, disk: &mut DiskClient, body: &Committed) -> Result<()>;

    /// The commit record has been flushed.
    fn note_durable(&mut self, _: &Committed) {}

    fn mark_empty(&mut self, disk: &mut DiskClient) -> Result<()>;

    /// Durably removes every trace of past transactions from an empty log.
    fn erase(&mut self, disk: &mut DiskClient) -> Result<()>;

    /// Durably leaves an empty log as its next user expects it.
    fn close(&mut self, _: &mut DiskClient) -> Result<()> {
        Ok(())
    }
}

/// Opens the volume's log and reports its committed transactions, oldest first.
pub fn open(
    disk: &mut DiskClient,
    geometry: &Geometry,
    is_restart: bool,
    found: &mut dyn FnMut(Committed),
) -> Result<Option<Box<dyn Log>>> {
    Ok(match &geometry.log {
        LogFormat::None | LogFormat::OrderedFat { .. } => None,
        LogFormat::Jbd2 { runs, checksums, wide, needs_recovery } => {
            let mut journal =
                jbd2::Journal::open(disk, geometry, runs, *checksums, *wide, is_restart)?;
            journal.recover(disk, *needs_recovery, is_restart, found)?;
            Some(Box::new(journal))
        }
        LogFormat::Xv6(run) => Some(Box::new(xv6::Xv6Log::open(disk, geometry, *run, found)?)),
    })
}
