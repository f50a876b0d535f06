//! What a client asks of the supervisor, over its Unix socket. Each request gets one
//! `Result<Reply>`. When the socket closes, the client's files are closed.

use serde::{Deserialize, Serialize};

use crate::{Counter, Failpoint, Service};

/// Raised whenever a message or a ring changes. A library and a supervisor that differ refuse
/// each other. `Attach` and its failure must keep their encoding.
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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Attached,
    Done,
    Status(Status),
    Trace { lines: Vec<String>, omitted: u64 },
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
