//! How long a silent server is waited for once the user has asked keelfs to stop.
//!
//! A server that still answers is waited for, since giving up loses what is not synced. Signals
//! come to the whole process, so this state is the whole process's.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keelfs_base::locked;

/// Several times what a slow disk needs for the largest flush that we send.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hurry {
    /// The process is to end.
    ForGood,
    /// Only the present work is to end. A silence that begins later has its usual time.
    ThisOnce,
}

static ASKED: Mutex<Option<(Instant, Hurry)>> = Mutex::new(None);
static UNHURRIED: AtomicUsize = AtomicUsize::new(0);

/// While one exists, [`hurry`] has no effect. It is for work that must not be left half done.
pub(crate) struct Unhurried(());

impl Unhurried {
    pub fn new() -> Self {
        UNHURRIED.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Unhurried {
    fn drop(&mut self) {
        UNHURRIED.fetch_sub(1, Relaxed);
    }
}

/// Makes every NBD connection give up on a server that stays silent for a few more seconds.
pub fn hurry(how: Hurry) {
    let mut asked = locked(&ASKED);
    *asked = Some(match *asked {
        // Asking again must not put the end off.
        Some(first @ (_, Hurry::ForGood)) => first,
        Some((since, Hurry::ThisOnce)) if since.elapsed() < GRACE => (since, how),
        _ => (Instant::now(), how),
    });
}

/// Fails once a silence that began at `silent_since` is not to be waited out.
pub(crate) fn check(silent_since: Instant) -> io::Result<()> {
    let asked = locked(&ASKED).filter(|_| UNHURRIED.load(Relaxed) == 0);
    match asked {
        Some((since, Hurry::ThisOnce)) if silent_since > since + GRACE => Ok(()),
        Some((since, _)) if since.max(silent_since).elapsed() > GRACE => {
            let cause = format!("it was silent for {} s after a signal to stop", GRACE.as_secs());
            Err(give_up(cause))
        }
        _ => Ok(()),
    }
}

/// An error after which no new connection is tried.
pub(crate) fn give_up(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::Deadlock, cause)
}

/// Whether the error is from [`give_up`].
pub(super) fn is_given_up(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Deadlock
}
