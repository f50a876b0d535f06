//! The suites of the volumes that are mounted in this one's tree.
//!
//! Each has a supervising thread of its own, so a death in one stalls no other. The root's suite
//! only leads clients to them, and stops them.

use std::os::unix::net::UnixStream;

use keelfs_base::{Errno, Result};
use keelfs_image::Image;
use keelfs_wire::admin::{Mount, MountTable, VolumeId};
use slog::Logger;

use super::{Event, Suite};

#[derive(Default)]
pub(super) struct Volumes {
    pub table: MountTable,
    /// In the order of the table.
    suites: Vec<Suite>,
}

impl Volumes {
    pub fn add(&mut self, root: &Image, suite: Suite, mount: Mount) {
        let mut partitions = root.layout().partitions.iter();
        let own = partitions.find(|partition| partition.extent.offset == root.volume_offset());
        self.table.root_partition = own.map(|partition| partition.number);
        self.table.mounts.push(mount);
        self.suites.push(suite);
    }

    pub fn connect(&self, volume: VolumeId) -> Result<UnixStream> {
        let index = (volume.0 as usize).checked_sub(1);
        index.and_then(|index| self.suites.get(index)).ok_or(Errno::ENODEV)?.connect()
    }

    pub fn tell(&self, event: fn() -> Event) {
        self.suites.iter().for_each(|suite| drop(suite.events.send(event())));
    }

    /// Waits until all have stopped. The first failure is returned, and the others are logged.
    pub fn stop(&self, mut outcome: Result<()>, log: &Logger) -> Result<()> {
        for suite in &self.suites {
            match (&outcome, suite.stop()) {
                (Ok(()), stopped) => outcome = stopped.map(drop),
                (Err(_), Err(error)) => slog::error!(log, "{error}"),
                (Err(_), Ok(_)) => {}
            }
        }
        outcome
    }
}
