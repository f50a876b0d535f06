//! The supervising loop: starts the servers, replaces those that die, and shuts them down.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use keelfs_base::{Errno, Error, Printable, Result, about, printable};
use keelfs_sandbox::Child;
use keelfs_wire::admin::{Reply, Status};
use keelfs_wire::{Notice, Service};
use slog::{info, warn};

use super::connection::Connections;
use super::gateway::Mount;
use super::process::Launcher;
use super::resources::Resources;
use super::restart_policy::{Cause, Death, Decision};
use super::slot::{HEARTBEAT_INTERVAL, Incarnation, Outage, Slot};
use super::volumes::Volumes;
use super::{Config, Event, connection::Answer};
use crate::control::{Descriptor, Member, Order, Report};
use crate::limits::{self, ReservedDescriptors};
use crate::listener::Listener;

/// A start takes eight at its peak. The dead server's three may not be closed by then.
const START_DESCRIPTORS: usize = 9;
/// How long the end of a suite waits for the last thread of a dead gateway.
const LINGER_TIME: Duration = Duration::from_millis(200);

#[derive(PartialEq, Eq)]
pub(super) enum Phase {
    Serving,
    /// The servers are being killed, to boot again from the disk.
    PowerCut,
    /// The servers are being killed for good.
    Ending(Result<()>),
}

impl Phase {
    /// How many of the members it is about. A mount stays through a power cut.
    fn members(&self) -> usize {
        if *self == Self::PowerCut { Service::ALL.len() } else { Member::ALL.len() }
    }
}

pub(super) struct Supervisor {
    pub config: Config,
    pub resources: Resources,
    /// By [`Member::index`].
    pub slots: [Slot; 4],
    pub mount: Option<Mount>,
    /// How the mount ended, once it has.
    pub mount_outcome: Result<()>,
    /// Dead gateways that have not left the kernel yet.
    lingering: Vec<Child>,
    pub volumes: Volumes,
    pub phase: Phase,
    /// Every fs-server is told to shut down, until one has done it.
    pub stopping: bool,
    pub connections: Connections,
    /// Answered once every member is serving.
    pub awaiting_service: Vec<Sender<Answer>>,
    launcher: Launcher,
    /// Held while every server runs, and given up for a start.
    reserved: ReservedDescriptors,
    events: Sender<Event>,
    /// Told when the suite serves for the first time.
    starter: Option<Sender<()>>,
    listener: Option<Listener>,
}

impl Supervisor {
    pub fn new(
        config: Config,
        resources: Resources,
        launcher: Launcher,
        events: Sender<Event>,
        starter: Sender<()>,
    ) -> Self {
        let connections = Connections::new(events.clone(), config.log.clone());
        Self {
            config,
            resources,
            slots: Default::default(),
            mount: None,
            mount_outcome: Ok(()),
            lingering: Vec::new(),
            volumes: Volumes::default(),
            phase: Phase::Serving,
            stopping: false,
            connections,
            awaiting_service: Vec::new(),
            launcher,
            reserved: ReservedDescriptors::default(),
            events,
            starter: Some(starter),
            listener: None,
        }
    }

    pub fn run(mut self, events: Receiver<Event>) -> Result<Status> {
        self.boot();
        let mut next_beat = Instant::now() + HEARTBEAT_INTERVAL;
        loop {
            if self.slots[..self.phase.members()].iter().all(|slot| slot.current.is_none()) {
                match &self.phase {
                    Phase::Serving => {}
                    Phase::PowerCut => {
                        self.restore_power();
                        continue;
                    }
                    Phase::Ending(outcome) => {
                        let outcome = outcome.clone();
                        return self.close(outcome);
                    }
                }
            }
            let starts = self.slots.iter().filter_map(|slot| slot.start_at);
            if let Ok(event) = events.recv_deadline(starts.fold(next_beat, Instant::min)) {
                self.handle(event);
            }
            if Instant::now() >= next_beat {
                next_beat = Instant::now() + HEARTBEAT_INTERVAL;
                self.beat();
            }
            self.start_those_due();
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Report(member, report) => self.hear(member, report),
            Event::Exited { member, trouble } => self.reap(member, trouble),
            Event::Listening(listener) => self.listener = Some(listener),
            // With one left over, the next to come can be accepted and told why it is refused.
            Event::Connected(socket) => self.connections.add(socket, self.check_room(1)),
            Event::Request { from, request, answer } => self.answer(from, request, answer),
            Event::Disconnected(connection) => self.disconnect(connection),
            Event::Mount(mounted, starter) => self.take_mount(mounted, starter),
            Event::FinishMount(finisher) => self.finish_mount(finisher),
            Event::Join(suite, mount) => self.volumes.add(&self.resources.image, suite, mount),
            Event::Abort => {
                self.volumes.tell(|| Event::Abort);
                self.end(Err(Errno::EINTR.into()));
            }
            Event::Stop => {
                self.volumes.tell(|| Event::Stop);
                self.stopping = true;
                self.order(Member::FS_SERVER, Order::Shutdown, Vec::new());
            }
        }
    }

