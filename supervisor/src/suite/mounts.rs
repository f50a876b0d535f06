//! How the supervisor takes a mount on, and lets go of it.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use keelfs_base::{Error, Result};
use keelfs_wire::wait::Doorbell;

use super::gateway::{Mount, Mounted};
use super::supervisor::Supervisor;
use crate::control::{Member, Order};

impl Supervisor {
    pub(super) fn take_mount(&mut self, mounted: Mounted, starter: Sender<Result<()>>) {
        let mut attach = || {
            let bell = Arc::new(Doorbell::create()?);
            let mut ring = || {
                let client = self.connections.spare_client()?;
                self.add_client(client, Some(Arc::clone(&bell)))
            };
            Ok::<_, Error>(([ring()?, ring()?], bell))
        };
        match attach() {
            Ok((rings, bell)) => {
                let starter = Some(starter);
                self.mount =
                    Some(Mount { mounted, rings, bell, starter, finisher: None, suspect: None });
                self.slots[Member::Gateway.index()].start_at = Some(Instant::now());
            }
            Err(error) => drop(starter.send(Err(error))),
        }
    }

    pub(super) fn finish_mount(&mut self, finisher: Sender<Result<bool>>) {
        let Some(mount) = &mut self.mount else {
            return drop(finisher.send(self.mount_outcome.clone().map(|()| false)));
        };
        mount.finisher = Some(finisher);
        self.order(Member::Gateway, Order::Shutdown, Vec::new());
    }

    /// The mount is gone, or can no longer be served. Its owner is asked to stop the suite.
    pub(super) fn drop_mount(&mut self, outcome: Result<()>) {
        let Some(Mount { starter, finisher, .. }) = self.mount.take() else { return };
        let slot = &mut self.slots[Member::Gateway.index()];
        (slot.start_at, slot.outage) = (None, None);
        slot.kill();
        starter.into_iter().for_each(|starter| drop(starter.send(outcome.clone())));
        finisher.into_iter().for_each(|it| drop(it.send(outcome.clone().map(|()| false))));
        if outcome.is_err() || !self.config.is_joined {
            self.config.stop_request.make();
        }
        self.mount_outcome = outcome;
        self.announce_if_serving();
    }
}
