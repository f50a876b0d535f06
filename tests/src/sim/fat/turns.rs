//! keelfs and mtools take turns at changing one volume. After each turn the other must see the
//! model's files, and `fsck.vfat -n` must have nothing to say.

use std::path::Path;

use fastrand::Rng;
use libfs::Session;

use super::images::{SHAPES, geometry_of, leave_free, made_by_us};
use super::judges::{assert_same, assert_sound, mtool, seen_by_keelfs, seen_by_mtools};
use super::model::{Model, pick_bytes};
use super::work::{Did, Worker};
use crate::sim::disk::Platter;
use crate::suite::keelfs_path;
use crate::{Scratch, run as run_tool, tool};

const OUR_OPERATIONS: usize = 120;
/// Each is a process.
const THEIR_OPERATIONS: usize = 30;

/// Options of mkfs.vfat, and a size in KiB. `-a` leaves the clusters unaligned.
const THEIR_SHAPES: [(&str, u32); 7] = [
    ("-F 12 -n FLOPPY", 1440),
    ("-F 16 -a -s 8 -R 1", 20_000),
    ("-F 32 -s 1 -n CARD", 34_000),
    ("-F 12 -s 32 -f 1 -r 64 -a", 9000),
    ("-F 16 -S 4096 -s 1", 20_000),
    ("-F 32 -s 2 -a -R 33", 70_000),
    ("-F 16 -s 1 -f 1", 3000),
];

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub ours: u64,
    pub theirs: u64,
    /// Of ours, those that rightly lacked space.
    pub refusals: u64,
    pub fsck_runs: u64,
}

/// Ten seeds in a row take in every shape.
pub fn run(seed: u64, turns: usize, tally: &mut Tally) {
    let (scratch, mut rng, mut model) = (Scratch::new(), Rng::with_seed(seed), Model::default());
    let (image, shape) = (scratch.join("image"), seed as usize % 10);
    let mut platter = match THEIR_SHAPES.get(shape) {
        Some((options, kib)) => {
            let mut mkfs = tool("mkfs.vfat");
            run_tool(mkfs.args(options.split(' ')).arg("-C").arg(&image).arg(kib.to_string()))
                .assert_success();
            Platter::load(&image)
        }
        None => made_by_us(SHAPES[shape - THEIR_SHAPES.len()]),
    };
    leave_free(&mut platter, [300 << 10, 1 << 20, 16 << 20][rng.usize(..3)]);
    platter.save(&image);
    let cluster_bytes = u64::from(geometry_of(&platter).cluster_bytes);
    for _ in 0..turns {
        let session = Session::options().program(keelfs_path()).start(&image).unwrap();
        assert_same(&seen_by_keelfs(&session), &model.view());
        assert_eq!(keelfs_client::admin::check(&session).unwrap().problems, [""; 0]);
        let mut worker = Worker::new(&session, model, rng.fork());
        for _ in 0..OUR_OPERATIONS {
            tally.ours += 1;
            tally.refusals += u64::from(worker.step() == Did::Refusal);
        }
        model = worker.finish();
        let mut room = session.volume("/").unwrap().free_blocks;
        session.close().unwrap();
        assert_sound(&image);
        assert_same(&seen_by_mtools(&image), &model.view());

        for _ in 0..THEIR_OPERATIONS {
            let mut take = |bytes: usize| {
                let left = room.checked_sub((bytes as u64).div_ceil(cluster_bytes) + 3);
                left.inspect(|left| room = *left).is_some()
            };
            tally.theirs +=
                u64::from(their_step(&image, &mut model, &mut rng, &mut take).is_some());
        }
        assert_sound(&image);
        tally.fsck_runs += 2;
    }
}

/// `take` says whether there is sure to be room for a name and so many bytes.
fn their_step(
    image: &Path,
    model: &mut Model,
    rng: &mut Rng,
    take: &mut dyn FnMut(usize) -> bool,
) -> Option<()> {
    // It fails only where a fixed root is full, and then it has changed nothing.
    let call = |name, host: Option<&Path>, paths: &[&str]| {
        let paths = paths.iter().map(|path| format!("::{path}"));
        let outcome = run_tool(mtool(name, image).args(host).args(paths));
        (!outcome.stderr.contains("No directory slots")).then(|| drop(outcome.assert_success()))
    };
    // mtools keeps a path in a small buffer.
    let fits = |path: &String| path.len() < 250;
    let vacant = Some(model.pick_path(rng)).filter(|it| fits(it) && model.find(it).is_none());
    match rng.u32(..10) {
        0..4 => {
            let (path, bytes, source) = (vacant?, pick_bytes(rng), image.with_extension("source"));
            take(bytes.len()).then(|| std::fs::write(&source, &bytes).unwrap())?;
            call("mcopy", Some(&source), &[&path])?;
            let file = model.new_file();
            *model.contents(file) = bytes;
            model.add(&path, Some(file));
        }
        4 => {
            let path = vacant.filter(|_| take(0))?;
            call("mmd", None, &[&path])?;
            model.add(&path, None);
        }
        5..8 => {
            let victim =
                model.pick(rng, |it| fits(&it.path) && model.below(&it.path).is_empty())?;
            call(if victim.file.is_some() { "mdel" } else { "mrd" }, None, &[&victim.path])?;
            model.remove(&victim.path);
        }
        _ => {
            // It can leave a directory that it moves with its old `..`.
            let from = model.pick(rng, |it| fits(&it.path) && it.file.is_some())?.path;
            // To a short name, it carries over the flags for the old name's case. Within one
            // directory a longer name can make it abort, even on a volume that only mtools has written.
            let is_safe = |to: &String| {
                to.rsplit_once('/')
                    .zip(from.rsplit_once('/'))
                    .is_some_and(|(new, old)| new.1.len() > 12 && new.0 != old.0)
            };
            let to = vacant.filter(|it| is_safe(it) && take(0))?;
            call("mmove", None, &[&from, &to])?;
            model.rename(&from, &to);
        }
    }
    Some(())
}
