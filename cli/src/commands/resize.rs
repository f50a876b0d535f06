//! `keelfs resize`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use clap::error::ErrorKind;
use keelfs_base::{Result, printable, spelled};
use keelfs_supervisor::StopRequest;

use crate::args::{ImageOptions, parse_size};
use crate::process::signals;
use crate::process::streams::print;
use crate::staging::StagingOptions;
use crate::{Free, Monitor, NewSize, Resize, Resized};

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    mut_arg("force", |arg| arg.help(
        "Overwrite and cut off data that no partition holds, and replace the FILE of --output"
    )),
    after_help = "Whenever it is cut short, the old volume or the new one is there, and the same \
command finishes the job.

Examples:
  keelfs resize sdcard.img +2G
  keelfs resize root.img min --free 10%
  keelfs resize vm.qcow2 min --output small.qcow2
  keelfs resize /dev/sdb --partition 2 max"
)]
pub(crate) struct ResizeArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    /// The size of the volume. `max` fills the room that is there, and `min` fits the files
    #[arg(value_name = "SIZE|+SIZE|max|min", value_parser = parse_new_size)]
    size: NewSize,
    /// With `min`: leave at least this much free, such as 100M or 20%
    #[arg(long, value_name = "SIZE|N%", value_parser = Free::parse)]
    free: Option<Free>,
    #[command(flatten)]
    staging: StagingOptions,
    #[command(flatten)]
    options: ImageOptions,
}

fn parse_new_size(text: &str) -> std::result::Result<NewSize, String> {
    match (text, text.strip_prefix('+')) {
        ("max", _) => Ok(NewSize::Max),
        ("min", _) => Ok(NewSize::Min(Free::Bytes(0))),
        (_, Some(more)) => parse_size(more).map(NewSize::Plus),
        (_, None) => parse_size(text).map(NewSize::Bytes),
    }
}

pub(super) fn resize(args: ResizeArgs) -> Result<ExitCode> {
    let conflict = |advice| clap::Error::raw(ErrorKind::ArgumentConflict, advice).exit();
    let size = match (args.size, args.free) {
        _ if args.options.read_only => conflict("a resize cannot be --read-only\n"),
        (NewSize::Min(_), Some(free)) => NewSize::Min(free),
        (_, Some(_)) => conflict("--free goes with min, not with a size that is given\n"),
        (size, None) => size,
    };
    let config = args.options.config(&args.image)?;
    // Not the suite's own request, which is also made when the suite ends.
    let stop = StopRequest::default();
    signals::request_on_stop(&stop)?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let mut resize = Resize::new(&args.image, size).force(args.staging.force).monitor(monitor);
    resize.config = config;
    let Resized { old_bytes, bytes, .. } = resize.run_as(args.staging.mode(&args.image)?)?;
    let name = printable(args.staging.output.as_ref().unwrap_or(&args.image));
    let (old, new) = (spelled(old_bytes), spelled(bytes));
    let did = if args.staging.dry_run { "would resize" } else { "resized" };
    match old == new {
        true => print(format_args!("{name}: the volume has {new} already"))?,
        false => print(format_args!("{name}: {did} the volume from {old} to {new}"))?,
    }
    Ok(ExitCode::SUCCESS)
}
