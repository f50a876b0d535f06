//! `keelfs mkfs`: its options, as calls of [`Mkfs`].

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Args, ValueHint, value_parser};
use keelfs_fat::boot::Serial;
use keelfs_image::Guid;
use keelfs_supervisor::StopRequest;
use transfer::DeviceTableFormat;

use crate::args::{parse_cache_size, parse_size};
use crate::process::streams::complain;
use crate::process::{log, signals};
use crate::{Format, Free, Mkfs, Monitor};

#[derive(Args)]
#[command(after_help = "With SOURCE_DATE_EPOCH set, the same input gives the same bytes.

Examples:
  keelfs mkfs disk.img --size 2G
  keelfs mkfs root.img --from rootfs --root-owned --label root
  zcat root.tar.gz | keelfs mkfs root.img --from - --size 4G
  keelfs mkfs root.img --from oci:debian:stable --from overlay --free 20%
  keelfs mkfs old.img --size 512M --features ^metadata_csum,^64bit
  keelfs mkfs esp.img --type fat32 --from boot --label ESP
  keelfs mkfs sdcard.img --partition 2 --force --from root.tar.zst")]
pub(crate) struct MkfsArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    /// Such as 512M or 2G; `auto` fits --from [default: all of a device or partition; else
    /// `auto` with --from; else that of the old file, or 1G, or for xv6 its usual size]
    #[arg(long, value_name = "SIZE|auto", value_parser = parse_volume_size)]
    pub size: Option<Size>,
    /// The format; xv6 is that of xv6-riscv
    #[arg(long = "type", value_name = "TYPE", value_enum, default_value_t)]
    pub format: Format,
    /// Fill it from a directory; a tar or newc cpio archive (plain, gzip, zstd, xz or bzip2; - is
    /// stdin); oci:DIR[:TAG], oci-archive:FILE[:TAG] or docker-archive:FILE[:TAG]; or image:IMAGE.
    /// Each further one is laid over those before it
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::AnyPath)]
    #[arg(required_if_eq("size", "auto"))]
    pub from: Vec<PathBuf>,
    /// Choose among a container image's platforms, such as linux/arm64
    #[arg(long, value_name = "OS/ARCH", requires = "from")]
    pub platform: Option<String>,
    /// With `--size auto`: leave at least this much free, such as 100M or 20%
    #[arg(long, value_name = "SIZE|N%", value_parser = Free::parse, requires = "from")]
    pub free: Option<Free>,
    /// Set owners and modes, and make nodes, as a genext2fs or Buildroot table says
    #[arg(long, value_name = "FILE")]
    pub device_table: Option<PathBuf>,
    /// Say whose table it is: they number a series of nodes differently [default: buildroot if it
    /// uses what only Buildroot reads]
    #[arg(long, value_name = "FORMAT", value_enum, requires = "device_table")]
    pub device_table_format: Option<TableFormat>,
    /// Give every file the SELinux label that this file_contexts has for it
    #[arg(long, value_name = "FILE")]
    pub file_contexts: Option<PathBuf>,
    /// Make root the owner of everything
    #[arg(long)]
    pub root_owned: bool,
    /// The name of the volume, of at most 16 bytes, or 11 on FAT
    #[arg(long)]
    pub label: Option<OsString>,
    /// On FAT, a serial number such as 1A2B-3C4D [default: random, or derived from
    /// SOURCE_DATE_EPOCH]
    #[arg(long, value_parser = parse_id)]
    pub uuid: Option<Id>,
    /// Replace what is there
    #[arg(long)]
    pub force: bool,
    /// Let a qcow2 or VMDK image open the other files that it names
    #[arg(long)]
    pub allow_backing: bool,
    /// Format this MBR or GPT partition, and leave the rest of the image alone
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Format in place, from this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// Turn features on, or off with ^, by their names in mke2fs
    #[arg(long, short = 'O', value_name = "[^]NAME,...", value_delimiter = ',')]
    pub features: Vec<String>,
    /// 1024, 2048 or 4096; on FAT, the size of a cluster, from 512 to 64K [default: 4096, or 1024 if the size is under 32M]
    #[arg(long, value_name = "BYTES", value_parser = parse_block_size)]
    pub block_size: Option<u32>,
    /// Make at least this many inodes, or slots in the root of FAT12 and FAT16 [default: one for each 16K, or 4K if under 512M]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub inodes: Option<u32>,
    /// 128, 256 or 512. 128 has no room for nanoseconds or dates after 2038 [default: 256]
    #[arg(long, value_name = "BYTES")]
    pub inode_size: Option<u16>,
    /// Keep this share of the blocks for root [default: 5]
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=50))]
    pub reserved: Option<u8>,
    /// The size of the buffer cache while filling, from 1M to 64G
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Bytes(u64),
    Auto,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum TableFormat {
    Buildroot,
    Genext2fs,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Id {
    Uuid([u8; 16]),
    Serial(u32),
}

pub(super) fn mkfs(args: MkfsArgs) -> keelfs_base::Result<ExitCode> {
    let for_fat = match (args.block_size, args.uuid) {
        (Some(..1024 | 4097..), _) => {
            Some("--block-size must be 1024, 2048 or 4096 except on FAT\n")
        }
        (_, Some(Id::Serial(_))) => Some("--uuid must be a UUID except on FAT\n"),
        _ => None,
    };
    if let Some(advice) = for_fat.filter(|_| !args.format.is_fat()) {
        clap::Error::raw(ErrorKind::ValueValidation, advice).exit();
    }
    if args.free.is_some() && matches!(args.size, Some(Size::Bytes(_))) {
        let advice = "--free goes with --size auto, not with a size that is given\n";
        clap::Error::raw(ErrorKind::ArgumentConflict, advice).exit();
    }
    let stop = StopRequest::default();
    signals::request_on_stop(&stop)?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let Err(error) = args.into_mkfs().monitor(monitor).run() else { return Ok(ExitCode::SUCCESS) };
    log::flush();
    // A `Error` would cut a long list of tags short.
    complain(keelfs_base::Error::from(error));
    Ok(ExitCode::FAILURE)
}

/// Calls `set` if the option was given.
fn given<'a, T>(mkfs: Mkfs<'a>, value: Option<T>, set: fn(Mkfs<'a>, T) -> Mkfs<'a>) -> Mkfs<'a> {
    value.into_iter().fold(mkfs, set)
}