    /// Starts all three side by side. Each waits on its ring for the one below.
    fn boot(&mut self) {
        self.slots[..Service::ALL.len()]
            .iter_mut()
            .for_each(|slot| slot.start_at = Some(Instant::now()));
        self.start_those_due();
    }

    fn start_those_due(&mut self) {
        for member in Member::ALL {
            let start_at = &mut self.slots[member.index()].start_at;
            if start_at.take_if(|start_at| *start_at <= Instant::now()).is_some() {
                self.start(member);
            }
        }
    }

    fn start(&mut self, member: Member) {
        self.reserved.release();
        let (shared, is_to_end) = match (member, &self.mount) {
            (Member::Server(service), _) => {
                let shared = self.resources.share(service, &self.config).map_err(Error::from);
                (shared, self.stopping && service == Service::FsServer)
            }
            (Member::Gateway, Some(mount)) => {
                (mount.share(&self.resources, &self.config), mount.finisher.is_some())
            }
            (Member::Gateway, None) => return,
        };
        let events = self.events.clone();
        match shared.and_then(|(role, given)| self.launcher.spawn(member, role, given, events)) {
            Ok(process) => {
                if is_to_end {
                    process.order(Order::Shutdown, Vec::new());
                }
                self.slots[member.index()].current = Some(Incarnation::new(process));
            }
            Err(error) => {
                let cause = Cause::from(error);
                let lifetime = Duration::ZERO;
                self.judge(member, Death { cause, request: None, lifetime, was_ready: false });
            }
        }
    }

    /// Fails unless a restart would still have what it needs, with `descriptors` more in use.
    pub fn check_room(&self, descriptors: usize) -> Result<()> {
        let missing = START_DESCRIPTORS - self.reserved.count();
        let room =
            ReservedDescriptors::check(descriptors + missing).and_then(|()| limits::check_memory());
        room.map_err(|error| about("the services have no room for another client", error))
    }

    pub fn order(&self, member: Member, order: Order, descriptors: Vec<Descriptor>) {
        if let Some(current) = &self.slots[member.index()].current {
            current.process.order(order, descriptors);
        }
    }

    fn beat(&mut self) {
        self.reap_lingering();
        self.slots.iter_mut().filter_map(|slot| slot.current.as_mut()).for_each(Incarnation::beat);
    }

    fn reap_lingering(&mut self) {
        self.lingering.retain(|child| child.try_reap().is_none());
    }

    fn hear(&mut self, member: Member, report: Report) {
        let Slot { current: Some(current), outage, .. } = &mut self.slots[member.index()] else {
            return;
        };
        let log = &self.config.log;
        match report {
            Report::Confined(enforced) => current.enforced = enforced,
            Report::Ready => {
                current.ready = true;
                if let Some(Outage { since, cause, notes }) = outage.take() {
                    let milliseconds = since.elapsed().as_secs_f64() * 1000.0;
                    let notes: String = notes.iter().map(|note| format!("; {note}")).collect();
                    info!(log, "{member} {cause}; restarted in {milliseconds:.1} ms{notes}");
                }
                self.announce_if_serving();
            }
            Report::Notice(Notice::Recovered(what)) => {
                let what = Printable(what.as_bytes());
                match outage {
                    Some(outage) => outage.notes.push(what.to_string()),
                    None => info!(log, "{member} {what}"),
                }
            }
            Report::Notice(Notice::Warning(text)) => warn!(log, "{}", Printable(text.as_bytes())),
            Report::Pong { healthy } => current.pong(healthy),
            Report::AtFailpoint(point) => current.cause = Some(Cause::Failpoint(point)),
            Report::Crashing(how) => current.cause = Some(how.into()),
            Report::Refused(error) => self.end(Err(error)),
            Report::ShutDown(outcome) => self.end(outcome),
            Report::MountFinished => {
                let finisher = self.mount.as_mut().and_then(|mount| mount.finisher.take());
                finisher.into_iter().for_each(|finisher| drop(finisher.send(Ok(true))));
            }
            Report::Unmounted => self.drop_mount(Ok(())),
            Report::AskedToStop => self.config.stop_request.make(),
        }
    }

    pub fn announce_if_serving(&mut self) {
        let members = Service::ALL.len() + usize::from(self.mount.is_some());
        if self.phase == Phase::Serving && self.slots[..members].iter().all(Slot::is_serving) {
            let _ = self.reserved.fill(START_DESCRIPTORS);
            self.connections.settle();
            if let Some(starter) = self.starter.take() {
                let _ = starter.send(());
            }
            if let Some(starter) = self.mount.as_mut().and_then(|mount| mount.starter.take()) {
                let _ = starter.send(Ok(()));
            }
            for waiter in self.awaiting_service.drain(..) {
                let _ = waiter.send(Ok((Reply::Done, Vec::new())));
            }
        }
    }

