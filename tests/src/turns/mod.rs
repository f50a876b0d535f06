//! Linux and `keelfs mount` take turns on one image. Each does random work by system calls, and
//! must first find exactly what the other has left. e2fsck judges every hand-over. Linux's turns
//! also keep the model honest. This needs root, FUSE and a loop device.
//!
//! A seed decides the image and the choice of work. Where space runs out is up to the two file
//! systems, so a replay can part ways with the first run there.

mod calls;
mod contents;
mod generator;
mod image;
mod model;
mod mounts;
mod verify;

use std::fs::{self, File};
use std::io::Write;

use fastrand::Rng;
use nix::errno::Errno;
use nix::sys::stat::{Mode, umask};
use nix::sys::statvfs::statvfs;

use calls::{Body, Change, Op};
use image::Image;
use model::{Model, Node};
use mounts::{Mounted, Side};

const TURNS: usize = 8;
const TURN_OPERATIONS: std::ops::Range<u64> = 20..1500;
/// A directory that the model knows nothing of, for work that a power cut may take back.
const LIMBO: &str = "limbo";
/// An operation may ask for this many blocks beside those of its data.
const OVERHEAD_BLOCKS: u64 = 16;
/// So much data fits in every inode that can hold any.
const INLINE_BYTES: u64 = 60;

/// What a run has covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub images: u64,
    pub operations_by_linux: u64,
    pub operations_by_keelfs: u64,
    /// Operations that failed for lack of space.
    pub refusals: u64,
    pub hand_overs: u64,
    /// The hand-overs that were a copy of a mounted image.
    pub power_cuts: u64,
    /// Changes that tune2fs and its relatives accepted.
    pub tunings: u64,
}

impl Tally {
    pub fn operations(&self) -> u64 {
        self.operations_by_linux + self.operations_by_keelfs
    }
}

/// What has happened to the image, for the message after a failure.
struct Diary {
    seed: u64,
    lines: Vec<String>,
}

impl Drop for Diary {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.lines.join("\n"));
            eprintln!("seed {0} failed. To replay it: take_turns --seed {0}", self.seed);
        }
    }
}

/// Takes one new image through its turns.
pub fn run(seed: u64, tally: &mut Tally) {
    umask(Mode::from_bits_truncate(model::UMASK));
    let (mut rng, mut diary) = (Rng::with_seed(seed), Diary { seed, lines: Vec::new() });
    let mut image = Image::make(&mut rng, &mut diary.lines);
    let mut side = if rng.bool() { Side::Linux } else { Side::Keelfs };
    let mut model = Model::new(image.traits());
    tally.images += 1;
    for turn in 0..=TURNS {
        diary.lines.push(format!("turn {turn}: {side:?}"));
        let mounted = Mounted::new(side, &image.path());
        verify::compare(&mounted, &mut model, true);
        if turn == TURNS {
            mounted.unmount();
            return image.assert_undamaged();
        }
        empty_limbo(&mounted);
        let end = tally.operations() + rng.u64(TURN_OPERATIONS);
        while tally.operations() < end {
            for op in generator::choose(&mut rng, &model, side) {
                if side == Side::Keelfs || !trips_linux(&model, &op) {
                    perform(&mounted, &mut model, &op, tally);
                }
            }
        }
        diary.lines.push("its work is done".to_owned());
        verify::compare(&mounted, &mut model, false);

        tally.hand_overs += 1;
        if model.traits.has_journal && rng.u32(..3) == 0 {
            diary.lines.push("a power cut".to_owned());
            let remains = cut_power(&mounted, &model, &image, &mut rng);
            mounted.unmount();
            image.assert_undamaged();
            image.go_on_from(&remains, side, &mut rng, &mut diary.lines);
            tally.power_cuts += 1;
        } else {
            mounted.unmount();
            image.assert_undamaged();
            tally.tunings += image.tune(&mut rng, &mut diary.lines);
            model.traits = image.traits();
        }
        // Now and then one recovers from its own cut.
        side = if rng.u32(..10) == 0 { side } else { side.other() };
    }
}

