//! Finding out what an image holds.
//!
//! Confined children read the table and the first bytes of each partition.
//! The servers then open the chosen volume, which gives its state after a replay. If they cannot,
//! its superblock has to do.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keelfs_base::{Errno, Error, Result, Summary, about, printable};
use keelfs_fs_server::{IDENTIFY_BYTES, Identity, identify, summarize};
use keelfs_image::{Disk, Extent, Image, Part, Partition, WholeDisk};
use keelfs_sandbox::Sandbox;
use keelfs_sandbox::confine::Profile;
use keelfs_sandbox::job::{Job, Parent};
use keelfs_supervisor::{Config, ServedFormats};
use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use crate::services::{Services, can_share_image, sandbox};
use crate::setters::{program_setter, volume_setters};

/// Only a few blocks are read.
const CACHE_BYTES: usize = 8 << 20;
/// A bad sector past this does not keep a volume from being described.
const SUPERBLOCK_END_BYTES: usize = 2048;

/// Describes an image and changes nothing, as `keelfs info` does.
///
/// ```no_run
/// for partition in keelfs::Info::new("sdcard.img").run()?.partitions {
///     println!("{}: {:?}", partition.number, partition.format);
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Info {
    pub(crate) config: Config,
    program: Option<PathBuf>,
}

/// What an [`Info`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImageInfo {
    /// `qcow2`, `VMDK`, `VHDX`, `VDI` or `VHD`, unless the image is raw.
    pub container: Option<String>,
    /// The size of the disk.
    pub bytes: u64,
    /// `mbr` or `gpt`.
    pub table: Option<String>,
    /// The disk's id in that table, as blkid spells it.
    pub id: Option<String>,
    /// What is wrong with one of the two copies of a GPT.
    pub table_trouble: Option<String>,
    /// Empty if there is no table.
    pub partitions: Vec<PartitionInfo>,
    /// The partition that was chosen, or that other commands would choose.
    pub partition: Option<u32>,
    /// What that holds, or else the whole image. See [`PartitionInfo::format`].
    pub format: Option<String>,
    /// The volume there, if it is of a format that keelfs serves.
    pub volume: Option<VolumeInfo>,
    /// Why keelfs could not change it, or could not choose one.
    pub read_only: Option<String>,
}

/// An entry of the partition table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PartitionInfo {
    /// As in Linux.
    pub number: u32,
    /// Where it starts, in bytes.
    pub offset: u64,
    /// Its size, as the table states it.
    pub bytes: u64,
    /// Its name in a GPT.
    pub name: String,
    /// Its type in the table, as sfdisk spells it: a hexadecimal byte or a GUID.
    pub kind: String,
    /// Its PARTUUID, as blkid spells it.
    pub id: Option<String>,
    /// What its first bytes show it to hold, such as `ext4`, `FAT`, `swap`, `LVM` or `LUKS`.
    pub format: Option<String>,
    /// What its superblock says, if it is of a format that keelfs serves.
    pub volume: Option<VolumeInfo>,
}

/// An ext2, ext3, ext4, FAT or xv6 volume. FAT's blocks are its clusters, and it has no inodes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// Its bytes, which need not be UTF-8.
    pub label: Vec<u8>,
    /// FAT and xv6 have none.
    pub uuid: Option<[u8; 16]>,
    /// What FAT has in place of a UUID.
    pub serial: Option<u32>,
    /// By their names in mke2fs. FAT's one is `fat12`, `fat16` or `fat32`.
    pub features: Vec<String>,
    /// The size of a block.
    pub block_bytes: u32,
    /// All of its blocks, with those of its own tables.
    pub blocks: u64,
    /// With those that only root may use.
    pub free_blocks: u64,
    /// All of its inodes.
    pub inodes: u64,
    /// Those that are not in use.
    pub free_inodes: u64,
    /// Each way in which it is not clean.
    pub troubles: Vec<String>,
}

impl VolumeInfo {
    /// Whether it is whole and was closed cleanly. Only a [`Check`](crate::Check) finds damage.
    pub fn is_clean(&self) -> bool {
        self.troubles.is_empty()
    }

