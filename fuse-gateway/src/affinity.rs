//! Moving to the core of a program that makes one small request after another.
//!
//! Such a program and the gateway never run at once. On one core they hand over in a third of the
//! time that it takes to wake another, and the other core is left to fs-server. The gateway only
//! moves: it is not bound there. Where cores are idle, Linux takes the program away again, and
//! the gateway then tries ever more rarely.

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use crate::job::{Fields, Job};
use crate::kernel::abi::{TransferIn, WRITE_IS_FROM_CACHE, opcode};

/// Looking where a program is costs about as much as a request.
const RUN_MIN_REQUESTS: u32 = 128;
const RUN_MAX_REQUESTS: u32 = 64 << 10;
/// One move may land beside fs-server, and drive the program off. The next then holds.
const FREE_MOVES: u32 = 3;
/// Copying more than this is better done beside the program than in turn with it.
const SMALL_MAX_BYTES: u32 = 32 << 10;
const AWAITED: [u32; 7] = {
    use opcode::{CREATE, GETXATTR, LOOKUP, MKDIR, OPEN, RMDIR, UNLINK};
    [LOOKUP, OPEN, CREATE, MKDIR, UNLINK, RMDIR, GETXATTR]
};

pub struct Affinity {
    thread: u32,
    /// How many small requests it has made in a row.
    run: u32,
    /// Since the program was last found on our core.
    moves: u32,
}

impl Affinity {
    pub fn new() -> Self {
        Self { thread: 0, run: 0, moves: 0 }
    }

    /// Call it while the request waits, so that Linux cannot move the program instead.
    #[inline]
    pub fn note(&mut self, job: &Job<'_>) {
        let transfer = || Fields(&job.message.body).next::<TransferIn>().ok();
        // A thread in `execve` hides its core until its files are closed, which may need us. So only
        // requests count that their thread waits for, and that closing a file never sends.
        let counts = match job.message.header.opcode {
            // The kernel sends these in the background, in nobody's name.
            opcode::RELEASE | opcode::RELEASEDIR => return,
            opcode::WRITE => transfer()
                .is_some_and(|it| it.len <= SMALL_MAX_BYTES && it.how & WRITE_IS_FROM_CACHE == 0),
            other => AWAITED.contains(&other),
        };
        if self.is_time_to_look(job.caller.thread, counts) {
            match job.caller.core() {
                Some(core) if sched_getcpu() == Ok(core) => self.moves = 0,
                elsewhere => {
                    self.moves = self.moves.saturating_add(1);
                    let _ = elsewhere.map(move_to);
                }
            }
        }
    }

    fn is_time_to_look(&mut self, thread: u32, counts: bool) -> bool {
        let is_same = std::mem::replace(&mut self.thread, thread) == thread;
        self.run = if is_same { self.run + u32::from(counts) } else { 0 };
        let doublings = self.moves.saturating_sub(FREE_MOVES);
        let needed = RUN_MIN_REQUESTS.saturating_mul(2u32.saturating_pow(doublings));
        let is_time = counts && self.run >= needed.min(RUN_MAX_REQUESTS);
        if is_time {
            self.run = 0;
        }
        is_time
    }
}

/// Does nothing if this thread may not run there.
fn move_to(core: usize) -> nix::Result<()> {
    let (this, mut only) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(this)?;
    if allowed.is_set(core)? {
        only.set(core)?;
        sched_setaffinity(this, &only)?;
        sched_setaffinity(this, &allowed)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::caller::Caller;

    #[test]
    fn only_one_thread_s_run_counts_and_failed_moves_grow_rare() {
        let looks = |moves, threads: u32| {
            let mut affinity = Affinity { moves, ..Affinity::new() };
            (0..=RUN_MAX_REQUESTS)
                .filter(|it| affinity.is_time_to_look(1 + it % threads, true))
                .count()
        };
        assert_eq!(looks(FREE_MOVES, 1), 512);
        assert_eq!(looks(FREE_MOVES + 2, 1), 128);
        assert_eq!(looks(u32::MAX, 1), 1);
        assert_eq!(looks(0, 2), 0);
    }

    #[test]
    fn a_thread_s_core_is_found_whatever_its_name_and_a_move_leaves_it_unbound() {
        let test = || {
            let this = Pid::from_raw(0);
            let (allowed, core) = (sched_getaffinity(this).unwrap(), sched_getcpu().unwrap());
            move_to(core).unwrap();
            assert_eq!(sched_getaffinity(this), Ok(allowed));
            let mut only = CpuSet::new();
            only.set(core).unwrap();
            sched_setaffinity(this, &only).unwrap();
            let thread = nix::unistd::gettid().as_raw() as u32;
            assert_eq!(Caller { thread, ..Caller::default() }.core(), Some(core));
        };
        std::thread::Builder::new().name("a) b) 1 2".into()).spawn(test).unwrap().join().unwrap();
    }
}
