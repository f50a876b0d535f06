//! The file server. This crate is internal; programs use `keelfs-libfs`.
//!
//! From the top down:
//!
//! | Module | Job |
//! |---|---|
//! | `server` | Takes requests from the clients' rings in turn, and answers each exactly once |
//! | `ops` | Paths, permissions and the rules of POSIX |
//! | `engine` | Runs an operation as steps that are published atomically, and commits them |
//! | `reclaim` | Deletes and trims orphans between requests |
//! | `sessions` | Open files, locks and named pipes, in memory that outlives the server |
//! | `volume` | The trait that a disk format implements |
//! | `ext`, `xv6` | The formats |
//! | `plan` | From the options of `mkfs` and the measure of a tree to a new volume of either |

mod acl;
mod engine;
mod ext;
mod identify;
mod medium;
mod ops;
pub mod plan;
mod quarantine;
mod reclaim;
mod server;
mod sessions;
mod slide;
mod volume;
mod xv6;

pub use ext::format::{ExtFeatures, ExtOptions, ExtPlan};
pub use ext::resize::{Device, ExtResizer, ResizePlan, Route, Spare, spelled};
pub use identify::{Foreign, IDENTIFY_BYTES, Identity, identify, summarize};
pub use medium::Medium;
use serde::{Deserialize, Serialize};
pub use server::FsServer;
pub use xv6::{Xv6Plan, Xv6Variant, format_xv6};

/// How a volume is to be served. Every incarnation of the server must get the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub read_only: bool,
    /// The image is new, and worthless unless it is finished: bypass the journal.
    pub building: bool,
    /// `SOURCE_DATE_EPOCH`. It is the time of day, no stored time is later, and the same
    /// requests give the same bytes.
    pub epoch: Option<i64>,
    /// The image is truncated, though the size of the disk may not show it.
    pub is_cut_off: bool,
}