    fn of(summary: Summary) -> Self {
        let Summary { label, uuid, features, block_bytes, blocks, troubles, .. } = summary;
        let Summary { free_blocks, inodes, free_inodes, serial, .. } = summary;
        Self {
            label,
            uuid,
            serial,
            features,
            block_bytes,
            blocks,
            free_blocks,
            inodes,
            free_inodes,
            troubles,
        }
    }
}

/// What a part of the image holds.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Contents {
    format: Option<String>,
    summary: Option<Summary>,
    /// Why it is not one of ours.
    refusal: Option<String>,
}

impl Contents {
    fn read(disk: &mut dyn Disk, offset: u64, bytes: u64) -> Result<Self> {
        let bytes = bytes.min(disk.size().saturating_sub(offset));
        let mut head = vec![0; bytes.min(IDENTIFY_BYTES as u64) as usize];
        let offset = offset.min(disk.size());
        if disk.read_at(offset, &mut head).is_err() {
            head.truncate(SUPERBLOCK_END_BYTES);
            disk.read_with_retries(offset, &mut head)?;
        }
        let mut summary = summarize(&head, bytes);
        if let (Identity::Fat, Some(summary)) = (identify(&head), &mut summary) {
            // The label that counts is in the root directory, which lies past the head.
            let read = &mut |at: u64, into: &mut [u8]| match at + into.len() as u64 <= bytes {
                true => Ok(disk.read_at(offset + at, into)?),
                false => Err(Errno::EIO.into()),
            };
            summary.label = keelfs_fat::summary::summarize(read)?.label;
        }
        let (format, refusal) = match (identify(&head), &summary) {
            (_, Some(summary)) => (Some(summary.format.clone()), None),
            (Identity::Fat, None) => {
                (Some("FAT".to_owned()), Some("its boot sector is damaged".to_owned()))
            }
            (Identity::Foreign(it), _) => {
                (Some(it.name.to_owned()), Some(format!("this is {}", it.advice)))
            }
            _ => (None, Some("it holds nothing that keelfs recognises".to_owned())),
        };
        Ok(Self { format, summary, refusal })
    }
}

/// Reads what each extent holds. Its descriptor is the disk's.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadVolumes {
    disk: WholeDisk,
    extents: Vec<Extent>,
}

impl Job for ReadVolumes {
    const NAME: &'static str = "read-volumes";
    const PROFILE: Profile = Profile::Reader;
    type Output = Vec<Result<Contents>>;
    type Request = ();

    fn run(self, mut descriptors: Vec<OwnedFd>, _: &Parent<Self>) -> Result<Self::Output> {
        let mut disk = self.disk.open(descriptors.pop().ok_or(Errno::EBADF)?)?;
        Ok(self.extents.iter().map(|it| Contents::read(&mut disk, it.offset, it.len)).collect())
    }
}

impl Info {
    /// `image` is a file, a block device, or an NBD URI.
    pub fn new(image: impl AsRef<Path>) -> Self {
        Self { config: Config::new(image.as_ref(), crate::process::log::stderr()), program: None }
    }

    volume_setters!();
    program_setter!();

    /// It fails only if the image cannot be read, or has neither a partition nor a known format.
    pub fn run(mut self) -> io::Result<ImageInfo> {
        let part = std::mem::replace(&mut self.config.part, Part::Offset(0));
        self.config.options.read_only = true;
        let sandbox = sandbox(self.program.as_deref());
        let image = self.config.open_image(&sandbox)?;
        let name = self.config.image.clone();
        self.config.part = part;
        self.describe(image, &sandbox)
            .map_err(|error| io::Error::from(about(printable(&name), error)))
    }

