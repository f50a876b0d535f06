//! Changing the length of a partition in an MBR, with the entries that enclose it.

use keelfs_base::{Error, Result};

use super::update;
use crate::Disk;
use crate::table::{
    self, MAX_PARTITIONS, MBR_ENTRIES_OFFSET, MBR_ENTRY_BYTES, Partition, SECTOR_BYTES,
};

/// The geometry that every partitioning tool pretends.
const HEADS: u64 = 255;
const TRACK_SECTORS: u64 = 63;
const LAST_CYLINDER: u64 = 1023;

/// All in sectors from the start of the image.
#[derive(Clone, Copy)]
struct Entry {
    /// The record that it is in, and its place there.
    record: u64,
    slot: usize,
    start: u64,
    end: u64,
}

pub struct Mbr {
    sector_bytes: u64,
    /// From the outermost that ends with the partition to the partition's own.
    entries: Vec<Entry>,
    /// Every record of logical partitions.
    records: Vec<u64>,
}

/// Sets the length of the entry at the start of `entry`, and its last sector in the old notation.
pub fn set_length(entry: &mut [u8], start: u64, sectors: u64) {
    let most = (LAST_CYLINDER + 1) * HEADS * TRACK_SECTORS;
    let last = (start + sectors).clamp(1, most) - 1;
    let (track, cylinder) = (last / TRACK_SECTORS, last / TRACK_SECTORS / HEADS);
    let sector = (last % TRACK_SECTORS + 1) | cylinder >> 8 << 6;
    entry[5..8].copy_from_slice(&[track % HEADS, sector, cylinder].map(|part| part as u8));
    entry[12..16].copy_from_slice(&(sectors.min(u32::MAX.into()) as u32).to_le_bytes());
}

impl Mbr {
    pub fn read(disk: &mut impl Disk, own: &Partition) -> Result<Self> {
        let (sector_bytes, start) = (own.sector_bytes, own.extent.offset / own.sector_bytes);
        let mut mbr = Self { sector_bytes, entries: Vec::new(), records: Vec::new() };
        // The extended partition, the entry that leads to the record, and where others start.
        let (mut extended, mut link, mut inner_starts) = (None::<Entry>, None::<Entry>, Vec::new());
        for _ in 0..=MAX_PARTITIONS {
            let record = link.map_or(0, |link| link.start);
            let listed = table::read_boot_record(disk, record * sector_bytes)?.unwrap_or_default();
            let mut next = None;
            for (slot, it) in listed.iter().enumerate().filter(|(_, it)| it.len > 0) {
                let base =
                    if it.is_extended() { extended.map_or(0, |it| it.start) } else { record };
                let entry =
                    Entry { record, slot, start: base + it.start, end: base + it.start + it.len };
                if it.is_extended() {
                    next = next.or(Some(entry));
                } else if entry.start == start {
                    let link = link.filter(|link| link.record != 0);
                    mbr.entries = extended.into_iter().chain(link).chain([entry]).collect();
                } else if record != 0 {
                    inner_starts.push(entry.start);
                }
            }
            let Some(next) = next.filter(|next| next.start > 0) else { break };
            mbr.records.push(next.start);
            (extended, link) = (extended.or(Some(next)), Some(next));
        }
        if mbr.entries.len() > 1 && inner_starts.iter().chain(&mbr.records).any(|it| *it > start) {
            mbr.entries.remove(0);
        }
        if mbr.entries.is_empty() { Err(Error::corrupt("its MBR has changed")) } else { Ok(mbr) }
    }

    fn own(&self) -> Entry {
        self.entries[self.entries.len() - 1]
    }

    /// The first record of logical partitions after the partition.
    pub fn next_record(&self) -> Option<u64> {
        self.records.iter().copied().filter(|record| *record > self.own().start).min()
    }

    pub fn refit(&self, disk: &mut impl Disk, sectors: u64) -> Result<()> {
        let (end, mut entries) = (self.own().start + sectors, self.entries.clone());
        // No entry may ever reach past the one that encloses it.
        if end < self.own().end {
            entries.reverse();
        }
        entries.retain(|entry| entry.end != end);
        for Entry { record, slot, start, .. } in entries {
            let offset = record * self.sector_bytes;
            let mut bytes = vec![0; SECTOR_BYTES as usize];
            disk.read_at(offset, &mut bytes)?;
            set_length(
                &mut bytes[MBR_ENTRIES_OFFSET + slot * MBR_ENTRY_BYTES..],
                start,
                end - start,
            );
            update(disk, offset, &bytes)?;
        }
        Ok(())
    }
}
