//! What outlives the servers, and what each server's process does around its state machine.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keelfs_base::{Result, Timestamp};
use keelfs_block_server::BlockServer;
use keelfs_client::Connect;
use keelfs_disk_driver::{DiskDriver, EarlyFlushes};
use keelfs_fs_server::{FsServer, Options};
use keelfs_wire::file::ClientId;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Context, ControlPage, Failpoint, Host, Limits, Memory, Notice, Server, Service};
use libfs::Session;

use super::disk::{Drive, SimDisk};
use super::link::{Door, SimTransport};
use super::spares;
use super::task::{Pause, block_until, pause};
use super::workers::SimWorkers;

/// Sees what fs-server does, in the order in which it does it.
pub trait Witness {
    /// Called after each of fs-server's steps, which holds at most one reply.
    fn look(&self);

    /// fs-server is about to drop a dead client's requests and close its files.
    fn client_gone(&self, id: ClientId);

    /// A read error has stopped a deletion, whose space `statfs` may have counted as free.
    fn orphan_stuck(&self);
}

/// A client's death, some of fs-server's steps from now.
pub struct Doom {
    pub link: Arc<SimTransport>,
    pub steps: u32,
    /// fs-server dies at the same instant, and its successor never hears of the client.
    pub takes_server: bool,
}

pub struct Machine {
    pub disk: SimDisk,
    pub control_page: ControlPage,
    pub notices: RefCell<Vec<Notice>>,
    pub(super) witness: RefCell<Option<Rc<dyn Witness>>>,
    pub(super) dooms: RefCell<Vec<Doom>>,
    pub(super) clock: Rc<Cell<Duration>>,
    pub(super) is_started: [Cell<bool>; 3],
    /// Set when fs-server has shut down, or has refused the image.
    pub(super) ended: RefCell<Option<Result<()>>>,
    /// Decides how each driver's commands overlap.
    pub(super) disk_rng: RefCell<fastrand::Rng>,
    memory: Memory,
    limits: Limits,
    options: Options,
    early_flush_bytes: Option<u64>,
    doors: [Arc<Door>; 3],
    clients: RefCell<Vec<Arc<SimTransport>>>,
    clients_made: Cell<u32>,
    is_stopping: Cell<bool>,
}

impl Machine {
    pub(super) fn new(
        drive: Drive,
        cache_bytes: usize,
        options: Options,
        early_flush_bytes: Option<u64>,
    ) -> Self {
        Self {
            disk: SimDisk::new(drive),
            control_page: ControlPage::create().unwrap(),
            notices: RefCell::default(),
            witness: RefCell::default(),
            dooms: RefCell::default(),
            clock: Rc::default(),
            is_started: Default::default(),
            ended: RefCell::default(),
            memory: spares::take_memory(Limits { cache_bytes }),
            limits: Limits { cache_bytes },
            options,
            early_flush_bytes,
            doors: Default::default(),
            clients: RefCell::default(),
            clients_made: Cell::default(),
            disk_rng: RefCell::new(fastrand::Rng::with_seed(0)),
            is_stopping: Cell::default(),
        }
    }

    pub(super) fn now(&self) -> Timestamp {
        // Long enough ago that e2fsck finds no time in the future.
        let start = std::time::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        (start + self.clock.get()).into()
    }

    fn door(&self, service: Service) -> &Arc<Door> {
        &self.doors[service as usize]
    }

    pub fn attach(&self) -> Arc<SimTransport> {
        self.attach_with_bell(None)
    }

    pub(super) fn attach_with_bell(&self, bell: Option<Arc<Doorbell>>) -> Arc<SimTransport> {
        let door = self.door(Service::FsServer);
        self.clients_made.update(|made| made + 1);
        let link =
            Arc::new(SimTransport::new(ClientId(self.clients_made.get()), door.clone(), bell));
        self.clients.borrow_mut().push(link.clone());
        door.post();
        link
    }

    pub fn session(&self) -> (Session, Arc<SimTransport>) {
        let transport = self.attach();
        let link = transport.clone();
        (Session::options().connect(move || Ok(link.clone())).unwrap(), transport)
    }

    pub(super) fn cut_clients(&self) {
        self.clients.take().iter().for_each(|client| client.cut());
    }

    pub(super) fn ask_to_stop(&self) {
        self.is_stopping.set(true);
        self.door(Service::FsServer).post();
    }

    pub(super) fn witness(&self) -> Option<Rc<dyn Witness>> {
        self.witness.borrow().clone()
    }

