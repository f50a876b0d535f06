//! One seeded run: several clients work at random in one tree while servers are killed, and the
//! power is cut again and again, each time in a copy of the world.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;

use super::Tally;
use super::disk::Access;
use super::images::{PROFILES, Profile};
use super::model::Body;
use super::ops::{Client, History, Op, SLOTS};
use super::recovery::{Cut, Judge, describe, read_view};
use super::world::{Machine, Settings, World};
use crate::{Scratch, assert_clean};

const OPERATIONS_PER_CLIENT: usize = 150;
/// How many power cuts each run judges. e2fsck recovers one of them too.
const POWER_CUTS: usize = 24;
const JOURNAL_MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];

struct Generator {
    rng: Rng,
    profile: &'static Profile,
    history: Rc<RefCell<History>>,
    /// One operation in this many is a sync.
    operations_per_sync: u32,
}

impl Generator {
    /// Few names, so that clients collide, and long ones, so that directories split.
    fn new_path(&mut self) -> String {
        let view = self.history.borrow().model.view();
        let directories: Vec<_> = view
            .iter()
            .filter(|(path, seen)| seen.body == Body::Directory && path.matches('/').count() < 3)
            .map(|(path, _)| path.as_str())
            .chain(["", ""])
            .collect();
        let number = self.rng.usize(..16);
        let len = if self.profile.is_xv6() { number % 14 } else { [0, 240][number % 2] };
        format!(
            "{}/{number:x}{}",
            directories[self.rng.usize(..directories.len())],
            "n".repeat(len)
        )
    }

    fn path(&mut self) -> String {
        let mut paths = self.history.borrow().model.paths();
        paths.retain(|(path, _)| !path.starts_with("/link") && path.len() < 2000);
        match self.rng.choice(paths) {
            Some((path, _)) if self.rng.u32(..8) > 0 => path,
            _ => self.new_path(),
        }
    }

    fn size(&mut self, max: usize) -> usize {
        let scale = max >> self.rng.u32(..8);
        let size = self.rng.usize(..=scale);
        if self.rng.bool() { size & !1023 } else { size }
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        if self.rng.u32(..4) == 0 {
            // Blocks that start like this must be escaped in the journal.
            bytes
                .chunks_exact_mut(1024)
                .for_each(|block| block[..4].copy_from_slice(&JOURNAL_MAGIC));
        }
        bytes
    }

    fn next(&mut self) -> Op {
        let (slot, append) = (self.rng.usize(..SLOTS), self.rng.u32(..3) == 0);
        let (write_max, is_ext) = (self.profile.write_max_bytes, !self.profile.is_xv6());
        let offset = self.size(self.profile.file_max_bytes - write_max);
        if self.rng.u32(..self.operations_per_sync) == 0 {
            return Op::Sync;
        }
        match self.rng.u32(..100) {
            0..14 => Op::Create { path: self.new_path(), slot, append },
            14..20 => Op::Open { path: self.path(), slot, append },
            20..22 => Op::Close { slot },
            22..29 => Op::Truncate { slot, len: offset },
            29..36 => Op::Read { slot, offset },
            36..39 => Op::Link { from: self.path(), to: self.new_path() },
            39..48 => Op::Unlink { path: self.path() },
            48..52 => Op::Rename { from: self.path(), to: self.new_path(), is_exchange: false },
            52..56 => {
                Op::Rename { from: self.path(), to: self.path(), is_exchange: self.rng.bool() }
            }
            56..60 => Op::MakeDir { path: self.new_path() },
            60..65 => Op::RemoveDir { path: self.path() },
            65..68 if is_ext => {
                let len = self.size(800);
                Op::SetXattr { slot, value: self.bytes(len) }
            }
            68 if is_ext => {
                Op::Symlink { path: format!("/link{slot}"), target: "t".repeat(1 + self.size(200)) }
            }
            69 if is_ext => Op::Unlink { path: format!("/link{slot}") },
            _ => {
                let len = 1 + self.size(write_max - 1);
                Op::Write { slot, offset, bytes: self.bytes(len) }
            }
        }
    }

