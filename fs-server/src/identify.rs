//! Telling from its first bytes what an image holds, and opening it.

use keelfs_base::{Errno, Error, Result, Summary};
use keelfs_block_server::{Cache, Link};
use keelfs_ext4::raw::superblock;
use keelfs_fat::Geometry;
use keelfs_fat::boot::BootSector;
use keelfs_wire::Region;
use keelfs_xv6::Xv6Variant;
use serde::{Deserialize, Serialize};

use crate::Options;
use crate::ext::{Ext, ExtOpening};
use crate::fat::{Fat, FatOpening};
use crate::opening::{Opening, RESCUE_ADVICE, advise_rescue, truncation};
use crate::volume::Volume;
use crate::xv6::Xv6;

/// How much [`identify`] looks at. The furthest signature is that of btrfs.
pub const IDENTIFY_BYTES: usize = 68 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Ext,
    Fat,
    Xv6,
    Foreign(Foreign),
    Unknown,
}

/// Something that keelfs recognises and does not serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Foreign {
    pub name: &'static str,
    /// What it is, and what to do about it.
    pub advice: &'static str,
}

/// Where a magic number lies, the number, and the fields of a [`Foreign`].
type Signature = (usize, &'static [u8], &'static str, &'static str);

const DAMAGED_FAT: &str = "a FAT file system with a damaged boot sector: try fsck.vfat, or mtools";
const LVM: &str =
    "an LVM physical volume: activate it with `vgchange -ay`, and open a logical volume";
const RAID: &str = "a member of a RAID array: assemble it with mdadm first";
const RAID_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
/// That of the superblock in its usual version, 1.2.
const RAID_OFFSET: usize = 4096;
const SWAP: &str = "swap space, which holds no files";
/// disk-driver opens such a file before anything here sees it.
const NESTED: &str = "a virtual machine's disk inside another disk: copy it out first";

macro_rules! packed {
    ($what:literal) => {
        concat!($what, " file: unpack it with `keelfs convert FILE disk.img`")
    };
}

/// Containers come first: they can hold anything, at any offset.
const CONTAINERS: [Signature; 13] = [
    (0, b"QFI\xfb", "qcow2", NESTED),
    (0, b"KDMV", "VMDK", NESTED),
    (0, b"vhdxfile", "VHDX", NESTED),
    (0, b"conectix", "VHD", packed!("a dynamic VHD")),
    (0, b"\x1f\x8b\x08", "gzip", packed!("a gzip")),
    (0, b"\xfd7zXZ\0", "xz", packed!("an xz")),
    (0, b"\x28\xb5\x2f\xfd", "zstd", packed!("a zstd")),
    // pzstd starts with a frame that is to be skipped.
    (0, b"\x50\x2a\x4d\x18", "zstd", packed!("a zstd")),
    // The mark of its first block follows the level.
    (4, b"1AY&SY", "bzip2", packed!("a bzip2")),
    (0, b"PK\x03\x04", "zip", packed!("a zip")),
    (0, b"\x3a\xff\x26\xed", "Android sparse", packed!("an Android sparse")),
    (0, b"LUKS\xba\xbe", "LUKS", "a LUKS volume: open it with cryptsetup first"),
    (
        257,
        b"ustar",
        "tar",
        "a tar archive: make an image of it with `keelfs mkfs IMAGE --from TAR`",
    ),
];

/// These come after ext, which does not wipe what an earlier file system left. They come before
/// FAT, whose boot sector some of them keep.
const FILE_SYSTEMS: [Signature; 17] = [
    // LVM's label is in one of the first four sectors.
    (0, b"LABELONE", "LVM", LVM),
    (512, b"LABELONE", "LVM", LVM),
    (1024, b"LABELONE", "LVM", LVM),
    (1536, b"LABELONE", "LVM", LVM),
    (0, RAID_MAGIC, "RAID", RAID),
    (RAID_OFFSET, RAID_MAGIC, "RAID", RAID),
    // It ends the first page, of 4, 16 or 64 KiB.
    (4086, b"SWAPSPACE2", "swap", SWAP),
    (16374, b"SWAPSPACE2", "swap", SWAP),
    (65526, b"SWAPSPACE2", "swap", SWAP),
    (
        0x10040,
        b"_BHRfS_M",
        "btrfs",
        "a btrfs file system: mount it with Linux, or use `btrfs restore`",
    ),
    (0, b"XFSB", "xfs", "an xfs file system: mount it with Linux"),
    (1024, b"\x10\x20\xf5\xf2", "F2FS", "an F2FS file system: mount it with Linux"),
    (0, b"hsqs", "squashfs", "a squashfs file system: unpack it with unsquashfs"),
    (
        1024,
        b"\xe2\xe1\xf5\xe0",
        "EROFS",
        "an EROFS file system: unpack it with `fsck.erofs --extract`",
    ),
    (0x8001, b"CD001", "ISO 9660", "an ISO 9660 file system: unpack it with bsdtar"),
    (3, b"NTFS    ", "NTFS", "an NTFS file system: use ntfs-3g"),
    (3, b"EXFAT   ", "exFAT", "an exFAT file system: mount it with Linux"),
];

const NAMES_OF_FAT: [Signature; 2] =
    [(54, b"FAT1", "FAT", DAMAGED_FAT), (82, b"FAT32", "FAT", DAMAGED_FAT)];

/// `head` is the first [`IDENTIFY_BYTES`] of an image or partition, or all of a smaller one.
pub fn identify(head: &[u8]) -> Identity {
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    let boot = BootSector::recognize(head);
    // A FAT's names and files can spell any signature. Its tables are still searched, since a
    // RAID superblock is written there without wiping what is in front of it.
    let end = boot.as_ref().and_then(|it| it.contents_start(head)).unwrap_or(u64::MAX);
    let among = |signatures: &[Signature]| {
        let found = signatures.iter().find(|(at, magic, ..)| (*at as u64) < end && has(*at, magic));
        found.map(|&(_, _, name, advice)| Identity::Foreign(Foreign { name, advice }))
    };
    let magic = superblock::OFFSET as usize + std::mem::offset_of!(superblock::Superblock, magic);
    let is_fat = boot.is_some();
    let is_ext = has(magic, &superblock::MAGIC.to_le_bytes())
        && !Xv6Variant::explains_ext_magic(head)
        && (!is_fat || has_ext_geometry(head));
    among(&CONTAINERS)
        .or_else(|| is_ext.then_some(Identity::Ext))
        .or_else(|| Xv6Variant::detect(head).map(|_| Identity::Xv6))
        .or_else(|| among(&FILE_SYSTEMS))
        .or_else(|| is_fat.then_some(Identity::Fat))
        .or_else(|| among(&NAMES_OF_FAT))
        .unwrap_or(Identity::Unknown)
}

/// What has been made over an ext volume, and has left its superblock. Making ext wipes these.
pub fn made_over_ext(head: &[u8]) -> Option<&'static str> {
    let is_raid = head.get(RAID_OFFSET..).is_some_and(|it| it.starts_with(RAID_MAGIC));
    let is_fat = BootSector::recognize(head).is_some_and(|it| Geometry::of(&it).is_ok());
    is_raid.then_some("RAID").or(is_fat.then_some("FAT"))
}

