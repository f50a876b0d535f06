//! The master boot record, and the chain of records in an extended partition.

use std::ops::Range;

use keelfs_base::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{MAX_PARTITIONS, Partition, Patch, SECTOR_BYTES, little_endian, read};
use crate::disk::Disk;
use crate::extent::Extent;

/// What comes before it is boot code.
pub(crate) const ID_OFFSET: usize = 440;
const ENTRIES_OFFSET: usize = 446;
const ENTRY_BYTES: usize = 16;
const SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// The type of the entry that stands for a GPT.
const PROTECTIVE: u8 = 0xee;
/// That of an extended partition which is found by sector numbers, and that of a link in its chain.
const EXTENDED: u8 = 0x0f;
const LINK: u8 = 0x05;
const ACTIVE: u8 = 0x80;
pub(crate) const FIRST_LOGICAL_NUMBER: u32 = 5;
/// The geometry that every partitioning tool pretends.
const HEADS: u64 = 255;
const TRACK_SECTORS: u64 = 63;
const LAST_CYLINDER: u64 = 1023;

/// One sector with four slots.
pub(super) struct Record(Vec<u8>);

/// An entry as it is stored. Its start counts sectors from a base that depends on its record.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    index: usize,
    kind: u8,
    pub(super) start: u64,
    pub(super) len: u64,
}

impl Slot {
    /// A partition that starts at its own table is a boot loader's trick.
    fn is_used(self) -> bool {
        self.start > 0 && self.len > 0
    }

    fn is_extended(self) -> bool {
        is_extended(self.kind)
    }
}

/// Only compares magic numbers. A sector that cannot be read may be a table too.
pub(crate) fn may_have_table(disk: &mut dyn Disk) -> bool {
    let mut first = [0; SECTOR_BYTES as usize];
    if disk.size() < SECTOR_BYTES {
        return false;
    }
    let is_read = disk.read_at(0, &mut first).is_ok();
    let entries = first[ENTRIES_OFFSET..].strip_suffix(&SIGNATURE);
    !is_read || entries.is_some_and(|entries| entries.iter().any(|byte| *byte != 0))
}

fn is_extended(kind: u8) -> bool {
    matches!(kind, LINK | EXTENDED | 0x85)
}

/// A sector's number in the old notation of cylinder, head and sector.
fn chs(sector: u64) -> [u8; 3] {
    let sector = sector.min((LAST_CYLINDER + 1) * HEADS * TRACK_SECTORS - 1);
    let (track, cylinder) = (sector / TRACK_SECTORS, sector / TRACK_SECTORS / HEADS);
    let in_track = (sector % TRACK_SECTORS + 1) | cylinder >> 8 << 6;
    [track % HEADS, in_track, cylinder].map(|part| part as u8)
}

impl Record {
    fn blank() -> Self {
        let mut bytes = vec![0; SECTOR_BYTES as usize - SIGNATURE.len()];
        bytes.extend(SIGNATURE);
        Self(bytes)
    }

    /// Fills a slot. Its start is stored as counted from `base`.
    fn put(&mut self, index: usize, entry: MbrEntry, base: u64, sectors: Range<u64>) {
        let stored = &mut self.0[ENTRIES_OFFSET + index * ENTRY_BYTES..];
        stored[0] = if entry.is_bootable { ACTIVE } else { 0 };
        stored[1..4].copy_from_slice(&chs(sectors.start));
        stored[4] = entry.kind;
        stored[8..12].copy_from_slice(&((sectors.start - base) as u32).to_le_bytes());
        self.set_length(index, sectors.start, sectors.end - sectors.start);
    }

    /// The write that makes it the disk's first record, and leaves the boot code alone.
    fn without_boot_code(mut self) -> Patch {
        Patch { offset: ID_OFFSET as u64, bytes: self.0.split_off(ID_OFFSET) }
    }

    pub(super) fn read(disk: &mut dyn Disk, offset: u64) -> Result<Option<Self>> {
        let record = read(disk, offset, SECTOR_BYTES)?.map(Self);
        // The boot sector of FAT or NTFS has the same signature, with code where the flags are.
        // Like Linux, ask this only of the first sector: later records can hold garbage.
        Ok(record.filter(|it| it.0.ends_with(&SIGNATURE) && (offset > 0 || it.has_valid_flags())))
    }

    fn has_valid_flags(&self) -> bool {
        self.stored().all(|entry| matches!(entry[0], 0 | ACTIVE))
    }

    fn stored(&self) -> impl Iterator<Item = &[u8]> {
        self.0[ENTRIES_OFFSET..].chunks_exact(ENTRY_BYTES)
    }

    fn slots(&self) -> impl Iterator<Item = Slot> {
        self.stored().enumerate().map(|(index, entry)| Slot {
            index,
            kind: entry[4],
            start: little_endian(&entry[8..12]),
            len: little_endian(&entry[12..16]),
        })
    }

    /// Those that are partitions, extended ones too.
    pub(super) fn used_slots(&self) -> impl Iterator<Item = Slot> {
        self.slots().filter(|slot| slot.is_used() && slot.kind != PROTECTIVE)
    }

