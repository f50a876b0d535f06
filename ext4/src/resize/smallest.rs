//! How small a volume can be made.

use keelfs_base::Result;

use super::output::Route;
use super::pass::Pinned;
use super::places::Change;
use super::{ExtResizer, Obstacle, geometry::Geometry};

/// A dry run that fails adds this many blocks, and twice as many each further time.
const FIRST_STEP_BLOCKS: u64 = 4;

/// How much must stay available to every user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spare {
    Bytes(u64),
    /// Of the volume. It must be under a hundred.
    Percent(u8),
}

impl Spare {
    fn free_blocks(self, geometry: &Geometry) -> u64 {
        let layout = &geometry.layout;
        let available = match self {
            Self::Bytes(0) | Self::Percent(0) => return 0,
            Self::Bytes(bytes) => bytes.div_ceil(layout.block_bytes as u64),
            Self::Percent(share) => (layout.blocks * u64::from(share)).div_ceil(100),
        };
        available + layout.reserved_blocks + layout.metadata_reserve()
    }
}

impl ExtResizer<'_> {
    /// The smallest geometry from `blocks` up in which the counts add up.
    fn estimate(&self, mut blocks: u64, spare: Spare) -> Result<Change> {
        let (found, old) = (&self.found, &self.found.layout);
        let journal = found.journal.iter().flat_map(|journal| journal.block_map.runs());
        let file_blocks = found.owned.blocks().saturating_sub(journal.map(|run| run.len).sum());
        let groups = found.used_inodes().div_ceil(old.inodes_per_group.into()).max(1);
        blocks = blocks.max(old.first_data_block + (groups - 1) * old.blocks_per_group + 1);
        // Each turn asks for more, and `at_least` has a limit.
        loop {
            let change = self.rebuilding(self.geometry().at_least(blocks)?, true);
            let geometry = &change.geometry;
            let struck = found.bad_blocks_past(geometry.layout.blocks).map(|run| run.len).sum();
            let needed = (file_blocks.saturating_sub(struck) + geometry.overhead_blocks())
                .saturating_add(change.journal_blocks.unwrap_or(0))
                .saturating_add(spare.free_blocks(geometry));
            if needed <= geometry.layout.blocks {
                return Ok(change);
            }
            blocks = needed;
        }
    }

    /// Takes back so many blocks of the last step, if that works.
    fn tighten(&self, change: Change, blocks: u64, spare: Spare) -> Result<Change> {
        if blocks == 0 {
            return Ok(change);
        }
        let tighter = self.estimate(change.geometry.layout.blocks.saturating_sub(blocks), spare)?;
        let dry_run = self.dry_run(&tighter, Route::Rebuild)?;
        let fits = dry_run.is_ok_and(|it| it.free_blocks >= spare.free_blocks(&tighter.geometry));
        Ok(if fits { tighter } else { change })
    }

    /// The change that leaves the volume smallest, and the file that sets that limit if one does.
    /// To leave `spare`, it can be a growth.
    pub(super) fn smallest(&self, spare: Spare) -> Result<(Change, Option<Pinned>)> {
        let (mut blocks, mut step, mut pinned) = (0, FIRST_STEP_BLOCKS, None);
        loop {
            let change = self.estimate(blocks, spare)?;
            blocks = change.geometry.layout.blocks;
            let old = &self.found.layout;
            let is_enough =
                spare.free_blocks(&self.geometry()) <= old.blocks - self.found.used.blocks();
            if blocks >= old.blocks && is_enough {
                return Ok((self.rebuilding(self.geometry(), false), pinned));
            }
            match self.dry_run(&change, Route::Rebuild)? {
                Ok(dry_run) if dry_run.free_blocks >= spare.free_blocks(&change.geometry) => {
                    let excess = dry_run.free_blocks - spare.free_blocks(&change.geometry);
                    let overshoot = if step == FIRST_STEP_BLOCKS { 0 } else { excess.min(step) };
                    return Ok((self.tighten(change, overshoot, spare)?, pinned));
                }
                Err(Obstacle::Pinned(file)) if file.needs_blocks > blocks => {
                    (blocks, pinned) = (file.needs_blocks, Some(file));
                }
                Err(Obstacle::Pinned(_)) if blocks > old.blocks => return Ok((change, pinned)),
                _ => (blocks, step) = (blocks.saturating_add(step), step.saturating_mul(2)),
            }
        }
    }
}
