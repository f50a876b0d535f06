//! Make, fill and check ext2, ext3 and ext4 images without root: what the `keelfs` program does,
//! for a Rust program.
//!
//! ```no_run
//! fn main() -> std::io::Result<()> {
//!     keelfs::Mkfs::new("root.img").source("rootfs.tar.gz").overwrite(true).run()?;
//!     assert!(keelfs::Check::new("root.img").run()?.is_clean());
//!     let fs = keelfs::Session::start("root.img")?;
//!     print!("{}", fs.read_to_string("/etc/hostname")?);
//!     fs.close()
//! }
//! ```
//!
//! | To | See |
//! |---|---|
//! | Make an image, empty or from directories, archives and container images | [`Mkfs`] |
//! | Make a whole disk, with its table, loaders and partitions | [`Build`] |
//! | Unpack, compress or flash a disk, or change its format | [`Convert`] |
//! | Check one | [`Check`] |
//! | Get the files out of a damaged one | [`Rescue`] |
//! | Mend what can be mended without loss | [`Repair`] |
//! | Grow or shrink one | [`Resize`] |
//! | See what one holds | [`Info`] |
//! | Erase what was deleted from one, and make it sparse | [`Trim`] |
//! | Copy trees and archives in and out | [`Transfer`] |
//! | Compare two images, directories or archives | [`Diff`] |
//! | Use single files, as with `std::fs` | [`Session`] |
//! | Follow long work, and cancel it | [`Monitor`] |
//!
//! The servers, and the confined children that read partition tables and do a resize, are
//! processes of the installed program: the one that the environment variable
//! `KEELFS` names, or else `keelfs` from `PATH`. Errors are [`std::io::Error`]s, of which
//! [`libfs::errno`] gives the number.
#![deny(missing_docs)]

// The program starts in `commands`, and `process` has its streams and signals. The other modules
// are the builders, which reach the servers through `services`.
mod args;
mod build;
mod check;
mod commands;
mod convert;
mod copier;
mod diff;
mod info;
mod mkfs;
mod process;
mod repair;
mod rescue;
mod resize;
mod services;
mod setters;
mod staging;
mod trim;
mod volumes;

use std::process::ExitCode;

pub use build::Build;
pub use check::{Check, CheckReport};
pub use convert::{Convert, Converted, DiskFormat};
pub use info::{ImageInfo, Info, PartitionInfo, VolumeInfo};
use keelfs_sandbox::job::{self, Entry};
pub use libfs::{self, Session};
pub use mkfs::{Format, Free, Mkfs};
pub use repair::{Problem, Repair, RepairReport};
pub use rescue::{Rescue, RescueReport};
pub use resize::{NewSize, Resize, Resized};
pub use transfer::{self, Diff, Monitor, Progress, Transfer};
pub use trim::{Trim, Trimmed};

/// The `keelfs` program.
#[doc(hidden)]
pub fn main() -> ExitCode {
    job::serve(&[
        Entry::of::<keelfs_image::ReadVm>(),
        Entry::of::<keelfs_image::ReadTable<keelfs_supervisor::ServedFormats>>(),
        Entry::of::<convert::SurveyJob>(),
        Entry::of::<staging::PlanRedo>(),
        Entry::of::<info::ReadVolumes>(),
        Entry::of::<rescue::RescueJob>(),
        Entry::of::<repair::RepairJob>(),
        Entry::of::<resize::ResizeJob>(),
    ]);
    if let Err(error) = keelfs_supervisor::enter() {
        process::streams::complain(error);
        return ExitCode::FAILURE;
    }
    services::declare_program();
    process::signals::prepare();
    commands::run()
}
