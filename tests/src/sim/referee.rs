//! Judging every reply as fs-server gives it. That is the order in which the model must apply
//! the operations of all clients, whether or not a client lives to read its reply.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use keelfs_base::{Errno, Ino, Result};
use keelfs_client::Transport;
use keelfs_wire::file::{BlockingPolicy, ClientId, OpenFlags, Reply};
use keelfs_wire::{Span, Ticket};

use super::Tally;
use super::defects::Defects;
use super::history::{History, Moment, Steps, differences, shortened};
use super::images::Profile;
use super::link::SimTransport;
use super::machine::{Machine, Witness};
use super::model::{Actor, Handles, Model, NodeId, Said, Tree, View};
use super::ops::{Bytes, HandleOp, Op};
use super::pages::Pages;
use super::room::{Need, Room};
use super::view::open_name;

pub type SharedReferee = Rc<RefCell<Referee>>;

struct Pending {
    ticket: Ticket,
    actor: Actor,
    op: Op,
    buffer: Span,
    policy: Option<BlockingPolicy>,
}

/// When a client's oldest request became that.
#[derive(Clone, Copy, Default)]
struct Since {
    turn: usize,
    excuses: u64,
}

struct Queue {
    link: Arc<SimTransport>,
    pending: VecDeque<Pending>,
    since: Since,
}

pub struct Referee {
    pub model: Model,
    pub history: History,
    pub room: Room,
    pub tally: Tally,
    /// The one client that may submit, because what it does may end in doubt.
    pub floor: Option<ClientId>,
    /// An operation that may have had none, some or all of its effect. Only a look can tell.
    doubt: Option<(Actor, Op)>,
    queues: BTreeMap<ClientId, Queue>,
    defects: Rc<RefCell<Defects>>,
}

impl Witness for RefCell<Referee> {
    fn look(&self) {
        self.borrow_mut().look();
    }

    fn orphan_stuck(&self) {
        self.borrow_mut().room.doubt();
    }

    fn client_gone(&self, id: ClientId) {
        self.borrow_mut().client_gone(id);
    }
}

impl Referee {
    pub fn new(profile: &'static Profile) -> SharedReferee {
        let tree = Tree::new(profile);
        Rc::new(RefCell::new(Self {
            history: History::new(tree.clone()),
            model: Model { profile, tree, handles: Handles::default() },
            room: Room::default(),
            tally: Tally::default(),
            floor: None,
            doubt: None,
            queues: BTreeMap::new(),
            defects: Rc::default(),
        }))
    }

    pub fn watch(this: &SharedReferee, machine: &Machine) {
        this.borrow_mut().defects = machine.disk.defects.clone();
        machine.witness.replace(Some(this.clone()));
    }

    pub fn welcome(&mut self, link: Arc<SimTransport>) {
        self.queues.insert(link.id, Queue { link, pending: VecDeque::new(), since: self.now() });
    }

    fn now(&self) -> Since {
        Since { turn: self.history.last_turn(), excuses: self.defects.borrow().excuses }
    }

    /// The client is about to submit this.
    pub fn announce(&mut self, actor: Actor, op: Op, buffer: Span, policy: Option<BlockingPolicy>) {
        let now = self.now();
        let queue = self.queues.get_mut(&actor.client).unwrap();
        if queue.pending.is_empty() {
            queue.since = now;
        }
        queue.pending.push_back(Pending {
            ticket: queue.link.ring().submitted(),
            actor,
            op,
            buffer,
            policy,
        });
    }

    /// Whether nothing will happen to the model until somebody submits.
    pub fn is_quiet(&self) -> bool {
        self.queues.values().all(|queue| queue.pending.is_empty() && !queue.link.is_dead())
    }

    pub fn knows(&self, id: ClientId) -> bool {
        self.queues.contains_key(&id)
    }

