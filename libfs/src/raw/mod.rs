//! The file protocol itself, for keelfs's own programs. Not part of the public API: it
//! changes in any release.

mod channel;
mod transport;

pub use channel::Channel;
pub use keelfs_wire as wire;
pub use transport::{SocketTransport, Transport};
