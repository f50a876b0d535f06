//! The parts of the superblock that change: the marks, the free counts and a few features.

use keelfs_base::{Errno, Error, Result, VolumeStat};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::ROOT;
use keelfs_ext4::raw::resize_marks;
use keelfs_ext4::raw::superblock::{
    self, FLAG_SIGNED_HASH, FLAG_UNSIGNED_HASH, STATE_CLEAN, STATE_ERRORS, Superblock,
};
use keelfs_ext4::reader::OrphanRecords;
use zerocopy::IntoBytes;

use super::Ext;
use crate::opening::advise_rescue;
use crate::volume::Volume;

impl Ext {
    /// `edit` may change the first sector only.
    pub(super) fn edit_superblock(&mut self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        let before = self.superblock()?;
        let mut after = before.clone();
        edit(&mut after);
        if after.as_bytes() != before.as_bytes() {
            after.keep_checksum_of(&before);
            let (block, offset) = self.layout.superblock_place();
            self.cache.modify(block)?[offset..][..superblock::BYTES]
                .copy_from_slice(after.as_bytes());
        }
        Ok(())
    }

    /// Turns on a feature that the step is about to use for the first time, as Linux does.
    pub(super) fn require_feature(&mut self, feature: Features) -> Result<()> {
        if self.layout.has(feature) {
            return Ok(());
        }
        self.edit_superblock(|superblock| superblock.set_features(superblock.features() | feature))
    }

    /// The superblock's counts are only hints, so the truth comes from the descriptors.
    pub(super) fn count_free(&mut self) -> Result<()> {
        if self.state.is_counted {
            return Ok(());
        }
        let (mut clusters, mut inodes) = (0, 0);
        for number in 0..self.layout.groups {
            let group = match self.group(number).map_err(Error::from) {
                // With `meta_bg`, the later descriptors are missing along with their groups.
                Err(error) if self.is_truncated && error.errno() == Errno::EIO => break,
                group => group?,
            };
            clusters += u64::from(group.free_blocks);
            inodes += u64::from(group.free_inodes);
        }
        self.state.free_blocks =
            (clusters * self.layout.blocks_per_cluster).min(self.layout.blocks);
        self.state.free_inodes = inodes;
        self.state.is_counted = true;
        Ok(())
    }

    pub(super) fn store_free_counts(&mut self) -> Result<()> {
        let state = self.state;
        self.edit_superblock(|superblock| {
            superblock.set_free_blocks(state.free_blocks);
            superblock.free_inodes = (state.free_inodes as u32).into();
        })
    }

    pub(super) fn set_in_use_mark(&mut self) -> Result<()> {
        self.count_free()?;
        self.edit_superblock(resize_marks::return_borrowed_log)?;
        if self.trusted_orphans() == OrphanRecords::None {
            self.edit_superblock(|superblock| superblock.last_orphan = 0.into())?;
        }
        // Like Linux, pass the journal's error on to where e2fsck looks first.
        let errors = if self.has_journal_error { STATE_ERRORS } else { 0 };
        let state = self.superblock()?.state.get() | errors;
        self.state.was_clean.get_or_insert(state & STATE_CLEAN != 0);
        let (is_journalled, now) = (self.is_journalled, self.step.now.seconds as u32);
        self.edit_superblock(|superblock| {
            superblock.written_at = now.into();
            superblock.state = state.into();
            // Otherwise each machine would hash names as its own C compiler does.
            let is_unsaid = superblock.flags.get() & (FLAG_SIGNED_HASH | FLAG_UNSIGNED_HASH) == 0;
            if is_unsaid && superblock.features().contains(Features::DIR_INDEX) {
                superblock.flags |= FLAG_SIGNED_HASH;
            }
            if is_journalled {
                superblock.set_features(superblock.features() | Features::NEEDS_RECOVERY);
            } else {
                superblock.state = (state & !STATE_CLEAN).into();
            }
        })
    }

    pub(super) fn set_clean_mark(&mut self, found_corruption: bool) -> Result<()> {
        self.store_free_counts()?;
        // A volume that was not clean when it was found stays so until e2fsck has seen it.
        let clean = if self.state.was_clean == Some(true) { STATE_CLEAN } else { 0 };
        let errors = if found_corruption { STATE_ERRORS } else { 0 };
        let mut finished = Features::NEEDS_RECOVERY;
        if !found_corruption
            && !self.had_errors
            && self.orphans().is_ok_and(|orphans| orphans.is_empty())
        {
            finished |= Features::ORPHAN_PRESENT;
        }
        self.edit_superblock(|superblock| {
            superblock.set_features(superblock.features() - finished);
            superblock.state = (superblock.state.get() | clean | errors).into();
        })
    }

    pub(super) fn change_label(&mut self, label: &[u8]) -> Result<()> {
        let mut padded = self.superblock()?.label.map(|_| 0);
        let cause = || Error::new(Errno::EINVAL, "a label has up to 16 bytes, and no NUL");
        let field = padded.get_mut(..label.len()).filter(|_| !label.contains(&0));
        field.ok_or_else(cause)?.copy_from_slice(label);
        self.edit_superblock(|superblock| superblock.label = padded)
    }

    pub(super) fn volume_stat(&mut self, freeing_bytes: u64) -> Result<VolumeStat> {
        let (counted, superblock, mut state) = (self.count_free(), self.superblock()?, self.state);
        match counted {
            // No file needs the descriptors of the other groups, so the hints will do.
            Err(error) if self.is_read_only && error.is_damage() => {
                state.free_blocks = superblock.free_blocks().min(self.layout.blocks);
                state.free_inodes = superblock.free_inodes.get().min(self.layout.inodes).into();
            }
            counted => counted.map_err(advise_rescue)?,
        }
        let (layout, label) = (&self.layout, superblock.label);
        // Like Linux, leave out what can never hold a file.
        let tables = u64::from(layout.groups) * (layout.inode_table_blocks() + 2);
        let overhead = (0..layout.groups).map(|group| layout.overhead(group).len).sum::<u64>()
            + self.journal.iter().map(|run| run.len).sum::<u64>();
        let blocks = layout.blocks.saturating_sub(layout.first_data_block + tables + overhead);
        let free_blocks = (state.free_blocks + freeing_bytes / layout.block_bytes as u64)
            .min(blocks.max(state.free_blocks));
        Ok(VolumeStat {
            format: layout.features.format_name().to_owned(),
            label: label.into_iter().take_while(|byte| *byte != 0).collect(),
            root: ROOT,
            block_bytes: layout.block_bytes as u32,
            blocks: blocks.max(state.free_blocks),
            free_blocks,
            available_blocks: free_blocks
                .saturating_sub(layout.reserved_blocks + self.metadata_reserve),
            inodes: layout.inodes.into(),
            free_inodes: state.free_inodes,
            name_max_bytes: self.name_max_bytes() as u32,
            disk_bytes: 0,
            read_only: None,
        })
    }
}
