//! The cache as fs-server uses it: read blocks in place, and change them in steps.
//!
//! A *step* is a change that takes effect entirely or not at all. It writes to *drafts*, which are
//! private copies of blocks. It ends with [`Cache::publish`], whose one atomic store makes all of
//! them current, or with [`Cache::abandon`]. Published steps gather in the open transaction until
//! [`Cache::close_transaction`] hands it to block-server.
//!
//! A borrowed block is valid until the next call, so a step may read any number of
//! blocks. The number that it changes is bounded: loops ask [`Cache::step_has_room`].

mod block_reader;
mod blocking;
mod freed;
mod io;
mod link;
#[cfg(all(test, feature = "loom"))]
mod loom_tests;
mod read_ahead;
mod table;
mod transaction;

use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_wire::block::{FrameNo, Geometry, MAX_FRAMES};
use keelfs_wire::{Context, Counter, Limits, Memory, Region, Window};

use crate::frame_records::Route;
use crate::layout::{DURABLE, Frames, PUBLISHED};
use blocking::Blocking;
pub use blocking::{Awaited, Interruption};
use freed::Freed;
pub use link::Link;
use read_ahead::ReadAhead;
use table::{Entry, SCAN_BATCH_FRAMES, State, Table, USES_TO_KEEP, Visibility};

/// Fewer frames than this cannot hold a read and its read-ahead.
const MIN_FRAMES: usize = 8;
/// The most that one read or write to block-server moves.
const TRANSFER_MAX_BYTES: usize = 512 << 10;
/// Freeing so many takes about a millisecond, for which other clients wait.
const STEP_FREES_MAX_RUNS: usize = 256;

/// Says what a block has been checked to be, so that its checksum is verified once and not on
/// every use. It must not be zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VerifiedAs(pub u64);

struct Draft {
    frame: FrameNo,
    replaces: Option<FrameNo>,
}

pub struct Cache {
    link: Link,
    memory: Window,
    frames: Frames,
    blocks: u64,
    /// Where a step ends must not depend on the disk's speed.
    is_reproducible: bool,
    has_commit_timer: bool,
    table: Table,
    freed: Freed,
    read_ahead: ReadAhead,
    /// The most frames in one transfer.
    transfer_frames: usize,
    step_blocks: usize,
    step_data_blocks: usize,

    drafts: Vec<Draft>,
    logged_drafts: usize,
    /// The logged drafts whose blocks are not in the open transaction yet.
    growth: usize,
    /// How many runs the step has freed, before neighbours are joined.
    frees: usize,

    /// The blocks of the open transaction.
    logged: Vec<BlockNo>,
    /// The most that `logged` may hold.
    capacity: usize,
    /// New file data that has not been handed to block-server.
    direct: Vec<BlockNo>,
    /// Sequence numbers, each no later than the one before it.
    published: u64,
    last_change: u64,
    closed: u64,
    durable: u64,
    blocking: Blocking,
    hits: u64,
}

impl Cache {
    /// Opens the volume, which recovers its log, and takes over what a predecessor published.
    #[allow(unsafe_code)]
    pub fn open(mut link: Link, region: Region, geometry: &Geometry) -> Result<Self> {
        let log_capacity = link.open(geometry)? as usize;
        let frames = Frames::new(region.size(), geometry.block_bytes);
        if frames.count < MIN_FRAMES {
            return Err(too_small());
        }
        let [published, durable] = [PUBLISHED, DURABLE].map(|at| region.word(at).load(SeqCst));
        let host = link.context.host.clone();
        let table = Table::recover(&*host, region.clone(), frames, published, durable);
        let (mut logged, mut direct) = (Vec::new(), Vec::new());
        for entries in table.entries().chunks(SCAN_BATCH_FRAMES as usize) {
            host.kill_point();
            for entry in entries.iter().filter(|entry| entry.state == State::Dirty) {
                let queue = if entry.route == Route::Logged { &mut logged } else { &mut direct };
                queue.push(entry.block);
            }
        }
        let transfer_of = |count: usize| {
            (TRANSFER_MAX_BYTES / frames.block_bytes).min(count / 16).clamp(1, MAX_FRAMES)
        };
        // One transaction is open while another commits, and the rest of the cache works.
        let capacity_of = |count: usize| log_capacity.min(count / 3);
        // Where steps end decides where blocks go, so a reproducible volume's are the smallest cache's.
        let smallest = Memory::cache_overhead_bytes() + Limits::MIN_CACHE_BYTES;
        let step_frames = match geometry.reproducible {
            true => Frames::new(smallest, frames.block_bytes).count.min(frames.count),
            false => frames.count,
        };
        let transfer_frames = transfer_of(frames.count);
        // SAFETY: the other servers write only frames that are `Loading`, which nobody borrows, and
        // only drafts, which no request names, are borrowed to write. A volume has one fs-server.
        let memory = unsafe { Window::new(region.clone()) };
        let mut cache = Self {
            link,
            memory,
            frames,
            blocks: geometry.blocks,
            is_reproducible: geometry.reproducible,
            has_commit_timer: true,
            table,
            freed: Freed::recover(region, published, durable, || host.kill_point()),
            read_ahead: ReadAhead::new(transfer_frames as u64),
            transfer_frames,
            step_blocks: (capacity_of(step_frames) / 3).clamp(1, MAX_FRAMES),
            step_data_blocks: transfer_of(step_frames),
            drafts: Vec::new(),
            logged_drafts: 0,
            growth: 0,
            frees: 0,
            capacity: capacity_of(frames.count),
            published,
            last_change: if logged.is_empty() && direct.is_empty() { durable } else { published },
            closed: durable,
            durable,
            logged,
            direct,
            blocking: Blocking::default(),
            hits: 0,
        };
        cache.start_write_back();
        Ok(cache)
    }

