//! Running a shell, a program or a library's session on an image's volumes, with or without a layer.

use keelfs_base::{Errno, Error, Result, printable};
use keelfs_sandbox::Sandbox;
use keelfs_supervisor::Config;
use transfer::Monitor;

use super::views::Views;
use super::{AtomicOptions, Mode, Staging, verify};
use crate::process::streams::complain;
use crate::process::{log, signals};
use crate::volumes::{VolumeOptions, Volumes};

/// Starts the volumes for `work`, which stops them and returns an exit status. With a layer, that
/// decides whether the changes are kept.
pub fn edit(
    mut config: Config,
    volumes: &VolumeOptions,
    options: &AtomicOptions,
    work: impl FnOnce(Volumes) -> Result<u8>,
) -> Result<u8> {
    let Some(mode) = options.mode(&config.image)? else {
        return work(Volumes::start(config, volumes)?);
    };
    let staging = Staging::begin(&mut config, mode, &Sandbox::OwnProgram)?;
    let suite = Volumes::start(config.clone(), volumes)?;
    let tree = suite.tree()?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(signals::has_come);
    let outcome = work(suite).and_then(|status| match status == 0 && signals::has_come() {
        true => Err(Error::new(Errno::EINTR, "interrupted")),
        false => Ok(status),
    });
    log::flush();
    let unchanged = match &options.staging.output {
        Some(output) => format!("{} was not written", printable(output)),
        None => format!("{} is unchanged", printable(&config.image)),
    };
    let explain = |error: Error| Error::new(error.errno(), format_args!("{error}; {unchanged}"));
    let views = Views::new(&config, &staging.image)?;
    if matches!(staging.mode, Mode::DryRun) {
        let would_keep = |status: &u8| !signals::has_come() && (*status == 0 || !options.atomic);
        if outcome.as_ref().is_ok_and(would_keep) {
            views.print_differences(&tree, monitor)?;
        }
        return outcome.map_err(explain);
    }

    let verified = outcome.and_then(|status| match status {
        0 => verify::refuse_new_problems(&views, &tree.extents, &monitor).map(|()| status),
        _ => Ok(status),
    });
    drop((config, views));
    match verified {
        Ok(0) => staging.commit(&tree.extents, &monitor).map(|()| 0),
        Ok(status) => {
            complain(&unchanged);
            Ok(status)
        }
        Err(error) => Err(explain(error)),
    }
}
