//! The requests.

use std::fmt;

use keelfs_base::{Credentials, Errno, Ino, Result, Timestamp};
use serde::{Deserialize, Serialize};

use super::arguments::{
    Attributes, Content, Creation, Handle, Lock, Node, OpenFlags, Place, Position, RenameMode,
    ScrubCursor, SeekTarget, SpaceMode, XattrMode,
};
use crate::{RingClient, Span};

/// Each variant's comment ends with its [`Reply`](super::Reply), if that is not `Done`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request<'a> {
    /// Opens any kind of file; a FIFO at once, without waiting for a peer. `Stat`, or `Pipe`
    /// for a FIFO that is opened to read or write.
    Open {
        #[serde(borrow)]
        at: Place<'a>,
        handle: Handle,
        flags: OpenFlags,
        create: Option<Creation>,
    },
    /// Also drops the locks that were taken through the handle.
    Close {
        handle: Handle,
    },
    /// `Stat`.
    Stat {
        at: Place<'a>,
    },
    /// `mask` holds `R_OK`, `W_OK` and `X_OK`.
    Access {
        at: Place<'a>,
        mask: u8,
    },
    /// `Stat`.
    Make {
        at: Place<'a>,
        content: Content<'a>,
        creation: Creation,
    },
    /// `from` may be an unnamed file. `Stat`.
    Link {
        from: Place<'a>,
        to: Place<'a>,
    },
    Unlink {
        at: Place<'a>,
    },
    RemoveDir {
        at: Place<'a>,
    },
    Rename {
        from: Place<'a>,
        to: Place<'a>,
        mode: RenameMode,
    },
    /// `Stat`.
    SetAttributes {
        at: Place<'a>,
        attributes: Attributes,
    },
    /// `Length`.
    ReadLink {
        at: Place<'a>,
        into: Span,
    },
    /// The absolute path of a directory. `Length`.
    PathOf {
        directory: Node,
        into: Span,
    },
    /// Encodes as many entries after `cookie` as fit, without `.` and `..`, as a
    /// `Vec<DirEntry>`. Start with cookie 0; give at least 1 KiB. `Entries`.
    ReadDir {
        directory: Node,
        cookie: u64,
        with_stats: bool,
        into: Span,
    },
    /// Short only at the end of the file. `Length`.
    Read {
        file: Node,
        offset: u64,
        into: Span,
    },
    /// Short only if an error stopped it; writing the rest gives that error. `Written`.
    Write {
        file: Node,
        position: Position,
        from: Span,
    },
    /// `fallocate`.
    SetSpace {
        file: Node,
        offset: u64,
        len: u64,
        mode: SpaceMode,
    },
    /// `ENXIO` at or past the end. `Length`, which is the offset found.
    Seek {
        file: Node,
        offset: u64,
        target: SeekTarget,
    },
    /// ACLs have the format of Linux's system calls. `ERANGE` if it does not fit. `Length`.
    GetXattr {
        at: Place<'a>,
        name: &'a [u8],
        into: Span,
    },
    /// Each name ends with a NUL. `Length`.
    ListXattrs {
        at: Place<'a>,
        into: Span,
    },
    SetXattr {
        at: Place<'a>,
        name: &'a [u8],
        value: Span,
        mode: XattrMode,
    },
    RemoveXattr {
        at: Place<'a>,
        name: &'a [u8],
    },
    /// `EAGAIN` on a conflict.
    SetLock {
        handle: Handle,
        lock: Lock,
    },
    /// `Conflict`.
    TestLock {
        handle: Handle,
        lock: Lock,
    },
    /// `EAGAIN` if empty; length 0 if it also has no writer. `Length`.
    PipeRead {
        handle: Handle,
        into: Span,
    },
    /// Writes what fits. `EAGAIN` if nothing does, `EPIPE` with no reader. `Length`.
    PipeWrite {
        handle: Handle,
        from: Span,
    },
    /// `Pipe`.
    PipePeers {
        handle: Handle,
    },
    /// Replies when every earlier operation of every client is durable. Fails if the volume
    /// has turned read-only after an error.
    Sync,
    /// `Volume`.
    StatVolume,
    /// Reads the disk as it is, without what the cache or the log holds. `Length`.
    ReadDisk {
        offset: u64,
        into: Span,
    },
    /// Encodes what other clients have changed after `cursor` as a `Vec<Change>`. The first
    /// call, with `None`, starts the recording and the events. Give at least 1 KiB. `Changes`.
    Changes {
        cursor: Option<u64>,
        into: Span,
    },
    /// Encodes a [`JournalListing`](crate::block::JournalListing). `Length`.
    ListJournal {
        into: Span,
    },
    /// Checks the whole volume and encodes a [`CheckReport`](super::CheckReport). Give it 1 MiB.
    /// `Length`.
    Check {
        into: Span,
    },
    // Protocol 1 ends here. A released client knows each variant by its position.
    /// `Link` that takes the place of a file or an empty directory in the same step. `Stat`.
    /// `ENOTEMPTY` says that nothing else is in the way.
    LinkOver {
        from: Place<'a>,
        to: Place<'a>,
    },
    /// `Make` that does the same. `Stat`.
    MakeOver {
        at: Place<'a>,
        content: Content<'a>,
        creation: Creation,
    },
    /// `Rename` that leaves a character device 0:0 at `from`, as overlayfs needs it.
    RenameWithWhiteout {
        from: Place<'a>,
        to: Place<'a>,
        mode: RenameMode,
        /// As in a [`Creation`].
        owner: Option<Credentials>,
    },
    /// Sets the access time to now, and nothing else. Does nothing on a read-only volume, or to
    /// a file with `chattr +A`.
    MarkAccessed {
        at: Place<'a>,
    },
    /// `FS_IOC_GETFLAGS`. `Length`, which holds the flags.
    GetFlags {
        at: Place<'a>,
    },
    /// `FS_IOC_SETFLAGS`. `Stat`.
    SetFlags {
        at: Place<'a>,
        flags: u32,
    },
    /// Only root may.
    SetLabel {
        label: &'a [u8],
    },
    /// `FITRIM`: discards each free run of at least `minimum_bytes` in a range of the volume.
    /// Only root may. `Length`, which is the sum of their bytes.
    DiscardFree {
        offset: u64,
        len: u64,
        minimum_bytes: u64,
    },
    /// Zeroes a bounded part of what lies unused in inodes, directories and files. Start with the
    /// default cursor. Only root may. `Scrubbed`.
    Scrub {
        cursor: ScrubCursor,
    },
    /// Commits, writes the journal home and zeroes it. Only root may.
    EraseJournal,
    /// Encodes a [`Summary`](keelfs_base::Summary). `Length`.
    Summarize {
        into: Span,
    },
    /// Asks what may be [written behind](BlockingPolicy::WriteBehind) to a file or in a directory,
    /// and for up to `inodes` numbers. `EOPNOTSUPP` if no outcome is certain there. `Lease`.
    Lease {
        at: Node,
        inodes: u32,
    },
    /// `Read` for a client that can read the disk. If the bytes lie there in one piece, it is told
    /// where, and how far that piece goes on, up to `reach_bytes`. `Located`, or `Length`.
    Locate {
        file: Node,
        offset: u64,
        into: Span,
        reach_bytes: u32,
    },
}

