//! Deleting and trimming orphans, between requests.
//!
//! An orphan whose blocks cannot be read is *stuck*. It stays recorded on the disk and the
//! volume goes on. It is tried again when space runs out, at shutdown, and at the next start.

use keelfs_wire::{Credentials, Fault, Ino, Notice, Result};

use crate::engine::{Engine, Need};
use crate::volume::Progress;

impl Engine {
    /// Deletes or trims the orphan that the last step left, in as many steps as that takes.
    #[inline]
    pub fn reclaim(&mut self) {
        if let Some(ino) = self.next.reclaiming {
            // Its request has been answered, and the failure has been dealt with.
            let _ = self.reclaim_inode(ino);
        }
    }

    pub fn reclaim_inode(&mut self, ino: Ino) -> Result<()> {
        while self.check_writable().is_ok() {
            let progress = self.step(Credentials::default(), |engine| {
                engine.begin_change()?;
                let is_dead =
                    engine.sessions.opens(ino) == 0 && engine.volume.stat(ino)?.links == 0;
                let progress =
                    if is_dead { engine.volume.delete(ino) } else { engine.volume.trim(ino) }?;
                engine.next.reclaiming = (progress == Progress::Unfinished).then_some(ino);
                Ok(progress)
            });
            if progress.inspect_err(|fault| self.set_aside(Some(ino), fault))? == Progress::Finished
            {
                break;
            }
            self.volume.cache().start_write_back();
        }
        Ok(())
    }

    /// Reclaims every orphan that is recorded on the disk and that no client has open.
    pub fn reclaim_orphans(&mut self) {
        if self.check_writable().is_err() {
            return;
        }
        let orphans = self.list_orphans().inspect_err(|fault| self.set_aside(None, fault));
        for ino in orphans.unwrap_or_default() {
            if self.sessions.opens(ino) == 0 {
                let _ = self.reclaim_inode(ino);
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
    fn set_aside(&mut self, ino: Option<Ino>, fault: &Fault) {
        if fault.is_corruption() || self.context.board.has_failed() {
            return self.fail_unless(Err(fault.clone()));
        }
        let noted = self.own_step(|engine| {
            (engine.next.reclaiming, engine.next.has_stuck_orphans) = (None, true);
            Ok(())
        });
        self.fail_unless(noted);
        if self.reported_orphans.insert(ino) {
            let what = match ino {
                Some(ino) => format!("inode {ino} stays an orphan, and keeps its space"),
                None => "orphans may keep their space".to_owned(),
            };
            self.context.host.notice(Notice::Warning(format!("{what}: {fault}")));
        }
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
