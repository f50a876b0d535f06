//! The simulated machine and its supervisor: three servers, their clients, and a scheduler that
//! may switch tasks or kill a server at every step.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use keelfs_block_server::BlockServer;
use keelfs_disk_driver::DiskDriver;
use keelfs_fs_server::{FsServer, Options};
use keelfs_wire::file::{self, ClientId};
use keelfs_wire::wait::Poller;
use keelfs_wire::{
    Board, Context, Errno, Failpoint, Host, Limits, Memory, Notice, Result, Ring, Server, Service,
    Ticket, Timestamp, admin,
};
use libfs::Session;
use libfs::raw::Transport;

use super::Tally;
use super::disk::{Platter, SimDisk};
use super::task::{Pause, Task, pause};

/// If every task is blocked this many times in a row, nothing will ever happen.
const DEADLOCK_TURNS: u32 = 100_000;
/// No request takes this many steps, however large.
const RUNAWAY_STEPS: u64 = 20_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub seed: u64,
    pub cache_bytes: usize,
    pub options: Options,
    /// On average one step in this many kills a server. Zero is never.
    pub steps_per_kill: u32,
}

impl Settings {
    pub fn calm() -> Self {
        Self { seed: 0, cache_bytes: 1 << 20, options: Options::default(), steps_per_kill: 0 }
    }
}

/// A client's link. Cutting it is the client's death.
pub struct SimTransport {
    id: ClientId,
    ring: Ring,
    is_cut: AtomicBool,
}

impl SimTransport {
    pub fn cut(&self) {
        self.is_cut.store(true, Relaxed);
    }

    fn wait(&self, is_ready: impl Fn() -> bool) -> Result<()> {
        while !is_ready() {
            if self.is_cut.load(Relaxed) {
                return Err(Errno::ENOTCONN.into());
            }
            pause(Pause::Blocked);
        }
        Ok(())
    }
}

impl Transport for SimTransport {
    fn ring(&self) -> &Ring {
        &self.ring
    }

    fn notify(&self) {}

    fn wait_for_reply(&self, ticket: Ticket, _: &mut Poller) -> Result<()> {
        self.wait(|| self.ring.is_complete(ticket))
    }

    fn wait_for_event(&self, seen: u32, _: Duration) -> Result<()> {
        self.wait(|| self.ring.events() != seen)
    }

    fn admin(&self, _: &admin::Request) -> Result<admin::Reply> {
        Err(Errno::ENOSYS.into())
    }
}

/// What outlives the servers.
pub struct Machine {
    pub disk: SimDisk,
    pub board: Board,
    pub notices: RefCell<Vec<Notice>>,
    memory: Memory,
    options: Options,
    clock: Cell<Duration>,
    clients: RefCell<Vec<Arc<SimTransport>>>,
    is_started: [Cell<bool>; 3],
    is_stopping: Cell<bool>,
    /// Set when fs-server has shut down, or has refused the image.
    ended: RefCell<Option<Result<()>>>,
}

impl Machine {
    pub fn attach(&self) -> Arc<SimTransport> {
        let mut clients = self.clients.borrow_mut();
        let (id, ring) =
            (ClientId(clients.len() as u32 + 1), Ring::create("sim", file::RING).unwrap());
        let transport = Arc::new(SimTransport { id, ring, is_cut: AtomicBool::new(false) });
        clients.push(transport.clone());
        transport
    }

    pub fn session(&self) -> (Session, Arc<SimTransport>) {
        let transport = self.attach();
        let link = transport.clone();
        (libfs::raw::connect(&Session::options(), move || Ok(link.clone())).unwrap(), transport)
    }

    fn live_clients(&self) -> Vec<(ClientId, Ring)> {
        let clients = self.clients.borrow();
        let live = clients.iter().filter(|client| !client.is_cut.load(Relaxed));
        live.map(|client| (client.id, client.ring.clone())).collect()
    }

