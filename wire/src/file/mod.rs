//! What a client asks of fs-server.
//!
//! The client owns descriptors, offsets and the working directory. fs-server knows only
//! handles, which keep an inode alive. The client picks each handle's number, so it can queue
//! an open, the writes and the close without waiting; if the open fails, the rest fail with
//! `EBADF`.
//!
//! No request waits for another client. One that would (a pipe, a lock) fails with `EAGAIN`;
//! the client sleeps on [`Ring::events`](crate::Ring::events) and asks again.
//!
//! Spans point into the ring's payload area, and belong to the server until it replies.

mod arguments;
mod reply;
mod request;

use serde::{Deserialize, Serialize};

use crate::Shape;
pub use arguments::{
    Attributes, Content, Creation, Handle, Lock, LockKind, Node, OpenFlags, Place, Position,
    RenameMode, ScrubCursor, SeekTarget, SetTime, SpaceMode, XattrMode,
};
pub use reply::{Change, CheckReport, DirEntry, Lease, Location, PipePeers, Reply};
pub use request::{BlockingPolicy, Envelope, Forecast, Request};

/// A slot holds two paths. The odd size spreads the slots over the processor's cache sets.
pub const RING: Shape =
    Shape { slots: 128, request_bytes: 2 * PATH_MAX_BYTES + 448, payload_bytes: 4 << 20 };

/// As on Linux, a path must be shorter than this.
pub const PATH_MAX_BYTES: usize = 4096;
pub const MAX_CLIENTS: usize = 256;
/// Handle numbers are below this, which limits the files that one client has open.
pub const MAX_HANDLES: u32 = 65_536;
pub const MAX_LOCKS_PER_CLIENT: usize = 1024;
pub const XATTR_MAX_BYTES: usize = 64 << 10;
pub const PIPE_BYTES: usize = 64 << 10;
/// A write to a pipe of at most this size goes in whole or not at all.
pub const PIPE_ATOMIC_BYTES: usize = 4096;

/// Given by the supervisor, from 1 upwards, and never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClientId(pub u32);
