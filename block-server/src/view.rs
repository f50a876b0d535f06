//! Where each block's committed contents lie: at home, or in the log.

use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_wire::Region;
use keelfs_wire::block::FrameNo;

use crate::layout::{DURABLE, FRAMES_USED, Frames};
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

    /// A block's committed contents, if the cache happens to hold them. fs-server may reuse the
    /// frame at any time, but clears its record first. `committed` may be ahead of the shared sequence number.
    pub fn cached(&self, cache: &Region, block: BlockNo, committed: u64) -> Option<Vec<u8>> {
        let record =
            |frame| [0, 8].map(|at| cache.word(self.frames.record(frame) + at).load(SeqCst));
        let [durable, used] = [DURABLE, FRAMES_USED].map(|at| cache.word(at).load(SeqCst));
        let durable = durable.max(committed);
        let frames = (0..used.min(self.frames.count as u64) as u32).map(FrameNo);
        let (frame, before) = frames
            .map(|frame| (frame, record(frame)))
            .filter(|(_, [label, sequence])| {
                *label != 0 && label >> 2 == block.0 && *sequence <= durable
            })
            .max_by_key(|(_, [_, sequence])| *sequence)?;
        let bytes = cache.to_vec(self.frames.span(frame));
        fence(SeqCst);
        (record(frame) == before).then_some(bytes)
    }
}
