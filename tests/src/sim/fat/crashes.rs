//! One seeded run on FAT: random work while servers are killed, and power cuts in copies of the world.
//!
//! Without a journal a cut leaves no prefix of the operations, so it has judges of its own.
//! `fsck.vfat` may find only what costs no file anything, and mtools must read all that was synced.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;
use std::rc::Rc;
use std::sync::LazyLock;

use fastrand::Rng;

use super::images::{SHAPES, leave_free, made_by_us};
use super::judges::{
    View, assert_same, assert_sound, fsck_complaints, seen_by_keelfs, seen_by_mtools,
};
use super::model::{FileId, Model};
use super::work::{Did, Worker};
use crate::sim::disk::{Access, Platter};
use crate::sim::world::{Settings, World};
use crate::{Scratch, tool};

const OPERATIONS: usize = 250;

/// What fsck.vfat may say after any cut. None of it changes what a file holds.
const HARMLESS: &[&str] = &[
    "Dirty bit is set",
    "Automatically removing dirty bit",
    "differences between boot sector and its backup",
    "This is mostly harmless",
    "65:01/00",
    "Not automatically fixing this",
    "Free cluster summary uninitialized",
    "FATs differ but appear to be intact",
    "Using first FAT",
    "Reclaimed ",
    "cluster chain length is > ",
    "Truncating file to ",
    "Orphaned long file name part",
    "Auto-deleting",
    "Long filename fragment",
    "Maybe the start bit is missing",
    "Not auto-correcting this",
    "Leaving filesystem unchanged",
];

/// What it says of a short name that is there in both its spellings.
const DUPLICATE: &[&str] =
    &["Duplicate directory entry", "First    Size", "Second   Size", "Auto-renaming", "Renamed to"];

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub operations: u64,
    pub refusals: u64,
    pub kills: u64,
    pub power_cuts: u64,
    /// Those that left two names for one chain.
    pub torn_renames: u64,
}

/// The model after each operation, and the images that power cuts would have left.
#[derive(Default)]
struct Record {
    moments: Vec<(Model, Did)>,
    cuts_seen: usize,
    /// Each with the number of moments that there were.
    cuts: Vec<(Platter, usize)>,
}

/// Each width, nearly full and roomy.
static IMAGES: LazyLock<Vec<Platter>> = LazyLock::new(|| {
    let image = |shape, free| {
        let mut platter = made_by_us(shape);
        leave_free(&mut platter, free);
        platter
    };
    [400 << 10, 2 << 20].into_iter().flat_map(|free| SHAPES.map(|it| image(it, free))).collect()
});

/// With no `power_cuts` it needs no other program.
pub fn run(seed: u64, power_cuts: usize, tally: &mut Tally) {
    let mut rng = Rng::with_seed(seed);
    let mut settings = Settings {
        seed,
        cache_bytes: [256 << 10, 256 << 10, 4 << 20][rng.usize(..3)],
        steps_per_kill: [50, 200, 3000, 0][rng.usize(..4)],
        ..Settings::calm()
    };
    settings.options.epoch = (rng.u32(..4) == 0).then_some(1_600_000_000);
    let (work_rng, start) = (rng.fork(), &IMAGES[seed as usize % IMAGES.len()]);
    let (end, record, kills) = live(start.clone(), settings, work_rng.clone(), power_cuts);
    let Record { moments, cuts, .. } = record;
    tally.operations += OPERATIONS as u64;
    tally.refusals += moments.iter().filter(|(_, did)| *did == Did::Refusal).count() as u64;
    tally.kills += kills;

    let expected = moments.last().unwrap().0.view();
    let (view, report) = World::boot(end.clone(), Settings::calm())
        .with_session(|it| (seen_by_keelfs(it), keelfs_client::admin::check(it).unwrap()))
        .unwrap();
    assert_eq!(report.problems, [""; 0]);
    assert_same(&view, &expected);
    if settings.options.epoch.is_some() {
        let calm = Settings { steps_per_kill: 0, seed: !seed, ..settings };
        assert!(live(start.clone(), calm, work_rng, 0).0 == end, "timing has changed the image");
    }
    if cuts.is_empty() {
        return;
    }
    let scratch = Scratch::new();
    let image = scratch.join("image");
    end.save(&image);
    assert_sound(&image);
    assert_same(&seen_by_mtools(&image), &expected);
    for (platter, done) in cuts {
        let synced = moments[..done].iter().rposition(|(_, did)| *did == Did::Sync).unwrap_or(0);
        platter.save(&image);
        tally.power_cuts += 1;
        tally.torn_renames +=
            u64::from(judge_cut(platter, &image, &moments[synced..moments.len().min(done + 1)]));
    }
}

