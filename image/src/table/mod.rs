//! MBR and GPT partition tables: reading them, and the writes that make a new one or change a
//! partition's length. Their bytes are untrusted. Nothing here writes to the disk.

pub(crate) mod gpt;
mod guid;
mod kinds;
pub(crate) mod mbr;
mod sectors;

use std::fmt;

use gpt::Gpt;
pub use guid::Guid;
use keelfs_base::{Printable, Result};
pub use kinds::{kind_name, kind_words};
use mbr::Mbr;
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::extent::Extent;

/// The size of a boot record, and the unit of a table unless the device says otherwise.
pub(crate) const SECTOR_BYTES: u64 = 512;
/// The other unit that tables are found in.
const LARGE_SECTOR_BYTES: u64 = 4096;
/// Linux's limit. It also ends a chain of logical partitions that loops.
pub(crate) const MAX_PARTITIONS: u32 = 256;

/// An entry of a table that can hold data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Partition {
    /// As Linux counts: from 1, and logical partitions from 5.
    pub number: u32,
    pub extent: Extent,
    /// Only a GPT has names.
    pub name: String,
    /// As sfdisk spells it: a hexadecimal byte or a GUID.
    pub kind: String,
    /// Its PARTUUID, as blkid spells it. An MBR whose id is zero gives none.
    pub id: Option<String>,
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { number, extent: Extent { offset, len }, name, .. } = self;
        write!(f, "partition {number}: {:.1} MiB at offset {offset}", *len as f64 / 1048576.0)?;
        if name.is_empty() { Ok(()) } else { write!(f, ", {:?}", Printable(name.as_bytes())) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Table {
    Mbr(Mbr),
    Gpt(Gpt),
}

/// Bytes for a place outside every volume.
#[derive(Clone, Debug)]
pub(crate) struct Patch {
    pub(crate) offset: u64,
    pub(crate) bytes: Vec<u8>,
}

impl Patch {
    pub(crate) fn extent(&self) -> Extent {
        Extent { offset: self.offset, len: self.bytes.len() as u64 }
    }
}

impl Table {
    /// `device_sector_bytes` need not be that of the disk that the table was made for.
    pub(crate) fn read(disk: &mut dyn Disk, device_sector_bytes: u64) -> Result<Option<Self>> {
        let Some(first) = mbr::Record::read(disk, 0)? else { return Ok(None) };
        if first.is_protective() {
            return Ok(Some(Self::Gpt(Gpt::read(disk, &first, device_sector_bytes)?)));
        }
        let mbr = match device_sector_bytes {
            SECTOR_BYTES | LARGE_SECTOR_BYTES => sectors::choose(disk, &first, device_sector_bytes),
            other => Mbr::read(disk, &first, other),
        }?;
        Ok((!mbr.is_empty()).then_some(Self::Mbr(mbr)))
    }

    /// What the table may mean, where [`Self::read`] cannot tell its unit.
    pub(crate) fn guess(disk: &mut dyn Disk) -> Vec<Self> {
        let Ok(Some(first)) = mbr::Record::read(disk, 0) else { return Vec::new() };
        let readings = [SECTOR_BYTES, LARGE_SECTOR_BYTES].map(|unit| Mbr::read(disk, &first, unit));
        readings.into_iter().flatten().map(Self::Mbr).collect()
    }

    pub(crate) fn partitions(&self) -> &[Partition] {
        match self {
            Self::Mbr(mbr) => &mbr.partitions,
            Self::Gpt(gpt) => &gpt.partitions,
        }
    }

    pub(crate) fn sector_bytes(&self) -> u64 {
        match self {
            Self::Mbr(mbr) => mbr.sector_bytes,
            Self::Gpt(gpt) => gpt.sector_bytes,
        }
    }
}

/// `None` if the range lies past the end of the disk.
fn read(disk: &mut dyn Disk, offset: u64, len: u64) -> Result<Option<Vec<u8>>> {
    if offset.saturating_add(len) > disk.size() {
        return Ok(None);
    }
    let mut bytes = vec![0; len as usize];
    disk.read_with_retries(offset, &mut bytes)?;
    Ok(Some(bytes))
}

pub(crate) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
