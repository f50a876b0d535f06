//! Many operations on the image in flight at once, for work on whole trees.
//!
//! [`reserve`](Queue::reserve) room, taking answers while that says `None`; fill the buffer;
//! [`submit`](Queue::submit). Answers come in order. The caller picks the slot that an open
//! fills, so it can queue the open, the writes and the close without waiting: if the open
//! fails, the rest fail with `EBADF`.
//!
//! Paths cross into mounted volumes. An inode number then means something only to its own queue.

use std::io;

use keelfs_base::{Credentials, DeviceId, Errno, Error, Ino, Kind, Stat, Timestamp, decode};
use keelfs_wire::Span;
use keelfs_wire::admin::VolumeId;
use keelfs_wire::file::{
    self, Attributes, Content, Creation, Handle, Node, OpenFlags, Place, Position, Reply, Request,
    SeekTarget, SetTime, XattrMode,
};

use crate::router::Route;
use crate::session::Connected;

/// Holds one open inode. A queue has 65,536 of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u32);

/// An inode.
#[derive(Clone, Copy, Debug)]
pub enum Base {
    Root,
    Slot(Slot),
    /// Nothing keeps it alive, and permissions are checked on each use.
    Inode(Ino),
}

/// A path that starts at `base` unless it is absolute. An empty one names `base` itself.
#[derive(Clone, Copy, Debug)]
pub struct At<'a> {
    pub base: Base,
    pub path: &'a [u8],
    /// Follow a symlink in the last component.
    pub follow: bool,
}

impl From<Slot> for Base {
    fn from(slot: Slot) -> Self {
        Self::Slot(slot)
    }
}

impl<'a> At<'a> {
    pub fn itself(base: impl Into<Base>) -> Self {
        Self::child(base, b"")
    }

    /// The name itself, even if it is a symlink.
    pub fn child(directory: impl Into<Base>, path: &'a [u8]) -> Self {
        Self { base: directory.into(), path, follow: false }
    }
}

/// Shared memory for the bytes of one operation. It keeps them from its answer until the next
/// reservation.
#[derive(Clone, Copy, Debug)]
pub struct Buffer(Span);

impl Buffer {
    pub fn size(self) -> usize {
        self.0.len
    }

    /// The first `len` bytes, or all if there are fewer, and the rest.
    pub fn split_at(self, len: u64) -> (Self, Self) {
        let len = len.min(self.0.len as u64) as usize;
        let rest = Span::new(self.0.offset + len, self.0.len - len);
        (Self(Span::new(self.0.offset, len)), Self(rest))
    }
}

/// What can be made without being opened.
#[derive(Clone, Copy, Debug)]
pub enum New<'a> {
    Directory,
    Symlink(&'a [u8]),
    /// A device, a named pipe, a socket's name or an empty file.
    Node(Kind, DeviceId),
}

/// Applied as one. A change of owner clears setuid, setgid and capabilities; `permissions` is
/// applied after that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub size: Option<u64>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub permissions: Option<u16>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

