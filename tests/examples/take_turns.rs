//! Lets Linux and `keelfs mount` take turns for as long as asked, from a seed that it prints.
//! It needs root, and `keelfs-under-test` from the same build.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use keelfs_tests::turns::{self, Tally};

/// Works until all the given counts are reached. Each image takes the next seed.
#[derive(Parser)]
struct Arguments {
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, default_value_t = 1)]
    images: u64,
    #[arg(long, default_value_t = 0)]
    operations: u64,
    /// Goes on after a failure, and lists the seeds that failed
    #[arg(long)]
    keep_going: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let first = arguments.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("starting from seed {first}");
    let (start, mut tally, mut failed) = (Instant::now(), Tally::default(), Vec::new());
    for (images, seed) in (1..).zip(first..) {
        let before = tally;
        if catch_unwind(AssertUnwindSafe(|| turns::run(seed, &mut tally))).is_err() {
            // Only what passes is counted.
            tally = before;
            failed.push(seed);
        }
        let is_done = images >= arguments.images && tally.operations() >= arguments.operations
            || !(failed.is_empty() || arguments.keep_going);
        if is_done || images % 10 == 0 {
            let (operations, seconds) = (tally.operations(), start.elapsed().as_secs());
            println!("{operations} operations in {seconds} s: {tally:?}");
        }
        if is_done {
            break;
        }
    }
    println!("{} seeds failed: {failed:?}", failed.len());
    if failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
