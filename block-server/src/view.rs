//! Where each block's committed contents lie: at home, or in the log.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_wire::Region;

use crate::frame_records::FrameRecords;
use crate::layout::{DURABLE, Frames};
use crate::overlay::Overlay;

/// The store changes it, and reads that pass a commit look at it meanwhile.
pub struct View {
    pub blocks: u64,
    pub frames: Frames,
    /// It is never borrowed for a change while the disk is waited for.
    pub overlay: RefCell<Overlay>,
}

impl View {
    pub fn offset(&self, run: Run) -> Result<u64> {
        if run.end().0 > self.blocks {
            return Err(Error::new(Errno::EFAULT, "the request is past the end of the volume"));
        }
        Ok(run.start.0 * self.frames.block_bytes as u64)
    }

    /// A block's committed contents, if the cache happens to hold them. `committed` may be ahead of
    /// the shared sequence number.
    pub fn cached(&self, cache: &Region, block: BlockNo, committed: u64) -> Option<Vec<u8>> {
        let durable = cache.word(DURABLE).load(SeqCst).max(committed);
        FrameRecords::new(cache.clone(), self.frames).copy_newest(block, durable)
    }
}
