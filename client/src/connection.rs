//! A session's one channel to fs-server, shared by its threads, and the handles opened on it.
//!
//! The channel is locked for one call at a time, and never while waiting for another client.

use std::collections::VecDeque;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use keelfs_base::{Credentials, Errno, Error, Stat, VolumeStat, errno_of};
use keelfs_wire::admin::{MountTable, VolumeId};
use keelfs_wire::file::{
    self, Attributes, Creation, Node, OpenFlags, Place, Position, Reply, Request,
};
use keelfs_wire::{Span, admin};

use crate::channel::Channel;
use crate::host_files::HostFiles;
use crate::locked;
use crate::services::Services;
use crate::transport::{SocketTransport, Transport};

/// A large transfer is cut into pieces of this size, so that our copy of one piece overlaps
/// fs-server's copy of another while both are still in the processor's cache.
const PIECE_BYTES: usize = 128 << 10;
/// Enough pieces in flight to ride out a slow one, and few to waste at the end of a file.
const PIECES_IN_FLIGHT: usize = 8;

/// The longest that a blocked call sleeps without looking for an interruption: too short for
/// a person to notice, and too long to cost any CPU.
pub const WAIT_SLICE: Duration = Duration::from_millis(50);

type Connector = dyn Fn() -> keelfs_base::Result<Arc<dyn Transport>> + Send + Sync;

pub struct Connection {
    shared: Mutex<Shared>,
    transport: Arc<dyn Transport>,
    connector: Box<Connector>,
    host_files: OnceLock<HostFiles>,
    pub caller: Credentials,
    pub volume: VolumeId,
    /// Only the root volume's connection has these two.
    pub mounts: MountTable,
    mounted: Vec<Arc<Connection>>,
    /// Present if the session started them. An open file of any volume keeps them running. Last,
    /// so that they stop after we have hung up.
    services: Arc<Mutex<Option<Services>>>,
}

struct Shared {
    /// Between calls, only closes are in flight, and nobody needs their replies.
    channel: Channel,
    free_handles: Vec<file::Handle>,
    handles_made: u32,
}

impl Shared {
    fn reserve(&mut self, len: usize) -> io::Result<Span> {
        loop {
            if let Some(span) = self.channel.reserve(len) {
                return Ok(span);
            }
            let _close = self.channel.next_reply().ok_or(Errno::E2BIG)?;
        }
    }

    fn call(&mut self, request: Request<'_>) -> io::Result<Reply> {
        self.reserve(0)?;
        self.channel.call(request).map_err(io::Error::from)
    }

    fn drain(&mut self) {
        while self.channel.next_reply().is_some() {}
    }

    fn allocate_handle(&mut self) -> io::Result<file::Handle> {
        if let Some(handle) = self.free_handles.pop() {
            return Ok(handle);
        }
        if self.handles_made == file::MAX_HANDLES {
            let limit = file::MAX_HANDLES;
            return Err(Error::new(Errno::EMFILE, format!("{limit} files are open already")).into());
        }
        self.handles_made += 1;
        Ok(file::Handle(self.handles_made - 1))
    }

    /// Moves `len` bytes in pieces, several at once, and stops after the first short piece.
    /// `start` fills a piece's buffer and names its request; `finish` takes what was moved.
    /// Both are told the piece's place in the transfer.
    fn pipeline(
        &mut self,
        len: usize,
        mut start: impl FnMut(usize, Span, &mut [u8]) -> Request<'static>,
        mut finish: impl FnMut(usize, &[u8]),
    ) -> io::Result<usize> {
        self.drain();
        let mut pieces = VecDeque::new();
        let (mut submitted, mut moved) = (0, 0);
        let outcome = loop {
            if submitted < len
                && pieces.len() < PIECES_IN_FLIGHT
                && let Some(span) = self.channel.reserve(PIECE_BYTES.min(len - submitted))
            {
                let request = start(submitted, span, self.channel.buffer_mut(span));
                if let Err(error) = self.channel.submit(request) {
                    break Err(io::Error::from(error));
                }
                pieces.push_back(span);
                submitted += span.len;
                continue;
            }
            let (Some(span), Some(reply)) = (pieces.pop_front(), self.channel.next_reply()) else {
                break Ok(());
            };
            match reply.map_err(io::Error::from).and_then(|reply| length(&reply, span)) {
                Ok(count) => {
                    finish(moved, &self.channel.buffer(span)[..count]);
                    moved += count;
                    if count < span.len {
                        break Ok(());
                    }
                }
                Err(error) => break Err(error),
            }
        };
        self.drain();
        if moved == 0 { outcome.map(|()| 0) } else { Ok(moved) }
    }
}

