//! The server that holds the image: reads, writes, flushes and discards on a range of bytes.
//! It knows nothing of file systems.
//!
//! This crate is internal. It changes in any release; programs use `keelfs-libfs`.

mod disk;
mod driver;

pub use disk::Disk;
pub use driver::DiskDriver;
