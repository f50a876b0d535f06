//! Where fs-server has said that the bytes of open files lie in the volume.
//!
//! Nothing holds such a place. But a block gets another owner only after a commit, and the file
//! gets other bytes only by a change, so a location is good for as long as its [`Version`] is.

use std::collections::BTreeMap;

use keelfs_wire::file::{Handle, Location};

/// Bounds the memory. A file in fewer pieces is soon known whole.
const LOCATIONS_MAX: usize = 4096;
/// How far ahead to ask in a run of reads. fs-server looks for each block in its cache.
const REACH_BYTES: u32 = 16 << 20;

/// Counts from before a location was asked for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Version {
    /// The gateway's calls that are no reads.
    pub other_calls: u64,
    /// These tell of other clients' changes.
    pub events: u32,
    pub commits: u64,
}

#[derive(Default)]
pub struct Locations {
    version: Version,
    /// By the offset in the file at which each starts.
    known: BTreeMap<(Handle, u64), Location>,
}

impl Locations {
    /// Forgets those of any other version.
    pub fn at(&mut self, version: Version) -> &mut Self {
        if std::mem::replace(&mut self.version, version) != version {
            self.known.clear();
        }
        self
    }

    pub fn find(&self, handle: Handle, offset: u64, len: u64) -> Option<Location> {
        let ((_, start), whole) = self.known.range((handle, 0)..=(handle, offset)).next_back()?;
        let skipped = offset - start;
        (whole.len.checked_sub(skipped)? >= len)
            .then(|| Location { volume_offset: whole.volume_offset + skipped, len })
    }

    /// Between changes, more than the read itself would be forgotten unused.
    pub fn reach_bytes(&self) -> u32 {
        if self.known.is_empty() { 0 } else { REACH_BYTES }
    }

    pub fn add(&mut self, handle: Handle, offset: u64, location: Location) {
        if self.known.len() == LOCATIONS_MAX {
            self.known.clear();
        }
        self.known.insert((handle, offset), location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_inside_a_location_of_the_same_file_and_version_are_found() {
        let (mut locations, version) = (Locations::default(), Version::default());
        locations.at(version).add(Handle(1), 100, Location { volume_offset: 5000, len: 50 });
        let found = |handle, offset, len| locations.find(Handle(handle), offset, len);
        assert_eq!(found(1, 110, 40), Some(Location { volume_offset: 5010, len: 40 }));
        assert_eq!(
            [found(1, 110, 41), found(1, 99, 2), found(1, 151, 0), found(2, 110, 1)],
            [None; 4]
        );
        assert_eq!(locations.at(Version { commits: 1, ..version }).find(Handle(1), 100, 1), None);
    }
}
