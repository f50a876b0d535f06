//! Looking at the servers, killing them, and watching them recover. Each call waits until the
//! session's earlier calls have taken effect.

use std::{fmt, io};

use keelfs_wire::Service;
use keelfs_wire::admin::{GATEWAY_NAME, GatewayStatus, Reply, Request};

use crate::error::unexpected_reply;
use crate::{Session, raw};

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

/// A place where a server can be told to die.
#[derive(Clone, Copy, Debug)]
pub struct Failpoint(keelfs_wire::Failpoint);

impl Failpoint {
    pub fn all() -> impl Iterator<Item = Self> {
        keelfs_wire::Failpoint::ALL.iter().copied().map(Self)
    }

    pub fn name(self) -> &'static str {
        self.0.name()
    }

    pub fn from_name(name: &str) -> Option<Self> {
        keelfs_wire::Failpoint::from_name(name).map(Self)
    }

    pub fn server(self) -> Server {
        Server(Some(self.0.service()))
    }

    pub fn description(self) -> &'static str {
        self.0.description()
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

/// The transactions that are committed but not yet written home.
pub struct Journal {
    /// Zero if the volume has no journal.
    pub capacity_blocks: u64,
    pub used_blocks: u64,
    /// Oldest first.
    pub transactions: Vec<Transaction>,
    /// Older ones that there was no room to list.
    pub omitted: u64,
}

pub struct Transaction {
    pub sequence: u32,
    /// In blocks from the start of the journal.
    pub position: u32,
    pub blocks: Vec<u64>,
    pub revoked: Vec<u64>,
}

pub struct Findings {
    /// One line each.
    pub problems: Vec<String>,
    /// Problems beyond those listed.
    pub omitted: u64,
    pub used_inodes: u64,
    pub used_blocks: u64,
}

pub fn status(session: &Session) -> io::Result<Status> {
    let Reply::Status(status) = raw::admin(session, &Request::Status)? else {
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
        failpoints: status.failpoints.iter().map(|&(it, times)| (Failpoint(it), times)).collect(),
        failure: status.failure,
    })
}

/// Sends SIGKILL to them all at once, and returns when every successor is serving.
pub fn kill(session: &Session, victims: &[Server]) -> io::Result<()> {
    let request =
        if victims.contains(&Server::GATEWAY) { Request::KillWithGateway } else { Request::Kill };
    raw::admin(session, &request(victims.iter().filter_map(|it| it.0).collect())).map(drop)
}

/// Zero times disarms it.
pub fn arm(session: &Session, Failpoint(point): Failpoint, times: u64) -> io::Result<()> {
    raw::admin(session, &Request::Arm { point, times }).map(drop)
}

/// Plays a power cut. An image that is no scratch image needs `force`.
pub fn crash(session: &Session, force: bool) -> io::Result<()> {
    raw::admin(session, &Request::Crash { force }).map(drop)
}

pub fn start_trace(session: &Session) -> io::Result<()> {
    raw::admin(session, &Request::StartTrace).map(drop)
}

pub fn stop_trace(session: &Session) -> io::Result<Trace> {
    match raw::admin(session, &Request::StopTrace)? {
        Reply::Trace { lines, omitted } => Ok(Trace { lines, omitted }),
        _ => Err(unexpected_reply()),
    }
}

pub fn journal(session: &Session) -> io::Result<Journal> {
    let listing = raw::list_journal(session)?;
    let transactions = listing.transactions.iter().map(|logged| Transaction {
        sequence: logged.sequence,
        position: logged.position,
        blocks: logged.blocks.iter().map(|block| block.0).collect(),
        revoked: logged.revoked.iter().map(|block| block.0).collect(),
    });
    Ok(Journal {
        capacity_blocks: listing.capacity_blocks,
        used_blocks: listing.used_blocks,
        transactions: transactions.collect(),
        omitted: listing.omitted,
    })
}

/// Checks the whole volume.
pub fn check(session: &Session) -> io::Result<Findings> {
    let keelfs_wire::file::CheckReport { problems, omitted, used_inodes, used_blocks } =
        raw::check(session)?;
    Ok(Findings { problems, omitted, used_inodes, used_blocks })
}
