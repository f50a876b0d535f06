//! The operations of the workload. Each is one request.

use std::ops::Range;
use std::rc::Rc;

use keelfs_base::Credentials;
use keelfs_wire::Span;
use keelfs_wire::file::{
    Attributes, Content, Creation, Handle, Lock, LockKind, Node, OpenFlags, Place, Position,
    RenameMode, Request, SpaceMode, XattrMode,
};

/// How many files a client keeps open. A slot is the number of a handle.
pub const SLOTS: u32 = 4;

/// Bytes that print as their number.
#[derive(Clone)]
pub struct Bytes(pub Rc<[u8]>);

impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

#[derive(Clone, Debug)]
pub enum Made {
    Directory,
    Symlink(String),
    Fifo,
}

#[derive(Clone, Debug)]
pub enum Op {
    /// With `create`, the mode of a file whose name must be new.
    Open {
        path: String,
        slot: u32,
        flags: OpenFlags,
        create: Option<u16>,
    },
    Make {
        path: String,
        made: Made,
        mode: u16,
    },
    Link {
        from: String,
        to: String,
    },
    /// A link that takes the place of whatever has the name.
    LinkOver {
        from: String,
        to: String,
    },
    Unlink {
        path: String,
    },
    RemoveDir {
        path: String,
    },
    Rename {
        from: String,
        to: String,
        mode: RenameMode,
    },
    Chmod {
        path: String,
        mode: u16,
    },
    Chown {
        path: String,
        owner: Credentials,
    },
    On(u32, HandleOp),
    /// Of the whole volume.
    DiscardFree,
    Sync,
    StatVolume,
}

#[derive(Clone, Debug)]
pub enum HandleOp {
    Close,
    Read {
        offset: usize,
        len: usize,
    },
    /// With no offset, it appends.
    Write {
        offset: Option<usize>,
        bytes: Bytes,
    },
    Truncate {
        len: usize,
    },
    Allocate {
        range: Range<usize>,
        keep_size: bool,
    },
    Punch {
        range: Range<usize>,
    },
    /// With no value, it removes the attribute.
    SetXattr {
        name: &'static str,
        value: Option<Bytes>,
    },
    /// With no kind, it unlocks.
    Lock {
        range: Range<usize>,
        kind: Option<LockKind>,
    },
    TestLock {
        range: Range<usize>,
        kind: LockKind,
    },
    PipeRead {
        len: usize,
    },
    PipeWrite {
        bytes: Bytes,
    },
}

fn place(path: &str) -> Place<'_> {
    Place { base: Node::Root, path: path.as_bytes(), follow: false }
}

fn creation(permissions: u16) -> Creation {
    Creation { permissions, umask: 0, owner: None }
}

impl Op {
    /// The length of its buffer, and what goes into that.
    pub fn payload(&self) -> (usize, &[u8]) {
        match self {
            Self::On(_, HandleOp::Read { len, .. } | HandleOp::PipeRead { len }) => (*len, &[]),
            Self::On(
                _,
                HandleOp::Write { bytes, .. }
                | HandleOp::PipeWrite { bytes }
                | HandleOp::SetXattr { value: Some(bytes), .. },
            ) => (bytes.0.len(), &bytes.0),
            _ => (0, &[]),
        }
    }

    /// Whether it can fail after it has had some of its effect.
    pub fn can_fail_halfway(&self) -> bool {
        matches!(self, Self::On(_, HandleOp::Allocate { .. } | HandleOp::Punch { .. }))
    }

    /// Whether `ENOSPC` can ever be its right answer.
    pub fn may_take_space(&self) -> bool {
        use HandleOp::{Allocate, SetXattr, Truncate, Write};
        match self {
            Self::Open { create, .. } => create.is_some(),
            Self::Make { .. } | Self::Link { .. } | Self::LinkOver { .. } | Self::Rename { .. } => {
                true
            }
            Self::On(_, Write { .. } | Allocate { .. } | Truncate { .. } | SetXattr { .. }) => true,
            _ => false,
        }
    }