    fn reap(&mut self, member: Member, trouble: Option<Error>) {
        let Some(dead) = self.slots[member.index()].current.take() else { return };
        self.reap_lingering();
        let request = match member {
            Member::Server(service) => self.resources.control_page.take_current_request(service),
            Member::Gateway => self.mount.as_mut().and_then(Mount::take_current_request),
        };
        let death = dead.reap(trouble, request, &mut self.lingering);
        match (member, &self.phase, &self.mount) {
            (_, Phase::Ending(_), _) | (Member::Gateway, _, None) => return,
            (Member::Server(service), ..) => self.resources.tidy_after(service),
            (Member::Gateway, _, Some(mount))
                if mount.starter.is_none() && !mount.mounted.config.kernel_resends =>
            {
                let why = "Linux before 6.9 cannot send its requests to a successor";
                return self
                    .give_up(member, format!("{member} died: it {}, and {why}", death.cause));
            }
            (Member::Gateway, ..) => {}
        }
        if self.phase == Phase::Serving || member == Member::Gateway {
            self.connections.unsettle();
            self.judge(member, death);
        }
    }

    fn judge(&mut self, member: Member, death: Death) {
        let slot = &mut self.slots[member.index()];
        let is_starved = matches!(death.cause, Cause::Starved(_));
        if is_starved {
            self.connections.turn_away_newcomers();
        } else if let Some(Outage { cause, .. }) = slot.outage.take() {
            info!(self.config.log, "{member} {cause}; its successor died while starting");
        }
        let (since, mut notes) = (Instant::now(), Vec::new());
        match slot.record.judge(&death) {
            Decision::Restart { pause, .. } if is_starved => {
                slot.start_at = Some(since + pause);
                if let Some(outage) = &mut slot.outage {
                    outage.notes = vec![format!("at first it {}", death.cause)];
                }
            }
            Decision::GiveUp { .. } if is_starved => {
                self.give_up(member, format!("{member} {}", death.cause));
            }
            Decision::Restart { pause, poison } => {
                if let Some(request) = poison {
                    match (member, &self.mount) {
                        (Member::Server(service), _) => {
                            self.resources.control_page.poison(service, request)
                        }
                        (Member::Gateway, mount) => mount.iter().for_each(Mount::poison_suspect),
                    }
                    notes.push("one request did this three times, and now fails".into());
                }
                slot.restarts += 1;
                slot.start_at = Some(since + pause);
                slot.outage = Some(Outage { since, cause: death.cause, notes });
            }
            Decision::GiveUp { crashes } => {
                let cause = format!("gave up after {crashes} restarts: {member} {}", death.cause);
                self.give_up(member, cause);
            }
        }
    }

    /// Without a gateway, the servers can still leave a clean image.
    fn give_up(&mut self, member: Member, cause: String) {
        let failure = Err(Error::new(Errno::EIO, cause));
        if member == Member::Gateway { self.drop_mount(failure) } else { self.end(failure) }
    }

    /// Kills the members that the phase is about, and starts no successors.
    pub fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        for slot in &mut self.slots[..self.phase.members()] {
            (slot.start_at, slot.outage) = (None, None);
            slot.kill();
        }
    }

    fn restore_power(&mut self) {
        let writes = match self.resources.cut_power(&self.config) {
            Ok(None) => String::new(),
            Ok(Some(1)) => " and 1 unflushed write".into(),
            Ok(Some(count)) => format!(" and {count} unflushed writes"),
            Err(error) => return self.end(Err(about("cannot boot after the crash", error))),
        };
        info!(self.config.log, "lost all memory{writes}; booting from the disk");
        self.slots[..Service::ALL.len()].iter_mut().for_each(|slot| slot.restarts += 1);
        self.phase = Phase::Serving;
        self.boot();
    }

    fn end(&mut self, outcome: Result<()>) {
        if !matches!(self.phase, Phase::Ending(_)) {
            self.enter(Phase::Ending(outcome));
        }
    }

    /// Lets go of the socket and the image, and only then tells those who asked for the stop.
    fn close(mut self, outcome: Result<()>) -> Result<Status> {
        let start = Instant::now();
        while !self.lingering.is_empty() && start.elapsed() < LINGER_TIME {
            self.mount.iter().for_each(|mount| mount.mounted.device.refuse_requests());
            std::thread::sleep(LINGER_TIME / 1000);
            self.reap_lingering();
        }
        let status = self.status();
        let outcome = outcome.and(self.resources.control_page.failure().map_or(Ok(()), Err));
        let name = printable(&self.config.image);
        let is_on_layer = self.config.within.as_ref().is_some_and(|it| it.base().is_some());
        let outcome = outcome.map_err(|error| match self.starter {
            // Its file has no name yet that the user would know.
            None if self.config.options.building => {
                about("the new volume was not shut down cleanly", error)
            }
            None if !self.config.options.read_only && !is_on_layer => {
                about(format_args!("{name} was not shut down cleanly"), error)
            }
            _ => about(name, error),
        });
        let outcome = self.volumes.stop(outcome, &self.config.log);
        drop((self.listener, self.resources));
        self.connections.close(&outcome);
        outcome.map(|()| status)
    }
}
