//! Steps that give way instead of waiting for the disk.

use std::collections::VecDeque;
use std::time::Duration;

use keelfs_base::{BlockNo, Errno, Result, Run};

use super::Cache;
use super::link::Job;
use super::table::State;

/// A quicker load is waited for, since running a step twice costs time too.
const SLOW_LOAD: Duration = Duration::from_millis(1);
/// So many quick loads in a row end a slow streak.
const SLOW_STREAK_LOADS: u32 = 16;
/// No step is parked while one frame in this many is being loaded.
const PARKED_DIVISOR: usize = 4;
const FAILED_LOADS_KEPT: usize = 16;
/// How many transfers of new data may be in flight before a writer has to wait.
const WRITES_IN_FLIGHT: usize = 4;
const SLOW_WRITES_IN_FLIGHT: usize = 10;

/// What a parked step waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    Block(BlockNo),
    Commit,
    /// Room for more new data in flight.
    Writes,
}

/// Why a step must be abandoned, whatever it made of the read that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interruption {
    /// One step can read without bound, and must not hold back the commit of those before it.
    CommitIsDue,
    /// This block has been asked for, and others can be served until it arrives.
    Miss(BlockNo),
    /// It needs the running commit to end, and the next to begin.
    WantsNewTransaction,
}

/// How long the step being built may go on waiting for the disk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Policy {
    #[default]
    Wait,
    WaitUntilCommitIsDue,
    NoWait,
}

#[derive(Default)]
pub(super) struct Blocking {
    policy: Policy,
    interruption: Option<Interruption>,
    /// The step has used a block for the first time.
    has_fresh_block: bool,
    /// How many more loads count as slow.
    slow_streak: u32,
    /// Whoever needs one of these waits for it, and so learns of the failure.
    failed_loads: VecDeque<Run>,
}

impl Blocking {
    pub(super) fn note_load(&mut self, run: Run, took: Duration, is_good: bool) {
        self.slow_streak =
            if took > SLOW_LOAD { SLOW_STREAK_LOADS } else { self.slow_streak.saturating_sub(1) };
        if !is_good {
            self.failed_loads.truncate(FAILED_LOADS_KEPT - 1);
            self.failed_loads.push_front(run);
        }
    }

    pub(super) fn writes_in_flight_max(&self) -> usize {
        if self.slow_streak > 0 { SLOW_WRITES_IN_FLIGHT } else { WRITES_IN_FLIGHT }
    }

    pub(super) fn note_first_use(&mut self) {
        self.has_fresh_block = true;
    }

    /// On a slow disk the next miss would hold others up, or undo what the step has done.
    pub(super) fn should_end_step(&self) -> bool {
        self.has_fresh_block && self.slow_streak > 0 && self.policy != Policy::Wait
    }
}

impl Cache {
    /// From now on, a read that would wait for the disk may fail instead: while a commit is due,
    /// or with `may_park` whenever the disk is slow.
    #[inline]
    pub fn allow_interruption(&mut self, may_park: bool) {
        let parks = may_park && self.blocking.slow_streak > 0 && self.has_room_to_park();
        self.blocking.policy = if parks { Policy::NoWait } else { Policy::WaitUntilCommitIsDue };
        self.blocking.has_fresh_block = false;
    }

    /// What parked steps have asked for must stay until they run again.
    fn has_room_to_park(&self) -> bool {
        self.loading_frames() < self.frames.count / PARKED_DIVISOR
    }

    /// Ends [`Self::allow_interruption`].
    #[inline]
    pub fn take_interruption(&mut self) -> Option<Interruption> {
        self.blocking.policy = Policy::Wait;
        self.blocking.interruption.take()
    }

    /// Fails the step being built, which runs again in a new transaction.
    pub fn ask_for_new_transaction<T>(&mut self) -> Result<T> {
        self.blocking.interruption.get_or_insert(Interruption::WantsNewTransaction);
        Err(Errno::EINTR.into())
    }

    /// Whether a read has failed only because the step is to be parked. Each further read
    /// then starts a load, so that they overlap.
    pub fn has_missed(&self) -> bool {
        matches!(self.blocking.interruption, Some(Interruption::Miss(_)))
    }

    #[inline]
    pub fn is_awaiting(&self, awaited: Awaited) -> bool {
        match awaited {
            Awaited::Block(block) => self.is_loading(block),
            Awaited::Commit => self.jobs().any(|job| matches!(job, Job::Commit { .. })),
            // One write can fill two transfers.
            Awaited::Writes => {
                self.blocking.slow_streak > 0 && self.writes_in_flight() + 2 > SLOW_WRITES_IN_FLIGHT
            }
        }
    }

    pub(super) fn is_loading(&self, block: BlockNo) -> bool {
        self.table.find(block).is_some_and(|frame| self.table[frame].state == State::Loading)
    }

    /// Comes before a block is asked for.
    pub(super) fn check_commit_due(&mut self) -> Result<()> {
        if self.blocking.policy == Policy::WaitUntilCommitIsDue && self.is_commit_due() {
            self.blocking.interruption = Some(Interruption::CommitIsDue);
        }
        match self.blocking.interruption {
            Some(Interruption::CommitIsDue) => Err(Errno::EINTR.into()),
            _ => Ok(()),
        }
    }

    /// Comes before it is waited for.
    pub(super) fn check_parking(&mut self, block: BlockNo) -> Result<()> {
        let has_failed = |run: &Run| (run.start..run.end()).contains(&block);
        if self.blocking.policy != Policy::NoWait || !self.is_loading(block) {
            return Ok(());
        }
        if !self.has_missed() && self.blocking.failed_loads.iter().any(has_failed) {
            return Ok(());
        }
        self.blocking.interruption = Some(Interruption::Miss(block));
        Err(Errno::EINTR.into())
    }
}
