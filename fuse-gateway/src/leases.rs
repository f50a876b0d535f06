//! What the gateway knows of calls that it has not made yet.
//!
//! A call whose outcome is certain is *written behind*: the program has its answer once the call is
//! in the ring, where it survives every death. fs-server says what is certain in a [`Lease`], and
//! this keeps account of it. Any other change ends every lease. A mount that shares its volume has
//! none, since another client could change it at any time.
//!
//! All of this may be forgotten at any moment, so a successor starts without it.

use std::hash::BuildHasher;
use std::ops::Range;

use keelfs_base::{Ino, Kind, Stat, Timestamp};
use keelfs_wire::file::{Attributes, Content, Creation, Lease, SetTime};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

/// With the next, these bound the memory to about 6 MiB.
const INODES_MAX: usize = 8 << 10;
const NAMES_MAX: usize = 200_000;
/// After a lease that was of no use, so many calls go by before another is asked for.
const BACKOFF_CALLS: u32 = 64;
const FIRST_NUMBERS: u32 = 8;
const NAME_MAX_BYTES: usize = 255;
const SET_ID_BITS: u16 = 0o6000;

struct Leased {
    /// As the calls so far will leave it, but for its sectors and a directory's size and links.
    stat: Stat,
    /// How many more it can take.
    names: u32,
}

/// What has happened up to some moment. A lease does not know of anything later.
#[derive(Clone, Copy, Default)]
pub struct Moment {
    revocations: u64,
    allocations: u64,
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
    pub listings: Listings,
}

impl Leases {
    pub fn revoke(&mut self) {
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
        let is_current = asked_at.allocations == self.now.allocations;
        if is_current {
            (self.blocks, self.block_bytes) = (blocks, block_bytes.into());
            if stat.kind == Kind::Directory {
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
        self.now.allocations += 1;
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

    /// Like the next two, this returns what the call will leave if it is sure to succeed, and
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
        let (permissions, links, size) = match content {
            Content::Directory => (permissions & !SET_ID_BITS, 2, self.block_bytes),
            Content::Symlink(target) => (0o777, 1, target.len() as u64),
            _ => (permissions, 1, 0),
        };
        let stat = Stat {
            ino,
            generation: self.generation,
            kind: content.kind(),
            permissions,
            links,
            owner: owner.unwrap_or_default(),
            size,
            sectors: if content == Content::Directory { size / 512 } else { 0 },
            device: Default::default(),
            accessed: now,
            modified: now,
            changed: now,
            created: Some(now),
            has_xattrs: false,
            immutable: false,
            append_only: false,
        };
        if stat.kind == Kind::Directory {
            self.listings.add_directory(ino, Some([].into_iter()));
        }
        self.inodes.remove(&ino);
        if permissions & SET_ID_BITS == 0 {
            self.inodes.insert(ino, Leased { stat, names: Lease::NEW_DIRECTORY_NAMES });
        }
        self.stay_small();
        Some(stat)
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

/// The names that some directories may hold. One that has been removed stays.
#[derive(Default)]
pub struct Listings {
    /// Each has a serial number, unless it is too large to list.
    directories: FxHashMap<Ino, Option<u64>>,
    last_serial: u64,
    /// The hash of each name, with its directory's serial number.
    names: FxHashSet<u64>,
}

impl Listings {
    pub fn knows_of(&self, directory: Ino) -> bool {
        self.directories.contains_key(&directory)
    }

    fn hash(&self, directory: Ino, name: &[u8]) -> Option<u64> {
        Some(FxBuildHasher.hash_one(((*self.directories.get(&directory)?)?, name)))
    }

    /// Whether looking for the name is sure to find nothing.
    pub fn lacks(&self, directory: Ino, name: &[u8]) -> bool {
        name.len() <= NAME_MAX_BYTES
            && !matches!(name, b"." | b"..")
            && self.hash(directory, name).is_some_and(|hash| !self.names.contains(&hash))
    }

    pub fn add_directory<'n>(&mut self, ino: Ino, names: Option<impl Iterator<Item = &'n [u8]>>) {
        self.stay_small();
        self.last_serial += 1;
        self.directories.insert(ino, names.is_some().then_some(self.last_serial));
        names.into_iter().flatten().for_each(|name| self.add_name(ino, name));
    }

    /// Comes before any call that may add it.
    pub fn add_name(&mut self, directory: Ino, name: &[u8]) {
        self.names.extend(self.hash(directory, name));
        self.stay_small();
    }

    fn stay_small(&mut self) {
        if self.names.len() + self.directories.len() > NAMES_MAX {
            *self = Self::default();
        }
    }
}
