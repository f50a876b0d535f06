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

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Shape, Span};
use keelfs_base::{Credentials, DeviceId, Ino, Kind, Printable, Stat, Timestamp, VolumeStat};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Handle(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Node {
    Root,
    /// Reads and writes are allowed as the handle was opened.
    Handle(Handle),
    /// Permissions are checked on each use. `ESTALE` if the inode is free.
    Inode(Ino),
}

/// A path. A relative one starts at `base`, and an empty one names `base` itself.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place<'a> {
    pub base: Node,
    pub path: &'a [u8],
    /// Follow a symlink in the last component. Requests that make, remove or rename a name
    /// ignore this, except `Open`.
    pub follow: bool,
}

impl From<Node> for Place<'_> {
    fn from(base: Node) -> Self {
        Self { base, path: b"", follow: false }
    }
}

impl fmt::Debug for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.path, self.base) {
            ([], Node::Handle(handle)) => write!(f, "{handle:?}"),
            ([], Node::Inode(ino)) => write!(f, "inode {ino}"),
            ([], Node::Root) => write!(f, "the root"),
            (path, _) => write!(f, "{:?}", Printable(path)),
        }
    }
}

bitflags::bitflags! {
    /// With neither `READ` nor `WRITE`, a handle only names its inode, like `O_PATH`: that
    /// needs no permission on it, and works on a symlink that is not followed.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct OpenFlags: u16 {
        const READ = 1;
        const WRITE = 1 << 1;
        /// The handle will only append, which an append-only file allows.
        const APPEND = 1 << 2;
        const TRUNCATE = 1 << 3;
        /// With `create`: the name must not exist.
        const EXCLUSIVE = 1 << 4;
        const DIRECTORY = 1 << 5;
        /// With `create`: the place is a directory, and the file gets no name in it.
        const UNNAMED = 1 << 6;
    }
}

/// The attributes of a file that is being made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Creation {
    pub permissions: u16,
    /// Applied unless the directory has a default ACL.
    pub umask: u16,
    /// Root may create on behalf of someone else. A setgid directory still sets the group.
    pub owner: Option<Credentials>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content<'a> {
    File,
    Directory,
    Symlink(&'a [u8]),
    CharDevice(DeviceId),
    BlockDevice(DeviceId),
    Fifo,
    Socket,
}

impl Content<'_> {
    pub fn kind(self) -> Kind {
        match self {
            Self::File => Kind::File,
            Self::Directory => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::BlockDevice(_) => Kind::BlockDevice,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetTime {
    Now,
    At(Timestamp),
}

/// Applied as one operation. As on Linux, a change of owner clears setuid, setgid and
/// `security.capability`; `permissions` is applied after that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub size: Option<u64>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub permissions: Option<u16>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Position {
    At(u64),
    /// The request's bytes land together at the end, whatever other clients do.
    End,
    /// Like `At`, for a write that a program made earlier, so `chattr +a` or `+i` does not stop it,
    /// and privileges given since stay. Only root may say so.
    Writeback(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SpaceMode {
    Allocate { keep_size: bool },
    PunchHole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SeekTarget {
    Data,
    Hole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Shared,
    Exclusive,
}

/// An advisory lock on the bytes `first..=last`, with the rules of `fcntl`: an owner's locks
/// replace, split and merge with each other, and conflict only with other owners'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// Chosen by the client. Owners of different clients always differ.
    pub owner: u64,
    /// Only reported back by `TestLock`.
    pub pid: u32,
    pub first: u64,
    pub last: u64,
    /// `None` unlocks.
    pub kind: Option<LockKind>,
}

/// Each variant's comment ends with its [`Reply`], if that is not `Done`.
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
    /// Checks the whole volume and encodes a [`CheckReport`]. Give it 1 MiB. `Length`.
    Check {
        into: Span,
    },
    // Protocol 1 ends here. A released client knows each variant by its position.
    /// `Link` that takes the place of a file or an empty directory in the same step. `Stat`.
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
}

/// What goes in a ring's slot. Whoever may attach may claim any credentials: they protect
/// a session from its own mistakes, and the socket protects the image from other users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope<'a> {
    pub caller: Credentials,
    #[serde(borrow)]
    pub request: Request<'a>,
}

/// Follows an [`Envelope`] in its slot, if the request must not hold up those behind it while the
/// disk is read. It may be answered with [`Reply::WouldBlock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockingPolicy {
    NoWait,
}

/// What comes back, inside a [`Result`](keelfs_base::Result).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Stat(Stat),
    Length(u64),
    /// `end` is the offset just past the last byte written.
    Written {
        len: u64,
        end: u64,
    },
    Entries {
        len: u64,
        finished: bool,
    },
    Conflict(Option<Lock>),
    Pipe(Stat, PipePeers),
    Volume(VolumeStat),
    /// `lost` says that older changes were dropped: assume that anything has changed.
    Changes {
        len: u64,
        cursor: u64,
        lost: bool,
    },
    /// Where to go on, unless it is finished.
    Scrubbed(Option<ScrubCursor>),
    /// Nothing has been done, since a [`BlockingPolicy::NoWait`] request would have had to wait. Ask again
    /// once the ring's events have moved on from this count.
    WouldBlock {
        events: u32,
    },
}

/// How far scrubbing has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    /// The inodes that are finished.
    pub inodes: u32,
    /// The blocks of the next one that are.
    pub blocks: u64,
}

/// A blocking open waits until the other side is present or its count of opens has moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PipePeers {
    pub readers: u32,
    pub writers: u32,
    pub reader_opens: u32,
    pub writer_opens: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where to go on after this entry, also if the directory changes meanwhile. It is at
    /// least 3 and fits an `i64`.
    pub cookie: u64,
    /// Present if it was asked for and the inode could be read.
    pub stat: Option<Stat>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The attributes or the contents changed.
    Inode(Ino),
    /// The name was made, removed or pointed elsewhere. The directory's inode changed too.
    Entry { directory: Ino, name: Vec<u8> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckReport {
    /// One line each.
    pub problems: Vec<String>,
    /// Problems beyond those listed.
    pub omitted: u64,
    pub used_inodes: u64,
    pub used_blocks: u64,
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
            Self::Read { file, offset, into } => {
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
