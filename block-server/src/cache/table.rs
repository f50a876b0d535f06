//! Which frame holds which block, and which frame to give up next.
//!
//! The table is private, and can be rebuilt from the shared [`FrameRecords`].

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use keelfs_base::BlockNo;
use keelfs_wire::block::FrameNo;
use keelfs_wire::{Host, Region, Span};
use rustc_hash::FxHashMap;

use crate::frame_records::{FrameRecords, Record, Route};
use crate::layout::Frames;

/// Streamed data may hold this much before it reuses its own frames. That keeps it from
/// flushing the metadata out, and keeps its frames in the processor's cache.
const STREAM_MAX_BYTES: usize = 3 << 20;
/// Frames that have never been used get their memory in batches of this size.
const POPULATE_BYTES: usize = 128 << 10;
/// A frame with this many uses is not part of a stream any more.
pub const USES_TO_KEEP: u8 = 2;
/// A recovery passes a kill point after reading this many records, to show that it is alive.
pub const SCAN_BATCH_FRAMES: u32 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    /// Part of the step being built. Only drafts are ever written to.
    Draft,
    /// Published, and not yet handed to block-server.
    Dirty,
    Loading,
    Storing,
    /// Its write failed, so this is the only copy.
    WriteFailed,
    Clean,
}

/// Whether the table leads to a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Current,
    /// Hidden by a draft, and current again if the draft is abandoned.
    Shadowed,
    /// Replaced. It is freed when block-server has finished with it.
    Retired,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub block: BlockNo,
    pub sequence: u64,
    pub route: Route,
    pub state: State,
    pub visibility: Visibility,
    /// What the contents have been checked to be; zero for nothing.
    pub verified_as: u64,
    pub uses: u8,
    /// Part of a sequential transfer.
    pub streamed: bool,
}

impl Entry {
    pub fn new(block: BlockNo, route: Route, state: State) -> Self {
        let visibility = Visibility::Current;
        Self {
            block,
            sequence: 0,
            route,
            state,
            visibility,
            verified_as: 0,
            uses: 0,
            streamed: false,
        }
    }

    pub fn is_evictable(&self) -> bool {
        self.state == State::Clean && self.visibility == Visibility::Current
    }
}

pub struct Table {
    shared: Region,
    records: FrameRecords,
    frames: Frames,
    entries: Vec<Entry>,
    current: FxHashMap<BlockNo, FrameNo>,
    /// A stack, so that the frame freed last, which is the warmest, is used first.
    free: Vec<FrameNo>,
    /// Clean streamed frames, oldest first. An item is stale if the frame has moved on.
    stream: VecDeque<(FrameNo, BlockNo)>,
    clock_hand: usize,
    pub evictions: u64,
}

impl Table {
    /// Rebuilds the table from the records, dropping what was never published.
    pub fn recover(
        host: &dyn Host,
        shared: Region,
        frames: Frames,
        published: u64,
        durable: u64,
    ) -> Self {
        let records = FrameRecords::new(shared.clone(), frames);
        let used = records.used();
        let mut table = Self {
            shared,
            records,
            frames,
            entries: Vec::with_capacity(used),
            current: FxHashMap::with_capacity_and_hasher(used, Default::default()),
            free: Vec::new(),
            stream: VecDeque::new(),
            clock_hand: 0,
            evictions: 0,
        };
        for frame in (0..used as u32).map(FrameNo) {
            table.entries.push(Entry::new(BlockNo(0), Route::Loaded, State::Free));
            let record = table.records.read(frame);
            let rival = record.and_then(|record| table.find(record.block));
            let newest = record.filter(|&Record { sequence, .. }| {
                sequence <= published && rival.is_none_or(|it| table[it].sequence < sequence)
            });
            let drops_record = record != newest || rival.is_some();
            if drops_record || frame.0.is_multiple_of(SCAN_BATCH_FRAMES) {
                host.kill_point();
            }
            match newest {
                Some(Record { block, route, sequence }) => {
                    let is_dirty = sequence > durable && route != Route::Loaded;
                    let state = if is_dirty { State::Dirty } else { State::Clean };
                    table.install(frame, Entry { sequence, ..Entry::new(block, route, state) });
                    rival.into_iter().for_each(|older| table.release(older));
                }
                None => table.release(frame),
            }
        }
        table
    }

