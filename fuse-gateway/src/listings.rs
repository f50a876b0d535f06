//! The names that some directories may hold, so that one which is absent needs no call to find that
//! out. A name that has been removed stays. It is kept only on a mount that [writes behind](crate::leases).

use std::hash::BuildHasher;

use keelfs_base::Ino;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

pub const NAME_MAX_BYTES: usize = 255;
/// Past this, which takes about 5 MiB, all are forgotten.
const NAMES_MAX: usize = 200_000;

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
