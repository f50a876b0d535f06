//! The file system of xv6 at rest, in its RISC-V and x86 variants.
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.
#![forbid(unsafe_code)]

pub mod dirent;
pub mod finding;
pub mod inode;
pub mod layout;
mod mkfs;

pub use layout::Xv6Variant;
pub use mkfs::Xv6Plan;
