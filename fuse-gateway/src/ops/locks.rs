//! `fcntl` locks on a mount beside which other clients may work. fs-server keeps them, so that
//! they hold against those too. `flock` is a separate kind of lock, which stays in the kernel.
//!
//! Taking a lock twice is taking it once, so a request that is sent again simply runs again.

use keelfs_base::{Errno, Result};
use keelfs_wire::file::{Handle, Lock, Reply, Request};

use crate::gateway::LockWaiter;
use crate::job::{Answer, Job, handle};
use crate::kernel::abi::LockIn;
use crate::kernel::convert;
use crate::state::handles::{OpenFile, Use};

/// Linux follows a chain of waiting owners no further either.
const DEADLOCK_STEPS_MAX: usize = 10;

impl Job<'_> {
    pub async fn get_lock(&self, asked: LockIn) -> Result<Answer> {
        let conflict = self.test_lock(handle(asked.file), convert::lock(&asked)).await?;
        Ok(Answer::of(&convert::conflict(conflict)))
    }

    async fn test_lock(&self, handle: Handle, lock: Lock) -> Result<Option<Lock>> {
        match self.call(Request::TestLock { handle, lock }).await? {
            Reply::Conflict(conflict) => Ok(conflict),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    pub async fn set_lock(&self, asked: LockIn, waits: bool) -> Result<()> {
        let (handle, lock) = (handle(asked.file), convert::lock(&asked));
        self.room().await;
        if let Use::File(file @ OpenFile { has_locked: false, .. }) = self.handles.get(handle) {
            self.handles.set(handle, Use::File(OpenFile { has_locked: true, ..file }));
            // The lock must not exist before a successor would know to look for it.
            self.state.commit();
            self.known(self.ino)?.lockers += 1;
        }
        let seen = self.link.ring.events();
        match self.call(Request::SetLock { handle, lock }).await {
            Err(error) if waits && error.errno() == Errno::EAGAIN => {}
            outcome => return outcome.map(drop),
        }
        let waiter = LockWaiter { unique: self.unique(), caller: self.caller, handle, lock };
        self.volatile.lock_waiters.borrow_mut().push(waiter);
        let outcome = self.wait_for_lock(waiter, seen).await;
        self.volatile.lock_waiters.borrow_mut().retain(|it| it.unique != waiter.unique);
        outcome
    }

    /// Tries again whenever a lock has gone since the ring's events were `seen`.
    async fn wait_for_lock(&self, waiter: LockWaiter, mut seen: u32) -> Result<()> {
        let is_interrupted = || self.volatile.interrupted.borrow().contains(&waiter.unique);
        if self.would_deadlock(waiter).await {
            return Err(Errno::EDEADLK.into());
        }
        loop {
            let has_news =
                || Some(self.link.ring.events()).filter(|now| *now != seen || is_interrupted());
            seen = self.scheduler.until(&self.volatile.for_events, has_news).await;
            if is_interrupted() {
                return Err(Errno::EINTR.into());
            }
            match self.call(Request::SetLock { handle: waiter.handle, lock: waiter.lock }).await {
                Err(error) if error.errno() == Errno::EAGAIN => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Linux looks for a circle only among the locks of processes, and FUSE does not say which
    /// those are. But a process is one owner, and /proc shows the call that a thread waits in.
    async fn would_deadlock(&self, first: LockWaiter) -> bool {
        let mut chain = vec![first];
        while let Some(last) = chain.last().filter(|_| chain.len() <= DEADLOCK_STEPS_MAX) {
            let Ok(Some(holder)) = self.test_lock(last.handle, last.lock).await else { break };
            let waiters = self.volatile.lock_waiters.borrow();
            if holder.owner == first.lock.owner {
                // Another may have found the same circle meanwhile, and been refused.
                let waits = |link: &LockWaiter| waiters.iter().any(|it| it.unique == link.unique);
                return chain.iter().all(|link| waits(link) && !link.caller.waits_as_open_file());
            }
            let Some(&next) = waiters.iter().find(|it| it.lock.owner == holder.owner) else {
                break;
            };
            if next.lock.pid != 0 && chain.iter().any(|it| it.lock.pid == next.lock.pid) {
                break;
            }
            chain.push(next);
        }
        false
    }

    /// A process that closes any descriptor of a file loses all its locks on it.
    pub async fn drop_locks_of(&self, owner: u64, handle: Handle) -> Result<()> {
        if self.inodes.known(self.ino).is_some_and(|known| known.lockers > 0) {
            let lock = Lock { owner, pid: 0, first: 0, last: u64::MAX, kind: None };
            self.call(Request::SetLock { handle, lock }).await?;
        }
        Ok(())
    }
}
