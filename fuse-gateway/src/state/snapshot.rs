//! What the recovery state says, for a test to hold against what the kernel knows.

use std::collections::BTreeMap;

use keelfs_base::Ino;
use keelfs_wire::file::Handle;

use super::handles::{self, Use};
use super::recovery::RecoveryState;
use super::{inodes, records};

#[derive(Debug, Default)]
pub struct Snapshot {
    /// How often the kernel has been told of each inode, less what it has forgotten.
    pub lookups: BTreeMap<Ino, u64>,
    pub open_files: BTreeMap<Handle, Ino>,
    pub pins: Vec<Ino>,
    /// Those of unanswered requests, and those that are about to be closed.
    pub unassigned_handles: usize,
    /// The changes that have been submitted, and of which the kernel has not heard the outcome.
    pub changes_in_flight: usize,
}

impl Snapshot {
    /// It is consistent only while the gateway stands still.
    pub fn take(state: &RecoveryState) -> Self {
        let mut snapshot = Self {
            lookups: inodes::all(state).map(|ino| (ino, inodes::lookups(state, ino))).collect(),
            changes_in_flight: records::count(state),
            ..Self::default()
        };
        for (handle, purpose) in handles::all(state) {
            match purpose {
                Use::Free => {}
                Use::Unassigned => snapshot.unassigned_handles += 1,
                Use::File(file) => _ = snapshot.open_files.insert(handle, file.ino),
                Use::Pin { ino, .. } => snapshot.pins.push(ino),
            }
        }
        snapshot
    }
}