    pub(super) fn is_protective(&self) -> bool {
        self.slots().any(|slot| slot.kind == PROTECTIVE)
    }

    /// Sets a slot's length, and its last sector in the old notation.
    fn set_length(&mut self, index: usize, start: u64, sectors: u64) {
        let entry = &mut self.0[ENTRIES_OFFSET + index * ENTRY_BYTES..];
        entry[5..8].copy_from_slice(&chs((start + sectors).saturating_sub(1)));
        entry[12..16].copy_from_slice(&(sectors.min(u32::MAX.into()) as u32).to_le_bytes());
    }

    fn read_again(disk: &mut dyn Disk, offset: u64) -> Result<Self> {
        Self::read(disk, offset)?.ok_or_else(|| Error::corrupt("its MBR has changed"))
    }
}

/// What a new MBR says of a partition, beside its place.
#[derive(Clone, Copy, Debug)]
pub struct MbrEntry {
    pub kind: u8,
    pub is_bootable: bool,
}

impl MbrEntry {
    /// Whether a type means that the slot is free, or belongs to the table itself.
    pub fn is_reserved(kind: u8) -> bool {
        kind == 0 || kind == PROTECTIVE || is_extended(kind)
    }

    fn of_kind(kind: u8) -> Self {
        Self { kind, is_bootable: false }
    }
}

/// The writes that make a new MBR. The last of the `partitions` are logical, one for each of the
/// `records`, and are in the order of the disk.
pub(crate) fn create(
    id: u32,
    sector_bytes: u64,
    partitions: &[(MbrEntry, Extent)],
    records: &[Extent],
) -> Vec<Patch> {
    let sectors = |extent: Extent| extent.offset / sector_bytes..extent.end() / sector_bytes;
    let (primary, logical) = partitions.split_at(partitions.len() - records.len());
    let mut first = Record::blank();
    first.0[ID_OFFSET..][..4].copy_from_slice(&id.to_le_bytes());
    for (index, &(entry, extent)) in primary.iter().enumerate() {
        first.put(index, entry, 0, sectors(extent));
    }
    // Each runs from a record to the end of that record's partition.
    let links: Vec<_> = (records.iter().zip(logical))
        .map(|(record, (_, extent))| sectors(Extent::between(record.offset, extent.end())))
        .collect();
    let mut patches = Vec::new();
    for (index, (&(entry, extent), own)) in logical.iter().zip(&links).enumerate() {
        let mut record = Record::blank();
        record.put(0, entry, own.start, sectors(extent));
        match links.get(index + 1) {
            Some(next) => record.put(1, MbrEntry::of_kind(LINK), links[0].start, next.clone()),
            None => {
                first.put(primary.len(), MbrEntry::of_kind(EXTENDED), 0, links[0].start..own.end)
            }
        }
        patches.push(Patch { offset: own.start * sector_bytes, bytes: record.0 });
    }
    patches.push(first.without_boot_code());
    patches
}

/// The write that makes the MBR of a new GPT disk.
pub(super) fn create_protective(sectors: u64) -> Patch {
    let mut record = Record::blank();
    record.put(0, MbrEntry::of_kind(PROTECTIVE), 0, 1..sectors);
    record.without_boot_code()
}

