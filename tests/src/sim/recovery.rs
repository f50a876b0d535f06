//! Judging an image after a power cut: it must recover to a moment of the history that is no
//! earlier than the last sync, and be consistent.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::Errno;
use keelfs_wire::Notice;

use super::Tally;
use super::defects::Defects;
use super::disk::{Access, Drive, Platter};
use super::history::History;
use super::images::Profile;
use super::model::View;
use super::view::Inspector;
use super::world::{Settings, World};
use crate::judges::{assert_undamaged, e2fsck_damage};
use crate::{debugfs, run, tool};

/// An image, and the turns of the history that it may recover to.
#[derive(Clone)]
pub struct Cut {
    pub platter: Platter,
    pub earliest: usize,
    pub latest: usize,
    /// The power failed while writes were unflushed. Nothing else is counted as a power cut.
    pub had_writes_at_stake: bool,
}

impl Cut {
    /// `platter` is what a power cut makes of `drive` now.
    pub fn new(drive: &Drive, platter: Platter, history: &History) -> Self {
        // One operation may have been published and not yet answered.
        let (earliest, latest) = (history.synced, history.last_turn() + 1);
        Self { platter, earliest, latest, had_writes_at_stake: drive.unflushed_writes() > 0 }
    }

    /// What a shutdown has left: every operation.
    pub fn after_shutdown(platter: Platter, history: &History) -> Self {
        let last = history.last_turn();
        Self { platter, earliest: last, latest: last, had_writes_at_stake: false }
    }
}

/// What a recovery has to put up with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weather {
    Calm,
    /// Kills, and a second power cut.
    Rough,
    /// Those, and read errors.
    Foul,
}

/// Shuts down. Only a failed read excuses an error, or a refused image.
pub fn stop(world: &mut World) -> Drive {
    let (result, disk) = (world.stop(), &world.machine.disk);
    let has_excuse = disk.defects.borrow().failed_reads > 0;
    if let Err(error) = result {
        let is_excused = world.is_dead.get() || error.errno() == Errno::EIO && has_excuse;
        assert!(is_excused, "the suite ended with: {error}");
    }
    world.tally.failed_reads = disk.defects.borrow().failed_reads;
    world.tally.early_flushes = disk.early_flushes.get();
    disk.drive.borrow().clone()
}

/// An image in a file, for e2fsck. After a failure the file stays, as it was at first.
struct Exhibit<'a> {
    platter: &'a Platter,
    file: tempfile::NamedTempFile,
}

impl<'a> Exhibit<'a> {
    fn new(platter: &'a Platter) -> Self {
        let file = tempfile::Builder::new().prefix("keelfs-sim-").tempfile().unwrap();
        platter.save(file.path());
        Self { platter, file }
    }
}

impl Drop for Exhibit<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.platter.save(self.file.path());
            self.file.disable_cleanup(true);
        }
    }
}

pub struct Judge<'a> {
    pub profile: &'static Profile,
    pub history: &'a History,
    pub rng: &'a mut Rng,
    pub tally: &'a mut Tally,
}

