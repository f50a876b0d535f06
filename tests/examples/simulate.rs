//! Runs the simulator for as long as asked, from a seed that it prints.

use std::time::Instant;

use clap::Parser;
use keelfs_tests::sim::Tally;
use keelfs_tests::sim::random;

/// Simulates until all the given counts are reached. Each run takes the next seed.
#[derive(Parser)]
struct Arguments {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, default_value_t = 1)]
    runs: u64,
    #[arg(long, default_value_t = 0)]
    kills: u64,
    #[arg(long, default_value_t = 0)]
    power_cuts: u64,
}

fn main() {
    let arguments = Arguments::parse();
    let first = arguments.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("starting from seed {first}");
    let (start, mut tally) = (Instant::now(), Tally::default());
    for runs in 1.. {
        tally += random::run(first + runs - 1);
        let is_done = runs >= arguments.runs
            && tally.kills >= arguments.kills
            && tally.power_cuts >= arguments.power_cuts;
        if is_done || runs % 500 == 0 {
            println!("{runs} runs in {} s: {tally:?}", start.elapsed().as_secs());
        }
        if is_done {
            break;
        }
    }
}
