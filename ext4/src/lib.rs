//! ext2, ext3 and ext4 at rest. Nothing here knows of a process, a ring or a cache.
//!
//! | Module | Job |
//! |---|---|
//! | [`raw`], [`checksum`] | The bytes of each structure |
//! | [`layout`], [`groups`], [`backups`] | Where the structures lie, and their copies |
//! | [`inode`], [`map`] | An inode that has been verified, and the blocks that it owns |
//! | [`reader`] | Reading and verifying any structure, from any source of blocks |
//! | [`check`], [`finding`] | Checking a whole volume, and what can be wrong with one |
//! | [`unused`] | What a copy of a clean volume can do without |
//! | [`repair`] | Mending those findings that can be mended without loss |
//! | [`jbd2`] | The journal's superblock and records, and the scan of its log |
//! | [`rescue`] | Getting the files out of a damaged volume |
//! | [`mkfs`], [`resize`] | Making a volume on a `Disk`, and changing its size |
//!
//! This crate is internal. It changes in any release; programs use `keelfs`.
#![forbid(unsafe_code)]

pub mod backups;
pub mod check;
pub mod checksum;
mod defaults;
pub mod finding;
pub mod groups;
pub mod inode;
pub mod jbd2;
pub mod layout;
pub mod map;
pub mod mkfs;
pub mod raw;
pub mod reader;
pub mod redo_marks;
pub mod repair;
pub mod rescue;
pub mod resize;
mod resize_inode;
mod run_set;
pub mod unused;
