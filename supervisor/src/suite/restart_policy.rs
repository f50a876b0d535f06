//! What follows from a server's death: a restart at once or after a pause, the failure of the
//! request that keeps killing it, or the end of the suite.
//!
//! Only a death of the server's own making is held against it or its request. No number of
//! kills from outside makes a client see an error.

use std::fmt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use keelfs_base::{Error, Printable};
use keelfs_wire::Failpoint;
use keelfs_wire::control_page::RequestKey;
use nix::sys::signal::Signal;

use crate::limits;

/// A request fails once it has killed this many servers in a row.
const POISON_DEATHS: u32 = 3;
/// The supervisor gives up after this many crashes in a row that no request accounts for.
const HOPELESS_CRASHES: u32 = 8;
/// A server that lived this long starts with a clean record.
const STABLE_LIFE: Duration = Duration::from_secs(10);
/// Kills in a row of servers that had not yet started, before restarts slow down. Random kills
/// never get that far; the out-of-memory killer does.
const UNTHROTTLED_KILLS: u32 = 20;
/// Tries to start a server that the host has no room for: for about 30 s if work could be lost,
/// and at first only until the other servers have given back what their own start took.
const STARVED_RESTARTS: u32 = 66;
const STARVED_STARTS: u32 = 6;
/// The pause doubles from the first value to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Killed(i32),
    Failpoint(Failpoint),
    Hung,
    Crashed(String),
    /// The host had no descriptor, thread or memory for it.
    Starved(Error),
}

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        match error.is_shortage() {
            true => Self::Starved(limits::name_limit(error)),
            false => Self::Crashed(error.to_string()),
        }
    }
}

impl Cause {
    /// For a process that gave no reason.
    pub fn of(status: ExitStatus) -> Self {
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
        match status.signal() {
            Some(signal @ (SIGABRT | SIGBUS | SIGFPE | SIGILL | SIGSEGV | SIGSYS | SIGTRAP)) => {
                Self::Crashed(signal_name(signal).into())
            }
            Some(signal) => Self::Killed(signal),
            None => Self::Crashed(status.to_string()),
        }
    }
}

fn signal_name(signal: i32) -> &'static str {
    Signal::try_from(signal).map_or("a real-time signal", Signal::as_str)
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Killed(signal) => write!(f, "was killed by {}", signal_name(*signal)),
            Self::Failpoint(point) => write!(f, "died at the failpoint {}", point.name()),
            Self::Starved(error) => write!(f, "could not start ({error})"),
            Self::Hung => write!(f, "missed its heartbeats"),
            Self::Crashed(how) => write!(f, "crashed ({})", Printable(how.as_bytes())),
        }
    }
}

pub(super) struct Death {
    pub cause: Cause,
    /// What it was working on.
    pub request: Option<RequestKey>,
    pub lifetime: Duration,
    pub was_ready: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Restart { pause: Duration, poison: Option<RequestKey> },
    GiveUp { crashes: u32 },
}

/// One service's recent deaths.
#[derive(Default)]
pub(super) struct Record {
    suspect: Option<RequestKey>,
    suspect_deaths: u32,
    crashes: u32,
    unexplained_crashes: u32,
    kills_while_starting: u32,
    has_served: bool,
    starvations: u32,
}

