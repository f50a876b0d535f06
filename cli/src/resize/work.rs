//! The order of a resize. In place, the file and the partition come first: both sizes hold the
//! old volume. A rebuild makes all three in a new file.

use std::fs::File;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use keelfs_base::{Errno, Error, Result, Timestamp, about};
use keelfs_ext4::resize::{ExtResizer, Progress, ResizePlan, Route, Spare};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify};
use keelfs_image::{Disk, Extent, FileDisk, Image, Need, Refit, Replacement, Room, Shared, Slice};
use transfer::internal::Job;

use super::copier::Copier;
use super::{NewSize, Resized};
use crate::Free;

struct Work<'a> {
    image: &'a Image,
    name: &'a Path,
    room: Room<'a>,
    job: &'a Job<'a>,
    progress: Progress<'a>,
    now: Timestamp,
}

/// What is asked of a resize.
#[derive(Clone, Copy)]
pub struct Goal {
    pub size: NewSize,
    /// Data that no partition holds may be overwritten and cut off.
    pub is_forced: bool,
    /// `SOURCE_DATE_EPOCH`.
    pub epoch: Option<i64>,
}

/// The plans for the volume, and for what encloses it.
struct Target {
    plan: ResizePlan,
    refit: Refit,
}

/// `None` if the resize can be done, once the servers have recovered the volume.
pub fn resize(image: &Image, name: &Path, goal: Goal, job: &Job) -> Result<Option<Resized>> {
    let Goal { size, is_forced, epoch } = goal;
    let progress = &|bytes| job.count_bytes(bytes);
    let now = epoch.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds);
    // An NBD export has only one user at a time.
    let whole = Shared::new(image.whole_disk(image.size())?);
    let mut disk = Slice::starting_at(whole.clone(), image.volume_offset());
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
    let extent = Extent { offset: image.volume_offset(), len: old_bytes };
    let room = Room::new(image.map(), extent, is_forced)?;
    let work = Work { image, name, room, job, progress, now };
    let mut target = work.plan(&mut whole.clone(), &volume, size, image.raw_file().is_some())?;
    if volume.needs_recovery() {
        return Ok(None);
    }
    if let Some(reason) = &target.refit.keeps_length {
        job.tell(&format!("the file keeps its length, since {reason}; --force cuts it off"));
    }
    if let (Route::Rebuild, Some(file)) = (target.plan.route(), image.raw_file()) {
        let bytes = target.plan.bytes();
        match work.rebuild(&volume, &target, file) {
            Ok(()) => return Ok(Some(Resized { old_bytes, bytes })),
            // The host may have no place for a copy, and growing can do without one.
            Err(error) if bytes > old_bytes && error.errno() != Errno::EINTR => {
                job.tell(&format!("{error}; growing it in place"));
                target = work.plan(&mut whole.clone(), &volume, size, false)?;
            }
            Err(error) => return Err(error),
        }
    }
    let bytes = target.plan.bytes();
    work.tell_of_features(&volume, &target.plan);
    drop((volume, whole));
    work.in_place(target, if let NewSize::Plus(more) = size { more } else { 0 })?;
    Ok(Some(Resized { old_bytes, bytes }))
}

impl Work<'_> {
    fn plan(
        &self,
        whole: &mut dyn Disk,
        volume: &ExtResizer,
        size: NewSize,
        may_rebuild: bool,
    ) -> Result<Target> {
        let bytes = match size {
            NewSize::Bytes(bytes) => bytes,
            NewSize::Plus(more) if volume.unfinished_increment() == Some(more) => volume.bytes(),
            NewSize::Plus(more) => volume.bytes().saturating_add(more),
            NewSize::Max => self.room.max_bytes(),
            NewSize::Min(free) => {
                let spare = match free {
                    Free::Bytes(bytes) => Spare::Bytes(bytes),
                    Free::Percent(share) => Spare::Percent(share.min(Free::PERCENT_MAX)),
                };
                let plan = volume.plan_smallest(spare, may_rebuild)?;
                let need = if plan.bytes() > volume.bytes() { Need::AtLeast } else { Need::Only };
                return Ok(Target { refit: self.room.plan(whole, need(plan.bytes()))?, plan });
            }
        };
        // Of two limits, the refusal must name the lower.
        let within_limit = bytes.min(volume.max_bytes());
        self.room.check(whole, within_limit)?;
        let (plan, bytes) = match size {
            NewSize::Max => (volume.plan_size(within_limit, may_rebuild)?, bytes),
            _ => (volume.plan_size(bytes, may_rebuild)?, bytes - bytes % volume.block_bytes()),
        };
        let need = if plan.bytes() < volume.bytes() { Need::Only } else { Need::AtLeast };
        Ok(Target { refit: self.room.plan(whole, need(bytes))?, plan })
    }

    fn tell_of_features(&self, volume: &ExtResizer, plan: &ResizePlan) {
        if let Some(change) = volume.feature_change(plan) {
            self.job.tell(&format!("to reach this size, the volume {change}"));
        }
    }

    fn rebuild(&self, volume: &ExtResizer, target: &Target, old: &File) -> Result<()> {
        let (job, offset, refit) = (self.job, self.image.volume_offset(), &target.refit);
        let (mut replacement, len) = (Replacement::of_locked(self.name, old)?, refit.file_bytes);
        let sized = replacement.file().set_len(len);
        sized.map_err(|error| about(format_args!("it cannot hold {len} bytes"), error))?;
        let mut disk = FileDisk::new(replacement.file().try_clone()?, refit.file_bytes);
        let copier = Copier::new(old, replacement.file());
        let behind = refit.kept_from.max(offset + target.plan.bytes());
        let end = refit.file_bytes.min(old.metadata()?.len());
        let others = [Extent::between(0, offset), Extent::between(behind, end)];
        job.estimate(|| Some(target.plan.work_bytes() + others[0].len + others[1].len));
        for Extent { offset, len } in others {
            copier.copy(offset, offset, len, self.progress)?;
        }
        refit.write_table(&mut disk)?;
        let copy = |from, to, len| copier.copy(offset + from, offset + to, len, self.progress);
        volume.rebuild(&target.plan, Slice::new(disk, refit.extent), &copy)?;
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

    fn in_place(&self, Target { plan, refit }: Target, increment_bytes: u64) -> Result<()> {
        let (file, new_bytes) = (self.image.raw_file(), refit.file_bytes);
        let old_bytes = file.map_or(Ok(new_bytes), |file| file.metadata().map(|it| it.len()))?;
        let set_len = || {
            let set = |file: &File| file.set_len(new_bytes).and_then(|()| file.sync_all());
            let cannot = |error| about(format_args!("it cannot hold {new_bytes} bytes"), error);
            file.map_or(Ok(()), set).map_err(cannot)
        };
        self.job.estimate(|| Some(plan.work_bytes()));
        (self.progress)(0)?;
        if new_bytes > old_bytes {
            set_len()?;
        }
        // Even if the partition shrinks, it still holds the old volume.
        let mut disk = self.image.whole_disk(new_bytes)?;
        refit.write_table(&mut disk)?;
        if new_bytes < old_bytes {
            set_len()?;
        }
        let is_device = self.name.metadata().is_ok_and(|it| it.file_type().is_block_device());
        if is_device && refit.changes_partition {
            self.job.tell("Linux may still know the partition's old size; `partx -u` updates it");
        }
        let disk = Slice::new(disk, refit.extent);
        ExtResizer::open(disk, self.now, self.progress)?.grow(plan, increment_bytes)
    }
}
