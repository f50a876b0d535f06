//! The fs-server state machine: it takes requests from its clients in turn, and answers each
//! exactly once.
//!
//! One request runs at a time, and is answered before anything else is published. So after a
//! kill there is at most one request in doubt, and the last intent settles it: if that holds
//! its answer, the successor delivers it, and otherwise the request runs again.

use std::time::Duration;

use keelfs_block_server::Link;
use keelfs_wire::board::RequestKey;
use keelfs_wire::file::{ClientId, Envelope, RING, Reply, Request};
use keelfs_wire::{
    Context, Counter, Credentials, Notice, Region, Result, Ring, Server, Service, Ticket,
};

use crate::Options;
use crate::engine::{Answer, Engine, Partial};
use crate::ops::{self, Call, Outcome};

/// How many requests a client gets before the next has its turn.
const TURN_REQUESTS: usize = 16;

struct Client {
    id: ClientId,
    ring: Ring,
    /// Its oldest request is a sync, which waits for this stamp to be durable.
    syncing: Option<u64>,
}

impl Client {
    /// A ring whose counters make no sense has no requests.
    #[inline]
    fn next_request(&self) -> Option<Ticket> {
        let ticket = self.ring.completed();
        let waiting = self.ring.submitted().0.wrapping_sub(ticket.0);
        (self.syncing.is_none() && (1..=RING.slots as u64).contains(&waiting)).then_some(ticket)
    }
}

pub struct FsServer {
    engine: Engine,
    clients: Vec<Client>,
    /// Only watched, for replies since `seen_from_below`. The cache is its client.
    block_ring: Ring,
    seen_from_below: Ticket,
    has_reported_failure: bool,
    seal_in: Option<Duration>,
    request: Vec<u8>,
    reply: Vec<u8>,
}

impl FsServer {
    /// `clients` are all that are alive: the files of any others are closed. An error means that
    /// the image cannot be opened.
    pub fn start(
        context: Context,
        cache: Region,
        block_ring: Ring,
        sessions: Region,
        options: Options,
        clients: Vec<(ClientId, Ring)>,
    ) -> Result<Self> {
        let link = Link::connect(context.clone(), block_ring.clone());
        let has_reported_failure = context.board.has_failed();
        let (engine, answer) = Engine::start(link, context, cache, sessions, options)?;
        let mut server = Self {
            engine,
            clients: Vec::new(),
            seen_from_below: block_ring.completed(),
            block_ring,
            has_reported_failure,
            seal_in: None,
            request: Vec::new(),
            reply: Vec::new(),
        };
        clients.into_iter().for_each(|(id, ring)| server.attach(id, ring));
        server.resume(answer);
        Ok(server)
    }

    fn resume(&mut self, answer: Option<Answer>) {
        let waiting = |this: &Self, id, ticket| {
            this.clients.iter().position(|it| it.id == id && it.next_request() == Some(ticket))
        };
        if let Some(answer @ Answer { client, ticket, .. }) = answer
            && let Some(index) = waiting(self, client, ticket)
        {
            let reply = self.engine.commit_synchronous(answer);
            self.complete(index, ticket, &reply);
            let text = "delivered the saved reply of 1 published operation";
            self.engine.context.host.notice(Notice::Recovered(text.to_owned()));
        }
        self.engine.recover();
        if let Some(Partial { client, ticket, .. }) = self.engine.next.partial
            && let Some(index) = waiting(self, client, ticket)
        {
            self.serve(index, ticket);
        }
        self.close_abandoned();
        self.clients.iter().for_each(|client| client.ring.wake_after_restart());
    }

    pub fn attach(&mut self, id: ClientId, ring: Ring) {
        if !self.clients.iter().any(|client| client.id == id) {
            self.clients.push(Client { id, ring, syncing: None });
        }
    }

    /// Drops a client's unanswered requests, and closes its files.
    pub fn detach(&mut self, id: ClientId) {
        self.clients.retain(|client| client.id != id);
        self.close_abandoned();
    }

    /// Closes every file and leaves a clean image. A successor may be asked to do it again.
    pub fn shutdown(&mut self) -> Result<()> {
        self.clients.clear();
        self.close_abandoned();
        if self.engine.next.has_stuck_orphans {
            self.engine.reclaim_orphans();
        }
        let result = self.engine.finish(false);
        self.engine.volume.cache().report_counters();
        result
    }

    fn close_abandoned(&mut self) {
        let is_gone = |id| !self.clients.iter().any(|client| client.id == id);
        let root = Credentials::default();
        for (client, handle) in self.engine.sessions.handles_of(is_gone) {
            let closed = self.engine.step(root, |engine| ops::close(engine, client, handle));
            self.engine.fail_unless(closed);
            self.engine.reclaim();
        }
        let unwatched = self.engine.step(root, |engine| {
            engine.sessions.unwatch(is_gone);
            Ok(())
        });
        self.engine.fail_unless(unwatched);
        self.raise_events();
    }

    fn complete(&mut self, index: usize, ticket: Ticket, reply: &Result<Reply>) {
        let (context, ring) = (&self.engine.context, &self.clients[index].ring);
        // First, so that a client which has its reply finds it counted.
        context.board.count(Counter::Requests, 1);
        ring.complete_in_steps(&*context.host, ticket, reply, &mut self.reply);
        ring.wake_client();
    }

