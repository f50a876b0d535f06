//! `keelfs check`.

use std::process::ExitCode;

use keelfs_base::{Error, Printable, Result, about, printable};

use crate::args::CheckArgs;
use crate::{Check, Monitor};
use keelfs_supervisor::streams::print;

pub(super) fn check(args: CheckArgs) -> Result<ExitCode> {
    let name = printable(&args.image);
    let mut check = Check::new(&args.image).monitor(Monitor::new().progress_bar(true));
    check.config = args.options.config(&args.image)?;
    let report = check.run()?;
    for problem in &report.problems {
        print(Printable(problem.as_bytes()))?;
    }
    if report.omitted > 0 {
        print(format_args!("and {} more", report.omitted))?;
    }
    match report.problems.len() as u64 + report.omitted {
        0 => {}
        1 => return Err(about(name, Error::corrupt("1 problem found"))),
        count => return Err(about(name, Error::corrupt(format_args!("{count} problems found")))),
    }
    let (inodes, blocks) = (report.used_inodes, report.used_blocks);
    print(format_args!("{name}: clean, {inodes} inodes and {blocks} blocks in use"))?;
    Ok(ExitCode::SUCCESS)
}
