//! Requests that change the volume as a whole.

use keelfs_base::{BlockNo, Errno, Result, Run};
use keelfs_wire::file::{Reply, ScrubCursor};

use super::access::permitted_if;
use super::{Call, Outcome};
use crate::engine::Need;

impl Call<'_> {
    pub(super) fn set_label(&mut self, label: &[u8]) -> Result<()> {
        permitted_if(self.caller.is_root())?;
        self.engine.begin_change()?;
        self.engine.volume.set_label(label)
    }

    pub(super) fn scrub(&mut self, cursor: ScrubCursor) -> Result<Option<ScrubCursor>> {
        permitted_if(self.caller.is_root())?;
        self.engine.begin_change()?;
        self.engine.volume.scrub(cursor)
    }

    pub(super) fn erase_journal(&mut self) -> Result<()> {
        permitted_if(self.caller.is_root())?;
        self.engine.check_writable()?;
        let cache = self.engine.volume.cache();
        if !cache.is_durable(cache.last_change()) {
            return self.engine.wait_for(Need::Commit);
        }
        cache.erase_log()
    }

    /// Each step takes one group. `done_bytes` counts what has been discarded.
    pub(super) fn discard_free(
        &mut self,
        offset: u64,
        len: u64,
        minimum_bytes: u64,
    ) -> Result<Outcome> {
        permitted_if(self.caller.is_root())?;
        self.engine.check_writable()?;
        let cache = self.engine.volume.cache();
        let block_bytes = cache.block_bytes() as u64;
        let start = offset.max(self.end).div_ceil(block_bytes);
        let end = (offset.saturating_add(len) / block_bytes).min(cache.blocks());
        if len < block_bytes || offset / block_bytes >= cache.blocks() {
            return Err(Errno::EINVAL.into());
        }
        if start >= end {
            return Ok(Outcome::Reply(Reply::Length(self.done_bytes)));
        }
        // Until then a power cut could give the freed blocks back to their owners.
        if cache.holds_blocks_back() {
            return self.engine.wait_for(Need::Commit);
        }
        let volume = &mut self.engine.volume;
        let (mut runs, reached) = volume.free_runs(Run::new(BlockNo(start), end - start))?;
        runs.retain(|run| run.len * block_bytes >= minimum_bytes);
        volume.cache().discard(&runs)?;
        let blocks: u64 = runs.iter().map(|run| run.len).sum();
        let done_bytes = self.done_bytes + blocks * block_bytes;
        Ok(Outcome::Partial { done_bytes, end: reached.0 * block_bytes })
    }
}