    #[inline]
    pub fn find(&self, block: BlockNo) -> Option<FrameNo> {
        self.current.get(&block).copied()
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Makes a taken frame the one that its block leads to. Returns the one before it.
    #[inline]
    pub fn install(&mut self, frame: FrameNo, entry: Entry) -> Option<FrameNo> {
        self[frame] = entry;
        self.current.insert(entry.block, frame)
    }

    /// Writes the frame's shared record.
    #[inline]
    pub fn record(&self, frame: FrameNo, route: Route) {
        let Entry { block, sequence, .. } = self[frame];
        self.records.write(frame, Record { block, route, sequence });
    }

    /// Frees a frame that the table no longer leads to.
    #[inline]
    pub fn release(&mut self, frame: FrameNo) {
        self.records.clear(frame);
        self[frame].state = State::Free;
        self.free.push(frame);
    }

    /// Frees a replaced frame, now or when block-server has finished with it.
    #[inline]
    pub fn retire(&mut self, frame: FrameNo) {
        match self[frame].state {
            State::Loading | State::Storing => self[frame].visibility = Visibility::Retired,
            _ => self.release(frame),
        }
    }

    /// Drops a current frame.
    pub fn forget(&mut self, frame: FrameNo) {
        self.current.remove(&self.entries[frame.0 as usize].block);
        self.retire(frame);
    }

    pub fn mark_clean(&mut self, frame: FrameNo) {
        self[frame].state = State::Clean;
        if self[frame].streamed {
            if self.stream.len() == self.frames.count {
                self.stream.pop_front();
            }
            self.stream.push_back((frame, self[frame].block));
        }
    }

    /// A frame to fill, or `None` if all are busy.
    #[inline]
    pub fn take(&mut self) -> Option<FrameNo> {
        if self.free.is_empty() {
            self.refill();
        }
        self.free.pop()
    }

    fn refill(&mut self) {
        let stream_max = (STREAM_MAX_BYTES / self.frames.block_bytes).min(self.frames.count / 2);
        let mut victim = self.oldest_streamed(stream_max);
        if victim.is_none() && self.entries.len() < self.frames.count {
            let frame = FrameNo(self.entries.len() as u32);
            self.populate_from(frame);
            self.free.push(frame);
            self.entries.push(Entry::new(BlockNo(0), Route::Loaded, State::Free));
            return self.records.set_used(self.entries.len());
        }
        victim = victim.or_else(|| self.least_used());
        if let Some(victim) = victim {
            self.evictions += 1;
            self.forget(victim);
        }
    }

    fn populate_from(&self, frame: FrameNo) {
        let batch = (POPULATE_BYTES / self.frames.block_bytes).max(1);
        if (frame.0 as usize).is_multiple_of(batch) {
            let len = batch.min(self.frames.count - frame.0 as usize) * self.frames.block_bytes;
            self.shared.populate(Span::new(self.frames.span(frame).offset, len));
        }
    }

    fn oldest_streamed(&mut self, keep: usize) -> Option<FrameNo> {
        while self.stream.len() > keep {
            let (frame, block) = self.stream.pop_front()?;
            let entry = &self[frame];
            if entry.block == block && entry.is_evictable() && entry.uses < USES_TO_KEEP {
                return Some(frame);
            }
        }
        None
    }

    /// The clock algorithm: each sweep of the hand takes one use from every frame.
    fn least_used(&mut self) -> Option<FrameNo> {
        for _ in 0..self.entries.len() * (usize::from(USES_TO_KEEP) + 1) {
            self.clock_hand = (self.clock_hand + 1) % self.entries.len();
            let entry = &mut self.entries[self.clock_hand];
            if entry.is_evictable() && entry.uses == 0 {
                return Some(FrameNo(self.clock_hand as u32));
            }
            entry.uses = entry.uses.saturating_sub(1);
        }
        None
    }
}

impl Index<FrameNo> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, frame: FrameNo) -> &Entry {
        &self.entries[frame.0 as usize]
    }
}

impl IndexMut<FrameNo> for Table {
    #[inline]
    fn index_mut(&mut self, frame: FrameNo) -> &mut Entry {
        &mut self.entries[frame.0 as usize]
    }
}
