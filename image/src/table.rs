//! Reading MBR and GPT partition tables. Their bytes are untrusted.

use std::fmt;

use crc_fast::{CrcAlgorithm, checksum};
use keelfs_base::{Error, Printable, Result};

use crate::Disk;
use crate::partition::Extent;
use crate::sectors::{self, Reading};

/// The size of a boot record, and the unit of a table unless the device says otherwise.
pub(crate) const SECTOR_BYTES: u64 = 512;
/// The other unit that tables are found in.
pub(crate) const LARGE_SECTOR_BYTES: u64 = 4096;
pub(crate) const MBR_ENTRIES_OFFSET: usize = 446;
pub(crate) const MBR_ENTRY_BYTES: usize = 16;
pub(crate) const MBR_PROTECTIVE: u8 = 0xee;
const FIRST_LOGICAL_NUMBER: u32 = 5;
/// Linux's limit. It also ends a chain of logical partitions that loops.
pub(crate) const MAX_PARTITIONS: u32 = 256;
const GPT_HEADER_MIN_BYTES: usize = 92;
const GPT_ENTRY_MIN_BYTES: u64 = 128;
/// The usual array takes 16 KiB.
const GPT_ARRAY_MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Partition {
    pub(crate) number: u32,
    pub(crate) extent: Extent,
    /// The unit of its table.
    pub(crate) sector_bytes: u64,
    name: String,
    kind: String,
}

/// An entry of a partition table.
#[derive(Clone, Debug)]
pub struct Listed {
    pub number: u32,
    pub offset: u64,
    pub bytes: u64,
    /// Only a GPT has names.
    pub name: String,
    /// As sfdisk spells it: a hexadecimal byte or a GUID.
    pub kind: String,
}

impl From<Partition> for Listed {
    fn from(Partition { number, extent, name, kind, .. }: Partition) -> Self {
        Self { number, offset: extent.offset, bytes: extent.len, name, kind }
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { number, extent: Extent { offset, len }, name, .. } = self;
        write!(f, "partition {number}: {:.1} MiB at offset {offset}", *len as f64 / 1048576.0)?;
        if name.is_empty() { Ok(()) } else { write!(f, ", {:?}", Printable(name.as_bytes())) }
    }
}

/// The partitions that can hold data. Empty if the image has no table. `sector_bytes` is the
/// device's, which need not be that of the disk that the table was made for.
pub(crate) fn read_table(disk: &mut impl Disk, sector_bytes: u64) -> Result<Vec<Partition>> {
    let Some(entries) = read_boot_record(disk, 0)? else { return Ok(Vec::new()) };
    if entries.iter().any(|entry| entry.kind == MBR_PROTECTIVE) {
        return read_gpt(disk, sector_bytes);
    }
    if ![SECTOR_BYTES, LARGE_SECTOR_BYTES].contains(&sector_bytes) {
        return read_mbr(disk, &entries, sector_bytes).partitions;
    }
    let readings = [SECTOR_BYTES, LARGE_SECTOR_BYTES].map(|unit| read_mbr(disk, &entries, unit));
    sectors::choose(disk, sector_bytes, readings)
}

/// The partitions that the table may mean, where [`read_table`] cannot tell its unit.
pub(crate) fn read_either_way(disk: &mut impl Disk) -> Vec<Partition> {
    let mut entries = read_boot_record(disk, 0).ok().flatten().unwrap_or_default();
    entries.retain(|entry| entry.kind != MBR_PROTECTIVE);
    let readings = [SECTOR_BYTES, LARGE_SECTOR_BYTES].map(|unit| read_mbr(disk, &entries, unit));
    readings.into_iter().flat_map(|reading| reading.partitions.unwrap_or_default()).collect()
}

