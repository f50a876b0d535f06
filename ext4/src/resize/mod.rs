//! Growing and shrinking a volume that no server has open.
//!
//! All work is done in [passes](pass), each of which leaves the old volume or the new one, whole,
//! wherever it is cut short. Planning makes dry runs of them, so a refusal has written nothing.
//!
//! Shrinking is one pass that rebuilds the volume in a new file. It cannot go through the
//! journal: Linux sizes a volume before it replays. Growing is done in place:
//!
//! 1. If the descriptors need more room, move what is there. Failing that, rebuild, or use
//!    `meta_bg`.
//! 2. Add the groups.
//! 3. If the journal is now far too small, replace it.
//! 4. Bring the backups up to date.

mod commit;
mod contents;
mod disk;
mod found;
mod geometry;
mod inodes;
mod output;
mod pass;
mod places;
mod replay;
mod smallest;
mod tables;

use std::rc::Rc;

use keelfs_base::{Errno, Error, Result, Timestamp, spelled};
use keelfs_image::Disk;
use zerocopy::IntoBytes;

use crate::mkfs::journal_blocks;
use crate::raw::{resize_marks, superblock};
use crate::run_set::{RunSet, run_of};
use commit::Commit;
use disk::SharedDisk;
pub use disk::{CopyRange, Progress};
use found::{OldVolume, fixed_blocks};
use geometry::{Geometry, Overflow};
pub use output::Route;
use pass::{Pass, Pinned};
use places::Change;
pub use smallest::Spare;

/// A journal grows if a new volume of that size would get this many times as much.
const JOURNAL_GROWS_AT: u64 = 4;
/// A journal shrinks if it would take more than one block in so many.
const JOURNAL_SHRINKS_AT: u64 = 8;

/// What adding groups logs besides descriptors: a bitmap for each backup, and two inodes.
const GROWTH_OTHER_BLOCKS: u64 = 64;

/// Why a pass cannot be made.
enum Obstacle {
    Space,
    Pinned(Pinned),
}

struct DryRun {
    work_bytes: u64,
    free_blocks: u64,
}

/// A resize that has passed a dry run.
pub struct ResizePlan {
    route: Route,
    /// For a growth in place, the first of these makes room if there are two.
    changes: Vec<Change>,
    bytes: u64,
    work_bytes: u64,
}

impl ResizePlan {
    pub fn route(&self) -> Route {
        self.route
    }

    /// The size of the new volume.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// About how much it copies and zeroes.
    pub fn work_bytes(&self) -> u64 {
        self.work_bytes
    }
}

pub struct ExtResizer<'a> {
    found: OldVolume<'a>,
    now: Timestamp,
    progress: Progress<'a>,
}

impl<'a> ExtResizer<'a> {
    /// The volume must have passed a check.
    pub fn open(disk: impl Disk + 'a, now: Timestamp, progress: Progress<'a>) -> Result<Self> {
        let disk = Rc::new(SharedDisk::new(disk, progress, None));
        Ok(Self { found: OldVolume::read(disk)?, now, progress })
    }

    /// Whether its log has to be replayed, or its orphans deleted. Until then a plan only shows
    /// whether a resize will be refused, and counts the orphans as files.
    pub fn needs_recovery(&self) -> bool {
        self.found.needs_recovery
    }

    pub fn bytes(&self) -> u64 {
        self.found.layout.blocks * self.block_bytes()
    }

    pub fn block_bytes(&self) -> u64 {
        self.found.layout.block_bytes as u64
    }

    /// The most that the volume's format allows.
    pub fn max_bytes(&self) -> u64 {
        geometry::limit(&self.found.layout).0 * self.block_bytes()
    }

    /// If the volume has grown and the job was cut short: the increment that was asked for.
    pub fn unfinished_increment(&self) -> Option<u64> {
        resize_marks::growth(&self.found.superblock)
    }

