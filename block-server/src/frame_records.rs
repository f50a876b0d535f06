//! The shared record of each frame: its block, its route, and the sequence number of the step that
//! made this version. Of a block's records, the one with the highest published number is current.
//!
//! fs-server alone writes them, and its successor rebuilds the cache from them. block-server may
//! copy a frame while fs-server runs, and then the record is a sequence lock: fs-server clears it
//! before the frame changes and writes it afterwards, and a copy counts only if the record was the
//! same before and after it. The same record cannot come back meanwhile, since a step's number is
//! used once, and only block-server, which is busy copying, could load the block again.

use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::BlockNo;
use keelfs_wire::Region;
use keelfs_wire::block::FrameNo;
use keelfs_wire::sync::{AtomicU64, fence};

use crate::layout::{FRAMES_USED, Frames};

/// How a version of a block gets to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It is there already.
    Loaded = 1,
    /// Through the log.
    Logged = 2,
    /// Straight home: file data in a block that nothing durable points to yet.
    Direct = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub block: BlockNo,
    pub route: Route,
    pub sequence: u64,
}

pub struct FrameRecords {
    shared: Region,
    frames: Frames,
}

impl FrameRecords {
    pub fn new(shared: Region, frames: Frames) -> Self {
        Self { shared, frames }
    }

    /// The block and the route, or zero; and the sequence number.
    #[inline]
    fn words(&self, frame: FrameNo) -> [&AtomicU64; 2] {
        [0, 8].map(|at| self.shared.word(self.frames.record(frame) + at))
    }

    /// No frame at or above this number has a record.
    pub fn used(&self) -> usize {
        (self.shared.word(FRAMES_USED).load(Acquire) as usize).min(self.frames.count)
    }

    pub fn set_used(&self, frames: usize) {
        self.shared.word(FRAMES_USED).store(frames as u64, Release);
    }

    pub fn read(&self, frame: FrameNo) -> Option<Record> {
        let [label, sequence] = self.words(frame).map(|word| word.load(Acquire));
        let routes = [None, Some(Route::Loaded), Some(Route::Logged), Some(Route::Direct)];
        Some(Record { block: BlockNo(label >> 2), route: routes[label as usize & 3]?, sequence })
    }

    /// Comes after the frame has its contents.
    #[inline]
    pub fn write(&self, frame: FrameNo, record: Record) {
        let [label, sequence] = self.words(frame);
        sequence.store(record.sequence, Release);
        label.store(record.block.0 << 2 | record.route as u64, Release);
    }

    /// Comes before the frame gets other contents.
    #[inline]
    pub fn clear(&self, frame: FrameNo) {
        self.words(frame)[0].store(0, Release);
        // A store orders only what came before it. Without the fence, new contents could show
        // under the old record, to block-server or to a successor.
        fence(Release);
    }

    /// A copy of the block's newest version up to `sequence`, if the cache happens to hold one.
    pub fn copy_newest(&self, block: BlockNo, sequence: u64) -> Option<Vec<u8>> {
        let (frame, before) = (0..self.used() as u32)
            .filter_map(|frame| Some((FrameNo(frame), self.read(FrameNo(frame))?)))
            .filter(|(_, record)| record.block == block && record.sequence <= sequence)
            .max_by_key(|(_, record)| record.sequence)?;
        let bytes = self.shared.to_vec(self.frames.span(frame));
        // Pairs with the fence in `clear`: a copy that saw new contents is followed by a read that
        // sees the old record gone.
        fence(Acquire);
        (self.read(frame) == Some(before)).then_some(bytes)
    }
}
