//! The server that holds the image: it serves a [`Disk`](keelfs_image::Disk) on a ring, with
//! reads, writes, flushes and discards on ranges of bytes. It knows nothing of file systems.
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.

mod driver;
mod early_flush;
mod faults;
mod power_cut;
mod workers;

pub use driver::DiskDriver;
pub use early_flush::EarlyFlushes;
pub use faults::{Faulty, Injection};
pub use power_cut::{UndoLog, Undoable};
pub use workers::{Threads, Workers, perform};
