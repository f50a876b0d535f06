//! Internal to keelfs: the FUSE mount.
//!
//! The gateway turns each request of the kernel into requests on a ring to fs-server, with many
//! in flight at once. It never notices a server's restart, and programs never notice its own:
//! the supervisor holds the device, the rings and the [`RecoveryState`], and a successor goes on
//! from those.
//!
//! A request through FUSE costs far more than the work behind it, so the kernel is allowed to
//! cache names, attributes and data for a long time, and is told when another client changes
//! them. Writes are cached only [on request](MountConfig::writeback), since a full image is then
//! reported late.
//!
//! Each part uses only those below it.
//!
//! | Part | Job |
//! |---|---|
//! | `process` | Linux's threads and waiting |
//! | `serve`, `receiver`, `idle_commit` | The loop |
//! | `takeover`, `host` | A gateway's start, and what the supervisor asks of it |
//! | `ops/` | The operations, each an `async fn` that may be cut off at any `await` |
//! | `watcher`, `notifier` | Hearing what other clients change, and telling the kernel |
//! | `job`, `gateway` | One request, and what all requests share |
//! | `leases`, `listings`, `locations`, `image_file` | What lets it change and read without waiting for fs-server |
//! | `link`, `buffers`, `tasks` | Calls to fs-server, their bytes, and waiting for them |
//! | `flusher`, `system` | Having the kernel write pages back; what the simulator replaces |
//! | `state/` | What outlives a gateway |
//! | `mounting/` | Making a mount, and removing that one and no other |
//! | `kernel/`, `config` | The device, its messages, and what was agreed over it |

mod buffers;
mod caller;
mod config;
mod flusher;
mod gateway;
mod host;
mod idle_commit;
mod image_file;
mod job;
mod kernel;
mod leases;
mod link;
mod listings;
mod locations;
pub mod mounting;
mod notifier;
mod ops;
mod process;
mod receiver;
mod serve;
mod state;
mod system;
mod takeover;
mod tasks;
mod watcher;

pub use config::{AccessTimes, MountConfig};
pub use host::{Command, Ending, Host};
pub use image_file::{HostCache, ImageFile};
pub use kernel::device::Device;
pub use process::serve;
pub use state::recovery::RecoveryState;
pub use takeover::Resources;

/// What it takes to run a gateway against a model of the kernel, and to check it.
pub mod testing {
    pub use crate::kernel::abi;
    pub use crate::kernel::connection::Connection;
    pub use crate::serve::serve_on;
    pub use crate::state::snapshot::Snapshot;
    pub use crate::system::{System, Worker};
}