    #[inline]
    fn raise_events(&mut self) {
        let sessions = &mut self.engine.sessions;
        let events = std::mem::take(&mut sessions.events);
        if events.everyone || events.watchers {
            let owed =
                self.clients.iter().filter(|it| events.everyone || sessions.is_watcher(it.id));
            owed.for_each(|client| client.ring.raise_event());
        }
    }

    fn serve(&mut self, index: usize, ticket: Ticket) {
        let (client, engine) = (&mut self.clients[index], &mut self.engine);
        let board = &engine.context.board;
        let envelope = board
            .begin_request(Service::FsServer, RequestKey::new(client.id.0, ticket))
            .and_then(|()| client.ring.request::<Envelope>(ticket, &mut self.request))
            .inspect(|envelope| board.trace(Service::FsServer, &envelope.request));
        if let Ok(Envelope { request: Request::Sync, .. }) = envelope {
            client.syncing = Some(engine.volume.cache().last_change());
        } else {
            let reply = run(engine, client, ticket, envelope).and_then(|reply| {
                engine.commit_synchronous(Answer { client: client.id, ticket, reply })
            });
            if let Err(fault) = &reply
                && fault.is_corruption()
            {
                engine.fail_unless(Err(fault.clone()));
            }
            self.complete(index, ticket, &reply);
            self.raise_events();
            self.engine.reclaim();
            self.engine.volume.cache().start_write_back();
        }
        self.engine.context.board.end_request(Service::FsServer);
    }

    /// Answers the syncs that are done, and seals a transaction if a sync or the clock needs it.
    /// Syncs that arrive during a commit share the next one.
    fn tend_commits(&mut self) -> bool {
        self.seen_from_below = self.block_ring.completed();
        self.engine.volume.cache().reap();
        let mut has_worked = false;
        let mut wants_seal = false;
        for index in 0..self.clients.len() {
            let Some(stamp) = self.clients[index].syncing else { continue };
            let failure = self.engine.context.board.failure();
            let cache = self.engine.volume.cache();
            if failure.is_some() || cache.is_durable(stamp) {
                self.clients[index].syncing = None;
                let ticket = self.clients[index].ring.completed();
                self.complete(index, ticket, &failure.map_or(Ok(Reply::Done), Err));
                has_worked = true;
            } else {
                wants_seal |= !cache.is_sealed(stamp);
            }
        }
        let cache = self.engine.volume.cache();
        // While a commit is under way, its end wakes the server.
        self.seal_in = if cache.is_committing() { None } else { cache.time_until_seal() };
        if self.seal_in.is_some_and(|time| wants_seal || time.is_zero()) {
            let sealed = self.engine.seal();
            self.engine.fail_unless(sealed);
            has_worked = true;
        }
        has_worked
    }

    fn report(&mut self) {
        self.engine.volume.cache().report_counters();
        let context = &self.engine.context;
        if !self.has_reported_failure
            && let Some(fault) = context.board.failure()
        {
            self.has_reported_failure = true;
            context.host.notice(Notice::Warning(format!("the volume is now read-only: {fault}")));
        }
    }
}

/// Runs the steps that a request has left.
fn run(
    engine: &mut Engine,
    client: &Client,
    ticket: Ticket,
    envelope: Result<Envelope>,
) -> Result<Reply> {
    loop {
        let partial =
            engine.next.partial.filter(|it| (it.client, it.ticket) == (client.id, ticket));
        let Envelope { caller, request } = envelope.clone()?;
        let outcome = engine.step(caller, |engine| {
            let (done_bytes, end) = partial.map_or((0, 0), |it| (it.done_bytes, it.end));
            let ring = &client.ring;
            let call = Call { engine, client: client.id, ring, caller, done_bytes, end };
            match call.dispatch(request)? {
                Outcome::Reply(reply) => {
                    engine.next.partial = None;
                    engine.answer = Some(Answer { client: client.id, ticket, reply });
                }
                Outcome::Partial { done_bytes, end } => {
                    engine.next.partial =
                        Some(Partial { client: client.id, ticket, done_bytes, end });
                }
            }
            Ok(())
        });
        match (outcome, engine.answer.take(), request, partial) {
            (Ok(()), Some(answer), ..) => return Ok(answer.reply),
            (Ok(()), None, ..) => engine.volume.cache().start_write_back(),
            (
                Err(_),
                _,
                Request::Write { .. },
                Some(Partial { done_bytes: len @ 1.., end, .. }),
            ) => {
                return Ok(Reply::Written { len, end });
            }
            (Err(fault), ..) => return Err(fault),
        }
    }
}

impl Server for FsServer {
    fn poll(&mut self) -> bool {
        let mut has_worked = false;
        for index in 0..self.clients.len() {
            for _ in 0..TURN_REQUESTS {
                let Some(ticket) = self.clients[index].next_request() else { break };
                self.serve(index, ticket);
                has_worked = true;
            }
        }
        has_worked |= self.tend_commits();
        self.report();
        has_worked
    }

    fn has_work(&self) -> bool {
        self.clients.iter().any(|client| client.next_request().is_some())
            || self.block_ring.completed() != self.seen_from_below
    }

    fn prepare_to_sleep(&self) -> Option<Duration> {
        self.clients.iter().for_each(|client| client.ring.announce_server_sleep());
        self.seal_in
    }
}
