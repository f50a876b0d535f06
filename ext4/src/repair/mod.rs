//! Mending what loses nothing, on a volume that no server has open.
//!
//! 1. [`head`] finds a superblock and descriptors, and [`journal`] replays the log.
//! 2. Each round is a check. [`work`] sorts its findings, and they are mended.
//! 3. Once a round finds nothing, orphans are finished, and a lost journal or `lost+found` is made.
//! 4. Once a round finds nothing after that, the volume is marked as clean.
//!
//! All changes go to a [`Draft`], so the last round has checked exactly what will be written. That
//! is also what keeps a mend from harming a file: a block that it wrongly overwrote has two owners.

mod directories;
mod groups;
mod head;
mod inodes;
mod journal;
mod overlay;
mod volume;
mod work;

use std::time::SystemTime;

use keelfs_base::{Error, Result, Timestamp};
use keelfs_image::{Disk, Draft};

use crate::check::{Usage, survey};
use crate::finding::{self, Finding, ReadError};
use crate::raw::features::Features;
use crate::raw::superblock::{STATE_CLEAN, STATE_ERRORS};
use crate::reader::OrphanRecords;
use head::Trust;
pub use volume::Progress;
use volume::Volume;
use work::Work;

/// So many findings that can be mended are listed, and so many that cannot.
const LISTED_MAX: usize = 200;
/// One mend can uncover the need for another, but only a few times over.
const ROUNDS_MAX: usize = 16;

/// Its own block, and what the root may grow by.
const LOST_AND_FOUND_ROOM_BLOCKS: u64 = 4;

#[derive(Debug, Default)]
pub struct Report {
    pub mendable: Vec<Finding>,
    /// If there is one, nothing is mended.
    pub unmendable: Vec<Finding>,
    /// Findings beyond those.
    pub omitted: u64,
}

impl Report {
    fn note(&mut self, finding: Finding, is_mendable: bool) {
        let list = if is_mendable { &mut self.mendable } else { &mut self.unmendable };
        match list.len() {
            _ if list.len() < LISTED_MAX && list.contains(&finding) => {}
            ..LISTED_MAX => list.push(finding),
            _ => self.omitted += 1,
        }
    }

    fn append(&mut self, other: Self) {
        other.mendable.into_iter().for_each(|finding| self.note(finding, true));
        other.unmendable.into_iter().for_each(|finding| self.note(finding, false));
        self.omitted += other.omitted;
    }
}

/// Leaves in `draft` the changes that make the volume sound, or none if something is unmendable.
/// An error means that it could not be read, or is of a kind that keelfs does not know.
pub fn repair<D: Disk>(draft: &mut Draft<D>, now: Timestamp, progress: Progress) -> Result<Report> {
    let mut attempt = |trust| -> Result<Report> {
        let mut report = Report::default();
        match mend(draft, trust, now, progress, &mut report) {
            Ok(()) => {}
            Err(ReadError::Damaged(finding)) => report.note(*finding, false),
            Err(ReadError::Failed(error)) if error.is_corruption() => {
                report.note(Finding::OutOfRange(error), false);
            }
            Err(ReadError::Failed(error)) => {
                draft.clear();
                return Err(error);
            }
        }
        if !report.unmendable.is_empty() {
            draft.clear();
        }
        Ok(report)
    };
    let first = attempt(Trust::Primary)?;
    if first.unmendable.is_empty() {
        return Ok(first);
    }
    let second = attempt(Trust::Backup)?;
    Ok(if second.unmendable.is_empty() { second } else { first })
}

fn obstacle(cause: impl std::fmt::Display) -> ReadError {
    Finding::Obstacle(Error::unsupported(cause)).into()
}

fn mend(
    disk: &mut dyn Disk,
    trust: Trust,
    now: Timestamp,
    progress: Progress,
    report: &mut Report,
) -> finding::Result<()> {
    let mut volume = Volume::open(disk, trust, now, progress, report)?;
    let found = volume.reader.superblock()?;
    let unknown = found.features() - Features::all();
    if !unknown.is_empty() {
        return Err(obstacle(format_args!("keelfs does not know the feature {}", unknown.names())));
    }
    // `now` may be a fixed time for reproducible builds.
    let present = now.seconds.max(Timestamp::from(SystemTime::now()).seconds);
    // What is found after that follows from the repair itself.
    let mut was_sound = false;
    for _ in 0..ROUNDS_MAX {
        let mut work = Work::new(&volume, was_sound);
        let (records, add) = (OrphanRecords::ListAndFile, &mut |finding| work.add(finding));
        let usage = survey(&mut volume.reader, records, &|| {}, add)?;
        let is_sound = work.is_empty();
        match usage {
            Some(usage) if is_sound => {
                if !was_sound && volume.complete(&usage, report)? {
                    was_sound = true;
                    continue;
                }
                if let Some((blocks, inodes)) = usage.totals.wrong_hints
                    && report.mendable.is_empty()
                {
                    report.note(Finding::FreeCounts { blocks, inodes }, true);
                }
                if found.state.get() & (STATE_CLEAN | STATE_ERRORS) != STATE_CLEAN {
                    report.note(Finding::NotClean, true);
                }
                if i64::from(found.written_at.max(found.mounted_at).get()) > present {
                    report.note(Finding::Superblock("a time that lies in the future"), true);
                }
                return if report.mendable.is_empty() { Ok(()) } else { volume.mark_clean(&usage) };
            }
            usage => work.carry_out(&mut volume, usage, report)?,
        }
        if !report.unmendable.is_empty() {
            return Ok(());
        }
    }
    Err(obstacle("each mend uncovers further damage"))
}

impl Volume<'_> {
    /// Does what needs a sound volume. Returns whether there was anything.
    fn complete(&mut self, usage: &Usage, report: &mut Report) -> finding::Result<bool> {
        let mut space = self.space(usage);
        let had_orphans = self.finish_orphans(&mut space)?;
        if had_orphans && !self.is_state_lost {
            report.note(Finding::Orphans, true);
        }
        let lacks_journal = self.make_journal(&mut space)?;
        // Only e2fsck misses it, so its absence is no reason to refuse.
        let layout = &self.reader.layout;
        let is_possible = layout.read_only_reason().is_none()
            && usage.totals.used_inodes < layout.inodes.into()
            && usage.totals.used_blocks + LOST_AND_FOUND_ROOM_BLOCKS <= layout.blocks;
        let lacks_directory = is_possible && self.lost_and_found()?.is_none();
        if lacks_directory {
            report.note(Finding::NoLostAndFound, true);
            self.make_lost_and_found(usage, &mut space)?;
        }
        Ok(had_orphans || lacks_journal || lacks_directory)
    }

    fn mark_clean(&mut self, usage: &Usage) -> finding::Result<()> {
        let (layout, now) = (self.reader.layout.clone(), self.now.seconds as u32);
        if let Some(reason) = layout.read_only_reason() {
            return Err(obstacle(reason));
        }
        self.edit_superblock(|superblock| {
            superblock.set_free_blocks(layout.blocks - usage.totals.used_blocks);
            superblock.free_inodes = (layout.inodes - usage.totals.used_inodes as u32).into();
            superblock.state = STATE_CLEAN.into();
            zerocopy::FromZeros::zero(&mut superblock.errors);
            superblock.error_details = [0; 4];
            (superblock.written_at, superblock.checked_at) = (now.into(), now.into());
            superblock.mounted_at = superblock.mounted_at.get().min(now).into();
            superblock.mounts = 0.into();
        })
    }
}