impl Judge<'_> {
    /// Recovers with keelfs. Returns the files.
    pub fn recover(&mut self, cut: &Cut, weather: Weather) -> View {
        self.tally.power_cuts += u64::from(cut.had_writes_at_stake);
        let steps_per_kill = if weather == Weather::Calm { 0 } else { 300 };
        let settings = Settings { seed: self.rng.u64(..), steps_per_kill, ..Settings::calm() };
        let mut world = World::boot(cut.platter.clone(), settings);
        let again = Rc::new(RefCell::new(None));
        if weather != Weather::Calm {
            let (again, mut rng, mut flushes) = (again.clone(), self.rng.fork(), 0);
            world.machine.disk.watch(move |drive, access| {
                if access == Access::Flush && drive.unflushed_writes() > 0 {
                    flushes += 1;
                    if rng.usize(..flushes) == 0 {
                        again.replace(Some(drive.cut_at_random(&mut rng)));
                    }
                }
                Ok(())
            });
        }
        if weather == Weather::Foul {
            world.machine.disk.defects.replace(Defects::new(self.profile, self.rng.fork(), 12));
        }
        let mut view = self.inspect(&mut world, cut);
        if world.tally.failed_reads > 0 {
            // Whatever was left undone, it is there to be done once the disk is well again.
            let drive = world.machine.disk.drive.borrow().clone();
            let healed = self.inspect(&mut World::boot(drive, Settings::calm()), cut);
            assert!(view.is_none() || view == healed, "a read error changed what was recovered");
            view = healed;
        }
        if let Some(platter) = again.take() {
            self.recover(&Cut { platter, had_writes_at_stake: true, ..*cut }, Weather::Calm);
        }
        view.unwrap()
    }

    /// `None` means that a read error kept the image from opening.
    fn inspect(&mut self, world: &mut World, cut: &Cut) -> Option<View> {
        let look = |inspector: &mut Inspector| (inspector.view(&[]), inspector.problems());
        let seen = world.with_client(move |machine| Inspector::visit(machine, look));
        stop(world);
        *self.tally += world.tally;
        let (view, problems) = seen.flatten()?;
        assert_eq!(problems, [""; 0], "the recovered image is inconsistent");
        self.history.explain(&view, cut.earliest, cut.latest);
        Some(view)
    }

    /// Without a log, an image must be right or else say that it is not clean.
    pub fn recover_without_log(&mut self, cut: &Cut) {
        let mut settings = Settings::calm();
        settings.options.read_only = true;
        let mut world = World::boot(cut.platter.clone(), settings);
        world.with_client(|machine| Inspector::visit(machine, |_| ()));
        let warns =
            |notice: &Notice| matches!(notice, Notice::Warning(text) if text.contains("not clean"));
        if !world.machine.notices.borrow().iter().any(warns) {
            self.inspect(&mut world, cut).unwrap();
        }
    }

    /// e2fsck must find nothing to say about the image as it is.
    pub fn assert_clean(&mut self, platter: &Platter) {
        self.tally.e2fsck_runs += 1;
        assert_undamaged(Exhibit::new(platter).file.path());
    }

    /// When e2fsck 1.47.0 finishes a truncate, it also frees the file's block of attributes, and
    /// leaves that in the file's count.
    fn has_dropped_attributes(&self, replay: &str, image: &Path, ours: &View) -> bool {
        let is_one_block_over = |line: &String| {
            let numbers = line.split([' ', ',', '.']).filter_map(|word| word.parse::<usize>().ok());
            line.contains("i_blocks is")
                && matches!(Vec::from_iter(numbers)[..], [ino, count, right]
                    if count == right + self.profile.block_bytes / 512
                        && replay.contains(&format!("Truncating orphaned inode {ino} ")))
        };
        replay.contains("Truncating orphaned")
            && ours.values().any(|file| !file.inode.xattrs.is_empty())
            && e2fsck_damage(image).first().is_some_and(is_one_block_over)
    }

    /// Lets e2fsck replay the journal. It must find nothing to mend, and leave the same files.
    pub fn compare_with_e2fsck(&mut self, cut: &Cut, ours: &View) {
        let exhibit = Exhibit::new(&cut.platter);
        let image = exhibit.file.path();
        if !self.profile.has_log() {
            // A shutdown that could not read the superblock has left the image marked as in use.
            debugfs(image, "ssv state 1");
        }
        // Preening replays the journal and clears the orphans, and checks nothing more.
        let replay = run(tool("e2fsck").arg("-p").arg(image));
        // e2fsck 1.47.0 is no judge of a truncate that empties a leaf of an extent tree, whoever
        // began it. It takes the leaf that it has just freed for damage, or does not count it.
        if self.profile.has_extents() && replay.stdout.contains("Truncating orphaned") {
            let is_miscount = |line: &String| {
                ["i_blocks is", "Free blocks count wrong ("].iter().any(|it| line.contains(it))
            };
            if replay.stdout.contains("Already cleared indirect block")
                || e2fsck_damage(image).first().is_some_and(is_miscount)
            {
                return;
            }
        }
        if self.has_dropped_attributes(&replay.stdout, image, ours) {
            return;
        }
        self.tally.e2fsck_runs += 1;
        let replay = replay.assert_success();
        let is_routine = |line: &str| {
            ["recovering journal", "orphaned inode", ": clean, "].iter().any(|it| line.contains(it))
        };
        assert!(replay.stdout.lines().chain(replay.stderr.lines()).all(is_routine), "{replay:#?}");
        assert_undamaged(image);
        let mut world = World::boot(Platter::load(image), Settings::calm());
        assert!(
            self.inspect(&mut world, cut).as_ref() == Some(ours),
            "e2fsck and keelfs recover different files"
        );
    }
}
