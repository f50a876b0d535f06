//! FAT12, FAT16 and FAT32 at rest. Nothing here knows of a process, a ring or a cache.
//!
//! | Module | Job |
//! |---|---|
//! | `boot` | The boot sector and FAT32's information sector |
//! | `geometry` | Where everything lies |
//! | `table` | The entries of the allocation table |
//! | `entry`, `directory` | One slot of a directory, and the names that slots add up to |
//! | `name`, `time` | What FAT can hold of a name and of a time |
//! | `order` | The order of writes that survives a power cut |
//! | `redo_marks` | How a volume shows that a change is being applied |
//! | `summary`, `check` | What a volume says of itself, and what is wrong with it |
//! | `unused` | The free clusters of a clean volume |
//! | `repair` | Mending what can be mended without loss |
//! | `measure`, `plan`, `format` | From a tree to a size, to a geometry, to an empty volume |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

#![forbid(unsafe_code)]

pub mod boot;
pub mod check;
pub mod directory;
pub mod entry;
mod format;
mod geometry;
mod measure;
pub mod name;
pub mod order;
mod plan;
pub mod redo_marks;
pub mod repair;
pub mod summary;
mod table;
mod time;
pub mod unused;

pub use geometry::Geometry;
pub use measure::{Measure, Meter};
pub use plan::{Options, Plan};
pub use table::{Cluster, Link, Width};

/// Fills a buffer from an offset in the volume.
pub type Read<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> keelfs_base::Result<()>;

/// The most that a disk is trusted to write whole or not at all.
pub const ATOMIC_BYTES: usize = 512;
/// A size has 32 bits.
pub const FILE_MAX_BYTES: u64 = u32::MAX as u64;
