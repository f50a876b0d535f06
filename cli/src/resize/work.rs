//! The confined child's side of a resize. In place, the file and the partition come first: both sizes hold the
//! old volume. A rebuild makes all three in a new file.

use std::fs::File;
use std::os::fd::OwnedFd;

use keelfs_base::{Errno, Error, Result, Timestamp, about};
use keelfs_ext4::resize::{ExtResizer, Progress, ResizePlan, Route, Spare};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify};
use keelfs_image::{Disk, Extent, FileDisk, Need, Refit, Room, Shared, Slice, WholeDisk};
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use serde::{Deserialize, Serialize};

use crate::copier::{Copier, copy_from_disk};

/// Its descriptor is the disk's.
#[derive(Serialize, Deserialize)]
pub struct ResizeJob {
    pub disk: WholeDisk,
    pub volume_offset: u64,
    pub is_device: bool,
    pub goal: Goal,
    /// Data that no partition holds may be overwritten and cut off.
    pub is_forced: bool,
    pub now: Timestamp,
}

/// A [`NewSize`](super::NewSize) as it is sent.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Goal {
    Bytes(u64),
    Plus(u64),
    Max,
    /// The least that leaves so much free.
    FreeBytes(u64),
    FreePercent(u8),
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered with an empty file beside the image.
    NewFile,
    /// Makes that durable, and gives it the image's name.
    Replace,
    DropNewFile,
}

/// What a resize has done.
#[derive(Serialize, Deserialize)]
pub struct Done {
    pub old_bytes: u64,
    pub bytes: u64,
    /// The length that the image has now, or would have if it were not under a layer.
    pub file_bytes: u64,
}

struct Work<'a> {
    job: &'a ResizeJob,
    /// The disk's descriptor, which may be a socket.
    image: &'a File,
    room: Room<'a>,
    parent: &'a Parent<ResizeJob>,
    progress: Progress<'a>,
}

/// The plans for the volume, and for what encloses it.
struct Target {
    plan: ResizePlan,
    refit: Refit,
}

impl Job for ResizeJob {
    const NAME: &'static str = "resize";
    const PROFILE: Profile = Profile::Writer;
    /// `None` if the resize can be done, once the servers have recovered the volume.
    type Output = Option<Done>;
    type Request = Request;

    fn run(self, mut descriptors: Vec<OwnedFd>, parent: &Parent<Self>) -> Result<Self::Output> {
        let image = &File::from(descriptors.pop().ok_or(Errno::EBADF)?);
        let progress = &|bytes| parent.progress(bytes);
        let mut whole = Shared::new(self.disk.open(image.try_clone()?.into())?);
        let map = self.disk.read_map(&mut whole);
        let mut disk = Slice::starting_at(whole.clone(), self.volume_offset);
        let mut head = vec![0; disk.size().min(IDENTIFY_BYTES as u64) as usize];
        disk.read_with_retries(0, &mut head)?;
        let identity = identify(&head);
        if identity != Identity::Ext {
            let what = match identity {
                Identity::Fat => "this is FAT, and ".to_owned(),
                Identity::Foreign(it) => format!("this is {}, and ", it.name),
                _ => String::new(),
            };
            let advice = "`keelfs mkfs NEW --from image:OLD` copies the files of another";
            return Err(Error::unsupported(format_args!(
                "{what}only an ext volume can be resized; {advice}"
            )));
        }
        let volume = ExtResizer::open(disk, self.now, progress)?;
        let old_bytes = volume.bytes();
        let extent = Extent { offset: self.volume_offset, len: old_bytes };
        let room = Room::new(&map, extent, self.is_forced)?;
        let work = Work { job: &self, image, room, parent, progress };
        let mut target = work.plan(&mut whole, &volume, self.disk.file_bytes().is_some())?;
        if volume.needs_recovery() {
            // Shrinking cannot do without a new file, so a refusal of that comes first too.
            if target.plan.bytes() < old_bytes {
                parent.ask_for_descriptor(Request::NewFile)?;
                parent.ask(Request::DropNewFile)?;
            }
            return Ok(None);
        }
        // With an output, --force may have been given only to replace that.
        if self.is_forced && !self.disk.is_direct() {
            let careful = Work { room: Room::new(&map, extent, false)?, ..work };
            let unforced = careful.plan(&mut whole, &volume, self.disk.file_bytes().is_some());
            if !unforced.is_ok_and(|it| it.refit.file_bytes == target.refit.file_bytes) {
                parent.warn("--force gives up data that no partition holds");
            }
        }
        if let Some(reason) = &target.refit.keeps_length {
            parent.warn(format!("the file keeps its length, since {reason}; --force cuts it off"));
        }
        let done = |Target { plan, refit }: &Target| Done {
            old_bytes,
            bytes: plan.bytes(),
            file_bytes: refit.file_bytes,
        };
        if let (Route::Rebuild, Some(file_bytes)) = (target.plan.route(), self.disk.file_bytes()) {
            let bytes = target.plan.bytes();
            match work.rebuild((&whole, &volume), &target, file_bytes) {
                Ok(()) => return Ok(Some(done(&target))),
                // The host may have no place for a copy, and growing can do without one.
                Err(error) if bytes > old_bytes && error.errno() != Errno::EINTR => {
                    parent.ask(Request::DropNewFile)?;
                    parent.warn(format!("{error}; growing it in place"));
                    target = work.plan(&mut whole, &volume, false)?;
                }
                Err(error) => return Err(error),
            }
        }
        let done = done(&target);
        work.tell_of_features(&volume, &target.plan);
        drop((volume, whole));
        work.in_place(target)?;
        Ok(Some(done))
    }
}