    fn work(mut self, machine: &Machine) {
        // The client itself dies with its files open, and another takes its place.
        for _life in 0..2 {
            let (session, link) = machine.session();
            let mut client = Client::new(session, self.profile, self.history.clone());
            (0..OPERATIONS_PER_CLIENT / 2).for_each(|_| client.perform(&self.next()));
            link.cut();
        }
    }
}

/// Says which seed to replay if the run panics.
struct Blame(u64, &'static str);

impl Drop for Blame {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {} failed, on {}. To replay it:", self.0, self.1);
            eprintln!(
                "cargo run --release -p keelfs-tests --example simulate -- --seed {} --runs 1",
                self.0
            );
        }
    }
}

/// Keeps a uniform sample of the images that a power cut could have left.
fn sample_cuts(
    world: &World,
    history: Rc<RefCell<History>>,
    mut rng: Rng,
    wanted: usize,
) -> Rc<RefCell<Vec<Cut>>> {
    let cuts = Rc::new(RefCell::new(Vec::new()));
    let (sample, mut seen) = (cuts.clone(), 0);
    world.machine.disk.watch(move |drive, access| {
        // The most is at stake just before a flush, but any instant will do.
        if access == Access::Flush || rng.u32(..8) == 0 {
            seen += 1;
            let (mut sample, place) = (sample.borrow_mut(), rng.usize(..seen));
            if place < wanted {
                let cut = Cut::new(drive.cut_at_random(&mut rng), &history.borrow());
                if sample.len() < wanted { sample.push(cut) } else { sample[place] = cut }
            }
        }
        Ok(())
    });
    cuts
}

pub fn run(seed: u64) -> Tally {
    let profile = &PROFILES[seed as usize % PROFILES.len()];
    let _blame = Blame(seed, profile.name);
    let mut rng = Rng::with_seed(seed);
    let mut settings = Settings {
        seed: rng.u64(..),
        cache_bytes: profile.cache_min_bytes() * [1, 2, 16][rng.usize(..3)],
        steps_per_kill: [8, 20, 100, 2000][rng.usize(..4)],
        ..Settings::calm()
    };
    settings.options.epoch = (rng.u32(..8) == 0).then_some(1_600_000_000);
    let mut world = World::boot(profile.platter(), settings);
    let history = History::new();
    let cuts = sample_cuts(&world, history.clone(), rng.fork(), POWER_CUTS);
    let operations_per_sync = [4, 12, 60][rng.usize(..3)];
    for _ in 0..rng.u32(1..=4) {
        let generator =
            Generator { rng: rng.fork(), profile, history: history.clone(), operations_per_sync };
        world.spawn_client(|machine| generator.work(machine));
    }
    world.run_clients();

    let view = world.with_session(|session| read_view(session, !profile.is_xv6())).unwrap();
    let expected = history.borrow().model.view();
    assert!(
        view == expected,
        "the volume has:\n{}the model has:\n{}",
        describe(&view),
        describe(&expected)
    );
    let platter = world.stop().unwrap();
    let mut tally = Tally { operations: history.borrow().operations, ..world.tally };
    if !profile.is_xv6() {
        let scratch = Scratch::new();
        platter.save(&scratch.join("image"));
        assert_clean(&scratch.join("image"));
        tally.e2fsck_runs += 1;
    }

    let history = history.borrow();
    let mut judge = Judge { profile, moments: &history.moments, rng: &mut rng, tally: &mut tally };
    let last = history.moments.len() - 1;
    judge.recover(&Cut { platter, earliest: last, latest: last }, false);
    for (index, cut) in cuts.borrow().iter().enumerate() {
        if !profile.has_log() {
            judge.recover_without_log(cut);
            continue;
        }
        let view = judge.recover(cut, index % 4 == 0);
        if index == 0 && !profile.is_xv6() {
            judge.compare_with_e2fsck(cut, &view);
        }
    }
    tally
}
