//! What the gateway knows of calls that it has not made yet.
//!
//! A call whose outcome is certain is *written behind*: the program has its answer once the call is
//! in the ring, where it survives every death. fs-server says what is certain in a [`Lease`], and
//! this keeps account of it. Any other change ends every lease. A mount that shares its volume has
//! none, since another client could change it at any time.
//!
//! All of this may be forgotten at any moment, so a successor starts without it.

use std::ops::Range;

use keelfs_base::{Ino, Kind, Stat, Timestamp};
use keelfs_wire::file::{Attributes, Content, Creation, Lease, SetTime};
use rustc_hash::FxHashMap;

use crate::listings::{Listings, NAME_MAX_BYTES};

/// With the next, this bounds the memory to about 12 MiB.
const INODES_MAX: usize = 8 << 10;
const REMOVABLE_MAX: usize = 28_000;
/// After a lease that was of no use, so many calls go by before another is asked for.
const BACKOFF_CALLS: u32 = 64;
const FIRST_NUMBERS: u32 = 8;
const SET_ID_BITS: u16 = 0o6000;

struct Leased {
    /// As the calls so far will leave it, but for its sectors and a directory's size and links.
    stat: Stat,
    /// How many more it can take.
    names: u32,
}

/// What has happened up to some moment. A lease does not know of anything later.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Moment {
    revocations: u64,
    /// Counts the calls that take space or remove a name.
    written_behind: u64,
}

#[derive(Default)]
pub struct Leases {
    inodes: FxHashMap<Ino, Leased>,
    blocks: u64,
    block_bytes: u64,
    numbers: Range<u32>,
    generation: u32,
    /// How many numbers have been used since the leases last ended.
    numbers_used: u32,
    now: Moment,
    backoff_calls: u32,
    /// The only name of each of some files, with its number and its generation.
    removable: FxHashMap<(Ino, Vec<u8>), (Ino, u32)>,
    pub listings: Listings,
}

/// A new inode, but for its generation, its owner and its times.
fn new_stat(ino: Ino, content: Content<'_>, permissions: u16, block_bytes: u64) -> Stat {
    let (permissions, links, size, sectors) = match content {
        Content::Directory => (permissions & !SET_ID_BITS, 2, block_bytes, block_bytes / 512),
        Content::Symlink(target) => (0o777, 1, target.len() as u64, 0),
        _ => (permissions, 1, 0, 0),
    };
    let (generation, owner, device, accessed, modified, changed, created) = Default::default();
    let (kind, [has_xattrs, immutable, append_only]) = (content.kind(), [false; 3]);
    Stat {
        ino,
        generation,
        kind,
        permissions,
        links,
        owner,
        size,
        sectors,
        device,
        accessed,
        modified,
        changed,
        created,
        has_xattrs,
        immutable,
        append_only,
    }
}

impl Leases {
    /// Comes before any change that is not written behind.
    pub fn revoke(&mut self) {
        self.removable = FxHashMap::default();
        self.revoke_for_removal();
    }

    /// The same before a name is removed, which leaves the other names as they were.
    pub fn revoke_for_removal(&mut self) {
        // Clearing a table takes as long as it is large.
        self.inodes = FxHashMap::default();
        (self.blocks, self.numbers, self.numbers_used) = (0, 0..0, 0);
        self.now.revocations += 1;
    }

    /// Unless it is too soon to ask again: the present, and how many numbers to ask for.
    pub fn prepare_to_ask(&mut self) -> Option<(Moment, u32)> {
        self.backoff_calls = self.backoff_calls.saturating_sub(1);
        let numbers = FIRST_NUMBERS.saturating_add(self.numbers_used.saturating_mul(2));
        (self.backoff_calls == 0).then_some((self.now, numbers))
    }

    pub fn back_off(&mut self) {
        self.backoff_calls = BACKOFF_CALLS;
    }

    pub fn accept(&mut self, lease: Lease, asked_at: Moment) {
        if asked_at.revocations != self.now.revocations {
            return;
        }
        let Lease { stat, block_bytes, blocks, names, inodes, generation } = lease;
        let is_current = asked_at.written_behind == self.now.written_behind;
        if is_current {
            (self.blocks, self.block_bytes) = (blocks, block_bytes.into());
            if !inodes.is_empty() {
                (self.numbers, self.generation) = (inodes, generation);
            }
        }
        let leased = self.inodes.entry(stat.ino).or_insert(Leased { stat, names });
        if is_current {
            leased.names = names;
        }
        self.stay_small();
    }

    fn stay_small(&mut self) {
        if self.inodes.len() > INODES_MAX {
            self.revoke();
        }
    }

    fn allocate(&mut self, blocks: u64) -> Option<()> {
        self.blocks = self.blocks.checked_sub(blocks)?;
        self.now.written_behind += 1;
        Some(())
    }

    /// Whether a new name is not ruled out, whatever a lease may say.
    pub fn may_make(&self, directory: Ino, name: &[u8], content: Content<'_>) -> bool {
        let is_plain = match content {
            Content::File | Content::Directory => true,
            Content::Symlink(target) => (1..=Lease::SYMLINK_MAX_BYTES).contains(&target.len()),
            _ => false,
        };
        let is_new = self.listings.lacks(directory, name) || !self.listings.knows_of(directory);
        is_plain && is_new && (1..=NAME_MAX_BYTES).contains(&name.len())
    }

