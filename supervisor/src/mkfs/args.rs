//! The options of `keelfs mkfs`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum, ValueHint, value_parser};
use keelfs_disk_driver::Part;
use keelfs_fs_server::Xv6Variant;

use crate::cli::{parse_cache_size, parse_size};

#[derive(Args, Default)]
#[command(after_help = "With SOURCE_DATE_EPOCH set, the same input gives the same bytes.

Examples:
  keelfs mkfs disk.img --size 2G
  keelfs mkfs root.img --from rootfs --root-owned --label root
  zcat root.tar.gz | keelfs mkfs root.img --from - --size 4G
  keelfs mkfs old.img --size 512M --features ^metadata_csum,^64bit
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
    /// Fill it from a directory, or from a tar archive (plain, gzip or zstd; - is stdin)
    #[arg(long, value_name = "DIR|TAR", value_hint = ValueHint::AnyPath)]
    #[arg(required_if_eq("size", "auto"))]
    pub from: Option<PathBuf>,
    /// Make root the owner of everything
    #[arg(long)]
    pub root_owned: bool,
    /// The name of the volume, of at most 16 bytes
    #[arg(long)]
    pub label: Option<OsString>,
    /// [default: random, or derived from SOURCE_DATE_EPOCH]
    #[arg(long, value_parser = parse_uuid)]
    pub uuid: Option<[u8; 16]>,
    /// Replace what is there
    #[arg(long)]
    pub force: bool,
    /// Format this MBR or GPT partition, and leave the rest of the image alone
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Format in place, from this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// Turn features on, or off with ^, by their names in mke2fs
    #[arg(long, short = 'O', value_name = "[^]NAME,...", value_delimiter = ',')]
    pub features: Vec<String>,
    /// 1024, 2048 or 4096 [default: 4096, or 1024 if the size is under 32M]
    #[arg(long, value_name = "BYTES", value_parser = parse_block_size)]
    pub block_size: Option<u32>,
    /// Make at least this many inodes [default: one for each 16K, or 4K if under 512M]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Ext4,
    Ext3,
    Ext2,
    Xv6,
    Xv6X86,
}

impl Format {
    pub(super) fn xv6_variant(self) -> Option<Xv6Variant> {
        match self {
            Self::Xv6 => Some(Xv6Variant::Riscv),
            Self::Xv6X86 => Some(Xv6Variant::X86),
            Self::Ext4 | Self::Ext3 | Self::Ext2 => None,
        }
    }
}

impl MkfsArgs {
    /// `None` is the whole image.
    pub(super) fn part(&self) -> Option<Part> {
        self.partition.map(Part::Partition).or(self.offset.map(Part::Offset))
    }
}

fn parse_volume_size(text: &str) -> Result<Size, String> {
    if text == "auto" { Ok(Size::Auto) } else { parse_size(text).map(Size::Bytes) }
}

fn parse_block_size(text: &str) -> Result<u32, String> {
    match parse_size(text)? {
        bytes @ (1024 | 2048 | 4096) => Ok(bytes as u32),
        _ => Err("expected 1024, 2048 or 4096".into()),
    }
}

fn parse_uuid(text: &str) -> Result<[u8; 16], &'static str> {
    let is_uuid = text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
    let number = u128::from_str_radix(&text.replace('-', ""), 16).ok().filter(|_| is_uuid);
    number
        .map(u128::to_be_bytes)
        .ok_or("expected a UUID, such as 01234567-89ab-4def-8123-456789abcdef")
}