/// Makes a protective MBR cover a disk of `sectors`. `None` if it does already.
pub(super) fn protect(disk: &mut dyn Disk, sectors: u64) -> Result<Option<Patch>> {
    let mut record = Record::read_again(disk, 0)?;
    let is_stale = |slot: &Slot| ![sectors - 1, u32::MAX.into()].contains(&slot.len);
    let stale = record.slots().find(|slot| slot.kind == PROTECTIVE && is_stale(slot));
    Ok(stale.map(|slot| {
        record.set_length(slot.index, 1, sectors - 1);
        Patch { offset: 0, bytes: record.0 }
    }))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Role {
    Partition(u32),
    Extended(u32),
    /// It leads to the next record, and encloses that record's partition.
    Link,
}

/// An entry with its place, in sectors from the start of the disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Entry {
    role: Role,
    record: u64,
    index: usize,
    start: u64,
    end: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mbr {
    pub(super) sector_bytes: u64,
    pub(super) partitions: Vec<Partition>,
    id: u32,
    entries: Vec<Entry>,
    /// The sectors that hold the records of logical partitions.
    records: Vec<u64>,
}

impl Mbr {
    pub(super) fn read(disk: &mut dyn Disk, first: &Record, sector_bytes: u64) -> Result<Self> {
        let id = little_endian(&first.0[ID_OFFSET..][..4]) as u32;
        let (partitions, entries, records) = Default::default();
        let mut mbr = Self { sector_bytes, partitions, id, entries, records };
        for slot in first.used_slots() {
            let role = if slot.is_extended() { Role::Extended } else { Role::Partition };
            mbr.add(role(slot.index as u32 + 1), 0, 0, slot);
        }
        let mut number = FIRST_LOGICAL_NUMBER;
        for extended in first.used_slots().filter(|slot| slot.is_extended()) {
            mbr.read_chain(disk, extended, &mut number)?;
        }
        Ok(mbr)
    }

    /// A record places its partition relative to itself, and the next record relative to the first.
    fn read_chain(&mut self, disk: &mut dyn Disk, extended: Slot, number: &mut u32) -> Result<()> {
        let (first, end) = (extended.start, extended.start + extended.len);
        let (mut sector, mut link_end) = (first, end);
        while self.records.len() < MAX_PARTITIONS as usize {
            let Some(record) = Record::read(disk, sector * self.sector_bytes)? else {
                return Ok(());
            };
            self.records.push(sector);
            // Old tools leave garbage in the last two slots. Linux counts those only if they fit.
            let is_real =
                |slot: &Slot| slot.index < 2 || sector + slot.start + slot.len <= link_end.min(end);
            for slot in record.used_slots().filter(|slot| !slot.is_extended()).filter(is_real) {
                self.add(Role::Partition(*number), sector, sector, slot);
                *number += 1;
            }
            let Some(link) = record.slots().find(|slot| slot.is_extended() && slot.len > 0) else {
                return Ok(());
            };
            self.add(Role::Link, sector, first, link);
            sector = first + link.start;
            link_end = sector + link.len;
        }
        Err(Error::corrupt("its chain of logical partitions does not end"))
    }

    fn add(&mut self, role: Role, record: u64, base: u64, slot: Slot) {
        let start = base + slot.start;
        self.entries.push(Entry { role, record, index: slot.index, start, end: start + slot.len });
        if let Role::Partition(number) = role {
            self.partitions.push(Partition {
                number,
                extent: Extent::of_sectors(start, slot.len, self.sector_bytes),
                name: String::new(),
                kind: format!("{:x}", slot.kind),
                id: self.id().map(|id| format!("{id}-{number:02x}")),
            });
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// As blkid spells it.
    pub(crate) fn id(&self) -> Option<String> {
        (self.id != 0).then(|| format!("{:08x}", self.id))
    }

    /// Each extended partition, with its number.
    pub(crate) fn extended(&self) -> impl Iterator<Item = (u32, Extent)> {
        self.entries.iter().filter_map(|entry| {
            let Role::Extended(number) = entry.role else { return None };
            let sectors = entry.end - entry.start;
            Some((number, Extent::of_sectors(entry.start, sectors, self.sector_bytes)))
        })
    }

    /// Each record of the chains, with the number of the partition that it describes.
    pub(crate) fn records(&self) -> impl Iterator<Item = (Option<u32>, Extent)> {
        self.records.iter().map(|&sector| {
            let number = self.entries.iter().find_map(|entry| match entry.role {
                Role::Partition(number) if entry.record == sector => Some(number),
                _ => None,
            });
            (number, Extent::of_sectors(sector, 1, self.sector_bytes))
        })
    }

    /// The offsets of the records that the chains lead to, whether or not they could be read.
    pub(crate) fn linked_records(&self) -> impl Iterator<Item = u64> {
        let links = self.entries.iter().filter(|it| !matches!(it.role, Role::Partition(_)));
        links.map(|link| link.start * self.sector_bytes)
    }

    /// No partition can end after this.
    pub(crate) fn max_end(&self) -> u64 {
        (1 << 32) * self.sector_bytes
    }

    /// The entries that enclose a partition from the outside in, and then its own.
    fn nest(&self, number: u32) -> Vec<Entry> {
        let Some(own) = self.entries.iter().find(|it| it.role == Role::Partition(number)) else {
            return Vec::new();
        };
        let encloses = |entry: &&Entry| match entry.role {
            Role::Extended(_) => (entry.start..entry.end).contains(&own.record),
            Role::Link => entry.start == own.record,
            Role::Partition(_) => false,
        };
        self.entries.iter().filter(encloses).chain([own]).copied().collect()
    }

    /// The number of the extended partition around a logical one.
    pub(crate) fn parent(&self, number: u32) -> Option<u32> {
        match self.nest(number).first()?.role {
            Role::Extended(parent) => Some(parent),
            _ => None,
        }
    }

    /// The writes that make a partition end at the sector `end`, on a disk that may be cut to `cut_to`.
    /// After each of them, no entry reaches past the one that encloses it.
    pub(crate) fn set_end(
        &self,
        disk: &mut dyn Disk,
        number: u32,
        end: u64,
        cut_to: Option<u64>,
    ) -> Result<Vec<Patch>> {
        let mut nest = self.nest(number);
        let old_end = nest.last().map_or(end, |own| own.end);
        if end <= old_end {
            let is_cut = |entry: &Entry| cut_to.is_some_and(|sectors| entry.end > sectors);
            nest.retain(|entry| entry.end != end && (entry.end == old_end || is_cut(entry)));
            nest.reverse();
        } else {
            nest.retain(|entry| entry.end < end);
        }
        let patch = |entry: Entry| {
            let offset = entry.record * self.sector_bytes;
            let mut record = Record::read_again(disk, offset)?;
            record.set_length(entry.index, entry.start, end - entry.start);
            Ok(Patch { offset, bytes: record.0 })
        };
        nest.into_iter().map(patch).collect()
    }
}
