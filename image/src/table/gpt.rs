//! The GUID partition table: two copies, each of a header and an array of entries.

use std::ops::Range;

use crc_fast::{CrcAlgorithm, checksum};
use keelfs_base::{Error, Result};
use serde::{Deserialize, Serialize};

use super::guid::Guid;
use super::mbr::{self, Record};
use super::{LARGE_SECTOR_BYTES, Partition, Patch, SECTOR_BYTES, little_endian, read};
use crate::disk::Disk;
use crate::extent::Extent;

const SIGNATURE: &[u8] = b"EFI PART";
const REVISION: Range<usize> = 8..12;
const HEADER_BYTES: Range<usize> = 12..16;
const CHECKSUM: Range<usize> = 16..20;
const OWN_SECTOR: Range<usize> = 24..32;
const OTHER_SECTOR: Range<usize> = 32..40;
const FIRST_USABLE: Range<usize> = 40..48;
const LAST_USABLE: Range<usize> = 48..56;
const DISK_ID: Range<usize> = 56..72;
const ARRAY_SECTOR: Range<usize> = 72..80;
const ENTRIES: Range<usize> = 80..84;
const ENTRY_BYTES: Range<usize> = 84..88;
const ARRAY_CHECKSUM: Range<usize> = 88..92;

const ENTRY_KIND: Range<usize> = 0..16;
const ENTRY_ID: Range<usize> = 16..32;
const ENTRY_FIRST: Range<usize> = 32..40;
const ENTRY_LAST: Range<usize> = 40..48;
const ENTRY_FLAGS: Range<usize> = 48..56;
const ENTRY_NAME: Range<usize> = 56..128;

const HEADER_MIN_BYTES: usize = ARRAY_CHECKSUM.end;
pub(crate) const ENTRY_MIN_BYTES: usize = ENTRY_NAME.end;
/// The usual array takes 16 KiB.
const ARRAY_MAX_BYTES: u64 = 1 << 20;
pub(crate) const FIRST_HEADER: u64 = 1;
pub(crate) const USUAL_FIRST_ARRAY: u64 = 2;
const REVISION_1_0: u64 = 1 << 16;
/// U-Boot and SYSLINUX look for it.
const LEGACY_BIOS_BOOTABLE: u64 = 1 << 2;

/// What a new GPT says of a partition, beside its place.
#[derive(Clone, Debug)]
pub struct GptEntry {
    pub kind: Guid,
    pub id: Guid,
    pub name: String,
    pub is_bootable: bool,
}

impl GptEntry {
    /// In units of UTF-16.
    pub const NAME_MAX: usize = (ENTRY_NAME.end - ENTRY_NAME.start) / 2;

    fn store(&self, extent: Extent, sector_bytes: u64, entry: &mut [u8]) {
        entry[ENTRY_KIND].copy_from_slice(&self.kind.stored());
        entry[ENTRY_ID].copy_from_slice(&self.id.stored());
        set(entry, ENTRY_FIRST, extent.offset / sector_bytes);
        set(entry, ENTRY_LAST, extent.end() / sector_bytes - 1);
        set(entry, ENTRY_FLAGS, if self.is_bootable { LEGACY_BIOS_BOOTABLE } else { 0 });
        for (place, unit) in entry[ENTRY_NAME].chunks_exact_mut(2).zip(self.name.encode_utf16()) {
            place.copy_from_slice(&unit.to_le_bytes());
        }
    }
}

/// The writes that give a disk of `sectors` a new GPT, whose first array is `array`. Partitions may
/// begin right after that: Windows moves an array that ends any earlier.
pub(crate) fn create<'a>(
    id: Guid,
    sectors: u64,
    sector_bytes: u64,
    array: Extent,
    partitions: impl Iterator<Item = (&'a GptEntry, Extent)>,
) -> Vec<Patch> {
    let mut entries = vec![0; array.len as usize];
    for ((entry, extent), place) in partitions.zip(entries.chunks_exact_mut(ENTRY_MIN_BYTES)) {
        entry.store(extent, sector_bytes, place);
    }
    let array_sectors = array.len.div_ceil(sector_bytes);
    let first = Place { header: FIRST_HEADER, array: array.offset / sector_bytes };
    let backup = Place { header: sectors - 1, array: sectors - 1 - array_sectors };
    let mut header = Header(vec![0; sector_bytes as usize]);
    header.0[..SIGNATURE.len()].copy_from_slice(SIGNATURE);
    header.0[DISK_ID].copy_from_slice(&id.stored());
    for (field, value) in [
        (REVISION, REVISION_1_0),
        (HEADER_BYTES, HEADER_MIN_BYTES as u64),
        (FIRST_USABLE, first.array + array_sectors),
        (LAST_USABLE, backup.array - 1),
        (ENTRIES, array.len / ENTRY_MIN_BYTES as u64),
        (ENTRY_BYTES, ENTRY_MIN_BYTES as u64),
    ] {
        set(&mut header.0, field, value);
    }
    let copies = header.copies(&entries, first, backup).into_iter().flatten();
    copies.chain([mbr::create_protective(sectors)]).collect()
}

