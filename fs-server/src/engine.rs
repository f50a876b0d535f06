//! Steps: the unit that happens entirely or not at all, whenever the server is killed.
//!
//! A step drafts blocks in the cache and stages changes to the sessions. [`Engine::step`] then
//! saves the engine's own [`State`] and any reply beside those changes, and publishes the lot
//! with the cache's one atomic store. Between steps, the engine closes transactions,
//! [reclaims orphans](reclaim), and marks the volume as in use or clean.

mod reclaim;

use std::collections::BTreeSet;

use keelfs_base::{Credentials, Errno, Error, Ino, Result, Timestamp};
use keelfs_block_server::{Awaited, Interruption, Link};
use keelfs_wire::file::{ClientId, Forecast, Reply};
use keelfs_wire::{Context, Failpoint, Notice, Region, Service, Ticket};
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::opening::Opening;
use crate::sessions::{self, Sessions};
use crate::volume::{COMMIT_BLOCKS, Step, Volume, VolumeState};
use reclaim::PendingOrphans;

/// What the disk says about the volume. Only in `InUse` may transactions go to the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    #[default]
    AsFound,
    Marking,
    InUse,
}

/// How far a request that takes several steps has got. No other request runs until it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub client: ClientId,
    pub ticket: Ticket,
    pub done_bytes: u64,
    /// The offset in the file just past them.
    pub end: u64,
}

/// The reply to a request whose last step is being published.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedReply {
    pub client: ClientId,
    pub ticket: Ticket,
    pub reply: Reply,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    volume: VolumeState,
    phase: Phase,
    pub partial: Option<Partial>,
    /// An orphan that must be reclaimed, or put in the backlog, before the next request.
    pub reclaiming: Option<Ino>,
    /// A read error may have left orphans that nobody is reclaiming.
    pub has_stuck_orphans: bool,
    /// No reply goes out until this sequence number is durable. `chattr +S` and `+D` ask for that.
    synchronous_sequence: u64,
}

/// What has to happen before a step can succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The volume must be marked as in use.
    MarkInUse,
    /// The open transaction must be closed.
    NewTransaction,
    /// All that is published must be durable.
    Commit,
    /// This file's unfinished truncation must end.
    Trim(Ino),
    /// Orphans may hold the space that the step lacks.
    Orphans,
}

/// What a parked step waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocker {
    Cache(Awaited),
    /// The end of this file's truncation.
    Trim(Ino),
}

/// A step that was allowed to be parked.
pub enum Stepped<T> {
    Done(T),
    /// Nothing has happened. It should run again when the wait is over.
    Parked(Blocker),
}

/// What has been parked this often waits for the disk instead: the cache may be too small to hold
/// all that it reads.
pub const PARKS_MAX: u32 = 64;

/// A step meets each [`Need`] once at most, but for a new transaction after `MarkInUse` and `Trim`.
const STEP_MAX_ATTEMPTS: usize = 10;

pub struct Engine {
    pub context: Context,
    pub volume: Box<dyn Volume>,
    pub sessions: Sessions,
    pub options: Options,
    pub disk_bytes: u64,
    /// The time of the step being built.
    pub now: Timestamp,
    /// That of the request being served, if it is written behind.
    pub forecast: Option<Forecast>,
    /// The state as the step being built will leave it.
    pub next: State,
    pub answer: Option<SavedReply>,
    /// An answer that waits for a commit. The steps of that commit must save it again.
    withheld: Option<SavedReply>,
    published: State,
    /// The step failed only for want of this.
    need: Option<Need>,
    /// The stuck orphans that the user has heard of.
    pub reported_orphans: BTreeSet<Option<Ino>>,
    pub pending_orphans: PendingOrphans,
    is_restart: bool,
}

impl Engine {
    /// Opens the volume and takes over from a predecessor. Returns the last answer that it
    /// published, which it may not have delivered.
    pub fn start(
        mut link: Link,
        context: Context,
        cache: Region,
        sessions: Region,
        options: Options,
    ) -> Result<(Self, Option<SavedReply>)> {
        let opening = sessions::keep(&sessions, || Opening::read(&mut link, options))?;
        let mut volume = opening.open(link, cache, sessions.clone(), options)?;
        if options.no_commit_timer {
            volume.cache().disable_commit_timer();
        }
        let (sessions, saved) =
            Sessions::recover(context.clone(), sessions, volume.cache().published())?;
        let is_restart = saved.is_some();
        if !is_restart {
            let reason = volume.read_only_reason().filter(|_| !options.read_only);
            let reason = reason.map(|reason| format!("opened read-only: {reason}"));
            for warning in reason.into_iter().chain(opening.warnings) {
                context.host.notice(Notice::Warning(warning));
            }
        }
        let (state, answer): (State, Option<SavedReply>) = saved.unwrap_or_default();
        *volume.state() = state.volume;
        let engine = Self {
            context,
            volume,
            sessions,
            options,
            disk_bytes: opening.disk_bytes,
            now: Timestamp::default(),
            forecast: None,
            next: state,
            answer: None,
            withheld: None,
            published: state,
            need: None,
            reported_orphans: BTreeSet::new(),
            pending_orphans: PendingOrphans::default(),
            is_restart,
        };
        Ok((engine, answer))
    }

