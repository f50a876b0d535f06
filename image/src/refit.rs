//! Making a volume's partition, and its file, fit another size.
//!
//! [`Room::plan`] holds every range that is to change against the [map](crate::map), and writes
//! nothing. Only lengths in the table change. Each step of [`Refit::write_table`] leaves a table
//! that can be read, so a partition can grow before its volume does.

use keelfs_base::{Errno, Error, Result, spelled};

use crate::disk::Disk;
use crate::extent::Extent;
use crate::layer::ANY_BYTES;
use crate::map::{DiskMap, Owner, Region, Storage};
use crate::table::gpt::{Gpt, Place};
use crate::table::{Patch, Table};

/// A disk that is cut ends on one of these, as cloud providers and flashers expect.
pub const DISK_GRAIN_BYTES: u64 = 1 << 20;

/// A volume's place on its disk.
pub struct Room<'a> {
    map: &'a DiskMap,
    volume: Extent,
    /// Its partition, or else all that lies before the next thing on the disk.
    present: Extent,
    /// The partition's number.
    number: Option<u32>,
    /// The first thing behind it that cannot make way.
    neighbour: Option<Region>,
    /// Data that no partition holds may be overwritten and cut off.
    takes_unclaimed: bool,
}

/// What the volume is to get.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// At least so many bytes. Nothing gets shorter.
    AtLeast(u64),
    /// No more than so many. The rest of its partition is given up, and so is the file's.
    Only(u64),
}

/// The sizes and the table that a resize ends with.
pub struct Refit {
    pub file_bytes: u64,
    /// All that the volume may write to.
    pub extent: Extent,
    /// Whether the table gives the partition another length.
    pub changes_partition: bool,
    /// Why the file is longer than the volume needs, if it would otherwise be cut.
    pub keeps_length: Option<String>,
    /// What lies behind the volume from here on is to stay.
    pub kept_from: u64,
    /// What the partition gives up, and the file keeps. Data there would stop a later growth.
    slack: Extent,
    /// A flush follows each step.
    steps: Vec<Vec<Patch>>,
}

impl<'a> Room<'a> {
    /// `volume` is what the file system takes up now.
    pub fn new(map: &'a DiskMap, volume: Extent, takes_unclaimed: bool) -> Result<Self> {
        let own = match volume.offset {
            // Whatever table such a disk seems to have, it does not describe this volume.
            0 => None,
            _ if map.partitions()?.is_empty() => None,
            offset => Some(map.partition_at(offset).ok_or_else(|| {
                Error::invalid(
                    "the volume is not one of the image's partitions, so its room is unknown",
                )
            })?),
        };
        if own.is_some() && matches!(map.table(), Some(Table::Gpt(gpt)) if gpt.is_hybrid) {
            return Err(Error::unsupported("keelfs cannot change a hybrid MBR"));
        }
        let (number, present) = (own.map(|it| it.number), own.map_or(volume, |it| it.extent));
        let mut room = Self { map, volume, present, number, neighbour: None, takes_unclaimed };
        room.neighbour = map.regions().into_iter().find(|region| {
            let is_real = own.is_some() || region.extent.offset <= map.bytes;
            is_real && region.extent.offset >= present.end() && !room.makes_way(region.owner)
        });
        if own.is_none() {
            room.present.len = room.max_bytes();
        }
        Ok(room)
    }

    /// The partition's table, if the volume is in one.
    fn table(&self) -> Option<(&'a Table, u32)> {
        self.map.table().zip(self.number)
    }