impl Record {
    pub fn judge(&mut self, death: &Death) -> Decision {
        if death.lifetime >= STABLE_LIFE && death.was_ready {
            (self.crashes, self.unexplained_crashes) = (0, 0);
        }
        self.has_served |= death.was_ready;
        if let Cause::Starved(_) = death.cause {
            self.starvations += 1;
            if self.starvations == if self.has_served { STARVED_RESTARTS } else { STARVED_STARTS } {
                return Decision::GiveUp { crashes: self.starvations };
            }
            return Decision::Restart { pause: pause(self.starvations, 0), poison: None };
        }
        self.starvations = 0;
        if let Cause::Killed(_) = death.cause {
            let kills = &mut self.kills_while_starting;
            *kills = if death.was_ready { 0 } else { kills.saturating_add(1) };
            return Decision::Restart { pause: pause(*kills, UNTHROTTLED_KILLS), poison: None };
        }
        let same_again = death.request.is_some() && death.request == self.suspect;
        self.suspect_deaths = if same_again { self.suspect_deaths + 1 } else { 1 };
        self.suspect = death.request;
        let poison = self.suspect.filter(|_| self.suspect_deaths == POISON_DEATHS);
        // A failpoint fires as often as it was told to, and is no sign of a lasting fault.
        if let Cause::Failpoint(_) = death.cause {
            return Decision::Restart { pause: Duration::ZERO, poison };
        }
        let is_explained = death.request.is_some() && self.suspect_deaths <= POISON_DEATHS;
        self.unexplained_crashes = if is_explained { 0 } else { self.unexplained_crashes + 1 };
        self.crashes = self.crashes.saturating_add(1);
        if self.unexplained_crashes >= HOPELESS_CRASHES {
            return Decision::GiveUp { crashes: self.unexplained_crashes };
        }
        Decision::Restart { pause: pause(self.crashes, POISON_DEATHS), poison }
    }
}

fn pause(deaths: u32, allowed: u32) -> Duration {
    let Some(doublings) = deaths.checked_sub(allowed + 1) else { return Duration::ZERO };
    FIRST_PAUSE.saturating_mul(2u32.saturating_pow(doublings)).min(LONGEST_PAUSE)
}

#[cfg(test)]
mod tests {
    use keelfs_wire::Ticket;

    use super::*;

    const AT_ONCE: Decision = Decision::Restart { pause: Duration::ZERO, poison: None };
    const KILLED: Cause = Cause::Killed(libc::SIGKILL);

    fn death(cause: Cause, ticket: Option<u64>) -> Death {
        let request = ticket.map(|ticket| RequestKey::new(1, Ticket(ticket)));
        Death { cause, request, lifetime: Duration::ZERO, was_ready: true }
    }

    #[test]
    fn kills_from_outside_never_poison_or_give_up() {
        let record = &mut Record::default();
        for _ in 0..1000 {
            assert_eq!(record.judge(&death(KILLED, Some(7))), AT_ONCE);
        }
        let early = Death { was_ready: false, ..death(KILLED, None) };
        let verdicts: Vec<_> = (0..1000).map(|_| record.judge(&early)).collect();
        assert_eq!(verdicts[19], AT_ONCE);
        assert_eq!(verdicts[999], Decision::Restart { pause: LONGEST_PAUSE, poison: None });
        assert_eq!(record.judge(&death(KILLED, None)), AT_ONCE);
    }

    #[test]
    fn the_third_death_on_one_request_poisons_it() {
        let record = &mut Record::default();
        let point = || Cause::Failpoint(Failpoint::BeforePublish);
        for (cause, ticket) in [(point(), 6), (point(), 6), (point(), 7), (KILLED, 7), (point(), 7)]
        {
            assert_eq!(record.judge(&death(cause, Some(ticket))), AT_ONCE);
        }
        let third = death(Cause::Hung, Some(7));
        let poisoned = Decision::Restart { pause: Duration::ZERO, poison: third.request };
        assert_eq!(record.judge(&third), poisoned);
    }

    #[test]
    fn crashes_are_throttled_and_end_the_suite_only_without_a_request() {
        let record = &mut Record::default();
        let mut crash = |ticket| record.judge(&death(Cause::Hung, ticket));
        let verdicts: Vec<_> = (0..100).map(|ticket| crash(Some(ticket))).collect();
        assert_eq!(verdicts[2], AT_ONCE);
        assert_eq!(verdicts[3], Decision::Restart { pause: FIRST_PAUSE, poison: None });
        assert_eq!(verdicts[99], Decision::Restart { pause: LONGEST_PAUSE, poison: None });
        assert_eq!((1..).find(|_| matches!(crash(None), Decision::GiveUp { .. })), Some(8));
        let rare = Death { lifetime: STABLE_LIFE, ..death(Cause::Hung, None) };
        assert_eq!(record.judge(&rare), AT_ONCE);
    }
}
