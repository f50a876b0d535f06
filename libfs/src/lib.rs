//! Read and write ext2, ext3, ext4 and xv6 images without root, through the keelfs servers.
//!
//! A [`Session`] has the functions of [`std::fs`] as its methods. Any of the servers behind it
//! may be killed at any moment: the call that was running takes a little longer, and takes
//! effect once.
//!
//! ```
//! # include!("../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
//! # let _scratch = scratch();
//! let fs = libfs::Session::start("disk.img")?;
//! fs.create_dir_all("/etc/ssh")?;
//! fs.write("/etc/hostname", "keel\n")?;
//! fs.set_permissions("/etc/ssh", 0o700)?;
//! for entry in fs.read_dir("/etc")? {
//!     let path = entry?.path();
//!     println!("{:o} {}", fs.metadata(&path)?.permissions(), path.display());
//! }
//! fs.close()?; // Everything is durable, and the image is clean.
//! # Ok(()) }
//! ```
//!
//! | To | See |
//! |---|---|
//! | Start the services, or join running ones | [`Session::start`], [`Session::attach`], [`SessionOptions`] |
//! | Open, read, write and lock | [`OpenOptions`], [`File`] |
//! | Name a link itself, an inode or an open file | [`Target`] |
//! | Redirect and build pipelines | [`Fd`], [`Session::pipe`], [`Session::fork`] |
//! | Tell errors apart | [`errno`] |
//! | Add a device | [`driver`] |
#![deny(missing_docs)]

mod binding;
mod dir_entry;
pub mod driver;
mod drivers;
mod error;
mod fd;
mod file;
mod interrupt;
mod metadata;
mod namespace;
mod open_options;
mod origin;
mod pipe_buffer;
mod read_dir;
mod session;
mod switch;
mod target;

pub use dir_entry::DirEntry;
pub use driver::Driver;
pub use error::errno;
pub use fd::Fd;
pub use file::File;
pub use interrupt::Interrupter;
pub use metadata::{DeviceNumber, FileType, LockKind, Metadata, Mount, SetTime, Volume};
pub use open_options::OpenOptions;
pub use read_dir::ReadDir;
pub use session::{Session, SessionOptions};
pub use target::{Inode, NoFollow, Target};
