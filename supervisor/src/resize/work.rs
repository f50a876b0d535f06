//! The order of a resize. In place, the file and the partition come first: both sizes hold the
//! old volume. A rebuild makes all three in a new file.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use keelfs_disk_driver::{Frame, Image};
use keelfs_fs_server::{
    ExtResizer, IDENTIFY_BYTES, Identity, ResizePlan, Route, Spare, identify, spelled,
};
use keelfs_wire::{Errno, Fault, Result, Timestamp};
use transfer::internal::Job;

use super::draft::Draft;
use super::surface::{Replica, Surface};
use super::{NewSize, Resized};
use crate::Free;
use crate::output::about;

struct Work<'a> {
    image: &'a Image,
    name: &'a Path,
    frame: Frame,
    job: &'a Job<'a>,
}

/// The volume's plan, and the sizes of what encloses it.
struct Target {
    plan: ResizePlan,
    partition_bytes: u64,
    image_bytes: u64,
}

pub fn resize(
    image: &Image,
    name: &Path,
    size: NewSize,
    epoch: Option<i64>,
    job: &Job,
) -> Result<Resized> {
    let work = Work { image, name, frame: image.frame()?, job };
    let surface = Surface::new(image, &work.frame, job)?;
    if identify(&surface.head(IDENTIFY_BYTES)?) != Identity::Ext {
        let advice = "`keelfs mkfs NEW --from image:OLD` copies the files of another";
        return Err(Fault::unsupported(format_args!(
            "only an ext volume can be resized; {advice}"
        )));
    }
    let now = epoch.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds);
    let volume = ExtResizer::open(&surface, now)?;
    let old_bytes = volume.bytes();
    let mut target = work.plan(&volume, size, image.raw_file().is_some())?;
    if let (Route::Rebuild, Some(file)) = (target.plan.route(), image.raw_file()) {
        let bytes = target.plan.bytes();
        match work.rebuild(&volume, &target, file) {
            Ok(()) => return Ok(Resized { old_bytes, bytes }),
            // The host may have no place for a copy, and growing can do without one.
            Err(fault) if bytes > old_bytes && fault.errno() != Errno::EINTR => {
                job.tell(&format!("{fault}; growing it in place"));
                target = work.plan(&volume, size, false)?;
            }
            Err(fault) => return Err(fault),
        }
    }
    let bytes = target.plan.bytes();
    work.in_place(volume, &surface, target, if let NewSize::Plus(more) = size { more } else { 0 })?;
    Ok(Resized { old_bytes, bytes })
}

impl Work<'_> {
    fn plan(&self, volume: &ExtResizer, size: NewSize, may_rebuild: bool) -> Result<Target> {
        let frame = &self.frame;
        let bytes = match size {
            NewSize::Bytes(bytes) => bytes,
            NewSize::Plus(more) if volume.unfinished_increment() == Some(more) => volume.bytes(),
            NewSize::Plus(more) => volume.bytes().saturating_add(more),
            NewSize::Max => frame.room_bytes(),
            NewSize::Min(free) => {
                let spare = match free {
                    Free::Bytes(bytes) => Spare::Bytes(bytes),
                    Free::Percent(share) => Spare::Percent(share.min(Free::PERCENT_MAX)),
                };
                let plan = volume.plan_smallest(spare, may_rebuild)?;
                self.check_room(plan.bytes())?;
                return Ok(self.target(plan.bytes(), plan));
            }
        };
        self.check_room(bytes)?;
        if size == NewSize::Max {
            let plan = volume.plan_size(bytes.min(volume.max_bytes()), may_rebuild)?;
            return Ok(Target { plan, partition_bytes: bytes, image_bytes: frame.image_bytes() });
        }
        let plan = volume.plan_size(bytes, may_rebuild)?;
        Ok(self.target(bytes - bytes % volume.block_bytes(), plan))
    }

    fn target(&self, partition_bytes: u64, plan: ResizePlan) -> Target {
        let image_bytes = match self.image.raw_file() {
            Some(_) => self.frame.image_bytes_for(partition_bytes),
            None => self.frame.image_bytes(),
        };
        Target { plan, partition_bytes, image_bytes }
    }

    fn check_room(&self, bytes: u64) -> Result<()> {
        let (frame, room) = (&self.frame, self.frame.room_bytes());
        let (why, most) = match (frame.obstacle(), self.image.raw_file()) {
            _ if bytes <= room => return Ok(()),
            (Some(what), _) => (format!("{what} is in the way"), room),
            (None, None) => ("keelfs can enlarge only a raw image in a file".to_owned(), room),
            (None, Some(_)) if bytes <= frame.table_max_bytes() => return Ok(()),
            (None, Some(_)) => {
                ("the image cannot hold that much".to_owned(), frame.table_max_bytes())
            }
        };
        let cause = format_args!("{why}; the largest size is {}", spelled(most - most % 1024));
        Err(Fault::new(Errno::ENOSPC, cause))
    }

    fn rebuild(&self, volume: &ExtResizer, target: &Target, old: &File) -> Result<()> {
        let (frame, job) = (&self.frame, self.job);
        let draft = Draft::beside(self.name, old, target.image_bytes)?;
        let replica = Replica::new(old, draft.file(), frame.offset(), job)?;
        let rest = frame.offset() + frame.present_bytes().max(target.partition_bytes);
        let others =
            [0..frame.offset(), rest..frame.obstacle().map_or(rest, |_| frame.image_bytes())];
        let other_bytes: u64 = others.iter().map(|range| range.end - range.start).sum();
        job.estimate(|| Some(target.plan.work_bytes() + other_bytes));
        others.into_iter().try_for_each(|range| replica.keep(range))?;
        frame.refit(&mut *replica.whole(), target.partition_bytes)?;
        volume.rebuild(&target.plan, &replica)?;
        if old.metadata()?.nlink() > 1 {
            job.tell("the image is a new file; its other hard links still lead to the old one");
        }
        draft.replace()
    }

    fn in_place(
        &self,
        volume: ExtResizer,
        surface: &Surface,
        Target { plan, partition_bytes, image_bytes }: Target,
        increment_bytes: u64,
    ) -> Result<()> {
        let (frame, file) = (&self.frame, self.image.raw_file());
        let set_len = || {
            let set = |file: &File| file.set_len(image_bytes).and_then(|()| file.sync_all());
            let cannot = |error| about(format_args!("it cannot hold {image_bytes} bytes"), error);
            file.map_or(Ok(()), set).map_err(cannot)
        };
        self.job.estimate(|| Some(plan.work_bytes()));
        surface.check_interrupt()?;
        if image_bytes > frame.image_bytes() {
            set_len()?;
        }
        // Even if the partition shrinks, it still holds the old volume.
        surface.set_image_bytes(image_bytes)?;
        surface.with_whole(|disk| frame.refit(disk, partition_bytes))?;
        if image_bytes < frame.image_bytes() {
            set_len()?;
        }
        volume.grow(plan, increment_bytes)
    }
}
