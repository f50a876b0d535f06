//! A gateway's threads as tasks, and the supervisor that kills and replaces it.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use keelfs_base::Timestamp;
use keelfs_fuse_gateway::testing::{System, Worker, serve_on};
use keelfs_fuse_gateway::{Command, Host, HostCache, MountConfig, RecoveryState, Resources};
use keelfs_wire::Ring;
use keelfs_wire::wait::Doorbell;

use super::kernel::Kernel;
use crate::sim::link::SimTransport;
use crate::sim::machine::Machine;
use crate::sim::task::{Pause, Task, block_until, pause};
use crate::sim::world::steps_to_next_kill;

/// More than any image of the simulator has.
const INODES: u64 = 4096;
const NAP_TIME: Duration = Duration::from_millis(2);
/// No round takes this many turns of the gateway.
const RUNAWAY_TURNS: u32 = 5_000_000;

/// What outlives a gateway.
pub struct Mount {
    pub kernel: Arc<Kernel>,
    pub state: RecoveryState,
    pub warnings: RefCell<Vec<String>>,
    /// While this is set, the gateway's own read of the disk does not end.
    pub is_read_held: Cell<bool>,
    /// The count of calls for which fs-server's nap has been waited out.
    napped_for: Cell<u64>,
    machine: Rc<Machine>,
    /// The ring for calls, and that for syncs.
    links: [Arc<SimTransport>; 2],
    server_bell: Arc<Doorbell>,
    own_bell: Arc<Doorbell>,
    boot_time: Instant,
    is_killing: Cell<bool>,
    is_idle: Cell<bool>,
    is_round_over: Cell<bool>,
}

fn take_ring(bell: &Doorbell) -> bool {
    nix::unistd::read(bell, &mut [0; 8]).is_ok()
}

impl Mount {
    #[allow(clippy::arc_with_non_send_sync, reason = "here all threads are tasks of one")]
    pub fn new(machine: Rc<Machine>, config: MountConfig, rng: Rng) -> Self {
        let [server_bell, own_bell] = [(); 2].map(|()| Arc::new(Doorbell::create().unwrap()));
        let links = [(); 2].map(|()| machine.attach_with_bell(Some(own_bell.clone())));
        Self {
            kernel: Arc::new(Kernel::new(config, links[0].server_ring(), rng)),
            warnings: RefCell::default(),
            is_read_held: Cell::default(),
            napped_for: Cell::default(),
            state: RecoveryState::create(INODES).unwrap(),
            links,
            machine,
            server_bell,
            own_bell,
            boot_time: Instant::now(),
            is_killing: Cell::default(),
            is_idle: Cell::default(),
            is_round_over: Cell::default(),
        }
    }

    /// The body of a task that keeps a gateway running until [`Self::end_round`].
    pub fn supervisor(self: &Rc<Self>, steps_per_kill: u32, mut rng: Rng) -> impl FnOnce() + use<> {
        self.is_killing.set(true);
        self.is_round_over.set(false);
        let mount = self.clone();
        move || {
            while !mount.is_round_over.get() {
                mount.run_gateway(steps_to_next_kill(steps_per_kill, &mut rng), &mut rng);
            }
        }
    }

    /// The gateway's ring for calls.
    pub fn calls(&self) -> Ring {
        self.links[0].server_ring()
    }

    pub fn stop_killing(&self) {
        self.is_killing.set(false);
    }

    pub fn end_round(&self) {
        self.is_round_over.set(true);
    }

    /// Waits until the gateway sleeps with nothing in flight. Returns how many calls it has made.
    pub fn await_idle(&self) -> u64 {
        self.is_idle.set(false);
        block_until(|| self.is_idle.get());
        self.links[0].server_ring().submitted().0
    }

    fn resources(self: &Rc<Self>) -> Resources<Kernel> {
        Resources {
            device: self.kernel.clone(),
            config: self.kernel.config,
            state: self.state.clone().with_kill_points(|| pause(Pause::Preempted)),
            control_page: self.machine.control_page.clone(),
            host_cache: Some(Box::new(SimHostCache(self.clone()))),
            ring: self.links[0].server_ring(),
            sync_ring: self.links[1].server_ring(),
            server_bell: self.server_bell.clone(),
            own_bell: self.own_bell.clone(),
        }
    }

