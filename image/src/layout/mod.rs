//! Where everything lies on a new disk: its table, its loaders and its partitions.
//!
//! Loaders claim their ranges first, since a ROM decides where they go. Then come the partitions, in
//! their order, and last the GPT's array, which makes way for both.

use std::io;

use crate::disk::Disk;
use crate::extent::{ExactSize, Extent};
use crate::map::{Owner, Region};
use crate::table::gpt::{self, GptEntry};
use crate::table::mbr::{self, MbrEntry};
use crate::table::{Guid, SECTOR_BYTES};

/// Of partitions that are not placed by hand, and of the disk's size.
const ALIGNMENT_BYTES: u64 = 1 << 20;
const GPT_ENTRY_BYTES: u64 = gpt::ENTRY_MIN_BYTES as u64;
/// An MBR has four slots. If they are too few, the last leads to the logical partitions.
const MBR_SLOTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Gpt,
    Mbr,
}

/// What is asked of a partition's place. Both numbers are whole sectors.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    /// `None` is behind the partitions before it.
    pub offset: Option<u64>,
    pub len: u64,
}

/// No number in it is above [`DiskLayout::SIZE_MAX`].
#[derive(Clone, Debug)]
pub struct LayoutRequest {
    pub scheme: Scheme,
    pub sector_bytes: u64,
    /// `None` is as large as it needs to be.
    pub disk_bytes: Option<u64>,
    /// `None` is the usual number, or as many as there is room for.
    pub gpt_entries: Option<u64>,
    pub loaders: Vec<Extent>,
    /// At most [`DiskLayout::PARTITIONS_MAX`].
    pub partitions: Vec<Placement>,
    /// The last partition also gets what is left of the disk.
    pub last_takes_rest: bool,
}

/// A part of a request. Loaders and partitions go by their index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Scheme,
    DiskSize,
    GptEntries,
    LoaderOffset(usize),
    PartitionOffset(usize),
}

/// Why a request cannot be met.
#[derive(Clone, Debug)]
pub struct Misfit {
    /// What has to change.
    pub setting: Setting,
    /// It names a value that would work.
    pub cause: String,
}

/// What a new table says beside the places: the disk's id, and an entry for each partition.
#[derive(Clone, Debug)]
pub enum NewTable {
    Gpt(Guid, Vec<GptEntry>),
    Mbr(u32, Vec<MbrEntry>),
}

#[derive(Clone, Debug)]
pub struct DiskLayout {
    pub bytes: u64,
    /// Each with its number, in the order of the request.
    pub partitions: Vec<(u32, Extent)>,
    sector_bytes: u64,
    /// The first array of a GPT.
    array: Extent,
    /// The records of logical partitions.
    records: Vec<Extent>,
    /// No two overlap.
    claimed: Vec<Region>,
}

fn misfit<T>(setting: Setting, cause: String) -> Result<T, Misfit> {
    Err(Misfit { setting, cause })
}

fn overlap(region: Region) -> String {
    let [start, end] = [region.extent.offset, region.extent.end()].map(ExactSize);
    format!("it would overlap {region}, which lies from {start} to {end}")
}

impl DiskLayout {
    /// As many as a usual GPT has entries.
    pub const PARTITIONS_MAX: usize = 128;
    /// Far enough below the largest number that no sum of them overflows.
    pub const SIZE_MAX: u64 = 1 << 50;

    pub fn new(request: &LayoutRequest) -> Result<Self, Misfit> {
        let LayoutRequest { scheme, sector_bytes, .. } = *request;
        let (partitions, records, claimed) = Default::default();
        let array = Extent { offset: 0, len: 0 };
        let mut layout = Self { bytes: 0, partitions, sector_bytes, array, records, claimed };
        layout.claim(Owner::Mbr, Extent::between(mbr::ID_OFFSET as u64, SECTOR_BYTES));
        if scheme == Scheme::Gpt {
            layout.claim(Owner::Gpt, Extent::of_sectors(gpt::FIRST_HEADER, 1, sector_bytes));
        }
        (0..).zip(&request.loaders).try_for_each(|(index, it)| layout.place_loader(index, *it))?;
        let array_bytes =
            request.gpt_entries.unwrap_or(Self::PARTITIONS_MAX as u64) * GPT_ENTRY_BYTES;
        let mut next = match scheme {
            Scheme::Gpt => {
                layout.room(gpt::USUAL_FIRST_ARRAY * sector_bytes, array_bytes, sector_bytes).end()
            }
            Scheme::Mbr => sector_bytes,
        };
        let after_table = next;
        for index in 0..request.partitions.len() {
            next = next.max(layout.place_partition(request, index, next)?.end());
        }
        if scheme == Scheme::Gpt {
            layout.place_array(request, array_bytes, after_table)?;
        }
        layout.set_size(request)?;
        layout.check_extended()?;
        Ok(layout)
    }

    fn claim(&mut self, owner: Owner, extent: Extent) {
        self.claimed.push(Region { extent, owner });
    }

