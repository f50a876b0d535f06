//! The supervisor's answers to what clients ask over their sockets.

use std::sync::Arc;

use crossbeam_channel::Sender;
use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_wire::admin::{GatewayStatus, HostFile, PROTOCOL_VERSION, Reply, Request, Status};
use keelfs_wire::file::{self, ClientId, MAX_CLIENTS};
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Counter, Failpoint, Ring, Service};

use super::connection::{Answer, ConnectionId};
use super::resources::{Client, shared};
use super::supervisor::{Phase, Supervisor};
use crate::control::{Descriptor, Member, Order};
use crate::limits::name_limit;

/// The client's ring, and room left for `status` and `stop` to get through.
const ATTACH_DESCRIPTORS: usize = 4;

impl Supervisor {
    pub(super) fn answer(&mut self, from: ConnectionId, request: Request, answer: Sender<Answer>) {
        let control_page = &self.resources.control_page;
        let reply = match request {
            Request::Attach { version } => {
                let _ = answer.send(self.attach(from.client(), version).map_err(name_limit));
                return;
            }
            Request::Stop => {
                self.connections.tell_when_stopped(from);
                return self.config.stop_request.make();
            }
            Request::KillWithGateway(_) if self.mount.is_none() => {
                Err(Error::new(Errno::ESRCH, "these services have no mount, and so no gateway"))
            }
            Request::Kill(ref services) | Request::KillWithGateway(ref services) => {
                services.iter().for_each(|service| self.slots[*service as usize].kill());
                if matches!(request, Request::KillWithGateway(_)) {
                    self.slots[Member::Gateway.index()].kill();
                }
                self.awaiting_service.push(answer);
                return self.announce_if_serving();
            }
            Request::Crash { force } => match self.crash(force) {
                Ok(()) => return self.awaiting_service.push(answer),
                Err(error) => Err(error),
            },
            Request::Status => Ok(Reply::Status(self.status())),
            Request::Arm { point, times } => {
                control_page.arm(point, times);
                Ok(Reply::Done)
            }
            Request::HostFiles => {
                let files = self.resources.image.host_files();
                Ok(Reply::HostFiles(files.iter().map(HostFile::of).collect()))
            }
            Request::Mounts => Ok(Reply::Mounts(self.volumes.table.clone())),
            Request::Connect(volume) => {
                let socket = self.volumes.connect(volume).map_err(name_limit);
                let socket = socket.map(|socket| Descriptor::Other(Arc::new(socket)));
                return drop(answer.send(socket.map(|socket| (Reply::Done, vec![socket]))));
            }
            Request::StartTrace => {
                control_page.start_trace();
                Ok(Reply::Done)
            }
            Request::StopTrace => {
                let (lines, omitted) = control_page.stop_trace();
                Ok(Reply::Trace { lines, omitted })
            }
        };
        let _ = answer.send(reply.map(|reply| (reply, Vec::new())));
    }

    pub(super) fn disconnect(&mut self, connection: ConnectionId) {
        self.connections.remove(connection);
        if self.resources.clients.remove(&connection.client()).is_some() {
            self.order(Member::FS_SERVER, Order::Detach(connection.client()), Vec::new());
        }
    }

    pub(super) fn status(&self) -> Status {
        let control_page = &self.resources.control_page;
        Status {
            image: printable(&self.config.image).to_string(),
            supervisor_pid: std::process::id(),
            // A mount has two rings.
            clients: (self.resources.clients.len() - usize::from(self.mount.is_some())) as u32,
            services: Service::ALL.map(|it| self.slots[it as usize].status(it)).into(),
            counters: Counter::ALL.iter().map(|it| (*it, control_page.counter(*it))).collect(),
            failpoints: Failpoint::ALL.iter().map(|it| (*it, control_page.armed(*it))).collect(),
            failure: control_page.failure().map(|error| error.to_string()),
            gateway: self.mount.as_ref().map(|_| {
                let slot = &self.slots[Member::Gateway.index()];
                GatewayStatus { pid: slot.pid(), restarts: slot.restarts, ready: slot.is_serving() }
            }),
        }
    }

    fn attach(&mut self, client: ClientId, version: u32) -> Answer {
        if version != PROTOCOL_VERSION {
            return Err(Error::new(
                Errno::EPROTO,
                format_args!(
                    "this program speaks protocol {version}, but keelfs {} speaks {PROTOCOL_VERSION}",
                    env!("CARGO_PKG_VERSION")
                ),
            ));
        }
        let ring = self.add_client(client, None)?;
        Ok((
            Reply::Attached { mounts: self.volumes.table.clone() },
            vec![shared(ring.region()), self.resources.doorbell(Service::FsServer)],
        ))
    }

    pub(super) fn add_client(
        &mut self,
        client: ClientId,
        bell: Option<Arc<Doorbell>>,
    ) -> Result<Ring> {
        self.refuse_if_stopping()?;
        if self.resources.clients.contains_key(&client) {
            return Err(Errno::EISCONN.into());
        }
        if self.resources.clients.len() >= MAX_CLIENTS {
            let cause = format_args!("the services already have {MAX_CLIENTS} clients, the limit");
            return Err(Error::new(Errno::EUSERS, cause));
        }
        self.check_room(ATTACH_DESCRIPTORS)?;
        let ring = Ring::create("keelfs-client-ring", file::RING)
            .map_err(|error| about("cannot make a ring for a new client", error))?;
        let added = Client { ring: ring.clone(), bell };
        let (attachment, descriptors) = added.share(client);
        self.resources.clients.insert(client, added);
        self.order(Member::FS_SERVER, Order::Attach(attachment), descriptors);
        Ok(ring)
    }

    fn crash(&mut self, force: bool) -> Result<()> {
        if !self.config.scratch && !force {
            let cause = "this is not a scratch image, and unsynced changes would be lost; \
                         use --force, or `keelfs shell --scratch`";
            return Err(Error::new(Errno::EPERM, cause));
        }
        self.refuse_if_stopping()?;
        self.enter(Phase::PowerCut);
        Ok(())
    }

    fn refuse_if_stopping(&self) -> Result<()> {
        if self.stopping || matches!(self.phase, Phase::Ending(_)) {
            return Err(Error::new(Errno::ESHUTDOWN, "the keelfs services are stopping"));
        }
        Ok(())
    }
}