    /// Returning is the gateway's SIGKILL.
    fn run_gateway(self: &Rc<Self>, mut steps_to_live: u32, rng: &mut Rng) {
        let process = Rc::new(Process { mount: self.clone(), new_threads: RefCell::default() });
        let (this, resources) = (process.clone(), self.resources());
        let mut threads = vec![Task::new(move || {
            panic!("the gateway has ended: {:?}", serve_on(&*this, resources, &*this));
        })];
        for _ in 0..RUNAWAY_TURNS {
            let mut has_moved = false;
            for thread in &mut threads {
                for _ in 0..1 << rng.u32(..7) {
                    let why = thread.resume();
                    has_moved |= why != Some(Pause::StillBlocked);
                    steps_to_live = steps_to_live.saturating_sub(u32::from(has_moved));
                    if why != Some(Pause::Preempted) || self.is_due_to_die(steps_to_live) {
                        break;
                    }
                }
            }
            threads.extend(process.new_threads.take().into_iter().map(|it| process.thread(it)));
            if take_ring(&self.server_bell) {
                self.links[0].ring_server();
            }
            let is_drained = self.links.iter().all(|link| link.server_ring().is_drained());
            if !has_moved && self.kernel.is_quiet() {
                has_moved = if is_drained { !self.is_idle.replace(true) } else { self.end_nap() };
            }
            pause(if has_moved { Pause::Blocked } else { Pause::StillBlocked });
            if self.is_due_to_die(steps_to_live) || self.is_round_over.get() {
                self.kernel.tally.borrow_mut().gateway_kills += 1;
                return;
            }
        }
        panic!("the gateway is running away");
    }

    /// Lets the time of one nap pass, once for the calls so far. More would hide a lost wake-up.
    fn end_nap(&self) -> bool {
        let calls = self.links[0].server_ring().submitted().0;
        let is_first = self.napped_for.replace(calls) != calls;
        self.machine.clock.update(|clock| if is_first { clock + NAP_TIME } else { clock });
        is_first
    }

    fn is_due_to_die(&self, steps_to_live: u32) -> bool {
        steps_to_live == 0 && self.is_killing.get()
    }

    fn now(&self) -> Instant {
        self.boot_time + self.machine.clock.get()
    }

    fn sleep(&self, bell: &Doorbell, timeout: Option<Duration>, is_ready: impl Fn() -> bool) {
        let deadline = timeout.map(|timeout| self.now() + timeout);
        pause(Pause::Preempted);
        block_until(|| {
            take_ring(bell) || is_ready() || deadline.is_some_and(|at| at <= self.now())
        });
    }
}

/// The disk as the host's cache shows it. It lacks some bytes, and a read takes time.
struct SimHostCache(Rc<Mount>);

impl HostCache for SimHostCache {
    fn read(&self, offset: u64, into: &mut [u8]) -> bool {
        let Mount { machine, kernel, .. } = &*self.0;
        let reads = kernel.tally.borrow().direct_reads;
        kernel.tally.borrow_mut().direct_reads += 1;
        pause(Pause::Preempted);
        block_until(|| !self.0.is_read_held.get());
        machine.disk.drive.borrow().current.read(offset as usize, into);
        pause(Pause::Preempted);
        reads % 7 != 6
    }
}

/// One gateway.
struct Process {
    mount: Rc<Mount>,
    new_threads: RefCell<Vec<Box<dyn Worker>>>,
}

impl Process {
    fn thread(&self, mut worker: Box<dyn Worker>) -> Task {
        let mount = self.mount.clone();
        Task::new(move || {
            loop {
                let timeout = worker.round(&*mount.kernel, mount.now());
                mount.sleep(worker.bell(), timeout, || false);
            }
        })
    }
}

impl System for Process {
    fn now(&self) -> Instant {
        self.mount.now()
    }

    fn clock(&self) -> Box<dyn Fn() -> Timestamp> {
        let machine = self.mount.machine.clone();
        Box::new(move || machine.now())
    }

    /// It looks once, so a wake-up that is lost stays lost.
    fn poll(&self, _: bool, is_ready: &mut dyn FnMut() -> bool) -> bool {
        is_ready()
    }

    fn sleep(&self, wants_message: bool, timeout: Option<Duration>) -> bool {
        let has_message = || wants_message && self.mount.kernel.has_message();
        self.mount.sleep(&self.mount.own_bell, timeout, has_message);
        has_message()
    }

    fn spawn(&self, worker: Box<dyn Worker>) -> io::Result<()> {
        self.new_threads.borrow_mut().push(worker);
        Ok(())
    }

    fn finish_workers(&self) -> bool {
        unreachable!("it is only ever told to serve")
    }
}

impl Host for Process {
    fn command(&self) -> Command {
        Command::Serve
    }

    fn step(&self) {
        pause(Pause::Preempted);
    }

    fn wait(&self, wait: &mut dyn FnMut()) {
        wait();
    }

    fn ready(&self) {}

    fn finished(&self) {}

    fn warn(&self, cause: &str) {
        self.mount.warnings.borrow_mut().push(cause.to_owned());
    }
}