    pub fn context(&self) -> &Context {
        &self.link.context
    }

    #[inline]
    pub fn block_bytes(&self) -> usize {
        self.frames.block_bytes
    }

    /// The size of the volume.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Reads a block of metadata.
    #[inline]
    pub fn read(&mut self, block: BlockNo) -> Result<&[u8]> {
        let frame = self.fetch(Run::new(block, 1), USES_TO_KEEP)?;
        Ok(self.memory.bytes(self.frames.span(frame)))
    }

    /// Reads a block of metadata, and checks it unless it has been verified as this already.
    #[inline]
    pub fn read_checked<E: From<Error>>(
        &mut self,
        block: BlockNo,
        verified_as: VerifiedAs,
        check: impl FnOnce(&[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<&[u8], E> {
        let frame = self.fetch(Run::new(block, 1), USES_TO_KEEP)?;
        let bytes = self.memory.bytes(self.frames.span(frame));
        if self.table[frame].verified_as != verified_as.0 {
            check(bytes)?;
            self.table[frame].verified_as = verified_as.0;
        }
        Ok(bytes)
    }

    /// Reads the first block of a run of file data that the caller will read all of.
    #[inline]
    pub fn read_data(&mut self, run: Run) -> Result<&[u8]> {
        let frame = self.fetch(run, 1)?;
        Ok(self.memory.bytes(self.frames.span(frame)))
    }

    /// Drafts a change to a block that is in use. The block stays verified.
    ///
    /// This serves file data too. An overwrite goes through the log, because in place it could
    /// be torn, or reach the disk before steps that came earlier.
    #[inline]
    pub fn modify(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        self.copy_to_draft(block, None)
    }

    /// Like [`Self::modify`], for file data that is overwritten in place because there is no log.
    pub fn modify_data(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        self.copy_to_draft(block, Some(Route::Direct))
    }

    #[inline]
    fn copy_to_draft(&mut self, block: BlockNo, route: Option<Route>) -> Result<&mut [u8]> {
        let mut frame = self.fetch(Run::new(block, 1), USES_TO_KEEP)?;
        if self.table[frame].state != State::Draft {
            let original = frame;
            frame = self.draft(block, route.unwrap_or_else(|| self.route_for_change(block)))?;
            self.memory.copy(self.frames.span(original), self.frames.span(frame).offset);
            self.table[frame].verified_as = self.table[original].verified_as;
        }
        Ok(self.memory.bytes_mut(self.frames.span(frame)))
    }

    /// Like [`Self::modify`], for a caller that will write every byte.
    pub fn overwrite(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        self.replace(block, self.route_for_change(block))
    }

    /// Like [`Self::modify`], but drafts nothing if `edit` leaves the block as it is.
    pub fn revise(&mut self, block: BlockNo, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        let before = self.read(block)?;
        let mut after = before.to_vec();
        edit(&mut after);
        if after != before {
            self.modify(block)?.copy_from_slice(&after);
        }
        Ok(())
    }

    /// Drafts a block of metadata that holds zeros, whatever the disk holds.
    pub fn create(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        let bytes = self.replace(block, Route::Logged)?;
        bytes.fill(0);
        Ok(bytes)
    }

    /// Drafts the data of a block that was free or unwritten, or that no log protects. It bypasses the log. The
    /// caller must write every byte.
    pub fn create_data(&mut self, block: BlockNo) -> Result<&mut [u8]> {
        self.replace(block, Route::Direct)
    }

    /// Notes that the step frees these blocks.
    pub fn free(&mut self, run: Run) {
        self.freed.add(run);
        self.frees += 1;
    }

    /// What the step being built has freed.
    pub fn freed_by_drafts(&self) -> &[Run] {
        self.freed.draft()
    }

    /// The first blocks that reach into `run` and must not be allocated yet, because they were
    /// freed by a transaction that is not durable.
    pub fn first_held_back(&self, run: Run) -> Option<Run> {
        self.freed.first_overlap(run)
    }

    /// Whether a commit would make more blocks available.
    pub fn holds_blocks_back(&self) -> bool {
        self.freed.awaits_commit()
    }

    /// Whether a long operation should do more in this step. It always does something, and so
    /// must leave room for a few blocks more.
    pub fn step_has_room(&self) -> bool {
        self.logged_drafts < self.step_blocks()
            && self.frees < STEP_FREES_MAX_RUNS
            && (self.is_reproducible || !self.blocking.should_end_step())
    }

    /// The most blocks that one step may [`Self::modify`] in a loop.
    pub fn step_blocks(&self) -> usize {
        self.step_blocks
    }

    /// The most blocks that one step may [`Self::create_data`].
    pub fn step_data_blocks(&self) -> usize {
        self.step_data_blocks
    }

    fn route_for_change(&self, block: BlockNo) -> Route {
        let is_new_data = |entry: &Entry| {
            entry.route == Route::Direct
                && (entry.sequence > self.closed || entry.state == State::Draft)
        };
        match self.table.find(block) {
            Some(frame) if is_new_data(&self.table[frame]) => Route::Direct,
            _ => Route::Logged,
        }
    }

    fn replace(&mut self, block: BlockNo, route: Route) -> Result<&mut [u8]> {
        self.check_bounds(block)?;
        let frame = match self.table.find(block) {
            Some(frame) if self.table[frame].state == State::Draft => frame,
            _ => self.draft(block, route)?,
        };
        self.table[frame].verified_as = 0;
        Ok(self.memory.bytes_mut(self.frames.span(frame)))
    }

    fn draft(&mut self, block: BlockNo, mut route: Route) -> Result<FrameNo> {
        let mut replaces = self.table.find(block);
        if let Some(loading) = replaces.take_if(|it| self.table[*it].state == State::Loading) {
            self.table.forget(loading);
        }
        // Shadowing it first keeps it from being evicted to make room for its own copy.
        replaces.into_iter().for_each(|old| self.table[old].visibility = Visibility::Shadowed);
        let frame = self.take_frame().inspect_err(|_| {
            replaces.into_iter().for_each(|old| self.table[old].visibility = Visibility::Current);
        })?;
        let is_absorbed = replaces.is_some_and(|old| {
            self.table[old].state == State::Dirty && self.table[old].route == Route::Logged
        });
        if is_absorbed {
            route = Route::Logged;
        }
        if route == Route::Logged {
            self.logged_drafts += 1;
            self.growth += usize::from(!is_absorbed);
        }
        let streamed = route == Route::Direct;
        let uses = if streamed { 0 } else { USES_TO_KEEP };
        self.table
            .install(frame, Entry { streamed, uses, ..Entry::new(block, route, State::Draft) });
        self.drafts.push(Draft { frame, replaces });
        Ok(frame)
    }

    fn check_bounds(&self, block: BlockNo) -> Result<()> {
        if block.0 >= self.blocks {
            let what = format_args!("block {block} is past the end of the volume");
            return Err(Error::corrupt(what));
        }
        Ok(())
    }

    /// The frame that holds the first block of `run`.
    #[inline]
    fn fetch(&mut self, run: Run, uses: u8) -> Result<FrameNo> {
        let frame = match self.table.find(run.start) {
            Some(frame) if self.table[frame].uses > 0 => {
                self.hits += 1;
                frame
            }
            _ => self.fetch_first_use(run, uses == USES_TO_KEEP)?,
        };
        let entry = &mut self.table[frame];
        entry.uses = (entry.uses + uses).min(USES_TO_KEEP);
        Ok(frame)
    }

    /// Adds the private tallies to the control page.
    pub fn report_counters(&mut self) {
        let control_page = &self.link.context.control_page;
        control_page.count(Counter::CacheHits, std::mem::take(&mut self.hits));
        control_page.count(Counter::CacheEvictions, std::mem::take(&mut self.table.evictions));
    }
}

fn too_small() -> Error {
    Error::new(Errno::ENOMEM, "the cache is too small for this image; raise --cache")
}
