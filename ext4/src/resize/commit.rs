//! Making a pass in place take effect at one stroke.
//!
//! Its transaction goes to a log as any other does, so whoever opens the volume after a crash
//! finishes it. Which log decides which one sector commits it:
//!
//! | Log | Committed by |
//! |---|---|
//! | The volume's journal | The commit record |
//! | A journal that replaces it | The journal's inode, which then points to a log that is full |
//! | Free blocks, if there is no journal | The superblock, with a [mark](resize_marks) |

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Errno, Result, Run, Timestamp};
use zerocopy::IntoBytes;

use super::disk::SharedDisk;
use super::pass::Pass;
use crate::jbd2::{JournalHeader, SingleTransaction};
use crate::raw::features::Features;
use crate::raw::resize_marks;
use crate::raw::superblock::{self, STATE_CLEAN, Superblock};

/// Neighbours go home together, through a buffer of so many blocks.
const WRITE_MAX_BLOCKS: usize = 32;

enum Switch {
    CommitRecord,
    JournalInode { offset: u64, slot: Vec<u8> },
    Superblock,
}

/// Everything that the commit will write.
pub struct Commit {
    block_bytes: u64,
    log: Vec<Run>,
    header: JournalHeader,
    is_wide: bool,
    now: Timestamp,
    switch: Switch,
    blocks: BTreeMap<BlockNo, Vec<u8>>,
    /// The one of those that holds the superblock.
    place: BlockNo,
    /// The old one in use, the new one in use, and the new one clean.
    superblocks: [Superblock; 3],
}

impl Commit {
    /// The error is `ENOSPC` if the log has no room.
    pub fn new(mut pass: Pass, now: Timestamp) -> Result<Self> {
        let (found, layout) = (pass.found, pass.layout);
        let mut blocks = std::mem::take(&mut pass.output.transaction);
        let (log, header, switch) = match (&found.journal, pass.new_journal.take()) {
            (Some(old), Some((header, slot))) => {
                let switch = Switch::JournalInode { offset: found.slot_offset(old.ino)?, slot };
                (pass.places.journal.take().unwrap_or_default(), header, switch)
            }
            (Some(old), None) => {
                let runs = old.block_map.extents.iter().map(|extent| extent.run).collect();
                (runs, old.header.clone(), Switch::CommitRecord)
            }
            (None, _) => {
                let uuid = found.superblock.uuid;
                let header = JournalHeader::fitting(layout.block_bytes, blocks.len() + 1, uuid);
                (pass.places.borrow(header.blocks())?, header, Switch::Superblock)
            }
        };
        let in_use = |superblock: &Superblock| {
            let mut marked = superblock.clone();
            match switch {
                Switch::Superblock => {
                    marked.state = (marked.state.get() & !STATE_CLEAN).into();
                    resize_marks::set_borrowed_log(&mut marked, &log).ok_or(Errno::ENOSPC)?;
                }
                _ => marked.set_features(marked.features() | Features::NEEDS_RECOVERY),
            }
            Ok::<_, Errno>(marked)
        };
        let mut superblocks =
            [in_use(&found.superblock)?, in_use(&pass.superblock)?, pass.superblock.clone()];
        superblocks
            .iter_mut()
            .for_each(|superblock| superblock.set_checksum_over(&found.superblock));
        let (place, _) = layout.superblock_place();
        blocks.insert(place, pass.superblock_block(&superblocks[1])?);
        let (block_bytes, is_wide) = (layout.block_bytes as u64, layout.has(Features::WIDE));
        let commit =
            Self { block_bytes, log, header, is_wide, now, switch, blocks, place, superblocks };
        // Only the records themselves can tell whether a tight fit is one.
        if commit.blocks.len() as u64 > commit.header.capacity() {
            commit.records()?;
        }
        Ok(commit)
    }

    fn records(&self) -> Result<SingleTransaction> {
        Ok(self.header.transaction(&self.blocks, self.is_wide, self.now).ok_or(Errno::ENOSPC)?)
    }

    /// Writes whole blocks from a position in the log on.
    fn write_log(&self, disk: &SharedDisk, mut position: u64, mut bytes: &[u8]) -> Result<()> {
        for run in &self.log {
            let skipped = position.min(run.len);
            let len = bytes.len().min(((run.len - skipped) * self.block_bytes) as usize);
            if len > 0 {
                disk.write((run.start.0 + skipped) * self.block_bytes, &bytes[..len])?;
            }
            (position, bytes) = (position - skipped, &bytes[len..]);
        }
        Ok(())
    }

    pub fn write(&self, disk: &SharedDisk) -> Result<()> {
        let SingleTransaction { log_in_use, first, body, commit_at, commit, log_empty } =
            &self.records()?;
        let [old_in_use, new_in_use, new_clean] = &self.superblocks;
        let store = |superblock: &Superblock| {
            disk.write(superblock::OFFSET, superblock.as_bytes())?;
            disk.flush()
        };
        if !matches!(self.switch, Switch::Superblock) {
            store(old_in_use)?;
        }
        self.write_log(disk, 0, log_in_use)?;
        self.write_log(disk, *first, body)?;
        disk.flush()?;
        self.write_log(disk, *commit_at, commit)?;
        disk.flush()?;
        match &self.switch {
            Switch::CommitRecord => {}
            Switch::JournalInode { offset, slot } => {
                disk.write(*offset, slot)?;
                disk.flush()?;
            }
            Switch::Superblock => store(old_in_use)?,
        }
        // Linux and e2fsck look at the descriptors before they replay, and go by the superblock
        // that they find, so it takes in the new groups last.
        let homes: Vec<_> = self.blocks.iter().filter(|(block, _)| **block != self.place).collect();
        let runs = homes.chunk_by(|(block, _), (next, _)| **block + 1 == **next);
        for run in runs.flat_map(|run| run.chunks(WRITE_MAX_BLOCKS)) {
            let parts: Vec<&[u8]> = run.iter().map(|(_, bytes)| &bytes[..]).collect();
            disk.write(run[0].0.0 * self.block_bytes, &parts.concat())?;
        }
        disk.flush()?;
        store(new_in_use)?;
        self.write_log(disk, 0, log_empty)?;
        disk.flush()?;
        store(new_clean)
    }
}