    fn obstacle(&self, extent: Extent) -> Option<Region> {
        let found = self.claimed.iter().filter(|region| region.extent.overlaps(extent));
        found.min_by_key(|region| region.extent.offset).copied()
    }

    /// The first free range of `len` bytes that starts at a multiple of `unit`, from `from` on.
    fn room(&self, from: u64, len: u64, unit: u64) -> Extent {
        let mut extent = Extent { offset: from.next_multiple_of(unit), len };
        while let Some(obstacle) = self.obstacle(extent) {
            extent.offset = obstacle.extent.end().next_multiple_of(unit);
        }
        extent
    }

    fn place_loader(&mut self, index: usize, extent: Extent) -> Result<(), Misfit> {
        let Some(obstacle) = self.obstacle(extent) else {
            self.claim(Owner::Loader, extent);
            return Ok(());
        };
        let free = ExactSize(self.room(extent.offset, extent.len, SECTOR_BYTES).offset);
        let otherwise = match obstacle.owner {
            Owner::Mbr if extent.offset == 0 => format!(", or size = \"{}B\"", mbr::ID_OFFSET),
            Owner::Gpt => ", or table = \"mbr\"".to_owned(),
            _ => String::new(),
        };
        let overlap = overlap(obstacle);
        misfit(
            Setting::LoaderOffset(index),
            format!("{overlap}; offset = \"{free}\" would work{otherwise}"),
        )
    }

    /// `next` is where the table and the partitions so far end.
    fn place_partition(
        &mut self,
        request: &LayoutRequest,
        index: usize,
        next: u64,
    ) -> Result<Extent, Misfit> {
        let Placement { offset, len } = request.partitions[index];
        let is_logical = request.scheme == Scheme::Mbr
            && request.partitions.len() > MBR_SLOTS
            && index >= MBR_SLOTS - 1;
        let number = index as u32 + 1 + u32::from(is_logical);
        // A logical partition has its record before it, and follows the one that leads to it.
        let record_bytes = if is_logical { self.sector_bytes } else { 0 };
        let earliest = match self.partitions.last() {
            Some((_, previous)) if !self.records.is_empty() => previous.end() + record_bytes,
            _ => self.sector_bytes + record_bytes,
        };
        let with_record =
            |offset: u64| Extent::between(offset.saturating_sub(record_bytes), offset + len);
        let free_from = |from: u64| {
            let mut offset = from.max(earliest).next_multiple_of(ALIGNMENT_BYTES);
            while let Some(obstacle) = self.obstacle(with_record(offset)) {
                offset = (obstacle.extent.end() + record_bytes).next_multiple_of(ALIGNMENT_BYTES);
            }
            offset
        };
        let usual = if self.records.is_empty() { next + record_bytes } else { earliest };
        let offset = offset.unwrap_or_else(|| free_from(usual));
        let trouble = match self.obstacle(with_record(offset)) {
            Some(obstacle) if !obstacle.extent.overlaps(Extent { offset, len }) => Some(format!(
                "a logical partition needs a free sector before it, and that belongs to {obstacle}"
            )),
            Some(obstacle) => Some(overlap(obstacle)),
            None if offset < earliest => {
                Some("it must lie behind the entry that leads to it".into())
            }
            None => None,
        };
        if let Some(trouble) = trouble {
            let free = ExactSize(free_from(offset));
            let cause = format!("{trouble}; offset = \"{free}\" would work");
            return misfit(Setting::PartitionOffset(index), cause);
        }
        if is_logical {
            // Other tools leave a whole unit of alignment, and parted needs more than a sector.
            let usual = Extent::between(offset.saturating_sub(ALIGNMENT_BYTES), offset);
            let is_free = usual.offset + record_bytes >= earliest && self.obstacle(usual).is_none();
            let offset = if is_free { usual.offset } else { offset - record_bytes };
            self.records.push(Extent { offset, len: record_bytes });
            self.claim(Owner::Record(Some(number)), Extent { offset, len: record_bytes });
        }
        let extent = Extent { offset, len };
        self.claim(Owner::Partition(number), extent);
        self.partitions.push((number, extent));
        Ok(extent)
    }