/// No umask applies. Those that open, make or change an inode answer with its [`Stat`], and
/// those with a buffer with a length.
#[derive(Clone, Copy, Debug)]
#[rustfmt::skip]
pub enum Operation<'a> {
    /// Holds any kind of file, without the right to read or write it.
    Hold { at: At<'a>, slot: Slot },
    HoldDirectory { at: At<'a>, slot: Slot },
    /// Makes a file where there is none, and opens it to write.
    Create { at: At<'a>, slot: Slot, permissions: u16 },
    /// The same for a file without a name, which vanishes unless it is linked.
    CreateUnnamed { directory: Base, slot: Slot, permissions: u16 },
    Close { slot: Slot },
    Stat { at: At<'a> },
    Make { at: At<'a>, new: New<'a>, permissions: u16 },
    Link { from: At<'a>, to: At<'a> },
    /// These two take the place of a file or an empty directory in the same step.
    MakeOver { at: At<'a>, new: New<'a>, permissions: u16 },
    LinkOver { from: At<'a>, to: At<'a> },
    Unlink { at: At<'a> },
    RemoveDir { at: At<'a> },
    Change { at: At<'a>, changes: Changes },
    ReadLink { at: At<'a>, into: Buffer },
    /// Short only at the end of the file.
    Read { file: Base, offset: u64, into: Buffer },
    /// Short only if an error stopped it; writing the rest gives that error.
    Write { file: Base, offset: u64, from: Buffer },
    /// Answers with the offset of the next hole or data. `ENXIO` at or past the end.
    Seek { file: Base, offset: u64, to_hole: bool },
    GetXattr { at: At<'a>, name: &'a [u8], into: Buffer },
    /// Each name ends with a NUL.
    ListXattrs { at: At<'a>, into: Buffer },
    SetXattr { at: At<'a>, name: &'a [u8], value: Buffer },
    RemoveXattr { at: At<'a>, name: &'a [u8] },
}

#[derive(Clone, Copy, Debug)]
pub enum Answer {
    Done,
    Stat(Stat),
    Length(u64),
}

impl Answer {
    pub fn stat(self) -> Result<Stat, Error> {
        if let Self::Stat(stat) = self { Ok(stat) } else { Err(Errno::EPROTO.into()) }
    }

    pub fn length(self) -> Result<u64, Error> {
        if let Self::Length(len) = self { Ok(len) } else { Err(Errno::EPROTO.into()) }
    }
}

/// A client of its own, with the user of the session that it came from. Dropping it closes its
/// slots.
pub struct Queue {
    route: Route,
    user: Credentials,
    working_directory: Base,
}

impl Queue {
    /// The most operations in flight.
    pub const DEPTH: usize = file::RING.slots;

    /// It sees the effect of all the session's calls so far.
    pub fn new(session: &impl Connected) -> io::Result<Self> {
        let mut route = Route::new(session.connection())?;
        let directory = session.image_working_directory()?;
        let working_directory =
            directory.map_or(Base::Root, |(volume, ino)| Base::Inode(route.number(volume, ino)));
        Ok(Self { route, user: session.connection().caller, working_directory })
    }

    pub fn user(&self) -> Credentials {
        self.user
    }

    /// The volume of an inode that an answer has named.
    pub fn volume_of(&self, ino: Ino) -> VolumeId {
        self.route.volume_of(ino)
    }

    /// A path as the session would take it. If that works on the host, paths start at the root.
    pub fn at<'a>(&self, path: &'a [u8], follow: bool) -> Result<At<'a>, Error> {
        match path {
            [] => Err(Errno::ENOENT.into()),
            _ => Ok(At { base: self.working_directory, path, follow }),
        }
    }

    /// Makes room for one operation with a buffer of `len` bytes. `None` means that an answer
    /// must be taken first or, with nothing in flight, that `len` is over 2 MiB.
    pub fn reserve(&mut self, len: usize) -> Option<Buffer> {
        self.route.reserve(len).map(Buffer)
    }

    pub fn bytes(&self, buffer: Buffer) -> &[u8] {
        self.route.buffer(buffer.0)
    }

    pub fn bytes_mut(&mut self, buffer: Buffer) -> &mut [u8] {
        self.route.buffer_mut(buffer.0)
    }

    /// Does not wait. If this fails, no answer will come.
    pub fn submit(&mut self, operation: Operation<'_>) -> Result<(), Error> {
        self.route.submit(request(operation))
    }

    /// Waits for the answer to the oldest operation in flight.
    pub fn next_answer(&mut self) -> Option<Result<Answer, Error>> {
        self.route.next_reply().map(answer)
    }

    /// Waits for an operation's own answer. Those of earlier ones are dropped.
    pub fn call(&mut self, operation: Operation<'_>) -> Result<Answer, Error> {
        answer(self.route.call(request(operation)))
    }

    /// Calls an operation that fills a buffer. Nothing may be in flight.
    pub fn fetch<'a>(
        &mut self,
        max_bytes: usize,
        operation: impl FnOnce(Buffer) -> Operation<'a>,
    ) -> Result<Vec<u8>, Error> {
        let into = self.reserve(max_bytes).ok_or(Errno::EPROTO)?;
        let len = self.call(operation(into))?.length()?;
        Ok(self.bytes(into.split_at(len).0).to_vec())
    }

    /// Sets an extended attribute, and waits. Nothing may be in flight.
    pub fn set_xattr(&mut self, at: At<'_>, name: &[u8], bytes: &[u8]) -> Result<(), Error> {
        let value = self.reserve(bytes.len()).ok_or(Errno::E2BIG)?;
        self.bytes_mut(value).copy_from_slice(bytes);
        self.call(Operation::SetXattr { at, name, value }).map(drop)
    }

    /// Gives `take` each name in a directory but `.` and `..`, with its attributes if they could
    /// be read. Nothing may be in flight.
    pub fn list(
        &mut self,
        directory: Base,
        mut take: impl FnMut(&[u8], Option<Stat>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        const PAGE_BYTES: usize = 256 << 10;
        let (directory, mut cookie) = (node(directory), 0);
        loop {
            let into = self.reserve(PAGE_BYTES).ok_or(Errno::EPROTO)?;
            let read = Request::ReadDir { directory, cookie, with_stats: true, into: into.0 };
            let reply = self.route.call(read)?;
            let Reply::Entries { len, finished } = reply else { return Err(Errno::EPROTO.into()) };
            let page = decode::<Vec<file::DirEntry>>(self.bytes(into.split_at(len).0));
            let start = cookie;
            for found in page? {
                cookie = found.cookie;
                take(&found.name, found.stat.and_then(|it| self.route.listed(directory, it)))?;
            }
            if finished {
                return Ok(());
            }
            if cookie == start {
                return Err(Error::corrupt("the directory's listing does not end"));
            }
        }
    }
}

fn answer(reply: keelfs_base::Result<Reply>) -> Result<Answer, Error> {
    match reply? {
        Reply::Done => Ok(Answer::Done),
        Reply::Stat(stat) => Ok(Answer::Stat(stat)),
        Reply::Length(len) | Reply::Written { len, .. } => Ok(Answer::Length(len)),
        _ => Err(Errno::EPROTO.into()),
    }
}

fn node(base: Base) -> Node {
    match base {
        Base::Root => Node::Root,
        Base::Slot(slot) => Node::Handle(Handle(slot.0)),
        Base::Inode(ino) => Node::Inode(ino),
    }
}

fn place(At { base, path, follow }: At<'_>) -> Place<'_> {
    Place { base: node(base), path, follow }
}

fn content(new: New<'_>) -> Content<'_> {
    match new {
        New::Directory | New::Node(Kind::Directory, _) => Content::Directory,
        New::Symlink(target) => Content::Symlink(target),
        New::Node(Kind::Symlink, _) => Content::Symlink(b""),
        New::Node(Kind::CharDevice, device) => Content::CharDevice(device),
        New::Node(Kind::BlockDevice, device) => Content::BlockDevice(device),
        New::Node(Kind::Fifo, _) => Content::Fifo,
        New::Node(Kind::Socket, _) => Content::Socket,
        New::Node(Kind::File, _) => Content::File,
    }
}

fn request(operation: Operation<'_>) -> Request<'_> {
    use Operation as O;
    let creation = |permissions| Creation { permissions, umask: 0, owner: None };
    let open = |at, Slot(slot), flags, permissions: Option<u16>| Request::Open {
        at: place(at),
        handle: Handle(slot),
        flags,
        create: permissions.map(creation),
    };
    match operation {
        O::Hold { at, slot } => open(at, slot, OpenFlags::empty(), None),
        O::HoldDirectory { at, slot } => open(at, slot, OpenFlags::DIRECTORY, None),
        O::Create { at, slot, permissions } => {
            open(at, slot, OpenFlags::WRITE | OpenFlags::EXCLUSIVE, Some(permissions))
        }
        O::CreateUnnamed { directory, slot, permissions } => {
            let flags = OpenFlags::WRITE | OpenFlags::UNNAMED;
            open(At::itself(directory), slot, flags, Some(permissions))
        }
        O::Close { slot } => Request::Close { handle: Handle(slot.0) },
        O::Stat { at } => Request::Stat { at: place(at) },
        O::Make { at, new, permissions } => {
            Request::Make { at: place(at), content: content(new), creation: creation(permissions) }
        }
        O::Link { from, to } => Request::Link { from: place(from), to: place(to) },
        O::MakeOver { at, new, permissions } => Request::MakeOver {
            at: place(at),
            content: content(new),
            creation: creation(permissions),
        },
        O::LinkOver { from, to } => Request::LinkOver { from: place(from), to: place(to) },
        O::Unlink { at } => Request::Unlink { at: place(at) },
        O::RemoveDir { at } => Request::RemoveDir { at: place(at) },
        O::Change { at, changes: Changes { size, uid, gid, permissions, accessed, modified } } => {
            let [accessed, modified] = [accessed, modified].map(|time| time.map(SetTime::At));
            let attributes = Attributes { size, uid, gid, permissions, accessed, modified };
            Request::SetAttributes { at: place(at), attributes }
        }
        O::ReadLink { at, into } => Request::ReadLink { at: place(at), into: into.0 },
        O::Read { file, offset, into } => Request::Read { file: node(file), offset, into: into.0 },
        O::Write { file, offset, from } => {
            Request::Write { file: node(file), position: Position::At(offset), from: from.0 }
        }
        O::Seek { file, offset, to_hole } => {
            let target = if to_hole { SeekTarget::Hole } else { SeekTarget::Data };
            Request::Seek { file: node(file), offset, target }
        }
        O::GetXattr { at, name, into } => Request::GetXattr { at: place(at), name, into: into.0 },
        O::ListXattrs { at, into } => Request::ListXattrs { at: place(at), into: into.0 },
        O::SetXattr { at, name, value } => {
            Request::SetXattr { at: place(at), name, value: value.0, mode: XattrMode::Any }
        }
        O::RemoveXattr { at, name } => Request::RemoveXattr { at: place(at), name },
    }
}
