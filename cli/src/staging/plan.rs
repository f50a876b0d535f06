//! Finding the marks and the free blocks of the volumes that a layer has changed.

use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Result};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, Unused, find_unused, identify};
use keelfs_image::redo::Plan;
use keelfs_image::{Disk, Extent, Image, Slice, WholeDisk};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use serde::{Deserialize, Serialize};

/// Finding the free blocks takes a check of the old volume. A smaller change is sooner written twice.
const LARGE_CHANGE_BYTES: u64 = 16 << 20;
/// These two bound the size of a plan. What they leave out goes through the redo file.
const FREE_MIN_BYTES: u64 = 64 << 10;
const FREE_MAX_EXTENTS: usize = 1 << 19;

/// Its descriptors are those of the disk without the layer, and with it.
#[derive(Serialize, Deserialize)]
pub(crate) struct PlanRedo {
    old: WholeDisk,
    new: WholeDisk,
    volume: Extent,
    finds_free: bool,
}

pub(super) fn for_volumes(image: &Image, volumes: &[Extent], sandbox: &Sandbox) -> Result<Plan> {
    let (base, mut plan) = (image.base().ok_or(Errno::EINVAL)?, Plan::default());
    for &volume in volumes {
        let changed_bytes = image.changed_bytes(volume)?;
        if changed_bytes > 0 {
            let finds_free = changed_bytes >= LARGE_CHANGE_BYTES;
            let job = PlanRedo { old: base.whole(), new: image.whole(), volume, finds_free };
            let descriptors = vec![base.descriptor()?, image.descriptor()?];
            plan.add(sandbox.run(&job, descriptors, &mut ())?, volume)?;
        }
    }
    Ok(plan)
}

impl Job for PlanRedo {
    const NAME: &'static str = "plan-redo";
    const PROFILE: Profile = Profile::Reader;
    type Output = Plan;
    type Request = ();

    fn run(self, descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Plan> {
        let [old, new] = <[_; 2]>::try_from(descriptors).map_err(|_| Errno::EBADF)?;
        let old = &mut Slice::new(self.old.open(old)?, self.volume);
        let new = &mut Slice::new(self.new.open(new)?, self.volume);
        let mut head = vec![0; new.size().min(IDENTIFY_BYTES as u64) as usize];
        new.read_with_retries(0, &mut head)?;
        let mut plan = match identify(&head) {
            Identity::Ext => keelfs_ext4::redo_marks::plan(old, new)?,
            Identity::Fat => keelfs_fat::redo_marks::plan(new)?,
            // xv6 has no way to say that it is not clean.
            _ => Plan::default(),
        };
        if self.finds_free {
            plan.free = free_extents(old, &|| drop(parent.progress(0))).unwrap_or_default();
        }
        Ok(plan)
    }
}

/// Fails unless the volume is clean and sound, since its bitmaps may then be wrong.
fn free_extents(volume: &mut dyn Disk, heartbeat: &dyn Fn()) -> Result<Vec<Extent>> {
    let (mut free, bytes) = (Vec::new(), volume.size());
    let read = &mut |offset, into: &mut [u8]| Ok(volume.read_at(offset, into)?);
    find_unused(read, bytes, heartbeat, &mut |kind, range| {
        let extent = Extent::between(range.start, range.end);
        if kind == Unused::Free && extent.len >= FREE_MIN_BYTES && free.len() < FREE_MAX_EXTENTS {
            free.push(extent);
        }
    })?;
    Ok(free)
}