    fn run_server(self: Rc<Self>, service: Service) {
        let context = Context { host: self.clone(), board: self.board.clone() };
        let Memory { cache, disk_ring, block_ring, sessions } = self.memory.clone();
        match service {
            Service::DiskDriver => self.serve(
                service,
                DiskDriver::new(context, cache, disk_ring, self.disk.clone()),
                |_| None,
            ),
            Service::BlockServer => self.serve(
                service,
                BlockServer::start(context, cache, block_ring, disk_ring),
                |_| None,
            ),
            Service::FsServer => {
                let mut known: Vec<_> = self.live_clients().iter().map(|(id, _)| *id).collect();
                let started = FsServer::start(
                    context,
                    cache,
                    block_ring,
                    sessions,
                    self.options,
                    self.live_clients(),
                );
                match started {
                    Ok(server) => {
                        self.serve(service, server, |server| self.control(server, &mut known))
                    }
                    Err(fault) => *self.ended.borrow_mut() = Some(Err(fault)),
                }
            }
        }
    }

    /// What the supervisor's control channel does.
    fn control(&self, server: &mut FsServer, known: &mut Vec<ClientId>) -> Option<Result<()>> {
        let live = self.live_clients();
        for gone in known.iter().filter(|id| !live.iter().any(|(live, _)| live == *id)) {
            server.detach(*gone);
        }
        *known = live.iter().map(|(id, _)| *id).collect();
        live.into_iter().for_each(|(id, ring)| server.attach(id, ring));
        self.is_stopping.get().then(|| server.shutdown())
    }

    fn serve<S: Server>(
        &self,
        service: Service,
        mut server: S,
        mut control: impl FnMut(&mut S) -> Option<Result<()>>,
    ) {
        self.is_started[service as usize].set(true);
        loop {
            let mail = || (self.is_stopping.get(), self.live_count(), self.clients.borrow().len());
            let seen = mail();
            if let Some(result) = control(&mut server) {
                return *self.ended.borrow_mut() = Some(result);
            }
            if server.poll() {
                continue;
            }
            // Sleep exactly as a process would, so that a missed wake-up shows as a deadlock.
            let deadline = server.prepare_to_sleep().map(|time| self.clock.get() + time);
            pause(Pause::Blocked);
            while !server.has_work()
                && mail() == seen
                && deadline.is_none_or(|at| self.clock.get() < at)
            {
                pause(Pause::Blocked);
            }
        }
    }

    fn live_count(&self) -> usize {
        self.clients.borrow().iter().filter(|client| !client.is_cut.load(Relaxed)).count()
    }
}

impl Host for Machine {
    fn now(&self) -> Timestamp {
        // Long enough ago that e2fsck finds no time in the future.
        (std::time::UNIX_EPOCH + Duration::from_secs(1_700_000_000) + self.clock.get()).into()
    }

    fn wake(&self, _: Service) {}

    fn wait(&self, ready: &dyn Fn() -> bool) {
        while !ready() {
            pause(Pause::Blocked);
        }
    }

    fn step(&self) {
        pause(Pause::Preempted);
    }

    fn die(&self, _: Failpoint) -> ! {
        loop {
            pause(Pause::Dying);
        }
    }

    fn notice(&self, notice: Notice) {
        self.notices.borrow_mut().push(notice);
    }
}

pub struct World {
    pub machine: Rc<Machine>,
    pub tally: Tally,
    servers: [Task; 3],
    clients: VecDeque<Task>,
    rng: Rng,
    steps_per_kill: u32,
    /// Steps until the next kill.
    fuse: u32,
}

impl World {
    pub fn boot(platter: Platter, settings: Settings) -> Self {
        let machine = Rc::new(Machine {
            disk: SimDisk::new(platter),
            board: Board::create().unwrap(),
            notices: RefCell::default(),
            memory: Memory::create(Limits { cache_bytes: settings.cache_bytes }).unwrap(),
            options: settings.options,
            clock: Cell::default(),
            clients: RefCell::default(),
            is_started: Default::default(),
            is_stopping: Cell::new(false),
            ended: RefCell::new(None),
        });
        let mut world = Self {
            servers: Service::ALL.map(|service| Self::spawn_server(&machine, service)),
            machine,
            tally: Tally::default(),
            clients: VecDeque::new(),
            rng: Rng::with_seed(settings.seed),
            steps_per_kill: settings.steps_per_kill,
            fuse: 0,
        };
        world.light_fuse();
        world
    }

    fn spawn_server(machine: &Rc<Machine>, service: Service) -> Task {
        let machine = machine.clone();
        machine.is_started[service as usize].set(false);
        Task::new(move || machine.run_server(service))
    }

    pub fn spawn_client(&mut self, body: impl FnOnce(&Machine) + 'static) {
        let machine = self.machine.clone();
        self.clients.push_back(Task::new(move || body(&machine)));
    }

