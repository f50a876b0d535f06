//! `keelfs check`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::{Error, Printable, Result, about, printable};

use crate::args::ImageOptions;
use crate::process::streams::print;
use crate::{Check, Monitor};

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs check sdcard.img --partition 2")]
pub(crate) struct CheckArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    #[command(flatten)]
    pub options: ImageOptions,
}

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
