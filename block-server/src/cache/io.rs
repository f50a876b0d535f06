//! Frames on their way from or to block-server.

use std::time::Duration;

use keelfs_base::{BlockNo, Error, Result, Run, Timestamp};
use keelfs_wire::block::{FrameNo, MAX_RUNS, Request};
use keelfs_wire::{Counter, Service};

use super::link::{InFlight, Job};
use super::table::{Entry, State, Visibility};
use super::{Cache, too_small};
use crate::frame_records::Route;

/// Zero if the clock has been set back.
fn between(earlier: Timestamp, later: Timestamp) -> Duration {
    let since_epoch = |time: Timestamp| Duration::new(time.seconds.max(0) as u64, time.nanoseconds);
    since_epoch(later).saturating_sub(since_epoch(earlier))
}

impl Cache {
    /// The slow path of a read: a miss, or a block that has not been used since it arrived.
    pub(super) fn fetch_first_use(&mut self, wanted: Run, is_metadata: bool) -> Result<FrameNo> {
        let block = wanted.start;
        self.check_bounds(block)?;
        self.link.context.host.kill_point();
        let found = self.table.find(block);
        if found.is_none_or(|frame| self.table[frame].state == State::Loading) {
            self.check_commit_due()?;
        }
        if let Some(frame) = found {
            self.hits += 1;
            if self.table[frame].route == Route::Loaded
                && let Some(next) = self.read_ahead.on_first_use(block)
            {
                self.start_loading(next, true, 0)?;
            }
        } else {
            self.link.context.control_page.count(Counter::CacheMisses, 1);
            let (run, streamed) = self.read_ahead.on_miss(wanted);
            self.start_loading(run, streamed, 1)?;
            if is_metadata && !streamed {
                self.start_loading(self.read_ahead.around(block), false, 0)?;
            }
        }
        self.check_parking(block)?;
        self.blocking.note_first_use();
        if let Ok(frame) = self.await_loaded(block) {
            return Ok(frame);
        }
        // The error may have been in a neighbour that nobody needs.
        self.start_loading(Run::new(block, 1), false, 1)?;
        self.await_loaded(block).map_err(|error| error.unwrap_or_else(too_small))
    }

    fn await_loaded(&mut self, block: BlockNo) -> std::result::Result<FrameNo, Option<Error>> {
        let mut error = None;
        loop {
            match self.table.find(block) {
                Some(frame) if self.table[frame].state != State::Loading => return Ok(frame),
                Some(_) => error = self.finish_one().err(),
                None => return Err(error),
            }
        }
    }

    /// Asks for blocks that will be read soon, up to [`Self::prefetch_blocks`] of them. If one
    /// cannot be loaded, its reader finds out.
    pub fn prefetch(&mut self, run: Run) -> Result<()> {
        let (len, step) = (run.len.min(self.prefetch_blocks()), self.transfer_frames);
        (0..len).step_by(step).try_for_each(|done| {
            self.start_loading(Run::new(run.start + done, (len - done).min(step as u64)), false, 0)
        })
    }

    /// Says that a run will not be read again, so that its frames are the next to be filled. A
    /// frame's first use costs more than reading into it from a fast disk.
    pub fn evict(&mut self, run: Run) {
        for block in (run.start.0..run.end().0).map(BlockNo) {
            let frame = self.table.find(block).filter(|it| self.table[*it].is_evictable());
            frame.into_iter().for_each(|frame| self.table.forget(frame));
        }
    }

    /// How many blocks can wait for their reader without pushing each other out.
    pub fn prefetch_blocks(&self) -> u64 {
        self.frames.count as u64 / 8
    }

    /// Asks for the blocks of `run` that are absent. Only the first `needed` wait for a frame.
    fn start_loading(&mut self, run: Run, streamed: bool, needed: u64) -> Result<()> {
        let mut start = run.start;
        let mut frames = Vec::new();
        for block in (run.start.0..run.end().0.min(self.blocks)).map(BlockNo) {
            if self.table.find(block).is_some() {
                self.submit_load(start, std::mem::take(&mut frames))?;
                start = block + 1;
                continue;
            }
            let is_needed = block < run.start + needed;
            let frame = if is_needed { Some(self.take_frame()?) } else { self.table.take() };
            let Some(frame) = frame else { break };
            let entry = Entry { streamed, ..Entry::new(block, Route::Loaded, State::Loading) };
            self.table.install(frame, entry);
            frames.push(frame);
            self.link.context.control_page.count(Counter::ReadAheadBlocks, u64::from(!is_needed));
        }
        self.submit_load(start, frames)
    }

