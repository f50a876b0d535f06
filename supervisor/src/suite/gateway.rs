//! The fourth process of a suite with a mount, and what the supervisor keeps for it.

use std::sync::Arc;

use crossbeam_channel::Sender;
use keelfs_base::Result;
use keelfs_fuse_gateway::mounting::MountPoint;
use keelfs_fuse_gateway::{Device, MountConfig, RecoveryState};
use keelfs_wire::control_page::RequestKey;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Ring, Service, Ticket};

use super::Config;
use super::resources::{Resources, shared};
use crate::control::{Descriptor, Role};

/// A mount that has been made, and has agreed its configuration with the kernel.
pub struct Mounted {
    /// While this is open, the mount outlives a gateway.
    pub device: Arc<Device>,
    /// For a gateway that outlives the supervisor, to remove the mount.
    pub mount_point: Option<MountPoint>,
    /// What was agreed with the kernel.
    pub config: MountConfig,
    /// What a gateway leaves for its successor.
    pub state: RecoveryState,
}

pub(super) struct Mount {
    pub mounted: Mounted,
    /// One for syncs, and before it one for everything else.
    pub rings: [Ring; 2],
    pub bell: Arc<Doorbell>,
    /// Told when the first gateway serves.
    pub starter: Option<Sender<Result<()>>>,
    /// Every gateway is told to finish, until one has done it.
    pub finisher: Option<Sender<Result<bool>>>,
    /// The request that the last gateway died on.
    pub suspect: Option<u64>,
}

impl Mount {
    /// What a new gateway starts with, in the order that [`Role`] gives.
    pub fn share(&self, suite: &Resources, config: &Config) -> Result<(Role, Vec<Descriptor>)> {
        let Mounted { device, mount_point, config: agreed, state } = &self.mounted;
        let mut given = vec![Descriptor::Other(device.clone()), shared(state.region())];
        given.push(shared(suite.control_page.region()));
        given.extend(self.rings.iter().map(|ring| shared(ring.region())));
        given.extend([suite.doorbell(Service::FsServer), Descriptor::Other(self.bell.clone())]);
        // Injected faults must meet every read.
        let reader = suite.image.reader().filter(|_| config.injection.is_none());
        let volume = reader.map(|_| suite.image.volume());
        if let Some(reader) = reader {
            given.push(Descriptor::Other(Arc::new(reader.try_clone()?)));
        }
        Ok((Role::Gateway { config: *agreed, mount_point: mount_point.clone(), volume }, given))
    }

    pub fn take_current_request(&mut self) -> Option<RequestKey> {
        self.suspect = self.mounted.state.take_current_request();
        self.suspect.map(|unique| RequestKey::new(0, Ticket(unique)))
    }

    pub fn poison_suspect(&self) {
        self.suspect.into_iter().for_each(|unique| self.mounted.state.poison(unique));
    }
}
