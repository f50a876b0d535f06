//! The directories that a transfer has been in, by path. An archive in no order comes back to
//! them, and need not walk down to each from the top.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use keelfs_base::{Ino, Stat};

/// Stands for a path, which may be 16 KiB long. Its hash has a secret key, so none collide.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PathKey([u64; 2]);

#[derive(Default)]
pub struct Visited {
    hasher: RandomState,
    /// Each inode with its generation.
    directories: HashMap<PathKey, (Ino, u32)>,
}

impl Visited {
    pub fn key(&self, path: &[u8]) -> PathKey {
        PathKey([0u8, 1].map(|half| self.hasher.hash_one((half, path))))
    }

    pub fn add(&mut self, key: PathKey, directory: &Stat) {
        self.directories.insert(key, (directory.ino, directory.generation));
    }

    pub fn get(&self, path: &[u8]) -> Option<(Ino, u32)> {
        self.directories.get(&self.key(path)).copied()
    }

    /// For when a directory may have been removed.
    pub fn clear(&mut self) {
        self.directories = HashMap::new();
    }
}
