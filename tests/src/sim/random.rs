//! One seeded run. Several clients work at random in one tree while servers are killed. The
//! whole suite may die, and another go on with the image. Meanwhile the power is cut again and
//! again, each time in a copy of the world.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;

use super::defects::Defects;
use super::disk::{Access, Drive};
use super::generator::Generator;
use super::images::{PROFILES, Profile};
use super::recovery::{self, Cut, Judge, Weather};
use super::referee::{Referee, SharedReferee};
use super::view::Inspector;
use super::world::{Settings, World};
use super::{Tally, rendezvous};

/// What each client does in a whole run.
const OPERATIONS_PER_CLIENT: usize = 160;
/// How many power cuts each run samples. e2fsck recovers one of them too.
const POWER_CUTS: usize = 24;
/// After a warm boot, this many flushes are cut for certain, twice each.
const FIRST_FLUSHES: u32 = 2;
/// Little enough for one transaction to get several.
const EARLY_FLUSH_BYTES: u64 = 16 << 10;

/// Leaving one out narrows a failure down.
#[derive(Clone, Copy, Debug)]
pub struct Hazards {
    pub read_errors: bool,
    /// Boots on a disk whose cache still holds a dead suite's writes.
    pub warm_boots: bool,
}

impl Hazards {
    pub const ALL: Self = Self { read_errors: true, warm_boots: true };
}

/// Says which seed to replay if the run panics.
struct Blame(u64, &'static str, Hazards);

impl Drop for Blame {
    fn drop(&mut self) {
        let Self(seed, name, Hazards { read_errors, warm_boots }) = self;
        if std::thread::panicking() {
            eprintln!("seed {seed} failed, on {name}. To replay it:");
            eprintln!(
                "cargo run --release -p keelfs-tests --example simulate -- --seed {seed}{}{}",
                if *read_errors { "" } else { " --no-read-errors" },
                if *warm_boots { "" } else { " --no-warm-boots" },
            );
        }
    }
}

/// A uniform sample of the images that a power cut could have left.
struct Sampler {
    rng: Rng,
    seen: usize,
    sample: Vec<Cut>,
    /// Cuts of the instants at which a new suite first relies on what a dead one left.
    certain: Vec<Cut>,
    certain_flushes: u32,
    /// The suite dies just before the flush at which this is zero.
    flushes_to_live: Option<u32>,
    /// Only flushes of a lone write count: a commit record, an emptied log, or a mark.
    spares_bulk: bool,
    /// The drive as it was then.
    remains: Option<Drive>,
}

impl Sampler {
    fn doom(&mut self, flushes_to_live: u32, spares_bulk: bool) {
        (self.flushes_to_live, self.spares_bulk) = (Some(flushes_to_live), spares_bulk);
    }

    /// Returns whether the suite dies here.
    fn watch(&mut self, drive: &Drive, access: Access, referee: &Referee) -> bool {
        let is_flush = access == Access::Flush;
        if drive.unflushed_writes() == 0 || self.remains.is_some() {
            return false;
        }
        let cut = |rng: &mut Rng| Cut::new(drive, drive.cut_at_random(rng), &referee.history);
        if is_flush && self.certain_flushes > 0 {
            self.certain_flushes -= 1;
            self.certain.extend([cut(&mut self.rng), cut(&mut self.rng)]);
        } else if is_flush || self.rng.u32(..8) == 0 {
            // The most is at stake just before a flush, but any instant will do.
            self.seen += 1;
            match self.rng.usize(..self.seen) {
                _ if self.sample.len() < POWER_CUTS => self.sample.push(cut(&mut self.rng)),
                place @ ..POWER_CUTS => self.sample[place] = cut(&mut self.rng),
                _ => {}
            }
        }
        let is_eligible = is_flush && (!self.spares_bulk || drive.unflushed_writes() == 1);
        if is_eligible && let Some(flushes) = self.flushes_to_live {
            self.flushes_to_live = flushes.checked_sub(1);
            self.remains = (flushes == 0).then(|| drive.clone());
        }
        self.remains.is_some()
    }
}

/// How a suite is to end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    ShutsDown,
    DiesAtWork,
    DiesShuttingDown,
}

struct Run {
    profile: &'static Profile,
    rng: Rng,
    settings: Settings,
    /// One read in this many finds a bad sector.
    reads_per_defect: Option<u32>,
    operations_per_sync: u32,
    clients: u32,
    referee: SharedReferee,
    sampler: Rc<RefCell<Sampler>>,
    tally: Tally,
}

impl Run {
    fn boot(&mut self, drive: Drive) -> World {
        let is_warm = drive.unflushed_writes() > 0;
        self.tally.warm_boots += u64::from(is_warm);
        self.sampler.borrow_mut().certain_flushes = if is_warm { FIRST_FLUSHES } else { 0 };
        let world = World::boot(drive, Settings { seed: self.rng.u64(..), ..self.settings });
        if let Some(reads) = self.reads_per_defect {
            world.machine.disk.defects.replace(Defects::new(self.profile, self.rng.fork(), reads));
        }
        Referee::watch(&self.referee, &world.machine);
        let (sampler, referee) = (self.sampler.clone(), self.referee.clone());
        let is_dead = world.is_dead.clone();
        world.machine.disk.watch(move |drive, access| {
            if sampler.borrow_mut().watch(drive, access, &referee.borrow()) {
                is_dead.set(true);
            }
            Ok(())
        });
        world
    }

    /// Boots until no read error is in the way, and finds out what has been recovered.
    fn open(&mut self, mut drive: Drive) -> World {
        loop {
            let mut world = self.boot(drive);
            let seen = world.with_client(|machine| Inspector::visit(machine, |it| it.view(&[])));
            if let Some(seen) = seen.flatten() {
                self.referee.borrow_mut().resume(&seen);
                return world;
            }
            drive = recovery::stop(&mut world);
            self.tally += world.tally;
        }
    }

