//! Timing, CPU and memory accounting, and the table.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keelfs_tests::{Scratch, assert_clean};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

const ROUNDS: usize = 5;

/// One round of one contestant.
pub struct Round {
    pub scratch: Scratch,
    watches_memory: bool,
    seconds: Cell<f64>,
    peak_mib: Cell<f64>,
    cpu_seconds: Cell<f64>,
}

/// Of this process and of every descendant that has ended.
fn cpu_seconds() -> f64 {
    let of = |who| {
        getrusage(who).map(|it| (it.user_time() + it.system_time()).num_microseconds()).unwrap()
    };
    (of(UsageWho::RUSAGE_SELF) + of(UsageWho::RUSAGE_CHILDREN)) as f64 / 1e6
}

/// Every descendant of a process.
pub fn descendants(root: u32) -> Vec<u32> {
    let with_parent = |entry: std::fs::DirEntry| {
        let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        Some((pid, stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse::<u32>().ok()?))
    };
    let all: Vec<_> =
        std::fs::read_dir("/proc").unwrap().flatten().filter_map(with_parent).collect();
    let (mut family, mut next) = (vec![root], 0);
    while let Some(&member) = family.get(next) {
        family.extend(all.iter().filter(|(_, parent)| *parent == member).map(|(pid, _)| *pid));
        next += 1;
    }
    family.split_off(1)
}

/// The proportional set size of all descendants, which counts a shared page once.
fn memory_mib() -> f64 {
    let of = |pid| {
        let rollup = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
        rollup
            .lines()
            .find_map(|line| line.strip_prefix("Pss:"))?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    };
    descendants(std::process::id()).into_iter().filter_map(of).sum::<f64>() / 1024.0
}

impl Round {
    pub fn new(watches_memory: bool) -> Self {
        let zero = || Cell::new(0.0);
        Self {
            scratch: Scratch::new(),
            watches_memory,
            seconds: zero(),
            peak_mib: zero(),
            cpu_seconds: zero(),
        }
    }

    /// A fresh 2 GiB ext4 image, made with further mke2fs options.
    pub fn image(&self, options: &str) -> PathBuf {
        self.scratch.mke2fs("image", "2G", &format!("-t ext4 {options}"))
    }

    /// Times `work`, which must start and end every process that it needs.
    pub fn time(&self, work: impl FnOnce()) {
        nix::unistd::sync();
        let is_done = AtomicBool::new(!self.watches_memory);
        let watch = || {
            let mut peak = 0f64;
            while !is_done.load(Relaxed) {
                // Looking takes longer the more is mapped. Spend a tenth of the time on it.
                std::thread::sleep(9 * timed(|| peak = peak.max(memory_mib())));
            }
            peak
        };
        std::thread::scope(|scope| {
            let watcher = scope.spawn(watch);
            let (cpu, start) = (cpu_seconds(), Instant::now());
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            self.seconds.set(start.elapsed().as_secs_f64());
            self.cpu_seconds.set(cpu_seconds() - cpu);
            is_done.store(true, Relaxed);
            self.peak_mib.set(watcher.join().unwrap());
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }

    /// Replaces the time with that of one part of the work.
    pub fn report(&self, part: Duration) {
        self.seconds.set(part.as_secs_f64());
    }

    /// Replaces the time with the CPU time.
    pub fn report_cpu(&self) {
        self.seconds.set(self.cpu_seconds.get());
    }

    fn finish(self) -> Self {
        let image = self.scratch.join("image");
        if image.exists() {
            assert_clean(&image);
        }
        for entry in std::fs::read_dir(self.scratch.path()).unwrap().flatten() {
            let _ = std::fs::remove_file(entry.path());
        }
        self
    }
}

pub fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub type Contestant<'a> = &'a dyn Fn(&Round);

pub struct Bench {
    words: Vec<String>,
}

impl Bench {
    pub fn new(words: Vec<String>) -> Self {
        println!("| Workload | keelfs, s | Peer | Peer, s | Ratio | Target | CPU, s | Peak, MiB |");
        println!("|---|---|---|---|---|---|---|---|");
        Self { words }
    }

    pub fn wants(&self, name: &str) -> bool {
        self.words.is_empty() || self.words.iter().any(|word| name.contains(word))
    }

    /// Whether a row should run. If it is wanted but `missing` something, this says so.
    pub fn can_run(&self, name: &str, missing: Option<&str>) -> bool {
        if let Some(missing) = missing.filter(|_| self.wants(name)) {
            println!("| {name} | not run: needs {missing} | | | | | | |");
        }
        self.wants(name) && missing.is_none()
    }

    /// Runs the two in turn and prints their medians. Memory is watched in a round of its own,
    /// which also warms the host's cache, because watching takes time.
    pub fn compare(
        &self,
        name: &str,
        ours: Contestant,
        peer_name: &str,
        peer: Contestant,
        target: f64,
    ) {
        if !self.wants(name) {
            return;
        }
        let play = |contestant: Contestant, watches_memory| {
            let round = Round::new(watches_memory);
            contestant(&round);
            let round = round.finish();
            [round.seconds.get(), round.cpu_seconds.get(), round.peak_mib.get()]
        };
        let [.., peak_mib] = play(ours, true);
        let rounds: Vec<_> = (0..ROUNDS).map(|_| (play(ours, false), play(peer, false))).collect();
        let seconds = median(rounds.iter().map(|(ours, _)| ours[0]).collect());
        let cpu_seconds = median(rounds.iter().map(|(ours, _)| ours[1]).collect());
        let peer_seconds = median(rounds.iter().map(|(_, peer)| peer[0]).collect());
        let ratio = seconds / peer_seconds;
        let verdict = if ratio <= target { "" } else { ", **missed**" };
        println!(
            "| {name} | {seconds:.3} | {peer_name} | {peer_seconds:.3} | {ratio:.2} | {target}{verdict} | {cpu_seconds:.2} | {peak_mib:.0} |"
        );
    }

    /// A factor that should reach `least`.
    pub fn gain(&self, name: &str, factor: f64, least: f64) {
        let verdict = if factor >= least { "" } else { ", **missed**" };
        println!("| {name} | {factor:.1} | | | | {least} or more{verdict} | | |");
    }

    /// A figure with a limit and no peer.
    pub fn figure(&self, name: &str, value: f64, unit: &str, limit: f64) {
        let verdict = if value <= limit { "" } else { ", **missed**" };
        println!("| {name} | {value:.2} {unit} | | | | {limit} {unit}{verdict} | | |");
    }
}

pub fn missing_root() -> Option<&'static str> {
    (!nix::unistd::geteuid().is_root()).then_some("root")
}

pub fn sync_file(path: &Path) {
    std::fs::File::open(path).unwrap().sync_all().unwrap();
}
