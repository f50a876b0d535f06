//! Waiting for another process: poll briefly, then sleep.
//!
//! Waking an idle core costs about a hundred times more than a request, so a waiter polls
//! for about as long as a wake-up would take before it goes to sleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// Polls between two offers of the core: about two microseconds, the length of a request.
const SPINS: u32 = 64;
/// How long to poll before sleeping.
const POLL_TIME: Duration = Duration::from_micros(150);
/// The same for a reply, which is sure to come. It covers a commit on a fast disk, and keeps a
/// core awake for the other processes that the commit has to wake.
const REPLY_POLL_TIME: Duration = Duration::from_millis(1);
/// A yield this long went to a process that keeps the core for a whole time slice.
const SLOW_YIELD: Duration = Duration::from_millis(1);
/// A yield this long ran another process, so spinning would only keep that one waiting.
const SHARED_YIELD: Duration = Duration::from_micros(2);
/// After this many in one wait, the core is wanted.
const SHARED_YIELDS_MAX: u32 = 16;
/// The most waits in a row that sleep at once after slow yields.
const BACKOFF_MAX_WAITS: u32 = 4096;

/// The polling half of a wait. It learns when polling does harm: it stops spinning while it
/// shares a core, and stops yielding while that hands the core to a busy stranger.
#[derive(Debug, Default)]
pub struct Poller {
    never_spins: bool,
    shares_core: bool,
    waits_to_skip: u32,
    backoff_waits: u32,
}

impl Poller {
    /// For a condition that takes a system call to test: it offers the core after each test.
    pub fn without_spinning() -> Self {
        Self { never_spins: true, ..Self::default() }
    }

    /// Polls for a bounded time. If this returns false, the caller should sleep.
    pub fn poll(&mut self, ready: impl FnMut() -> bool) -> bool {
        self.poll_for(POLL_TIME, ready)
    }

    /// Like [`Self::poll`], but for longer while nobody else wants the core.
    pub fn poll_for_reply(&mut self, ready: impl FnMut() -> bool) -> bool {
        self.poll_for(REPLY_POLL_TIME, ready)
    }

    fn poll_for(&mut self, time_alone: Duration, mut ready: impl FnMut() -> bool) -> bool {
        if self.spin(&mut ready) {
            return true;
        }
        if self.waits_to_skip > 0 {
            self.waits_to_skip -= 1;
            return false;
        }
        let (start, mut shared_yields) = (Instant::now(), 0);
        loop {
            let before = Instant::now();
            std::thread::yield_now();
            let after = Instant::now();
            self.shares_core = after - before > SHARED_YIELD;
            if after - before > SLOW_YIELD {
                self.backoff_waits = (self.backoff_waits * 2 + 8).min(BACKOFF_MAX_WAITS);
                self.waits_to_skip = self.backoff_waits;
                return ready();
            }
            if self.spin(&mut ready) {
                self.backoff_waits -= self.backoff_waits.div_ceil(64);
                return true;
            }
            // One shared yield proves little: the process that we wait for may have had it.
            shared_yields += u32::from(self.shares_core);
            let limit = if shared_yields > SHARED_YIELDS_MAX { POLL_TIME } else { time_alone };
            if after - start > limit {
                return false;
            }
        }
    }

    fn spin(&self, ready: &mut impl FnMut() -> bool) -> bool {
        for _ in 0..if self.shares_core || self.never_spins { 0 } else { SPINS } {
            if ready() {
                return true;
            }
            std::hint::spin_loop();
        }
        ready()
    }
}

/// What a server sleeps on. The supervisor makes one for each service, for all incarnations.
#[derive(Debug)]
pub struct Doorbell(OwnedFd);

impl Doorbell {
    pub fn create() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?.into()))
    }

    pub fn ring(&self) {
        // The only failure is a counter so full that the sleeper wakes anyway.
        let _ = nix::unistd::write(&self.0, &1u64.to_ne_bytes());
    }

    /// Sleeps until the bell has been rung since the last sleep. It may return early.
    pub fn sleep(&self, timeout: Option<Duration>) {
        let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
            PollTimeout::try_from(timeout + Duration::from_millis(1)).unwrap_or(PollTimeout::MAX)
        });
        if poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1) {
            let _ = nix::unistd::read(&self.0, &mut [0; 8]);
        }
    }
}

impl From<OwnedFd> for Doorbell {
    fn from(eventfd: OwnedFd) -> Self {
        Self(eventfd)
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