    fn submit_load(&mut self, start: BlockNo, frames: Vec<FrameNo>) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let job = Job::Load { start, since: self.link.context.host.now() };
        self.submit(&Request::Read { start, frames: frames.clone() }, job, frames)
    }

    /// A frame to fill. If all are busy, this waits for one.
    #[inline]
    pub(super) fn take_frame(&mut self) -> Result<FrameNo> {
        loop {
            if let Some(frame) = self.table.take() {
                return Ok(frame);
            }
            if self.link.server.client().is_idle() {
                return Err(too_small());
            }
            self.reap_one();
        }
    }

    /// Hands new file data to block-server: all of it, or only what makes full transfers.
    pub(super) fn write_back(&mut self, all: bool) -> Result<()> {
        while self.direct.len() >= if all { 1 } else { self.transfer_frames } {
            let batch = self.direct.len().min(self.transfer_frames);
            let homes: Vec<_> = self.direct.drain(..batch).collect();
            let blocks = self.claim(homes, Route::Direct);
            if blocks.is_empty() {
                continue;
            }
            let frames = blocks.iter().map(|(_, frame)| *frame).collect();
            self.submit(&Request::Write { blocks }, Job::Write, frames)?;
            while self.writes_in_flight() > self.blocking.writes_in_flight_max() {
                self.reap_one();
            }
        }
        Ok(())
    }

    /// Marks the dirty frames of `homes` as being stored, and lists them in block order. What
    /// the open transaction has freed again need not be stored at all.
    pub(super) fn claim(&mut self, homes: Vec<BlockNo>, route: Route) -> Vec<(BlockNo, FrameNo)> {
        let mut claimed = Vec::with_capacity(homes.len());
        for home in homes {
            let Some(frame) = self.table.find(home) else { continue };
            if self.table[frame].state != State::Dirty || self.table[frame].route != route {
                continue;
            }
            if self.freed.is_in_open_transaction(home) {
                self.table.forget(frame);
            } else {
                self.table[frame].state = State::Storing;
                claimed.push((home, frame));
            }
        }
        claimed.sort_unstable();
        claimed
    }

    pub(super) fn submit(
        &mut self,
        request: &Request,
        job: Job,
        frames: Vec<FrameNo>,
    ) -> Result<()> {
        // One slot stays free for a call.
        while self.link.server.client().free_slots() <= 1 {
            self.reap_one();
        }
        let submitted = self.link.server.submit(request, InFlight { job, frames });
        submitted.or_else(|(error, refused)| self.settle(refused, Err(error)))
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = Job> {
        self.link.server.client().in_flight().map(|in_flight| in_flight.job)
    }

    pub(super) fn loading_frames(&self) -> usize {
        let in_flight = self.link.server.client().in_flight();
        let loads = in_flight.filter(|it| matches!(it.job, Job::Load { .. }));
        loads.map(|it| it.frames.len()).sum()
    }

    pub(super) fn writes_in_flight(&self) -> usize {
        self.jobs().filter(|job| *job == Job::Write).count()
    }

    /// Takes note of what block-server has finished, without waiting.
    #[inline]
    pub fn reap(&mut self) {
        while let Some((answered, reply)) = self.link.server.take_answer() {
            let _ = self.settle(answered, reply);
        }
    }

    /// Waits for any job. A failed load is tried again by whoever needs the block, and a failed
    /// store is on the control page.
    pub(super) fn reap_one(&mut self) {
        let _ = self.finish_one();
    }

    fn finish_one(&mut self) -> Result<()> {
        let answer = self.link.server.wait_for_answer();
        answer.map_or(Ok(()), |(answered, reply)| self.settle(answered, reply))
    }

    fn settle(&mut self, InFlight { job, frames }: InFlight, reply: Result<u64>) -> Result<()> {
        let outcome = reply.map(drop);
        match (job, &outcome) {
            (Job::Commit { sequence }, Ok(())) => {
                self.durable = sequence;
                self.freed.closed_is_durable();
            }
            (Job::Commit { .. } | Job::Write, Err(error)) => {
                self.link.context.control_page.fail(Some(Service::FsServer), error);
            }
            (Job::Load { start, since }, _) => {
                let took = between(since, self.link.context.host.now());
                self.blocking.note_load(
                    Run::new(start, frames.len() as u64),
                    took,
                    outcome.is_ok(),
                );
            }
            (Job::Write, Ok(())) => {}
        }
        for frame in frames {
            match (self.table[frame].visibility, job, outcome.is_ok()) {
                (Visibility::Retired, ..) => self.table.release(frame),
                // A successor must know that it need not write this again: such frames may
                // fill the whole cache.
                (_, Job::Load { .. } | Job::Write, true) => {
                    self.table.record(frame, Route::Loaded);
                    self.table.mark_clean(frame);
                }
                (_, Job::Load { .. }, false) => {
                    self.table[frame].state = State::Clean;
                    self.table.forget(frame);
                }
                (_, _, true) => self.table.mark_clean(frame),
                (_, _, false) => self.table[frame].state = State::WriteFailed,
            }
        }
        self.link.context.host.kill_point();
        outcome
    }

    /// Waits for everything in flight, after which the link can be used directly.
    pub(super) fn quiesce(&mut self) {
        while !self.link.server.client().is_idle() {
            self.reap_one();
        }
    }

    /// Reads the disk as it is, whatever the cache and the log hold.
    pub fn read_raw(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.quiesce();
        self.link.read_raw(offset, len)
    }

    /// Zeroes blocks on the disk at once, and gives their space back to the host. Nothing may
    /// read them, as the volume is published or as it is durable.
    pub fn discard(&mut self, runs: &[Run]) -> Result<()> {
        self.quiesce();
        let mut parts = runs.chunks(MAX_RUNS);
        parts.try_for_each(|runs| self.link.call(&Request::Discard { runs: runs.into() }).map(drop))
    }

    /// Like [`Self::discard`], for zeros that will be read: they stay mapped in the host's file.
    pub fn zero(&mut self, run: Run) -> Result<()> {
        self.quiesce();
        self.link.call(&Request::Zero { runs: vec![run] })?;
        self.invalidate(run);
        Ok(())
    }

    /// Drops the cached copies of blocks that have been discarded.
    pub fn invalidate(&mut self, run: Run) {
        for block in (run.start.0..run.end().0).map(BlockNo) {
            self.table.find(block).into_iter().for_each(|stale| self.table.forget(stale));
        }
    }

    /// An encoded `JournalListing` of at most `room_bytes`.
    pub fn list_journal(&mut self, room_bytes: usize) -> Result<Vec<u8>> {
        self.quiesce();
        self.link.list_journal(room_bytes)
    }
}
