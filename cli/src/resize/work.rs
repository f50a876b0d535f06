//! The order of a resize. In place, the file and the partition come first: both sizes hold the
//! old volume. A rebuild makes all three in a new file.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use keelfs_base::{Errno, Error, Result, Timestamp, about};
use keelfs_ext4::resize::{ExtResizer, Progress, ResizePlan, Route, Spare, spelled};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify};
use keelfs_image::{Disk, FileDisk, Frame, Image, Replacement, Slice, is_blank};
use transfer::internal::Job;

use super::copier::Copier;
use super::{NewSize, Resized};
use crate::Free;

struct Work<'a> {
    image: &'a Image,
    name: &'a Path,
    frame: Frame,
    job: &'a Job<'a>,
    progress: Progress<'a>,
    now: Timestamp,
}

/// The volume's plan, and the sizes of what encloses it.
struct Target {
    plan: ResizePlan,
    partition_bytes: u64,
    image_bytes: u64,
    /// What lies behind the volume and stays, though no partition holds it.
    stray: Option<Range<u64>>,
}

pub fn resize(
    image: &Image,
    name: &Path,
    size: NewSize,
    epoch: Option<i64>,
    job: &Job,
) -> Result<Resized> {
    let progress = &|bytes| job.count_bytes(bytes).map_err(|it| Error::new(it.errno(), it));
    let now = epoch.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds);
    let work = Work { image, name, frame: image.frame()?, job, progress, now };
    let whole = image.whole_disk(work.frame.image_bytes())?;
    let mut disk = Slice::starting_at(whole, work.frame.offset());
    let mut head = vec![0; disk.size().min(IDENTIFY_BYTES as u64) as usize];
    disk.read_patiently(0, &mut head)?;
    if identify(&head) != Identity::Ext {
        let advice = "`keelfs mkfs NEW --from image:OLD` copies the files of another";
        return Err(Error::unsupported(format_args!(
            "only an ext volume can be resized; {advice}"
        )));
    }
    let volume = ExtResizer::open(disk, now, progress)?;
    let old_bytes = volume.bytes();
    let mut target = work.plan(&volume, size, image.raw_file().is_some())?;
    if target.stray.is_some() {
        job.tell("the file keeps its length, since there is data behind the volume");
    }
    if let (Route::Rebuild, Some(file)) = (target.plan.route(), image.raw_file()) {
        let bytes = target.plan.bytes();
        match work.rebuild(&volume, &target, file) {
            Ok(()) => return Ok(Resized { old_bytes, bytes }),
            // The host may have no place for a copy, and growing can do without one.
            Err(error) if bytes > old_bytes && error.errno() != Errno::EINTR => {
                job.tell(&format!("{error}; growing it in place"));
                target = work.plan(&volume, size, false)?;
            }
            Err(error) => return Err(error),
        }
    }
    let bytes = target.plan.bytes();
    work.in_place(volume, target, if let NewSize::Plus(more) = size { more } else { 0 })?;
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
                return self.target(volume, plan.bytes(), plan);
            }
        };
        // Of two limits, the refusal must name the lower.
        self.check_room(bytes.min(volume.max_bytes()))?;
        if size == NewSize::Max {
            let plan = volume.plan_size(bytes.min(volume.max_bytes()), may_rebuild)?;
            let image_bytes = frame.image_bytes();
            return Ok(Target { plan, partition_bytes: bytes, image_bytes, stray: None });
        }
        let plan = volume.plan_size(bytes, may_rebuild)?;
        self.target(volume, bytes - bytes % volume.block_bytes(), plan)
    }

    fn target(
        &self,
        volume: &ExtResizer,
        partition_bytes: u64,
        plan: ResizePlan,
    ) -> Result<Target> {
        let (frame, shrinks) = (&self.frame, plan.bytes() < volume.bytes());
        let mut target =
            Target { plan, partition_bytes, image_bytes: frame.image_bytes(), stray: None };
        let Some(file) = self.image.raw_file().filter(|_| frame.obstacle().is_none()) else {
            return Ok(target);
        };
        // Whoever shrinks a volume wants a shorter file, and a copy of a disk has old bytes in its
        // free space. But an image that is only known by an offset may hold anything.
        let may_drop_data = shrinks && (frame.is_partition() || frame.offset() == 0);
        let behind = frame.offset() + volume.bytes().max(partition_bytes)..frame.usable_end();
        let image_bytes = frame.image_bytes_for(partition_bytes);
        if may_drop_data || image_bytes >= frame.image_bytes() || is_blank(file, behind.clone())? {
            target.image_bytes = image_bytes;
        } else {
            target.stray = Some(behind);
        }
        Ok(target)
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
        Err(Error::new(Errno::ENOSPC, cause))
    }

    fn tell_of_features(&self, volume: &ExtResizer, plan: &ResizePlan) {
        if let Some(change) = volume.feature_change(plan) {
            self.job.tell(&format!("to reach this size, the volume {change}"));
        }
    }

    fn rebuild(&self, volume: &ExtResizer, target: &Target, old: &File) -> Result<()> {
        let (frame, job) = (&self.frame, self.job);
        let (mut replacement, len) = (Replacement::of_locked(self.name, old)?, target.image_bytes);
        let sized = replacement.file().set_len(len);
        sized.map_err(|error| about(format_args!("it cannot hold {len} bytes"), error))?;
        let mut disk = FileDisk::new(replacement.file().try_clone()?, target.image_bytes);
        let copier = Copier::new(old, replacement.file());
        let rest = frame.offset() + frame.present_bytes().max(target.partition_bytes);
        let later = rest..frame.obstacle().map_or(rest, |_| frame.image_bytes());
        let others = [0..frame.offset(), target.stray.clone().unwrap_or(later)];
        let other_bytes: u64 = others.iter().map(|range| range.end - range.start).sum();
        job.estimate(|| Some(target.plan.work_bytes() + other_bytes));
        for Range { start, end } in others {
            copier.copy(start, start, end - start, self.progress)?;
        }
        frame.refit(&mut disk, target.partition_bytes)?;
        let offset = frame.offset();
        let copy = |from, to, len| copier.copy(offset + from, offset + to, len, self.progress);
        volume.rebuild(&target.plan, Slice::starting_at(disk, offset), &copy)?;
        drop(copier);
        let links = old.metadata()?.nlink();
        let committed = replacement.commit_durably();
        committed.map_err(|error| about("cannot put the copy in its place", error))?;
        self.tell_of_features(volume, &target.plan);
        if links > 1 {
            job.tell("the image is a new file; its other hard links still lead to the old one");
        }
        if let Some(warning) = replacement.warning() {
            job.tell(&format!("the image {warning}"));
        }
        Ok(())
    }

    fn in_place(
        &self,
        volume: ExtResizer,
        Target { plan, partition_bytes, image_bytes, .. }: Target,
        increment_bytes: u64,
    ) -> Result<()> {
        let (frame, file) = (&self.frame, self.image.raw_file());
        let set_len = || {
            let set = |file: &File| file.set_len(image_bytes).and_then(|()| file.sync_all());
            let cannot = |error| about(format_args!("it cannot hold {image_bytes} bytes"), error);
            file.map_or(Ok(()), set).map_err(cannot)
        };
        self.tell_of_features(&volume, &plan);
        self.job.estimate(|| Some(plan.work_bytes()));
        (self.progress)(0)?;
        // An NBD export has only one user at a time.
        drop(volume);
        if image_bytes > frame.image_bytes() {
            set_len()?;
        }
        // Even if the partition shrinks, it still holds the old volume.
        let mut disk = self.image.whole_disk(image_bytes)?;
        frame.refit(&mut disk, partition_bytes)?;
        if image_bytes < frame.image_bytes() {
            set_len()?;
        }
        let is_device = self.name.metadata().is_ok_and(|it| it.file_type().is_block_device());
        if is_device && frame.is_partition() && partition_bytes != frame.present_bytes() {
            self.job.tell("Linux may still know the partition's old size; `partx -u` updates it");
        }
        let disk = Slice::starting_at(disk, frame.offset());
        ExtResizer::open(disk, self.now, self.progress)?.grow(plan, increment_bytes)
    }
}
