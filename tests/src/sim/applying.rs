//! Applying a layer to a simulated disk, with power cuts before every flush and kills before
//! writes. The recovery from each is cut in its turn.
//!
//! The redo file is a real one, which is durable before it has its name.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::temporary::{self, Folder, Prefer};
use keelfs_fs_server::{Unused, find_unused};
use keelfs_image::redo::{self, Plan, Prepared};
use keelfs_image::{Disk, Extent, Layer, Slice};

use super::Tally;
use super::disk::{Access, Drive, Platter, SECTOR_BYTES, SimDisk};
use super::fat::judges::fsck_complaints;
use crate::{Scratch, assert_clean, debugfs, keelfs, run as run_command, tool};

const VOLUME_BYTES: u64 = 3 << 20;
const FAT: &str = "fat";
/// A log that holds this is replayed as a part of the change.
const DIRTY_EXT4: &str = "-t ext4 -L dirty";
/// The volumes of each disk: mke2fs's options, or FAT.
const DISKS: [&[&str]; 6] =
    [&["-t ext4"], &["-t ext2"], &[FAT], &[FAT, "-t ext4"], &[DIRTY_EXT4], &["-t ext3", "-t ext2"]];
pub const KINDS: u64 = DISKS.len() as u64;

/// A disk as something left it, and the redo file that then had a name.
struct Moment {
    drive: Drive,
    redo: Option<Vec<u8>>,
}

struct Run {
    volumes: &'static [&'static str],
    old: Vec<u8>,
    new: Vec<u8>,
    plan: Plan,
    /// It stands for the image's file, and holds nothing.
    image: PathBuf,
    folder: Folder,
    /// The first sectors of the volumes that the tools have found not to be clean.
    known_unclean: BTreeSet<Vec<u8>>,
    rng: Rng,
    tally: Tally,
}

/// Random commands that change many kinds of structure, and fit the volume.
fn script(rng: &mut Rng, scratch: &Scratch, round: &str) -> String {
    let mut lines = format!("set -e; mkdir /{round}\n");
    for index in 0..rng.usize(4..12) {
        let (path, mut bytes) =
            (scratch.join(format!("{round}{index}")), vec![0; rng.usize(..40_000)]);
        rng.fill(&mut bytes);
        fs::write(&path, bytes).unwrap();
        let target = match rng.u8(..4) {
            0 if round == "new" && index < 4 => format!("/old/{index} && rm /old/{index}"),
            1 if round == "new" => format!("/old/{index}"),
            _ => format!("/{round}/{index}"),
        };
        lines += &format!("cat host:{} > {target}\n", path.display());
    }
    lines
}

/// A volume before a change, and after it.
fn make_volume(options: &str, rng: &mut Rng) -> [Vec<u8>; 2] {
    let (scratch, size) = (Scratch::new(), format!("{}K", VOLUME_BYTES >> 10));
    let image = scratch.join("image");
    match options {
        FAT => {
            let arguments = ["--type", "fat", "--size", &size];
            run_command(keelfs().arg("mkfs").arg(&image).args(arguments)).assert_success();
        }
        _ => drop(scratch.mke2fs("image", &size, &format!("{options} -N 64 -E root_owner=0:0"))),
    }
    ["old", "new"].map(|round| {
        crate::suite::shell(&image, &script(rng, &scratch, round)).assert_success();
        if (options, round) == (DIRTY_EXT4, "old") {
            let logged = scratch.join("superblock");
            fs::write(&logged, &fs::read(&image).unwrap()[1024..2048]).unwrap();
            debugfs(&image, &format!("jo\njw -b 1 {}\njc", logged.display()));
        }
        fs::read(&image).unwrap()
    })
}

fn disk_of(bytes: &[u8]) -> SimDisk {
    SimDisk::new(Platter::new(bytes))
}

fn extent_of(volume: usize) -> Extent {
    Extent { offset: volume as u64 * VOLUME_BYTES, len: VOLUME_BYTES }
}