    fn look(&mut self) {
        let is_answered = |queue: &&mut Queue| {
            queue.pending.front().is_some_and(|it| queue.link.ring().is_complete(it.ticket))
        };
        let Some(queue) = self.queues.values_mut().find(is_answered) else { return };
        let (pending, since) = (queue.pending.pop_front().unwrap(), queue.since);
        let (Pending { ticket, actor, op, buffer, policy }, ring) = (pending, queue.link.ring());
        let reply = ring.reply::<Reply>(ticket, &mut Vec::new());
        let said = reply.as_ref().map_err(Clone::clone).map(|reply| match (reply, &op) {
            (Reply::Length(len), Op::On(_, HandleOp::PipeWrite { .. })) => {
                Said::Length(*len as usize)
            }
            (Reply::Length(_), Op::DiscardFree) => Said::Done,
            (Reply::Length(len), _) => {
                let bytes = Span::new(ring.payload(buffer).unwrap().offset, *len as usize);
                Said::Bytes(Pages::new(&ring.region().to_vec(bytes)))
            }
            (Reply::Written { len, end }, _) => {
                Said::Written { len: *len as usize, end: *end as usize }
            }
            (Reply::Conflict(lock), _) => Said::Conflict(lock.is_some()),
            _ => Said::Done,
        });
        if let Ok(Reply::WouldBlock { .. }) = reply {
            // Nothing has been done, so the model stays as it is.
            assert!(policy.is_some(), "{op:?} by {actor:?} was deferred, and is blocking");
            self.tally.late_replies += 1;
        } else {
            self.judge(actor, &op, said, since);
        }
        match (reply, op) {
            (Ok(Reply::Stat(stat) | Reply::Pipe(stat, _)), Op::Open { slot, .. }) => {
                self.model.handles.set_ino((actor.client, slot), stat.ino);
            }
            (Ok(Reply::Volume(volume)), _) => self.room.observe(self.model.profile, &volume),
            (Ok(Reply::Done), Op::Sync) => {
                self.history.synced = self.history.synced.max(since.turn)
            }
            _ => {}
        }
        self.queues.get_mut(&actor.client).unwrap().since = self.now();
    }

    fn judge(&mut self, actor: Actor, op: &Op, said: Result<Said>, since: Since) {
        self.tally.operations += u64::from(!matches!(op, Op::StatVolume));
        let has_excuse = op.needs_disk() && self.now().excuses > since.excuses;
        let mut next = self.model.clone();
        match (&said, next.apply(actor, op)) {
            (Ok(said), Ok(expected)) if *said == expected => self.advance(actor, op, next),
            (Err(error), Err(expected)) if error.errno() == expected => {}
            (Ok(Said::Written { len, end }), Ok(Said::Written { len: whole, end: whole_end }))
                if (1..whole).contains(len) && end - len == whole_end - whole =>
            {
                if !has_excuse {
                    self.assert_lack(actor, op, *len, &said);
                }
                let Op::On(slot, HandleOp::Write { offset, bytes }) = op else { unreachable!() };
                let bytes = Bytes(bytes.0[..*len].into());
                let part = Op::On(*slot, HandleOp::Write { offset: *offset, bytes });
                let mut next = self.model.clone();
                next.apply(actor, &part).unwrap();
                self.advance(actor, &part, next);
            }
            (Err(error), Ok(_)) if error.errno() == Errno::ENOSPC => {
                self.assert_lack(actor, op, 0, &said);
                self.fail(actor, op);
            }
            // It has passed the close of its handle, which was deferred. The file is made first.
            (Err(error), Err(Errno::EBADF))
                if error.errno() == Errno::ENOSPC && matches!(op, Op::Open { .. }) =>
            {
                self.assert_lack(actor, op, 0, &said);
            }
            (Err(error), _) if error.errno() == Errno::EIO && has_excuse => self.fail(actor, op),
            (said, expected) => {
                let op = shortened(&format!("{op:?}"));
                panic!("{op} by {actor:?} gave {said:?}, and the model {expected:?}");
            }
        }
    }

    /// The operation ran out of space, a write after `done_bytes`. That must be true.
    fn assert_lack(&mut self, actor: Actor, op: &Op, done_bytes: usize, said: &Result<Said>) {
        let (mut model, mut room) = (self.model.clone(), self.room);
        let mut rest = op.clone();
        if let (1.., Op::On(slot, HandleOp::Write { offset, bytes })) = (done_bytes, op) {
            let part = |offset, bytes: &[u8]| {
                Op::On(*slot, HandleOp::Write { offset, bytes: Bytes(bytes.into()) })
            };
            let done = part(*offset, &bytes.0[..done_bytes]);
            room.spend(Need::of(&model, actor, &done, usize::MAX), true);
            model.apply(actor, &done).unwrap();
            rest = part(offset.map(|offset| offset + done_bytes), &bytes.0[done_bytes..]);
        }
        let need = Need::of(&model, actor, &rest, 1);
        assert!(
            room.may_lack(actor.caller, need),
            "a false lack of space: {} by {actor:?} gave {said:?}, with {need:?} and {room:?}",
            shortened(&format!("{op:?}"))
        );
        self.tally.refusals += 1;
    }

    fn fail(&mut self, actor: Actor, op: &Op) {
        if op.can_fail_halfway() {
            assert_eq!(self.floor, Some(actor.client), "{op:?} failed with room to spare");
            self.doubt = Some((actor, op.clone()));
        }
    }

    fn advance(&mut self, actor: Actor, op: &Op, next: Model) {
        if !next.tree.is_clone_of(&self.model.tree) {
            self.spend(actor, op);
            self.history.push(vec![Moment::new(next.tree.clone(), self.steps(actor, op))]);
        }
        self.model = next;
    }

