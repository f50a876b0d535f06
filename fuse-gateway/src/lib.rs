//! Internal to keelfs: the FUSE mount.
//!
//! The gateway is one client of fs-server, and turns each request of the kernel into requests
//! on its ring. It never notices a server's restart.
//!
//! A request through FUSE costs far more than the work behind it, so the kernel is allowed to
//! cache names, attributes and data for a long time, and is told when another client changes
//! them. Writes are not cached: the kernel would then trust its own idea of a file's size and
//! times over ours, and a full image would be reported too late.
//!
//! | File | Job |
//! |---|---|
//! | `process`, `remains` | Mounting, and ending in good or bad order |
//! | `dispatch`, `front` | The kernel's requests, and the terms agreed with it |
//! | `names`, `files`, `attributes`, `locks` | The operations |
//! | `gateway`, `inodes` | What the kernel knows, and keeping that alive |
//! | `link` | The ring and its handles |
//! | `watcher` | What other clients change |

mod attributes;
mod caller;
mod convert;
mod dispatch;
mod files;
mod front;
mod gateway;
mod inodes;
mod link;
mod locks;
mod names;
mod process;
mod remains;
mod watcher;

pub use process::{Mounted, Options};
pub use remains::{is_killed, remove_dead_mount, remove_stuck_mount};
