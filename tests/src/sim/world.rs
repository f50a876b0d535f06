//! The scheduler and the supervisor of a [`Machine`]: at every step it may switch tasks or kill
//! a server.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use keelfs_base::Result;
use keelfs_client::Connect;
use keelfs_fs_server::Options;
use keelfs_wire::Service;
use libfs::Session;

use super::Tally;
use super::disk::{Drive, Platter};
pub use super::link::SimTransport;
pub use super::machine::Machine;
use super::task::{Pause, Task};

/// No request takes this many steps, however large.
const RUNAWAY_STEPS: u64 = 20_000_000;
/// The scheduler chooses among the three servers, and the clients as one.
const CHOICES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub seed: u64,
    pub cache_bytes: usize,
    pub options: Options,
    /// On average one step in this many kills a server. Zero is never.
    pub steps_per_kill: u32,
    /// disk-driver makes an early flush after so many bytes.
    pub early_flush_bytes: Option<u64>,
}

impl Settings {
    pub fn calm() -> Self {
        Self {
            seed: 0,
            cache_bytes: 1 << 20,
            options: Options::default(),
            steps_per_kill: 0,
            early_flush_bytes: None,
        }
    }
}

/// Most gaps between kills are short, so that recovery itself is hit, and some are long.
pub(super) fn steps_to_next_kill(steps_per_kill: u32, rng: &mut Rng) -> u32 {
    // Each doubling is half as likely, so even the longest recovery gets through in the end.
    let scale = 1 << rng.u32(..).trailing_zeros().min(14);
    match steps_per_kill {
        0 => u32::MAX,
        mean => 1 + rng.u32(..=mean * scale / 4),
    }
}

pub struct World {
    pub machine: Rc<Machine>,
    pub tally: Tally,
    /// Whoever sets this ends the whole suite at its present step. The disk keeps its power.
    pub is_dead: Rc<Cell<bool>>,
    servers: [Task; 3],
    clients: Vec<Task>,
    rng: Rng,
    steps_per_kill: u32,
    /// Steps until the next kill.
    fuse: u32,
    /// Steps since a client last moved.
    steps: u64,
}

impl World {
    pub fn boot(drive: impl Into<Drive>, settings: Settings) -> Self {
        let Settings { cache_bytes, options, early_flush_bytes, .. } = settings;
        let machine = Rc::new(Machine::new(drive.into(), cache_bytes, options, early_flush_bytes));
        machine.disk_rng.borrow_mut().seed(settings.seed);
        let mut world = Self {
            servers: Service::ALL.map(|service| Self::spawn_server(&machine, service)),
            machine,
            tally: Tally::default(),
            is_dead: Rc::default(),
            clients: Vec::new(),
            rng: Rng::with_seed(settings.seed),
            steps_per_kill: settings.steps_per_kill,
            fuse: 0,
            steps: 0,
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
        self.clients.push(Task::new(move || body(&machine)));
    }

    /// Runs one client, beside any others that have been spawned, until all have ended. `None`
    /// means that the suite ended first.
    pub fn with_client<T: 'static>(
        &mut self,
        body: impl FnOnce(&Machine) -> T + 'static,
    ) -> Option<T> {
        let result = Rc::new(Cell::new(None));
        let slot = result.clone();
        self.spawn_client(move |machine| slot.set(Some(body(machine))));
        self.run_clients();
        result.take().filter(|_| self.machine.ended.borrow().is_none())
    }

