//! The [`Disk`] trait, and what lies behind it: files, devices, NBD exports, the disks of virtual
//! machines, partition tables and locks. It knows nothing of file systems.
//!
//! The supervisor opens an [`Image`] once and keeps it. Each driver that it starts gets a
//! [`Grant`], and turns that into a [`Disk`] for each of its threads.
//!
//! | To learn | Read |
//! |---|---|
//! | How an image is opened and locked | `image.rs`, `lock.rs` |
//! | What of that runs in a confined child | `jobs.rs` |
//! | The back ends | `image/backend.rs`, `file.rs`, `nbd/`, `vm/` |
//! | How changes are held back, and then applied as a whole | `layer/`, `redo/` |
//! | Partition tables, and which part holds the volume | `table/`, `locate/` |
//! | Where everything lies on a new disk | `layout/` |
//! | What keeps a command from harming the rest of the disk | `map.rs`, `refit.rs` |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

mod access;
mod disk;
mod draft;
mod extent;
mod file;
#[cfg(any(test, feature = "fixtures"))]
pub mod fixtures;
mod grant;
mod holes;
mod image;
mod interruptible;
mod jobs;
mod layer;
mod layout;
mod locate;
mod lock;
mod loops;
mod map;
mod nbd;
mod packing;
pub mod redo;
mod refit;
mod relay;
mod replace;
mod shared;
mod slice;
mod table;
mod unwritten;
mod vm;

pub use access::Access;
pub use disk::{Disk, explain, total_bytes};
pub use draft::Draft;
pub use extent::{ExactSize, Extent};
pub use file::FileDisk;
pub use grant::{Grant, WholeDisk};
pub use image::Image;
pub use interruptible::Interruptible;
pub use jobs::{Formats, Layout, ReadTable, ReadVm};
pub use layer::{Layer, Layered, temporary_file};
pub use layout::{DiskLayout, LayoutRequest, Misfit, NewTable, Placement, Scheme, Setting};
pub use locate::{Holds, Part, Probe};
pub use lock::open_locked;
pub use map::{DiskMap, Storage};
pub use nbd::{Hurry, hurry};
pub use packing::Packing;
pub use refit::{DISK_GRAIN_BYTES, Need, Refit, Room};
pub use replace::{ModeFrom, Replacement, replace_with};
pub use shared::Shared;
pub use slice::Slice;
pub use table::gpt::GptEntry;
pub use table::mbr::MbrEntry;
pub use table::{Guid, Partition, kind_name, kind_words};
pub use unwritten::{lacks_extents, unwritten_extents};
pub use vm::{VmFormat, VmSurvey, append_vhd_footer, convert_to_vm_disk, unpack_vhd};