pub fn unexpected_reply() -> io::Error {
    Error::new(Errno::EPROTO, "the keelfs services sent a reply of the wrong kind").into()
}

/// How many bytes of `span` a reply says were used.
fn length(reply: &Reply, span: Span) -> io::Result<usize> {
    match *reply {
        Reply::Length(len) | Reply::Written { len, .. } | Reply::Entries { len, .. }
            if len <= span.len as u64 =>
        {
            Ok(len as usize)
        }
        _ => Err(unexpected_reply()),
    }
}

impl Connection {
    /// Connects to the root volume, and to each that is mounted in its tree.
    pub fn new(connector: Box<Connector>, caller: Credentials) -> io::Result<Self> {
        let mut root = Self::to_volume(connector, caller, VolumeId::ROOT)?;
        root.mounts = root.transport.mounts();
        for (volume, _) in root.mounts.iter() {
            let transport = root.transport.clone();
            let connector = Box::new(move || transport.attach_to(volume));
            let mut mounted = Self::to_volume(connector, caller, volume)?;
            mounted.services = root.services.clone();
            root.mounted.push(Arc::new(mounted));
        }
        Ok(root)
    }

    fn to_volume(
        connector: Box<Connector>,
        caller: Credentials,
        volume: VolumeId,
    ) -> io::Result<Self> {
        let transport = connector()?;
        let mut channel = Channel::new(transport.clone());
        channel.set_caller(caller);
        let shared = Mutex::new(Shared { channel, free_handles: Vec::new(), handles_made: 0 });
        let (host_files, mounts, mounted, services) = Default::default();
        Ok(Self {
            shared,
            transport,
            connector,
            host_files,
            caller,
            volume,
            mounts,
            mounted,
            services,
        })
    }

