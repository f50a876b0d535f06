//! What the supervisor and one server process say to each other.
//!
//! A server starts with one end of a socket pair as its standard input. Over that it sends the
//! name of an ipc-channel endpoint, and the supervisor connects. From then on [`Order`]s and
//! [`Report`]s use ipc-channel, and the socket carries only descriptors, which ipc-channel
//! cannot. Every message is small, so none is ever sent in fragments.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use ipc_channel::IpcError;
use ipc_channel::ipc::{IpcReceiver, IpcSender};
use keelfs_disk_driver::{Grant, Injection};
use keelfs_fs_server::Options;
use keelfs_wire::file::ClientId;
use keelfs_wire::{Failpoint, Fault, Notice, Result, Service, socket};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// `keelfs --server ROLE` is how the supervisor starts a server, and how it looks in `ps`.
pub const SERVER_FLAG: &str = "--server";
/// Below the kernel's limit for one message.
const DESCRIPTORS_PER_MESSAGE: usize = 128;

pub type Descriptor = Arc<dyn AsFd + Send + Sync>;

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The first order. Its descriptors are the board, the three doorbells from the disk
    /// upwards, the cache, and then those of the role.
    Boot {
        role: Role,
        reports: IpcSender<Report>,
    },
    /// Answered with `Pong`.
    Ping,
    /// Its descriptor is the client's ring.
    Attach(ClientId),
    Detach(ClientId),
    /// Answered with `ShutDown`.
    Shutdown,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    /// Descriptors: the disk ring, the image, and the undo log of a scratch image.
    DiskDriver { grant: Grant, injection: Option<Injection> },
    /// Descriptors: the block ring and the disk ring.
    BlockServer,
    /// Descriptors: the block ring, the sessions, and each client's ring.
    FsServer { options: Options, clients: Vec<ClientId> },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// Sent before the server reads a byte of the image.
    Confined(Enforced),
    Ready,
    /// The image cannot be served, and a successor would find the same.
    Refused(Fault),
    Notice(Notice),
    /// Whether the server has moved since the last ping, or is rightly waiting.
    Pong {
        healthy: bool,
    },
    ShutDown(Result<()>),
    AtFailpoint(Failpoint),
    /// A panic, or another reason why the process is about to exit.
    Crashing(String),
}

/// The restrictions that a server has seen the kernel apply to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enforced {
    pub seccomp: bool,
    pub landlock: bool,
}

pub fn role_of_this_process() -> Option<Service> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|flag| flag == SERVER_FLAG)?;
    Service::from_name(arguments.next()?.to_str()?)
}

pub fn receive<T: Serialize + DeserializeOwned>(channel: &IpcReceiver<T>) -> io::Result<T> {
    loop {
        match channel.recv().map_err(io_error) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

pub fn io_error(error: IpcError) -> io::Error {
    match error {
        IpcError::Io(error) => error,
        IpcError::Disconnected => io::ErrorKind::UnexpectedEof.into(),
        IpcError::SerializationError(error) => io::Error::other(error),
    }
}

pub fn send_descriptors(socket: &UnixStream, descriptors: &[Descriptor]) -> io::Result<()> {
    let mut chunks = descriptors.chunks(DESCRIPTORS_PER_MESSAGE).peekable();
    while let Some(chunk) = chunks.next() {
        let borrowed: Vec<_> = chunk.iter().map(|descriptor| descriptor.as_fd()).collect();
        let more = chunks.peek().is_some();
        socket::send(socket, &more, &borrowed)?;
    }
    Ok(())
}

pub fn receive_descriptors(socket: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut all = Vec::new();
    loop {
        let (more, descriptors) = socket::receive::<bool>(socket)?;
        all.extend(descriptors);
        if !more {
            return Ok(all);
        }
    }
}
