//! How much room a tree needs, whatever size the clusters will have.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::entry::{ATOMIC_SLOTS, SLOT_BYTES};
use crate::name::Name;

/// The sizes that a new volume's clusters can have. Not every system takes the last.
pub(crate) const CLUSTER_BYTES: [u32; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
/// Directories beyond these may be counted more than once.
const DIRECTORIES_MAX: usize = 1 << 20;
/// `.` and `..`, or in the root the label.
const OWN_SLOTS: u32 = 2;

/// Never less than the tree needs. A file that a source holds twice is counted twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Measure {
    /// For each of [`CLUSTER_BYTES`]. The root's are counted, although only FAT32's needs any.
    clusters: [u64; CLUSTER_BYTES.len()],
    pub root_slots: u32,
}

impl Measure {
    pub fn clusters(&self, cluster_bytes: u32) -> u64 {
        self.clusters[CLUSTER_BYTES.partition_point(|it| *it < cluster_bytes).min(7)]
    }

    /// Something grows from `old_bytes` to `new_bytes`.
    fn grow(&mut self, old_bytes: u64, new_bytes: u64) {
        for (count, bytes) in self.clusters.iter_mut().zip(CLUSTER_BYTES.map(u64::from)) {
            *count = count.saturating_add(new_bytes.div_ceil(bytes) - old_bytes.div_ceil(bytes));
        }
    }
}

/// Paths are names joined by slashes. The directories on the way need not be added.
pub struct Meter {
    measure: Measure,
    /// The slots in use in each directory, by the hash of its path.
    directories: HashMap<u64, u32>,
}

const ROOT: u64 = 0;

impl Default for Meter {
    fn default() -> Self {
        let mut meter = Self { measure: Measure::default(), directories: HashMap::new() };
        meter.start_directory(ROOT);
        meter
    }
}

impl Meter {
    pub fn measure(&self) -> Measure {
        Measure { root_slots: self.directories[&ROOT], ..self.measure }
    }

    /// FAT has no holes, so only the size counts.
    pub fn add_file(&mut self, path: &[u8], size: u64) {
        let start = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
        let directory = self.enter(&path[..start]);
        self.add_name(directory, &path[start..]);
        self.measure.grow(0, size);
    }

    pub fn add_directory(&mut self, path: &[u8]) {
        self.enter(path);
    }

    fn enter(&mut self, path: &[u8]) -> u64 {
        let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.fold(ROOT, |parent, name| {
            let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((parent, name));
            if !self.directories.contains_key(&hash) {
                self.add_name(parent, name);
                self.start_directory(hash);
            }
            hash
        })
    }

    fn start_directory(&mut self, hash: u64) {
        self.measure.grow(0, 1);
        if self.directories.len() < DIRECTORIES_MAX {
            self.directories.insert(hash, OWN_SLOTS);
        }
    }

    fn add_name(&mut self, directory: u64, name: &[u8]) {
        let slots = Name::new(name).map_or(1, Name::slots) as u32;
        let mut unknown = ATOMIC_SLOTS as u32;
        let used = self.directories.get_mut(&directory).unwrap_or(&mut unknown);
        // A name starts a new sector if it would otherwise lie in two.
        let next_sector = used.next_multiple_of(ATOMIC_SLOTS as u32);
        let start = if *used + slots > next_sector { next_sector } else { *used };
        let old = std::mem::replace(used, (start + slots).min(1 << 30));
        self.measure.grow(u64::from(old) * SLOT_BYTES as u64, u64::from(*used) * SLOT_BYTES as u64);
    }
}