/// Returns what it has covered. It panics at the first broken promise.
pub fn run(seed: u64) -> Tally {
    let (mut rng, volumes) = (Rng::with_seed(seed), DISKS[(seed % KINDS) as usize]);
    let made: Vec<_> = volumes.iter().map(|options| make_volume(options, &mut rng)).collect();
    let [old, new] = [0, 1].map(|side| made.iter().flat_map(|it| it[side].clone()).collect());
    let folder = temporary::first_usable(Prefer::Memory, Folder::new_in).unwrap();
    let image = folder.path().join("image");
    File::create(&image).unwrap();
    let (plan, known_unclean, tally) = Default::default();
    let mut run = Run { volumes, old, new, plan, image, folder, known_unclean, rng, tally };
    run.make_plan((seed / KINDS).is_multiple_of(2));
    let (layer, mut disk) = (run.make_layer(), disk_of(&run.old));
    let moments = run.watch(&disk);
    let prepared = Prepared::new(&layer, &mut disk, &run.plan, &run.image).unwrap();
    assert!(moments.borrow().is_empty(), "seed {seed}: preparing has written");
    prepared.apply(&mut disk, &|_| {}).unwrap();
    assert!(disk.drive.borrow().cut(|_| false).to_vec() == run.new, "seed {seed}: not durable");
    assert!(!run.redo_path().exists());
    println!("seed {seed}: {volumes:?}");
    moments.take().into_iter().for_each(|moment| run.interrupt(&moment, None));
    run.tally
}

impl Run {
    fn redo_path(&self) -> PathBuf {
        redo::path_for(&self.image).unwrap()
    }

    fn make_plan(&mut self, copies_early: bool) {
        for (index, options) in self.volumes.iter().enumerate() {
            let [old, new] =
                &mut [&self.old, &self.new].map(|it| Slice::new(disk_of(it), extent_of(index)));
            let mut plan = match *options {
                FAT => keelfs_fat::redo_marks::plan(new).unwrap(),
                _ => keelfs_ext4::redo_marks::plan(old, new).unwrap(),
            };
            assert_eq!(plan.marks.len(), if *options == DIRTY_EXT4 { 2 } else { 1 });
            if copies_early && *options != DIRTY_EXT4 {
                let read = &mut |offset, into: &mut [u8]| Ok(old.read_at(offset, into)?);
                let visit = &mut |kind, it: std::ops::Range<u64>| {
                    plan.free
                        .extend((kind == Unused::Free).then(|| Extent::between(it.start, it.end)));
                };
                assert!(find_unused(read, VOLUME_BYTES, &|| {}, visit).unwrap());
            }
            self.plan.add(plan, extent_of(index)).unwrap();
        }
    }

    fn make_layer(&mut self) -> Layer {
        let layer = Layer::create(Some(self.folder.path())).unwrap();
        let mut disk = layer.over(disk_of(&self.old), self.old.len() as u64);
        let sectors = self.old.chunks(SECTOR_BYTES).zip(self.new.chunks(SECTOR_BYTES));
        for ((old, new), offset) in sectors.zip((0..).step_by(SECTOR_BYTES)) {
            match (new.iter().all(|byte| *byte == 0), self.rng.u8(..3)) {
                _ if old == new => Ok(()),
                (true, 0) => disk.zero(offset, SECTOR_BYTES as u64),
                (true, 1) => disk.discard(offset, SECTOR_BYTES as u64),
                _ => disk.write_at(offset, new),
            }
            .unwrap();
        }
        layer
    }

    /// Notes the moment before each flush of `disk`, and before some of its writes.
    fn watch(&mut self, disk: &SimDisk) -> Rc<RefCell<Vec<Moment>>> {
        let (moments, path) = (Rc::<RefCell<Vec<_>>>::default(), self.redo_path());
        let (noted, mut rng) = (Rc::clone(&moments), self.rng.fork());
        disk.watch(move |drive, access| {
            if access == Access::Flush || access == Access::Write && rng.u8(..24) == 0 {
                noted
                    .borrow_mut()
                    .push(Moment { drive: drive.clone(), redo: fs::read(&path).ok() });
            }
            Ok(())
        });
        moments
    }

