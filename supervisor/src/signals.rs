//! What signals do to the supervisor.
//!
//! Call [`catch`] or [`on_stop`] once, before any other thread is started: threads inherit
//! the mask that keeps SIGTERM and SIGHUP for the one thread that waits for them.

use std::sync::Arc;

use keelfs_wire::{Errno, Fault, Result};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};

/// Undoes what a parent may have left behind. Servers inherit the result.
pub(crate) fn prepare() {
    // With SIGCHLD ignored, nobody would learn how a server died.
    set_ignored(Signal::SIGCHLD, false);
    // A write past `ulimit -f` is then an error with a cause, not a death.
    set_ignored(Signal::SIGXFSZ, true);
}

/// Calls `stop` for each SIGINT, SIGTERM and SIGHUP.
pub fn on_stop(stop: impl Fn() + Send + Sync + 'static) -> Result<()> {
    let stop = Arc::new(stop);
    let same = Arc::clone(&stop);
    catch(move || stop(), move || same())
}

/// Calls `interrupt` for each SIGINT, and `terminate` for each SIGTERM and SIGHUP.
pub fn catch(
    interrupt: impl Fn() + Send + 'static,
    terminate: impl Fn() + Send + 'static,
) -> Result<()> {
    let mut endings = SigSet::from(Signal::SIGTERM);
    let under_nohup = set_ignored(Signal::SIGHUP, true);
    if !under_nohup {
        set_ignored(Signal::SIGHUP, false);
        endings.add(Signal::SIGHUP);
    }
    endings.thread_block()?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        while endings.wait().is_ok() {
            terminate();
        }
    })?;
    ctrlc::set_handler(interrupt).map_err(|error| Fault::new(Errno::EIO, error))
}

/// Says whether the signal was ignored before.
#[allow(unsafe_code)]
fn set_ignored(which: Signal, ignored: bool) -> bool {
    let action = if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither action runs code of ours, and the previous one is only compared.
    matches!(unsafe { signal(which, action) }, Ok(SigHandler::SigIgn))
}
