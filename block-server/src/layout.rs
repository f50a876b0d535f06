//! Where things lie in the cache region. Each word has one writer, named in its comment.

use keelfs_base::{Errno, Error, Result};
use keelfs_wire::block::FrameNo;
use keelfs_wire::{Memory, Span};

/// fs-server: the sequence number of the last published step. Storing it is the publication.
pub const PUBLISHED: usize = 0;
/// fs-server: no frame at or above this number has been used.
pub const FRAMES_USED: usize = 8;
/// fs-server: the time of day, in milliseconds, of the oldest change in the open transaction.
pub const OPENED_AT: usize = 16;
/// block-server: every step up to this sequence number is on the disk.
pub const DURABLE: usize = 128;
/// block-server: the length of the saved geometry, or zero before the volume is open.
pub const GEOMETRY_LEN: usize = 136;
/// block-server: the features that the journal had when it was first opened, or zero before.
pub const FOUND_FEATURES: usize = 144;
/// block-server: not zero once any incarnation has begun to open the volume.
pub const OPEN_BEGUN: usize = 152;
/// block-server: which copy of the journal's superblock the saved scan holds, or zero for none.
pub const SAVED_SCAN_SUPERBLOCK: usize = 160;
/// block-server: the length of the saved scan's notes, or zero for none.
pub const SAVED_SCAN_LEN: usize = 168;
/// block-server: the geometry, kept so that a successor can replay the log by itself, and after
/// it the saved scan of the journal.
pub const GEOMETRY: Span = Span::new(4096, (1 << 20) - 4096);
/// fs-server: the runs freed by the open transaction, as three words each: sequence number, start,
/// length.
pub const FREED: Span = Span::new(1 << 20, 768 << 10);
pub const FREED_RECORD_BYTES: usize = 24;
/// block-server: a bit for each block that [may be in the log](crate::logged).
pub const LOGGED: Span = Span::new(FREED.end(), 256 << 10);
/// block-server: buffers for the log's own blocks.
pub const STAGING: Span = Span::new(2 << 20, 2 << 20);

const _: () = assert!(STAGING.end() == Memory::cache_overhead_bytes());

/// fs-server: two words for each frame, which say what it holds.
const RECORD_BYTES: usize = 16;

/// The rest of the region, divided once the block size is known.
#[derive(Clone, Copy, Debug)]
pub struct Frames {
    pub count: usize,
    pub block_bytes: usize,
    start: usize,
}

impl Frames {
    pub fn new(region_bytes: usize, block_bytes: usize) -> Self {
        let room = region_bytes.saturating_sub(STAGING.end() + 4096);
        let count = room / (block_bytes + RECORD_BYTES);
        let start = STAGING.end() + (count * RECORD_BYTES).next_multiple_of(4096);
        Self { count, block_bytes, start }
    }

    #[inline]
    pub fn record(&self, frame: FrameNo) -> usize {
        STAGING.end() + frame.0 as usize * RECORD_BYTES
    }

    #[inline]
    pub fn span(&self, frame: FrameNo) -> Span {
        Span::new(self.start + frame.0 as usize * self.block_bytes, self.block_bytes)
    }

    /// The span of a frame that a request names.
    pub fn checked_span(&self, frame: FrameNo) -> Result<Span> {
        if frame.0 as usize >= self.count {
            return Err(Error::new(Errno::EFAULT, "the request names a frame outside the cache"));
        }
        Ok(self.span(frame))
    }
}