fn read_mbr(disk: &mut impl Disk, entries: &[MbrEntry], sector_bytes: u64) -> Reading {
    let numbered = || (1..).zip(entries).filter(|(_, entry)| entry.is_used());
    let primary = numbered().filter(|(_, entry)| !entry.is_extended());
    let mut partitions: Vec<_> =
        primary.map(|(number, entry)| entry.partition(number, 0, sector_bytes)).collect();
    let logical = numbered().find(|(_, entry)| entry.is_extended()).map_or(Ok(()), |(_, entry)| {
        read_logical(disk, entry.start, sector_bytes, &mut partitions)
    });
    let ends = numbered().map(|(_, entry)| (entry.start + entry.len) * sector_bytes);
    Reading {
        partitions: logical.map(|()| partitions),
        starts: numbered().map(|(_, entry)| entry.start * sector_bytes).collect(),
        end: ends.max().unwrap_or(0),
    }
}

pub(crate) struct MbrEntry {
    pub(crate) kind: u8,
    /// In sectors, like `len`.
    pub(crate) start: u64,
    pub(crate) len: u64,
}

impl MbrEntry {
    /// A partition that starts at its own table is a boot loader's trick.
    pub(crate) fn is_used(&self) -> bool {
        self.start > 0 && self.len > 0
    }

    pub(crate) fn is_extended(&self) -> bool {
        matches!(self.kind, 0x05 | 0x0f | 0x85)
    }

    fn partition(&self, number: u32, base: u64, sector_bytes: u64) -> Partition {
        let offset = (base + self.start) * sector_bytes;
        let extent = Extent { offset, len: self.len * sector_bytes };
        Partition {
            number,
            extent,
            sector_bytes,
            name: String::new(),
            kind: format!("{:x}", self.kind),
        }
    }
}

pub(crate) fn read_boot_record(disk: &mut impl Disk, offset: u64) -> Result<Option<Vec<MbrEntry>>> {
    let Some(sector) = read(disk, offset, SECTOR_BYTES)? else { return Ok(None) };
    let entries = sector[MBR_ENTRIES_OFFSET..].chunks_exact(MBR_ENTRY_BYTES);
    // The boot sector of FAT or NTFS has the same signature, with code where these flags are.
    let has_boot_flags = entries.clone().all(|entry| matches!(entry[0], 0 | 0x80));
    let parse = |entry: &[u8]| MbrEntry {
        kind: entry[4],
        start: little_endian(&entry[8..12]),
        len: little_endian(&entry[12..16]),
    };
    Ok((has_boot_flags && sector.ends_with(&[0x55, 0xaa])).then(|| entries.map(parse).collect()))
}

/// Follows the chain in an extended partition. A record places its partition relative to
/// itself, and the next record relative to the first.
fn read_logical(
    disk: &mut impl Disk,
    first: u64,
    sector_bytes: u64,
    partitions: &mut Vec<Partition>,
) -> Result<()> {
    let (mut record, mut number) = (first, FIRST_LOGICAL_NUMBER);
    for _ in 0..MAX_PARTITIONS {
        let Some(entries) = read_boot_record(disk, record * sector_bytes)? else { return Ok(()) };
        for entry in entries.iter().filter(|entry| entry.is_used() && !entry.is_extended()) {
            partitions.push(entry.partition(number, record, sector_bytes));
            number += 1;
        }
        match entries.iter().find(|entry| entry.is_extended() && entry.len > 0) {
            Some(next) => record = first + next.start,
            None => return Ok(()),
        }
    }
    Err(Error::corrupt("its chain of logical partitions does not end"))
}

/// A backup can be left over from an older table in the other unit, so both backups come last.
fn read_gpt(disk: &mut impl Disk, device_sector_bytes: u64) -> Result<Vec<Partition>> {
    for is_backup in [false, true] {
        for sector_bytes in [device_sector_bytes, SECTOR_BYTES, LARGE_SECTOR_BYTES] {
            let sector = if is_backup { (disk.size() / sector_bytes).saturating_sub(1) } else { 1 };
            if let Some(copy) = read_gpt_copy(disk, sector, sector_bytes)? {
                return copy.partitions(sector_bytes);
            }
        }
    }
    Err(Error::corrupt("both copies of its GPT are damaged; --offset opens a partition without it"))
}

/// One of the two copies of a GPT.
pub(crate) struct GptCopy {
    /// Its whole sector, with zeros for its checksum.
    pub(crate) header: Vec<u8>,
    pub(crate) array: Vec<u8>,
}

