//! Every sequence of up to three operations, with the power cut at every flush.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;

use super::Tally;
use super::disk::{Access, Platter};
use super::images::Profile;
use super::ops::{Client, History, Op};
use super::recovery::{Cut, Judge};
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

/// The operations share their names, so that they depend on each other. Slot 0 is `/a`, and
/// slot 1 is `/a` opened to append. `turn` makes each write's bytes its own.
fn operation(kind: &str, turn: u8) -> Op {
    let path = str::to_owned;
    match kind {
        "create" => Op::Create { path: path("/d/b"), slot: 2, append: false },
        "append" => Op::Write { slot: 1, offset: 0, bytes: vec![0x10 + turn; 2500] },
        "overwrite" => Op::Write { slot: 0, offset: 700, bytes: vec![0x20 + turn; 1500] },
        "truncate" => Op::Truncate { slot: 0, len: 900 },
        "link" => Op::Link { from: path("/a"), to: path("/c") },
        "unlink" => Op::Unlink { path: path("/a") },
        "rename" => Op::Rename { from: path("/a"), to: path("/d/b"), is_exchange: false },
        "mkdir" => Op::MakeDir { path: path("/d/e") },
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
    let mut rng = Rng::with_seed(number as u64);
    let mut world =
        World::boot(profile.platter(), Settings { seed: number as u64, ..Settings::calm() });
    let (history, cuts) = (History::new(), Rc::new(RefCell::new(Vec::<Cut>::new())));

    let (shared, found, mut subsets) = (history.clone(), cuts.clone(), rng.fork());
    world.spawn_client(move |machine| {
        let (session, link) = machine.session();
        let mut client = Client::new(session, profile, shared.clone());
        let setup = [
            Op::Create { path: "/a".to_owned(), slot: 0, append: false },
            Op::Open { path: "/a".to_owned(), slot: 1, append: true },
            Op::Write { slot: 0, offset: 0, bytes: vec![1; 3000] },
            Op::MakeDir { path: "/d".to_owned() },
            Op::Sync,
        ];
        setup.iter().for_each(|op| client.perform(op));
        machine.disk.watch(move |drive, access| {
            if access == Access::Flush {
                let mut platters: Vec<Platter> = vec![drive.cut(|_| false), drive.cut(|_| true)];
                platters.extend((0..SUBSETS).map(|_| drive.cut_at_random(&mut subsets)));
                let mut found = found.borrow_mut();
                for cut in platters.into_iter().map(|platter| Cut::new(platter, &shared.borrow())) {
                    let is_same =
                        |old: &Cut| old.earliest == cut.earliest && old.platter == cut.platter;
                    if !found.iter().rev().take(2 * (2 + SUBSETS)).any(is_same) {
                        found.push(cut);
                    }
                }
            }
            Ok(())
        });
        (0..).zip(kinds).for_each(|(turn, kind)| client.perform(&operation(kind, turn)));
        link.cut();
    });
    world.run_clients();
    world.stop().unwrap();

    let (history, cuts) = (history.borrow(), cuts.borrow());
    let mut tally = Tally { operations: history.operations, ..Tally::default() };
    let sampled = with_e2fsck.then(|| rng.usize(..cuts.len()));
    let mut judge = Judge { profile, moments: &history.moments, rng: &mut rng, tally: &mut tally };
    for (index, cut) in cuts.iter().enumerate() {
        let view = judge.recover(cut, false);
        if sampled == Some(index) {
            judge.compare_with_e2fsck(cut, &view);
        }
    }
    tally
}