fn set(bytes: &mut [u8], field: Range<usize>, value: u64) {
    let len = field.len();
    bytes[field].copy_from_slice(&value.to_le_bytes()[..len]);
}

pub(crate) fn crc32(bytes: &[u8]) -> u64 {
    checksum(CrcAlgorithm::Crc32IsoHdlc, bytes)
}

/// Its whole sector.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Header(Vec<u8>);

impl Header {
    /// `None` unless its checksum holds. A bad sector is damage like any other.
    fn read(disk: &mut dyn Disk, sector: u64, sector_bytes: u64) -> Option<Self> {
        let header = Self(read(disk, sector.checked_mul(sector_bytes)?, sector_bytes).ok()??);
        let is_sound = header.0.starts_with(SIGNATURE)
            && (HEADER_MIN_BYTES as u64..=sector_bytes).contains(&header.get(HEADER_BYTES))
            && header.checksum() == header.get(CHECKSUM)
            && header.get(OWN_SECTOR) == sector
            && header.get(ENTRY_BYTES) >= ENTRY_MIN_BYTES as u64
            && header.array_bytes() <= ARRAY_MAX_BYTES;
        is_sound.then_some(header)
    }

    fn get(&self, field: Range<usize>) -> u64 {
        little_endian(&self.0[field])
    }

    fn checksum(&self) -> u64 {
        let mut covered = self.0[..self.get(HEADER_BYTES) as usize].to_vec();
        covered[CHECKSUM].fill(0);
        crc32(&covered)
    }

    fn array_bytes(&self) -> u64 {
        self.get(ENTRIES) * self.get(ENTRY_BYTES)
    }

    fn place(&self) -> Place {
        Place { header: self.get(OWN_SECTOR), array: self.get(ARRAY_SECTOR) }
    }

    /// The writes of both copies of a table, the backup first, each with its array first.
    fn copies(mut self, array: &[u8], first: Place, backup: Place) -> [[Patch; 2]; 2] {
        set(&mut self.0, ARRAY_CHECKSUM, crc32(array));
        [(backup, first), (first, backup)].map(|(own, other)| {
            set(&mut self.0, OWN_SECTOR, own.header);
            set(&mut self.0, OTHER_SECTOR, other.header);
            set(&mut self.0, ARRAY_SECTOR, own.array);
            let checksum = self.checksum();
            set(&mut self.0, CHECKSUM, checksum);
            [(own.array, array), (own.header, &self.0)].map(|(sector, bytes)| Patch {
                offset: sector.saturating_mul(self.0.len() as u64),
                bytes: bytes.to_vec(),
            })
        })
    }

    /// The whole copy, if the checksum of its array holds too.
    fn with_array(self, disk: &mut dyn Disk) -> Option<(Self, Vec<u8>)> {
        let offset = self.get(ARRAY_SECTOR).checked_mul(self.0.len() as u64)?;
        let array = read(disk, offset, self.array_bytes()).ok()??;
        (crc32(&array) == self.get(ARRAY_CHECKSUM)).then_some((self, array))
    }
}

/// The sectors at which a copy's two parts begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    header: u64,
    array: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Gpt {
    pub(super) sector_bytes: u64,
    pub(super) partitions: Vec<Partition>,
    /// Those of the first copy that is whole.
    header: Header,
    array: Vec<u8>,
    /// Where each copy is, or should be.
    first: Place,
    backup: Place,
    is_first_whole: bool,
    is_backup_whole: bool,
    /// The MBR lists partitions too.
    pub(crate) is_hybrid: bool,
    /// What is wrong with one of the copies.
    pub(crate) trouble: Option<String>,
}