/// `None` unless its checksums hold.
pub(crate) fn read_gpt_copy(
    disk: &mut impl Disk,
    sector: u64,
    sector_bytes: u64,
) -> Result<Option<GptCopy>> {
    let Some(mut header) = read(disk, sector * sector_bytes, sector_bytes)? else {
        return Ok(None);
    };
    let header_bytes = little_endian(&header[12..16]) as usize;
    let header_checksum = little_endian(&header[16..20]);
    header[16..20].fill(0);
    let (array_sector, array_checksum) =
        (little_endian(&header[72..80]), little_endian(&header[88..92]));
    let entry_bytes = little_endian(&header[84..88]);
    let array_bytes = little_endian(&header[80..84]) * entry_bytes;
    let is_sound = header.starts_with(b"EFI PART")
        && (GPT_HEADER_MIN_BYTES..=header.len()).contains(&header_bytes)
        && crc32(&header[..header_bytes]) == header_checksum
        && little_endian(&header[24..32]) == sector
        && entry_bytes >= GPT_ENTRY_MIN_BYTES
        && array_bytes <= GPT_ARRAY_MAX_BYTES;
    if !is_sound {
        return Ok(None);
    }
    let array = read(disk, array_sector.saturating_mul(sector_bytes), array_bytes)?;
    Ok(array.filter(|array| crc32(array) == array_checksum).map(|array| GptCopy { header, array }))
}

impl GptCopy {
    pub(crate) fn entry_bytes(&self) -> usize {
        little_endian(&self.header[84..88]) as usize
    }

    fn partitions(&self, sector_bytes: u64) -> Result<Vec<Partition>> {
        let Self { header, array } = self;
        let usable = little_endian(&header[40..48])..=little_endian(&header[48..56]);
        let entries = (1..=MAX_PARTITIONS).zip(array.chunks_exact(self.entry_bytes()));
        let used = entries.filter(|(_, entry)| entry[..16] != [0; 16]);
        used.map(|(number, entry)| {
            let (first, last) = (little_endian(&entry[32..40]), little_endian(&entry[40..48]));
            if first > last || !usable.contains(&first) || !usable.contains(&last) {
                return Err(Error::corrupt(format_args!(
                    "partition {number} is outside its GPT's area"
                )));
            }
            let offset = first.saturating_mul(sector_bytes);
            let len = (last - first).saturating_add(1).saturating_mul(sector_bytes);
            let units = entry[56..128].chunks_exact(2).map(|unit| little_endian(unit) as u16);
            let name: Vec<u16> = units.take_while(|unit| *unit != 0).collect();
            let name = String::from_utf16_lossy(&name);
            let (extent, kind) = (Extent { offset, len }, guid(&entry[..16]));
            Ok(Partition { number, extent, sector_bytes, name, kind })
        })
        .collect()
    }
}

/// `None` if the range lies past the end of the disk.
pub(crate) fn read(disk: &mut impl Disk, offset: u64, len: u64) -> Result<Option<Vec<u8>>> {
    if offset.saturating_add(len) > disk.size() {
        return Ok(None);
    }
    let mut bytes = vec![0; len as usize];
    disk.read_patiently(offset, &mut bytes)?;
    Ok(Some(bytes))
}

pub(crate) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Its first three parts are little-endian.
fn guid(bytes: &[u8]) -> String {
    let [a, b, c] = [0..4, 4..6, 6..8].map(|part| little_endian(&bytes[part]));
    let rest = little_endian(&bytes[8..]).swap_bytes();
    format!("{a:08X}-{b:04X}-{c:04X}-{:04X}-{:012X}", rest >> 48, rest & ((1 << 48) - 1))
}