    fn gpt(&self) -> Option<&'a Gpt> {
        let (Table::Gpt(gpt), _) = self.table()? else { return None };
        Some(gpt)
    }

    /// Whether this is the partition, or follows when the partition changes.
    fn makes_way(&self, owner: Owner) -> bool {
        match (owner, self.table()) {
            (Owner::Partition(other), Some((_, own))) => other == own,
            (Owner::Extended(other), Some((Table::Mbr(mbr), own))) => {
                mbr.parent(own) == Some(other)
            }
            (Owner::BackupGpt, Some(_)) => true,
            _ => false,
        }
    }

    /// Whether the volume and the backup GPT may have a region behind the partition's start.
    fn may_take(&self, region: Region) -> bool {
        let is_last = |extent: Extent| self.last_end() <= extent.offset;
        match region.owner {
            Owner::Unclaimed => {
                self.takes_unclaimed
                    || self.map.storage == Storage::Device && is_last(region.extent)
            }
            // A table that a volume has been made over is stale.
            _ if self.number.is_none() => {
                region.extent.overlaps(self.volume) || region.extent.offset > self.map.bytes
            }
            owner => self.makes_way(owner),
        }
    }

    /// Where the last partition ends.
    fn last_end(&self) -> u64 {
        let partitions = self.table().map_or(&[][..], |(table, _)| table.partitions());
        partitions.iter().map(|it| it.extent.end()).max().unwrap_or(0)
    }

    fn backup_bytes(&self) -> u64 {
        self.gpt().map_or(0, Gpt::copy_bytes)
    }

    fn sector_bytes(&self) -> u64 {
        self.table().map_or(1, |(table, _)| table.sector_bytes())
    }

    fn is_plain_file(&self) -> bool {
        self.map.storage == Storage::File && self.map.footer_bytes == 0
    }

    /// The most that the table can say, however large the disk is.
    fn table_max_bytes(&self) -> u64 {
        match self.table() {
            Some((Table::Mbr(mbr), _)) => mbr.max_end().saturating_sub(self.present.offset),
            _ => ANY_BYTES,
        }
    }

    /// The most that the volume can take of the disk as it is, by the table.
    pub fn max_bytes(&self) -> u64 {
        let whole = self.map.bytes - self.map.bytes % self.sector_bytes();
        let end = whole.saturating_sub(self.backup_bytes());
        let end = self.neighbour.map_or(end, |next| next.extent.offset.min(end));
        end.saturating_sub(self.present.offset).min(self.table_max_bytes()).max(self.present.len)
    }

    /// Refuses a size that the table or the storage rules out, and names the largest that works.
    pub fn check(&self, disk: &mut dyn Disk, bytes: u64) -> Result<()> {
        let room = self.max_bytes();
        let (why, most) = match self.neighbour {
            _ if bytes <= room => return Ok(()),
            Some(next) => (format!("{next} is in the way"), room),
            None if !self.is_plain_file() => {
                ("keelfs can enlarge only a raw image in a file".to_owned(), room)
            }
            None if bytes <= self.table_max_bytes() => return Ok(()),
            None => ("the image cannot hold that much".to_owned(), self.table_max_bytes()),
        };
        Err(self.refusal(disk, &why, most))
    }

    /// Names `most`, or less if something else is in the way of that.
    fn refusal(&self, disk: &mut dyn Disk, why: &str, mut most: u64) -> Error {
        let Extent { offset, len: present } = self.present;
        let usable = self.gpt().map_or(0, Gpt::usable_end).saturating_sub(offset);
        // Each round meets an obstacle further in front: at the end of the disk, then on the way.
        for _ in 0..3 {
            most -= most % self.sector_bytes().max(1024);
            let Ok(Err(obstacle)) = self.try_plan(disk, Need::AtLeast(most)) else { break };
            let before = obstacle.extent.offset.saturating_sub(offset);
            most = if before < most { before } else { usable.min(most) }.max(present);
        }
        Error::new(Errno::ENOSPC, format_args!("{why}; the largest size is {}", spelled(most)))
    }

    pub fn plan(&self, disk: &mut dyn Disk, need: Need) -> Result<Refit> {
        let (Need::AtLeast(bytes) | Need::Only(bytes)) = need;
        self.check(disk, bytes)?;
        self.try_plan(disk, need)?.map_err(|obstacle| {
            let why = match obstacle.owner {
                Owner::Unclaimed if obstacle.extent.offset < self.present.offset => {
                    return Error::invalid(format_args!(
                        "the first copy of its GPT is damaged, and {obstacle} lies in its place; \
                         if that is a boot loader, `sgdisk -j` moves the GPT's entries behind it"
                    ));
                }
                Owner::Unclaimed => format!("{obstacle} is in the way, and --force overwrites it"),
                _ => format!("{obstacle} is in the way"),
            };
            self.refusal(disk, &why, bytes)
        })
    }

    /// The inner error is what is in the way.
    fn try_plan(&self, disk: &mut dyn Disk, need: Need) -> Result<Planned<Refit>> {
        let Self { map, present, .. } = *self;
        let len = match need {
            Need::AtLeast(bytes) => bytes.max(present.len),
            Need::Only(bytes) => bytes,
        };
        let end = present.offset + len.next_multiple_of(self.sector_bytes());
        let gained = Extent::between(present.end(), end);
        if let Some(obstacle) = map.obstacle(disk, gained, |it| self.may_take(it))? {
            return Ok(Err(obstacle));
        }
        // A partition's own contents are the volume's to give up. The rest of a bare file is not.
        let behind = if self.number.is_some() { present.end() } else { self.volume.end() };
        let (mut disk_bytes, mut keeps_length) = (map.bytes, None);
        let (needed, mut slack) = (end + self.backup_bytes(), Extent::between(end, end));
        if self.is_plain_file() && self.neighbour.is_none() {
            let rest = Extent::between(behind, map.bytes);
            match need {
                _ if needed >= map.bytes => disk_bytes = needed,
                Need::AtLeast(_) => {}
                Need::Only(_) => match map.obstacle(disk, rest, |it| self.may_take(it))? {
                    Some(data) => keeps_length = Some(format!("there is {data}")),
                    None if self.number.is_some() => {
                        disk_bytes = needed.next_multiple_of(DISK_GRAIN_BYTES).min(map.bytes);
                        slack = Extent::between(end, disk_bytes.min(present.end()));
                    }
                    None => disk_bytes = needed,
                },
            }
        }
        let changes_partition = self.number.is_some() && end != present.end();
        let steps = match self.table() {
            None => Vec::new(),
            Some((Table::Mbr(mbr), number)) => {
                let cut_to = (disk_bytes < map.bytes).then_some(disk_bytes / self.sector_bytes());
                let patches = mbr.set_end(disk, number, end / self.sector_bytes(), cut_to)?;
                patches.into_iter().map(|patch| vec![patch]).collect()
            }
            Some((Table::Gpt(gpt), number)) => {
                let needs_writing = changes_partition || disk_bytes != map.bytes;
                match self.plan_gpt(disk, gpt, number, end, &mut disk_bytes) {
                    Ok(Ok(steps)) => steps,
                    // Mending a table that is right as it stands is only worth trying.
                    _ if !needs_writing => {
                        disk_bytes = map.bytes;
                        Vec::new()
                    }
                    Ok(Err(obstacle)) => return Ok(Err(obstacle)),
                    Err(error) => return Err(error),
                }
            }
        };
        let kept_from = if matches!(need, Need::Only(_)) { behind } else { self.volume.end() };
        let file_bytes = disk_bytes + map.footer_bytes;
        Ok(Ok(Refit {
            file_bytes,
            extent: Extent::between(present.offset, end),
            changes_partition,
            keeps_length,
            kept_from,
            slack,
            steps,
        }))
    }

    /// `disk_bytes` grows if the backup needs room at the end.
    fn plan_gpt(
        &self,
        disk: &mut dyn Disk,
        gpt: &Gpt,
        number: u32,
        end: u64,
        disk_bytes: &mut u64,
    ) -> Result<Planned<Vec<Vec<Patch>>>> {
        let place = self.place_backup(gpt, end, disk_bytes)?;
        let [backup, first] = gpt.set_end(number, end / self.sector_bytes(), place);
        for patch in &backup {
            if let Some(it) = self.map.obstacle(disk, patch.extent(), |it| self.may_take(it))? {
                return Ok(Err(it));
            }
        }
        for patch in &first {
            if let Some(it) =
                self.map.obstacle(disk, patch.extent(), |it| it.owner == Owner::Gpt)?
            {
                return Ok(Err(it));
            }
        }
        let mut last = Vec::new();
        if place == gpt.place_at_end(*disk_bytes) {
            last.extend(gpt.protect(disk, *disk_bytes)?);
        }
        if place != gpt.backup_place() {
            // The old backup would mislead a search for lost tables.
            let new_start = gpt.extents(place)[0].offset;
            for old in gpt.whole_backup().into_iter().flatten() {
                let Extent { offset, len } = Extent::between(old.offset, old.end().min(new_start));
                last.extend((len > 0).then(|| Patch { offset, bytes: vec![0; len as usize] }));
            }
        }
        Ok(Ok(vec![backup.into(), first.into(), last]))
    }

    /// The backup stays where it is if it can, and otherwise ends the disk.
    fn place_backup(&self, gpt: &Gpt, end: u64, disk_bytes: &mut u64) -> Result<Place> {
        let is_last = self.last_end() == self.present.end();
        let last_end = if is_last { end } else { self.last_end().max(end) };
        let fits = |place, disk_bytes| {
            let [array, header] = gpt.extents(place);
            last_end <= array.offset && array.end() <= header.offset && header.end() <= disk_bytes
        };
        if *disk_bytes == self.map.bytes && fits(gpt.backup_place(), *disk_bytes) {
            return Ok(gpt.backup_place());
        }
        if !fits(gpt.place_at_end(*disk_bytes), *disk_bytes) {
            if !self.is_plain_file() || last_end > self.map.bytes {
                let cause = "the image is truncated, and has no room for the backup of its GPT";
                return Err(Error::new(Errno::ENOSPC, cause));
            }
            *disk_bytes = last_end + gpt.copy_bytes();
        }
        Ok(gpt.place_at_end(*disk_bytes))
    }
}

type Planned<T> = std::result::Result<T, Region>;

impl Refit {
    /// Makes the table say the new size, durably. `disk` is the whole disk at its new size.
    /// Bytes that are there already are written too, so that the host's file has them mapped.
    pub fn write_table(&self, disk: &mut dyn Disk) -> Result<()> {
        if self.slack.len > 0 {
            disk.discard(self.slack.offset, self.slack.len)?;
        }
        for step in self.steps.iter().filter(|step| !step.is_empty()) {
            step.iter().try_for_each(|patch| disk.write_at(patch.offset, &patch.bytes))?;
            disk.flush()?;
        }
        Ok(())
    }
}
