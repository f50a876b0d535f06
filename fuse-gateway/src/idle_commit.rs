//! Committing early when a mount falls quiet.
//!
//! `umount` returns before we hear of it, and a script may copy the image next. The commit cannot
//! be made to come first, but it can have a head start: the time that `umount` takes to run.

use std::time::{Duration, Instant};

use crate::kernel::abi::opcode;

/// So many early commits may follow each other. After those there is one in each interval, so that
/// a long script does not pay two flushes for each of its commands.
const BURST: u32 = 8;
const INTERVAL: Duration = Duration::from_secs(1);

pub struct IdleCommit {
    /// Whether the last request could have been a program's last.
    may_be_done: bool,
    /// When the commits so far will all have been paid for, at one in each interval.
    paid_at: Instant,
}

impl IdleCommit {
    pub fn new(now: Instant) -> Self {
        Self { may_be_done: false, paid_at: now }
    }

    #[inline]
    pub fn note(&mut self, request: u32) {
        use opcode::{CREATE, FLUSH, GETXATTR, LOOKUP, OPEN, READ, WRITE};
        self.may_be_done =
            !matches!(request, LOOKUP | OPEN | CREATE | GETXATTR | READ | WRITE | FLUSH);
    }

    /// Call it when there are changes, and no request has come for a moment.
    pub fn is_time_to_commit(&mut self, now: Instant) -> bool {
        let is_time = self.may_be_done && self.paid_at < now + INTERVAL * BURST;
        if is_time {
            self.paid_at = self.paid_at.max(now) + INTERVAL;
        }
        is_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_few_pauses_in_a_row_bring_a_commit_and_none_inside_a_file() {
        let now = Instant::now();
        let mut idle_commit = IdleCommit::new(now);
        idle_commit.note(opcode::WRITE);
        assert!(!idle_commit.is_time_to_commit(now));
        idle_commit.note(opcode::RELEASE);
        let mut commits = |at| (0..1000).filter(|_| idle_commit.is_time_to_commit(at)).count();
        assert_eq!([commits(now), commits(now + INTERVAL)], [BURST as usize, 1]);
    }
}
