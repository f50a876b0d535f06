//! Changing the length of a partition in a GPT, and moving the backup to the end of the image.
//! One copy is whole while the other is written.

use std::ops::Range;

use keelfs_base::{Error, Result};

use super::{mbr, update};
use crate::Disk;
use crate::table::{
    self, GptCopy, MBR_ENTRIES_OFFSET, MBR_ENTRY_BYTES, MBR_PROTECTIVE, Partition, SECTOR_BYTES,
    crc32, little_endian, read_gpt_copy,
};

const HEADER_BYTES: Range<usize> = 12..16;
const CHECKSUM: Range<usize> = 16..20;
const OWN_SECTOR: Range<usize> = 24..32;
const OTHER_SECTOR: Range<usize> = 32..40;
const FIRST_USABLE: Range<usize> = 40..48;
const LAST_USABLE: Range<usize> = 48..56;
const ARRAY_SECTOR: Range<usize> = 72..80;
const ARRAY_CHECKSUM: Range<usize> = 88..92;
const ENTRY_LAST: Range<usize> = 40..48;

fn set(bytes: &mut [u8], field: Range<usize>, value: u64) {
    let len = field.len();
    bytes[field].copy_from_slice(&value.to_le_bytes()[..len]);
}

pub struct Gpt {
    copy: GptCopy,
    sector_bytes: u64,
    /// The partition's place in the array, and its first sector.
    index: usize,
    start: u64,
    /// Where the two copies are: the first one's array, and the backup's header.
    first_array: u64,
    backup: u64,
}

impl Gpt {
    pub fn read(disk: &mut impl Disk, own: &Partition) -> Result<Self> {
        let sector_bytes = own.sector_bytes;
        let last = disk.size() / sector_bytes - 1;
        let copy = match read_gpt_copy(disk, 1, sector_bytes)? {
            Some(copy) => Some(copy),
            None => read_gpt_copy(disk, last, sector_bytes)?,
        };
        let copy = copy.ok_or_else(|| Error::corrupt("its GPT has changed"))?;
        let places = [OWN_SECTOR, OTHER_SECTOR].map(|field| little_endian(&copy.header[field]));
        let (index, start) = (own.number as usize - 1, own.extent.offset / sector_bytes);
        let backup = places[0].max(places[1]);
        let mut gpt = Self { copy, sector_bytes, index, start, first_array: 2, backup };
        // A boot loader may have pushed the array back. A first copy that is torn still says so.
        let first = table::read(disk, sector_bytes, sector_bytes)?.unwrap_or_default();
        let said = first.get(ARRAY_SECTOR).map_or(0, little_endian);
        let room =
            little_endian(&gpt.copy.header[FIRST_USABLE]).checked_sub(gpt.copy_sectors() - 1);
        match room {
            Some(room) if (2..=room).contains(&said) => gpt.first_array = said,
            Some(2..) => {}
            _ => return Err(Error::corrupt("its GPT leaves no room for its own entries")),
        }
        Ok(gpt)
    }

    /// A header and its array.
    pub fn copy_sectors(&self) -> u64 {
        1 + (self.copy.array.len() as u64).div_ceil(self.sector_bytes)
    }

    /// The first sector that no partition may use.
    pub fn usable_end(&self) -> u64 {
        little_endian(&self.copy.header[LAST_USABLE]).saturating_add(1)
    }

    pub fn refit(&self, disk: &mut impl Disk, sectors: u64, is_last: bool) -> Result<()> {
        let (mut header, mut array) = (self.copy.header.clone(), self.copy.array.clone());
        let last = disk.size() / self.sector_bytes - 1;
        let is_well_placed = self.backup <= last
            && self.backup.checked_sub(self.copy_sectors())
                >= Some(little_endian(&header[LAST_USABLE]));
        let backup = if is_last || !is_well_placed { last } else { self.backup };
        if backup != self.backup {
            set(&mut header, LAST_USABLE, backup - self.copy_sectors());
        }
        let entry = &mut array[self.index * self.copy.entry_bytes()..];
        set(entry, ENTRY_LAST, self.start + sectors - 1);
        if self.start + sectors - 1 > little_endian(&header[LAST_USABLE]) {
            set(&mut header, LAST_USABLE, self.start + sectors - 1);
        }
        set(&mut header, ARRAY_CHECKSUM, crc32(&array));
        let backup_array = backup + 1 - self.copy_sectors();
        for (own, other, array_at) in [(backup, 1, backup_array), (1, backup, self.first_array)] {
            for (field, value) in
                [(OWN_SECTOR, own), (OTHER_SECTOR, other), (ARRAY_SECTOR, array_at), (CHECKSUM, 0)]
            {
                set(&mut header, field, value);
            }
            let checksum = crc32(&header[..little_endian(&header[HEADER_BYTES]) as usize]);
            set(&mut header, CHECKSUM, checksum);
            update(disk, array_at * self.sector_bytes, &array)?;
            update(disk, own * self.sector_bytes, &header)?;
        }
        // The old backup is now in the partition's new part, or in no partition.
        let old_end = little_endian(&self.copy.header[LAST_USABLE]);
        if (old_end + 1..backup_array).contains(&self.backup) {
            update(disk, self.backup * self.sector_bytes, &vec![0; header.len()])?;
        }
        self.protect(disk, last)
    }

    /// The MBR's one entry covers the whole image.
    fn protect(&self, disk: &mut impl Disk, last_sector: u64) -> Result<()> {
        let mut record = vec![0; SECTOR_BYTES as usize];
        disk.read_at(0, &mut record)?;
        let mut entries = record[MBR_ENTRIES_OFFSET..].chunks_exact_mut(MBR_ENTRY_BYTES);
        let is_stale =
            |entry: &[u8]| ![last_sector, u32::MAX.into()].contains(&little_endian(&entry[12..]));
        if let Some(entry) = entries.find(|entry| entry[4] == MBR_PROTECTIVE && is_stale(entry)) {
            mbr::set_length(entry, 1, last_sector);
        }
        update(disk, 0, &record)
    }
}