impl Gpt {
    /// A backup can be left over from an older table in the other unit, so backups come last.
    pub(super) fn read(disk: &mut dyn Disk, mbr: &Record, device_unit: u64) -> Result<Self> {
        let units = [device_unit, SECTOR_BYTES, LARGE_SECTOR_BYTES];
        let first = |disk: &mut dyn Disk, unit| Header::read(disk, FIRST_HEADER, unit);
        let backup = |disk: &mut dyn Disk, unit: u64| {
            let stated = first(disk, unit).map(|header| header.get(OTHER_SECTOR));
            let mut sectors = stated.into_iter().chain((disk.size() / unit).checked_sub(1));
            sectors.find_map(|sector| Header::read(disk, sector, unit)?.with_array(disk))
        };
        let whole = (units.iter().find_map(|&unit| first(disk, unit)?.with_array(disk)))
            .or_else(|| units.iter().find_map(|&unit| backup(disk, unit)));
        let Some((header, array)) = whole else {
            // If the disk cannot be read, that is the better thing to say.
            read(disk, SECTOR_BYTES, SECTOR_BYTES)?;
            let what = "both copies of its GPT are damaged; --offset opens a partition without it";
            return Err(Error::corrupt(what));
        };
        let mut gpt = Self {
            sector_bytes: header.0.len() as u64,
            partitions: partitions(&header, &array)?,
            first: header.place(),
            backup: header.place(),
            is_first_whole: header.get(OWN_SECTOR) == FIRST_HEADER,
            is_backup_whole: true,
            is_hybrid: mbr.used_slots().next().is_some(),
            trouble: None,
            header,
            array,
        };
        match gpt.is_first_whole {
            true => gpt.find_backup(disk),
            false => gpt.find_first(disk),
        }
        Ok(gpt)
    }

    fn find_first(&mut self, disk: &mut dyn Disk) {
        // A boot loader may have pushed the array back. A header that is damaged may still say so.
        let damaged = read(disk, self.sector_bytes, self.sector_bytes).ok().flatten();
        let said = damaged.map_or(0, |bytes| little_endian(&bytes[ARRAY_SECTOR]));
        let latest = self.header.get(FIRST_USABLE).saturating_sub(self.array_sectors());
        let is_possible = (USUAL_FIRST_ARRAY..=latest).contains(&said);
        let array = if is_possible { said } else { USUAL_FIRST_ARRAY };
        self.first = Place { header: FIRST_HEADER, array };
        let trouble = "the first copy of its GPT is damaged; keelfs reads the backup, which Linux \
                       does not";
        self.trouble = Some(trouble.into());
    }

    fn find_backup(&mut self, disk: &mut dyn Disk) {
        let stated = self.header.get(OTHER_SECTOR);
        let found = Header::read(disk, stated, self.sector_bytes).filter(|header| {
            stated != FIRST_HEADER && header.array_bytes() == self.header.array_bytes()
        });
        let found = found.and_then(|header| header.with_array(disk));
        self.backup = found.as_ref().map_or(self.place_ending_at(stated), |it| it.0.place());
        let is_in_partition = (self.extents(self.backup).iter())
            .any(|part| self.partitions.iter().any(|it| it.extent.overlaps(*part)));
        self.is_backup_whole = found.is_some() && !is_in_partition;
        let how = match found {
            _ if stated >= disk.size() / self.sector_bytes => "is missing: the image is too short",
            _ if is_in_partition => "lies inside a partition",
            None => "is damaged",
            Some((_, array)) if array != self.array => "differs from the first copy",
            Some(_) => return,
        };
        self.trouble = Some(format!("the backup of its GPT {how}"));
    }

    /// As blkid spells it.
    pub(crate) fn id(&self) -> String {
        Guid::from_stored(&self.header.0[DISK_ID]).to_string()
    }

    fn array_sectors(&self) -> u64 {
        (self.array.len() as u64).div_ceil(self.sector_bytes)
    }

    /// The size of a header and its array.
    pub(crate) fn copy_bytes(&self) -> u64 {
        (1 + self.array_sectors()) * self.sector_bytes
    }

    fn place_ending_at(&self, header: u64) -> Place {
        Place { header, array: header.saturating_sub(self.array_sectors()) }
    }

    /// Where the backup belongs on a disk of this size.
    pub(crate) fn place_at_end(&self, disk_bytes: u64) -> Place {
        self.place_ending_at((disk_bytes / self.sector_bytes).saturating_sub(1))
    }

    /// Where the first copy says that the backup is.
    pub(crate) fn backup_place(&self) -> Place {
        self.backup
    }

