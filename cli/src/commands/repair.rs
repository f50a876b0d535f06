//! `keelfs repair`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use clap::error::ErrorKind;
use keelfs_base::{Errno, Error, Printable, Result, printable};
use keelfs_supervisor::StopRequest;

use crate::args::ImageOptions;
use crate::process::signals;
use crate::process::streams::print;
use crate::repair::rescue_command;
use crate::staging::StagingOptions;
use crate::{Monitor, Repair};

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    mut_arg("force", |arg| arg.requires("output")),
    after_help = "It mends bitmaps, counts, file types, hash indexes, a superblock or descriptors \
that have a backup, and a journal that holds nothing, and names lost files in lost+found. On FAT it \
mends lost clusters, the copies of the table and the dirty flag. If anything else is wrong, it \
changes nothing and says what to run. The status is 0 if the volume is then sound.

Examples:
  keelfs repair vm.qcow2 --partition 2
  keelfs repair /dev/sdb --partition 2 --output mended.img"
)]
pub(crate) struct RepairArgs {
    /// A file. A block device or an NBD URI needs --output or --dry-run
    image: PathBuf,
    #[command(flatten)]
    staging: StagingOptions,
    #[command(flatten)]
    options: ImageOptions,
}

fn counted(count: u64) -> String {
    format!("{count} problem{}", if count == 1 { "" } else { "s" })
}

pub(super) fn repair(args: RepairArgs) -> Result<ExitCode> {
    if args.options.read_only {
        let advice = "a repair cannot be --read-only; --dry-run changes nothing\n";
        clap::Error::raw(ErrorKind::ArgumentConflict, advice).exit();
    }
    let StagingOptions { dry_run, output, force } = args.staging;
    let (config, stop) = (args.options.config(&args.image)?, StopRequest::default());
    signals::request_on_stop(&stop)?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let mut repair = Repair::new(&args.image).dry_run(dry_run).overwrite(force).monitor(monitor);
    repair = output.iter().fold(repair, Repair::output);
    repair.config = config.clone();
    let report = repair.run()?;

    let is_sound = report.is_sound();
    for problem in &report.problems {
        let verb = match (problem.is_repairable, is_sound, dry_run) {
            (false, ..) => "cannot mend",
            (true, false, _) => "could mend",
            (true, true, true) => "would mend",
            (true, true, false) => "mended",
        };
        print(format_args!("{verb}: {}", Printable(problem.message.as_bytes())))?;
    }
    if report.omitted > 0 {
        print(format_args!("and {} more", report.omitted))?;
    }
    if !is_sound {
        return Err(Error::new(
            Errno::EUCLEAN,
            format_args!(
                "{}: it cannot be mended without loss, so nothing was changed. Copy the files \
                 out first:\n  {}\n{}",
                printable(&args.image),
                rescue_command(&config),
                report.fsck,
            ),
        ));
    }
    if let Some(directory) = &report.found_in {
        let (verb, directory) =
            (if dry_run { "would be" } else { "is" }, Printable(directory.as_bytes()));
        print(format_args!("what the lost clusters hold {verb} in {directory}"))?;
    }
    let name = printable(output.as_ref().unwrap_or(&args.image));
    match (report.problems.len() as u64 + report.omitted, dry_run) {
        (0, _) => print(format_args!("{name}: clean, with nothing to mend"))?,
        (count, true) => print(format_args!("{name}: would mend {}", counted(count)))?,
        (count, false) => print(format_args!("{name}: mended {}", counted(count)))?,
    }
    Ok(ExitCode::SUCCESS)
}
