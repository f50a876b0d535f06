//! What `keelfs info` says of a volume.

use keelfs_base::{Result, Summary};
use keelfs_xv6::layout::{Layout, ROOT};

use super::Xv6;
use super::open::{decode_layout, read_only_reason};

/// The superblock has no free counts, so they stay zero.
pub fn summarize_head(head: &[u8]) -> Result<Summary> {
    decode_layout(head).map(|layout| summarize(&layout))
}

fn summarize(layout: &Layout) -> Summary {
    Summary {
        format: layout.variant.name().to_owned(),
        block_bytes: layout.block_bytes() as u32,
        blocks: layout.blocks,
        inodes: layout.slots.saturating_sub(ROOT.0).into(),
        read_only: read_only_reason(layout).map(str::to_owned),
        ..Summary::default()
    }
}

impl Xv6 {
    pub(super) fn summary(&mut self) -> Result<Summary> {
        self.count_free()?;
        let mut summary = summarize(&self.layout);
        (summary.free_blocks, summary.free_inodes) =
            (self.state.free_blocks, self.state.free_inodes);
        let header = self.layout.log.start.0 * self.layout.block_bytes() as u64;
        if self.cache.read_raw(header, 4)? != [0; 4] {
            summary.troubles.push("its log needs to be replayed".to_owned());
        }
        Ok(summary)
    }
}
