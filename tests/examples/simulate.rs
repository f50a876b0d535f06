//! Runs the simulator for as long as asked, from a seed that it prints.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use keelfs_tests::sim::random::{self, Hazards};
use keelfs_tests::sim::{Tally, applying, gateway};

/// Simulates until all the given counts are reached. Each run takes the next seed.
#[derive(Parser)]
struct Arguments {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// Simulates a mount: the FUSE gateway against a model of the kernel
    #[arg(long, conflicts_with_all = ["power_cuts", "no_read_errors", "no_warm_boots"])]
    gateway: bool,
    /// Simulates applying an all-or-nothing change
    #[arg(long, conflicts_with_all = ["gateway", "no_read_errors", "no_warm_boots"])]
    applying: bool,
    #[arg(long, default_value_t = 1)]
    runs: u64,
    #[arg(long, default_value_t = 0)]
    kills: u64,
    #[arg(long, default_value_t = 0)]
    power_cuts: u64,
    /// Leaves out bad sectors, to narrow a failure down
    #[arg(long)]
    no_read_errors: bool,
    /// Cuts the power whenever a suite dies, to narrow a failure down
    #[arg(long)]
    no_warm_boots: bool,
    /// Goes on after a failure, and lists the seeds that failed
    #[arg(long)]
    keep_going: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let first = arguments.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("starting from seed {first}");
    let (start, mut tally) = (Instant::now(), Tally::default());
    let hazards =
        Hazards { read_errors: !arguments.no_read_errors, warm_boots: !arguments.no_warm_boots };
    let mut failed = Vec::new();
    for (runs, seed) in (1..).zip(first..) {
        let run = || match arguments.gateway {
            true => gateway::run(seed),
            false if arguments.applying => applying::run(seed),
            false => random::run_with(seed, hazards),
        };
        match std::panic::catch_unwind(run) {
            Ok(covered) => tally += covered,
            Err(_) if arguments.keep_going => failed.push(seed),
            Err(_) => return ExitCode::FAILURE,
        }
        let is_done = runs >= arguments.runs
            && tally.kills + tally.gateway_kills >= arguments.kills
            && tally.power_cuts >= arguments.power_cuts;
        if is_done || runs % 500 == 0 {
            println!("{runs} runs in {} s: {tally:?}", start.elapsed().as_secs());
        }
        if is_done {
            break;
        }
    }
    println!("{} seeds failed: {failed:?}", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
