//! One service across all its processes: who runs it now, and whether it still answers its heartbeats.

use std::time::{Duration, Instant};

use keelfs_base::Error;
use keelfs_sandbox::Child;
use keelfs_wire::Service;
use keelfs_wire::admin::ServiceStatus;
use keelfs_wire::control_page::RequestKey;

use super::process::Process;
use super::restart_policy::{Cause, Death, Record};
use crate::control::{Enforced, Order};

/// Seldom enough that an idle suite costs next to nothing.
pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Beats are counted, not seconds, so time in which the supervisor too was suspended is free.
const HUNG_BEATS: u32 = 3;

/// The process that runs the service now.
pub(super) struct Incarnation {
    pub process: Process,
    pub ready: bool,
    pub enforced: Enforced,
    /// Why it is dying, if that is known before its exit status is.
    pub cause: Option<Cause>,
    started: Instant,
    /// With one ping at a time, a stopped server's channel never fills.
    awaits_pong: bool,
    missed_beats: u32,
}

impl Incarnation {
    pub fn new(process: Process) -> Self {
        Self {
            process,
            ready: false,
            enforced: Enforced::default(),
            cause: None,
            started: Instant::now(),
            awaits_pong: false,
            missed_beats: 0,
        }
    }

    pub fn kill(&mut self, cause: Cause) {
        self.cause.get_or_insert(cause);
        self.process.kill();
    }

    pub fn beat(&mut self) {
        if self.missed_beats == HUNG_BEATS {
            return self.kill(Cause::Hung);
        }
        self.missed_beats += 1;
        if !std::mem::replace(&mut self.awaits_pong, true) {
            self.process.order(Order::Ping, Vec::new());
        }
    }

    pub fn pong(&mut self, healthy: bool) {
        self.awaits_pong = false;
        if healthy {
            self.missed_beats = 0;
        }
    }

    /// A process that has not ended yet is added to `lingering`.
    pub fn reap(
        self,
        trouble: Option<Error>,
        request: Option<RequestKey>,
        lingering: &mut Vec<Child>,
    ) -> Death {
        let child = self.process.into_child();
        let status = child.try_reap();
        lingering.extend(status.is_none().then_some(child));
        let cause = self.cause.or(trouble.map(Cause::from));
        let cause = cause.unwrap_or_else(|| status.map_or(Cause::Killed(libc::SIGKILL), Cause::of));
        Death { cause, request, lifetime: self.started.elapsed(), was_ready: self.ready }
    }
}

/// A death that has not been reported yet, because the successor is still starting.
pub(super) struct Outage {
    pub since: Instant,
    pub cause: Cause,
    /// Phrases for the end of the report.
    pub notes: Vec<String>,
}

#[derive(Default)]
pub(super) struct Slot {
    pub current: Option<Incarnation>,
    /// When the next process is due, while there is none.
    pub start_at: Option<Instant>,
    pub outage: Option<Outage>,
    pub record: Record,
    pub restarts: u64,
}

impl Slot {
    pub fn is_serving(&self) -> bool {
        self.current.as_ref().is_some_and(|current| current.ready && current.cause.is_none())
    }

    pub fn kill(&mut self) {
        if let Some(current) = &mut self.current {
            current.kill(Cause::Killed(libc::SIGKILL));
        }
    }

    pub fn pid(&self) -> u32 {
        self.current.as_ref().map_or(0, |current| current.process.pid())
    }

    pub fn status(&self, service: Service) -> ServiceStatus {
        let current = self.current.as_ref();
        let Enforced { seccomp, landlock } = current.map(|it| it.enforced).unwrap_or_default();
        let (pid, restarts, ready) = (self.pid(), self.restarts, self.is_serving());
        ServiceStatus { service, pid, restarts, ready, seccomp, landlock }
    }
}
