//! The values that requests carry.

use std::fmt;

use keelfs_base::{Credentials, DeviceId, Ino, Kind, Printable, Timestamp};
use serde::{Deserialize, Serialize};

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
        /// Changing the contents through the handle leaves setuid and setgid alone. It is for a
        /// client that drops them itself, since it knows all the writer's groups. Only root may.
        const KEEP_SET_ID = 1 << 7;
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

/// How far scrubbing has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    /// The inodes that are finished.
    pub inodes: u32,
    /// The blocks of the next one that are.
    pub blocks: u64,
}
