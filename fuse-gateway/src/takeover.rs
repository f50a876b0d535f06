//! A gateway's start, from what its predecessor has left. The first finds everything empty.

use std::sync::Arc;

use keelfs_base::Result;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{ControlPage, Ring};

use crate::buffers::Pool;
use crate::config::MountConfig;
use crate::flusher::Flusher;
use crate::gateway::{Gateway, Volatile};
use crate::host::{Command, Host};
use crate::image_file::HostCache;
use crate::kernel::connection::Connection;
use crate::link::Link;
use crate::state::handles::Handles;
use crate::state::inodes::Inodes;
use crate::state::offsets::Offsets;
use crate::state::records::Records;
use crate::state::recovery::RecoveryState;
use crate::system::System;
use crate::tasks::Scheduler;

/// All that the supervisor keeps for its gateways.
pub struct Resources<C> {
    pub device: Arc<C>,
    pub config: MountConfig,
    pub state: RecoveryState,
    pub control_page: ControlPage,
    pub host_cache: Option<Box<dyn HostCache>>,
    pub ring: Ring,
    pub sync_ring: Ring,
    /// What fs-server sleeps on, and what it rings for both rings.
    pub server_bell: Arc<Doorbell>,
    pub own_bell: Arc<Doorbell>,
}

/// Waits until fs-server has answered every call of the predecessor, and settles its last step.
/// Nothing may be submitted or sent again before that, and it can be cut off anywhere.
pub fn take_over(
    system: &dyn System,
    resources: Resources<impl Connection + 'static>,
    host: &dyn Host,
) -> Result<Gateway> {
    let Resources { device, config, state, control_page, host_cache, .. } = resources;
    let Resources { ring, sync_ring, server_bell, own_bell, .. } = resources;
    let pool = Pool::new(&ring)?;
    // A predecessor may have died between a call and its wake.
    server_bell.ring();
    while !ring.is_drained() && host.command() != Command::Abandon {
        ring.announce_client_sleep();
        if !ring.is_drained() {
            host.wait(&mut || _ = system.sleep(false, None));
        }
    }
    state.recover(|unique| device.awaits_reply(unique));
    let reply_to = |ticket| ring.is_complete(ticket).then(|| ring.reply(ticket, &mut Vec::new()));
    let records = Records::recover(state.clone(), reply_to)?;
    let gateway = Gateway {
        handles: Handles::recover(state.clone(), |handle| records.holds(handle)),
        inodes: Inodes::new(state.clone()),
        offsets: Offsets::new(state.clone()),
        link: Link::new(ring, Arc::clone(&server_bell)),
        sync_link: Link::new(sync_ring, server_bell),
        scheduler: Scheduler::default(),
        notifier: Arc::new(Doorbell::create()?),
        flusher: Flusher::new(own_bell)?,
        volatile: Volatile::default(),
        leases: Default::default(),
        clock: system.clock(),
        control_page,
        host_cache,
        config,
        device,
        state,
        pool,
        records,
    };
    gateway.take_over_handles();
    Ok(gateway)
}
