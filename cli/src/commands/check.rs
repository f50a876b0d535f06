//! `keelfs check`.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::{Error, Printable, Result, about, printable};
use keelfs_supervisor::Config;
use serde_json::json;

use crate::args::ImageOptions;
use crate::process::streams::print;
use crate::repair::diagnose;
use crate::services::sandbox;
use crate::{Check, CheckReport, Monitor, Problem};

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs check sdcard.img --partition 2")]
pub(crate) struct CheckArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    /// Print the problems as JSON, each with its kind and whether `repair` mends it
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub options: ImageOptions,
}

pub(super) fn check(args: CheckArgs) -> Result<ExitCode> {
    let (name, config) = (printable(&args.image), args.options.config(&args.image)?);
    let monitor = Monitor::new().progress_bar(true);
    let mut check = Check::new(&args.image).monitor(monitor.clone());
    check.config = config.clone();
    let count = match args.json {
        true => print_json(check.run(), &config, &monitor)?,
        false => print_lines(&check.run()?, name)?,
    };
    match count {
        0 => Ok(ExitCode::SUCCESS),
        1 => Err(about(name, Error::corrupt("1 problem found"))),
        _ => Err(about(name, Error::corrupt(format_args!("{count} problems found")))),
    }
}

/// Returns how many problems there are.
fn print_lines(report: &CheckReport, name: Printable) -> Result<u64> {
    for problem in &report.problems {
        print(Printable(problem.as_bytes()))?;
    }
    if report.omitted > 0 {
        print(format_args!("and {} more", report.omitted))?;
    }
    if report.is_clean() {
        let (inodes, blocks) = (report.used_inodes, report.used_blocks);
        print(format_args!("{name}: clean, {inodes} inodes and {blocks} blocks in use"))?;
    }
    Ok(report.problems.len() as u64 + report.omitted)
}

/// The check gives the verdict. Only trying a repair shows what that can mend, and it also gets
/// into a volume that the servers cannot open. Returns how many problems there are.
fn print_json(checked: io::Result<CheckReport>, config: &Config, monitor: &Monitor) -> Result<u64> {
    let is_clean = checked.as_ref().is_ok_and(CheckReport::is_clean);
    let tried = (!is_clean).then(|| diagnose(config, &sandbox(None), monitor));
    let (problems, omitted) = match tried {
        Some(Ok(report)) if !report.problems.is_empty() => (report.problems, report.omitted),
        _ => {
            let other = |message| Problem { kind: "other".into(), message, is_repairable: false };
            checked.map(|it| (it.problems.into_iter().map(other).collect(), it.omitted))?
        }
    };
    let object = |Problem { kind, message, is_repairable }: &Problem| json!({ "kind": kind, "message": message, "repairable": is_repairable });
    let mut all = json!({ "problems": problems.iter().map(object).collect::<Vec<_>>() });
    if omitted > 0 {
        all["omitted"] = omitted.into();
    }
    print(all)?;
    Ok(problems.len() as u64 + omitted)
}
