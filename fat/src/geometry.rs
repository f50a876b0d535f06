//! Where everything lies: reserved sectors, the tables, the root of FAT12 and FAT16, the clusters.

use std::ops::Range;

use keelfs_base::{Error, Result};

use crate::boot::{self, BootSector};
use crate::entry::SLOT_BYTES;
use crate::table::{Cluster, Width};

/// A geometry whose parts are known to fit together. Offsets are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub width: Width,
    pub sector_bytes: u32,
    pub cluster_bytes: u32,
    pub volume_bytes: u64,
    pub tables: u32,
    /// The table that counts. FAT32 can turn mirroring off, and choose another than the first.
    pub active_table: u32,
    pub tables_offset: u64,
    pub table_bytes: u64,
    /// Zero on FAT32.
    pub root_slots: u32,
    /// Only on FAT32, like the next two.
    pub root_cluster: Option<Cluster>,
    pub info_offset: Option<u64>,
    pub backup_offset: Option<u64>,
    pub data_offset: u64,
    pub clusters: u32,
}

impl Geometry {
    pub fn of(sector: &BootSector) -> Result<Self> {
        let bad = |what: &str| Err(Error::corrupt(format_args!("FAT's boot sector {what}")));
        if BootSector::recognize(&sector.0).is_none() {
            return bad("describes no volume");
        }
        let get = |field| u64::from(sector.get(field));
        let either = |short, long| if get(short) == 0 { get(long) } else { get(short) };
        let (sector_bytes, is_fat32) = (get(boot::SECTOR_BYTES), sector.is_fat32());
        let cluster_bytes = get(boot::CLUSTER_SECTORS) * sector_bytes;
        let volume_bytes = either(boot::SECTORS_16, boot::SECTORS_32) * sector_bytes;
        let tables_offset = get(boot::RESERVED_SECTORS) * sector_bytes;
        let table_bytes = either(boot::TABLE_SECTORS_16, boot::TABLE_SECTORS_32) * sector_bytes;
        let root_bytes = (get(boot::ROOT_SLOTS) * SLOT_BYTES as u64).next_multiple_of(sector_bytes);
        let data_offset = tables_offset + get(boot::TABLES) * table_bytes + root_bytes;
        let room = volume_bytes.saturating_sub(data_offset) / cluster_bytes;
        let width = match is_fat32 {
            true => Width::Fat32,
            false if room > Width::Fat12.clusters_max().into() => Width::Fat16,
            false => Width::Fat12,
        };
        // Like Linux, do without the clusters that the table has no entry for.
        let clusters = room.min((table_bytes * 8 / width.bits()).saturating_sub(2));
        if clusters == 0 || clusters > width.clusters_max().into() {
            return bad(&format!("gives {} {clusters} clusters", width.name()));
        }
        if is_fat32 != (root_bytes == 0) {
            return bad("has a root directory that does not suit its type");
        }
        let reserved = |field| {
            Some(get(field) * sector_bytes).filter(|it| is_fat32 && (1..tables_offset).contains(it))
        };
        let is_mirrored = !is_fat32 || get(boot::MIRRORING) & 0x80 == 0;
        let geometry = Self {
            width,
            sector_bytes: sector_bytes as u32,
            cluster_bytes: cluster_bytes as u32,
            volume_bytes,
            tables: sector.get(boot::TABLES),
            active_table: if is_mirrored { 0 } else { sector.get(boot::MIRRORING) & 0xf },
            tables_offset,
            table_bytes,
            root_slots: sector.get(boot::ROOT_SLOTS),
            root_cluster: is_fat32.then(|| Cluster(sector.get(boot::ROOT_CLUSTER))),
            info_offset: reserved(boot::INFO_SECTOR),
            backup_offset: reserved(boot::BACKUP_SECTOR)
                .filter(|it| Some(*it) != reserved(boot::INFO_SECTOR)),
            data_offset,
            clusters: clusters as u32,
        };
        if is_fat32 && get(boot::VERSION) != 0 {
            return Err(Error::unsupported("this is a version of FAT32 that keelfs does not know"));
        }
        if geometry.active_table >= geometry.tables {
            return bad("chooses a table that it does not have");
        }
        if geometry.root_cluster.is_some_and(|root| !geometry.has(root)) {
            return bad("puts the root directory outside the volume");
        }
        Ok(geometry)
    }

    /// The numbers of all clusters.
    pub fn cluster_numbers(&self) -> Range<u32> {
        Cluster::FIRST.0..Cluster::FIRST.0 + self.clusters
    }

    pub fn has(&self, cluster: Cluster) -> bool {
        self.cluster_numbers().contains(&cluster.0)
    }

    pub fn table_offset(&self, table: u32) -> u64 {
        self.tables_offset + u64::from(table) * self.table_bytes
    }

    /// Where the tables end, and the root of FAT12 and FAT16 starts.
    pub fn root_offset(&self) -> u64 {
        self.table_offset(self.tables)
    }

    /// `cluster` is one of the volume's, or the one after the last.
    pub fn cluster_offset(&self, cluster: Cluster) -> u64 {
        self.data_offset + u64::from(cluster.0 - Cluster::FIRST.0) * u64::from(self.cluster_bytes)
    }

    pub fn cluster_at(&self, offset: u64) -> Option<Cluster> {
        let index = offset.checked_sub(self.data_offset)? / u64::from(self.cluster_bytes);
        (index < self.clusters.into()).then(|| Cluster(Cluster::FIRST.0 + index as u32))
    }

    /// Where the last cluster ends. Nothing uses the rest of the volume.
    pub fn data_end(&self) -> u64 {
        self.cluster_offset(Cluster(self.cluster_numbers().end))
    }

    /// How many clusters hold so many bytes.
    pub fn clusters_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.cluster_bytes.into())
    }
}
