//! Short sequences of operations, with the power cut at every flush or at every write.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::Credentials;
use keelfs_wire::file::{OpenFlags, RenameMode};

use super::Tally;
use super::client::Client;
use super::disk::{Access, Platter};
use super::images::Profile;
use super::ops::{Bytes, HandleOp, Made, Op};
use super::recovery::{Cut, Judge, Weather};
use super::referee::Referee;
use super::world::{Settings, World};

const KINDS: [&str; 10] = [
    "create",
    "append",
    "overwrite",
    "truncate",
    "link",
    "unlink",
    "rename",
    "mkdir",
    "rmdir",
    "fsync",
];
pub const SEQUENCES: usize = 10 + 100 + 1000;
/// Random subsets of the unflushed sectors at each flush, beside none and all of them.
const SUBSETS: usize = 2;

fn create(path: &str, slot: u32) -> Op {
    let flags = OpenFlags::READ | OpenFlags::WRITE;
    Op::Open { path: path.to_owned(), slot, flags, create: Some(0o644) }
}

fn make_directory(path: &str) -> Op {
    Op::Make { path: path.to_owned(), made: Made::Directory, mode: 0o755 }
}

fn write(offset: Option<usize>, byte: u8, len: usize) -> Op {
    Op::On(0, HandleOp::Write { offset, bytes: Bytes(vec![byte; len].into()) })
}

/// The operations share their names, so that they depend on each other. Slot 0 is `/a`. `turn`
/// makes each write's bytes its own.
fn operation(kind: &str, turn: u8) -> Op {
    let path = str::to_owned;
    match kind {
        "create" => create("/d/b", 1 + u32::from(turn)),
        "append" => write(None, 0x10 + turn, 2500),
        "overwrite" => write(Some(700), 0x20 + turn, 1500),
        "truncate" => Op::On(0, HandleOp::Truncate { len: 900 }),
        "link" => Op::Link { from: path("/a"), to: path("/c") },
        "unlink" => Op::Unlink { path: path("/a") },
        "rename" => Op::Rename { from: path("/a"), to: path("/d/b"), mode: RenameMode::Replace },
        "mkdir" => make_directory("/d/e"),
        "rmdir" => Op::RemoveDir { path: path("/d") },
        _ => Op::Sync,
    }
}

/// Counts through the sequences of one operation, then of two, then of three.
fn sequence(number: usize) -> Vec<&'static str> {
    let (mut rest, mut kinds) = (number + 1, Vec::new());
    while rest > 0 {
        kinds.push(KINDS[(rest - 1) % KINDS.len()]);
        rest = (rest - 1) / KINDS.len();
    }
    kinds
}

/// Runs one sequence. e2fsck recovers one cut of it if `with_e2fsck`.
pub fn run(profile: &'static Profile, number: usize, with_e2fsck: bool) -> Tally {
    let kinds = sequence(number);
    println!("sequence {number} on {}: {kinds:?}", profile.name);
    let ops = (0..).zip(kinds).map(|(turn, kind)| vec![operation(kind, turn)]).collect();
    let settings = Settings { seed: number as u64, ..Settings::calm() };
    run_and_cut(profile, settings, ops, Access::Flush, with_e2fsck)
}

/// Overwrites new data that is already on its way to the disk, and syncs, while servers are killed.
/// A successor that writes the older data again must not do so after the commit.
pub fn rewrite(profile: &'static Profile, seed: u64) -> Tally {
    println!("seed {seed} on {}", profile.name);
    let cache_bytes = profile.cache_min_bytes();
    let (start, len) = (4 * profile.block_bytes, cache_bytes / 16);
    let ops = vec![vec![write(Some(start), 2, len), write(Some(start), 3, len), Op::Sync]];
    let settings = Settings { seed, cache_bytes, steps_per_kill: 100, ..Settings::calm() };
    run_and_cut(profile, settings, ops, Access::Write, false)
}

/// The operations of each batch are submitted together.
fn run_and_cut(
    profile: &'static Profile,
    settings: Settings,
    batches: Vec<Vec<Op>>,
    cut_at: Access,
    with_e2fsck: bool,
) -> Tally {
    let mut rng = Rng::with_seed(settings.seed);
    let mut world = World::boot(profile.platter(), settings);
    let (referee, cuts) = (Referee::new(profile), Rc::new(RefCell::new(Vec::<Cut>::new())));
    Referee::watch(&referee, &world.machine);

    let (shared, found, mut subsets) = (referee.clone(), cuts.clone(), rng.fork());
    world.spawn_client(move |machine| {
        let mut client = Client::new(machine, shared.clone(), Credentials::default());
        client.perform(&[create("/a", 0), write(Some(0), 1, 3000), make_directory("/d"), Op::Sync]);
        machine.disk.watch(move |drive, access| {
            if access == cut_at {
                let mut platters: Vec<Platter> = vec![drive.cut(|_| false), drive.cut(|_| true)];
                platters.extend((0..SUBSETS).map(|_| drive.cut_at_random(&mut subsets)));
                let mut found = found.borrow_mut();
                for platter in platters {
                    let cut = Cut::new(drive, platter, &shared.borrow().history);
                    let is_same =
                        |old: &Cut| old.earliest == cut.earliest && old.platter == cut.platter;
                    if !found.iter().rev().take(2 * (2 + SUBSETS)).any(is_same) {
                        found.push(cut);
                    }
                }
            }
            Ok(())
        });
        batches.iter().for_each(|ops| client.perform(ops));
        client.die(&[], 0, false);
    });
    world.run_clients();
    world.stop().unwrap();

    let (referee, cuts) = (referee.borrow(), cuts.borrow());
    let mut tally = referee.tally;
    tally += world.tally;
    let sampled = with_e2fsck.then(|| rng.usize(..cuts.len()));
    let mut judge = Judge { profile, history: &referee.history, rng: &mut rng, tally: &mut tally };
    for (index, cut) in cuts.iter().enumerate() {
        let view = judge.recover(cut, Weather::Calm);
        if sampled == Some(index) {
            judge.compare_with_e2fsck(cut, &view);
        }
    }
    tally
}