/// Whether Linux 6.18 is apt to get an operation wrong by itself, so that only keelfs does it.
fn trips_linux(model: &Model, op: &Op) -> bool {
    match op {
        // It leaves stray bytes where the entries `.` and `..` would have their types.
        Op::Make { body: Body::Directory, .. } => !model.traits.has_file_types,
        // When it moves inline data to a block, it can lose some of the bytes.
        Op::On(path, change) if model.traits.has_inline_data => {
            let Some(Node { body: Body::File(contents), trail, .. }) = model.get(path) else {
                return false;
            };
            let end = match change {
                Change::Write { offset, bytes } => {
                    offset.unwrap_or(contents.size) + bytes.len as u64
                }
                Change::Truncate(size) => *size,
                Change::Allocate { .. } | Change::Punch(_) | Change::ZeroRange(_) => u64::MAX,
                _ => 0,
            };
            let may_be_inline = contents.size < 1024 && !trail.is_empty();
            may_be_inline && end > INLINE_BYTES
        }
        _ => false,
    }
}

fn perform(mounted: &Mounted, model: &mut Model, op: &Op, tally: &mut Tally) {
    *match mounted.side {
        Side::Linux => &mut tally.operations_by_linux,
        Side::Keelfs => &mut tally.operations_by_keelfs,
    } += 1;
    let (expected, started) = (model.refusal(op), model::now());
    let actual = op.perform(mounted);
    if let Op::On(path, change) = op
        && model.get(path).is_some()
    {
        model.node_mut(path).trail.push((mounted.side, change.clone(), actual));
    }
    match (actual, expected) {
        (Ok(()), None) => model.apply(op, started),
        (Err(errno), Some(expected)) if errno == expected => {}
        // Only a file with extents can reserve space, and the model cannot tell which have them.
        (Err(Errno::EOPNOTSUPP), _) if op.reserves() && !model.traits.always_had_extents => {
            model.doubt_times(op);
        }
        (Err(Errno::ENOSPC), None) => {
            tally.refusals += 1;
            if mounted.side == Side::Keelfs {
                assert_lack(mounted, op);
            }
            verify::adopt_partial_effect(mounted, model, op);
        }
        (actual, _) => {
            panic!("{op:?} gave {actual:?}, and the model {expected:?}\n{}", mounted.log())
        }
    }
}

fn assert_lack(mounted: &Mounted, op: &Op) {
    let space = statvfs(mounted.path()).unwrap();
    let needed = op.space_bytes().map(|bytes| bytes / space.fragment_size() + OVERHEAD_BLOCKS);
    let lacks_inodes = matches!(op, Op::Make { .. }) && space.files_free() == 0;
    // Linux lets files share a block of attributes, so any change to them may need a copy.
    let cannot_copy = space.blocks_free() == 0
        && matches!(op, Op::On(_, Change::Mode(_) | Change::Xattr { .. } | Change::Acl { .. }));
    assert!(
        lacks_inodes
            || cannot_copy
            || needed.is_some_and(|needed| space.blocks_available() < needed),
        "a false lack of space for {op:?}: {space:?}"
    );
}

fn empty_limbo(mounted: &Mounted) {
    for entry in fs::read_dir(mounted.join(LIMBO)).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
}

/// Makes the model's state durable, without writing the journal home. Returns a copy of the
/// image, with an orphan and with later work under way.
fn cut_power(mounted: &Mounted, model: &Model, image: &Image, rng: &mut Rng) -> Vec<u8> {
    // On a full image these fail, and the cut does without them.
    let scribble = |name: u32, len: usize| {
        let path = mounted.join(&format!("{LIMBO}/{name}"));
        let mut file = File::create(&path).ok()?;
        let _ = file.write_all(&vec![0x5c; len]);
        Some((path, file))
    };
    let orphans: Vec<_> = (0..rng.u32(..3)).filter_map(|name| scribble(name, 30_000)).collect();
    for (path, file) in &orphans {
        file.sync_all().unwrap();
        fs::remove_file(path).unwrap();
    }
    if mounted.side == Side::Linux {
        let files = model.names().filter(|(_, node)| matches!(node.body, Body::File(_)));
        files.for_each(|(path, _)| File::open(mounted.join(path)).unwrap().sync_all().unwrap());
    }
    // On a directory, this is a whole commit even with `fast_commit`.
    File::open(mounted.path()).unwrap().sync_all().unwrap();
    for _ in 0..rng.u32(..6) {
        scribble(rng.u32(..3), rng.usize(..600_000));
    }
    image.snapshot()
}
