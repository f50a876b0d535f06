//! From a draft to the disk: publish, close, commit.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use keelfs_base::{BlockNo, Result, Run, Timestamp};
use keelfs_wire::block::{Request, Transaction};
use keelfs_wire::{Counter, Service};

use super::link::Job;
use super::table::{State, Visibility};
use super::{Awaited, Cache, Draft};
use crate::frame_records::Route;
use crate::layout::{OPENED_AT, PUBLISHED};
use crate::logged;

/// A transaction is closed at this age, which leaves a second to commit it within five.
const CLOSE_AFTER: Duration = Duration::from_secs(4);

fn milliseconds(time: Timestamp) -> u64 {
    (time.seconds as u64).wrapping_mul(1000).wrapping_add(u64::from(time.nanoseconds) / 1_000_000)
}

impl Cache {
    /// The sequence number of the last published step. The next one's is one more.
    pub fn published(&self) -> u64 {
        self.published
    }

    /// The sequence number of the last step that changed a block.
    pub fn last_change(&self) -> u64 {
        self.last_change
    }

    pub fn is_durable(&self, sequence: u64) -> bool {
        sequence <= self.durable
    }

    pub fn is_in_closed_transaction(&self, sequence: u64) -> bool {
        sequence <= self.closed
    }

    pub fn is_committing(&self) -> bool {
        self.closed > self.durable
    }

    /// Whether the step being built has changed any block.
    #[inline]
    pub fn has_drafts(&self) -> bool {
        !self.drafts.is_empty()
    }

    /// Whether the open transaction can take the step being built and `spare` blocks more.
    #[inline]
    pub fn drafts_fit(&self, spare: usize) -> bool {
        self.logged.len() + self.growth + spare <= self.capacity && self.freed.draft_fits()
    }

    /// Forgets the step being built.
    #[inline]
    pub fn abandon(&mut self) {
        while let Some(Draft { frame, replaces }) = self.drafts.pop() {
            self.table.forget(frame);
            if let Some(old) = replaces {
                self.table[old].visibility = Visibility::Current;
                self.table.install(old, self.table[old]);
            }
        }
        self.freed.abandon_draft();
        (self.logged_drafts, self.growth, self.frees) = (0, 0, 0);
    }

    /// Makes the step being built take effect, for this server and for any successor.
    /// Whatever else belongs to it must be in shared memory already, under the next sequence
    /// number.
    pub fn publish(&mut self) {
        let sequence = self.published + 1;
        let (host, shared) = (&self.link.context.host, self.memory.region());
        for draft in &self.drafts {
            self.table[draft.frame].sequence = sequence;
            self.table.record(draft.frame, self.table[draft.frame].route);
            host.kill_point();
        }
        self.freed.record_draft(sequence);
        if self.has_drafts() {
            if self.last_change <= self.closed {
                shared.word(OPENED_AT).store(milliseconds(host.now()), Relaxed);
            }
            self.last_change = sequence;
        }
        host.kill_point();
        shared.word(PUBLISHED).store(sequence, Release);
        self.published = sequence;

        for Draft { frame, replaces } in self.drafts.drain(..) {
            host.kill_point();
            let new = self.table[frame];
            self.table[frame].state = State::Dirty;
            let old = replaces.map(|old| self.table[old]);
            if !old.is_some_and(|old| old.state == State::Dirty && old.route == new.route) {
                let queue =
                    if new.route == Route::Logged { &mut self.logged } else { &mut self.direct };
                queue.push(new.block);
            }
            replaces.into_iter().for_each(|old| self.table.retire(old));
        }
        let absorbed = self.logged_drafts - self.growth;
        self.link.context.control_page.count(Counter::AbsorbedWrites, absorbed as u64);
        (self.logged_drafts, self.growth, self.frees) = (0, 0, 0);
    }

    /// Starts writing new file data if enough has gathered. Call it between steps.
    #[inline]
    pub fn start_write_back(&mut self) {
        if self.direct.len() >= self.transfer_frames && !self.link.context.control_page.has_failed()
        {
            // A failure is on the control page, where the next change or sync finds it.
            let _ = self.write_back(false);
        }
    }

    /// From now on the open transaction does not age, so it is never due.
    pub fn disable_commit_timer(&mut self) {
        self.has_commit_timer = false;
    }

    /// How long until the open transaction should be closed, if there is one.
    pub fn time_until_commit(&self) -> Option<Duration> {
        if self.is_in_closed_transaction(self.last_change)
            || self.link.context.control_page.has_failed()
        {
            return None;
        }
        if !self.has_commit_timer {
            return Some(CLOSE_AFTER);
        }
        let opened_at = self.memory.region().word(OPENED_AT).load(Relaxed);
        // If the clock has been set back, the age wraps and the transaction is due.
        let age = milliseconds(self.link.context.host.now()).wrapping_sub(opened_at);
        Some(CLOSE_AFTER.saturating_sub(Duration::from_millis(age)))
    }

    pub fn is_commit_due(&self) -> bool {
        self.time_until_commit().is_some_and(|time| time.is_zero())
    }

    /// Hands the open transaction to block-server, once the one before it has committed. No
    /// step may be under way. `in_place` bypasses the log.
    pub fn close_transaction(&mut self, in_place: bool) -> Result<()> {
        self.await_commit()?;
        if self.is_in_closed_transaction(self.last_change) {
            return Ok(());
        }
        self.write_back(true)?;
        let homes = std::mem::take(&mut self.logged);
        let blocks = self.claim(homes, Route::Logged);
        let frames = blocks.iter().map(|(_, frame)| *frame).collect();
        let sequence = self.published;
        let transaction =
            Transaction { sequence, blocks, freed: self.freed.close_transaction(), in_place };
        self.closed = sequence;
        let control_page = self.link.context.control_page.clone();
        let request = self.link.commit_request(&transaction);
        let request =
            request.inspect_err(|error| control_page.fail(Some(Service::FsServer), error))?;
        self.submit(&request, Job::Commit { sequence }, frames)
    }

    /// Waits until the closed transaction is durable.
    pub fn await_commit(&mut self) -> Result<()> {
        while self.is_awaiting(Awaited::Commit) {
            self.reap_one();
        }
        self.link.context.control_page.failure().map_or(Ok(()), Err)
    }

    /// Whether the open transaction has freed this block.
    pub fn is_freed_in_open_transaction(&self, block: BlockNo) -> bool {
        self.freed.is_in_open_transaction(block)
    }

    /// Whether no change to this block is still on its way to being durable.
    pub fn is_settled(&self, block: BlockNo) -> bool {
        self.table.find(block).is_none_or(|frame| self.table[frame].state == State::Clean)
    }

    /// The first blocks of `run` whose homes hold their newest contents.
    pub fn at_home(&self, run: Run) -> Run {
        let is_home = |block: &BlockNo| {
            let is_unchanged =
                |frame| matches!(self.table[frame].state, State::Clean | State::Loading);
            self.table.find(*block).is_none_or(is_unchanged)
                && !logged::may_hold(self.memory.region(), *block)
        };
        let blocks = (run.start.0..run.end().0.min(self.blocks)).map(BlockNo);
        Run::new(run.start, blocks.take_while(is_home).count() as u64)
    }

    /// Writes all committed blocks home and zeroes the log.
    pub fn erase_log(&mut self) -> Result<()> {
        self.quiesce();
        self.link.call(&Request::EraseLog).map(drop)
    }

    /// Writes all committed blocks home and empties the log.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.quiesce();
        self.link.call(&Request::Checkpoint).map(drop)
    }
}
