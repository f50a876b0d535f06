//! ext2, ext3 and ext4 at rest. Nothing here knows of a process, a ring or a cache.
//!
//! | Module | Job |
//! |---|---|
//! | [`raw`], [`checksum`] | The bytes of each structure |
//! | [`layout`], [`groups`] | Where the structures lie |
//! | [`inode`], [`map`] | An inode that has been verified, and the blocks that it owns |
//! | [`jbd2`] | The journal's superblock and records |
//! | [`mkfs`], [`resize`] | Making a volume on a `Disk`, and changing its size |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.
#![forbid(unsafe_code)]

pub mod checksum;
mod defaults;
pub mod groups;
pub mod inode;
pub mod jbd2;
pub mod layout;
pub mod map;
pub mod mkfs;
pub mod raw;
pub mod resize;