/// One suite, from its boot to its shutdown. Returns the image, the record, and the count of kills.
fn live(start: Platter, settings: Settings, rng: Rng, power_cuts: usize) -> (Platter, Record, u64) {
    let mut world = World::boot(start, settings);
    let moments = vec![(Model::default(), Did::Sync)];
    let record = Rc::new(RefCell::new(Record { moments, ..Record::default() }));
    let (shared, mut lots) = (record.clone(), Rng::with_seed(settings.seed));
    world.machine.disk.watch(move |drive, access| {
        let record = &mut *shared.borrow_mut();
        if access == Access::Flush && drive.unflushed_writes() > 0 && power_cuts > 0 {
            record.cuts_seen += 1;
            let place = lots.usize(..record.cuts_seen);
            if place < power_cuts {
                record.cuts.push((drive.cut_at_random(&mut lots), record.moments.len()));
                (record.cuts.len() > power_cuts).then(|| record.cuts.swap_remove(place));
            }
        }
        Ok(())
    });
    let shared = record.clone();
    let worked = world.with_session(move |session| {
        let mut worker = Worker::new(session, Model::default(), rng);
        for _ in 0..OPERATIONS {
            let did = worker.step();
            shared.borrow_mut().moments.push((worker.model.clone(), did));
        }
        assert_eq!(keelfs_client::admin::check(session).unwrap().problems, [""; 0]);
        worker.finish();
    });
    worked.expect("the suite ended");
    (world.stop().unwrap(), record.take(), world.tally.kills)
}

/// `moments` start at the last sync. Returns whether a rename was torn.
fn judge_cut(platter: Platter, image: &Path, moments: &[(Model, Did)]) -> bool {
    let complaints = fsck_complaints(image);
    let is_path = |line: &str| line.starts_with('/');
    let has_done = |what| moments.iter().any(|(_, did)| *did == what);
    let allowed = [HARMLESS, if has_done(Did::Respelling) { DUPLICATE } else { &[] }].concat();
    let is_harmless = |line: &&String| is_path(line) || allowed.iter().any(|it| line.contains(it));
    let harm: Vec<_> = complaints.iter().filter(|line| !is_harmless(line)).collect();
    let is_torn = |line: &String| line.contains("share clusters");
    let has_renamed = has_done(Did::Rename) || has_done(Did::Respelling);
    let is_torn = has_renamed && complaints.iter().any(is_torn);
    assert!(harm.is_empty() || is_torn, "fsck.vfat: {complaints:#?}");

    let view = seen_by_mtools(image);
    let models: Vec<_> = moments.iter().map(|(model, _)| model).collect();
    assert_explained(&view, &models);
    if is_torn {
        // It empties one of the two names. If that is a directory, the second run removes it.
        for _ in 0..2 {
            crate::run(tool("fsck.vfat").env("LC_ALL", "C.UTF-8").arg("-a").arg(image));
        }
        assert_files_kept(&seen_by_mtools(image), &models);
    }

    // keelfs either refuses to write, or fills the volume and harms nothing.
    let filled = World::boot(platter, Settings::calm()).with_session(move |session| {
        let error = session.write("/filler", vec![0xf1; 3 << 20]).unwrap_err();
        if libfs::errno(&error) == Some(libc::EROFS) {
            return assert!(is_torn, "{error}");
        }
        assert_eq!(libfs::errno(&error), Some(libc::ENOSPC), "{error}");
        let _ = session.remove_file("/filler");
        assert_same(&seen_by_keelfs(session), &view);
    });
    filled.expect("the image was refused");
    is_torn
}

/// Whether each byte is one that the file has had there, and the size among those that it has had.
fn is_mixture(bytes: &[u8], file: FileId, models: &[&Model]) -> bool {
    let mut versions: Vec<_> = models.iter().filter_map(|model| model.files.get(&file)).collect();
    versions.dedup_by(|one, other| Rc::ptr_eq(one, other));
    let has_had = |(at, byte)| versions.iter().any(|version| version.get(at) == Some(byte));
    versions.iter().any(|version| version.len() <= bytes.len())
        && bytes.iter().enumerate().all(has_had)
}

fn assert_explained(view: &View, models: &[&Model]) {
    let files: BTreeSet<_> = models.iter().flat_map(|model| model.files.keys().copied()).collect();
    for (path, bytes) in view.iter().filter_map(|(path, it)| Some((path, it.as_ref()?))) {
        let is_known = files.iter().any(|file| is_mixture(bytes, *file, models));
        assert!(is_known, "{path} holds what no file has held");
    }
    let seen = |path: &str| view.iter().find(|(it, _)| it.to_uppercase() == path).map(|it| it.1);
    for path in models[0].names.keys() {
        // A name that has always been there holds one of its files.
        let holders: Option<Vec<_>> =
            models.iter().map(|it| Some(it.names.get(path)?.file)).collect();
        if let Some(holders) = holders {
            let holds = |holder: &Option<FileId>| match (seen(path), holder) {
                (Some(Some(bytes)), Some(file)) => is_mixture(bytes, *file, models),
                (found, holder) => found == Some(&None) && holder.is_none(),
            };
            assert!(holders.iter().any(holds), "{path} is lost or wrong");
        }
    }
    assert_files_kept(view, models);
}

/// A file that has always had a name still has one.
fn assert_files_kept(view: &View, models: &[&Model]) {
    for (path, named) in &models[0].names {
        let has_name = |model: &&Model| model.names.values().any(|it| it.file == named.file);
        if let Some(file) = named.file.filter(|_| models.iter().all(has_name)) {
            let is_found = view.values().flatten().any(|bytes| is_mixture(bytes, file, models));
            assert!(is_found, "the file that was synced as {path} is lost");
        }
    }
}