pub(crate) fn crc32(bytes: &[u8]) -> u64 {
    checksum(CrcAlgorithm::Crc32IsoHdlc, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::blank_disk;
    use crate::partition::{Part, locate};

    const SECTORS: u64 = 200;

    /// Entries are a kind, a start and a length.
    fn put_record(disk: &mut impl Disk, sector: u64, entries: &[(u32, u32, u32)]) {
        let words = entries.iter().flat_map(|&(kind, start, len)| [0, kind, start, len]);
        let bytes: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
        disk.write_at(sector * 512 + 446, &bytes).unwrap();
        disk.write_at(sector * 512 + 510, &[0x55, 0xaa]).unwrap();
    }

    /// A GPT of one partition. `edit` changes the header and the array before their checksums.
    fn put_gpt(disk: &mut impl Disk, sector: u64, unit: u64, edit: impl FnOnce(&mut [u8])) {
        let mut bytes = [0; 92 + 128];
        let array_sector = if sector == 1 { 2 } else { sector - 1 };
        let header = [(12, 92), (24, sector), (40, 3), (48, 20), (72, array_sector), (80, 1)];
        for (at, value) in header.into_iter().chain([(84, 128), (92, 1), (124, 4), (132, 9)]) {
            bytes[at..at + 4].copy_from_slice(&(value as u32).to_le_bytes());
        }
        bytes[..8].copy_from_slice(b"EFI PART");
        edit(&mut bytes);
        for (at, covered) in [(88, 92..220), (16, 0..92)] {
            let sum = crc32(&bytes[covered]) as u32;
            bytes[at..at + 4].copy_from_slice(&sum.to_le_bytes());
        }
        put_record(disk, 0, &[(0xee, 1, 199)]);
        disk.write_at(sector * unit, &bytes[..92]).unwrap();
        disk.write_at(array_sector * unit, &bytes[92..]).unwrap();
    }

    fn find(disk: &mut impl Disk, number: u32) -> std::result::Result<(u64, u64), String> {
        let found = locate(disk, 512, Part::Partition(number), |_| true, false);
        found.map(|it| (it.offset / 512, it.len / 512)).map_err(|error| error.to_string())
    }

    #[test]
    fn an_mbr_is_numbered_as_linux_does_and_checked() {
        let disk = &mut blank_disk(SECTORS * 512);
        put_record(disk, 0, &[(0x83, 10, 10), (0, 0, 0), (0x0f, 50, 100), (0x83, 190, 11)]);
        put_record(disk, 50, &[(0x83, 2, 8), (0x05, 20, 30)]);
        put_record(disk, 70, &[(0x83, 3, 9)]);
        assert_eq!([1, 5, 6].map(|it| find(disk, it)), [Ok((10, 10)), Ok((52, 8)), Ok((73, 9))]);
        assert!(find(disk, 3).unwrap_err().contains("no partition 3"));
        assert!(find(disk, 4).unwrap_err().contains("truncated"));
        put_record(disk, 50, &[(0x83, 2, 22)]);
        assert!(find(disk, 5).unwrap_err().contains("5 and 6 overlap"));
        put_record(disk, 70, &[(0x83, 3, 9), (0x05, 0, 30)]);
        assert!(find(disk, 1).unwrap_err().contains("does not end"));
    }

    #[test]
    fn either_copy_of_a_gpt_will_do_in_either_unit() {
        for (sector, unit) in [(1, 512), (SECTORS - 1, 512), (1, 4096), (SECTORS / 8 - 1, 4096)] {
            let disk = &mut blank_disk(SECTORS * 512);
            put_gpt(disk, sector, unit, |_| {});
            assert_eq!(find(disk, 1), Ok((4 * unit / 512, 6 * unit / 512)));
            disk.write_at(sector * unit + 60, b"x").unwrap();
            assert!(find(disk, 1).unwrap_err().contains("both copies"));
        }
    }

    #[test]
    fn a_gpt_of_nonsense_with_good_checksums_yields_nothing_outside_the_image() {
        let random = &mut fastrand::Rng::with_seed(1);
        let disk = &mut blank_disk(SECTORS * 512);
        let mut accepted = 0;
        for _ in 0..3000 {
            put_gpt(disk, 1, 512, |bytes| {
                for _ in 0..3 {
                    let (start, filler) = (random.usize(8..140), [0, 0xff, random.u8(..)]);
                    bytes[start..start + random.usize(1..9)].fill(filler[random.usize(..3)]);
                }
            });
            if let Ok((start, len)) = find(disk, 1) {
                assert!(start + len <= SECTORS);
                accepted += 1;
            }
        }
        assert!((1..3000).contains(&accepted));
    }
}