/// What goes in a ring's slot. Whoever may attach may claim any credentials: they protect
/// a session from its own mistakes, and the socket protects the image from other users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope<'a> {
    pub caller: Credentials,
    #[serde(borrow)]
    pub request: Request<'a>,
}

/// Follows an [`Envelope`] in its slot, unless the client simply waits for the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockingPolicy {
    /// The request must not hold up those behind it while the disk is read. It may be answered with
    /// [`WouldBlock`](super::Reply::WouldBlock).
    NoWait,
    /// The gateway has a [`Lease`](super::Lease), and has told its program that the request
    /// succeeded. If it fails, the volume turns read-only. No other client may say so.
    WriteBehind(Forecast),
}

/// What the program has been told, and the request must make true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forecast {
    pub now: Timestamp,
    /// The number and the generation of the inode that it makes.
    pub inode: Option<(Ino, u32)>,
}

impl<T> RingClient<T> {
    /// Like [`Self::submit`], for a request to fs-server.
    #[inline]
    pub fn submit_envelope(
        &mut self,
        envelope: &Envelope<'_>,
        policy: Option<BlockingPolicy>,
        tag: T,
    ) -> Result<()> {
        let submitted = match policy {
            None => self.submit(envelope, tag),
            Some(policy) => self.submit(&(envelope, policy), tag),
        };
        submitted.map_err(|(error, _)| match error.errno() {
            // Only a name can make a request too long for its slot.
            Errno::EMSGSIZE => Errno::ENAMETOOLONG.into(),
            _ => error,
        })
    }
}

