//! A client of the workload. It only submits and waits: the [`Referee`](super::referee) judges.
//!
//! A non-blocking client works as the FUSE gateway does. It mixes requests that may be deferred with
//! those that may not, lets later ones pass, and repeats a request at the ring's next event.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use keelfs_base::{Credentials, Errno};
use keelfs_client::{Channel, Transport};
use keelfs_wire::file::{BlockingPolicy, ClientId, Reply};

use super::link::SimTransport;
use super::machine::{Doom, Machine};
use super::model::Actor;
use super::ops::Op;
use super::referee::SharedReferee;
use super::task::block_until;
use super::view::Inspector;

/// With less room than this in sight, a `statfs` goes before each change.
const AMPLE_BLOCKS: u64 = 1000;
/// A non-blocking client insists on one request in this many, so none is deferred for ever.
const REQUESTS_PER_INSISTENCE: u32 = 5;

pub struct Client<'a> {
    machine: &'a Machine,
    referee: SharedReferee,
    link: Arc<SimTransport>,
    channel: Channel,
    pub actor: Actor,
    /// Decides which requests may be deferred. Without it, none may.
    pub nonblocking: Option<Rng>,
    in_flight: VecDeque<Op>,
    /// What must be repeated, each once the ring's events have moved on from its count.
    deferred: VecDeque<(Op, u32)>,
    /// It has been told to die, so it may.
    is_doomed: bool,
}

impl<'a> Client<'a> {
    pub fn new(machine: &'a Machine, referee: SharedReferee, caller: Credentials) -> Self {
        let link = machine.attach();
        referee.borrow_mut().welcome(link.clone());
        let (mut channel, actor) = (Channel::new(link.clone()), Actor { client: link.id, caller });
        channel.set_caller(caller);
        let (nonblocking, in_flight, deferred, is_doomed) = Default::default();
        Self { machine, referee, link, channel, actor, nonblocking, in_flight, deferred, is_doomed }
    }

    /// Submits all of `ops` without waiting, as far as the ring has room, and then waits.
    pub fn perform(&mut self, ops: &[Op]) {
        self.submit_all(ops);
        loop {
            if let Some((op, seen)) = self.deferred.pop_front() {
                self.await_event(seen);
                self.submit_all(&[op]);
            } else if !self.take_reply() {
                return;
            }
        }
    }

    /// Like [`Self::perform`], for an operation that may fail halfway.
    pub fn perform_alone(&mut self, op: &Op) {
        self.take_floor();
        self.perform(std::slice::from_ref(op));
        if self.referee.borrow().has_doubt() {
            self.inspect(None);
        }
        self.referee.borrow_mut().floor = None;
    }

    /// Compares the whole volume with the model, the open files too.
    pub fn audit(&mut self) {
        self.take_floor();
        self.inspect(None);
        self.referee.borrow_mut().floor = None;
    }

    /// Submits `ops`, and dies with its files open once fs-server has taken `steps` or is done.
    pub fn die(mut self, ops: &[Op], steps: u32, takes_server: bool) {
        let id = self.actor.client;
        if takes_server {
            self.take_floor();
        }
        self.submit_all(ops);
        self.await_floor();
        self.is_doomed = true;
        self.machine.dooms.borrow_mut().push(Doom { link: self.link.clone(), steps, takes_server });
        while self.take_reply() {}
        if takes_server && self.link.is_cut() {
            self.referee.borrow_mut().died_with_server(id);
            self.inspect(Some(id));
        } else {
            self.link.die();
            block_until(|| !self.referee.borrow().knows(id));
        }
        self.referee.borrow_mut().floor.take_if(|holder| *holder == id);
    }

    fn inspect(&self, gone: Option<ClientId>) {
        let open: Vec<_> = self.referee.borrow().open_files(gone).into_keys().collect();
        let seen = Inspector::visit(self.machine, |inspector| inspector.view(&open));
        self.referee.borrow_mut().settle(&seen.unwrap_or_else(|| self.suite_ended()), gone);
    }

    fn suite_ended(&self) -> ! {
        panic!("the suite has ended: {:?}", self.machine.ended.borrow())
    }

    fn await_event(&self, seen: u32) {
        while self.link.ring().events() == seen {
            self.link.wait_for_event(seen, Duration::MAX).unwrap_or_else(|_| self.suite_ended());
        }
    }

    fn await_floor(&self) {
        block_until(|| self.referee.borrow().floor.is_none_or(|it| it == self.actor.client));
    }

    fn take_floor(&self) {
        self.await_floor();
        self.referee.borrow_mut().floor = Some(self.actor.client);
        let is_none_doomed = || self.machine.dooms.borrow().iter().all(|doom| doom.link.is_dead());
        block_until(|| self.referee.borrow().is_quiet() && is_none_doomed());
    }

    fn submit_all(&mut self, ops: &[Op]) {
        for op in ops {
            if op.may_take_space() && !self.referee.borrow().room.has(AMPLE_BLOCKS) {
                self.submit(&Op::StatVolume);
            }
            self.submit(op);
        }
    }

    fn submit(&mut self, op: &Op) {
        let (len, bytes) = op.payload();
        let buffer = loop {
            match self.channel.reserve(len) {
                Some(buffer) => break buffer,
                None => assert!(self.take_reply()),
            }
        };
        self.channel.buffer_mut(buffer)[..bytes.len()].copy_from_slice(bytes);
        self.await_floor();
        let lot = self.nonblocking.as_mut().map(|rng| rng.u32(..REQUESTS_PER_INSISTENCE));
        let policy = lot.is_some_and(|lot| lot > 0).then_some(BlockingPolicy::NoWait);
        self.referee.borrow_mut().announce(self.actor, op.clone(), buffer, policy);
        self.channel.submit_with(op.request(buffer), policy).unwrap();
        self.in_flight.push_back(op.clone());
    }

    /// Returns whether there was one to wait for.
    fn take_reply(&mut self) -> bool {
        let Some((reply, op)) = self.channel.next_reply().zip(self.in_flight.pop_front()) else {
            return false;
        };
        match reply {
            Err(error) if error.errno() == Errno::ENOTCONN && !self.is_doomed => self.suite_ended(),
            Ok(Reply::WouldBlock { events }) => self.deferred.push_back((op, events)),
            _ => {}
        }
        true
    }
}
