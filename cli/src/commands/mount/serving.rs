//! A mount from its first request to its removal, for `mount` and for `exec`.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use keelfs_base::{Errno, Result, VolumeStat, about};
use keelfs_client::Connected;
use keelfs_fuse_gateway::mounting::MountPoint;
use keelfs_fuse_gateway::{AccessTimes, Device, MountConfig, RecoveryState};
use keelfs_supervisor::{Handle, Mounted};
use keelfs_wire::file::{Reply, Request};

/// For how many milliseconds the requests of a mount without a gateway are refused, so that a
/// thread of the last one can leave the kernel.
const REFUSALS: u32 = 50;

pub(crate) fn describe_volume(suite: &Handle) -> Result<VolumeStat> {
    let session = crate::services::connect(suite, &libfs::SessionOptions::new())?;
    match session.connection().further_channel()?.call(Request::StatVolume)? {
        Reply::Volume(volume) => Ok(volume),
        _ => Err(Errno::EPROTO.into()),
    }
}

pub(crate) struct Mount {
    device: Arc<Device>,
    /// `None` if the mount is someone else's to remove.
    mount_point: Option<MountPoint>,
    state: OnceCell<RecoveryState>,
}

pub(crate) struct Ended {
    /// Why it could not be served to the end, if it could not.
    pub served: Result<()>,
    /// Whether it was still there.
    pub removed: Result<bool>,
    /// Whether changes to mapped files, or cached writes, could not be stored.
    pub has_lost_pages: bool,
}

impl Mount {
    pub fn new(device: Device, mount_point: Option<MountPoint>) -> Self {
        Self { device: Arc::new(device), mount_point, state: OnceCell::new() }
    }

    /// Returns once a gateway is serving. Call [`Self::end`] also if it fails.
    pub fn serve(
        &self,
        suite: &Handle,
        volume: &VolumeStat,
        mut config: MountConfig,
        may_resend: bool,
    ) -> Result<()> {
        (config.root, config.ignores_case) = (volume.root, volume.ignores_case());
        if volume.read_only.is_some() {
            config.access_times = AccessTimes::Never;
        }
        self.device.negotiate(&mut config)?;
        config.kernel_resends &= may_resend;
        let state = RecoveryState::create(volume.inodes);
        let state =
            state.map_err(|error| about("cannot make the gateway's shared memory", error))?;
        suite.serve_mount(Mounted {
            device: Arc::clone(&self.device),
            mount_point: self.mount_point.clone(),
            config,
            state: self.state.get_or_init(|| state).clone(),
        })
    }

    /// Ends it and those that are `nested` in it, which leave the tree when it does. Their own
    /// paths lead through this mount, which may no longer answer.
    pub fn end_with(self, suite: &Handle, nested: Vec<(&Handle, Self)>) -> Ended {
        let nested = Vec::from_iter(nested.into_iter().rev().map(|(suite, it)| it.end(suite)));
        nested.into_iter().fold(self.end(suite), |all, one| Ended {
            served: all.served.and(one.served),
            removed: all.removed,
            has_lost_pages: all.has_lost_pages || one.has_lost_pages,
        })
    }

    /// Afterwards fs-server has all that was written to the mount. Programs that still use it get
    /// `ENOTCONN` once the suite has stopped.
    fn end(self, suite: &Handle) -> Ended {
        let has_gateway = suite.finish_mount();
        let found = self.mount_point.map(|mount_point| mount_point.find(&self.device));
        if has_gateway != Ok(true) && self.device.is_connected() {
            for _ in 0..REFUSALS {
                self.device.refuse_requests();
                std::thread::sleep(Duration::from_millis(1));
            }
            found.iter().for_each(|found| found.abort());
        }
        // With no gateway this closes the connection, so that unmounting cannot wait for one.
        drop(self.device);
        Ended {
            served: has_gateway.map(drop),
            removed: found.map_or(Ok(false), |found| found.remove()),
            has_lost_pages: self.state.get().is_some_and(RecoveryState::has_lost_pages),
        }
    }
}