    fn geometry(&self) -> Geometry {
        Geometry { superblock: self.found.superblock.clone(), layout: self.found.layout.clone() }
    }

    /// The size of the journal for a volume of `blocks`. `is_tight` lets it give up room.
    fn journal_for(&self, blocks: u64, is_tight: bool) -> Option<u64> {
        let header = &self.found.journal.as_ref()?.header;
        let (present, usual) = (header.blocks(), journal_blocks(blocks) + header.extra_blocks());
        let shrinks = blocks < self.found.layout.blocks
            && usual < present
            && (is_tight || present > blocks / JOURNAL_SHRINKS_AT);
        let is_due = blocks > self.found.layout.blocks || self.unfinished_increment().is_some();
        let grows = is_due && (present - header.extra_blocks()) * JOURNAL_GROWS_AT <= usual;
        Some(if shrinks || grows { usual } else { present })
    }

    fn rebuilding(&self, geometry: Geometry, is_tight: bool) -> Change {
        let journal_blocks = self.journal_for(geometry.layout.blocks, is_tight);
        Change { geometry, keep_clear: RunSet::default(), journal_blocks }
    }

    fn dry_run(
        &self,
        change: &Change,
        route: Route,
    ) -> Result<std::result::Result<DryRun, Obstacle>> {
        let outcome = Pass::run(&self.found, change, route, None).and_then(|pass| {
            if let Some(file) = pass.pinned {
                return Ok(Err(Obstacle::Pinned(file)));
            }
            let (work_bytes, free_blocks) = (pass.output.work_bytes, pass.superblock.free_blocks());
            if route == Route::InPlace {
                Commit::new(pass, self.now)?;
            }
            Ok(Ok(DryRun { work_bytes, free_blocks }))
        });
        match outcome {
            Err(error) if error.errno() == Errno::ENOSPC => Ok(Err(Obstacle::Space)),
            outcome => outcome,
        }
    }

    fn plan(&self, route: Route, changes: Vec<Change>) -> Result<Option<ResizePlan>> {
        let last = changes.last().map_or(&self.found.layout, |change| &change.geometry.layout);
        let (bytes, mut work_bytes) = (last.blocks * self.block_bytes(), 0);
        for change in &changes {
            // The second of two is tried as a rebuild, which may move what the first will.
            let has_room_made = changes.len() == 2 && change.keep_clear.blocks() == 0;
            match self.dry_run(change, if has_room_made { Route::Rebuild } else { route })? {
                Ok(_) if has_room_made => {}
                Ok(dry_run) => work_bytes += dry_run.work_bytes,
                Err(_) => return Ok(None),
            }
        }
        Ok(Some(ResizePlan { route, changes, bytes, work_bytes }))
    }

    fn plan_growth_in_place(&self, geometry: Geometry) -> Result<Option<ResizePlan>> {
        let (found, old) = (&self.found, &self.found.layout);
        let mut keep_clear: RunSet =
            fixed_blocks(&geometry.layout).within(run_of(0..old.blocks)).collect();
        keep_clear.subtract(&fixed_blocks(old));
        let growth = Change { geometry, keep_clear: RunSet::default(), journal_blocks: None };
        if !keep_clear.runs().any(|run| found.used.overlaps(run)) {
            return self.plan(Route::InPlace, vec![growth]);
        }
        // The second pass cannot be tried in place before the first has been made.
        let logged_blocks = old.overhead(0).len + GROWTH_OTHER_BLOCKS;
        if found.journal.as_ref().is_some_and(|journal| journal.header.capacity() < logged_blocks) {
            return Ok(None);
        }
        let is_in_the_way = |journal: &&found::Journal| {
            journal.block_map.runs().any(|run| keep_clear.overlaps(run))
        };
        let journal_blocks =
            found.journal.as_ref().filter(is_in_the_way).map(|it| it.header.blocks());
        let room = Change { geometry: self.geometry(), keep_clear, journal_blocks };
        self.plan(Route::InPlace, vec![room, growth])
    }

