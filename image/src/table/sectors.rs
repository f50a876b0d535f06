//! Telling which size of sector an MBR counts in. The table does not say, and an image of a
//! disk with 4096-byte sectors is a file like any other.

use std::ops::Range;

use keelfs_base::{Errno, Error, Result};

use super::mbr::{Mbr, Record};
use super::{LARGE_SECTOR_BYTES, SECTOR_BYTES};
use crate::disk::Disk;

/// Every partitioning tool of this century leaves this much before the first partition, and
/// hardly more than twice as much after the last.
const MARGIN_BYTES: u64 = 1 << 20;
/// Reaches the last of the signatures.
const HEAD_BYTES: u64 = 68 << 10;
const EXT_MAGIC: (usize, &[u8]) = (1080, &[0x53, 0xef]);
/// The number of the group that an ext superblock is in. A backup starts no partition.
const EXT_GROUP: Range<usize> = 1114..1116;
/// Where the usual contents of a partition announce themselves.
const SIGNATURES: [(usize, &[u8]); 9] = [
    EXT_MAGIC,
    (1024, &[0x40, 0x30, 0x20, 0x10]),
    (510, &[0x55, 0xaa]),
    (0, b"XFSB"),
    (0, b"LUKS"),
    (0, b"hsqs"),
    (512, b"LABELONE"),
    (4086, b"SWAPSPACE2"),
    (65600, b"_BHRfS_M"),
];

/// An MBR as it reads with one size of sector.
struct Reading {
    mbr: Result<Mbr>,
    /// Where its entries begin, that of an extended partition too.
    starts: Vec<u64>,
    end: u64,
}

/// What lies at the places that a reading points to.
#[derive(Default)]
struct Evidence {
    signatures: usize,
    has_data: bool,
}

impl Reading {
    fn new(disk: &mut dyn Disk, first: &Record, sector_bytes: u64) -> Self {
        let ends = first.used_slots().map(|slot| (slot.start + slot.len) * sector_bytes);
        Self {
            mbr: Mbr::read(disk, first, sector_bytes),
            starts: first.used_slots().map(|slot| slot.start * sector_bytes).collect(),
            end: ends.max().unwrap_or(0),
        }
    }

    fn evidence(&self, disk: &mut dyn Disk) -> Evidence {
        let mut evidence = Evidence::default();
        for &start in &self.starts {
            let mut head = vec![0; disk.size().saturating_sub(start).min(HEAD_BYTES) as usize];
            // A bad sector in one partition must not keep another from being opened.
            if head.is_empty() || disk.read_with_retries(start, &mut head).is_err() {
                continue;
            }
            let has = |&(at, bytes): &(usize, &[u8])| head.get(at..at + bytes.len()) == Some(bytes);
            let is_backup = has(&EXT_MAGIC) && head.get(EXT_GROUP) != Some(&[0, 0]);
            evidence.signatures += usize::from(SIGNATURES.iter().any(has) && !is_backup);
            evidence.has_data |= head.iter().any(|byte| *byte != 0);
        }
        evidence
    }
}

/// Chooses by what the partitions hold, then by what fits, and then by what the device says.
/// Refuses a table of which nothing tells but that it looks made for large sectors.
pub(super) fn choose(disk: &mut dyn Disk, first: &Record, device_sector_bytes: u64) -> Result<Mbr> {
    let [small, large] =
        [SECTOR_BYTES, LARGE_SECTOR_BYTES].map(|unit| Reading::new(disk, first, unit));
    let [for_small, for_large] = [&small, &large].map(|reading| reading.evidence(disk));
    let (size, large_fits) = (disk.size(), large.end <= disk.size());
    // Read with large sectors, one partition of a table can point at another, or into a file.
    // So a reading that does not fit is believed only against nothing: a truncated image.
    if for_large.signatures > for_small.signatures && (large_fits || for_small.signatures == 0) {
        return large.mbr;
    }
    if for_small.signatures > for_large.signatures || !large_fits {
        return small.mbr;
    }
    if device_sector_bytes == LARGE_SECTOR_BYTES {
        return large.mbr;
    }
    let Some(&first) = small.starts.iter().min() else { return small.mbr };
    let looks_large = first < MARGIN_BYTES
        || size - large.end <= 2 * MARGIN_BYTES
        || for_large.has_data && !for_small.has_data;
    if !looks_large {
        return small.mbr;
    }
    let other = first / SECTOR_BYTES * LARGE_SECTOR_BYTES;
    let cause = format_args!(
        "its MBR may count sectors of 512 or of 4096 bytes, and its partitions do not show \
         which; choose with --offset: the first begins at {first} or at {other}"
    );
    Err(Error::new(Errno::EINVAL, cause))
}