    pub(super) fn run_server(self: Rc<Self>, service: Service) {
        let host = Rc::new(Process { machine: self.clone(), service });
        let context = Context { host, control_page: self.control_page.clone() };
        let Memory { cache, disk_ring, block_ring, sessions } = self.memory.clone();
        match service {
            Service::DiskDriver => {
                let (disk, clock) = (self.disk.clone(), self.clock.clone());
                let seed = self.disk_rng.borrow_mut().u64(..);
                let mut workers =
                    SimWorkers::new(disk, clock, self.control_page.clone(), cache, seed);
                workers.early_flushes =
                    self.early_flush_bytes.map(EarlyFlushes::every).unwrap_or_default();
                let driver = DiskDriver::new(context, disk_ring, workers);
                self.serve(service, driver, |_| None);
            }
            Service::BlockServer => {
                let server = BlockServer::start(context, cache, block_ring, disk_ring);
                self.serve(service, server, |_| None);
            }
            Service::FsServer => {
                self.clients.borrow_mut().retain(|client| !client.is_cut());
                let clients = self.clients.borrow().clone();
                let rings = clients.iter().map(|it| (it.id, it.server_ring())).collect();
                // Its predecessor may have died while it read its mail.
                self.door(service).post();
                match FsServer::start(context, cache, block_ring, sessions, self.options, rings) {
                    Ok(server) => self.serve(service, server, |server| self.read_mail(server)),
                    Err(error) => self.end(Err(error)),
                }
            }
        }
    }

    fn end(&self, result: Result<()>) {
        self.ended.replace(Some(result));
        self.cut_clients();
    }

    /// What the supervisor's control channel does.
    fn read_mail(&self, server: &mut FsServer) -> Option<Result<()>> {
        let clients = self.clients.borrow().clone();
        for client in clients {
            if !client.is_dead() {
                server.attach(client.id, client.server_ring());
                continue;
            }
            client.cut();
            self.clients.borrow_mut().retain(|other| other.id != client.id);
            self.witness().inspect(|witness| witness.client_gone(client.id));
            server.detach(client.id);
        }
        self.is_stopping.get().then(|| server.shutdown())
    }

    fn serve<S: Server>(
        &self,
        service: Service,
        mut server: S,
        mut read_mail: impl FnMut(&mut S) -> Option<Result<()>>,
    ) {
        self.is_started[service as usize].set(true);
        let mail = &self.door(service).has_mail;
        loop {
            if mail.swap(false, Relaxed)
                && let Some(result) = read_mail(&mut server)
            {
                return self.end(result);
            }
            if !server.poll() {
                let is_ready = || server.has_work() || mail.load(Relaxed);
                self.sleep_unless(service, &is_ready, || server.prepare_to_sleep());
            }
        }
    }

    /// Sleeps as a process does: only its bell wakes it, however much work arrives.
    fn sleep_unless(
        &self,
        service: Service,
        is_ready: &dyn Fn() -> bool,
        prepare: impl FnOnce() -> Option<Duration>,
    ) {
        let door = self.door(service);
        pause(Pause::Preempted);
        door.is_asleep.store(true, Relaxed);
        let deadline = prepare().map(|time| self.clock.get() + time);
        if !is_ready() {
            let is_due = || deadline.is_some_and(|at| self.clock.get() >= at);
            block_until(|| door.is_rung.swap(false, Relaxed) || is_due());
        }
        door.is_asleep.store(false, Relaxed);
    }
}

impl Drop for Machine {
    /// Each server's task holds on to the machine, so they have all gone.
    fn drop(&mut self) {
        spares::give_memory(self.limits, self.memory.clone());
    }
}

/// A machine as one server sees it.
struct Process {
    machine: Rc<Machine>,
    service: Service,
}

impl Host for Process {
    fn now(&self) -> Timestamp {
        self.machine.now()
    }

    fn wake(&self, service: Service) {
        let door = self.machine.door(service);
        if door.is_asleep.swap(false, Relaxed) {
            door.ring();
        }
    }

    fn wait(&self, ready: &dyn Fn() -> bool) {
        while !ready() {
            self.machine.sleep_unless(self.service, ready, || None);
        }
    }

    fn kill_point(&self) {
        pause(Pause::Preempted);
    }

    fn die(&self, _: Failpoint) -> ! {
        loop {
            pause(Pause::Dying);
        }
    }

    fn notice(&self, notice: Notice) {
        if matches!(&notice, Notice::Warning(text) if text.contains("orphan")) {
            self.machine.witness().inspect(|witness| witness.orphan_stuck());
        }
        self.machine.notices.borrow_mut().push(notice);
    }
}
