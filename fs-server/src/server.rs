//! The fs-server state machine: it takes requests from its clients in turn, and answers each
//! exactly once.
//!
//! One request runs at a time, and is answered before anything else is published. So after a
//! kill there is at most one request in doubt, and the last intent settles it: if that holds
//! its answer, the successor delivers it, and otherwise the request runs again.
//!
//! A request that would wait for a slow disk, or for a long truncation of its file, is *parked*
//! before it has had any effect. It stays in its ring, and runs again when the wait is over. Other
//! clients are served meanwhile.
//!
//! Nobody waits for a request that is *written behind*. While only such come, the server naps
//! between batches and does not poll. It runs them all before it shuts down.

use std::cell::Cell;
use std::time::Duration;

use keelfs_base::{Credentials, Result};
use keelfs_block_server::{Awaited, Link};
use keelfs_wire::control_page::RequestKey;
use keelfs_wire::file::{BlockingPolicy, ClientId, Envelope, RING, Reply, Request};
use keelfs_wire::{Context, Counter, Notice, Region, Ring, Server, Service, Ticket};

use crate::Options;
use crate::engine::{Blocker, Engine, PARKS_MAX, Partial, SavedReply, Stepped};
use crate::ops::{self, Call, Outcome};

/// How many requests a client gets before the next has its turn.
const TURN_REQUESTS: usize = 16;
/// After so many requests in a row that are written behind, the next is expected to be one too.
const BEHIND_STREAK_REQUESTS: u32 = 32;
/// The longest that such a request waits in its ring.
const NAP_TIME: Duration = Duration::from_millis(2);

struct Client {
    id: ClientId,
    ring: Ring,
    /// Its oldest request is a sync, which waits for this sequence number to be durable.
    syncing: Option<u64>,
    parked: Option<Blocker>,
    /// How often its oldest request has been parked.
    parks: u32,
    /// What the requests that it was told to repeat later are waiting for.
    deferred: Vec<Blocker>,
}

impl Client {
    /// A ring whose counters make no sense has no requests.
    #[inline]
    fn next_request(&self) -> Option<Ticket> {
        let ticket = self.ring.completed();
        let waiting = self.ring.submitted().0.wrapping_sub(ticket.0);
        let is_held = self.syncing.is_some() || self.parked.is_some();
        (!is_held && (1..=RING.slots as u64).contains(&waiting)).then_some(ticket)
    }
}

