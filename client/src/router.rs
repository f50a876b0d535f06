//! The channels to several volumes, made to look like one.
//!
//! Requests stay pipelined, and replies in order. Only a path that may cross a mount waits for
//! those before it. A buffer is reserved before its volume is known, so buffers are private memory,
//! and are copied. The volumes' inode numbers overlap, so each inode gets a new one when it is met.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;

use keelfs_base::{Errno, Ino, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::admin::{MountTable, VolumeId};
use keelfs_wire::file::{Handle, Node, OpenFlags, PATH_MAX_BYTES, Place, RING, Reply, Request};

use crate::channel::Channel;
use crate::connection::Connection;
use crate::mounts::{Last, Lookup, Resolved, mounted_on, resolve};

/// What a queue sends its requests through. The methods are those of a [`Channel`].
pub(crate) enum Route {
    Direct(Box<Channel>),
    Mounted(Box<Router>),
}

impl Route {
    pub fn new(root: &Connection) -> io::Result<Self> {
        if root.mounts.is_empty() {
            return Ok(Self::Direct(Box::new(root.further_channel()?)));
        }
        let channels = root.volumes().map(Connection::further_channel);
        Ok(Self::Mounted(Box::new(Router {
            table: Arc::new(root.mounts.clone()),
            channels: channels.collect::<io::Result<_>>()?,
            buffers: vec![0; RING.payload_bytes],
            reserved_bytes: 0,
            sent: VecDeque::new(),
            replies: VecDeque::new(),
            handles: HashMap::new(),
            inodes: Vec::new(),
            numbers: HashMap::new(),
        })))
    }

    pub fn reserve(&mut self, len: usize) -> Option<Span> {
        match self {
            Self::Direct(channel) => channel.reserve(len),
            Self::Mounted(router) => router.reserve(len),
        }
    }

    pub fn buffer(&self, span: Span) -> &[u8] {
        match self {
            Self::Direct(channel) => channel.buffer(span),
            Self::Mounted(router) => &router.buffers[span.offset..span.end()],
        }
    }

    pub fn buffer_mut(&mut self, span: Span) -> &mut [u8] {
        match self {
            Self::Direct(channel) => channel.buffer_mut(span),
            Self::Mounted(router) => &mut router.buffers[span.offset..span.end()],
        }
    }

    pub fn submit(&mut self, request: Request<'_>) -> Result<()> {
        match self {
            Self::Direct(channel) => return channel.submit(request),
            Self::Mounted(router) => router.submit(request),
        }
        Ok(())
    }

    pub fn next_reply(&mut self) -> Option<Result<Reply>> {
        match self {
            Self::Direct(channel) => channel.next_reply(),
            Self::Mounted(router) => router.next_reply(),
        }
    }

    pub fn call(&mut self, request: Request<'_>) -> Result<Reply> {
        self.submit(request)?;
        std::iter::from_fn(|| self.next_reply()).last().unwrap_or(Err(Errno::EPROTO.into()))
    }

    /// What an inode is called in requests and replies.
    pub fn number(&mut self, volume: VolumeId, ino: Ino) -> Ino {
        match self {
            Self::Direct(_) => ino,
            Self::Mounted(router) => router.number(volume, ino),
        }
    }

    /// The volume of an inode that has such a [number](Self::number).
    pub fn volume_of(&self, ino: Ino) -> VolumeId {
        let Self::Mounted(router) = self else { return VolumeId::ROOT };
        router.inodes.get(ino.0 as usize).map_or(VolumeId::ROOT, |it| it.0)
    }

    /// Corrects the attributes from a listing of `directory`. Those of a mount point are left out.
    pub fn listed(&mut self, directory: Node, stat: Stat) -> Option<Stat> {
        let Self::Mounted(router) = self else { return Some(stat) };
        let (volume, _) = router.locate(directory).ok()?;
        let is_covered = mounted_on(&router.table, volume, &stat).is_some();
        (!is_covered).then(|| Stat { ino: router.number(volume, stat.ino), ..stat })
    }
}

struct Sent {
    volume: VolumeId,
    /// The channel's buffer that the request fills, and ours that is to get its bytes.
    fills: Option<(Span, Span)>,
}

pub(crate) struct Router {
    table: Arc<MountTable>,
    /// By volume.
    channels: Vec<Channel>,
    buffers: Vec<u8>,
    reserved_bytes: usize,
    sent: VecDeque<Sent>,
    /// They are older than all that is `sent`.
    replies: VecDeque<Result<Reply>>,
    handles: HashMap<Handle, VolumeId>,
    /// By their new numbers.
    inodes: Vec<(VolumeId, Ino)>,
    numbers: HashMap<(VolumeId, Ino), Ino>,
}

impl Router {
    fn reserve(&mut self, len: usize) -> Option<Span> {
        let in_flight = self.sent.len() + self.replies.len();
        if in_flight == 0 {
            self.reserved_bytes = 0;
        }
        let span = Span::new(self.reserved_bytes, len);
        if in_flight >= RING.slots
            || len > Channel::BUFFER_MAX_BYTES
            || span.end() > self.buffers.len()
        {
            return None;
        }
        self.reserved_bytes = span.end();
        Some(span)
    }

    fn submit(&mut self, request: Request<'_>) {
        if let Err(error) = self.route(request) {
            self.collect_all();
            self.replies.push_back(Err(error));
        }
    }

    fn next_reply(&mut self) -> Option<Result<Reply>> {
        if self.replies.is_empty() {
            self.collect();
        }
        self.replies.pop_front()
    }

    fn number(&mut self, volume: VolumeId, ino: Ino) -> Ino {
        *self.numbers.entry((volume, ino)).or_insert_with(|| {
            self.inodes.push((volume, ino));
            Ino(self.inodes.len() as u32 - 1)
        })
    }

    fn locate(&self, node: Node) -> Result<(VolumeId, Node)> {
        Ok(match node {
            Node::Root => (VolumeId::ROOT, node),
            Node::Handle(handle) => (*self.handles.get(&handle).ok_or(Errno::EBADF)?, node),
            Node::Inode(number) => {
                let (volume, ino) = *self.inodes.get(number.0 as usize).ok_or(Errno::ESTALE)?;
                (volume, Node::Inode(ino))
            }
        })
    }

    fn resolve(&mut self, at: Place<'_>, last: Last) -> Result<Resolved> {
        let (volume, base) = self.locate(at.base)?;
        resolve(&self.table.clone(), self, (volume, Place { base, ..at }), last)
    }

    /// Rewrites a request for the volume that it is about, and sends it there.
    fn route(&mut self, request: Request<'_>) -> Result<()> {
        use Request::*;
        let (first, second);
        let mut request = request;
        let takes_name = matches!(request, RemoveDir { .. } | MakeOver { .. } | LinkOver { .. });
        let last = match request {
            Make { .. } | MakeOver { .. } | Unlink { .. } | RemoveDir { .. } => Last::Name,
            Open { flags, .. } if flags.contains(OpenFlags::EXCLUSIVE) => Last::Name,
            _ => Last::File,
        };
        let volume = match &mut request {
            Close { handle } => self.handles.remove(handle).ok_or(Errno::EBADF)?,
            Read { file, .. }
            | Write { file, .. }
            | Seek { file, .. }
            | ReadDir { directory: file, .. } => {
                let (volume, node) = self.locate(*file)?;
                *file = node;
                volume
            }
            Link { from, to } | LinkOver { from, to } => {
                (first, second) =
                    (self.resolve(*from, Last::File)?, self.resolve(*to, Last::Name)?);
                if takes_name {
                    second.refuse_mount_point()?;
                }
                if first.volume != second.volume {
                    return Err(Errno::EXDEV.into());
                }
                (*from, *to) = (first.place(), second.place());
                first.volume
            }
            Open { at, .. }
            | Stat { at }
            | Make { at, .. }
            | MakeOver { at, .. }
            | Unlink { at }
            | RemoveDir { at }
            | SetAttributes { at, .. }
            | ReadLink { at, .. }
            | GetXattr { at, .. }
            | ListXattrs { at, .. }
            | SetXattr { at, .. }
            | RemoveXattr { at, .. } => {
                first = self.resolve(*at, last)?;
                if takes_name {
                    first.refuse_mount_point()?;
                }
                *at = first.place();
                first.volume
            }
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        if let Open { handle, .. } = request {
            self.handles.insert(handle, volume);
        }
        self.send(volume, request)
    }

    fn send(&mut self, volume: VolumeId, mut request: Request<'_>) -> Result<()> {
        use Request::*;
        let ours = request.payload().unwrap_or_default();
        let theirs = loop {
            match self.channel(volume).reserve(ours.len) {
                Some(span) => break span,
                None if self.sent.is_empty() => return Err(Errno::E2BIG.into()),
                None => self.collect(),
            }
        };
        let channel = &mut self.channels[volume.0 as usize];
        let mut fills = None;
        match &mut request {
            Write { from, .. } | SetXattr { value: from, .. } => {
                channel.buffer_mut(theirs).copy_from_slice(&self.buffers[ours.offset..ours.end()]);
                *from = theirs;
            }
            Read { into, .. }
            | ReadDir { into, .. }
            | ReadLink { into, .. }
            | GetXattr { into, .. }
            | ListXattrs { into, .. } => (*into, fills) = (theirs, Some((theirs, ours))),
            _ => {}
        }
        channel.submit(request)?;
        self.sent.push_back(Sent { volume, fills });
        Ok(())
    }

    fn channel(&mut self, volume: VolumeId) -> &mut Channel {
        &mut self.channels[volume.0 as usize]
    }

    /// Waits for the oldest request that has been sent, and keeps its reply.
    fn collect(&mut self) {
        let Some(Sent { volume, fills }) = self.sent.pop_front() else { return };
        let mut reply = self.channel(volume).next_reply().unwrap_or(Err(Errno::EPROTO.into()));
        match (&mut reply, fills) {
            (Ok(Reply::Stat(stat)), _) => stat.ino = self.number(volume, stat.ino),
            (Ok(Reply::Length(len) | Reply::Entries { len, .. }), Some((theirs, ours))) => {
                let len = ours.len.min(*len as usize);
                let bytes = &self.channels[volume.0 as usize].buffer(theirs)[..len];
                self.buffers[ours.offset..][..len].copy_from_slice(bytes);
            }
            _ => {}
        }
        self.replies.push_back(reply);
    }

    fn collect_all(&mut self) {
        while !self.sent.is_empty() {
            self.collect();
        }
    }
}

impl Lookup for Router {
    fn stat(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Stat> {
        self.collect_all();
        match self.channel(volume).call(Request::Stat { at })? {
            Reply::Stat(stat) => Ok(stat),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    fn read_link(&mut self, volume: VolumeId, at: Place<'_>) -> Result<Vec<u8>> {
        self.collect_all();
        let channel = self.channel(volume);
        let into = channel.reserve(PATH_MAX_BYTES).ok_or(Errno::EPROTO)?;
        match channel.call(Request::ReadLink { at, into })? {
            Reply::Length(len) => Ok(channel.buffer(into)[..into.len.min(len as usize)].to_vec()),
            _ => Err(Errno::EPROTO.into()),
        }
    }
}