    /// Cuts the power at `moment` in several ways, and kills the process. In a recovery, `is_new`
    /// is what that was making of the disk.
    fn interrupt(&mut self, Moment { drive, redo }: &Moment, is_new: Option<bool>) {
        let mut drives = vec![drive.clone()];
        self.tally.kills += 1;
        if drive.unflushed_writes() > 0 {
            let random = [(); 2].map(|()| drive.cut_at_random(&mut self.rng));
            let cuts = random.into_iter().chain([drive.cut(|_| false)]);
            drives.extend(cuts.take(if is_new.is_some() { 1 } else { 3 }).map(Drive::from));
            self.tally.power_cuts += drives.len() as u64 - 1;
        }
        for drive in drives {
            self.judge(Moment { drive, redo: redo.clone() }, is_new);
        }
    }

    fn judge(&mut self, Moment { drive, redo }: Moment, was_new: Option<bool>) {
        let found = drive.current.to_vec();
        let Some(redo) = redo else {
            assert!(!self.is_new(&found), "the change was applied without a redo file");
            self.assert_old_is_sound(&found);
            return;
        };
        (0..self.volumes.len()).for_each(|volume| self.assert_whole_or_unclean(&found, volume));

        fs::write(self.redo_path(), redo).unwrap();
        let mut disk = SimDisk::new(drive);
        let recovery = redo::recover(&self.image, &mut disk).unwrap().unwrap();
        let layer = Layer::create(Some(self.folder.path())).unwrap();
        let (mut reader, mut seen) = (layer.over(disk.clone(), disk.size()), vec![0; found.len()]);
        recovery.play(&mut reader).unwrap();
        reader.read_at(0, &mut seen).unwrap();
        let is_new = self.is_new(&seen);
        // Only marks that were never durable can be taken back.
        assert!(was_new != Some(false) || !is_new, "a change that was dropped has come back");

        let moments = self.watch(&disk);
        recovery.finish(&mut disk).unwrap();
        assert!(disk.drive.borrow().cut(|_| false).to_vec() == seen, "a reader saw another disk");
        assert!(!self.redo_path().exists());
        if was_new.is_none() && self.rng.u8(..4) == 0 {
            moments.take().iter().for_each(|moment| self.interrupt(moment, Some(is_new)));
        }
    }

    /// Whether `found` is the old disk in `extent`, but for what was free there.
    fn is_old_in(&self, found: &[u8], extent: Extent) -> bool {
        let (mut found, range) =
            (found.to_vec(), |it: Extent| it.offset as usize..it.end() as usize);
        for free in &self.plan.free {
            found[range(*free)].copy_from_slice(&self.old[range(*free)]);
        }
        found[range(extent)] == self.old[range(extent)]
    }

    fn is_new(&self, found: &[u8]) -> bool {
        let all = Extent::between(0, found.len() as u64);
        assert!(found == self.new || self.is_old_in(found, all), "it is neither old nor new");
        found == self.new
    }

    fn save(&self, found: &[u8], volume: usize) -> PathBuf {
        let (path, Extent { offset, len }) = (self.folder.path().join("volume"), extent_of(volume));
        fs::write(&path, &found[offset as usize..][..len as usize]).unwrap();
        path
    }

    /// What was called free is judged by the tools.
    fn assert_old_is_sound(&mut self, found: &[u8]) {
        if found == self.old || self.rng.u8(..4) > 0 {
            return;
        }
        for (volume, options) in self.volumes.iter().enumerate() {
            match *options {
                FAT => assert_eq!(fsck_complaints(&self.save(found, volume)), [""; 0]),
                _ => assert_clean(&self.save(found, volume)),
            }
            self.tally.e2fsck_runs += 1;
        }
    }

    fn assert_whole_or_unclean(&mut self, found: &[u8], volume: usize) {
        let extent = extent_of(volume);
        let range = extent.offset as usize..extent.end() as usize;
        if found[range.clone()] == self.new[range.clone()] || self.is_old_in(found, extent) {
            return;
        }
        let is_fat = self.volumes[volume] == FAT;
        if !self.known_unclean.insert(found[range][..if is_fat { 512 } else { 2048 }].to_vec()) {
            return;
        }
        let (path, (judge, verdict)) = match is_fat {
            true => (self.save(found, volume), ("fsck.vfat", "Dirty bit is set")),
            false => (self.save(found, volume), ("e2fsck", "with errors, check forced")),
        };
        let outcome = run_command(tool(judge).arg("-n").arg(path));
        assert!(outcome.stdout.contains(verdict), "{outcome:#?}");
        self.tally.e2fsck_runs += 1;
    }
}