/// Ext's magic number lies where FAT12 and FAT16 have their table, in which it is a valid entry.
fn has_ext_geometry(head: &[u8]) -> bool {
    superblock::Superblock::parse(head, superblock::OFFSET as usize).is_ok_and(|found| {
        let blocks = found.blocks_per_group.get();
        found.log_block_kib.get() <= 6 && found.revision.get() <= 1 && blocks > 0 && blocks % 8 == 0
    })
}

/// What the superblock in `head` says, if there is one of ours. It reads nothing else, so the free
/// counts are only hints.
pub fn summarize(head: &[u8], disk_bytes: u64) -> Option<Summary> {
    let mut summary = match identify(head) {
        Identity::Ext => crate::ext::summarize_head(head).ok()?,
        Identity::Fat => crate::fat::summarize_head(head).ok()?,
        Identity::Xv6 => crate::xv6::summarize_head(head).ok()?,
        Identity::Foreign(_) | Identity::Unknown => return None,
    };
    note_truncation(&mut summary, disk_bytes);
    Some(summary)
}

pub(crate) fn note_truncation(summary: &mut Summary, disk_bytes: u64) {
    let needs_bytes = summary.blocks.saturating_mul(summary.block_bytes.into());
    if disk_bytes < needs_bytes {
        summary.troubles.push("it is truncated".to_owned());
        summary.read_only.get_or_insert(Error::truncated(disk_bytes, needs_bytes).to_string());
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Format {
    Ext(ExtOpening),
    Fat(FatOpening),
    /// The start of the disk.
    Xv6(Vec<u8>),
}

impl Opening<Format> {
    /// Finds out what the disk holds, and changes nothing.
    pub fn read(link: &mut Link, options: Options) -> Result<Self> {
        let mut opening = Self::examine(link, options)?;
        let needs_bytes = opening.geometry.blocks * opening.geometry.block_bytes as u64;
        if let Some(error) = truncation(opening.disk_bytes, needs_bytes, options) {
            opening.warnings.insert(0, format!("{error}; what is missing cannot be read"));
        }
        Ok(opening)
    }

    fn examine(link: &mut Link, options: Options) -> Result<Self> {
        let disk_bytes = link.disk_bytes()?;
        let mut read_head = |len: usize| link.read_raw(0, disk_bytes.min(len as u64) as usize);
        // Our own formats show in the first few sectors, and a bad one further on must not matter.
        let mut head =
            read_head(superblock::OFFSET as usize + superblock::BYTES).map_err(advise_rescue)?;
        match identify(&head) {
            Identity::Unknown => head = read_head(IDENTIFY_BYTES)?,
            Identity::Fat => head = read_head(IDENTIFY_BYTES).unwrap_or(head),
            _ => {}
        }
        let what = match identify(&head) {
            Identity::Ext => {
                return Ok(Ext::examine(link, &head, disk_bytes, options)?.map(Format::Ext));
            }
            Identity::Fat => {
                return Ok(Fat::examine(link, &head, disk_bytes, options)?.map(Format::Fat));
            }
            Identity::Xv6 => {
                return Ok(Xv6::examine(link, head, disk_bytes, options)?.map(Format::Xv6));
            }
            Identity::Foreign(what) => format!("this is {}", what.advice),
            _ if disk_bytes == 0 => {
                "the file is empty; make an image with `keelfs mkfs`".to_owned()
            }
            _ => {
                format!(
                    "this is not an ext2, ext3, ext4, FAT or xv6 image: it has no superblock; if it once had, {RESCUE_ADVICE}"
                )
            }
        };
        Err(Error::new(Errno::EINVAL, what))
    }

    /// Has the log replayed, unless a predecessor has.
    pub fn open(
        &self,
        link: Link,
        cache: Region,
        sessions: Region,
        options: Options,
    ) -> Result<Box<dyn Volume>> {
        let cache = Cache::open(link, cache, &self.geometry)?;
        Ok(match &self.format {
            Format::Ext(opening) => Box::new(Ext::open(cache, opening, &self.geometry, options)?),
            Format::Fat(opening) => Box::new(Fat::open(cache, sessions, opening, options)?),
            Format::Xv6(head) => Box::new(Xv6::open(cache, head, &self.geometry)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use keelfs_xv6::Xv6Plan;

    use super::*;

    fn head(variant: Xv6Variant, disk_bytes: u64) -> Vec<u8> {
        Xv6Plan::new(variant, disk_bytes, 0).unwrap().metadata()
    }

    #[test]
    fn x86_is_recognised_only_if_its_superblock_adds_up() {
        let head = head(Xv6Variant::X86, 512_000);
        assert_eq!(identify(&head), Identity::Xv6);
        for field in 0..7 {
            let mut damaged = head.clone();
            damaged[512 + 4 * field + 1] ^= 1;
            assert_eq!(identify(&damaged), Identity::Unknown, "field {field}");
        }
    }

    #[test]
    fn an_entry_of_fat_is_not_taken_for_the_magic_of_ext() {
        let mut head = vec![0; 2048];
        head[11..24].copy_from_slice(&[0, 2, 4, 1, 0, 2, 0, 2, 0, 0, 0xf8, 0, 1]);
        assert_eq!(identify(&head), Identity::Unknown, "as wipefs leaves it");
        head[1080..1082].copy_from_slice(&0xef53_u16.to_le_bytes());
        head[0] = 0xeb;
        assert_eq!(identify(&head), Identity::Fat);
        // An ext superblock, with 8192 blocks in a group, behind an old boot sector.
        head[1056..1060].copy_from_slice(&8192_u32.to_le_bytes());
        assert_eq!(identify(&head), Identity::Ext);
    }

    #[test]
    fn signatures_count_in_a_fat_s_tables_and_not_behind_them() {
        for (at, magic, ..) in FILE_SYSTEMS.into_iter().filter(|it| it.0 > 512) {
            // Two tables of 4 sectors end at 4608.
            let mut head = vec![0; IDENTIFY_BYTES];
            head[0] = 0xeb;
            head[11..24].copy_from_slice(&[0, 2, 4, 1, 0, 2, 0, 2, 0, 0, 0xf8, 4, 0]);
            head[at..][..magic.len()].copy_from_slice(magic);
            assert!(matches!(identify(&head), Identity::Foreign(_)), "{at}, with no table");
            head[512..514].copy_from_slice(&[0xf8, 0xff]);
            assert_eq!(identify(&head) == Identity::Fat, at >= 4608, "{at}");
        }
    }

    #[test]
    fn a_logged_block_number_is_not_taken_for_the_magic_of_ext() {
        let mut head = head(Xv6Variant::X86, 64 << 20);
        head[1080..1082].copy_from_slice(&0xef53_u16.to_le_bytes());
        assert_eq!(identify(&head), Identity::Xv6);
        // An ext superblock, which starts with its count of inodes, over an old x86 image.
        head[1024..1028].copy_from_slice(&16_384_u32.to_le_bytes());
        assert_eq!(identify(&head), Identity::Ext);
    }
}
