//! `fcntl` locks. fs-server keeps them, so they also hold against its other clients. `flock`
//! is a separate kind of lock, which stays in the kernel.
//!
//! A request that must wait is put aside unanswered, and tried again when a lock may have gone.

use fuser::ReplyEmpty;
use libfs::raw::wire::file::{Handle, Lock, Reply, Request};
use libfs::raw::wire::{Errno, Ino, Result};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::caller::Caller;
use crate::gateway::Gateway;

/// Linux follows a chain of waiting owners no further either.
const DEADLOCK_STEPS_MAX: usize = 10;

pub struct Wanted {
    pub caller: Caller,
    pub ino: Ino,
    pub handle: Handle,
    pub lock: Lock,
}

struct Waiter {
    wanted: Wanted,
    reply: ReplyEmpty,
    had_signal: bool,
}

#[derive(Default)]
pub struct Locks {
    /// Who may hold locks on each inode, and through which handle.
    holders: FxHashMap<Ino, FxHashSet<(u64, Handle)>>,
    waiters: Vec<Waiter>,
}

impl Locks {
    pub fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// fuser passes on no interruptions, and without an answer not even SIGKILL would end the
    /// wait. A signal that is seen twice is one that no other thread has taken.
    pub fn interrupt_signalled(&mut self) {
        let is_signalled = |waiter: &mut Waiter| {
            let has_signal = waiter.wanted.caller.has_signal();
            std::mem::replace(&mut waiter.had_signal, has_signal) && has_signal
        };
        for waiter in self.waiters.extract_if(.., is_signalled) {
            waiter.reply.error(fuser::Errno::EINTR);
        }
    }
}

impl Gateway {
    pub fn test_lock(&mut self, handle: Handle, lock: Lock) -> Result<Option<Lock>> {
        match self.link.call(Request::TestLock { handle, lock })? {
            Reply::Conflict(conflict) => Ok(conflict),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    pub fn set_lock(&mut self, wanted: Wanted, waits: bool, reply: ReplyEmpty) {
        match self.try_lock(&wanted) {
            Ok(()) => {
                reply.ok();
                self.retry_locks();
            }
            Err(fault) if !waits || fault.errno() != Errno::EAGAIN => {
                reply.error(self.errno_for(&fault));
            }
            Err(_) if self.would_deadlock(&wanted) => reply.error(fuser::Errno::EDEADLK),
            Err(_) => self.locks.waiters.push(Waiter { wanted, reply, had_signal: false }),
        }
    }

    fn try_lock(&mut self, &Wanted { ino, handle, lock, .. }: &Wanted) -> Result<()> {
        self.link.call(Request::SetLock { handle, lock })?;
        if lock.kind.is_some() {
            self.locks.holders.entry(ino).or_default().insert((lock.owner, handle));
        }
        Ok(())
    }

    /// A lock that is granted can replace a stronger one, and so let in an earlier waiter.
    pub fn retry_locks(&mut self) {
        let mut index = 0;
        while index < self.locks.waiters.len() {
            let waiter = self.locks.waiters.remove(index);
            match self.try_lock(&waiter.wanted) {
                Ok(()) => {
                    waiter.reply.ok();
                    index = 0;
                }
                Err(fault) if fault.errno() == Errno::EAGAIN => {
                    self.locks.waiters.insert(index, waiter);
                    index += 1;
                }
                Err(fault) => waiter.reply.error(self.errno_for(&fault)),
            }
        }
    }

    fn would_deadlock(&mut self, wanted: &Wanted) -> bool {
        let (mut handle, mut lock) = (wanted.handle, wanted.lock);
        for _ in 0..DEADLOCK_STEPS_MAX {
            let Ok(Some(holder)) = self.test_lock(handle, lock) else { break };
            if holder.owner == wanted.lock.owner {
                return true;
            }
            let mut waiting = self.locks.waiters.iter().map(|waiter| &waiter.wanted);
            let Some(next) = waiting.find(|next| next.lock.owner == holder.owner) else { break };
            (handle, lock) = (next.handle, next.lock);
        }
        false
    }

    /// A process that closes any descriptor of a file loses all its locks on it.
    pub fn drop_locks_of(&mut self, owner: u64, ino: Ino, handle: Handle) -> Result<()> {
        if self.remove_holders(ino, |holder| holder.0 == owner) {
            let lock = Lock { owner, pid: 0, first: 0, last: u64::MAX, kind: None };
            self.link.call(Request::SetLock { handle, lock })?;
            self.retry_locks();
        }
        Ok(())
    }

    /// After a close, which has dropped the locks of the open file description.
    pub fn release_locks(&mut self, ino: Ino, handle: Handle) {
        if self.remove_holders(ino, |holder| holder.1 == handle) {
            self.retry_locks();
        }
    }

    fn remove_holders(&mut self, ino: Ino, matches: impl Fn(&(u64, Handle)) -> bool) -> bool {
        let Some(holders) = self.locks.holders.get_mut(&ino) else { return false };
        let removed = holders.extract_if(matches).count();
        if holders.is_empty() {
            self.locks.holders.remove(&ino);
        }
        removed > 0
    }
}
