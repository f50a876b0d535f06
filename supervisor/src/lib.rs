//! Starts, watches and restarts a suite: the three servers, and a mount's gateway.
//!
//! [`Suite::start`] takes a [`Config`]. Each member is this same program started again, whose
//! `main` must begin with [`enter`].
//!
//! | Module | Job |
//! |---|---|
//! | `suite` | The supervisor's side. Read `supervisor.rs` for the loop, then `restart_policy.rs` for what follows a death, and `resources.rs` for what outlives one |
//! | `server` | A member's side: it connects, confines itself, and runs its server's main loop |
//! | `control` | The messages between the two |
//! | `listener` | The socket that clients attach through |
//! | `limits` | Keeping room for a restart under `ulimit`, and naming the limit that was hit |
//!
//! It catches no signal and prints nothing: it is told to stop by a [`StopRequest`], and reports
//! to [`Config::log`].
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.
#![deny(missing_docs)]

mod control;
mod limits;
mod listener;
mod server;
mod suite;

pub use limits::name_limit;
pub use listener::check_socket;
pub use suite::{Config, Handle, Mounted, ServedFormats, StopRequest, Suite, stopped};

/// Call it before any thread is started. If a supervisor has started this process, it becomes the
/// member that was asked for, and returns only with the reason why it could not.
pub fn enter() -> keelfs_base::Result<()> {
    limits::prepare();
    control::role_of_this_process().map_or(Ok(()), |member| Err(server::run(member)))
}
