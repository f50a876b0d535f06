//! Advisory locks on byte ranges, with the rules of `fcntl`.

use keelfs_base::{Errno, Error, Ino, Result};
use keelfs_wire::file::{ClientId, Handle, Lock, LockKind, MAX_LOCKS_PER_CLIENT};

use super::{HeldLock, Record, Sessions, Slot};

fn overlap(a: &Lock, b: &Lock) -> bool {
    a.first <= b.last && b.first <= a.last
}

fn touch(a: &Lock, b: &Lock) -> bool {
    a.first <= b.last.saturating_add(1) && b.first <= a.last.saturating_add(1)
}

impl Sessions {
    fn locks_on(&self, ino: Ino) -> impl Iterator<Item = (Slot, HeldLock)> {
        self.locks.get(&ino).into_iter().flatten().filter_map(|&slot| {
            match self.records[slot as usize] {
                Record::Lock(held) => Some((slot, held)),
                _ => None,
            }
        })
    }

    /// The lowest lock of another owner that stands in the way of `lock`.
    pub fn conflict(&self, client: ClientId, ino: Ino, lock: &Lock) -> Option<Lock> {
        let conflicts = |held: &HeldLock| {
            (held.client, held.lock.owner) != (client, lock.owner)
                && overlap(&held.lock, lock)
                && lock.kind.is_some()
                && [held.lock.kind, lock.kind].contains(&Some(LockKind::Exclusive))
        };
        let all = self.locks_on(ino).map(|(_, held)| held);
        all.filter(conflicts).map(|held| held.lock).min_by_key(|lock| (lock.first, lock.owner))
    }

    pub fn set_lock(
        &mut self,
        client: ClientId,
        handle: Handle,
        ino: Ino,
        mut lock: Lock,
    ) -> Result<()> {
        if self.conflict(client, ino, &lock).is_some() {
            return Err(Errno::EAGAIN.into());
        }
        let is_own = |held: &HeldLock| (held.client, held.lock.owner) == (client, lock.owner);
        let own: Vec<_> = self.locks_on(ino).filter(|(_, held)| is_own(held)).collect();
        let (requested, mut removed, mut added) = (lock, 0, Vec::new());
        for (slot, held) in own {
            let old = held.lock;
            if old.kind == requested.kind && touch(&old, &requested) {
                (lock.first, lock.last) = (lock.first.min(old.first), lock.last.max(old.last));
            } else if overlap(&old, &requested) {
                let before = (old.first < requested.first)
                    .then(|| Lock { last: requested.first - 1, ..old });
                let after =
                    (old.last > requested.last).then(|| Lock { first: requested.last + 1, ..old });
                added.extend(before.into_iter().chain(after).map(|lock| HeldLock { lock, ..held }));
            } else {
                continue;
            }
            self.staged.push((slot, Record::Free));
            self.events.everyone = true;
            removed += 1;
        }
        added.extend(lock.kind.map(|_| HeldLock { client, handle, ino, lock }));
        if self.lock_counts.get(&client).unwrap_or(&0) + added.len() - removed
            > MAX_LOCKS_PER_CLIENT
        {
            let cause = format_args!("a client may hold {MAX_LOCKS_PER_CLIENT} locks");
            return Err(Error::new(Errno::ENOLCK, cause));
        }
        added.into_iter().try_for_each(|held| self.stage_new(Record::Lock(held)))
    }

    pub(super) fn drop_locks(&mut self, client: ClientId, handle: Handle, ino: Ino) {
        let own =
            self.locks_on(ino).filter(|(_, held)| (held.client, held.handle) == (client, handle));
        let freed: Vec<_> = own.map(|(slot, _)| (slot, Record::Free)).collect();
        self.events.everyone |= !freed.is_empty();
        self.staged.extend(freed);
    }
}
