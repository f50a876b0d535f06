//! `keelfs trim`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use clap::error::ErrorKind;
use keelfs_base::{Result, printable};

use super::info::spell_bytes;
use crate::args::ImageOptions;
use crate::process::streams::print;
use crate::{Monitor, Trim};

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    after_help = "Free blocks become holes, or zeros. The journal, unused inodes, deleted names and \
the slack after files are zeroed. No file changes.

Example:
  keelfs trim root.img && zstd root.img"
)]
pub(crate) struct TrimArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    #[command(flatten)]
    options: ImageOptions,
}

pub(super) fn trim(args: TrimArgs) -> Result<ExitCode> {
    if args.options.read_only {
        clap::Error::raw(ErrorKind::ArgumentConflict, "a trim cannot be --read-only\n").exit();
    }
    let config = args.options.config(&args.image)?;
    crate::process::signals::request_on_stop(&config.stop_request)?;
    let stop = config.stop_request.clone();
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let mut trim = Trim::new(&args.image).monitor(monitor);
    trim.config = config;
    let free = spell_bytes(trim.run()?.free_bytes);
    print(format_args!("{}: trimmed {free} of free space", printable(&args.image)))?;
    Ok(ExitCode::SUCCESS)
}
