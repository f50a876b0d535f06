//! `keelfs serve`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use clap::Args;
use keelfs_base::{Errno, Error, Result};
use keelfs_client::COMMIT_LINE;
use keelfs_supervisor::check_socket;

use crate::args::ImageOptions;
use crate::process::{signals, streams};
use crate::staging::{AtomicOptions, edit};
use crate::volumes::VolumeOptions;

#[derive(Args)]
#[command(after_help = "Ctrl-C, SIGTERM and `keelfs stop` each shut it down cleanly.

Example:
  keelfs serve disk.img --socket /tmp/disk.sock")]
pub(crate) struct ServeArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    /// Listen here. The socket appears once the services are ready
    #[arg(long, value_name = "PATH")]
    pub socket: PathBuf,
    /// Also shut down when stdin ends, so as not to outlive the parent
    #[arg(long)]
    pub exit_with_stdin: bool,
    /// For the library's mkfs: the image is new and worthless until it is finished
    #[arg(long, hide = true)]
    pub building: bool,
    /// For the library's build: other servers fill the new disk's other partitions meanwhile
    #[arg(long, hide = true, requires = "building")]
    pub unlocked: bool,
    /// For the library's atomic session: change the image only if stdin says `commit` before it ends
    #[arg(long, hide = true, requires = "exit_with_stdin", conflicts_with = "read_only")]
    pub until_commit: bool,
    #[command(flatten)]
    pub options: ImageOptions,
    #[command(flatten)]
    pub volumes: VolumeOptions,
}

pub(super) fn serve(args: ServeArgs) -> Result<ExitCode> {
    let mut config = args.options.config(&args.image)?;
    (config.options.building, config.is_unlocked) = (args.building, args.unlocked);
    signals::request_on_stop(&config.stop_request)?;
    let said = Arc::new(OnceLock::new());
    if args.exit_with_stdin {
        let (stop_request, said) = (config.stop_request.clone(), Arc::clone(&said));
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            let _ = said.set(streams::read_stdin_to_end(COMMIT_LINE.len()));
            stop_request.make();
        })?;
    }
    check_socket(&args.socket)?;
    let atomic = AtomicOptions { atomic: args.until_commit, ..AtomicOptions::default() };
    let status = edit(config, &args.volumes, &atomic, |suite| {
        suite.listen(&args.socket)?;
        suite.wait_until_asked_to_stop();
        suite.stop()?;
        match args.until_commit && said.get().is_none_or(|it| it != COMMIT_LINE) {
            true => Err(Error::new(Errno::ECANCELED, "the session was not committed")),
            false => Ok(0),
        }
    });
    status.map(ExitCode::from)
}