    /// Runs one client, beside any others that have been spawned, until all have ended.
    pub fn with_session<T: 'static>(
        &mut self,
        body: impl FnOnce(&Session) -> T + 'static,
    ) -> Option<T> {
        let result = Rc::new(Cell::new(None));
        let slot = result.clone();
        self.spawn_client(move |machine| {
            let transport = machine.attach();
            let link = transport.clone();
            if let Ok(session) = libfs::raw::connect(&Session::options(), move || Ok(link.clone()))
            {
                slot.set(Some(body(&session)));
            }
            transport.cut();
        });
        self.run_clients();
        result.take().filter(|_| self.machine.ended.borrow().is_none())
    }

    pub fn run_clients(&mut self) {
        self.run_until(|world| world.clients.is_empty());
    }

    /// Shuts down, or says why the image was refused.
    pub fn stop(&mut self) -> Result<Platter> {
        self.machine.is_stopping.set(true);
        self.run_until(|world| world.machine.ended.borrow().is_some());
        self.machine.ended.borrow().clone().unwrap()?;
        let drive = self.machine.disk.drive.borrow();
        let durable = drive.cut(|_| false);
        assert!(durable == drive.current, "the shutdown left writes unflushed");
        Ok(durable)
    }

    /// Most gaps between kills are short, so that recovery itself is hit, and some are long.
    fn light_fuse(&mut self) {
        // Each doubling is half as likely, so even the longest recovery gets through in the end.
        let scale = 1 << self.rng.u32(..).trailing_zeros().min(12);
        self.fuse = match self.steps_per_kill {
            0 => u32::MAX,
            mean => 1 + self.rng.u32(..=mean * scale / 4),
        };
    }

    fn kill(&mut self, service: Service) {
        self.tally.kills += 1;
        self.tally.kills_in_recovery += u64::from(!self.machine.is_started[service as usize].get());
        self.servers[service as usize] = Self::spawn_server(&self.machine, service);
    }

    fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let (mut idle_turns, mut steps, mut replies) = (0, 0, u64::MAX);
        while !is_done(self) {
            // One server runs for a burst, so that any of them can get far ahead of the others.
            let service = Service::ALL[self.rng.usize(..3)];
            for _ in 0..1 << self.rng.u32(..9) {
                let pause = self.servers[service as usize].resume();
                // A client hears of a reply before the server does anything else. That gives
                // the order in which the model must apply concurrent operations.
                let clients = self.machine.clients.borrow();
                let now =
                    clients.iter().fold(0u64, |sum, it| sum.wrapping_add(it.ring.completed().0));
                drop(clients);
                if now != replies || pause != Some(Pause::Preempted) {
                    steps = if now == replies { steps } else { 0 };
                    replies = now;
                    self.resume_clients();
                }
                match pause {
                    Some(Pause::Preempted) => idle_turns = 0,
                    Some(Pause::Dying) => self.kill(service),
                    Some(Pause::Blocked) | None => break,
                }
                steps += 1;
                assert!(steps < RUNAWAY_STEPS, "{service} is running away");
                if self.tick(service) {
                    break;
                }
            }
            idle_turns += 1;
            assert!(
                idle_turns < DEADLOCK_TURNS,
                "every task is waiting for another: {:?}",
                self.machine.notices.borrow().last()
            );
        }
    }

    fn resume_clients(&mut self) {
        if self.machine.ended.borrow().is_some() {
            self.machine.clients.borrow().iter().for_each(|client| client.cut());
        }
        self.clients.retain_mut(|client| client.resume().is_some());
    }

    /// Lets time pass, and says whether it killed anything.
    fn tick(&mut self, running: Service) -> bool {
        let elapsed = if self.rng.u32(..2000) == 0 {
            Duration::from_secs(3)
        } else {
            Duration::from_micros(1)
        };
        self.machine.clock.set(self.machine.clock.get() + elapsed);
        self.fuse -= u32::from(self.steps_per_kill > 0);
        if self.fuse > 0 {
            return false;
        }
        // Usually the one that is running; otherwise any one, two or three.
        let victims = if self.rng.bool() { 1 << running as u8 } else { self.rng.u8(1..8) };
        Service::ALL
            .into_iter()
            .filter(|it| victims >> *it as u8 & 1 != 0)
            .for_each(|it| self.kill(it));
        self.light_fuse();
        true
    }
}