    /// This connection, and those to the mounted volumes, by their ids.
    pub fn volumes(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.mounted.iter().map(Arc::as_ref))
    }

    /// One of [`Self::volumes`]. `ESTALE` if there is no such volume.
    pub fn of_volume(self: &Arc<Self>, volume: VolumeId) -> io::Result<&Arc<Self>> {
        match (volume.0 as usize).checked_sub(1) {
            None => Ok(self),
            Some(index) => Ok(self.mounted.get(index).ok_or(Errno::ESTALE)?),
        }
    }

    /// Joins the services that listen on `socket`.
    pub fn attach(socket: PathBuf, caller: Credentials) -> io::Result<Self> {
        let connector = move || {
            let stream = UnixStream::connect(&socket).map_err(|error| {
                Error::from(error).about(format_args!("cannot attach to {}", socket.display()))
            })?;
            Ok(Arc::new(SocketTransport::attach(stream)?) as Arc<dyn Transport>)
        };
        Self::new(Box::new(connector), caller)
    }

    /// Runs `serve`, a `keelfs serve` with its options, and joins it. It ends with the connection.
    pub fn start(serve: Command, image: &Path, caller: Credentials) -> io::Result<Self> {
        let services = Services::start(serve, image)?;
        let connection = Self::attach(services.socket.clone(), caller)?;
        *locked(&connection.services) = Some(services);
        Ok(connection)
    }

    /// If the connection started the services, returns once the image is clean and unlocked.
    pub fn stop_services(&self) -> io::Result<()> {
        let services = locked(&self.services).take();
        services.map_or(Ok(()), |mut services| services.stop())
    }

    /// Like [`Self::stop_services`], and has an atomic session's changes applied. Services that
    /// were stopped before have dropped those.
    pub fn commit_services(&self) -> io::Result<()> {
        locked(&self.services).iter_mut().for_each(Services::ask_to_commit);
        self.stop_services()
    }

    /// Kills the services, if the connection started them.
    pub fn kill_services(&self) {
        locked(&self.services).iter_mut().for_each(Services::kill);
    }

    /// Attaches another client, which sees the effect of all our calls so far.
    pub fn further_channel(&self) -> io::Result<Channel> {
        locked(&self.shared).drain();
        let mut channel = Channel::new((self.connector)()?);
        channel.set_caller(self.caller);
        Ok(channel)
    }

    /// Empty if the supervisor cannot say. It is asked on a connection of its own, because one
    /// that is older than the question hangs up.
    pub fn host_files(&self) -> HostFiles {
        if self.host_files.get().is_none()
            && let Ok(transport) = (self.connector)()
            && let Ok(admin::Reply::HostFiles(files)) = transport.admin(&admin::Request::HostFiles)
        {
            let _ = self.host_files.set(HostFiles::new(files));
        }
        self.host_files.get().cloned().unwrap_or_default()
    }

    /// Asks the supervisor, once all our calls so far have taken effect.
    pub fn admin(&self, request: &admin::Request) -> io::Result<admin::Reply> {
        locked(&self.shared).drain();
        self.transport.admin(request).map_err(io::Error::from)
    }

    pub fn call(&self, request: Request<'_>) -> io::Result<Reply> {
        locked(&self.shared).call(request)
    }

    pub fn stat(&self, at: Place<'_>) -> io::Result<Stat> {
        match self.call(Request::Stat { at })? {
            Reply::Stat(stat) => Ok(stat),
            _ => Err(unexpected_reply()),
        }
    }

    pub fn set_attributes(&self, at: Place<'_>, attributes: Attributes) -> io::Result<()> {
        let reply = self.call(Request::SetAttributes { at, attributes })?;
        if attributes.size.is_some() {
            self.await_truncation(reply);
        }
        Ok(())
    }

    /// Brings the reply to a truncation up to date, once the file has given up all its blocks.
    fn await_truncation(&self, reply: Reply) -> Reply {
        match reply {
            Reply::Stat(stat) if stat.may_be_shrinking() => {
                self.stat(Node::Inode(stat.ino).into()).map_or(reply, Reply::Stat)
            }
            _ => reply,
        }
    }

    pub fn volume(&self) -> io::Result<VolumeStat> {
        match self.call(Request::StatVolume)? {
            Reply::Volume(volume) => Ok(volume),
            _ => Err(unexpected_reply()),
        }
    }

    /// Makes a request that fills a buffer of `capacity` bytes, and passes them to `take`.
    pub fn fetch<'a, T>(
        &self,
        capacity: usize,
        request: impl FnOnce(Span) -> Request<'a>,
        take: impl FnOnce(&[u8], &Reply) -> T,
    ) -> io::Result<T> {
        let mut shared = locked(&self.shared);
        let span = shared.reserve(capacity)?;
        let reply = shared.channel.call(request(span))?;
        Ok(take(&shared.channel.buffer(span)[..length(&reply, span)?], &reply))
    }

    /// Like [`Self::fetch`], into the caller's buffer.
    pub fn fetch_into(
        &self,
        buffer: &mut [u8],
        request: impl FnOnce(Span) -> Request<'static>,
    ) -> io::Result<usize> {
        self.fetch(buffer.len(), request, |bytes, _| {
            buffer[..bytes.len()].copy_from_slice(bytes);
            bytes.len()
        })
    }

    /// Makes a request that carries `bytes`.
    pub fn send<'a>(
        &self,
        bytes: &[u8],
        request: impl FnOnce(Span) -> Request<'a>,
    ) -> io::Result<Reply> {
        let mut shared = locked(&self.shared);
        let span = shared.reserve(bytes.len())?;
        shared.channel.buffer_mut(span).copy_from_slice(bytes);
        shared.channel.call(request(span)).map_err(io::Error::from)
    }

    /// Fills `buffer` from `offset` on, with as many `request`s as that takes.
    pub fn read(
        &self,
        buffer: &mut [u8],
        offset: u64,
        request: impl Fn(u64, Span) -> Request<'static>,
    ) -> io::Result<usize> {
        if buffer.len() <= PIECE_BYTES {
            return self.fetch_into(buffer, |into| request(offset, into));
        }
        locked(&self.shared).pipeline(
            buffer.len(),
            |at, into, _| request(offset.saturating_add(at as u64), into),
            |at, bytes| buffer[at..][..bytes.len()].copy_from_slice(bytes),
        )
    }

    pub fn write(&self, file: Node, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let request = |at: usize, from| {
            let position = Position::At(offset.saturating_add(at as u64));
            Request::Write { file, position, from }
        };
        if bytes.len() <= PIECE_BYTES {
            let reply = self.send(bytes, |from| request(0, from))?;
            return length(&reply, Span::new(0, bytes.len()));
        }
        let start = |at: usize, from: Span, buffer: &mut [u8]| {
            buffer.copy_from_slice(&bytes[at..][..from.len]);
            request(at, from)
        };
        locked(&self.shared).pipeline(bytes.len(), start, |_, _| {})
    }

    /// Repeats `attempt` after each event until it gives something other than `EAGAIN`, or until
    /// `may_wait` fails.
    pub fn wait_for<T>(
        &self,
        may_wait: impl Fn() -> io::Result<()>,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        let ring = self.transport.ring();
        loop {
            let seen = ring.events();
            match attempt() {
                Err(error) if errno_of(&error) == Some(libc::EAGAIN) => may_wait()?,
                outcome => return outcome,
            }
            while ring.events() == seen {
                self.transport.wait_for_event(seen, WAIT_SLICE)?;
                may_wait()?;
            }
        }
    }

    pub fn open(
        self: &Arc<Self>,
        at: Place<'_>,
        flags: OpenFlags,
        create: Option<Creation>,
    ) -> io::Result<(Arc<Handle>, Reply)> {
        let mut shared = locked(&self.shared);
        let number = shared.allocate_handle()?;
        let reply = shared.call(Request::Open { at, handle: number, flags, create });
        let mut reply = reply.inspect_err(|_| shared.free_handles.push(number))?;
        drop(shared);
        if flags.contains(OpenFlags::TRUNCATE) {
            reply = self.await_truncation(reply);
        }
        let awaited = AtomicBool::new(matches!(reply, Reply::Pipe(..)));
        Ok((Arc::new(Handle { connection: self.clone(), number, awaited }), reply))
    }
}

/// Keeps an inode alive in fs-server until it is dropped.
pub struct Handle {
    pub connection: Arc<Connection>,
    pub number: file::Handle,
    /// Whether other clients can see the close, because it frees a lock or the end of a pipe.
    awaited: AtomicBool,
}

impl Handle {
    pub fn node(&self) -> Node {
        Node::Handle(self.number)
    }

    pub fn wait_when_closing(&self) {
        self.awaited.store(true, Relaxed);
    }
}

impl Drop for Handle {
    /// The ring keeps requests in order, so later calls see the close without our waiting. It
    /// fails only if the handle is gone already.
    fn drop(&mut self) {
        let mut shared = locked(&self.connection.shared);
        if shared.reserve(0).is_ok() {
            let _ = shared.channel.submit(Request::Close { handle: self.number });
        }
        if *self.awaited.get_mut() {
            shared.drain();
        }
        shared.free_handles.push(self.number);
    }
}