    /// Finishes what a crash or a kill interrupted: the marking, and the orphans.
    pub fn recover(&mut self) {
        if self.check_writable().is_err() {
            return;
        }
        if self.published.phase == Phase::Marking {
            let marked = self.mark_in_use();
            self.read_only_on_error(marked);
        }
        self.reclaim();
        self.reclaim_orphans(self.is_restart);
    }

    /// Why nothing can be changed, if that is so.
    pub fn read_only_reason(&self) -> Option<String> {
        let asked = self.options.read_only.then_some("the image was opened with --read-only");
        let failure =
            || self.context.control_page.failure().map(|error| format!("after an error: {error}"));
        asked.or(self.volume.read_only_reason()).map(str::to_owned).or_else(failure)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        match self.read_only_reason() {
            None => Ok(()),
            Some(reason) => {
                Err(Error::new(Errno::EROFS, format_args!("Read-only file system ({reason})")))
            }
        }
    }

    /// A step calls this before it drafts any block.
    #[inline]
    pub fn begin_change(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.published.phase == Phase::InUse { Ok(()) } else { self.wait_for(Need::MarkInUse) }
    }

    /// Fails the step being built, which runs again once the need has been met.
    pub fn wait_for<T>(&mut self, need: Need) -> Result<T> {
        self.need = Some(need);
        Err(Errno::EAGAIN.into())
    }

    /// Builds one step and publishes it, or abandons it if `build` fails. If it only lacks
    /// something that the engine can provide, `build` runs again after that.
    pub fn step<T>(
        &mut self,
        caller: Credentials,
        build: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        match self.step_or_park(caller, false, build)? {
            Stepped::Done(value) => Ok(value),
            Stepped::Parked(_) => Err(Errno::EAGAIN.into()),
        }
    }

