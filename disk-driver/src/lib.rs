//! The server that holds the image: reads, writes, flushes and discards on a range of bytes.
//! It knows nothing of file systems.
//!
//! The supervisor opens an [`Image`] once and keeps it. Each driver that it starts gets a
//! [`Grant`], turns that into a [`Disk`] for each of its [`Threads`], and serves them as a [`DiskDriver`].
//!
//! This crate is internal. It changes in any release; programs use `keelfs-libfs`.

mod container;
mod disk;
mod driver;
mod faults;
mod file;
#[cfg(test)]
mod fixtures;
mod frame;
mod holes;
mod image;
mod lanes;
mod lock;
mod loops;
mod nbd;
mod partition;
mod relay;
mod sectors;
mod table;
mod undo;
mod unpoisoned;

pub use container::Format as Container;
pub use disk::Disk;
pub use driver::DiskDriver;
pub use faults::{Faulty, Injection};
pub use file::FileDisk;
pub use frame::Frame;
pub use holes::is_blank;
pub use image::{Access, Grant, Image};
pub use lanes::{Lanes, Threads, perform};
pub use nbd::{Hurry, hurry};
pub use partition::{Part, Probe};
pub use table::Listed;
pub use undo::{UndoLog, Undoable};