    fn describe(self, mut image: Image, sandbox: &Sandbox) -> Result<ImageInfo> {
        let chosen = image.choose::<ServedFormats>(self.config.part);
        let layout = image.layout().clone();
        let has_table = !layout.partitions.is_empty();
        let extents = layout.partitions.iter().map(|it| it.extent);
        let extents = extents.chain(chosen.is_ok().then(|| image.volume())).collect();
        let job = ReadVolumes { disk: image.whole(), extents };
        let mut found = sandbox.run(&job, vec![image.descriptor()?], &mut ())?;
        let contents = match chosen {
            Ok(()) => found.pop().ok_or(Errno::EPROTO)??,
            // Its first line is enough, as the list of partitions is in the result.
            Err(error) if has_table && self.config.part == Part::Automatic => Contents {
                refusal: error.to_string().lines().next().map(|it| it.trim_end_matches(':').into()),
                ..Contents::default()
            },
            Err(error) => return Err(error),
        };
        if !has_table && contents.format.is_none() {
            let cause = "it has no partition table, and nothing that keelfs recognises";
            return Err(Error::new(Errno::EINVAL, cause));
        }
        let partitions = describe_partitions(layout.partitions, found);
        let is_chosen = |it: &&PartitionInfo| it.offset == image.volume_offset();
        let mut info = ImageInfo {
            container: image.vm_format().map(|it| it.name().to_owned()),
            bytes: image.size(),
            table: layout.table,
            id: layout.id,
            table_trouble: layout.trouble,
            partition: partitions.iter().find(is_chosen).map(|it| it.number),
            partitions,
            format: contents.format,
            volume: None,
            read_only: contents.refusal,
        };
        if let Some(stated) = contents.summary {
            let outer = self.outer_refusal(&image);
            let is_cut_off = image.is_cut_off();
            let mut summary = self.ask_servers(image, stated);
            if is_cut_off && summary.troubles.is_empty() {
                summary.troubles.push("it is truncated".to_owned());
            }
            info.read_only = summary.read_only.take().or(outer);
            info.volume = Some(VolumeInfo::of(summary));
        }
        Ok(info)
    }

    /// Why the volume could not be written, whatever it holds.
    fn outer_refusal(&self, image: &Image) -> Option<String> {
        let denied =
            image.host_file().and_then(|_| access(&self.config.image, AccessFlags::W_OK).err());
        let denied = denied.map(|errno| format!("the file cannot be written: {}", errno.desc()));
        let cut = "the image is truncated: its tables lead past its end";
        image.is_cut_off().then_some(cut).or(image.unwritable()).map(str::to_owned).or(denied)
    }

    fn ask_servers(self, image: Image, mut stated: Summary) -> Summary {
        // Servers of another process would need a second connection, which an export may refuse.
        if !can_share_image() && image.host_file().is_none() {
            return stated;
        }
        let prefix = format!("{}: ", printable(&self.config.image));
        // What the servers would warn of is in the result.
        let log = slog::Logger::root(slog::Discard, slog::o!());
        let config =
            Config { opened: Some(Arc::new(image)), cache_bytes: CACHE_BYTES, log, ..self.config };
        let services = Services::start(config, self.program.as_deref());
        services
            .and_then(|services| keelfs_client::admin::summarize(&services.session))
            .unwrap_or_else(|error| {
                let cause = Error::from(error).to_string();
                let cause = cause.rsplit_once(&prefix).map_or(&*cause, |(_, cause)| cause);
                if cause.starts_with("the image is corrupt") && stated.troubles.is_empty() {
                    stated.troubles.push("it is damaged".to_owned());
                }
                Summary { read_only: Some(format!("it cannot be opened: {cause}")), ..stated }
            })
    }
}

/// What each partition holds. No driver may be running on this `image`.
pub(crate) fn read_partitions(image: &Image, sandbox: &Sandbox) -> Result<Vec<PartitionInfo>> {
    let table = image.layout().partitions.clone();
    let job =
        ReadVolumes { disk: image.whole(), extents: table.iter().map(|it| it.extent).collect() };
    Ok(describe_partitions(table, sandbox.run(&job, vec![image.descriptor()?], &mut ())?))
}

fn describe_partitions(table: Vec<Partition>, found: Vec<Result<Contents>>) -> Vec<PartitionInfo> {
    let describe = |(partition, contents): (Partition, Result<Contents>)| {
        let Partition { number, extent, name, kind, id } = partition;
        let (offset, bytes) = (extent.offset, extent.len);
        // A bad sector in one partition must not hide the others.
        let Contents { format, summary, .. } = contents.unwrap_or_default();
        PartitionInfo {
            number,
            offset,
            bytes,
            name,
            kind,
            id,
            format,
            volume: summary.map(VolumeInfo::of),
        }
    };
    table.into_iter().zip(found).map(describe).collect()
}
