//! What the supervisor and one server process say to each other.
//!
//! A server starts with one end of a socket pair as its standard input. Over that it sends the
//! name of an ipc-channel endpoint, and the supervisor connects. From then on [`Order`]s and
//! [`Report`]s use ipc-channel, and the socket carries only descriptors, which ipc-channel
//! cannot. Every message is small, so none is ever sent in fragments.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use ipc_channel::IpcError;
use ipc_channel::ipc::{IpcReceiver, IpcSender};
use keelfs_base::{Error, Result, socket};
use keelfs_disk_driver::Injection;
use keelfs_fs_server::Options;
use keelfs_fuse_gateway::MountConfig;
use keelfs_fuse_gateway::mounting::MountPoint;
use keelfs_image::{Extent, Grant};
use keelfs_wire::file::ClientId;
use keelfs_wire::{Failpoint, Notice, Region, Service};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// `keelfs --server ROLE` is how the supervisor starts a server, and how it looks in `ps`.
pub const SERVER_FLAG: &str = "--server";

/// Something that is passed to another process.
#[derive(Clone)]
pub enum Descriptor {
    Memory(Region),
    Other(Arc<dyn AsFd + Send + Sync>),
}

impl Descriptor {
    pub fn pieces(&self) -> Vec<BorrowedFd<'_>> {
        match self {
            Self::Memory(region) => region.pieces().iter().map(AsFd::as_fd).collect(),
            Self::Other(descriptor) => vec![descriptor.as_fd()],
        }
    }
}

/// A process that the supervisor keeps alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    Server(Service),
    Gateway,
}

impl Member {
    pub const FS_SERVER: Self = Self::Server(Service::FsServer);
    /// From the disk upwards.
    pub const ALL: [Self; 4] = [
        Self::Server(Service::DiskDriver),
        Self::Server(Service::BlockServer),
        Self::FS_SERVER,
        Self::Gateway,
    ];

    pub fn index(self) -> usize {
        match self {
            Self::Server(service) => service as usize,
            Self::Gateway => Service::ALL.len(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Server(service) => service.name(),
            Self::Gateway => keelfs_wire::admin::GATEWAY_NAME,
        }
    }
}

impl std::fmt::Display for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

/// A client of fs-server. Its descriptors are its ring and, if it has one, its bell.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attachment {
    pub client: ClientId,
    pub has_bell: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The first order. A server's descriptors are the control page, the three doorbells from the disk
    /// upwards, the cache, and then those of the role.
    Boot {
        role: Role,
        reports: IpcSender<Report>,
    },
    /// Answered with `Pong`.
    Ping,
    Attach(Attachment),
    Detach(ClientId),
    /// Answered with `ShutDown`, or by a gateway with `MountFinished`.
    Shutdown,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    /// Descriptors: the disk ring, the image, and the undo log of a scratch image.
    DiskDriver { grant: Grant, injection: Option<Injection> },
    /// Descriptors: the block ring and the disk ring.
    BlockServer,
    /// Descriptors: the block ring, the sessions, and those of each client.
    FsServer { options: Options, clients: Vec<Attachment> },
    /// Its only descriptors: the FUSE device, the recovery state, the control page, its two rings,
    /// fs-server's doorbell, its own, and the image if it is told where the `volume` lies.
    Gateway { config: MountConfig, mount_point: Option<MountPoint>, volume: Option<Extent> },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// Sent before the server reads a byte of the image.
    Confined(Enforced),
    Ready,
    /// The image cannot be served, and a successor would find the same.
    Refused(Error),
    Notice(Notice),
    /// Whether the server has moved since the last ping, or is rightly waiting.
    Pong {
        healthy: bool,
    },
    ShutDown(Result<()>),
    AtFailpoint(Failpoint),
    /// The gateway has written back what was mapped, and serves on.
    MountFinished,
    Unmounted,
    /// The gateway has had a signal that is meant for the whole suite.
    AskedToStop,
    /// A panic, or another reason why the process is about to exit.
    Crashing(Error),
}

/// The restrictions that a server has seen the kernel apply to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enforced {
    pub seccomp: bool,
    pub landlock: bool,
}

pub fn role_of_this_process() -> Option<Member> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|flag| flag == SERVER_FLAG)?;
    let name = arguments.next()?;
    Member::ALL.into_iter().find(|member| name == member.name())
}

/// ipc-channel makes a channel of its own before its first message, and panics if it cannot.
pub fn prepare() -> io::Result<()> {
    crate::limits::ReservedDescriptors::check(4)?;
    let (sender, _receiver) = ipc_channel::ipc::channel()?;
    sender.send(()).map_err(io_error)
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
    let mut descriptors = descriptors.iter().peekable();
    while let Some(descriptor) = descriptors.next() {
        socket::send(socket, &descriptors.peek().is_some(), &descriptor.pieces())?;
    }
    Ok(())
}

/// The pieces of each [`Descriptor`].
pub fn receive_descriptors(socket: &UnixStream) -> io::Result<Vec<Vec<OwnedFd>>> {
    let mut all = Vec::new();
    loop {
        let (more, pieces) = socket::receive::<bool>(socket)?;
        all.push(pieces);
        if !more {
            return Ok(all);
        }
    }
}
