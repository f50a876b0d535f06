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
//! | Check one | [`Check`] |
//! | Grow or shrink one | [`Resize`] |
//! | See what one holds | [`Info`] |
//! | Erase what was deleted from one, and make it sparse | [`Trim`] |
//! | Copy trees and archives in and out | [`Transfer`] |
//! | Use single files, as with `std::fs` | [`Session`] |
//! | Follow long work, and cancel it | [`Monitor`] |
//!
//! The servers are processes of the installed program: the one that the environment variable
//! `KEELFS` names, or else `keelfs` from `PATH`. Errors are [`std::io::Error`]s, of which
//! [`libfs::errno`] gives the number.
#![deny(missing_docs)]

mod args;
mod check;
mod commands;
mod exec;
mod info;
mod mkfs;
mod mount;
mod resize;
mod served;
mod setters;
mod trim;

use std::io::IsTerminal;
use std::process::ExitCode;

pub use check::{Check, CheckReport};
use clap::Parser;
pub use info::{ImageInfo, Info, PartitionInfo, VolumeInfo};
use keelfs_supervisor::{control, limits, log, server, signals, streams};
pub use libfs::{self, Session};
pub use mkfs::{Format, Free, Mkfs};
pub use resize::{NewSize, Resize, Resized};
pub use transfer::{self, Monitor, Progress, Transfer};
pub use trim::{Trim, Trimmed};

/// The `keelfs` program.
#[doc(hidden)]
pub fn main() -> ExitCode {
    served::declare_program();
    limits::prepare();
    if let Some(service) = control::role_of_this_process() {
        server::run(service);
    }
    signals::prepare();
    if let Some(status) = mount::helper::run() {
        return status;
    }
    let outcome = match args::CommandLine::try_parse() {
        Ok(line) => commands::dispatch(line.command),
        Err(usage) if usage.use_stderr() || std::io::stdout().is_terminal() => usage.exit(),
        // clap would not notice that its help could not be written.
        Err(help) => streams::print(help.to_string().trim_end()).map(|()| ExitCode::SUCCESS),
    };
    log::flush();
    outcome.unwrap_or_else(|error| {
        streams::complain(limits::name_limit(error));
        ExitCode::FAILURE
    })
}
