//! What surrounds a volume, and making that fit another size.
//!
//! Only the lengths in a partition table change. Each step leaves a table that can be read, so a
//! partition can grow before its volume does, and shrink after it.

mod gpt;
mod mbr;

use keelfs_base::{Errno, Error, Result};

use crate::Disk;
use crate::partition::Extent;
use crate::table::{self, MBR_PROTECTIVE, SECTOR_BYTES};
use gpt::Gpt;
use mbr::Mbr;

enum Table {
    /// The volume is no partition.
    None,
    Mbr(Mbr),
    Gpt(Gpt),
}

pub struct Frame {
    volume: Extent,
    image_bytes: u64,
    sector_bytes: u64,
    table: Table,
    /// Where the next thing in the image starts, and what it is.
    next: Option<(u64, String)>,
}

impl Frame {
    pub(crate) fn read(
        disk: &mut impl Disk,
        device_sector_bytes: u64,
        volume: Extent,
    ) -> Result<Self> {
        let image_bytes = disk.size();
        let (sector_bytes, table) = (SECTOR_BYTES, Table::None);
        let mut frame = Self { volume, image_bytes, sector_bytes, table, next: None };
        if volume.offset == 0 {
            return Ok(frame);
        }
        let partitions = table::read_table(disk, device_sector_bytes)?;
        let later = partitions.iter().filter(|other| other.extent.offset > volume.offset);
        frame.next = later.map(|it| (it.extent.offset, format!("partition {}", it.number))).min();
        let Some(own) = partitions.iter().find(|it| it.extent.offset == volume.offset) else {
            let cause = "the volume is not one of the image's partitions, so its room is unknown";
            return if partitions.is_empty() {
                Ok(frame)
            } else {
                Err(Error::new(Errno::EINVAL, cause))
            };
        };
        frame.sector_bytes = own.sector_bytes;
        let entries = table::read_boot_record(disk, 0)?.unwrap_or_default();
        if entries.iter().any(|entry| entry.kind == MBR_PROTECTIVE) {
            if entries.iter().any(|entry| entry.is_used() && entry.kind != MBR_PROTECTIVE) {
                return Err(Error::unsupported("keelfs cannot change a hybrid MBR"));
            }
            frame.table = Table::Gpt(Gpt::read(disk, own)?);
        } else {
            let mbr = Mbr::read(disk, own)?;
            if let Some(start) = mbr.next_record() {
                let start = start * own.sector_bytes;
                // A logical partition is named for the record in front of it too.
                let what = frame.next.take().unwrap_or((start, "an extended partition".to_owned()));
                frame.next = Some((what.0.min(start), what.1));
            }
            frame.table = Table::Mbr(mbr);
        }
        Ok(frame)
    }

    /// Where the volume starts.
    pub fn offset(&self) -> u64 {
        self.volume.offset
    }

    /// The size of the volume's partition, or of the rest of the image.
    pub fn present_bytes(&self) -> u64 {
        self.volume.len
    }

    pub fn image_bytes(&self) -> u64 {
        self.image_bytes
    }

    /// What comes after the volume, if anything does.
    pub fn obstacle(&self) -> Option<&str> {
        self.next.as_ref().map(|(_, what)| what.as_str())
    }

    pub fn is_partition(&self) -> bool {
        !matches!(self.table, Table::None)
    }

    /// Where the image ends, or its backup GPT begins.
    pub fn usable_end(&self) -> u64 {
        match &self.table {
            Table::Gpt(gpt) => gpt.usable_end().saturating_mul(self.sector_bytes),
            _ => u64::MAX,
        }
        .min(self.image_bytes)
    }

    fn tail_bytes(&self) -> u64 {
        match &self.table {
            Table::Gpt(gpt) => gpt.copy_sectors() * self.sector_bytes,
            _ => 0,
        }
    }

    /// The most that the table can say, however large the image is.
    pub fn table_max_bytes(&self) -> u64 {
        match self.table {
            Table::Mbr(_) => ((1 << 32) * self.sector_bytes).saturating_sub(self.volume.offset),
            _ => i64::MAX as u64 / 2,
        }
    }

    /// The most that the volume can take of the image as it is.
    pub fn room_bytes(&self) -> u64 {
        let whole = self.image_bytes - self.image_bytes % self.sector_bytes;
        let end = self.next.as_ref().map_or(whole.saturating_sub(self.tail_bytes()), |next| next.0);
        end.saturating_sub(self.volume.offset).min(self.table_max_bytes()).max(self.volume.len)
    }

    /// The size of the image that holds a volume of this size.
    pub fn image_bytes_for(&self, volume_bytes: u64) -> u64 {
        match self.next {
            Some(_) => self.image_bytes,
            None => {
                self.offset() + volume_bytes.next_multiple_of(self.sector_bytes) + self.tail_bytes()
            }
        }
    }

    /// Makes the table say `volume_bytes`, durably. `disk` is the whole image at its new size.
    pub fn refit(&self, disk: &mut impl Disk, volume_bytes: u64) -> Result<()> {
        let sectors = volume_bytes.div_ceil(self.sector_bytes);
        match &self.table {
            Table::None => Ok(()),
            Table::Mbr(mbr) => mbr.refit(disk, sectors),
            Table::Gpt(gpt) => gpt.refit(disk, sectors, self.next.is_none()),
        }
    }
}

/// Writes and flushes, unless the disk holds the bytes already.
fn update(disk: &mut impl Disk, offset: u64, bytes: &[u8]) -> Result<()> {
    if table::read(disk, offset, bytes.len() as u64)?.is_none_or(|present| present != bytes) {
        disk.write_at(offset, bytes).and_then(|()| disk.flush())?;
    }
    Ok(())
}
