//! Steps: the unit that happens entirely or not at all, whenever the server is killed.
//!
//! A step drafts blocks in the cache and stages changes to the sessions. [`Engine::step`] then
//! saves the engine's own [`State`] and any reply beside those changes, and publishes the lot
//! with the cache's one atomic store. Between steps, the engine seals transactions, reclaims
//! orphans, and marks the volume as in use or clean.

use keelfs_block_server::Link;
use keelfs_wire::file::{ClientId, Reply};
use keelfs_wire::{
    Context, Credentials, Errno, Failpoint, Fault, Ino, Notice, Region, Result, Service, Ticket,
    Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::identify::open_volume;
use crate::sessions::Sessions;
use crate::volume::{Notes, Progress, SEAL_BLOCKS, Step, Volume};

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
pub struct Answer {
    pub client: ClientId,
    pub ticket: Ticket,
    pub reply: Reply,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    notes: Notes,
    phase: Phase,
    pub partial: Option<Partial>,
    /// An orphan that must be deleted or trimmed before the next request.
    pub reclaiming: Option<Ino>,
}

pub struct Engine {
    pub context: Context,
    pub volume: Box<dyn Volume>,
    pub sessions: Sessions,
    pub options: Options,
    pub disk_bytes: u64,
    /// The time of the step being built.
    pub now: Timestamp,
    /// The state as the step being built will leave it.
    pub next: State,
    pub answer: Option<Answer>,
    published: State,
    /// The step failed only because the volume is not marked as in use yet.
    wants_mark: bool,
}

impl Engine {
    /// Opens the volume and takes over from a predecessor. Returns the last answer that it
    /// published, which it may not have delivered.
    pub fn start(
        link: Link,
        context: Context,
        cache: Region,
        sessions: Region,
        options: Options,
    ) -> Result<(Self, Option<Answer>)> {
        let (mut volume, disk_bytes) = open_volume(link, cache, options)?;
        let (sessions, saved) =
            Sessions::recover(context.clone(), sessions, volume.cache().published())?;
        if saved.is_none() {
            let reason = volume.read_only_reason().filter(|_| !options.read_only);
            let reason = reason.map(|reason| format!("opened read-only: {reason}"));
            for warning in reason.into_iter().chain(volume.warnings()?) {
                context.host.notice(Notice::Warning(warning));
            }
        }
        let (state, answer): (State, Option<Answer>) = saved.unwrap_or_default();
        *volume.notes() = state.notes;
        let engine = Self {
            context,
            volume,
            sessions,
            options,
            disk_bytes,
            now: Timestamp::default(),
            next: state,
            answer: None,
            published: state,
            wants_mark: false,
        };
        Ok((engine, answer))
    }

    /// Finishes what a crash or a kill interrupted: the marking, and the orphans.
    pub fn recover(&mut self) {
        if self.check_writable().is_ok() {
            let result = self.recover_orphans();
            self.fail_unless(result);
        }
    }

    fn recover_orphans(&mut self) -> Result<()> {
        let orphans = self.volume.orphans()?;
        let phase = self.published.phase;
        if phase == Phase::Marking || !orphans.is_empty() || self.volume.is_marked_in_use()? {
            self.mark_in_use()?;
        }
        self.reclaim();
        for ino in orphans {
            if self.sessions.opens(ino) == 0 && self.volume.is_in_use(ino)? {
                self.next.reclaiming = Some(ino);
                self.reclaim();
            }
        }
        Ok(())
    }

    /// Why nothing can be changed, if that is so.
    pub fn read_only_reason(&self) -> Option<String> {
        let asked = self.options.read_only.then_some("the image was opened with --read-only");
        let failure =
            || self.context.board.failure().map(|fault| format!("after an error: {fault}"));
        asked.or(self.volume.read_only_reason()).map(str::to_owned).or_else(failure)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        match self.read_only_reason() {
            None => Ok(()),
            Some(reason) => {
                Err(Fault::new(Errno::EROFS, format_args!("Read-only file system ({reason})")))
            }
        }
    }

    /// A step calls this before it drafts any block.
    #[inline]
    pub fn begin_change(&mut self) -> Result<()> {
        self.check_writable()?;
        self.wants_mark = self.published.phase != Phase::InUse;
        if self.wants_mark { Err(Errno::EAGAIN.into()) } else { Ok(()) }
    }

    /// Builds one step and publishes it, or abandons it if `build` fails. If it only lacks room
    /// that a commit will make, `build` runs again after one.
    pub fn step<T>(
        &mut self,
        caller: Credentials,
        mut build: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        // At worst it waits once for the mark, once for the log and once for freed blocks.
        for _ in 0..4 {
            self.begin(caller);
            let built = build(self);
            let cache = self.volume.cache();
            let lacks_blocks = built.as_ref().is_err_and(|fault| fault.errno() == Errno::ENOSPC)
                && cache.holds_blocks_back();
            let lacks_log = built.is_ok() && cache.has_drafts() && !cache.drafts_fit(SEAL_BLOCKS);
            if !(lacks_blocks || lacks_log || self.wants_mark) {
                return self.conclude(built);
            }
            self.abandon();
            if std::mem::take(&mut self.wants_mark) {
                self.mark_in_use()?;
            } else {
                self.seal()?;
            }
            if lacks_blocks {
                self.volume.cache().await_commit()?;
            }
        }
        let cause = "the operation is too large for the journal or the cache; raise --cache";
        Err(Fault::new(Errno::ENOMEM, cause))
    }

    /// A step of the engine's own, which always fits.
    fn own_step(&mut self, build: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.begin(Credentials::default());
        let built = build(self);
        self.conclude(built)
    }

    fn begin(&mut self, caller: Credentials) {
        self.context.host.step();
        self.now =
            self.options.epoch.map_or_else(|| self.context.host.now(), Timestamp::from_seconds);
        self.volume.begin_step(Step { now: self.now, is_privileged: caller.is_root() });
        self.answer = None;
    }

    fn conclude<T>(&mut self, built: Result<T>) -> Result<T> {
        built.and_then(|value| self.publish().map(|()| value)).inspect_err(|_| self.abandon())
    }

    fn abandon(&mut self) {
        self.volume.cache().abandon();
        self.volume.forget_step();
        self.sessions.abandon();
        *self.volume.notes() = self.published.notes;
        self.next = self.published;
    }

    fn publish(&mut self) -> Result<()> {
        self.next.notes = *self.volume.notes();
        let cache = self.volume.cache();
        if !cache.has_drafts() && !self.sessions.has_staged() && self.next == self.published {
            // Running it again would do no harm, so there is nothing to remember.
            return Ok(());
        }
        self.sessions.write_intent(cache.published() + 1, &(&self.next, &self.answer))?;
        let is_for_client = self.answer.is_some() && cache.has_drafts();
        if is_for_client {
            self.context.failpoint(Failpoint::BeforePublish);
        }
        cache.publish();
        self.published = self.next;
        if is_for_client {
            self.context.failpoint(Failpoint::AfterPublish);
        }
        self.sessions.apply();
        Ok(())
    }

    /// Deletes or trims the orphan that the last step left, in as many steps as that takes.
    #[inline]
    pub fn reclaim(&mut self) {
        while let Some(ino) = self.next.reclaiming.filter(|_| self.check_writable().is_ok()) {
            let result = self.step(Credentials::default(), |engine| {
                engine.begin_change()?;
                let is_dead =
                    engine.sessions.opens(ino) == 0 && engine.volume.stat(ino)?.links == 0;
                let progress =
                    if is_dead { engine.volume.delete(ino) } else { engine.volume.trim(ino) }?;
                engine.next.reclaiming = (progress == Progress::Unfinished).then_some(ino);
                Ok(())
            });
            // Growing a half-trimmed file would bring its old bytes back.
            self.fail_unless(result);
            self.volume.cache().start_write_back();
        }
    }

    /// Hands all published changes to block-server, without waiting for them to be durable.
    pub fn seal(&mut self) -> Result<()> {
        let is_in_use = self.published.phase == Phase::InUse;
        let cache = self.volume.cache();
        cache.await_commit()?;
        if is_in_use && !cache.is_sealed(cache.last_change()) {
            self.own_step(|engine| engine.volume.prepare_to_seal())?;
        }
        self.volume.cache().seal(!is_in_use)
    }

    fn commit(&mut self) -> Result<()> {
        self.seal()?;
        self.volume.cache().await_commit()
    }

    fn mark_in_use(&mut self) -> Result<()> {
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
    pub fn fail_unless(&mut self, result: Result<()>) {
        let Err(fault) = result else { return };
        if fault.is_corruption() && !self.context.board.has_failed() {
            // What was published is sound, so keep it, and leave a mark for e2fsck.
            let _ = self.finish(true);
        }
        self.context.board.fail(Some(Service::FsServer), &fault);
    }
}