    fn spend(&mut self, actor: Actor, op: &Op) {
        let may_split = matches!(op, Op::On(..)) && !self.model.profile.is_xv6();
        self.room.spend(Need::of(&self.model, actor, op, usize::MAX), may_split);
    }

    fn node_of(&self, actor: Actor, op: &Op) -> Option<NodeId> {
        match op {
            Op::On(slot, _) => self.model.handles.node((actor.client, *slot), OpenFlags::empty()),
            Op::Open { path, .. } => self.model.tree.find(actor.caller, path),
            _ => return None,
        }
        .ok()
    }

    fn steps(&self, actor: Actor, op: &Op) -> Option<Steps> {
        let (Op::On(_, change), node) = (op, self.node_of(actor, op)?) else { return None };
        let old = self.model.tree.inode(node).contents().ok()?.clone();
        let from = match change {
            HandleOp::Write { offset, .. } => Some(offset.unwrap_or(old.size())),
            HandleOp::Allocate { .. } => Some(old.size()),
            HandleOp::Punch { .. } => None,
            _ => return None,
        };
        Some(Steps { node, old, from })
    }

    /// Where an operation without a reply may have led.
    fn suppose(&self, actor: Actor, op: &Op) -> Option<Moment> {
        let mut next = self.model.clone();
        next.apply(actor, op).ok()?;
        Some(Moment::new(next.tree, self.steps(actor, op)))
    }

    fn client_gone(&mut self, id: ClientId) {
        if let Some(queue) = self.queues.remove(&id) {
            self.tally.client_deaths += u64::from(!queue.pending.is_empty());
            self.model.handles.close_all(id);
        }
    }

    /// The client and fs-server died together, so its oldest request is in doubt.
    pub fn died_with_server(&mut self, id: ClientId) {
        let oldest = self.queues.get(&id).and_then(|queue| queue.pending.front());
        self.doubt = oldest.map(|pending| (pending.actor, pending.op.clone()));
    }

    pub fn has_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// The files that clients other than `gone` have open, which a look must cover too.
    pub fn open_files(&self, gone: Option<ClientId>) -> BTreeMap<Ino, NodeId> {
        let mut handles = self.model.handles.clone();
        gone.inspect(|id| handles.close_all(*id));
        handles.open_files()
    }

    /// Compares the model with a look at the volume, which also settles any doubt.
    pub fn settle(&mut self, seen: &View, gone: Option<ClientId>) {
        let open = self.open_files(gone).into_iter().map(|(ino, node)| (open_name(ino), node));
        let (open, doubt): (Vec<_>, _) = (open.collect(), self.doubt.take());
        let untouched = Moment::new(self.model.tree.clone(), None);
        let supposed = doubt.as_ref().and_then(|(actor, op)| self.suppose(*actor, op));
        let mut tree = [Some(&untouched), supposed.as_ref()]
            .into_iter()
            .find_map(|moment| moment?.explain(seen, &open))
            .unwrap_or_else(|| {
                let expected =
                    untouched.tree.view(&[untouched.tree.paths(), open.clone()].concat());
                let doubt = shortened(&format!("{doubt:?}"));
                panic!("{}in doubt was: {doubt}", differences(seen, &expected))
            });
        if let Some((actor, op)) = doubt {
            self.spend(actor, &op);
            if let Some(node) = self.node_of(actor, &op) {
                tree.doubt_backing(self.model.profile, node..node + 1);
            }
            let turn = supposed.into_iter().chain([Moment::new(tree.clone(), None)]);
            self.history.push(turn.collect());
            self.model.tree = tree;
        }
        gone.inspect(|id| self.client_gone(*id));
    }

    /// The whole suite has ended. Any one client's oldest request may have had its effect.
    pub fn suite_ended(&mut self) {
        let queues = std::mem::take(&mut self.queues);
        let oldest = queues.values().filter_map(|queue| queue.pending.front());
        let unanswered = oldest.map(|it| (it.actor, it.op.clone())).chain(self.doubt.take());
        let mut turn: Vec<_> =
            unanswered.filter_map(|(actor, op)| self.suppose(actor, &op)).collect();
        turn.push(Moment::new(self.model.tree.clone(), None));
        self.history.push(turn);
        (self.model.handles, self.floor, self.room) = Default::default();
    }

    /// Goes on from what a new suite has recovered.
    pub fn resume(&mut self, seen: &View) {
        let mut tree = self.history.explain(seen, self.history.synced, usize::MAX);
        if self.tally.operations > 0 {
            tree.doubt_backing(self.model.profile, tree.nodes());
        }
        self.history.push(vec![Moment::new(tree.clone(), None)]);
        self.model.tree = tree;
    }
}
