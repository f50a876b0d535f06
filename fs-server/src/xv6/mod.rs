//! The file system of xv6, in its RISC-V and x86 variants.
//!
//! `keelfs-xv6` knows the format. Each module here adds one group of methods to [`Xv6`], and
//! [`volume`] offers them as a [`Volume`](crate::volume::Volume).
//!
//! Every step fits xv6's log and leaves an image that xv6 itself could use. There is no list of
//! orphans and no mark of being in use: what a crash interrupted shows in the inodes, as a type
//! without a link or as blocks past the size.

mod block_alloc;
mod check;
mod data;
mod dir;
mod inodes;
mod map;
mod open;
mod scrub;
mod summary;
mod volume;

use keelfs_block_server::Cache;
use keelfs_xv6::layout::Layout;

use crate::volume::VolumeState;
pub use summary::summarize_head;

pub struct Xv6 {
    cache: Cache,
    layout: Layout,
    /// Allocation must not depend on when transactions commit.
    is_reproducible: bool,
    state: VolumeState,
}
