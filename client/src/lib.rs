//! A client's connection to the servers of a volume, and of those that are mounted in its tree.
//!
//! This crate is internal. It changes in any release; programs use `libfs`, which is built on it.
//!
//! | Piece | Job |
//! |---|---|
//! | [`Transport`] | Reaches the servers: a socket in the product, direct calls in the simulator |
//! | [`Channel`] | One ring, with its requests in flight |
//! | [`Connection`] | A channel that threads share, and the handles that are open on it |
//! | [`queue`] | A further channel, for work on whole trees |
//! | [`mounts`] | Leads a path to its volume |
//! | [`admin`] | Looks at the servers, and kills them |
//! | [`Connected`], [`Connect`] | Lead from a libfs session to its connection, and back |

pub mod admin;
mod channel;
mod connection;
mod host_files;
pub mod mounts;
pub mod queue;
mod router;
mod services;
mod session;
mod transport;

pub use channel::Channel;
pub use connection::{Connection, Handle, WAIT_SLICE, unexpected_reply};
pub use host_files::HostFiles;
pub use keelfs_base::locked;
pub use keelfs_wire::file::{PATH_MAX_BYTES, PIPE_ATOMIC_BYTES, XATTR_MAX_BYTES};
pub use services::COMMIT_LINE;
pub use session::{Connect, Connected, ListsMetadata};
pub use transport::{SocketTransport, Transport};
