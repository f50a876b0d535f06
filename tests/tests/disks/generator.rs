//! Random disks. Their tables are written here, with none of the product's code.

use std::ops::Range;
use std::path::Path;

use fastrand::Rng;
use keelfs_tests::{run, tool};

pub const MIB: usize = 1 << 20;
pub const FOOTER_BYTES: usize = 512;
pub const ARRAY_BYTES: usize = 16 << 10;
/// Where a moved array lies, behind the loader.
const MOVED_ARRAY: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    Mbr,
    Logical,
    Gpt,
}

/// What may be unusual about a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Oddity {
    LargeSectors,
    Loader,
    Stray,
    /// The volume is smaller than its partition, and data follows it there.
    Slack,
    Footer,
    MovedArray,
    LoaderInArray,
    NoBackup,
    CutAtLastPartition,
    Enlarged,
    ReservedRoom,
}

#[derive(Debug)]
pub struct Layout {
    pub label: Label,
    pub oddities: Vec<Oddity>,
    pub sector: usize,
    pub partitions: Vec<Range<usize>>,
    /// The index and the number of the partition with the volume.
    pub own: usize,
    pub number: usize,
}

fn put(bytes: &mut [u8], at: usize, len: usize, value: usize) {
    bytes[at..at + len].copy_from_slice(&(value as u64).to_le_bytes()[..len]);
}

pub fn get(bytes: &[u8], at: usize, len: usize) -> usize {
    bytes[at..at + len].iter().rfold(0, |number, byte| number << 8 | usize::from(*byte))
}

fn crc32(bytes: &[u8]) -> usize {
    let bit = |sum: u32, _| sum >> 1 ^ if sum & 1 == 1 { 0xedb8_8320 } else { 0 };
    !bytes.iter().fold(!0, |sum, byte| (0..8).fold(sum ^ u32::from(*byte), bit)) as usize
}

impl Layout {
    pub fn random(rng: &mut Rng) -> Self {
        use Oddity::*;
        let label = [Label::Mbr, Label::Logical, Label::Gpt, Label::Gpt][rng.usize(..4)];
        let mut oddities = vec![LargeSectors, Loader, Stray, Stray, Slack, Footer];
        oddities.retain(|_| rng.u8(..4) == 0);
        if label == Label::Gpt {
            oddities.extend(rng.choice([MovedArray, LoaderInArray]).filter(|_| rng.u8(..3) == 0));
            // One copy of the table is whole, and can be found.
            let endings = match oddities.contains(&LoaderInArray) {
                true => vec![Enlarged, ReservedRoom],
                false => vec![NoBackup, CutAtLastPartition, Enlarged, ReservedRoom],
            };
            oddities.extend(rng.choice(endings).filter(|_| rng.u8(..4) > 0));
        }
        let count = rng.usize(1..=3);
        let (own, mut next) = (rng.usize(..count), MIB);
        let place = |index| {
            let start = next + rng.usize(1..=2) * MIB;
            next = start + if index == own { rng.usize(9..=11) } else { 1 } * MIB;
            start..next
        };
        Self {
            label,
            sector: if oddities.contains(&LargeSectors) { 4096 } else { 512 },
            oddities,
            partitions: (0..count).map(place).collect(),
            own,
            number: own + if label == Label::Logical { 5 } else { 1 },
        }
    }

    pub fn has(&self, oddity: Oddity) -> bool {
        self.oddities.contains(&oddity)
    }

    /// Where the first GPT's entries are.
    pub fn first_array(&self) -> usize {
        if self.has(Oddity::MovedArray) { MOVED_ARRAY } else { 2 * self.sector }
    }

    /// Where the record of each logical partition is.
    pub fn records(&self) -> Vec<usize> {
        let logical = self.partitions.iter().filter(|_| self.label == Label::Logical);
        logical.map(|partition| partition.start - MIB / 2).collect()
    }

    /// The volume holds what the folder `tree` does.
    pub fn write(&self, rng: &mut Rng, image: &Path, tree: &Path) {
        let last_end = self.partitions.last().unwrap().end;
        let mut disk = vec![0; last_end + rng.usize(2..=5) * MIB];
        let mut noise = [0; 4093];
        rng.fill(&mut noise);
        for partition in &self.partitions {
            for run in disk[partition.clone()].chunks_mut(noise.len()) {
                run.copy_from_slice(&noise[..run.len()]);
            }
        }
        let own = self.partitions[self.own].clone();
        let volume = own.start..own.end - if self.has(Oddity::Slack) { MIB } else { 0 };
        disk[volume.clone()].copy_from_slice(&vec![0; volume.len()]);
        rng.fill(&mut disk[..444]);
        match self.label {
            Label::Gpt => self.write_gpt(rng, &mut disk),
            _ => self.write_mbr(rng, &mut disk),
        }
        for oddity in &self.oddities {
            let (len, copy_bytes) = (disk.len(), ARRAY_BYTES + self.sector);
            match oddity {
                Oddity::Loader => rng.fill(&mut disk[64 << 10..200 << 10]),
                Oddity::MovedArray | Oddity::LoaderInArray => {
                    rng.fill(&mut disk[8 << 10..40 << 10])
                }
                Oddity::NoBackup => disk[len - copy_bytes..].fill(0),
                Oddity::CutAtLastPartition => disk.truncate(last_end),
                Oddity::Enlarged => disk.append(&mut vec![0; 4 * MIB]),
                _ => {}
            }
        }
        for _ in self.oddities.iter().filter(|it| **it == Oddity::Stray) {
            self.add_stray_bytes(rng, &mut disk);
        }
        if self.has(Oddity::Footer) {
            disk.extend(vhd_footer(disk.len()));
        }
        std::fs::write(image, disk).unwrap();
        let block = if self.sector == 4096 || rng.bool() { "4096" } else { "1024" };
        let mut mke2fs = tool("mke2fs");
        mke2fs.args(["-qF", "-b", block, "-t", ["ext2", "ext3", "ext4"][rng.usize(..3)], "-d"]);
        mke2fs.arg(tree).arg(format!("-Enodiscard,offset={}", volume.start)).arg(image);
        run(mke2fs.arg(format!("{}k", volume.len() >> 10))).assert_success();
    }

