//! Who owns each range of a disk.
//!
//! A disk is read once into a [`DiskMap`]. Whoever wants to write outside a volume, to make a
//! volume larger or to make the disk shorter, first asks [`DiskMap::obstacle`] about that range.

use std::fmt;

use keelfs_base::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::extent::Extent;
use crate::table::{MAX_PARTITIONS, Partition, SECTOR_BYTES, Table};

/// Where holes cannot be told, only this much at each end of a range is searched for data.
const SEARCH_MAX_BYTES: u64 = 128 << 20;
const SEARCH_STEP_BYTES: u64 = 256 << 10;

/// What holds a disk. It decides what the bytes that no table claims can mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Storage {
    /// It was zeros once, so any data was put there for a reason.
    File,
    /// The same, but its holes cannot be told.
    Vm,
    /// A block device or an NBD export. Behind the last partition lies its earlier life.
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Mbr,
    /// The record of a logical partition, or one that only leads to the next.
    Record(Option<u32>),
    /// It encloses records, partitions and unclaimed bytes.
    Extended(u32),
    Gpt,
    BackupGpt,
    Partition(u32),
    VhdFooter,
    /// On a disk that is being laid out: what is to lie outside the partitions.
    Loader,
    /// Bytes that are not zeros and that no table claims: a boot loader, perhaps.
    Unclaimed,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Region {
    pub(crate) extent: Extent,
    pub(crate) owner: Owner,
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.owner {
            Owner::Mbr => f.write_str("the MBR"),
            Owner::Partition(number) | Owner::Record(Some(number)) => {
                write!(f, "partition {number}")
            }
            Owner::Record(None) => f.write_str("a record of the extended partition"),
            Owner::Extended(number) => write!(f, "the extended partition {number}"),
            Owner::Gpt => f.write_str("the GPT"),
            Owner::BackupGpt => f.write_str("the backup GPT"),
            Owner::VhdFooter => f.write_str("the footer of the VHD"),
            Owner::Loader => f.write_str("a loader"),
            Owner::Unclaimed => {
                write!(f, "data at offset {} that no partition holds", self.extent.offset)
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskMap {
    /// Without the footer.
    pub(crate) bytes: u64,
    pub(crate) footer_bytes: u64,
    pub(crate) storage: Storage,
    device_sector_bytes: u64,
    /// An error if there is one, but it cannot be read.
    table: Result<Option<Table>>,
    /// What such a table may mean.
    guesses: Vec<Table>,
}

impl DiskMap {
    /// `disk` ends where its footer begins.
    pub fn read(
        disk: &mut dyn Disk,
        storage: Storage,
        device_sector_bytes: u64,
        footer_bytes: u64,
    ) -> Self {
        let table = Table::read(disk, device_sector_bytes);
        let guesses = if table.is_err() { Table::guess(disk) } else { Vec::new() };
        Self { bytes: disk.size(), footer_bytes, storage, device_sector_bytes, table, guesses }
    }

    pub(crate) fn without_table(
        bytes: u64,
        storage: Storage,
        device_sector_bytes: u64,
        footer_bytes: u64,
    ) -> Self {
        Self {
            bytes,
            footer_bytes,
            storage,
            device_sector_bytes,
            table: Ok(None),
            guesses: Vec::new(),
        }
    }

    pub(crate) fn table(&self) -> Option<&Table> {
        self.table.as_ref().ok()?.as_ref()
    }

    /// Those that Linux would see. Empty if there is no table.
    pub fn partitions(&self) -> Result<&[Partition]> {
        let table = self.table.as_ref().map_err(Error::clone)?;
        let all = table.as_ref().map_or(&[][..], Table::partitions);
        Ok(&all[..all.partition_point(|partition| partition.number <= MAX_PARTITIONS)])
    }

    /// The partition that starts here, or that may if the table is in doubt.
    pub(crate) fn partition_at(&self, offset: u64) -> Option<&Partition> {
        self.possible_partitions().find(|partition| partition.extent.offset == offset)
    }

    /// Whether its table lists one, in any way that it can be read.
    pub fn may_have_partitions(&self) -> bool {
        self.possible_partitions().next().is_some()
    }

    pub(crate) fn possible_partitions(&self) -> impl Iterator<Item = &Partition> {
        self.table().into_iter().chain(&self.guesses).flat_map(Table::partitions)
    }

    /// `mbr` or `gpt`.
    pub fn table_name(&self) -> Option<&'static str> {
        self.table().map(|table| if matches!(table, Table::Mbr(_)) { "mbr" } else { "gpt" })
    }

    /// The disk's id, as blkid spells it.
    pub fn id(&self) -> Option<String> {
        match self.table()? {
            Table::Mbr(mbr) => mbr.id(),
            Table::Gpt(gpt) => Some(gpt.id()),
        }
    }

    /// What is wrong with a table that can still be read.
    pub fn trouble(&self) -> Option<&str> {
        let Table::Gpt(gpt) = self.table()? else { return None };
        gpt.trouble.as_deref()
    }

    /// Where the chain of logical partitions goes on past the disk's end.
    pub fn lost_record(&self) -> Option<u64> {
        let Table::Mbr(mbr) = self.table()? else { return None };
        mbr.linked_records().find(|offset| offset + SECTOR_BYTES > self.bytes)
    }

    /// The largest sectors that a volume at `offset` has to allow for: the device's, the table's,
    /// or those with which a table that is in doubt has a partition there.
    pub fn sector_bytes_at(&self, offset: u64) -> u64 {
        let fits = |table: &&Table| table.partitions().iter().any(|it| it.extent.offset == offset);
        let tables = self.table().into_iter().chain(self.guesses.iter().filter(fits));
        tables.map(Table::sector_bytes).fold(self.device_sector_bytes, u64::max)
    }

    /// All that the table and a footer claim, in the order of the disk.
    pub(crate) fn regions(&self) -> Vec<Region> {
        let mut regions = Vec::new();
        let mut add = |owner, extent| regions.push(Region { extent, owner });
        if let Some(table) = self.table() {
            add(Owner::Mbr, Extent { offset: 0, len: SECTOR_BYTES });
            table.partitions().iter().for_each(|it| add(Owner::Partition(it.number), it.extent));
            match table {
                Table::Mbr(mbr) => {
                    mbr.extended().for_each(|(number, it)| add(Owner::Extended(number), it));
                    mbr.records().for_each(|(number, it)| add(Owner::Record(number), it));
                }
                Table::Gpt(gpt) => {
                    gpt.whole_first().into_iter().flatten().for_each(|it| add(Owner::Gpt, it));
                    let backup = gpt.whole_backup().into_iter().flatten();
                    backup.for_each(|it| add(Owner::BackupGpt, it));
                }
            }
        }
        if self.footer_bytes > 0 {
            add(Owner::VhdFooter, Extent { offset: self.bytes, len: self.footer_bytes });
        }
        regions.sort_by_key(|region| region.extent.offset);
        regions
    }

    /// Whether another partition, or the table, claims some of a partition's bytes. One that starts
    /// the disk may have the MBR in its boot sector.
    pub fn is_shared(&self, partition: &Partition) -> bool {
        let is_other = |region: &Region| match region.owner {
            Owner::Partition(number) => number != partition.number,
            Owner::Mbr | Owner::Extended(_) | Owner::VhdFooter => false,
            _ => true,
        };
        self.regions().iter().any(|it| is_other(it) && it.extent.overlaps(partition.extent))
    }

    /// The first thing in `range` that is not the caller's. `is_own` is also asked about
    /// [`Owner::Unclaimed`], and the disk is searched only if it says no.
    pub(crate) fn obstacle(
        &self,
        disk: &mut dyn Disk,
        range: Extent,
        is_own: impl Fn(Region) -> bool,
    ) -> Result<Option<Region>> {
        let mut regions = self.regions();
        regions.retain(|region| region.extent.overlaps(range));
        let mut search = |start, end: u64| {
            let extent = Extent::between(start, end.min(self.bytes));
            let unclaimed = |extent| Region { extent, owner: Owner::Unclaimed };
            if extent.len == 0 || is_own(unclaimed(extent)) {
                return Ok(None);
            }
            self.find_data(disk, extent).map(|found| found.map(unclaimed))
        };
        let mut next = range.offset;
        for region in regions {
            if let Some(data) = search(next, region.extent.offset)? {
                return Ok(Some(data));
            }
            if !is_own(region) {
                return Ok(Some(region));
            }
            let encloses = matches!(region.owner, Owner::Extended(_));
            next = next.max(if encloses { region.extent.offset } else { region.extent.end() });
        }
        search(next, range.end())
    }

    /// The first sector of `range` that holds neither zeros nor what is left of the GPT.
    fn find_data(&self, disk: &mut dyn Disk, range: Extent) -> Result<Option<Extent>> {
        let is_long = self.storage != Storage::File && range.len > 2 * SEARCH_MAX_BYTES;
        let skipped = match is_long {
            true => range.offset + SEARCH_MAX_BYTES..range.end() - SEARCH_MAX_BYTES,
            false => 0..0,
        };
        let is_blank = |sector: &[u8]| {
            sector == &[0; SECTOR_BYTES as usize][..sector.len()]
                || matches!(self.table(), Some(Table::Gpt(gpt)) if gpt.recognises(sector))
        };
        let (mut offset, mut buffer) = (range.offset, vec![0; SEARCH_STEP_BYTES as usize]);
        loop {
            offset = if skipped.contains(&offset) { skipped.end } else { disk.next_data(offset) };
            if offset >= range.end() {
                return Ok(None);
            }
            let bytes = &mut buffer[..(range.end() - offset).min(SEARCH_STEP_BYTES) as usize];
            disk.read_with_retries(offset, bytes)?;
            for sector in bytes.chunks(SECTOR_BYTES as usize) {
                if !is_blank(sector) {
                    return Ok(Some(Extent { offset, len: sector.len() as u64 }));
                }
                offset += sector.len() as u64;
            }
        }
    }
}