    /// Like [`Self::step`]. With `may_park`, it gives way instead of waiting for a slow disk.
    pub fn step_or_park<T>(
        &mut self,
        caller: Credentials,
        may_park: bool,
        mut build: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Stepped<T>> {
        let cannot_close =
            |this: &mut Self| may_park && this.volume.cache().is_awaiting(Awaited::Commit);
        // However many steps a request takes, those before it are committed on time.
        if self.volume.cache().is_commit_due() && !cannot_close(self) {
            let closed = self.close_transaction();
            self.read_only_on_error(closed);
        }
        let mut may_find_space =
            self.published.has_stuck_orphans || !self.pending_orphans.is_empty();
        for _ in 0..STEP_MAX_ATTEMPTS {
            self.begin(caller);
            self.volume.cache().allow_interruption(may_park);
            let built = build(self);
            let (cache, asked) = (self.volume.cache(), self.need.take());
            let lacks_space = built.as_ref().is_err_and(|error| error.errno() == Errno::ENOSPC);
            let lacks_log = built.is_ok() && cache.has_drafts() && !cache.drafts_fit(COMMIT_BLOCKS);
            let need = match (cache.take_interruption(), asked) {
                (Some(Interruption::Miss(block)), _) => {
                    return self.park(Blocker::Cache(Awaited::Block(block)));
                }
                (Some(Interruption::CommitIsDue), _) if may_park => Need::NewTransaction,
                (Some(Interruption::WantsNewTransaction), _) => Need::NewTransaction,
                // Its further reads would pass the commit, and slow it down.
                (Some(Interruption::CommitIsDue), _) => Need::Commit,
                _ if lacks_log => Need::NewTransaction,
                (_, Some(need)) => need,
                _ if lacks_space && cache.holds_blocks_back() => Need::Commit,
                _ if lacks_space && std::mem::take(&mut may_find_space) => Need::Orphans,
                _ => return self.conclude(built).map(Stepped::Done),
            };
            match need {
                Need::NewTransaction if cannot_close(self) => {
                    return self.park(Blocker::Cache(Awaited::Commit));
                }
                Need::Trim(ino) if may_park && self.pending_orphans.contains(ino) => {
                    return self.park(Blocker::Trim(ino));
                }
                _ => self.abandon(),
            }
            self.meet(need)?;
        }
        let cause = "the operation is too large for the journal or the cache; raise --cache";
        Err(Error::new(Errno::ENOMEM, cause))
    }

    fn park<T>(&mut self, blocker: Blocker) -> Result<Stepped<T>> {
        self.abandon();
        self.answer = None;
        Ok(Stepped::Parked(blocker))
    }

    pub fn is_blocked_by(&mut self, blocker: Blocker) -> bool {
        match blocker {
            Blocker::Cache(awaited) => self.volume.cache().is_awaiting(awaited),
            Blocker::Trim(ino) => self.pending_orphans.contains(ino),
        }
    }

    fn meet(&mut self, need: Need) -> Result<()> {
        match need {
            Need::MarkInUse => self.mark_in_use(),
            Need::NewTransaction => self.close_transaction(),
            Need::Commit => self.commit(),
            Need::Trim(ino) => self.reclaim_inode(ino),
            Need::Orphans => {
                self.finish_backlog();
                if self.published.has_stuck_orphans {
                    self.reclaim_orphans(false);
                }
                Ok(())
            }
        }
    }

    /// A step of the engine's own, which always fits.
    pub fn own_step(&mut self, build: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.begin(Credentials::default());
        let built = build(self);
        self.conclude(built)
    }

    fn begin(&mut self, caller: Credentials) {
        self.context.host.kill_point();
        let given = self.options.epoch.map(Timestamp::from_seconds);
        let given = given.or(self.forecast.map(|it| it.now));
        self.now = given.unwrap_or_else(|| self.context.host.now());
        let inode = self.forecast.and_then(|it| it.inode);
        self.volume.begin_step(Step { now: self.now, caller, inode });
        self.answer = None;
    }

    fn conclude<T>(&mut self, built: Result<T>) -> Result<T> {
        built.and_then(|value| self.publish().map(|()| value)).inspect_err(|_| self.abandon())
    }

    fn abandon(&mut self) {
        self.volume.cache().abandon();
        self.volume.forget_step();
        self.sessions.abandon();
        *self.volume.state() = self.published.volume;
        self.next = self.published;
    }

    fn publish(&mut self) -> Result<()> {
        self.next.volume = *self.volume.state();
        let is_synchronous = self.volume.is_step_synchronous() && !self.options.building;
        let has_staged = self.sessions.has_staged() || self.volume.has_staged();
        let cache = self.volume.cache();
        if !cache.has_drafts() && !has_staged && self.next == self.published {
            // Running it again would do no harm, so there is nothing to remember.
            return Ok(());
        }
        if is_synchronous && cache.has_drafts() {
            self.next.synchronous_sequence = cache.published() + 1;
        }
        let answer = self.answer.as_ref().or(self.withheld.as_ref());
        let sequence = cache.published() + 1;
        self.sessions.write_intent(sequence, &(&self.next, answer))?;
        let is_for_client = self.answer.is_some() && cache.has_drafts();
        self.volume.write_intent(sequence);
        if is_for_client {
            self.context.failpoint(Failpoint::BeforePublish);
        }
        self.volume.cache().publish();
        self.published = self.next;
        if is_for_client {
            self.context.failpoint(Failpoint::AfterPublish);
        }
        self.sessions.apply();
        self.volume.apply_intent();
        Ok(())
    }

    /// Waits until the changes that must be durable before a reply are so, and returns it.
    #[inline]
    pub fn commit_synchronous(&mut self, answer: SavedReply) -> Result<Reply> {
        let is_durable = self.volume.cache().is_durable(self.published.synchronous_sequence);
        // After a failure the request that made them has been told, and reading goes on.
        if is_durable || self.context.control_page.has_failed() {
            return Ok(answer.reply);
        }
        self.withheld = Some(answer.clone());
        let committed = self.commit();
        self.withheld = None;
        committed.map(|()| answer.reply)
    }

    /// Hands all published changes to block-server, without waiting for them to be durable.
    pub fn close_transaction(&mut self) -> Result<()> {
        let is_in_use = self.published.phase == Phase::InUse;
        let cache = self.volume.cache();
        cache.await_commit()?;
        if is_in_use && !cache.is_in_closed_transaction(cache.last_change()) {
            // It only stores hints, which must not keep the transaction from its commit.
            let _ = self.own_step(|engine| engine.volume.prepare_to_commit());
        }
        self.volume.cache().close_transaction(!is_in_use)
    }

    fn commit(&mut self) -> Result<()> {
        self.close_transaction()?;
        self.volume.cache().await_commit()
    }

    pub fn mark_in_use(&mut self) -> Result<()> {
        if self.published.phase == Phase::InUse {
            return Ok(());
        }
        self.own_step(|engine| {
            engine.next.phase = Phase::Marking;
            engine.volume.mark_in_use()
        })?;
        self.commit()?;
        self.own_step(|engine| {
            engine.next.phase = Phase::InUse;
            Ok(())
        })
    }

    /// Commits, empties the log and marks the volume clean. A volume that was never changed is
    /// not written.
    pub fn finish(&mut self, found_corruption: bool) -> Result<()> {
        self.commit()?;
        if self.published.phase != Phase::AsFound {
            self.volume.cache().checkpoint()?;
            self.own_step(|engine| {
                engine.next.phase = Phase::AsFound;
                engine.volume.mark_clean(found_corruption)
            })?;
        }
        self.commit()
    }

    /// Turns the volume read-only if `result` is an error.
    pub fn read_only_on_error(&mut self, result: Result<()>) {
        let Err(error) = result else { return };
        // What was published is sound, so keep it. Corruption also leaves a mark for e2fsck.
        if !self.context.control_page.has_failed() {
            let _ = if error.is_corruption() { self.finish(true) } else { self.commit() };
        }
        self.context.control_page.fail(Some(Service::FsServer), &error);
    }
}