    fn plan_growth(&self, blocks: u64, may_rebuild: bool) -> Result<ResizePlan> {
        // Without a journal, only keelfs could finish a transaction that a crash has cut short.
        let first = if self.found.journal.is_some() { Route::InPlace } else { Route::Rebuild };
        let second = if first == Route::InPlace { Route::Rebuild } else { Route::InPlace };
        let ways = [(first, Overflow::MakeRoom), (second, Overflow::MakeRoom)];
        for (route, overflow) in ways.into_iter().chain([(Route::InPlace, Overflow::Scatter)]) {
            if overflow == Overflow::Scatter {
                self.check_nothing_is_pinned(blocks)?;
            }
            let plan = match (route, self.geometry().at_most(blocks, overflow)) {
                (_, Some(same)) if same.layout.blocks == self.found.layout.blocks => {
                    self.plan(Route::InPlace, Vec::new())?
                }
                (Route::InPlace, Some(geometry)) => self.plan_growth_in_place(geometry)?,
                (Route::Rebuild, Some(geometry)) if may_rebuild => {
                    self.plan(route, vec![self.rebuilding(geometry, false)])?
                }
                _ => None,
            };
            if let Some(plan) = plan {
                return Ok(plan);
            }
        }
        let cause = "the volume has no room to log the change; free some space, or add more";
        Err(Error::new(Errno::ENOSPC, cause))
    }

    /// A file that is in the way of the descriptors is no reason to change the features.
    fn check_nothing_is_pinned(&self, blocks: u64) -> Result<()> {
        let Some(geometry) = self.geometry().at_most(blocks, Overflow::MakeRoom) else {
            return Ok(());
        };
        match self.dry_run(&self.rebuilding(geometry, false), Route::Rebuild)? {
            Err(Obstacle::Pinned(file)) => {
                let most = spelled(self.geometry().blocks_with_room() * self.block_bytes());
                Err(Error::new(Errno::ENOSPC, format_args!("{file}; the largest size is {most}")))
            }
            _ => Ok(()),
        }
    }

    /// What a plan does to the features, in the rare case that they cannot stay.
    pub fn feature_change(&self, plan: &ResizePlan) -> Option<String> {
        let (old, new) =
            (self.found.layout.features, plan.changes.last()?.geometry.layout.features);
        let changes = [("gains", new - old), ("loses", old - new)].into_iter();
        let changes = changes.filter(|(_, features)| !features.is_empty());
        let words: Vec<_> = changes.map(|(verb, it)| format!("{verb} {}", it.names())).collect();
        (!words.is_empty()).then(|| words.join(" and "))
    }

    /// A volume of at most `bytes`. Shrinking needs `may_rebuild`.
    pub fn plan_size(&self, bytes: u64, may_rebuild: bool) -> Result<ResizePlan> {
        let (blocks, (most, why)) =
            (bytes / self.block_bytes(), geometry::limit(&self.found.layout));
        if blocks > most {
            let most = spelled(self.max_bytes());
            return Err(Error::new(
                Errno::EFBIG,
                format_args!("{why}; the largest size is {most}"),
            ));
        }
        if blocks >= self.found.layout.blocks {
            return self.plan_growth(blocks, may_rebuild);
        }
        self.check_may_shrink(may_rebuild)?;
        if let Some(geometry) = self.geometry().at_most(blocks, Overflow::MakeRoom) {
            for is_tight in [false, true] {
                let change = self.rebuilding(geometry.clone(), is_tight);
                if let Some(plan) = self.plan(Route::Rebuild, vec![change])? {
                    return Ok(plan);
                }
            }
        }
        let (change, pinned) = self.smallest(Spare::Bytes(0))?;
        let least = spelled(change.geometry.layout.blocks * self.block_bytes());
        let why = pinned.map_or("the files do not fit".to_owned(), |file| file.to_string());
        Err(Error::new(Errno::ENOSPC, format_args!("{why}; the smallest size is {least}")))
    }

