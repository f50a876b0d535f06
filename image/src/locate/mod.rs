//! Choosing the part of an image that holds the volume.

use keelfs_base::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::extent::Extent;
use crate::map::{DiskMap, Owner, Region};
use crate::packing::Packing;
use crate::table::{Partition, SECTOR_BYTES, Table};

/// How much of a candidate's start the probe sees.
const PROBE_BYTES: u64 = 128 << 10;
/// Or this much, if there is a bad sector further on. It takes in the superblock.
pub(crate) const PROBE_MIN_BYTES: usize = 2048;
/// An error lists this many partitions, which fits an error's cause.
const LISTED_MAX_PARTITIONS: usize = 12;

const BOTH: &str =
    "the image is both a file system and partitioned; choose with --offset 0 or --partition N";

/// Says what these first bytes are those of.
pub type Probe = fn(&[u8]) -> Holds;

/// What a partition holds, as far as that decides which to choose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    Unknown,
    /// A volume that keelfs serves, but that beside anything else is only there to boot from.
    BootVolume,
    /// Something that keelfs recognises and does not serve.
    Foreign,
    Volume,
}

/// The user's choice of where the volume lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    /// The whole image or, if it is partitioned, its only volume.
    #[default]
    Automatic,
    /// Numbered as Linux does: from 1, and logical partitions from 5.
    Partition(u32),
    /// It ends with the partition that it lies in, or else before the next thing on the disk.
    /// Zero is the whole image, whatever it holds.
    Offset(u64),
}

/// With `read_only`, the result may run past the end of the disk. It never starts there.
/// `first_volume_end` is that of a volume at the very start of the disk, if there is one.
pub(crate) fn locate(
    disk: &mut dyn Disk,
    map: &DiskMap,
    part: Part,
    probe: Probe,
    first_volume_end: u64,
    read_only: bool,
) -> Result<Extent> {
    let size = disk.size();
    let whole = Extent { offset: 0, len: size };
    match part {
        Part::Offset(0) => Ok(whole),
        Part::Offset(offset) if offset >= size => {
            Err(Error::invalid(format_args!("--offset {offset} is past the image's {size} bytes")))
        }
        Part::Offset(offset) => {
            // An offset is the way into an image whose table is damaged or ambiguous.
            let end = map.partition_at(offset).map_or(size, |it| it.extent.end().min(size));
            let extent = Extent::between(offset, end);
            if read_only { Ok(extent) } else { keep_clear(extent, map) }
        }
        Part::Partition(number) => {
            let table = map.partitions()?;
            match table.iter().find(|partition| partition.number == number) {
                Some(chosen) => check(chosen, map, read_only),
                None if table.is_empty() => Err(lacks_table(disk)),
                None => Err(list(&format!("there is no partition {number} to open"), table)),
            }
        }
        Part::Automatic => {
            let whole_holds = examine(disk, whole, probe)?;
            // Partitioning keeps the superblock of an earlier volume, whose free blocks then hold
            // the partitions.
            if whole_holds == Holds::Volume && !read_only {
                let is_covered = |it: &&Partition| it.extent.offset < first_volume_end;
                for partition in map.possible_partitions().filter(is_covered) {
                    if examine(disk, partition.extent, probe)? != Holds::Unknown {
                        return Err(list(BOTH, map.partitions()?));
                    }
                }
            }
            let table = match map.partitions() {
                // A table that cannot be read may be a leftover. Beside FAT it is taken for the newer.
                Err(_) if whole_holds == Holds::Volume => &[],
                table => table?,
            };
            // mtools and mkfs.fat can give a volume a table that lists the volume itself.
            let is_itself =
                |it: &Partition| whole_holds == Holds::BootVolume && it.extent.offset == 0;
            let table = if table.iter().all(is_itself) { &[] } else { table };
            let found = table.iter().map(|partition| examine(disk, partition.extent, probe));
            let found = found.collect::<Result<Vec<_>>>()?;
            // A partition of unknown or missing contents may be the real volume, damaged.
            let has_boot = found.contains(&Holds::BootVolume);
            let has_only_boot = has_boot
                && found.iter().all(|holds| *holds == Holds::BootVolume)
                && matches!(whole_holds, Holds::Unknown | Holds::BootVolume)
                && !may_have_lost_partitions(map, table);
            let wanted = if has_only_boot { Holds::BootVolume } else { Holds::Volume };
            let whole_is_volume = whole_holds == wanted;
            let volumes = table.iter().zip(found).filter(|(_, holds)| *holds == wanted);
            let volumes: Vec<_> = volumes.map(|(partition, _)| partition.clone()).collect();
            match &volumes[..] {
                [] if whole_is_volume || table.is_empty() => Ok(whole),
                [] if has_boot => Err(list(
                    "no partition holds an ext2, ext3 or ext4 file system; \
                     for FAT, choose one with --partition N",
                    table,
                )),
                [] => Err(list("no partition holds an ext2, ext3 or ext4 file system", table)),
                _ if whole_is_volume => Err(list(BOTH, &volumes)),
                [only] => check(only, map, read_only),
                _ => Err(list(
                    "several partitions hold a file system; choose one with --partition N",
                    &volumes,
                )),
            }
        }
    }
}