    /// [`Self::with_client`], for a client that uses libfs.
    pub fn with_session<T: 'static>(
        &mut self,
        body: impl FnOnce(&Session) -> T + 'static,
    ) -> Option<T> {
        let client = move |machine: &Machine| {
            let transport = machine.attach();
            let link = transport.clone();
            let session = Session::options().connect(move || Ok(link.clone()));
            let result = session.ok().map(|session| body(&session));
            transport.cut();
            result
        };
        self.with_client(client).flatten()
    }

    pub fn run_clients(&mut self) {
        self.run_until(|world| world.clients.is_empty());
    }

    /// Shuts down, or says why the image was refused. Returns what is durable.
    pub fn stop(&mut self) -> Result<Platter> {
        self.machine.ask_to_stop();
        self.run_until(|world| world.machine.ended.borrow().is_some());
        let ended = self.machine.ended.borrow().clone();
        ended.unwrap_or(Err(keelfs_base::Errno::ENOTCONN.into()))?;
        let drive = self.machine.disk.drive.borrow();
        let durable = drive.cut(|_| false);
        let has_written = self.machine.control_page.counter(keelfs_wire::Counter::DiskWrites) > 0;
        assert!(durable == drive.current || !has_written, "the shutdown left writes unflushed");
        Ok(durable)
    }

    fn light_fuse(&mut self) {
        self.fuse = steps_to_next_kill(self.steps_per_kill, &mut self.rng);
    }

    fn kill(&mut self, service: Service) {
        if self.machine.ended.borrow().is_none() {
            let is_started = self.machine.is_started[service as usize].get();
            self.tally.kills += 1;
            self.tally.kills_in_recovery += u64::from(!is_started);
            self.servers[service as usize] = Self::spawn_server(&self.machine, service);
        }
    }

    /// Time passes only while servers take steps. So no timer can hide that all are asleep.
    fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let mut is_stuck = [false; CHOICES];
        while !is_done(self) && !self.is_dead.get() {
            let choice = self.rng.usize(..CHOICES);
            if is_stuck[choice] {
                continue;
            }
            let has_moved = match Service::ALL.get(choice) {
                Some(service) => self.run_burst(*service),
                None => self.resume_clients(),
            };
            is_stuck[choice] = true;
            if has_moved {
                is_stuck = [false; CHOICES];
            }
            assert!(
                is_stuck != [true; CHOICES],
                "deadlock: every task is asleep. The last notice: {:?}",
                self.machine.notices.borrow().last()
            );
        }
    }

    /// One server runs for a while, so that any of them can get far ahead of the others.
    /// Returns whether it did anything.
    fn run_burst(&mut self, service: Service) -> bool {
        let witness = self.machine.witness().filter(|_| service == Service::FsServer);
        let had_ended = self.machine.ended.borrow().is_some();
        for step in 0..1 << self.rng.u32(..9) {
            let pause = self.servers[service as usize].resume();
            if let Some(witness) = &witness {
                witness.look();
            }
            match pause {
                Some(Pause::Preempted) => {}
                Some(Pause::Dying) => self.kill(service),
                Some(Pause::Blocked) => break,
                Some(Pause::StillBlocked) => return step > 0,
                None => return !had_ended,
            }
            self.steps += 1;
            assert!(self.steps < RUNAWAY_STEPS, "{service} is running away");
            if self.is_dead.get() || self.tick(service) {
                break;
            }
        }
        true
    }

    /// Returns whether any did anything.
    fn resume_clients(&mut self) -> bool {
        if self.machine.ended.borrow().is_some() {
            self.machine.cut_clients();
        }
        let (mut has_moved, rng) = (false, &mut self.rng);
        self.clients.retain_mut(|client| {
            for _ in 0..1 << rng.u32(..5) {
                let pause = client.resume();
                has_moved |= pause != Some(Pause::StillBlocked);
                if pause != Some(Pause::Preempted) {
                    return pause.is_some();
                }
            }
            true
        });
        self.steps *= u64::from(!has_moved);
        has_moved
    }

    /// Lets time pass, and says whether it killed a server.
    fn tick(&mut self, running: Service) -> bool {
        let elapsed = if self.rng.u32(..3000) == 0 {
            Duration::from_secs(3)
        } else {
            Duration::from_micros(1)
        };
        self.machine.clock.update(|clock| clock + elapsed);
        if running == Service::FsServer && self.advance_dooms() {
            self.kill(running);
            return true;
        }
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

    /// Returns whether fs-server is to die with a client.
    fn advance_dooms(&mut self) -> bool {
        let mut takes_server = false;
        self.machine.dooms.borrow_mut().retain_mut(|doom| {
            match (doom.steps, doom.takes_server) {
                _ if doom.link.is_dead() => {}
                (1.., _) => doom.steps -= 1,
                (0, false) => doom.link.die(),
                (0, true) => {
                    doom.link.cut();
                    takes_server = true;
                }
            }
            !doom.link.is_dead()
        });
        takes_server
    }
}

impl Drop for World {
    /// A client that is being unwound may close its files, and must not wait for that.
    fn drop(&mut self) {
        self.machine.cut_clients();
    }
}
