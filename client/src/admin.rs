//! Looking at the servers, killing them, and watching them recover. Each call waits until the
//! session's earlier calls have taken effect.

use std::{fmt, io};

use keelfs_base::{Summary, decode};
pub use keelfs_wire::Failpoint;
use keelfs_wire::admin::{GATEWAY_NAME, GatewayStatus, Reply, Request};
use keelfs_wire::block::JournalListing;
use keelfs_wire::file;
pub use keelfs_wire::file::CheckReport;
use keelfs_wire::{Service, Span};
use serde::de::DeserializeOwned;

use crate::connection::unexpected_reply;
use crate::session::Connected;

/// What the protocol asks for a check's report. A journal listing is cut to fit it.
const REPORT_BYTES: usize = 1 << 20;

/// One of the three servers or, without a service, a mount's gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Server(Option<Service>);

impl Server {
    pub const GATEWAY: Self = Self(None);
    /// From the disk upwards.
    pub const ALL: [Self; 4] = [
        Self(Some(Service::DiskDriver)),
        Self(Some(Service::BlockServer)),
        Self(Some(Service::FsServer)),
        Self::GATEWAY,
    ];

    pub fn name(self) -> &'static str {
        self.0.map_or(GATEWAY_NAME, Service::name)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        // The short one is what `status --json` calls it.
        let name = if name == "gateway" { GATEWAY_NAME } else { name };
        Self::ALL.into_iter().find(|server| server.name() == name)
    }

    /// Its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        self.0.map_or(Service::ALL.len(), |service| service as usize)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Process {
    pub server: Server,
    /// Zero during the pause before a restart.
    pub pid: u32,
    pub restarts: u64,
    /// False while it is starting.
    pub ready: bool,
}

pub struct Status {
    pub image: String,
    /// In the order of [`Server::ALL`]. Only a mount has the last.
    pub processes: Vec<Process>,
    pub counters: Vec<(&'static str, u64)>,
    /// How many more arrivals at each point are fatal.
    pub failpoints: Vec<(Failpoint, u64)>,
    /// Why the volume turned read-only, if it did.
    pub failure: Option<String>,
}

pub struct Trace {
    pub lines: Vec<String>,
    pub omitted: u64,
}

pub fn status(session: &impl Connected) -> io::Result<Status> {
    let Reply::Status(status) = session.connection().admin(&Request::Status)? else {
        return Err(unexpected_reply());
    };
    let processes = status.services.iter().map(|it| Process {
        server: Server(Some(it.service)),
        pid: it.pid,
        restarts: it.restarts,
        ready: it.ready,
    });
    let gateway = status.gateway.map(|GatewayStatus { pid, restarts, ready }| Process {
        server: Server::GATEWAY,
        pid,
        restarts,
        ready,
    });
    Ok(Status {
        image: status.image,
        processes: processes.chain(gateway).collect(),
        counters: status.counters.iter().map(|&(it, count)| (it.name(), count)).collect(),
        failpoints: status.failpoints,
        failure: status.failure,
    })
}

/// Sends SIGKILL to them all at once, and returns when every successor is serving.
pub fn kill(session: &impl Connected, victims: &[Server]) -> io::Result<()> {
    let request =
        if victims.contains(&Server::GATEWAY) { Request::KillWithGateway } else { Request::Kill };
    session.connection().admin(&request(victims.iter().filter_map(|it| it.0).collect())).map(drop)
}

/// Zero times disarms it.
pub fn arm(session: &impl Connected, point: Failpoint, times: u64) -> io::Result<()> {
    session.connection().admin(&Request::Arm { point, times }).map(drop)
}

/// Plays a power cut. An image that is no scratch image needs `force`.
pub fn crash(session: &impl Connected, force: bool) -> io::Result<()> {
    session.connection().admin(&Request::Crash { force }).map(drop)
}

pub fn start_trace(session: &impl Connected) -> io::Result<()> {
    session.connection().admin(&Request::StartTrace).map(drop)
}

pub fn stop_trace(session: &impl Connected) -> io::Result<Trace> {
    match session.connection().admin(&Request::StopTrace)? {
        Reply::Trace { lines, omitted } => Ok(Trace { lines, omitted }),
        _ => Err(unexpected_reply()),
    }
}

/// The transactions that are committed but not yet written home.
pub fn journal(session: &impl Connected) -> io::Result<JournalListing> {
    report(session, |into| file::Request::ListJournal { into })
}

pub fn summarize(session: &impl Connected) -> io::Result<Summary> {
    report(session, |into| file::Request::Summarize { into })
}

/// Checks the whole volume.
pub fn check(session: &impl Connected) -> io::Result<CheckReport> {
    report(session, |into| file::Request::Check { into })
}

fn report<T: DeserializeOwned>(
    session: &impl Connected,
    request: impl FnOnce(Span) -> file::Request<'static>,
) -> io::Result<T> {
    Ok(session.connection().fetch(REPORT_BYTES, request, |bytes, _| decode(bytes))??)
}
