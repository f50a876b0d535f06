//! The file protocol itself, for keelfs's own programs. Not part of the public API: it
//! changes in any release.

mod channel;
mod session;
mod transport;

pub use channel::Channel;
pub use keelfs_wire as wire;
pub use session::{
    admin, allow_host_paths, channel, check, connect, credentials, current_dir_ino, list_journal,
};
pub use transport::{SocketTransport, Transport};

pub use crate::error::io_error;
