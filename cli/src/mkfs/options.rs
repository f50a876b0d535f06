//! What can be said about an image that is to be made.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use keelfs_ext4::mkfs::ExtFeatures;
use keelfs_fat::Width;
use keelfs_image::Part;
use keelfs_wire::Limits;
use keelfs_xv6::Xv6Variant;
use transfer::{DeviceTableFormat, Monitor};

use super::plan::{self, Family, Measure, MkfsOptions, Room};
use super::sources::Sources;
use crate::setters::{monitor_setter, program_setter};

/// The format of a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Format {
    /// With a journal, extents and checksums
    #[default]
    Ext4,
    /// With a journal
    Ext3,
    /// Without a journal
    Ext2,
    /// That of xv6-riscv
    Xv6,
    /// That of xv6 for x86
    Xv6X86,
    /// FAT12 up to 16M, FAT16 below 512M, and else FAT32
    Fat,
    /// Up to 255M
    Fat12,
    /// From 3M to 4G
    Fat16,
    /// From 33M. Some firmware boots from no other
    Fat32,
}

impl Format {
    pub(crate) fn is_fat(self) -> bool {
        matches!(self.family(), Family::Fat(_))
    }

    pub(crate) fn family(self) -> Family {
        match self {
            Self::Ext4 => Family::Ext(ExtFeatures::EXT4),
            Self::Ext3 => Family::Ext(ExtFeatures::EXT3),
            Self::Ext2 => Family::Ext(ExtFeatures::EXT2),
            Self::Fat => Family::Fat(None),
            Self::Fat12 => Family::Fat(Some(Width::Fat12)),
            Self::Fat16 => Family::Fat(Some(Width::Fat16)),
            Self::Fat32 => Family::Fat(Some(Width::Fat32)),
            Self::Xv6 => Family::Xv6(Xv6Variant::Riscv),
            Self::Xv6X86 => Family::Xv6(Xv6Variant::X86),
        }
    }
}

/// How much of a fitted image users who are not root are to find free, at least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Free {
    /// So many bytes.
    Bytes(u64),
    /// This share of the whole image, up to 90.
    Percent(u8),
}

