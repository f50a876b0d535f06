//! `keelfs rescue`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueHint};
use keelfs_base::{Errno, Error, Result, printable};

use super::info::spell_bytes;
use crate::args::ImageOptions;
use crate::process::streams::print;
use crate::{Monitor, Rescue};

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    mut_arg("cache", |arg| arg.hide(true)),
    after_help = "The image is never written. Files that have lost their names go to DIR/lost+found. Each \
file that is missing, partial or doubtful is listed with the reason, and the status is then 1.

Example:
  keelfs rescue sdcard.img saved --partition 2"
)]
pub(crate) struct RescueArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    /// An empty directory. It is made if it is missing
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    directory: PathBuf,
    #[command(flatten)]
    options: ImageOptions,
}

pub(super) fn rescue(args: RescueArgs) -> Result<ExitCode> {
    let config = args.options.config(&args.image)?;
    crate::process::signals::request_on_stop(&config.stop_request)?;
    let stop = config.stop_request.clone();
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let mut rescue = Rescue::new(&args.image, &args.directory).monitor(monitor);
    rescue.config = config;
    let report = rescue.run()?;
    let (name, size) = (printable(&args.image), spell_bytes(report.bytes));
    let noun = if report.entries == 1 { "entry" } else { "entries" };
    print(format_args!("{name}: rescued {} {noun}, {size}", report.entries))?;
    let problems = match report.problems {
        0 => return Ok(ExitCode::SUCCESS),
        1 => "1 problem".to_owned(),
        count => format!("{count} problems"),
    };
    Err(Error::new(Errno::EUCLEAN, format_args!("{name}: the rescue is incomplete: {problems}")))
}
