//! Sends SIGKILL to the servers, in rounds, and measures what the clients notice.
//!
//! A round is a pause of random length, some kills, and a wait until every client is served.

use std::thread::sleep;
use std::time::{Duration, Instant};

use keelfs_base::{Error, Result, about};
use keelfs_client::admin::{self, Process, Server};
use libfs::Session;
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::clients::{Clients, wait_until};

/// Time for hundreds of operations and a few commits, so that a kill can meet any phase.
const PAUSE_MAX: Duration = Duration::from_millis(20);
/// Now and then the pause is long instead, so that the log fills, wraps and is checkpointed.
const LONG_PAUSE_MAX: Duration = Duration::from_millis(800);
const LONG_PAUSE_PERCENT: u32 = 2;
/// Of a hundred rounds, this many kill two or three servers at once.
const GROUP_PERCENT: u32 = 15;
/// On a mount each round kills the gateway, and this many kill servers with it. With the rekills,
/// that is a third of its kills.
const MOUNT_GROUP_PERCENT: u32 = 42;
/// Of a hundred kills, this many are followed by another before the recovery is over.
const REKILL_PERCENT: u32 = 15;

/// What has been done so far. The arrays follow [`Server::ALL`].
#[derive(Default)]
pub(crate) struct KillStats {
    /// Those that there are.
    pub servers: &'static [Server],
    pub kills: [u32; 4],
    /// Kills of the gateway that were sent together with a server's.
    pub with_servers: u32,
    /// Kills that were sent together with another.
    pub simultaneous: u32,
    /// Kills that were sent while a server was still starting.
    pub during_recovery: u32,
    /// The stalls of the rounds that had one kill, and of all others.
    pub single_stalls: [Vec<Duration>; 4],
    pub multiple_stalls: Vec<Duration>,
}

impl KillStats {
    pub fn total(&self) -> u32 {
        self.kills.iter().sum()
    }
}

pub(crate) struct Killer<'a> {
    session: Session,
    clients: &'a Clients,
    random: fastrand::Rng,
    /// The process of each service that was killed last. The supervisor may yet report it.
    last_victims: [u32; 4],
    /// How long each service's last recovery took, so that a rekill can aim inside the next.
    recovery_times: [Duration; 4],
    pub stats: KillStats,
}

impl<'a> Killer<'a> {
    pub fn new(
        session: Session,
        has_gateway: bool,
        clients: &'a Clients,
        random: fastrand::Rng,
    ) -> Self {
        let (last_victims, recovery_times) = Default::default();
        let stats = KillStats {
            servers: &Server::ALL[..3 + usize::from(has_gateway)],
            ..KillStats::default()
        };
        Self { session, clients, random, last_victims, recovery_times, stats }
    }

    /// Kills at least one server, and at most `allowed`.
    pub fn round(&mut self, allowed: u32) -> Result<()> {
        let mut victims =
            Vec::from_iter(self.stats.servers.iter().copied().filter(|it| *it != Server::GATEWAY));
        self.random.shuffle(&mut victims);
        let has_gateway = self.stats.servers.contains(&Server::GATEWAY);
        if has_gateway {
            victims.insert(0, Server::GATEWAY);
        }
        let is_group = self.chance(if has_gateway { MOUNT_GROUP_PERCENT } else { GROUP_PERCENT });
        let together = if is_group { self.random.u32(2..=victims.len() as u32) } else { 1 };
        let together = together.min(allowed);
        self.stats.with_servers += u32::from(has_gateway && together > 1);
        let mut rekills = Vec::new();
        while together + (rekills.len() as u32) < allowed && self.chance(REKILL_PERCENT) {
            // Mostly the successor, which is the one that is recovering.
            let victim = victims[self.random.usize(..5).saturating_sub(2)];
            rekills.push((victim, self.random.f32()));
        }
        let pause_max = if self.chance(LONG_PAUSE_PERCENT) { LONG_PAUSE_MAX } else { PAUSE_MAX };
        let pause = pause_max.mul_f32(self.random.f32());
        let first = victims[0].index();

        sleep(pause);
        let services = self.wait_for("the servers to be ready", |service| service.ready)?;
        self.clients.take_longest();
        let began = Instant::now();
        for victim in &victims[..together as usize] {
            self.kill(&services[victim.index()])?;
            self.stats.simultaneous += u32::from(together > 1);
        }
        for (victim, fraction) in &rekills {
            self.wait_for("a successor", |_| true)?;
            sleep(self.recovery_times[first].mul_f32(*fraction / 2.0));
            let services = self.wait_for("a successor", |_| true)?;
            self.kill(&services[victim.index()])?;
            self.stats.during_recovery += u32::from(services.iter().any(|service| !service.ready));
        }
        self.wait_for("the servers to recover", |service| service.ready)?;
        let recovery_time = began.elapsed();
        self.clients.wait_for_progress()?;

        let stall = self.clients.take_longest();
        if together == 1 && rekills.is_empty() {
            self.recovery_times[first] = recovery_time;
            self.stats.single_stalls[first].push(stall);
        } else {
            self.stats.multiple_stalls.push(stall);
        }
        Ok(())
    }

    /// Fails if a server died without being killed, which a restart would otherwise hide.
    pub fn account_for_restarts(&self) -> Result<()> {
        for status in admin::status(&self.session)?.processes {
            let Process { server, restarts, .. } = status;
            let kills = self.stats.kills[server.index()];
            if restarts != u64::from(kills) {
                let cause = format_args!("{server} was killed {kills} times but died {restarts}");
                return Err(Error::new(Errno::EIO, cause));
            }
        }
        Ok(())
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.random.u32(..100) < percent
    }

    /// Waits until every service has a process that we have not killed, and that is `fit`.
    fn wait_for(&self, what: &str, fit: fn(&Process) -> bool) -> Result<Vec<Process>> {
        let mut services = Vec::new();
        wait_until(what, || {
            services = admin::status(&self.session)?.processes;
            Ok(services.iter().all(|status| {
                let last_victim = self.last_victims[status.server.index()];
                status.pid != 0 && status.pid != last_victim && fit(status)
            }))
        })?;
        Ok(services)
    }

    fn kill(&mut self, victim: &Process) -> Result<()> {
        kill(Pid::from_raw(victim.pid as i32), Signal::SIGKILL)
            .map_err(|errno| about(format_args!("cannot kill {}", victim.server), errno))?;
        self.last_victims[victim.server.index()] = victim.pid;
        self.stats.kills[victim.server.index()] += 1;
        Ok(())
    }
}
