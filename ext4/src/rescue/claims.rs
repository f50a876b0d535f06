//! The blocks that have an owner. Damage can give one block to any number of files, or to one file
//! any number of times. So only a few disks' worth may be claimed again, which bounds all that is
//! read and written.

use keelfs_base::{BlockNo, Run};

use crate::run_set::RunSet;

#[derive(Default)]
pub struct Claims {
    /// The volume's own tables.
    pub tables: RunSet,
    owned: RunSet,
    shared: RunSet,
    spare_blocks: u64,
}

impl Claims {
    /// Starts a walk over the files. It remembers which blocks an earlier one found to be shared.
    pub fn restart(&mut self, spare_blocks: u64) {
        (self.owned, self.spare_blocks) = (self.tables.clone(), spare_blocks);
    }

    /// Whether the run may be read.
    pub fn claim(&mut self, run: Run) -> bool {
        if self.spare_blocks == 0 && self.owned.overlaps(run) {
            return false;
        }
        for again in self.owned.within(run) {
            self.spare_blocks = self.spare_blocks.saturating_sub(again.len);
            self.shared.insert(again);
        }
        self.owned.insert(run);
        true
    }

    pub fn first_shared(&self, run: Run) -> Option<BlockNo> {
        self.shared.within(run).next().map(|run| run.start)
    }
}
