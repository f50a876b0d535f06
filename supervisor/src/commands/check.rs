//! `keelfs check`. The checking is fs-server's, so a hostile image meets only confined code.

use std::process::ExitCode;

use keelfs_wire::{Fault, Printable, Result};

use crate::cli::CheckArgs;
use crate::output::{about, print, printable};
use crate::suite::Suite;

pub(super) fn check(args: CheckArgs) -> Result<ExitCode> {
    let mut config = args.options.config(&args.image)?;
    config.options.read_only = true;
    let name = printable(&args.image);
    let suite = Suite::start(config)?;
    let report = libfs::raw::check(&suite.session()?).map_err(|error| about(name, error))?;
    let stopped = suite.stop();
    for problem in &report.problems {
        print(Printable(problem.as_bytes()))?;
    }
    if report.omitted > 0 {
        print(format_args!("and {} more", report.omitted))?;
    }
    match report.problems.len() as u64 + report.omitted {
        0 => stopped?,
        1 => return Err(about(name, Fault::corrupt("1 problem found"))),
        count => return Err(about(name, Fault::corrupt(format_args!("{count} problems found")))),
    };
    let (inodes, blocks) = (report.used_inodes, report.used_blocks);
    print(format_args!("{name}: clean, {inodes} inodes and {blocks} blocks in use"))?;
    Ok(ExitCode::SUCCESS)
}
