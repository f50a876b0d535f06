//! The inodes and names that the kernel has been told of and has not forgotten.

use std::collections::HashSet;
use std::time::Duration;

use libfs::raw::wire::file::Handle;
use libfs::raw::wire::{Ino, Stat};
use rustc_hash::FxHashMap;

/// For what the watcher can take back.
pub const LONG_LIFETIME: Duration = Duration::from_secs(3600);
/// For a name that there is no room to remember.
const SHORT_LIFETIME: Duration = Duration::from_secs(1);
/// About 16 MiB. The kernel does not say when it drops a name, so there must be a limit.
const NAMES_MAX: usize = 200_000;

#[derive(Default)]
pub struct Known {
    pub generation: u32,
    lookups: u64,
    pub opens: u32,
    /// Keeps the inode's number from going to another file.
    pub pin: Option<Handle>,
    /// The pin may be all that keeps the inode, so it stays until the kernel forgets.
    pub is_unlinked: bool,
    /// Its first bytes have been put in the kernel's cache.
    pub is_prefilled: bool,
    pub may_have_xattrs: bool,
    pub may_have_set_id: bool,
}

#[derive(Default)]
pub struct Inodes {
    known: FxHashMap<Ino, Known>,
    /// By directory: the names, present or absent, that were given a long lifetime.
    names: FxHashMap<Ino, HashSet<Box<[u8]>>>,
    name_count: usize,
}

impl Known {
    pub fn refresh(&mut self, stat: &Stat) {
        self.may_have_xattrs = stat.has_xattrs;
        self.may_have_set_id = stat.permissions & 0o6000 != 0;
    }
}

impl Inodes {
    pub fn get(&mut self, ino: Ino) -> Option<&mut Known> {
        self.known.get_mut(&ino)
    }

    pub fn all(&self) -> impl Iterator<Item = (Ino, &Known)> {
        self.known.iter().map(|(ino, known)| (*ino, known))
    }

    /// Counts one lookup. The kernel's counts for an old and a new file of one number add up.
    pub fn announce(&mut self, stat: &Stat) -> &mut Known {
        let known = self.known.entry(stat.ino).or_default();
        known.lookups += 1;
        known.is_prefilled &= known.generation == stat.generation;
        known.is_unlinked &= stat.links == 0;
        known.generation = stat.generation;
        known.refresh(stat);
        known
    }

    /// Returns the pin of an inode that is no longer known.
    pub fn forget(&mut self, ino: Ino, lookups: u64) -> Option<Handle> {
        let known = self.known.get_mut(&ino)?;
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups > 0 {
            return None;
        }
        self.name_count -= self.names.remove(&ino).map_or(0, |names| names.len());
        self.known.remove(&ino)?.pin
    }

    /// How long the kernel may trust what it is about to be told of a name.
    pub fn lend_name(&mut self, directory: Ino, name: &[u8]) -> Duration {
        if self.name_count >= NAMES_MAX {
            return SHORT_LIFETIME;
        }
        self.add_name(directory, name);
        LONG_LIFETIME
    }

    fn add_name(&mut self, directory: Ino, name: &[u8]) {
        let names = self.names.entry(directory).or_default();
        if !names.contains(name) {
            names.insert(name.into());
            self.name_count += 1;
        }
    }

    pub fn drop_name(&mut self, directory: Ino, name: &[u8]) -> bool {
        let dropped = self.names.get_mut(&directory).is_some_and(|names| names.remove(name));
        self.name_count -= usize::from(dropped);
        dropped
    }

    /// The kernel moves a name's lifetime along with it.
    pub fn move_name(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), is_exchange: bool) {
        let (had_from, had_to) = (self.drop_name(from.0, from.1), self.drop_name(to.0, to.1));
        if had_from {
            self.add_name(to.0, to.1);
        }
        if had_to && is_exchange {
            self.add_name(from.0, from.1);
        }
    }

    pub fn take_names(&mut self) -> impl Iterator<Item = (Ino, Vec<u8>)> + use<> {
        self.name_count = 0;
        std::mem::take(&mut self.names).into_iter().flat_map(|(directory, names)| {
            names.into_iter().map(move |name| (directory, name.into_vec()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_past_the_limit_live_briefly_until_there_is_room_again() {
        let mut inodes = Inodes::default();
        for number in 0..NAMES_MAX {
            assert_eq!(inodes.lend_name(Ino(2), &number.to_le_bytes()), LONG_LIFETIME);
        }
        assert_eq!(inodes.lend_name(Ino(3), b"late"), SHORT_LIFETIME);
        inodes.move_name((Ino(2), &0usize.to_le_bytes()), (Ino(2), &1usize.to_le_bytes()), false);
        assert_eq!(inodes.lend_name(Ino(3), b"late"), LONG_LIFETIME);
        assert_eq!(inodes.take_names().count(), NAMES_MAX);
    }
}