fn lacks_table(disk: &mut dyn Disk) -> Error {
    let mut head = vec![0; disk.size().min(SECTOR_BYTES) as usize];
    match disk.read_at(0, &mut head).ok().and_then(|()| Packing::of(&head)) {
        Some(packing) => packing.refusal(),
        None => Error::invalid("the image has no partition table"),
    }
}

/// An extended partition that is cut off or blank no longer lists what it held.
fn may_have_lost_partitions(map: &DiskMap, table: &[Partition]) -> bool {
    map.regions().into_iter().any(|Region { extent, owner }| {
        let is_blank = !table.iter().any(|it| extent.contains(it.extent.offset));
        matches!(owner, Owner::Extended(_)) && (is_blank || extent.end() > map.bytes)
    })
}

fn examine(disk: &mut dyn Disk, extent: Extent, probe: Probe) -> Result<Holds> {
    let len = extent.end().min(disk.size()).saturating_sub(extent.offset).min(PROBE_BYTES);
    let mut head = vec![0; len as usize];
    let offset = extent.offset.min(disk.size());
    if disk.read_at(offset, &mut head).is_err() {
        head.truncate(PROBE_MIN_BYTES);
        disk.read_with_retries(offset, &mut head)?;
    }
    Ok(probe(&head))
}

fn check(chosen: &Partition, map: &DiskMap, read_only: bool) -> Result<Extent> {
    let (Partition { number, extent, .. }, size) = (chosen, map.bytes);
    // A partition that takes in the footer stops short of it.
    let is_cut_off = extent.end() > size + map.footer_bytes;
    if extent.offset >= size || is_cut_off && !read_only {
        let end = extent.end();
        let advice = if extent.offset < size { "; --read-only reads what is there" } else { "" };
        return Err(Error::invalid(format_args!(
            "the image is truncated: partition {number} ends at {end} bytes, the image at {size}\
             {advice}"
        )));
    }
    let extent =
        if is_cut_off { *extent } else { Extent::between(extent.offset, extent.end().min(size)) };
    let mut regions = map.regions();
    // Another partition is named first, since --read-only does not help against that.
    regions.sort_by_key(|region| !matches!(region.owner, Owner::Partition(_)));
    for region in regions.into_iter().filter(|region| region.extent.overlaps(extent)) {
        let what = match region.owner {
            Owner::Partition(other) if other != *number => {
                format!("partitions {number} and {other} overlap")
            }
            Owner::Mbr | Owner::Record(_) | Owner::Gpt if !read_only => {
                format!("partition {number} overlaps the table; --read-only reads it")
            }
            _ => continue,
        };
        return Err(Error::corrupt(what));
    }
    Ok(extent)
}

/// Cuts an extent that is to be written, so that it reaches into nothing else on the disk.
fn keep_clear(extent: Extent, map: &DiskMap) -> Result<Extent> {
    let mut end = extent.end();
    // Whoever mends a damaged backup will write it there.
    if let Some(Table::Gpt(gpt)) = map.table()
        && extent.offset < gpt.backup_start()
    {
        end = end.min(gpt.backup_start());
    }
    for Region { extent: other, owner } in map.regions() {
        match owner {
            _ if other.offset > extent.offset => end = end.min(other.offset),
            _ if !other.contains(extent.offset) => {}
            Owner::Partition(_) | Owner::Extended(_) => end = end.min(other.end()),
            _ => {
                let offset = extent.offset;
                return Err(Error::invalid(format_args!(
                    "--offset {offset} lies in the partition table"
                )));
            }
        }
    }
    Ok(Extent::between(extent.offset, end))
}

fn list(problem: &str, partitions: &[Partition]) -> Error {
    let listed = partitions.iter().take(LISTED_MAX_PARTITIONS);
    let mut lines: String = listed.map(|partition| format!("\n  {partition}")).collect();
    if partitions.len() > LISTED_MAX_PARTITIONS {
        lines += &format!("\n  and {} more", partitions.len() - LISTED_MAX_PARTITIONS);
    }
    Error::invalid(format_args!("{problem}:{lines}"))
}

#[cfg(test)]
mod tests;
