//! Writes a disk that has been planned: the volumes, then what is copied as it is, and last the table.
//!
//! So the servers see a disk that holds nothing but volumes, whatever a loader may look like.

use std::io;

use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_fat::directory::ANY_DIRECTORY;
use keelfs_fs_server::Options;
use keelfs_image::{Disk, Interruptible, Part, explain};
use keelfs_supervisor::Config;
use keelfs_wire::Limits;
use transfer::Stage;
use transfer::internal::{FstabLine, Job};

use super::Build;
use super::output::Output;
use super::plan::{DiskPlan, too_small};
use super::spec::{Contents, Input, Spec};
use super::trees::{Share, Tree};
use crate::copier::Copier;
use crate::mkfs::plan::Family;
use crate::services::{Services, can_share_image};

/// Old tables, loaders and signatures lie this near to the start of a disk or a partition. A card
/// that is flashed by block map would keep them where the image has a hole.
const HEAD_BYTES: u64 = 1 << 20;

pub struct Writer<'a> {
    pub build: &'a Build<'a>,
    pub spec: &'a Spec,
    pub shares: &'a [Share],
    pub plan: &'a DiskPlan,
}

/// Whether a larger volume would help.
fn would_fit_in_more(error: &Error) -> bool {
    error.errno() == Errno::ENOSPC && !error.to_string().contains(ANY_DIRECTORY)
}

impl Writer<'_> {
    pub fn write(&self, output: &mut Output, trees: &mut [Tree<'_>]) -> Result<()> {
        let job = Job::new(&self.build.monitor, Stage::Copying);
        let is_stopped = || job.check_interrupt().is_err();
        let mut disk = Interruptible::new(output.disk(self.plan.layout.bytes)?, &is_stopped);
        let explained = |error| {
            job.check_interrupt().err().unwrap_or_else(|| explain("cannot write the disk", error))
        };
        self.format(&mut disk).map_err(explained)?;
        trees.iter_mut().try_for_each(|tree| self.fill(output, tree))?;
        self.copy_inputs(output, &mut disk)?;
        self.plan.layout.write_table(&self.plan.table, &mut disk).map_err(explained)
    }

    fn format(&self, disk: &mut dyn Disk) -> io::Result<()> {
        let extents = self.plan.layout.partitions.iter().map(|(_, extent)| *extent);
        disk.zero(0, extents.clone().fold(HEAD_BYTES, |end, it| end.min(it.offset)))?;
        for (extent, volume) in extents.zip(&self.plan.volumes) {
            match volume {
                Some(volume) => volume.write(&mut keelfs_image::Slice::new(&mut *disk, extent))?,
                None => disk.zero(extent.offset, extent.len.min(HEAD_BYTES))?,
            }
        }
        Ok(())
    }

    /// Each volume of the tree has servers of its own, so the sources are read once for all.
    fn fill(&self, output: &mut Output, tree: &mut Tree<'_>) -> Result<()> {
        if tree.is_shared && self.spec.writes_fstab.value {
            tree.contents.fstab = self.fstab();
        }
        let image = output.path(!can_share_image())?;
        let count = tree.partitions.iter().flatten().count().max(1);
        let start = |index: usize| {
            let config = Config {
                part: Part::Offset(self.plan.layout.partitions[index].1.offset),
                is_unlocked: true,
                cache_bytes: (self.build.cache_bytes / count).max(Limits::MIN_CACHE_BYTES),
                options: Options { building: true, epoch: self.build.epoch, ..Options::default() },
                ..Config::new(&image, crate::process::log::stderr())
            };
            Services::start(config, self.build.program.as_deref())
        };
        let suites = tree.partitions.iter().map(|index| index.map(start).transpose());
        let suites = suites.collect::<io::Result<Vec<_>>>()?;
        let sessions = Vec::from_iter(suites.iter().map(|it| Some(&it.as_ref()?.session)));
        let filled = tree.contents.fill(&sessions).map_err(Error::from);
        for (index, session) in tree.partitions.iter().zip(sessions).filter(|_| filled.is_ok()) {
            let options = index.and_then(|index| self.spec.partitions[index].volume());
            if let Some((options, session)) = options.zip(session) {
                crate::mkfs::warn_of_pitfalls(&self.build.monitor, options, session);
            }
        }
        let stopped =
            suites.into_iter().flatten().map(Services::stop).fold(Ok(()), io::Result::and);
        let failed = tree.contents.failed_volume().and_then(|volume| tree.partitions[volume]);
        match (filled, failed) {
            (Err(error), Some(index)) if would_fit_in_more(&error) => {
                let len = self.plan.layout.partitions[index].1.len;
                Err(too_small(&self.spec.partitions[index], &self.shares[index], len))
            }
            (filled, _) => filled.and(stopped.map_err(Error::from)),
        }
    }

    /// PARTUUIDs need no initramfs, and ready-made contents have them too.
    fn fstab(&self) -> Vec<FstabLine> {
        let lines = self.spec.partitions.iter().enumerate().filter_map(|(index, partition)| {
            let (path, options) = (partition.mount.as_ref()?, partition.volume());
            let pass = if path.is_empty() { 1 } else { 2 };
            let (format, pass) = match options.map(|it| it.family) {
                // Its driver serves ext2 and ext3 too, whatever features they were given.
                Some(Family::Ext(_)) => ("ext4", pass),
                Some(Family::Fat(_)) => ("vfat", pass),
                Some(Family::Xv6(_)) | None => ("auto", 0),
            };
            // The ESP holds the random seed, which is a secret.
            let usual =
                if partition.is_esp && format == "vfat" { "umask=0077" } else { "defaults" };
            Some(FstabLine {
                device: format!("PARTUUID={}", self.plan.partuuid(index)),
                path: format!("/{path}"),
                format,
                options: partition.mount_options.as_deref().unwrap_or(usual).to_owned(),
                pass,
            })
        });
        lines.collect()
    }

    fn copy_inputs(&self, output: &Output, disk: &mut dyn Disk) -> Result<()> {
        let mut inputs: Vec<(&Input, u64)> = Vec::new();
        for loader in &self.spec.loaders {
            // A ROM reads all of it, so its holes must be mapped.
            disk.zero(loader.offset.value, loader.input.len)?;
            inputs.push((&loader.input, loader.offset.value));
        }
        for (partition, (_, extent)) in
            self.spec.partitions.iter().zip(&self.plan.layout.partitions)
        {
            if let Contents::ReadyMade(input) = &partition.contents {
                inputs.push((input, extent.offset));
            }
        }
        if inputs.is_empty() {
            return Ok(());
        }
        let job = Job::new(&self.build.monitor, Stage::Copying);
        job.estimate(|| Some(inputs.iter().map(|(input, _)| input.len).sum()));
        let copied = inputs.iter().try_for_each(|&(input, offset)| {
            let copier = Copier::new(&input.file, output.file());
            let copied = copier.copy(input.start, offset, input.len, &|len| job.count_bytes(len));
            copied.map_err(|error| about(printable(&input.name), error))
        });
        job.conclude(copied).map(drop).map_err(Error::from)
    }
}
