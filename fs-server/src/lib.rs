//! The file server. This crate is internal; programs use `keelfs-libfs`.
//!
//! From the top down:
//!
//! | Module | Job |
//! |---|---|
//! | `server` | Takes requests from the clients' rings in turn, and answers each exactly once |
//! | `ops` | Paths, permissions and the rules of POSIX |
//! | `engine` | Runs an operation as steps that are published atomically, and commits them |
//! | `engine::reclaim` | Deletes and trims orphans between requests |
//! | `sessions` | Open files, locks and named pipes, in memory that outlives the server |
//! | `volume` | The trait that a disk format implements |
//! | `ext`, `fat`, `xv6` | The formats |

mod acl;
mod engine;
mod ext;
mod fat;
mod identify;
mod opening;
mod ops;
mod quarantine;
mod server;
mod sessions;
mod slide;
mod unused;
mod volume;
mod xv6;

pub use acl::value_for_linux;
pub use identify::{Foreign, IDENTIFY_BYTES, Identity, identify, made_over_ext, summarize};
use serde::{Deserialize, Serialize};
pub use server::FsServer;
pub use unused::{Unused, find_unused};

/// How a volume is to be served. Every incarnation of the server must get the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub read_only: bool,
    /// The image is new, and worthless unless it is finished: bypass the journal.
    pub building: bool,
    /// Age alone commits nothing, so that a person who watches a scratch image can take their time.
    pub no_commit_timer: bool,
    /// `SOURCE_DATE_EPOCH`. It is the time of day, no stored time is later, and the same
    /// requests give the same bytes.
    pub epoch: Option<i64>,
    /// The image is truncated, though the size of the disk may not show it.
    pub is_cut_off: bool,
    /// For tests of `--atomic`: ext starts a file with the block that it gave out last.
    pub plants_shared_block: bool,
}
