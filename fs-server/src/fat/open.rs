//! Opening a volume.

use keelfs_base::{Errno, Error, Result, Summary, Timestamp};
use keelfs_block_server::{Cache, Link};
use keelfs_fat::boot::{self, BootSector};
use keelfs_fat::{Geometry, check, summary};
use keelfs_wire::Region;
use keelfs_wire::block::{self, LogFormat};
use serde::{Deserialize, Serialize};

use super::inodes::Inodes;
use super::pending::Pending;
use super::{Derived, Fat};
use crate::Options;
use crate::opening::{Opening, check_length, half_changed};
use crate::volume::VolumeState;

/// A larger block would only make each small change cost more.
const BLOCK_MAX_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
pub struct FatOpening {
    boot_sector: Vec<u8>,
    read_only_reason: Option<String>,
}

fn decode_geometry(head: &[u8]) -> Result<Geometry> {
    let sector = BootSector::recognize(head);
    Geometry::of(&sector.ok_or_else(|| Error::corrupt("there is no FAT boot sector"))?)
}

/// As much as the start of the volume tells.
pub fn summarize_head(head: &[u8]) -> Result<Summary> {
    summary::summarize(&mut |offset, into| {
        let bytes = head.get(offset as usize..).and_then(|rest| rest.get(..into.len()));
        bytes.map(|bytes| into.copy_from_slice(bytes)).ok_or(Errno::EIO.into())
    })
}

impl Fat {
    /// `head` is the start of the disk.
    pub(crate) fn examine(
        link: &mut Link,
        head: &[u8],
        disk_bytes: u64,
        options: Options,
    ) -> Result<Opening<FatOpening>> {
        let fat = decode_geometry(head)?;
        if disk_bytes < fat.data_offset {
            return Err(Error::truncated(disk_bytes, fat.data_end()));
        }
        check_length(disk_bytes, fat.data_end(), options)?;
        let read = &mut |offset, into: &mut [u8]| {
            link.read_raw(offset, into.len()).map(|bytes| into.copy_from_slice(&bytes))
        };
        let is_dirty = summary::is_dirty(&fat, read)?;
        let mut warnings = Vec::new();
        if BootSector::recognize(head).is_some_and(|it| it.is_half_changed()) {
            warnings.push(half_changed("fsck.vfat", options)?);
        } else if is_dirty == Some(true) {
            warnings.push("the volume was not closed cleanly; fsck.vfat would mend it".to_owned());
        }
        let mut read_only_reason = (fat.active_table > 0)
            .then(|| "its first table is out of use, and Linux would read that".to_owned());
        // A power cut during a rename can leave two names for one chain. Deleting either would free
        // the clusters of the other.
        if is_dirty != Some(false) && !options.read_only && read_only_reason.is_none() {
            let danger = check::check(&fat, read, &[])?.danger;
            read_only_reason = danger.map(|danger| format!("{danger}; run fsck.vfat"));
        }

        let alignment = fat.data_offset | u64::from(fat.cluster_bytes) | BLOCK_MAX_BYTES;
        let (block_bytes, boot_sector) =
            (1 << alignment.trailing_zeros(), head[..boot::BYTES].to_vec());
        let geometry = block::Geometry {
            block_bytes,
            blocks: fat.data_end() / block_bytes as u64,
            log: match options.building {
                true => LogFormat::None,
                false => LogFormat::OrderedFat { boot_sector: boot_sector.clone() },
            },
            read_only: options.read_only || read_only_reason.is_some(),
            reproducible: options.epoch.is_some(),
            replay_override: None,
            is_log_borrowed: false,
        };
        let format = FatOpening { boot_sector, read_only_reason };
        Ok(Opening { disk_bytes, geometry, format, warnings })
    }

    pub fn open(
        cache: Cache,
        sessions: Region,
        opening: &FatOpening,
        options: Options,
    ) -> Result<Self> {
        Ok(Self {
            inodes: Inodes::recover(cache.context().clone(), sessions, cache.published()),
            cache,
            geometry: decode_geometry(&opening.boot_sector)?,
            read_only_reason: opening.read_only_reason.clone(),
            is_reproducible: options.epoch.is_some(),
            state: VolumeState::default(),
            now: Timestamp::default(),
            pending: Pending::new(!options.building),
            derived: Derived::default(),
            removed: None,
        })
    }
}