    /// The array lies before every partition. If a loader has its usual place, it goes as late as
    /// it can, which leaves the loader room to grow. Only where that fails is it made shorter, since
    /// UEFI asks for 128 entries. `after_table` is an offset before which it would fit.
    fn place_array(
        &mut self,
        request: &LayoutRequest,
        len: u64,
        after_table: u64,
    ) -> Result<(), Misfit> {
        let (sector, count) = (self.sector_bytes, self.partitions.len() as u64);
        if len < count * GPT_ENTRY_BYTES {
            let cause = format!("there are {count} partitions; gpt-entries = {count} would work");
            return misfit(Setting::GptEntries, cause);
        }
        let starts = self.partitions.iter().map(|(_, extent)| extent.offset).zip(0..);
        let (limit, first_index) = starts.min().unwrap_or((after_table, 0));
        let usual = Extent { offset: gpt::USUAL_FIRST_ARRAY * sector, len };
        let moved = self.claimed.iter().filter_map(|region| {
            let offset = region.extent.offset.checked_sub(len)? / sector * sector;
            (offset >= usual.offset).then_some(Extent { offset, len })
        });
        let is_free = |it: &Extent| it.end() <= limit && self.obstacle(*it).is_none();
        let shortened = self.obstacle(usual).filter(|_| request.gpt_entries.is_none());
        let shortened = shortened
            .map(|it| Extent::between(usual.offset, it.extent.offset / sector * sector))
            .filter(|it| it.len >= count * GPT_ENTRY_BYTES);
        let moved = moved.filter(is_free).max_by_key(|it| it.offset);
        let Some(array) = Some(usual).filter(is_free).or(moved).or(shortened) else {
            let own = Owner::Partition(self.partitions[first_index].0);
            self.claimed.retain(|region| region.owner != own);
            let free = self.room(after_table, request.partitions[first_index].len, ALIGNMENT_BYTES);
            let cause = format!(
                "it leaves no room for the GPT's entries; offset = \"{}\" would work",
                ExactSize(free.offset)
            );
            return misfit(Setting::PartitionOffset(first_index), cause);
        };
        self.array = array;
        self.claim(Owner::Gpt, array);
        Ok(())
    }

    fn set_size(&mut self, request: &LayoutRequest) -> Result<(), Misfit> {
        let backup_bytes = match request.scheme {
            Scheme::Gpt => self.array.len.next_multiple_of(self.sector_bytes) + self.sector_bytes,
            Scheme::Mbr => 0,
        };
        let used = self.claimed.iter().map(|region| region.extent.end()).max().unwrap_or(0);
        let ample = (used + backup_bytes).next_multiple_of(ALIGNMENT_BYTES);
        self.bytes = request.disk_bytes.unwrap_or(ample);
        if self.bytes < used + backup_bytes {
            let (given, ample) = (ExactSize(self.bytes), ExactSize(ample));
            let cause =
                format!("the disk's contents do not fit {given}; size = \"{ample}\" would work");
            return misfit(Setting::DiskSize, cause);
        }
        if request.last_takes_rest
            && let Some((number, last)) = self.partitions.pop()
        {
            let rest = Extent::between(last.end(), self.bytes - backup_bytes);
            let end = self.obstacle(rest).map_or(rest.end(), |it| it.extent.offset);
            let end = (end / ALIGNMENT_BYTES * ALIGNMENT_BYTES).max(last.end());
            self.partitions.push((number, Extent::between(last.offset, end)));
        }
        let reach = u64::from(u32::MAX) * self.sector_bytes;
        if request.scheme == Scheme::Mbr && self.partitions.iter().any(|(_, it)| it.end() > reach) {
            let reach = ExactSize(reach + self.sector_bytes);
            let cause =
                format!("an MBR's partitions must end before {reach}; table = \"gpt\" would work");
            return misfit(Setting::Scheme, cause);
        }
        Ok(())
    }

    /// No primary partition may lie between two logical ones.
    fn check_extended(&self) -> Result<(), Misfit> {
        let (Some(first), Some((_, last))) = (self.records.first(), self.partitions.last()) else {
            return Ok(());
        };
        let extended = Region {
            extent: Extent::between(first.offset, last.end()),
            owner: Owner::Extended(MBR_SLOTS as u32),
        };
        let primary = self.partitions.iter().take_while(|it| it.0 < mbr::FIRST_LOGICAL_NUMBER);
        match primary.enumerate().find(|(_, (_, extent))| extent.overlaps(extended.extent)) {
            None => Ok(()),
            Some((index, (_, extent))) => {
                let free = ExactSize(self.room(last.end(), extent.len, ALIGNMENT_BYTES).offset);
                let cause = format!("{}; offset = \"{free}\" would work", overlap(extended));
                misfit(Setting::PartitionOffset(index), cause)
            }
        }
    }

    /// Writes the table, which must be of the request's scheme. It leaves the MBR's boot code alone.
    pub fn write_table(&self, table: &NewTable, disk: &mut dyn Disk) -> io::Result<()> {
        let (sector_bytes, extents) = (self.sector_bytes, self.partitions.iter().map(|it| it.1));
        let patches = match table {
            NewTable::Gpt(id, entries) => {
                let sectors = self.bytes / sector_bytes;
                gpt::create(*id, sectors, sector_bytes, self.array, entries.iter().zip(extents))
            }
            NewTable::Mbr(id, entries) => {
                let partitions: Vec<_> = entries.iter().copied().zip(extents).collect();
                mbr::create(*id, sector_bytes, &partitions, &self.records)
            }
        };
        patches.iter().try_for_each(|patch| disk.write_at(patch.offset, &patch.bytes))
    }
}

#[cfg(test)]
mod tests;
