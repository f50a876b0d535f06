//! Clients' sockets. Each has a thread of its own, so a client that stops in the middle of a
//! message, or never reads its replies, holds up nobody else.

use std::collections::HashMap;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use crossbeam_channel::{Sender, bounded};
use keelfs_base::{Errno, Error, Result, about, socket};
use keelfs_wire::admin::{Reply, Request};
use keelfs_wire::file::{ClientId, MAX_CLIENTS};
use slog::Logger;

use super::Event;
use crate::control::Descriptor;
use crate::limits::name_limit;
use crate::listener::send_last_reply;

/// More than the clients, so that `status` and `stop` get through to a full house.
const MAX_CONNECTIONS: usize = MAX_CLIENTS + 64;

pub(super) type Answer = Result<(Reply, Vec<Descriptor>)>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ConnectionId(u32);

impl ConnectionId {
    /// A connection attaches at most once, so its number serves as the client's.
    pub fn client(self) -> ClientId {
        ClientId(self.0)
    }
}

struct Connection {
    socket: Arc<UnixStream>,
    awaits_stop: bool,
}

pub(super) struct Connections {
    open: HashMap<ConnectionId, Connection>,
    numbers: std::ops::Range<u32>,
    is_settled: bool,
    newcomers: Vec<Weak<UnixStream>>,
    events: Sender<Event>,
    log: Logger,
}

impl Connections {
    pub fn new(events: Sender<Event>, log: Logger) -> Self {
        Self {
            open: HashMap::new(),
            numbers: 1..u32::MAX,
            is_settled: true,
            newcomers: Vec::new(),
            events,
            log,
        }
    }

    pub fn add(&mut self, socket: UnixStream, room: Result<()>) {
        let socket = Arc::new(socket);
        if let Err(error) = room.and_then(|()| self.start_thread(&socket)) {
            send_last_reply(&socket, &Err(name_limit(error)));
        } else if !self.is_settled {
            self.newcomers.push(Arc::downgrade(&socket));
        }
    }

    /// A server has died. Whoever connects from now on may take what its successor needs.
    pub fn unsettle(&mut self) {
        self.is_settled = false;
    }

    pub fn settle(&mut self) {
        (self.is_settled, self.newcomers) = (true, Vec::new());
    }

    /// Hangs up on those who came during the outage.
    pub fn turn_away_newcomers(&mut self) {
        for socket in self.newcomers.drain(..).filter_map(|socket| socket.upgrade()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    fn start_thread(&mut self, socket: &Arc<UnixStream>) -> Result<()> {
        let number = self.numbers.next().filter(|_| self.open.len() < MAX_CONNECTIONS);
        let full = || Error::new(Errno::EUSERS, "the services have too many connections");
        let id = ConnectionId(number.ok_or_else(full)?);
        let (theirs, events, log) = (Arc::clone(socket), self.events.clone(), self.log.clone());
        let thread = std::thread::Builder::new().name("client".into()).spawn(move || {
            while converse(id, &theirs, &events, &log).is_some() {}
            let _ = events.send(Event::Disconnected(id));
        });
        thread.map_err(|error| about("cannot start a thread for a new client", error))?;
        self.open.insert(id, Connection { socket: Arc::clone(socket), awaits_stop: false });
        Ok(())
    }

    /// A number for a client that has no connection.
    pub fn spare_client(&mut self) -> Result<ClientId> {
        Ok(ClientId(self.numbers.next().ok_or(Errno::EUSERS)?))
    }

    pub fn remove(&mut self, id: ConnectionId) {
        self.open.remove(&id);
    }

    pub fn tell_when_stopped(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|connection| connection.awaits_stop = true);
    }

    /// Hangs up on everyone. The answer to `Stop` is written here and not by the client's
    /// thread, because the process may exit right afterwards.
    pub fn close(self, outcome: &Result<()>) {
        for Connection { socket, awaits_stop } in self.open.into_values() {
            if awaits_stop {
                send_last_reply(&socket, &outcome.clone().map(|()| Reply::Done));
            }
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// Serves one request. `None` ends the connection.
fn converse(
    from: ConnectionId,
    client: &UnixStream,
    events: &Sender<Event>,
    log: &Logger,
) -> Option<()> {
    let (request, _) = socket::receive::<Request>(client).ok()?;
    let restarts =
        matches!(request, Request::Kill(_) | Request::KillWithGateway(_) | Request::Crash { .. });
    let (answer, answered) = bounded(1);
    events.send(Event::Request { from, request, answer }).ok()?;
    let (reply, descriptors) = match answered.recv() {
        Ok(Ok((reply, descriptors))) => (Ok(reply), descriptors),
        Ok(Err(error)) => (Err(error), Vec::new()),
        // What is left to say comes when the suite has stopped.
        Err(_) => return Some(()),
    };
    if restarts {
        // The report of the restart belongs before the shell's next prompt.
        let _ = log.flush();
    }
    let borrowed: Vec<_> = descriptors.iter().flat_map(Descriptor::pieces).collect();
    socket::send(client, &reply, &borrowed).ok()
}