    /// Like [`Self::write`] and [`Self::change`], this returns what the call will leave if it is sure to succeed, and
    /// counts it as made.
    pub fn make(
        &mut self,
        (directory, name): (Ino, &[u8]),
        content: Content<'_>,
        Creation { permissions, umask, owner }: Creation,
        now: Timestamp,
    ) -> Option<Stat> {
        if !self.listings.lacks(directory, name) || self.numbers.is_empty() {
            return None;
        }
        let names = self.inodes.get(&directory)?.names.checked_sub(1)?;
        self.allocate(Lease::NAME_BLOCKS)?;
        self.inodes.get_mut(&directory)?.names = names;
        let (ino, permissions) = (Ino(self.numbers.next()?), permissions & !(umask & 0o777));
        self.numbers_used += 1;
        let stat = Stat {
            generation: self.generation,
            owner: owner.unwrap_or_default(),
            accessed: now,
            modified: now,
            changed: now,
            created: Some(now),
            ..new_stat(ino, content, permissions, self.block_bytes)
        };
        if stat.kind == Kind::Directory {
            self.listings.add_directory(ino, Some([].into_iter()));
        }
        self.inodes.remove(&ino);
        if stat.permissions & SET_ID_BITS == 0 {
            self.inodes.insert(ino, Leased { stat, names: Lease::NEW_DIRECTORY_NAMES });
        }
        self.stay_small();
        Some(stat)
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    /// `stat` is what the name led to at some time since `asked_at`.
    pub fn note_found(&mut self, directory: Ino, name: &[u8], stat: &Stat, asked_at: Moment) {
        let is_plain = stat.kind != Kind::Directory && !stat.immutable && !stat.append_only;
        if is_plain && stat.links == 1 && asked_at == self.now {
            if self.removable.len() == REMOVABLE_MAX {
                self.removable.clear();
            }
            self.removable.insert((directory, name.to_vec()), (stat.ino, stat.generation));
        }
    }

    /// Comes before any call that adds or removes the name.
    pub fn note_changing(&mut self, directory: Ino, name: &[u8]) {
        self.removable.remove(&(directory, name.to_vec()));
        self.listings.add_name(directory, name);
    }

    pub fn may_remove(&self, directory: Ino, name: &[u8]) -> bool {
        self.removable.contains_key(&(directory, name.to_vec()))
    }

    /// Returns the number and the generation of the file that loses its only name.
    pub fn remove(&mut self, directory: Ino, name: &[u8]) -> Option<(Ino, u32)> {
        self.inodes.get(&directory)?;
        let (ino, generation) = self.removable.remove(&(directory, name.to_vec()))?;
        self.inodes.remove(&ino);
        self.now.written_behind += 1;
        Some((ino, generation))
    }

    /// An append must be at the end.
    pub fn write(&mut self, ino: Ino, bytes: Range<u64>, appends: bool) -> Option<Stat> {
        let size = self.inodes.get(&ino)?.stat.size;
        if appends && bytes.start != size || bytes.end > Lease::FILE_MAX_BYTES {
            return None;
        }
        let last = (bytes.end - 1).checked_div(self.block_bytes)?;
        self.allocate(last + 1 - bytes.start / self.block_bytes)?;
        let stat = &mut self.inodes.get_mut(&ino)?.stat;
        stat.size = size.max(bytes.end);
        Some(*stat)
    }

    pub fn change(&mut self, ino: Ino, change: Attributes, now: Timestamp) -> Option<Stat> {
        let stat = &mut self.inodes.get_mut(&ino)?.stat;
        let is_plain = |permissions| permissions & SET_ID_BITS == 0 && stat.kind != Kind::Symlink;
        if change.size.is_some() || !change.permissions.is_none_or(is_plain) {
            return None;
        }
        let time = |new, old| match new {
            None => old,
            Some(SetTime::Now) => now,
            Some(SetTime::At(time)) => time,
        };
        stat.owner.uid = change.uid.unwrap_or(stat.owner.uid);
        stat.owner.gid = change.gid.unwrap_or(stat.owner.gid);
        stat.permissions = change.permissions.unwrap_or(stat.permissions);
        stat.accessed = time(change.accessed, stat.accessed);
        stat.modified = time(change.modified, stat.modified);
        stat.changed = now;
        Some(*stat)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORY: Ino = Ino(2);

    fn lease(inodes: Range<u32>) -> Lease {
        let stat = new_stat(DIRECTORY, Content::Directory, 0o755, 4096);
        Lease { stat, block_bytes: 4096, blocks: 1000, names: 10, inodes, generation: 1 }
    }

    fn make(leases: &mut Leases) -> Option<u32> {
        let creation = Creation { permissions: 0o666, umask: 0o22, owner: None };
        let made = leases.make((DIRECTORY, b"new"), Content::File, creation, Timestamp::default());
        made.map(|stat| stat.ino.0)
    }

    #[test]
    fn a_lease_gives_nothing_that_a_later_call_may_have_taken() {
        let mut leases = Leases::default();
        leases.listings.add_directory(DIRECTORY, Some([].into_iter()));
        let before = leases.now();
        leases.revoke();
        leases.accept(lease(10..12), before);
        assert_eq!(make(&mut leases), None);

        let before = leases.now();
        leases.accept(lease(10..12), before);
        assert_eq!(make(&mut leases), Some(10));
        leases.accept(lease(10..12), before);
        assert_eq!([make(&mut leases), make(&mut leases)], [Some(11), None]);
    }
}
