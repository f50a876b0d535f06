//! Choosing the part of an image that holds the volume, and keeping all access inside it.

use std::io::{self, IoSlice, IoSliceMut};

use keelfs_base::{Errno, Error, Result};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, total_bytes};
use crate::table::{Partition, read_either_way, read_table};

/// How much of a candidate's start the probe sees.
const PROBE_BYTES: u64 = 128 << 10;
/// Or this much, if there is a bad sector further on. It takes in the superblock.
const PROBE_MIN_BYTES: usize = 2048;
/// An error lists this many partitions, which fits a fault's cause.
const LISTED_MAX_PARTITIONS: usize = 12;

/// Says whether these first bytes are those of a volume that keelfs serves.
pub type Probe = fn(&[u8]) -> bool;

/// The user's choice of where the volume lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// The whole image or, if it is partitioned, its only volume.
    #[default]
    Automatic,
    /// Numbered as Linux does: from 1, and logical partitions from 5.
    Partition(u32),
    /// It ends with the partition that starts there, or else with the image. Zero is the
    /// whole image, whatever it holds.
    Offset(u64),
}

/// A range of the image's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) offset: u64,
    pub(crate) len: u64,
}

impl Extent {
    pub(crate) fn end(self) -> u64 {
        self.offset.saturating_add(self.len)
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.offset < other.end() && other.offset < self.end()
    }
}

/// With `may_be_cut_off`, the result may run past the end of the disk. It never starts there.
pub(crate) fn locate(
    disk: &mut impl Disk,
    sector_bytes: u64,
    part: Part,
    probe: Probe,
    may_be_cut_off: bool,
) -> Result<Extent> {
    let size = disk.size();
    let whole = Extent { offset: 0, len: size };
    match part {
        Part::Offset(0) => Ok(whole),
        Part::Offset(offset) if offset >= size => {
            Err(refuse(format_args!("--offset {offset} is past the image's {size} bytes")))
        }
        Part::Offset(offset) => {
            // An offset is the way into an image whose table is damaged or ambiguous.
            let table = read_table(disk, sector_bytes).unwrap_or_else(|_| read_either_way(disk));
            let there = table.iter().find(|partition| partition.extent.offset == offset);
            let len = there.map_or(u64::MAX, |partition| partition.extent.len);
            Ok(Extent { offset, len: len.min(size - offset) })
        }
        Part::Partition(number) => {
            let table = read_table(disk, sector_bytes)?;
            match table.iter().find(|partition| partition.number == number) {
                Some(chosen) => check(chosen, &table, size, may_be_cut_off),
                None if table.is_empty() => Err(refuse("the image has no partition table")),
                None => Err(list(&format!("there is no partition {number} to open"), &table)),
            }
        }
        Part::Automatic => {
            let whole_is_volume = holds_volume(disk, whole, probe)?;
            let table = match read_table(disk, sector_bytes) {
                Err(_) if whole_is_volume => Vec::new(),
                table => table?,
            };
            let mut volumes = Vec::new();
            for partition in &table {
                if holds_volume(disk, partition.extent, probe)? {
                    volumes.push(partition.clone());
                }
            }
            match &volumes[..] {
                [] if whole_is_volume || table.is_empty() => Ok(whole),
                [] => Err(list("no partition holds an ext2, ext3 or ext4 file system", &table)),
                _ if whole_is_volume => Err(list(
                    "the image is both a file system and partitioned; \
                     choose with --offset 0 or --partition N",
                    &volumes,
                )),
                [only] => check(only, &table, size, may_be_cut_off),
                _ => Err(list(
                    "several partitions hold a file system; choose one with --partition N",
                    &volumes,
                )),
            }
        }
    }
}

fn holds_volume(disk: &mut impl Disk, extent: Extent, probe: Probe) -> Result<bool> {
    let len = extent.end().min(disk.size()).saturating_sub(extent.offset).min(PROBE_BYTES);
    let mut head = vec![0; len as usize];
    let offset = extent.offset.min(disk.size());
    if disk.read_at(offset, &mut head).is_err() {
        head.truncate(PROBE_MIN_BYTES);
        disk.read_patiently(offset, &mut head)?;
    }
    Ok(probe(&head))
}

fn check(
    chosen: &Partition,
    table: &[Partition],
    size: u64,
    may_be_cut_off: bool,
) -> Result<Extent> {
    let Partition { number, extent, .. } = *chosen;
    if extent.end() > size && !(may_be_cut_off && extent.offset < size) {
        let end = extent.end();
        let advice = if extent.offset < size { "; --read-only reads what is there" } else { "" };
        return Err(refuse(format_args!(
            "the image is truncated: partition {number} ends at {end} bytes, the image at {size}\
             {advice}"
        )));
    }
    let overlapped = |other: &&Partition| other.number != number && other.extent.overlaps(extent);
    if let Some(Partition { number: other, .. }) = table.iter().find(overlapped) {
        return Err(Error::corrupt(format_args!("partitions {number} and {other} overlap")));
    }
    Ok(extent)
}

fn refuse(cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::EINVAL, cause)
}

fn list(problem: &str, partitions: &[Partition]) -> Error {
    let listed = partitions.iter().take(LISTED_MAX_PARTITIONS);
    let mut lines: String = listed.map(|partition| format!("\n  {partition}")).collect();
    if partitions.len() > LISTED_MAX_PARTITIONS {
        lines += &format!("\n  and {} more", partitions.len() - LISTED_MAX_PARTITIONS);
    }
    refuse(format_args!("{problem}:{lines}"))
}

/// One extent of a disk, as a disk. No byte outside it can be reached.
pub struct Slice<D> {
    disk: D,
    extent: Extent,
}

impl<D> Slice<D> {
    pub(crate) fn new(disk: D, extent: Extent) -> Self {
        Self { disk, extent }
    }

    fn translate(&self, offset: u64, len: u64) -> io::Result<u64> {
        if (Extent { offset, len }).end() > self.extent.len {
            return Err(io::Error::other(format!("the volume ends at {} bytes", self.extent.len)));
        }
        Ok(self.extent.offset + offset)
    }
}

impl<D: Disk> Slice<D> {
    /// All of a disk from `offset` on.
    pub fn starting_at(disk: D, offset: u64) -> Self {
        let len = disk.size().saturating_sub(offset);
        Self { disk, extent: Extent { offset, len } }
    }
}

impl<D: Disk> Disk for Slice<D> {
    fn size(&self) -> u64 {
        self.extent.len
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.disk.read(self.translate(offset, total_bytes(into))?, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.disk.write(self.translate(offset, total_bytes(from))?, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.discard(self.translate(offset, len)?, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.zero(self.translate(offset, len)?, len)
    }
}
