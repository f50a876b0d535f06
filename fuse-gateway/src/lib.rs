//! Internal to keelfs: the FUSE mount.
//!
//! The gateway turns each request of the kernel into requests on a ring to fs-server, with many
//! in flight at once. It never notices a server's restart, and programs never notice its own:
//! the supervisor holds the device, the rings and the [`Ledger`], and a successor goes on from
//! those.
//!
//! A request through FUSE costs far more than the work behind it, so the kernel is allowed to
//! cache names, attributes and data for a long time, and is told when another client changes
//! them. Writes are cached only [on request](Terms::gathers_writes), since a full image is then
//! reported late.
//!
//! Each part uses only those below it.
//!
//! | Part | Job |
//! |---|---|
//! | `serve`, `intake`, `lull`, `escort` | The loop |
//! | `succession`, `overseer` | A gateway's start, and the process around it |
//! | `watcher`, `notifier` | Hearing what other clients change, and telling the kernel |
//! | `ops/` | The operations, each an `async fn` that may be cut off at any `await` |
//! | `job`, `gateway` | One request, and what all requests share |
//! | `link`, `buffers`, `tasks` | Calls to fs-server, their bytes, and waiting for them |
//! | `state/` | What outlives a gateway |
//! | `mounting/` | Making a mount, and removing that one and no other |
//! | `kernel/`, `terms` | The device, its messages, and what was agreed over it |

mod buffers;
mod caller;
mod escort;
mod gateway;
mod intake;
mod job;
mod kernel;
mod link;
mod lull;
pub mod mounting;
mod notifier;
mod ops;
mod overseer;
mod serve;
mod state;
mod succession;
mod tasks;
mod terms;
mod watcher;

pub use kernel::device::Device;
pub use overseer::{Ending, Overseer, Wish};
pub use serve::serve;
pub use state::ledger::Ledger;
pub use succession::Inheritance;
pub use terms::{AccessTimes, Terms};
