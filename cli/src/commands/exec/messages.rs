//! What the supervisor and the processes in the namespaces say over their one socket.

use std::ffi::OsString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::binds::Bind;

/// What is to be run. The processes inside have it from their `fork`.
pub(super) struct Plan {
    pub image: PathBuf,
    /// An empty folder to mount on.
    pub folder: PathBuf,
    pub command: Vec<OsString>,
    pub changes_root: bool,
    pub binds: Vec<Bind>,
    /// The program's process group is to have the terminal. Its shell could not give it back to
    /// a group that it cannot see.
    pub takes_terminal: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Order {
    /// Answered with `Mounted`.
    Mount { is_read_only: bool },
    /// The same for a further volume, at a path that is relative to the first.
    MountInside { partition: u32, directory: OsString, is_read_only: bool },
    /// Answered with `Started`.
    Run,
    /// For the program. SIGKILL ends everything.
    Signal(i32),
}

/// Each comes inside a `Result`.
#[derive(Serialize, Deserialize)]
pub(super) enum Report {
    Unshared {
        needs_ids: bool,
    },
    /// Its descriptor is the FUSE device.
    Mounted,
    /// With init's number outside, which is also that of the program's process group.
    Started(i32),
    /// The program has been stopped while it had the terminal.
    Stopped,
    /// The program has ended after a SIGTERM of ours, or Ctrl-C or Ctrl-\ on the terminal that it had.
    Interrupted,
    /// It has ended before some of the processes that it started.
    LeftProcesses,
}
