//! `keelfs serve`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::Result;
use keelfs_supervisor::check_socket;

use crate::args::ImageOptions;
use crate::process::{signals, streams};
use crate::volumes::{VolumeOptions, Volumes};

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
    #[command(flatten)]
    pub options: ImageOptions,
    #[command(flatten)]
    pub volumes: VolumeOptions,
}

pub(super) fn serve(args: ServeArgs) -> Result<ExitCode> {
    let mut config = args.options.config(&args.image)?;
    (config.options.building, config.is_unlocked) = (args.building, args.unlocked);
    signals::request_on_stop(&config.stop_request)?;
    if args.exit_with_stdin {
        let stop_request = config.stop_request.clone();
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            streams::wait_for_end_of_stdin();
            stop_request.make();
        })?;
    }
    check_socket(&args.socket)?;
    let suite = Volumes::start(config, &args.volumes)?;
    suite.listen(&args.socket)?;
    suite.wait_until_asked_to_stop();
    suite.stop()?;
    Ok(ExitCode::SUCCESS)
}
