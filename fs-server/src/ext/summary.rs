//! What `keelfs info` says of a volume.

use keelfs_base::{Result, Summary};
use keelfs_ext4::layout::Layout;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};

use super::Ext;

/// From the start of a disk, which may hold a superblock that keelfs would refuse.
pub fn summarize_head(head: &[u8]) -> Result<Summary> {
    Superblock::parse(head, superblock::OFFSET as usize).map(|it| summarize(&it))
}

fn summarize(superblock: &Superblock) -> Summary {
    let (features, state) = (superblock.features(), superblock.state.get());
    let layout = Layout::new(superblock);
    let troubles = [
        (features.contains(Features::NEEDS_RECOVERY), "its journal needs to be replayed"),
        (state & STATE_CLEAN == 0, "it was not closed cleanly"),
        (state & STATE_ERRORS != 0, "it is marked as having errors"),
        (superblock.last_orphan != 0, "it has orphans to delete"),
        (layout.as_ref().is_err_and(|it| it.is_corruption()), "its superblock is damaged"),
    ];
    Summary {
        format: features.format_name().to_owned(),
        label: superblock.label.into_iter().take_while(|byte| *byte != 0).collect(),
        uuid: Some(superblock.uuid),
        features: features.names().split_terminator(", ").map(str::to_owned).collect(),
        block_bytes: 1024u32.checked_shl(superblock.log_block_kib.get()).unwrap_or(0),
        blocks: superblock.blocks(),
        free_blocks: superblock.free_blocks(),
        inodes: superblock.inodes.get().into(),
        free_inodes: superblock.free_inodes.get().into(),
        troubles: troubles.iter().filter(|it| it.0).map(|it| it.1.to_owned()).collect(),
        serial: None,
        read_only: layout.map_or_else(|error| Some(error.to_string()), |it| it.read_only_reason()),
    }
}

impl Ext {
    pub(super) fn summary(&mut self) -> Result<Summary> {
        self.journal_damage.clone().map_or(Ok(()), Err)?;
        let mut summary = summarize(&self.opened_superblock()?);
        self.count_free()?;
        (summary.free_blocks, summary.free_inodes) =
            (self.state.free_blocks, self.state.free_inodes);
        summary.read_only = self.read_only_reason.clone();
        if self.has_journal_error {
            summary.troubles.push("its journal was aborted after errors".to_owned());
        }
        Ok(summary)
    }

    /// A replay in memory may give a copy from before the journal was marked as in use.
    fn opened_superblock(&mut self) -> Result<Superblock> {
        let home = self.cache.read_raw(superblock::OFFSET, superblock::BYTES)?;
        let (home, mut replayed) = (Superblock::parse(&home, 0)?, self.superblock()?);
        if home.features().contains(Features::NEEDS_RECOVERY) {
            super::open::carry_marks(&home, &mut replayed);
        }
        Ok(replayed)
    }
}