impl Work<'_> {
    fn plan(&self, whole: &mut dyn Disk, volume: &ExtResizer, may_rebuild: bool) -> Result<Target> {
        let mut smallest = |spare| {
            let plan = volume.plan_smallest(spare, may_rebuild)?;
            let need = if plan.bytes() > volume.bytes() { Need::AtLeast } else { Need::Only };
            Ok(Target { refit: self.room.plan(whole, need(plan.bytes()))?, plan })
        };
        let bytes = match self.job.goal {
            Goal::Bytes(bytes) => bytes,
            Goal::Plus(more) if volume.unfinished_increment() == Some(more) => volume.bytes(),
            Goal::Plus(more) => volume.bytes().saturating_add(more),
            Goal::Max => self.room.max_bytes(),
            Goal::FreeBytes(bytes) => return smallest(Spare::Bytes(bytes)),
            Goal::FreePercent(share) => return smallest(Spare::Percent(share)),
        };
        // Of two limits, the refusal must name the lower.
        let within_limit = bytes.min(volume.max_bytes());
        self.room.check(whole, within_limit)?;
        let (plan, bytes) = match self.job.goal {
            Goal::Max => (volume.plan_size(within_limit, may_rebuild)?, bytes),
            _ => (volume.plan_size(bytes, may_rebuild)?, bytes - bytes % volume.block_bytes()),
        };
        let need = if plan.bytes() < volume.bytes() { Need::Only } else { Need::AtLeast };
        Ok(Target { refit: self.room.plan(whole, need(bytes))?, plan })
    }

    fn tell_of_features(&self, volume: &ExtResizer, plan: &ResizePlan) {
        if let Some(change) = volume.feature_change(plan) {
            self.parent.warn(format!("to reach this size, the volume {change}"));
        }
    }

    fn rebuild(
        &self,
        (whole, volume): (&Shared<impl Disk>, &ExtResizer),
        target: &Target,
        old_file_bytes: u64,
    ) -> Result<()> {
        let (offset, refit, len) = (self.job.volume_offset, &target.refit, target.refit.file_bytes);
        let new = File::from(self.parent.ask_for_descriptor(Request::NewFile)?);
        new.set_len(len)
            .map_err(|error| about(format_args!("it cannot hold {len} bytes"), error))?;
        let mut disk = FileDisk::new(new.try_clone()?, len);
        let copier = self.job.disk.is_direct().then(|| Copier::new(self.image, &new));
        let copy = |from, to, len| match &copier {
            Some(copier) => copier.copy(from, to, len, self.progress),
            None => copy_from_disk(
                &mut whole.clone(),
                Extent { offset: from, len },
                &new,
                to,
                self.progress,
            ),
        };
        let behind = refit.kept_from.max(offset + target.plan.bytes());
        let end = refit.file_bytes.min(old_file_bytes);
        let others = [Extent::between(0, offset), Extent::between(behind, end)];
        self.parent.estimate(target.plan.work_bytes() + others[0].len + others[1].len);
        for Extent { offset, len } in others {
            copy(offset, offset, len)?;
        }
        refit.write_table(&mut disk)?;
        let copy = |from, to, len| copy(offset + from, offset + to, len);
        volume.rebuild(&target.plan, Slice::new(disk, refit.extent), &copy)?;
        drop(copier);
        self.parent.ask(Request::Replace)?;
        self.tell_of_features(volume, &target.plan);
        Ok(())
    }

    fn in_place(&self, Target { plan, refit }: Target) -> Result<()> {
        let (file, new_bytes) = (self.job.disk.file_bytes(), refit.file_bytes);
        let old_bytes = file.unwrap_or(new_bytes);
        // A layer has room for any length.
        let file = file.filter(|_| self.job.disk.is_direct()).map(|_| self.image);
        let set_len = || {
            let set = |file: &File| file.set_len(new_bytes).and_then(|()| file.sync_all());
            let cannot = |error| about(format_args!("it cannot hold {new_bytes} bytes"), error);
            file.map_or(Ok(()), set).map_err(cannot)
        };
        self.parent.estimate(plan.work_bytes());
        self.parent.report_progress()?;
        if new_bytes > old_bytes {
            set_len()?;
        }
        // Even if the partition shrinks, it still holds the old volume.
        let mut disk = self.job.disk.open_with_size(self.image.try_clone()?.into(), new_bytes)?;
        refit.write_table(&mut disk)?;
        if new_bytes < old_bytes {
            set_len()?;
        }
        if self.job.is_device && refit.changes_partition {
            self.parent
                .warn("Linux may still know the partition's old size; `partx -u` updates it");
        }
        let disk = Slice::new(disk, refit.extent);
        let increment_bytes = if let Goal::Plus(more) = self.job.goal { more } else { 0 };
        ExtResizer::open(disk, self.job.now, self.progress)?.grow(plan, increment_bytes)
    }
}