impl Free {
    /// Of the rest, the tables and root's reserve need most.
    pub(crate) const PERCENT_MAX: u8 = 90;

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        match text.strip_suffix('%').map(str::parse) {
            None => crate::args::parse_size(text).map(Self::Bytes),
            Some(Ok(percent @ ..=Self::PERCENT_MAX)) => Ok(Self::Percent(percent)),
            Some(_) => Err(format!("expected a whole percentage of at most {}", Self::PERCENT_MAX)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Size {
    Bytes(u64),
    Fitted(Free),
}

impl Size {
    pub fn room(self, tree: Measure) -> Room {
        match self {
            Self::Bytes(bytes) => {
                Room::Bytes { bytes, inodes: tree.inodes, root_slots: tree.fat.root_slots }
            }
            Self::Fitted(Free::Bytes(bytes)) => Room::For(tree, plan::Free { bytes, percent: 0 }),
            Self::Fitted(Free::Percent(percent)) => {
                Room::For(tree, plan::Free { bytes: 0, percent })
            }
        }
    }
}

/// Makes an image, as `keelfs mkfs` does.
///
/// A file is built under another name and renamed when it is finished, so a failure leaves an old
/// one as it was. With `SOURCE_DATE_EPOCH` or [`epoch`](Self::epoch), the same input gives the
/// same bytes.
#[derive(Clone, Debug)]
pub struct Mkfs<'a> {
    pub(super) image: PathBuf,
    pub(super) options: MkfsOptions,
    pub(super) size: Option<Size>,
    pub(super) sources: Sources,
    pub(super) root_owned: bool,
    pub(super) overwrites: bool,
    pub(super) cache_bytes: usize,
    pub(super) program: Option<PathBuf>,
    pub(super) monitor: Monitor<'a>,
}

impl<'a> Mkfs<'a> {
    /// `image` is a file, a block device, or an NBD URI.
    pub fn new(image: impl AsRef<Path>) -> Self {
        Self {
            image: image.as_ref().to_owned(),
            options: MkfsOptions::new(Format::default().family()),
            size: None,
            sources: Sources::default(),
            root_owned: false,
            overwrites: false,
            cache_bytes: Limits::DEFAULT_CACHE_BYTES,
            program: None,
            monitor: Monitor::new(),
        }
    }

    /// Fills it from what [`Source::open`](transfer::Source::open) takes, or from `image:IMAGE`.
    /// Each further source is an [overlay](transfer::Merge::Overlay).
    #[must_use]
    pub fn source(mut self, spelling: impl AsRef<Path>) -> Self {
        self.sources.spellings.push(spelling.as_ref().to_owned());
        self
    }

    /// Lets a qcow2 or VMDK image, as the target or as a source, open the other files that it names.
    #[must_use]
    pub fn allow_backing(mut self, allow: bool) -> Self {
        self.sources.allow_backing = allow;
        self
    }

    /// Chooses among a container image's platforms, by `OS/ARCH` or `OS/ARCH/VARIANT`.
    #[must_use]
    pub fn platform(mut self, platform: impl Into<String>) -> Self {
        self.sources.platform = Some(platform.into());
        self
    }

    /// Sets owners and modes, and makes nodes, as a genext2fs or Buildroot table says.
    #[must_use]
    pub fn device_table(mut self, file: impl AsRef<Path>) -> Self {
        self.sources.device_table = Some(file.as_ref().to_owned());
        self
    }

    /// Says whose the device table is. The default guesses from what it uses.
    #[must_use]
    pub fn device_table_format(mut self, format: DeviceTableFormat) -> Self {
        self.sources.device_table_format = Some(format);
        self
    }

    /// Gives every file the SELinux label that this `file_contexts` has for it.
    #[must_use]
    pub fn file_contexts(mut self, file: impl AsRef<Path>) -> Self {
        self.sources.file_contexts = Some(file.as_ref().to_owned());
        self
    }

    /// Makes root the owner of everything in the sources.
    #[must_use]
    pub fn root_owned(mut self, root_owned: bool) -> Self {
        self.root_owned = root_owned;
        self
    }

    /// Allows replacing what is there.
    #[must_use]
    pub fn overwrite(mut self, overwrites: bool) -> Self {
        self.overwrites = overwrites;
        self
    }

    /// Sets the size. The default is all of a device or a partition; else what fits the sources;
    /// else the size of the old file, or 1 GiB.
    #[must_use]
    pub fn size(mut self, bytes: u64) -> Self {
        self.size = Some(Size::Bytes(bytes));
        self
    }

    /// Makes it as large as the sources need, and leaves this much free.
    #[must_use]
    pub fn fit(mut self, free: Free) -> Self {
        self.size = Some(Size::Fitted(free));
        self
    }

    /// Sets the format. The default is ext4.
    #[must_use]
    pub fn format(mut self, format: Format) -> Self {
        self.options.family = format.family();
        self
    }

    /// Turns a feature on by its name in mke2fs, or off with `^` in front.
    #[must_use]
    pub fn feature(mut self, word: impl Into<String>) -> Self {
        self.options.features.push(word.into());
        self
    }

    /// Names the volume, in up to 16 bytes, or 11 on FAT.
    #[must_use]
    pub fn label(mut self, label: impl AsRef<OsStr>) -> Self {
        self.options.label = Some(label.as_ref().as_encoded_bytes().to_vec());
        self
    }

    /// Sets the UUID. The default is random, or derived from the epoch.
    #[must_use]
    pub fn uuid(mut self, uuid: [u8; 16]) -> Self {
        self.options.uuid = Some(uuid);
        self
    }

    /// Sets what FAT has in place of a UUID. The default is random, or derived from the epoch.
    #[must_use]
    pub fn serial(mut self, serial: u32) -> Self {
        self.options.serial = Some(serial);
        self
    }

    /// Formats this MBR or GPT partition in place, and leaves the rest of the image alone.
    #[must_use]
    pub fn partition(mut self, number: u32) -> Self {
        (self.options.partition, self.options.offset) = (Some(number), None);
        self
    }

    /// Formats in place, from this far into the image.
    #[must_use]
    pub fn offset(mut self, bytes: u64) -> Self {
        (self.options.partition, self.options.offset) = (None, Some(bytes));
        self
    }

    /// Sets the block size: 1024, 2048 or 4096. On FAT it is that of a cluster, from 512 to 65536.
    #[must_use]
    pub fn block_bytes(mut self, bytes: u32) -> Self {
        self.options.block_bytes = Some(bytes);
        self
    }

    /// Makes at least this many inodes, or slots in the root of FAT12 and FAT16.
    #[must_use]
    pub fn inodes(mut self, count: u32) -> Self {
        self.options.inodes = Some(count);
        self
    }

    /// Sets the size of an inode: 128, 256 or 512.
    #[must_use]
    pub fn inode_bytes(mut self, bytes: u16) -> Self {
        self.options.inode_bytes = Some(bytes);
        self
    }

    /// Keeps this share of the blocks for root, up to 50. The default is 5.
    #[must_use]
    pub fn reserved_percent(mut self, percent: u8) -> Self {
        self.options.reserved_percent = Some(percent);
        self
    }

    /// Takes the place of `SOURCE_DATE_EPOCH`: the time of day, which no stored time is after.
    #[must_use]
    pub fn epoch(mut self, seconds: u32) -> Self {
        self.options.epoch = Some(seconds.into());
        self
    }

    /// Sets the size of the buffer cache while filling.
    #[must_use]
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    program_setter!();

    monitor_setter!();

    /// `None` is the whole image.
    pub(super) fn part(&self) -> Option<Part> {
        self.options.partition.map(Part::Partition).or(self.options.offset.map(Part::Offset))
    }

    pub(super) fn is_to_be_filled(&self) -> bool {
        !self.sources.is_empty()
    }
}