impl Request<'_> {
    /// The bytes of the payload area that fs-server may read or write until it replies.
    #[inline]
    #[rustfmt::skip]
    pub fn payload(&self) -> Option<Span> {
        use Request::*;
        // There is no wildcard: a client's borrows are sound only if no span is left out.
        match *self {
            Read { into, .. } | ReadLink { into, .. } | ReadDir { into, .. } | ReadDisk { into, .. }
            | PathOf { into, .. } | GetXattr { into, .. } | ListXattrs { into, .. }
            | PipeRead { into, .. } | Changes { into, .. } | ListJournal { into } | Check { into }
            | Summarize { into } | Locate { into, .. } => Some(into),
            Write { from, .. } | PipeWrite { from, .. } | SetXattr { value: from, .. } => Some(from),
            Open { .. } | Close { .. } | Stat { .. } | Access { .. } | Make { .. } | Link { .. }
            | Unlink { .. } | RemoveDir { .. } | Rename { .. } | SetAttributes { .. }
            | SetSpace { .. } | Seek { .. } | RemoveXattr { .. } | SetLock { .. } | TestLock { .. }
            | PipePeers { .. } | Sync | StatVolume | LinkOver { .. } | MakeOver { .. }
            | RenameWithWhiteout { .. } | MarkAccessed { .. } | GetFlags { .. } | SetFlags { .. }
            | SetLabel { .. } | DiscardFree { .. } | Scrub { .. } | EraseJournal
            | Lease { .. } => None,
        }
    }
}

impl fmt::Display for Request<'_> {
    /// One short line, for a trace.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Open { at, handle, create: None, .. } => write!(f, "open {at:?} as {handle:?}"),
            Self::Open { at, handle, .. } => write!(f, "open or create {at:?} as {handle:?}"),
            Self::Close { handle } => write!(f, "close {handle:?}"),
            Self::Stat { at } => write!(f, "stat {at:?}"),
            Self::Make { at, content, .. } => write!(f, "make {at:?}, a {:?}", content.kind()),
            Self::Link { from, to } => write!(f, "link {from:?} as {to:?}"),
            Self::Unlink { at } => write!(f, "unlink {at:?}"),
            Self::RemoveDir { at } => write!(f, "remove directory {at:?}"),
            Self::Rename { from, to, .. } => write!(f, "rename {from:?} to {to:?}"),
            Self::SetAttributes { at, .. } => write!(f, "set attributes of {at:?}"),
            Self::ReadDir { directory, .. } => write!(f, "list {:?}", Place::from(directory)),
            Self::Read { file, offset, into } | Self::Locate { file, offset, into, .. } => {
                write!(f, "read {} bytes of {:?} at {offset}", into.len, Place::from(file))
            }
            Self::Write {
                file,
                position: Position::At(offset) | Position::Writeback(offset),
                from,
            } => {
                write!(f, "write {} bytes to {:?} at {offset}", from.len, Place::from(file))
            }
            Self::Write { file, from, .. } => {
                write!(f, "append {} bytes to {:?}", from.len, Place::from(file))
            }
            Self::Sync => write!(f, "sync"),
            _ => write!(f, "{self:?}"),
        }
    }
}
