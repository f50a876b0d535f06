//! `keelfs serve`.

use std::io;
use std::process::ExitCode;

use keelfs_wire::Result;

use crate::cli::ServeArgs;
use crate::listener;
use crate::suite::Suite;

pub(super) fn serve(args: ServeArgs) -> Result<ExitCode> {
    let config = args.options.config(&args.image)?;
    config.stop_on_signals()?;
    if args.exit_with_stdin {
        let stop_request = config.stop_request.clone();
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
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