    /// Whether it has a reason to read the disk. Nothing else may fail with `EIO`.
    pub fn needs_disk(&self) -> bool {
        use HandleOp::{Close, Lock, PipeRead, PipeWrite, TestLock};
        !matches!(
            self,
            Self::Sync
                | Self::On(
                    _,
                    Close | Lock { .. } | TestLock { .. } | PipeRead { .. } | PipeWrite { .. }
                )
        )
    }

    pub fn request(&self, buffer: Span) -> Request<'_> {
        let set = |path, attributes| Request::SetAttributes { at: place(path), attributes };
        match self {
            Self::Open { path, slot, flags, create } => Request::Open {
                at: place(path),
                handle: Handle(*slot),
                flags: *flags | create.map_or(OpenFlags::empty(), |_| OpenFlags::EXCLUSIVE),
                create: create.map(creation),
            },
            Self::Make { path, made, mode } => {
                let content = match made {
                    Made::Directory => Content::Directory,
                    Made::Symlink(target) => Content::Symlink(target.as_bytes()),
                    Made::Fifo => Content::Fifo,
                };
                Request::Make { at: place(path), content, creation: creation(*mode) }
            }
            Self::Link { from, to } => Request::Link { from: place(from), to: place(to) },
            Self::LinkOver { from, to } => Request::LinkOver { from: place(from), to: place(to) },
            Self::Unlink { path } => Request::Unlink { at: place(path) },
            Self::RemoveDir { path } => Request::RemoveDir { at: place(path) },
            Self::Rename { from, to, mode } => {
                Request::Rename { from: place(from), to: place(to), mode: *mode }
            }
            Self::Chmod { path, mode } => {
                set(path, Attributes { permissions: Some(*mode), ..Attributes::default() })
            }
            Self::Chown { path, owner: Credentials { uid, gid } } => {
                set(path, Attributes { uid: Some(*uid), gid: Some(*gid), ..Attributes::default() })
            }
            Self::On(slot, op) => op.request(Handle(*slot), buffer),
            Self::DiscardFree => {
                Request::DiscardFree { offset: 0, len: u64::MAX, minimum_bytes: 0 }
            }
            Self::Sync => Request::Sync,
            Self::StatVolume => Request::StatVolume,
        }
    }
}

impl HandleOp {
    fn request(&self, handle: Handle, buffer: Span) -> Request<'_> {
        let (file, at) = (Node::Handle(handle), Node::Handle(handle).into());
        let space = |range: &Range<usize>, mode| Request::SetSpace {
            file,
            offset: range.start as u64,
            len: range.len() as u64,
            mode,
        };
        let lock = |range: &Range<usize>, kind| Lock {
            owner: handle.0.into(),
            pid: 0,
            first: range.start as u64,
            last: range.end as u64 - 1,
            kind,
        };
        match self {
            Self::Close => Request::Close { handle },
            Self::Read { offset, .. } => {
                Request::Read { file, offset: *offset as u64, into: buffer }
            }
            Self::Write { offset, .. } => {
                let position = offset.map_or(Position::End, |offset| Position::At(offset as u64));
                Request::Write { file, position, from: buffer }
            }
            Self::Truncate { len } => {
                let attributes = Attributes { size: Some(*len as u64), ..Attributes::default() };
                Request::SetAttributes { at, attributes }
            }
            Self::Allocate { range, keep_size } => {
                space(range, SpaceMode::Allocate { keep_size: *keep_size })
            }
            Self::Punch { range } => space(range, SpaceMode::PunchHole),
            Self::SetXattr { name, value: None } => {
                Request::RemoveXattr { at, name: name.as_bytes() }
            }
            Self::SetXattr { name, .. } => {
                Request::SetXattr { at, name: name.as_bytes(), value: buffer, mode: XattrMode::Any }
            }
            Self::Lock { range, kind } => Request::SetLock { handle, lock: lock(range, *kind) },
            Self::TestLock { range, kind } => {
                Request::TestLock { handle, lock: lock(range, Some(*kind)) }
            }
            Self::PipeRead { .. } => Request::PipeRead { handle, into: buffer },
            Self::PipeWrite { .. } => Request::PipeWrite { handle, from: buffer },
        }
    }
}