    /// One suite, from its boot to its end. Returns the drive, and whether any read has failed.
    fn live(&mut self, drive: Drive, fate: Fate, operations: usize) -> (Drive, bool) {
        let mut world = self.open(drive);
        if self.rng.u32(..3) == 0 {
            rendezvous::spawn(&mut world, self.profile, self.rng.fork());
        }
        for _ in 0..self.clients {
            let generator = Generator {
                rng: self.rng.fork(),
                profile: self.profile,
                referee: self.referee.clone(),
                operations_per_sync: self.operations_per_sync,
                has_read_errors: self.reads_per_defect.is_some(),
            };
            world.spawn_client(move |machine| generator.work(machine, operations));
        }
        if fate == Fate::DiesAtWork {
            self.sampler.borrow_mut().doom(self.rng.u32(..30), self.rng.bool());
        }
        world.run_clients();
        if !world.is_dead.get() {
            let seen = world.with_client(|machine| Inspector::visit(machine, |it| it.view(&[])));
            if !world.is_dead.get() {
                self.referee.borrow_mut().settle(&seen.flatten().expect("the suite ended"), None);
            }
            if fate != Fate::ShutsDown {
                self.sampler.borrow_mut().doom(self.rng.u32(..3), self.rng.u32(..4) > 0);
            }
        }
        let drive = recovery::stop(&mut world);
        self.tally += world.tally;
        let (mut sampler, mut referee) = (self.sampler.borrow_mut(), self.referee.borrow_mut());
        referee.suite_ended();
        sampler.flushes_to_live = None;
        let remains = sampler.remains.take();
        if remains.is_none() {
            referee.history.synced = referee.history.last_turn();
        }
        (remains.unwrap_or(drive), world.tally.failed_reads > 0)
    }

    fn judge(mut self, last: Drive, had_failed_reads: bool, hazards: Hazards) -> Tally {
        let (referee, sampler) = (self.referee.borrow(), self.sampler.borrow());
        let (profile, history) = (self.profile, &referee.history);
        self.tally += referee.tally;
        let mut judge = Judge { profile, history, rng: &mut self.rng, tally: &mut self.tally };
        let end = Cut::after_shutdown(last.cut(|_| false), history);
        let view = judge.recover(&end, Weather::Calm);
        match (profile.is_xv6(), had_failed_reads) {
            (true, _) => {}
            (false, false) => judge.assert_clean(&end.platter),
            // An orphan that could not be read must still be listed, for e2fsck to find.
            (false, true) => judge.compare_with_e2fsck(&end, &view),
        }
        for (index, cut) in sampler.sample.iter().chain(&sampler.certain).enumerate() {
            if !profile.has_log() {
                judge.recover_without_log(cut);
                continue;
            }
            let weather = match index % 8 {
                0 if hazards.read_errors => Weather::Foul,
                0 | 4 => Weather::Rough,
                _ => Weather::Calm,
            };
            let view = judge.recover(cut, weather);
            if index == 0 && !profile.is_xv6() {
                judge.compare_with_e2fsck(cut, &view);
            }
        }
        self.tally
    }
}

pub fn run(seed: u64) -> Tally {
    run_with(seed, Hazards::ALL)
}

pub fn run_with(seed: u64, hazards: Hazards) -> Tally {
    let profile = &PROFILES[seed as usize % PROFILES.len()];
    let _blame = Blame(seed, profile.name, hazards);
    let mut rng = Rng::with_seed(seed);
    let mut settings = Settings {
        cache_bytes: profile.cache_min_bytes() * [1, 1, 2, 16][rng.usize(..4)],
        steps_per_kill: [20, 50, 200, 3000][rng.usize(..4)],
        // In one round of the profiles out of four, for they leave a power cut less to lose.
        early_flush_bytes: (seed as usize / PROFILES.len() % 4 == 3).then_some(EARLY_FLUSH_BYTES),
        ..Settings::calm()
    };
    settings.options.epoch = (rng.u32(..5) == 0).then_some(1_600_000_000);
    let sampler = Sampler {
        rng: rng.fork(),
        seen: 0,
        sample: Vec::new(),
        certain: Vec::new(),
        certain_flushes: 0,
        flushes_to_live: None,
        spares_bulk: false,
        remains: None,
    };
    let reads_per_defect = [None, None, None, Some(15), Some(100)][rng.usize(..5)];
    let mut run = Run {
        profile,
        settings,
        reads_per_defect: reads_per_defect.filter(|_| hazards.read_errors),
        operations_per_sync: [4, 12, 60][rng.usize(..3)],
        clients: rng.u32(1..=4),
        referee: Referee::new(profile),
        sampler: Rc::new(RefCell::new(sampler)),
        tally: Tally::default(),
        rng,
    };

    let lives = run.rng.usize(1..=3);
    let (mut drive, operations) = (Drive::from(profile.platter()), OPERATIONS_PER_CLIENT / lives);
    for _ in 1..lives {
        // Without a log, a suite's death leaves an image for e2fsck.
        let fates =
            [Fate::ShutsDown, Fate::DiesAtWork, Fate::DiesShuttingDown, Fate::DiesShuttingDown];
        let fate = if profile.has_log() { fates[run.rng.usize(..4)] } else { Fate::ShutsDown };
        (drive, _) = run.live(drive, fate, operations);
        if run.rng.u32(..4) == 0 || !hazards.warm_boots {
            drive = drive.cut_at_random(&mut run.rng).into();
        }
    }
    let (last, had_failed_reads) = run.live(drive, Fate::ShutsDown, operations);
    run.judge(last, had_failed_reads, hazards)
}
