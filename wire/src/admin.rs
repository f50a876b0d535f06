//! What a client asks of the supervisor, over its Unix socket. Each request gets one
//! `Result<Reply>`. When the socket closes, the client's files are closed.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use keelfs_base::Ino;
use serde::{Deserialize, Serialize};

use crate::{Counter, Failpoint, Service};

/// A program keeps the libfs that it was built with, and runs whatever keelfs is installed. So this
/// version is served for ever: its rings and messages stay as they are, and a new request or reply
/// goes at the end of its enum. `tests/tests/protocol_1.rs` holds the bytes.
pub const PROTOCOL_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Replies `Attached`, with two descriptors: the client's ring and fs-server's doorbell.
    Attach {
        version: u32,
    },
    Status,
    /// Replies once the image is clean and unlocked.
    Stop,
    /// Sends SIGKILL, and replies once every successor is serving.
    Kill(Vec<Service>),
    /// Zero times disarms it.
    Arm {
        point: Failpoint,
        times: u64,
    },
    /// Loses all memory and unflushed writes, then boots from the disk. Every handle is lost.
    Crash {
        force: bool,
    },
    StartTrace,
    /// Replies `Trace`.
    StopTrace,
    // Protocol 1 ends here. A released client knows each variant by its position.
    /// Replies `HostFiles`.
    HostFiles,
    /// `Kill` of the mount's gateway too.
    KillWithGateway(Vec<Service>),
    /// Replies `Mounts`.
    Mounts,
    /// Replies with one descriptor: a socket like this one, to the servers of a mounted volume.
    Connect(VolumeId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Attached {
        /// Protocol 1 ends before this, as before [`Status::gateway`]. So a released client sees
        /// the root volume alone.
        #[serde(skip_serializing_if = "MountTable::is_empty")]
        #[serde(deserialize_with = "default_if_missing")]
        mounts: MountTable,
    },
    Done,
    Status(Status),
    Trace {
        lines: Vec<String>,
        omitted: u64,
    },
    /// What holds the image, and then the files that a VM's disk names. An NBD export has nothing.
    HostFiles(Vec<HostFile>),
    Mounts(MountTable),
}

/// 0 is the root volume, and the others count from 1 in the order of the [`MountTable`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

impl VolumeId {
    pub const ROOT: Self = Self(0);
}

/// How the volumes of one disk form one tree. It is complete before the first client is let in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountTable {
    /// Given only if there are mounts, and the root volume is a partition.
    pub root_partition: Option<u32>,
    /// Each comes after the one that holds its mount point.
    pub mounts: Vec<Mount>,
}

impl MountTable {
    pub fn is_empty(&self) -> bool {
        self.mounts.is_empty()
    }

    /// `None` for the root volume.
    pub fn get(&self, volume: VolumeId) -> Option<&Mount> {
        self.mounts.get((volume.0 as usize).checked_sub(1)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &Mount)> {
        (1..).map(VolumeId).zip(&self.mounts)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub partition: u32,
    /// The mounted volume's own root.
    pub root: Ino,
    pub point: MountPoint,
}

/// A directory that a volume covers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountPoint {
    /// Without symlinks, and as it was at the start: a directory above it may be renamed.
    pub path: Vec<u8>,
    /// The volume that holds it.
    pub volume: VolumeId,
    pub ino: Ino,
    /// A released client can remove it, and its number may then be used again.
    pub generation: u32,
    /// Where `..` leads from it.
    pub parent: Ino,
}

/// What tells a file of the host from every other, whatever its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HostFile {
    File {
        dev: u64,
        ino: u64,
    },
    /// A block device, by its number.
    Device(u64),
}

impl HostFile {
    pub fn of(file: &Metadata) -> Self {
        match file.file_type().is_block_device() {
            true => Self::Device(file.rdev()),
            false => Self::File { dev: file.dev(), ino: file.ino() },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub image: String,
    pub supervisor_pid: u32,
    pub clients: u32,
    pub services: Vec<ServiceStatus>,
    pub counters: Vec<(Counter, u64)>,
    /// How many more arrivals at each point are fatal.
    pub failpoints: Vec<(Failpoint, u64)>,
    /// Why the volume turned read-only, if it did.
    pub failure: Option<String>,
    /// Protocol 1 ends before this. A released client ignores the bytes that follow its fields, and
    /// a released supervisor sends none.
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "default_if_missing")]
    pub gateway: Option<GatewayStatus>,
}

fn default_if_missing<'de, D, T>(rest: D) -> Result<T, D::Error>
where
    D: serde::Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Ok(T::deserialize(rest).unwrap_or_default())
}

/// As `ps` shows it.
pub const GATEWAY_NAME: &str = "fuse-gateway";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GatewayStatus {
    pub pid: u32,
    pub restarts: u64,
    pub ready: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServiceStatus {
    pub service: Service,
    pub pid: u32,
    pub restarts: u64,
    /// False while it is starting.
    pub ready: bool,
    /// What the kernel really enforces on the process.
    pub seccomp: bool,
    pub landlock: bool,
}
