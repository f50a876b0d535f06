//! Deleting and trimming orphans, between requests.
//!
//! A deletion that takes long goes into the *backlog*, and on by one step between other requests.
//! Its space counts as free at once, and a step that needs it finishes the backlog first. So does
//! the truncation of a file that has a name. Until that ends the file keeps its name and its
//! contents, and whoever has it open waits.
//!
//! An orphan whose blocks cannot be read is *stuck*. It stays recorded on the disk and the
//! volume goes on. It is tried again when space runs out, at shutdown, and at the next start.

use std::collections::VecDeque;

use keelfs_base::{Credentials, Error, Ino, Result};
use keelfs_wire::Notice;
use keelfs_wire::file::{Change, ClientId};

use super::{Blocker, Engine, Need, PARKS_MAX, Stepped};
use crate::volume::Progress;

/// A deletion gets so many steps before the next request.
const PROMPT_STEPS: usize = 4;
/// With this many in the backlog, the next deletion is waited for.
const BACKLOG_MAX_FILES: usize = 256;
const NO_CLIENT: ClientId = ClientId(0);

/// A successor finds these files among the orphans on the disk.
#[derive(Default)]
pub struct PendingOrphans {
    files: VecDeque<Ino>,
    blocker: Option<Blocker>,
    /// How often the present step has been parked.
    parks: u32,
}

impl PendingOrphans {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    #[inline]
    pub fn contains(&self, ino: Ino) -> bool {
        self.files.contains(&ino)
    }

    pub fn files(&self) -> Vec<Ino> {
        self.files.iter().copied().collect()
    }
}

impl Engine {
    /// Deletes or trims the orphan that the last step left.
    #[inline]
    pub fn reclaim(&mut self) {
        if let Some(ino) = self.next.reclaiming {
            // Its request has been answered, and the failure has been dealt with.
            let _ = self.reclaim_or_defer(ino);
        }
    }

    fn reclaim_or_defer(&mut self, ino: Ino) -> Result<()> {
        // The time at which blocks come free must not shape a reproducible image.
        let may_defer = self.options.epoch.is_none()
            && self.pending_orphans.files.len() < BACKLOG_MAX_FILES
            && self.check_writable().is_ok()
            && self.is_found_by_successor(ino) == Ok(true);
        if !may_defer {
            return self.reclaim_inode(ino);
        }
        for _ in 0..PROMPT_STEPS {
            match self.reclaim_step(ino, true)? {
                Stepped::Done(Progress::Finished) => return Ok(()),
                Stepped::Done(Progress::Unfinished) => {}
                Stepped::Parked(_) => break,
            }
        }
        if !self.pending_orphans.contains(ino) {
            self.pending_orphans.files.push_back(ino);
        }
        self.own_step(|engine| {
            engine.next.reclaiming = None;
            Ok(())
        })
    }

