//! Telling from its first bytes what an image holds, and opening it.

use keelfs_block_server::{Cache, Link};
use keelfs_wire::block::Geometry;
use keelfs_wire::{Errno, Fault, Region, Result};
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::ext::raw::superblock;
use crate::ext::{Ext, ExtOpening};
use crate::volume::Volume;
use crate::xv6::{Xv6, Xv6Variant};

/// How much [`identify`] looks at. The furthest signature is that of btrfs.
pub const IDENTIFY_BYTES: usize = 68 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Ext,
    Xv6,
    /// What it is, and what to do about it.
    Foreign(&'static str),
    Unknown,
}

const FAT: &str = "a FAT file system: use mtools, or choose an ext partition with --partition";

/// Containers come first: they can hold anything, at any offset.
const CONTAINERS: [(usize, &[u8], &str); 9] = [
    (
        0,
        b"QFI\xfb",
        "a qcow2 image: serve it with `qemu-nbd --socket PATH` and open \
         nbd+unix:///?socket=PATH, or convert it with `qemu-img convert -O raw`",
    ),
    (0, b"KDMV", "a VMDK image: convert it with `qemu-img convert -O raw`, or use qemu-nbd"),
    (0, b"vhdxfile", "a VHDX image: convert it with `qemu-img convert -O raw`, or use qemu-nbd"),
    (0, b"\x1f\x8b\x08", "a gzip file: unpack it with gunzip first"),
    (0, b"\xfd7zXZ\0", "an xz file: unpack it with unxz first"),
    (0, b"\x28\xb5\x2f\xfd", "a zstd file: unpack it with unzstd first"),
    (0, b"\x3a\xff\x26\xed", "an Android sparse image: convert it with simg2img first"),
    (0, b"LUKS\xba\xbe", "a LUKS volume: open it with cryptsetup first"),
    (257, b"ustar", "a tar archive: make an image of it with `keelfs mkfs IMAGE --from TAR`"),
];

/// These come after ext, which does not wipe what an earlier file system left.
const FILE_SYSTEMS: [(usize, &[u8], &str); 9] = [
    (0x10040, b"_BHRfS_M", "a btrfs file system: mount it with Linux, or use `btrfs restore`"),
    (0, b"XFSB", "an xfs file system: mount it with Linux"),
    (0, b"hsqs", "a squashfs file system: unpack it with unsquashfs"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS file system: unpack it with `fsck.erofs --extract`"),
    (0x8001, b"CD001", "an ISO 9660 file system: unpack it with bsdtar"),
    (3, b"NTFS    ", "an NTFS file system: use ntfs-3g"),
    (3, b"EXFAT   ", "an exFAT file system: mount it with Linux"),
    (54, b"FAT1", FAT),
    (82, b"FAT32", FAT),
];

/// `head` is the first [`IDENTIFY_BYTES`] of an image or partition, or all of a smaller one.
pub fn identify(head: &[u8]) -> Identity {
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    let among = |signatures: &[(usize, &[u8], &'static str)]| {
        let found = signatures.iter().find(|(at, magic, _)| has(*at, magic));
        found.map(|(_, _, what)| Identity::Foreign(what))
    };
    let magic = superblock::OFFSET as usize + std::mem::offset_of!(superblock::Superblock, magic);
    let is_ext =
        has(magic, &superblock::MAGIC.to_le_bytes()) && !Xv6Variant::explains_ext_magic(head);
    among(&CONTAINERS)
        .or_else(|| is_ext.then_some(Identity::Ext))
        .or_else(|| Xv6Variant::detect(head).map(|_| Identity::Xv6))
        .or_else(|| among(&FILE_SYSTEMS))
        .unwrap_or(Identity::Unknown)
}

pub(crate) fn truncated(has_bytes: u64, needs_bytes: u64) -> Fault {
    Fault::new(
        Errno::EINVAL,
        format_args!(
            "the image is truncated: it has {has_bytes} bytes, and its file system needs \
             {needs_bytes}"
        ),
    )
}

/// All that opening a volume has to read. It is kept with the sessions, so that a successor
/// starts without the disk, and no read error can keep it from what has been published.
#[derive(Serialize, Deserialize)]
pub(crate) struct Opening {
    pub disk_bytes: u64,
    pub geometry: Geometry,
    pub format: Format,
    /// What the user should know about the state in which the volume was found.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Format {
    Ext(ExtOpening),
    Xv6 { head: Vec<u8> },
}

impl Opening {
    /// Finds out what the disk holds, and changes nothing.
    pub fn read(link: &mut Link, options: Options) -> Result<Self> {
        let disk_bytes = link.disk_bytes()?;
        let mut read_head = |len: usize| link.read_raw(0, disk_bytes.min(len as u64) as usize);
        // Our own formats show in the first few sectors, and a bad one further on must not matter.
        let mut head = read_head(superblock::OFFSET as usize + superblock::BYTES)?;
        if identify(&head) == Identity::Unknown {
            head = read_head(IDENTIFY_BYTES)?;
        }
        let what = match identify(&head) {
            Identity::Ext => return Ext::examine(link, &head, disk_bytes, options),
            Identity::Xv6 => return Xv6::examine(link, head, disk_bytes, options),
            Identity::Foreign(what) => format!("this is {what}"),
            _ if disk_bytes == 0 => {
                "the file is empty; make an image with `keelfs mkfs`".to_owned()
            }
            _ => "this is not an ext2, ext3, ext4 or xv6 image: it has no superblock".to_owned(),
        };
        Err(Fault::new(Errno::EINVAL, what))
    }

    /// Has the log replayed, unless a predecessor has.
    pub fn open(&self, link: Link, cache: Region, options: Options) -> Result<Box<dyn Volume>> {
        let cache = Cache::open(link, cache, &self.geometry)?;
        Ok(match &self.format {
            Format::Ext(opening) => Box::new(Ext::open(cache, opening, &self.geometry, options)?),
            Format::Xv6 { head } => Box::new(Xv6::open(cache, head, &self.geometry)?),
        })
    }
}
