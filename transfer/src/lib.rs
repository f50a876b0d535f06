//! Copy trees, archives and container images into and out of ext2, ext3 and ext4 images, without
//! root.
//!
//! ```no_run
//! use transfer::{Merge, Source, Transfer};
//!
//! # fn main() -> std::io::Result<()> {
//! let fs = libfs::Session::start("root.img")?;
//! let transfer = Transfer::new(&fs).root_owned(true);
//! transfer.put("target/release/app", "/usr/bin")?;
//! transfer.clone().merge(Merge::Overlay).import(Source::open("config.tar.gz")?, "/")?;
//! transfer.export("/etc", "etc.tar.zst", None)?;
//! fs.close()
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | Put, get, import and export | [`Transfer`] |
//! | Name a directory, an archive, a container image or another disk image | [`Source`] |
//! | Lay a tree over another | [`Merge`] |
//! | Compare two trees | [`Diff`] |
//! | Follow the work, and cancel it | [`Monitor`] |
//!
//! Errors are [`std::io::Error`]s, of which [`libfs::errno`] gives the number.

// A reader turns a tree into a stream of entries, and a writer makes them:
//
// | Readers | Writers |
// |---|---|
// | `host`, `image`, `tar`, `cpio`, `container` | `host`, `image`, `tar`, `cpio` |
//
// They meet in `entry`, and `rules` says what a copy keeps and replaces. Readers pass on only
// plain names, and writers go down one directory at a time and never let the system follow a
// symlink, so no entry leads out of the destination.
#![deny(missing_docs)]

#[allow(missing_docs)]
mod accounts;
mod acl;
mod archive;
mod container;
#[allow(missing_docs)]
mod contents;
mod cpio;
mod diff;
#[allow(missing_docs)]
mod entry;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
#[allow(missing_docs)]
mod host;
mod image;
#[doc(hidden)]
pub mod internal;
#[allow(missing_docs)]
mod job;
mod listing;
mod monitor;
#[allow(missing_docs)]
mod mounts;
#[allow(missing_docs)]
mod path;
#[allow(missing_docs)]
mod rules;
mod source;
mod source_kind;
mod split;
#[allow(missing_docs)]
mod stream;
#[allow(missing_docs)]
mod tables;
mod tar;
mod transfer;

pub use archive::ArchiveFormat;
pub use diff::{Aspect, Change, Diff, DiffReport, Difference};
pub use job::Incomplete;
pub use monitor::{Monitor, Progress, Stage};
pub use rules::Merge;
pub use source::Source;
pub use stream::Compression;
pub use tables::DeviceTableFormat;
pub use transfer::Transfer;
