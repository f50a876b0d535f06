//! Committing to a FAT, which has no log: the writes go home in an order that a power cut can stop
//! anywhere. [`keelfs_fat::order`] finds that order by comparing the transaction with the disk.

use keelfs_base::{BlockNo, Error, Result, Run};
use keelfs_fat::Geometry;
use keelfs_fat::boot::BootSector;
use keelfs_fat::order::{self, Change, Stage};
use keelfs_wire::block::FrameNo;
use keelfs_wire::{Failpoint, Span};

use crate::disk::DiskClient;
use crate::layout::STAGING;
use crate::view::View;

pub fn decode(boot_sector: &[u8]) -> Result<Geometry> {
    let sector = BootSector::recognize(boot_sector);
    Geometry::of(&sector.ok_or_else(|| Error::invalid("the volume's geometry is impossible"))?)
}

/// `blocks` are in order.
pub fn commit(
    disk: &mut DiskClient,
    view: &View,
    geometry: &Geometry,
    blocks: &[(BlockNo, FrameNo)],
) -> Result<()> {
    let changes = compare(disk, view, blocks)?;
    // File data has been written, and no entry may reach it before a flush.
    let mut is_flushed = false;
    for (stage, writes) in Stage::ALL.into_iter().zip(order::stages(geometry, &changes)) {
        if stage == Stage::Name {
            disk.context.failpoint(Failpoint::BeforeCommitRecord);
        }
        if writes.is_empty() {
            continue;
        }
        if stage >= Stage::Name && !is_flushed {
            disk.start_flush();
        }
        for (offset, bytes) in writes {
            for (at, part) in (offset..).step_by(STAGING.len).zip(bytes.chunks(STAGING.len)) {
                disk.write_bytes(at, part)?;
            }
        }
        // There is no need to wait: disk-driver lets no write pass it, and none follow a failure.
        disk.start_flush();
        is_flushed = true;
    }
    if is_flushed { disk.drain() } else { disk.flush() }?;
    disk.context.failpoint(Failpoint::AfterCommitRecord);
    Ok(())
}

/// Reads what the blocks are to replace.
fn compare(
    disk: &mut DiskClient,
    view: &View,
    blocks: &[(BlockNo, FrameNo)],
) -> Result<Vec<Change>> {
    let (block_bytes, mut changes) = (view.frames.block_bytes, Vec::<Change>::new());
    for batch in blocks.chunks(STAGING.len / block_bytes) {
        let staged = disk.stage(batch.len() * block_bytes)?;
        let buffer = |index| Span::new(staged.offset + index * block_bytes, block_bytes);
        let offsets = batch.iter().map(|(home, _)| view.offset(Run::new(*home, 1)));
        let offsets = offsets.collect::<Result<Vec<_>>>()?;
        offsets.iter().enumerate().for_each(|(index, offset)| disk.read(*offset, buffer(index)));
        if disk.drain().is_err() {
            let mut reads = offsets.iter().enumerate();
            reads.try_for_each(|(index, offset)| disk.read_with_retries(*offset, buffer(index)))?;
        }
        for (index, (offset, (_, frame))) in offsets.into_iter().zip(batch).enumerate() {
            let old = disk.memory.bytes(buffer(index));
            let new = disk.memory.bytes(view.frames.checked_span(*frame)?);
            match changes.last_mut().filter(|last| last.end() == offset) {
                Some(last) => {
                    last.old.extend(old);
                    last.new.extend(new);
                }
                None => changes.push(Change { offset, old: old.to_vec(), new: new.to_vec() }),
            }
        }
    }
    Ok(changes)
}