    /// The array and the header.
    pub(crate) fn extents(&self, place: Place) -> [Extent; 2] {
        [(place.array, self.array_sectors()), (place.header, 1)]
            .map(|(first, count)| Extent::of_sectors(first, count, self.sector_bytes))
    }

    /// What the first copy takes up, if it is whole.
    pub(crate) fn whole_first(&self) -> Option<[Extent; 2]> {
        self.is_first_whole.then(|| self.extents(self.first))
    }

    pub(crate) fn whole_backup(&self) -> Option<[Extent; 2]> {
        self.is_backup_whole.then(|| self.extents(self.backup))
    }

    /// No partition may end after this, unless the header changes.
    pub(crate) fn usable_end(&self) -> u64 {
        self.header.get(LAST_USABLE).saturating_add(1).saturating_mul(self.sector_bytes)
    }

    /// Where the backup begins or should begin, though never within the area of the partitions.
    pub(crate) fn backup_start(&self) -> u64 {
        self.extents(self.backup)[0].offset.max(self.usable_end())
    }

    /// Whether 512 bytes are part of a copy of this table that is damaged, half written, or was
    /// left behind when the backup moved. Its random ids tell.
    pub(crate) fn recognises(&self, piece: &[u8]) -> bool {
        if piece.starts_with(SIGNATURE) {
            return piece.get(DISK_ID) == Some(&self.header.0[DISK_ID]);
        }
        let is_entry = |entry: &[u8]| {
            let id = entry.get(ENTRY_ID).filter(|id| *id != [0; 16]);
            let mut ours = self.array.chunks_exact(ENTRY_MIN_BYTES);
            ours.any(|ours| ours == entry || Some(&ours[ENTRY_ID]) == id)
        };
        piece.chunks(ENTRY_MIN_BYTES).all(|it| it.iter().all(|byte| *byte == 0) || is_entry(it))
    }

    /// The writes that make a partition end at the sector `end`, with the backup at `backup`.
    /// The backup comes first, so that one copy is whole while the other is written.
    pub(crate) fn set_end(&self, number: u32, end: u64, backup: Place) -> [[Patch; 2]; 2] {
        let (mut header, mut array) = (self.header.clone(), self.array.clone());
        let entry = (number as usize - 1) * header.get(ENTRY_BYTES) as usize;
        set(&mut array[entry..], ENTRY_LAST, end - 1);
        // Room that the table keeps from partitions stays so, as far as it can.
        let usable_end = header.get(LAST_USABLE).saturating_add(1);
        let keeps_room = usable_end < self.backup.array;
        let usable_end =
            if keeps_room { usable_end.clamp(end, backup.array) } else { backup.array };
        set(&mut header.0, LAST_USABLE, usable_end - 1);
        header.copies(&array, self.first, backup)
    }

    /// Makes the protective MBR cover a disk of this size. `None` if it does already.
    pub(crate) fn protect(&self, disk: &mut dyn Disk, disk_bytes: u64) -> Result<Option<Patch>> {
        mbr::protect(disk, disk_bytes / self.sector_bytes)
    }
}

fn partitions(header: &Header, array: &[u8]) -> Result<Vec<Partition>> {
    let usable = header.get(FIRST_USABLE)..=header.get(LAST_USABLE);
    let entries = (1..).zip(array.chunks_exact(header.get(ENTRY_BYTES) as usize));
    let partition = |(number, entry): (u32, &[u8])| {
        let [first, last] = [ENTRY_FIRST, ENTRY_LAST].map(|field| little_endian(&entry[field]));
        if first > last || !usable.contains(&first) || !usable.contains(&last) {
            return Err(Error::corrupt(format_args!(
                "partition {number} is outside its GPT's area"
            )));
        }
        let units = entry[ENTRY_NAME].chunks_exact(2).map(|unit| little_endian(unit) as u16);
        let name: Vec<u16> = units.take_while(|unit| *unit != 0).collect();
        let sectors = (last - first).saturating_add(1);
        Ok(Partition {
            number,
            extent: Extent::of_sectors(first, sectors, header.0.len() as u64),
            name: String::from_utf16_lossy(&name),
            kind: Guid::from_stored(&entry[ENTRY_KIND]).to_string().to_uppercase(),
            id: Some(Guid::from_stored(&entry[ENTRY_ID]).to_string()),
        })
    };
    entries.filter(|(_, entry)| entry[ENTRY_KIND] != [0; 16]).map(partition).collect()
}