pub struct FsServer {
    engine: Engine,
    clients: Vec<Client>,
    /// Only watched, for replies since `seen_from_below`. The cache is its client.
    block_ring: Ring,
    seen_from_below: u64,
    has_reported_failure: bool,
    commit_in: Option<Duration>,
    /// How many requests have been written behind since one was waited for.
    behind_streak: u32,
    /// Whether one has been since the last sleep.
    has_run_behind: Cell<bool>,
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
        let has_reported_failure = context.control_page.has_failed();
        let (engine, answer) = Engine::start(link, context, cache, sessions, options)?;
        let mut server = Self {
            engine,
            clients: Vec::new(),
            seen_from_below: block_ring.answers(),
            block_ring,
            has_reported_failure,
            commit_in: None,
            behind_streak: 0,
            has_run_behind: Cell::new(false),
            request: Vec::new(),
            reply: Vec::new(),
        };
        clients.into_iter().for_each(|(id, ring)| server.attach(id, ring));
        server.resume(answer);
        Ok(server)
    }

    fn resume(&mut self, answer: Option<SavedReply>) {
        let waiting = |this: &Self, id, ticket| {
            this.clients.iter().position(|it| it.id == id && it.next_request() == Some(ticket))
        };
        if let Some(answer @ SavedReply { client, ticket, .. }) = answer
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
            self.clients.push(Client {
                id,
                ring,
                syncing: None,
                parked: None,
                parks: 0,
                deferred: Vec::new(),
            });
        }
    }

    /// Drops a client's unanswered requests, and closes its files.
    pub fn detach(&mut self, id: ClientId) {
        self.clients.retain(|client| client.id != id);
        self.close_abandoned();
    }

    /// Closes every file and leaves a clean image. A successor may be asked to do it again.
    pub fn shutdown(&mut self) -> Result<()> {
        self.run_what_is_behind();
        self.clients.clear();
        self.close_abandoned();
        self.engine.finish_backlog();
        if self.engine.next.has_stuck_orphans {
            self.engine.reclaim_orphans(false);
        }
        let result = self.engine.finish(false);
        self.engine.volume.cache().report_counters();
        result
    }

    /// The gateway looks at the control page between a submission and its answer, so it writes
    /// nothing behind that this does not find.
    fn run_what_is_behind(&mut self) {
        self.engine.context.control_page.announce_closing();
        self.clients.retain(|client| client.ring.has_client_bell());
        for index in 0..self.clients.len() {
            for _ in 0..RING.slots {
                (self.clients[index].parked, self.clients[index].parks) = (None, PARKS_MAX);
                let Some(ticket) = self.clients[index].next_request() else { break };
                self.serve(index, ticket);
            }
        }
    }

    fn close_abandoned(&mut self) {
        let is_gone = |id| !self.clients.iter().any(|client| client.id == id);
        let root = Credentials::default();
        for (client, handle) in self.engine.sessions.handles_of(is_gone) {
            let closed = self.engine.step(root, |engine| ops::close(engine, client, handle));
            self.engine.read_only_on_error(closed);
            self.engine.reclaim();
        }
        let unwatched = self.engine.step(root, |engine| {
            engine.sessions.unwatch(is_gone);
            Ok(())
        });
        self.engine.read_only_on_error(unwatched);
        self.raise_events();
    }

    fn complete(&mut self, index: usize, ticket: Ticket, reply: &Result<Reply>) {
        self.clients[index].parks = 0;
        let (context, ring) = (&self.engine.context, &self.clients[index].ring);
        // First, so that a client which has its reply finds it counted.
        if !ring.is_observer() {
            context.control_page.count(Counter::Requests, 1);
        }
        ring.complete_with_kill_points(&*context.host, ticket, reply, &mut self.reply);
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
        let is_alone = self.clients.len() == 1;
        let (client, engine) = (&mut self.clients[index], &mut self.engine);
        let control_page = &engine.context.control_page;
        let key = RequestKey::new(client.id.0, ticket);
        let begun = control_page.begin_request(Service::FsServer, key);
        let read = client.ring.request_and_rest(ticket, &mut self.request);
        let policy = read.as_ref().ok().and_then(|(_, policy)| *policy);
        let envelope: Result<Envelope> = begun.and(read).map(|(envelope, _)| envelope);
        let is_nonblocking = policy == Some(BlockingPolicy::NoWait);
        let forecast = match policy {
            Some(BlockingPolicy::WriteBehind(it)) if client.ring.has_client_bell() => Some(it),
            _ => None,
        };
        match (forecast, &envelope) {
            (Some(_), _) => {
                self.behind_streak = self.behind_streak.saturating_add(1);
                self.has_run_behind.set(true);
            }
            (None, Ok(Envelope { request: Request::Close { .. }, .. })) => {}
            (None, _) => self.behind_streak = 0,
        }
        if let (Ok(envelope), 0) = (&envelope, client.parks)
            && !client.ring.is_observer()
        {
            control_page.trace(Service::FsServer, &envelope.request);
        }
        if let Ok(Envelope { request: Request::Sync, .. }) = envelope {
            client.syncing = Some(engine.volume.cache().last_change());
        } else {
            let may_park = client.parks < PARKS_MAX && (is_nonblocking || !is_alone);
            engine.forecast = forecast;
            let outcome = run(engine, client, ticket, envelope, may_park);
            if let (Some(_), Err(error)) = (engine.forecast.take(), &outcome) {
                let subject = "a change that the mount had acknowledged could not be made";
                engine.read_only_on_error(Err(error.clone().about(subject)));
            }
            match outcome {
                Ok(Stepped::Done(reply)) => self.answer(index, ticket, Ok(reply)),
                Ok(Stepped::Parked(blocker)) => self.park(index, ticket, blocker, is_nonblocking),
                Err(error) => self.answer(index, ticket, Err(error)),
            }
        }
        self.engine.context.control_page.end_request(Service::FsServer);
    }

    fn answer(&mut self, index: usize, ticket: Ticket, reply: Result<Reply>) {
        let (client, engine) = (self.clients[index].id, &mut self.engine);
        let reply =
            reply.and_then(|reply| engine.commit_synchronous(SavedReply { client, ticket, reply }));
        if let Err(error) = &reply
            && error.is_corruption()
            && !self.clients[index].ring.is_observer()
        {
            engine.read_only_on_error(Err(error.clone()));
        }
        self.complete(index, ticket, &reply);
        self.raise_events();
        self.engine.reclaim();
        self.engine.volume.cache().start_write_back();
    }

    fn park(&mut self, index: usize, ticket: Ticket, blocker: Blocker, is_nonblocking: bool) {
        let client = &mut self.clients[index];
        if !is_nonblocking || client.deferred.len() == RING.slots {
            (client.parked, client.parks) = (Some(blocker), client.parks + 1);
            return;
        }
        if !client.deferred.contains(&blocker) {
            client.deferred.push(blocker);
        }
        let reply = Reply::WouldBlock { events: client.ring.events() };
        self.complete(index, ticket, &Ok(reply));
    }

    /// Lets the requests go on whose wait is over.
    fn unpark(&mut self) -> bool {
        let (engine, mut has_worked) = (&mut self.engine, false);
        for client in &mut self.clients {
            has_worked |= client.parked.take_if(|it| !engine.is_blocked_by(*it)).is_some();
            let before = client.deferred.len();
            client.deferred.retain(|it| engine.is_blocked_by(*it));
            if client.deferred.len() < before {
                client.ring.raise_event();
            }
        }
        has_worked
    }

    /// Answers the syncs that are done, and closes a transaction if a sync or the clock needs it.
    /// Syncs that arrive during a commit share the next one.
    fn poll_commits(&mut self) -> bool {
        self.seen_from_below = self.block_ring.answers();
        self.engine.volume.cache().reap();
        let mut has_worked = false;
        let mut wants_commit = false;
        for index in 0..self.clients.len() {
            let Some(sequence) = self.clients[index].syncing else { continue };
            let failure = self.engine.context.control_page.failure();
            let cache = self.engine.volume.cache();
            if failure.is_some() || cache.is_durable(sequence) {
                self.clients[index].syncing = None;
                let ticket = self.clients[index].ring.completed();
                self.complete(index, ticket, &failure.map_or(Ok(Reply::Done), Err));
                has_worked = true;
            } else {
                wants_commit |= !cache.is_in_closed_transaction(sequence);
            }
        }
        let cache = self.engine.volume.cache();
        // While a commit is under way, its end wakes the server.
        self.commit_in = if cache.is_committing() { None } else { cache.time_until_commit() };
        if self.commit_in.is_some_and(|time| wants_commit || time.is_zero()) {
            let closed = self.engine.close_transaction();
            self.engine.read_only_on_error(closed);
            has_worked = true;
        }
        has_worked
    }

    fn report(&mut self) {
        self.engine.volume.cache().report_counters();
        let context = &self.engine.context;
        if !self.has_reported_failure
            && let Some(error) = context.control_page.failure()
        {
            self.has_reported_failure = true;
            context.host.notice(Notice::Warning(format!("the volume is now read-only: {error}")));
        }
    }
}

