//! The [`Disk`] trait, and what lies behind it: files, devices, NBD exports, the disks of virtual
//! machines, partition tables and locks. It knows nothing of file systems.
//!
//! The supervisor opens an [`Image`] once and keeps it. Each driver that it starts gets a
//! [`Grant`], and turns that into a [`Disk`] for each of its threads.
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

mod container;
mod disk;
mod file;
#[cfg(any(test, feature = "fixtures"))]
pub mod fixtures;
mod frame;
mod holes;
mod image;
mod interruptible;
mod lock;
mod loops;
mod nbd;
mod partition;
mod relay;
mod replace;
mod sectors;
mod table;
mod unpoisoned;

pub use container::Format as Container;
pub use disk::{Disk, explain, total_bytes};
pub use file::FileDisk;
pub use frame::Frame;
pub use holes::is_blank;
pub use image::{Access, Grant, Image};
pub use interruptible::Interruptible;
pub use nbd::{Hurry, hurry};
pub use partition::{Part, Probe, Slice};
pub use replace::{ModeFrom, Replacement, replace_with};
pub use table::Listed;