    fn is_dead(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.sessions.opens(ino) == 0 && self.volume.stat(ino)?.links == 0)
    }

    /// An open file without a name is an orphan anyway, and nothing says that it is half trimmed.
    fn is_found_by_successor(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.is_dead(ino)?
            || self.volume.records_truncations() && !self.is_unlinked_and_open(ino)?)
    }

    fn is_unlinked_and_open(&mut self, ino: Ino) -> Result<bool> {
        Ok(self.sessions.opens(ino) > 0 && self.volume.stat(ino)?.links == 0)
    }

    /// In as many steps as that takes.
    pub fn reclaim_inode(&mut self, ino: Ino) -> Result<()> {
        while !matches!(self.reclaim_step(ino, false)?, Stepped::Done(Progress::Finished)) {}
        Ok(())
    }

    /// On a volume that cannot be changed, there is nothing more to do.
    fn reclaim_step(&mut self, ino: Ino, may_park: bool) -> Result<Stepped<Progress>> {
        if self.check_writable().is_err() {
            self.pending_orphans.files.clear();
            return Ok(Stepped::Done(Progress::Finished));
        }
        let is_deferred = self.pending_orphans.contains(ino);
        let stepped = self.step_or_park(Credentials::default(), may_park, |engine| {
            engine.begin_change()?;
            let progress = match engine.is_dead(ino)? {
                true => engine.volume.delete(ino),
                false => engine.volume.trim(ino),
            }?;
            if !is_deferred {
                engine.next.reclaiming = (progress == Progress::Unfinished).then_some(ino);
            } else if progress == Progress::Finished {
                // A cache may have been given its count of blocks meanwhile.
                engine.sessions.log_change(NO_CLIENT, || Change::Inode(ino));
            }
            Ok(progress)
        });
        if matches!(stepped, Ok(Stepped::Done(Progress::Finished)) | Err(_)) {
            self.pending_orphans.files.retain(|other| *other != ino);
        }
        if matches!(stepped, Ok(Stepped::Done(Progress::Finished))) {
            self.reported_orphans.remove(&Some(ino));
        }
        self.volume.cache().start_write_back();
        stepped.inspect_err(|error| self.set_aside(Some(ino), error))
    }

    /// Takes one step in the backlog, if it can, and says so.
    #[inline]
    pub fn work_on_backlog(&mut self) -> bool {
        let Some(&ino) = self.pending_orphans.files.front() else { return false };
        if self.pending_orphans.blocker.is_some_and(|it| self.is_blocked_by(it)) {
            return false;
        }
        (self.pending_orphans.blocker, self.pending_orphans.parks) =
            match self.reclaim_step(ino, self.pending_orphans.parks < PARKS_MAX) {
                Ok(Stepped::Parked(blocker)) => (Some(blocker), self.pending_orphans.parks + 1),
                _ => (None, 0),
            };
        true
    }

    pub fn finish_backlog(&mut self) {
        while let Some(&ino) = self.pending_orphans.files.front() {
            let _ = self.reclaim_inode(ino);
        }
    }

    /// Reclaims every orphan that is recorded on the disk, but for unlinked files that are open.
    pub fn reclaim_orphans(&mut self, may_defer: bool) {
        if self.check_writable().is_err() {
            return;
        }
        let orphans = self.list_orphans().inspect_err(|error| self.set_aside(None, error));
        for ino in orphans.unwrap_or_default() {
            match self.is_unlinked_and_open(ino) {
                Ok(true) => {}
                Ok(false) if may_defer => _ = self.reclaim_or_defer(ino),
                Ok(false) => _ = self.reclaim_inode(ino),
                Err(error) => self.set_aside(Some(ino), &error),
            }
        }
    }

    /// Also takes on a volume that a crash has left marked as in use.
    fn list_orphans(&mut self) -> Result<Vec<Ino>> {
        if self.volume.is_marked_in_use()? {
            self.mark_in_use()?;
        }
        self.volume.orphans()
    }

    /// `None` stands for the list of orphans itself.
    fn set_aside(&mut self, ino: Option<Ino>, error: &Error) {
        if error.is_corruption() || self.context.control_page.has_failed() {
            return self.read_only_on_error(Err(error.clone()));
        }
        let noted = self.own_step(|engine| {
            (engine.next.reclaiming, engine.next.has_stuck_orphans) = (None, true);
            Ok(())
        });
        self.read_only_on_error(noted);
        if self.reported_orphans.insert(ino) {
            let what = match ino {
                Some(ino) => format!("inode {ino} stays an orphan, and keeps its space"),
                None => "orphans may keep their space".to_owned(),
            };
            self.context.host.notice(Notice::Warning(format!("{what}: {error}")));
        }
    }

    /// A step calls this before it uses an open file, or changes a file's contents or its names.
    #[inline]
    pub fn await_truncation(&mut self, ino: Ino) -> Result<()> {
        if self.pending_orphans.contains(ino) { self.wait_for(Need::Trim(ino)) } else { Ok(()) }
    }

    /// A step calls this before a file grows, or stops being an orphan. If it is half trimmed,
    /// its old bytes would come back.
    #[inline]
    pub fn require_trimmed(&mut self, ino: Ino) -> Result<()> {
        if self.next.has_stuck_orphans && self.volume.needs_trim(ino)? {
            return self.wait_for(Need::Trim(ino));
        }
        Ok(())
    }
}