/// Whether a request covers the whole volume. It must find no deletion half done.
fn is_volume_wide(request: &Request) -> bool {
    use Request::{Check, DiscardFree, EraseJournal, Scrub, Summarize};
    matches!(
        request,
        Check { .. } | DiscardFree { .. } | EraseJournal | Scrub { .. } | Summarize { .. }
    )
}

/// Runs the steps that a request has left. Only the first can be parked.
fn run(
    engine: &mut Engine,
    client: &Client,
    ticket: Ticket,
    envelope: Result<Envelope>,
    may_park: bool,
) -> Result<Stepped<Reply>> {
    let Envelope { caller, request } = envelope?;
    if is_volume_wide(&request) {
        engine.finish_backlog();
    }
    loop {
        let partial =
            engine.next.partial.filter(|it| (it.client, it.ticket) == (client.id, ticket));
        let may_park = may_park && partial.is_none() && !is_volume_wide(&request);
        let is_write = matches!(request, Request::Write { .. });
        if may_park && is_write && engine.volume.cache().is_awaiting(Awaited::Writes) {
            return Ok(Stepped::Parked(Blocker::Cache(Awaited::Writes)));
        }
        let outcome = engine.step_or_park(caller, may_park, |engine| {
            let (done_bytes, end) = partial.map_or((0, 0), |it| (it.done_bytes, it.end));
            let ring = &client.ring;
            let call = Call { engine, client: client.id, ring, caller, done_bytes, end };
            match call.dispatch(request)? {
                Outcome::Reply(reply) => {
                    engine.next.partial = None;
                    engine.answer = Some(SavedReply { client: client.id, ticket, reply });
                }
                Outcome::Partial { done_bytes, end } => {
                    engine.next.partial =
                        Some(Partial { client: client.id, ticket, done_bytes, end });
                }
            }
            Ok(())
        });
        match (outcome, engine.answer.take(), request, partial) {
            (Ok(Stepped::Parked(blocker)), ..) => return Ok(Stepped::Parked(blocker)),
            (Ok(_), Some(answer), ..) => return Ok(Stepped::Done(answer.reply)),
            (Ok(_), None, ..) => engine.volume.cache().start_write_back(),
            (
                Err(_),
                _,
                Request::Write { .. },
                Some(Partial { done_bytes: len @ 1.., end, .. }),
            ) if engine.forecast.is_none() => {
                return Ok(Stepped::Done(Reply::Written { len, end }));
            }
            (Err(error), ..) => return Err(error),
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
        has_worked |= self.poll_commits();
        has_worked |= self.engine.work_on_backlog();
        self.raise_events();
        has_worked |= self.unpark();
        self.report();
        has_worked
    }

    fn has_work(&self) -> bool {
        self.clients.iter().any(|client| client.next_request().is_some())
            || self.block_ring.answers() != self.seen_from_below
    }

    fn is_awaited(&self) -> bool {
        self.behind_streak < BEHIND_STREAK_REQUESTS
    }

    fn prepare_to_sleep(&self) -> Option<Duration> {
        if self.has_run_behind.take() && !self.is_awaited() {
            self.clients.iter().for_each(|client| client.ring.announce_server_nap());
            return Some(NAP_TIME);
        }
        self.clients.iter().for_each(|client| client.ring.announce_server_sleep());
        self.commit_in
    }
}