    /// A few bytes behind the volume's partition, in a sector that nothing else uses.
    fn add_stray_bytes(&self, rng: &mut Rng, disk: &mut [u8]) {
        let places = (self.partitions[self.own].end..disk.len()).step_by(MIB / 4);
        let is_free = |at: &usize| disk[*at..][..4096] == [0; 4096];
        let places: Vec<_> = places.filter(is_free).collect();
        if let Some(at) = rng.choice(places) {
            disk[at + 100..][..8].copy_from_slice(b"FIRMWARE");
        }
    }

    fn put_entry(&self, record: &mut [u8], slot: usize, kind: u8, start: usize, len: usize) {
        let at = 446 + 16 * slot;
        record[at + 4] = kind;
        put(record, at + 8, 4, start / self.sector);
        put(record, at + 12, 4, len / self.sector);
        record[510..512].copy_from_slice(&[0x55, 0xaa]);
    }

    fn write_mbr(&self, rng: &mut Rng, disk: &mut [u8]) {
        let records = self.records();
        let Some(&first) = records.first() else {
            for (slot, partition) in self.partitions.iter().enumerate() {
                self.put_entry(disk, slot, 0x83, partition.start, partition.len());
            }
            return;
        };
        let end = self.partitions.last().unwrap().end + rng.usize(..=1) * MIB;
        self.put_entry(disk, 0, 0x05, first, end - first);
        for (index, (&at, partition)) in records.iter().zip(&self.partitions).enumerate() {
            self.put_entry(&mut disk[at..], 0, 0x83, partition.start - at, partition.len());
            if let Some(&next) = records.get(index + 1) {
                let len = self.partitions[index + 1].end - next;
                self.put_entry(&mut disk[at..], 1, 0x05, next - first, len);
            }
        }
    }

    fn write_gpt(&self, rng: &mut Rng, disk: &mut [u8]) {
        let (sector, last) = (self.sector, disk.len() - self.sector);
        self.put_entry(disk, 0, 0xee, sector, last);
        let mut array = vec![0; ARRAY_BYTES];
        for (entry, partition) in array.chunks_mut(128).zip(&self.partitions) {
            rng.fill(&mut entry[..32]);
            put(entry, 32, 8, partition.start / sector);
            put(entry, 40, 8, partition.end / sector - 1);
        }
        let reserved = if self.has(Oddity::ReservedRoom) { MIB } else { 0 };
        let mut header = [0; 92];
        header[..12].copy_from_slice(b"EFI PART\0\0\x01\0");
        rng.fill(&mut header[56..72]);
        for (at, value) in [(12, 92), (80, 128), (84, 128), (88, crc32(&array))] {
            put(&mut header, at, 4, value);
        }
        let usable = [(40, MIB), (48, last - ARRAY_BYTES - reserved - sector)];
        for (own, other, array_at) in
            [(sector, last, self.first_array()), (last, sector, last - ARRAY_BYTES)]
        {
            for (at, offset) in usable.into_iter().chain([(24, own), (32, other), (72, array_at)]) {
                put(&mut header, at, 8, offset / sector);
            }
            put(&mut header, 16, 4, 0);
            let sum = crc32(&header);
            put(&mut header, 16, 4, sum);
            disk[own..][..92].copy_from_slice(&header);
            disk[array_at..][..ARRAY_BYTES].copy_from_slice(&array);
        }
    }
}

fn vhd_footer(disk_bytes: usize) -> [u8; FOOTER_BYTES] {
    let mut footer = [0; FOOTER_BYTES];
    footer[..8].copy_from_slice(b"conectix");
    for at in [40, 48] {
        footer[at..at + 8].copy_from_slice(&(disk_bytes as u64).to_be_bytes());
    }
    footer[63] = 2;
    let sum = !footer.iter().map(|byte| u32::from(*byte)).sum::<u32>();
    footer[64..68].copy_from_slice(&sum.to_be_bytes());
    footer
}
