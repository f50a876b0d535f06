//! What keelfs's own clients need beyond the public API, in types that owe nothing to the wire
//! protocol. It is not stable: it changes in any release.
//!
//! | Need | Piece |
//! |---|---|
//! | Looking at the servers, and killing them | [`admin`] |
//! | The host's files that must not be written | [`HostFiles`] |
//! | Many requests in flight | [`queue`] |

pub mod admin;
pub mod queue;
mod values;

use std::io;
use std::path::Path;

pub use values::{Owner, Stat, Time, file_type_of, mode_bits};

use keelfs_base::Error;

use crate::Session;
pub use crate::host_files::HostFiles;

/// A write to a pipe of at most this size goes in whole or not at all.
pub const PIPE_ATOMIC_BYTES: usize = keelfs_wire::file::PIPE_ATOMIC_BYTES;
/// A path, and the target of a symlink, must be shorter than this.
pub const PATH_MAX_BYTES: usize = keelfs_wire::file::PATH_MAX_BYTES;
/// For the value of one extended attribute, and for the list of a file's.
pub const XATTR_MAX_BYTES: usize = keelfs_wire::file::XATTR_MAX_BYTES;

/// Turns `host:` on for this session and its later forks.
pub fn allow_host_paths(session: &Session) {
    session.allow_host_paths();
}

/// The flags that `lsattr` shows, of a file in the image.
pub fn flags(session: &Session, path: &Path) -> io::Result<u32> {
    session.inode_flags(path, None)
}

pub fn set_flags(session: &Session, path: &Path, flags: u32) -> io::Result<()> {
    session.inode_flags(path, Some(flags)).map(drop)
}

impl HostFiles {
    /// Those that hold a session's image.
    pub fn served_to(session: &Session) -> Self {
        session.connection().host_files()
    }

    pub fn refusal() -> Error {
        crate::error::is_the_image().into()
    }
}