impl MkfsArgs {
    fn into_mkfs<'a>(self) -> Mkfs<'a> {
        let mut mkfs = Mkfs::new(self.image).format(self.format);
        mkfs = mkfs
            .root_owned(self.root_owned)
            .overwrite(self.force)
            .allow_backing(self.allow_backing);
        mkfs = match self.size {
            Some(Size::Bytes(bytes)) => mkfs.size(bytes),
            Some(Size::Auto) => mkfs.fit(Free::Bytes(0)),
            None => mkfs,
        };
        mkfs = self.from.into_iter().fold(mkfs, Mkfs::source);
        mkfs = self.features.into_iter().fold(mkfs, Mkfs::feature);
        mkfs = given(mkfs, self.free, Mkfs::fit);
        mkfs = given(mkfs, self.platform, Mkfs::platform);
        mkfs = given(mkfs, self.device_table, Mkfs::device_table);
        mkfs = match self.device_table_format {
            Some(TableFormat::Buildroot) => mkfs.device_table_format(DeviceTableFormat::Buildroot),
            Some(TableFormat::Genext2fs) => mkfs.device_table_format(DeviceTableFormat::Genext2fs),
            None => mkfs,
        };
        mkfs = given(mkfs, self.file_contexts, Mkfs::file_contexts);
        mkfs = given(mkfs, self.label, Mkfs::label);
        mkfs = given(mkfs, self.uuid, |mkfs, id| match id {
            Id::Uuid(uuid) => mkfs.uuid(uuid),
            Id::Serial(serial) => mkfs.serial(serial),
        });
        mkfs = given(mkfs, self.partition, Mkfs::partition);
        mkfs = given(mkfs, self.offset, Mkfs::offset);
        mkfs = given(mkfs, self.block_size, Mkfs::block_bytes);
        mkfs = given(mkfs, self.inodes, Mkfs::inodes);
        mkfs = given(mkfs, self.inode_size, Mkfs::inode_bytes);
        mkfs = given(mkfs, self.reserved, Mkfs::reserved_percent);
        given(mkfs, self.cache, Mkfs::cache_bytes)
    }
}

fn parse_volume_size(text: &str) -> Result<Size, String> {
    if text == "auto" { Ok(Size::Auto) } else { parse_size(text).map(Size::Bytes) }
}

fn parse_block_size(text: &str) -> Result<u32, String> {
    match parse_size(text)? {
        bytes @ 512..=65536 if bytes.is_power_of_two() => Ok(bytes as u32),
        _ => Err("expected 1024, 2048 or 4096, or on FAT a power of two from 512 to 64K".into()),
    }
}

fn parse_id(text: &str) -> Result<Id, &'static str> {
    text.parse()
        .map(|Serial(serial)| Id::Serial(serial))
        .or_else(|_| text.parse().map(|Guid(uuid)| Id::Uuid(uuid)))
}
