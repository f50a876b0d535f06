//! Runs FAT in the simulator, or in turns with mtools, for as long as asked. It needs dosfstools and
//! mtools, and for `turns` the `keelfs-under-test` of the same build.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use keelfs_tests::sim::fat;

const TURNS_PER_IMAGE: usize = 10;
const POWER_CUTS_PER_IMAGE: usize = 24;

#[derive(Clone, Copy, ValueEnum)]
enum Test {
    Turns,
    Simulate,
}

/// Each image takes the next seed.
#[derive(Parser)]
struct Arguments {
    test: Test,
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// Works until there have been so many, and at least on one image
    #[arg(long, default_value_t = 0)]
    operations: u64,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let first = arguments.seed.unwrap_or_else(|| fastrand::u32(..).into());
    println!("starting from seed {first}");
    let (mut turns, mut simulated) = (fat::turns::Tally::default(), fat::crashes::Tally::default());
    for seed in first.. {
        let run = || match arguments.test {
            Test::Turns => fat::turns::run(seed, TURNS_PER_IMAGE, &mut turns),
            Test::Simulate => fat::crashes::run(seed, POWER_CUTS_PER_IMAGE, &mut simulated),
        };
        if catch_unwind(AssertUnwindSafe(run)).is_err() {
            println!("seed {seed} failed");
            return ExitCode::FAILURE;
        }
        if turns.ours + turns.theirs + simulated.operations >= arguments.operations {
            break;
        }
    }
    match arguments.test {
        Test::Turns => println!("{turns:?}"),
        Test::Simulate => println!("{simulated:?}"),
    }
    ExitCode::SUCCESS
}