    fn check_may_shrink(&self, may_rebuild: bool) -> Result<()> {
        let least = spelled(self.bytes());
        let cause =
            format_args!("only a raw image in a file can shrink; the smallest size is {least}");
        if may_rebuild { Ok(()) } else { Err(Error::unsupported(cause)) }
    }

    /// The smallest volume that leaves `spare`.
    pub fn plan_smallest(&self, spare: Spare, may_rebuild: bool) -> Result<ResizePlan> {
        let (change, _) = self.smallest(spare)?;
        let blocks = change.geometry.layout.blocks;
        if blocks >= self.found.layout.blocks {
            return self.plan_growth(blocks, may_rebuild);
        }
        self.check_may_shrink(may_rebuild)?;
        let work_bytes = self.found.owned.blocks().min(blocks) * self.block_bytes();
        let bytes = blocks * self.block_bytes();
        Ok(ResizePlan { route: Route::Rebuild, changes: vec![change], bytes, work_bytes })
    }

    /// Makes the new volume on `copy`, which holds only zeros, and flushes it.
    pub fn rebuild(&self, plan: &ResizePlan, copy: impl Disk, from_old: CopyRange) -> Result<()> {
        self.found.check_recovered()?;
        let copy = Rc::new(SharedDisk::new(copy, self.progress, Some(from_old)));
        for change in &plan.changes {
            let pass = Pass::run(&self.found, change, Route::Rebuild, Some(&copy))?;
            let mut superblock = pass.superblock.clone();
            superblock.written_at = (self.now.seconds as u32).into();
            resize_marks::clear_growth(&mut superblock);
            superblock.set_checksum_over(&self.found.superblock);
            let (place, _) = pass.layout.superblock_place();
            copy.write(self.found.offset(place), &pass.superblock_block(&superblock)?)?;
        }
        tables::write_backups(&OldVolume::read(copy)?)
    }

    /// Grows the volume where it is. The disk must have its new size. `increment_bytes` is for
    /// [`Self::unfinished_increment`].
    pub fn grow(mut self, plan: ResizePlan, increment_bytes: u64) -> Result<()> {
        self.found.check_recovered()?;
        let disk = Rc::clone(&self.found.disk);
        for mut change in plan.changes {
            if change.geometry.layout.blocks > self.found.layout.blocks {
                // Making room may have moved the journal.
                change.geometry.superblock.journal_backup = self.found.superblock.journal_backup;
                resize_marks::set_growth(&mut change.geometry.superblock, increment_bytes);
            }
            self.change_in_place(change)?;
        }
        if self.unfinished_increment().is_none() {
            return Ok(());
        }
        let larger = self.rebuilding(self.geometry(), false);
        let present = self.found.journal.as_ref().map(|journal| journal.header.blocks());
        if larger.journal_blocks != present && self.dry_run(&larger, Route::InPlace)?.is_ok() {
            self.change_in_place(larger)?;
        }
        tables::write_backups(&self.found)?;
        let mut superblock = self.found.superblock.clone();
        resize_marks::clear_growth(&mut superblock);
        superblock.set_checksum_over(&self.found.superblock);
        disk.write(superblock::OFFSET, superblock.as_bytes())?;
        disk.flush()
    }

    fn change_in_place(&mut self, mut change: Change) -> Result<()> {
        let disk = Rc::clone(&self.found.disk);
        change.geometry.superblock.written_at = (self.now.seconds as u32).into();
        // What was read may be only in the disk's cache.
        disk.flush()?;
        let pass = Pass::run(&self.found, &change, Route::InPlace, Some(&disk))?;
        Commit::new(pass, self.now)?.write(&disk)?;
        self.found = OldVolume::read(disk)?;
        Ok(())
    }
}
