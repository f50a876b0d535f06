//! `keelfs serve`.

use std::process::ExitCode;

use keelfs_base::Result;

use crate::args::ServeArgs;
use keelfs_supervisor::suite::Suite;
use keelfs_supervisor::{listener, streams};

pub(super) fn serve(args: ServeArgs) -> Result<ExitCode> {
    let mut config = args.options.config(&args.image)?;
    config.options.building = args.building;
    config.stop_on_signals()?;
    if args.exit_with_stdin {
        let stop_request = config.stop_request.clone();
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            streams::wait_for_end_of_stdin();
            stop_request.make();
        })?;
    }
    listener::check(&args.socket)?;
    let suite = Suite::start(config)?;
    suite.listen(&args.socket)?;
    suite.wait_until_asked_to_stop();
    suite.stop()?;
    Ok(ExitCode::SUCCESS)
}
