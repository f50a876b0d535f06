//! Zeroing what FAT leaves of deleted files: their names, and the ends of clusters.
//!
//! Listing a directory gives higher numbers to those of its files that had none. So counting up
//! through the numbers reaches every file.

use keelfs_base::{Ino, Result, Run};
use keelfs_fat::ATOMIC_BYTES;
use keelfs_fat::entry::{Role, SLOT_BYTES, Slot};
use keelfs_wire::file::ScrubCursor;

use super::Fat;
use super::files::File;
use super::index::SECTOR_SLOTS;
use super::inodes::ROOT;

impl Fat {
    /// Each step takes one file, or a part of one.
    pub(super) fn scrub_from(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        let mut numbers = (cursor.inodes.saturating_add(1)..=self.inodes.highest().0).map(Ino);
        let Some(ino) = numbers.find(|it| *it == ROOT || self.inodes.get(*it).home.is_some())
        else {
            return Ok(None);
        };
        let file = self.load(ino)?;
        let first = if ino.0 == cursor.inodes + 1 { cursor.blocks } else { 0 };
        let unfinished = match file.is_directory() {
            true if file.is_nameless() => None,
            true => self.scrub_directory(&file, first)?,
            false => self.scrub_tail(&file, first)?,
        };
        Ok(Some(match unfinished {
            Some(blocks) => ScrubCursor { inodes: ino.0 - 1, blocks },
            None => ScrubCursor { inodes: ino.0, blocks: 0 },
        }))
    }

    /// Returns the sector to go on at, if the step is full.
    fn scrub_directory(&mut self, directory: &File, first: u64) -> Result<Option<u64>> {
        let slots = self.slots_of(directory)?;
        for sector in first..slots.div_ceil(SECTOR_SLOTS).into() {
            if sector > first && !self.cache.step_has_room() {
                return Ok(Some(sector));
            }
            let offset = self.slot_offset(directory, sector as u32 * SECTOR_SLOTS)?;
            self.revise_bytes(offset, |mut bytes: [u8; ATOMIC_BYTES]| {
                for slot in bytes.as_chunks_mut::<SLOT_BYTES>().0 {
                    match Slot(*slot).role() {
                        Role::Deleted => *slot = Slot::WIPED.0,
                        Role::Blank => slot.fill(0),
                        _ => {}
                    }
                }
                bytes
            })?;
        }
        let mut cookie = 0;
        while let Some(last) = self.list_entries(directory.ino, cookie)?.pop() {
            cookie = last.cookie;
        }
        Ok(None)
    }

    /// Returns the offset to go on at, if the step is full.
    fn scrub_tail(&mut self, file: &File, first: u64) -> Result<Option<u64>> {
        if !self.pending.allows_growth(file.ino) {
            return self.cache.ask_for_new_transaction();
        }
        let end = file.entry.size().next_multiple_of(self.geometry.cluster_bytes.into());
        let mut offset = file.entry.size().max(first);
        for _ in 0..self.cache.step_data_blocks() {
            if offset >= end {
                return Ok(None);
            }
            let (run, within) = (self.blocks_at(file, offset)?, self.place(offset).1);
            let block = Run::new(run.start, 1);
            if self.cache.read_data(block)?[within..].iter().any(|byte| *byte != 0) {
                self.cache.modify_data(run.start)?[within..].fill(0);
            }
            offset += (self.cache.block_bytes() - within) as u64;
        }
        Ok(Some(offset))
    }
}
