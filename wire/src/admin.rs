//! What a client asks of the supervisor, over its Unix socket. Each request gets one
//! `Result<Reply>`. When the socket closes, the client's files are closed.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Attached,
    Done,
    Status(Status),
    Trace {
        lines: Vec<String>,
        omitted: u64,
    },
    /// What holds the image. An NBD export has nothing.
    HostFiles(Vec<HostFile>),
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
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "none_if_missing")]
    pub gateway: Option<GatewayStatus>,
}

fn none_if_missing<'de, D: serde::Deserializer<'de>>(
    rest: D,
) -> Result<Option<GatewayStatus>, D::Error> {
    Ok(Option::deserialize(rest).unwrap_or_default())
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
