//! Writing an empty volume.

use std::io;

use keelfs_image::Disk;

use crate::boot::{self, BootSector, InfoSector};
use crate::entry::{SLOT_BYTES, Slot};
use crate::plan::{FAT32_BACKUP_SECTOR, FAT32_INFO_SECTOR, Plan};
use crate::table::{Cluster, Link, Width};

const FIXED_DISK: u32 = 0xf8;
/// blkid finds the signatures of other file systems this far in.
const SIGNATURES_BYTES: u64 = 68 << 10;

impl Plan {
    /// Writes the volume at the start of `disk`. Nothing needs to be durable on return.
    ///
    /// The tables and the root are zeroed even on a blank disk. A copy by block map leaves holes
    /// out, and a card's old bytes would then be read as entries.
    pub fn write(&self, disk: &mut dyn Disk) -> io::Result<()> {
        let (geometry, width) = (&self.geometry, self.geometry.width);
        let root_clusters = u32::from(geometry.root_cluster.is_some());
        let first_free = Cluster(Cluster::FIRST.0 + root_clusters);
        disk.zero(0, geometry.cluster_offset(first_free).max(SIGNATURES_BYTES).min(self.bytes()))?;

        let mut table = [0; boot::BYTES];
        width.set_value(Cluster(0), &mut table, !0xff | FIXED_DISK);
        for cluster in (1..first_free.0).map(Cluster) {
            width.set_link(cluster, &mut table[width.offset(cluster) as usize..], Link::End);
        }
        (0..geometry.tables).try_for_each(|it| disk.write_at(geometry.table_offset(it), &table))?;
        if let Some(label) = self.options.label {
            let mut root = [0; boot::BYTES];
            root[..SLOT_BYTES].copy_from_slice(&Slot::for_label(label, self.options.now).0);
            disk.write_at(geometry.root_offset(), &root)?;
        }
        let mut info = InfoSector::new();
        info.set_free_clusters(Some(geometry.clusters - root_clusters));
        info.set_cursor(Cluster::FIRST.0);
        for start in geometry.backup_offset.into_iter().chain([0]) {
            if let Some(offset) = geometry.info_offset {
                disk.write_at(start + offset, &info.0)?;
            }
            disk.write_at(start, &self.boot_sector().0)?;
        }
        Ok(())
    }

    pub(crate) fn boot_sector(&self) -> BootSector {
        let (geometry, options) = (&self.geometry, &self.options);
        let in_sectors = |bytes: u64| bytes / u64::from(geometry.sector_bytes);
        let (sectors, is_fat32) = (in_sectors(self.bytes()), geometry.width == Width::Fat32);
        // The AM335x boots from no other geometry. Without a partition it does not boot anyway, and
        // older mtools want whole tracks.
        let track_sectors = match options.offset_bytes {
            0 => [63, 32, 16, 8, 4, 2].into_iter().find(|it| sectors % it == 0).unwrap_or(1),
            _ => 63,
        };
        let hidden = u32::try_from(in_sectors(options.offset_bytes)).unwrap_or(0);
        let is_small = !is_fat32 && sectors <= u16::MAX.into();
        let table_field = if is_fat32 { boot::TABLE_SECTORS_32 } else { boot::TABLE_SECTORS_16 };
        let mut fields = vec![
            (boot::SECTOR_BYTES, geometry.sector_bytes.into()),
            (boot::CLUSTER_SECTORS, in_sectors(geometry.cluster_bytes.into())),
            (boot::RESERVED_SECTORS, in_sectors(geometry.tables_offset)),
            (boot::TABLES, geometry.tables.into()),
            (boot::ROOT_SLOTS, geometry.root_slots.into()),
            (if is_small { boot::SECTORS_16 } else { boot::SECTORS_32 }, sectors),
            (boot::MEDIA, FIXED_DISK.into()),
            (table_field, in_sectors(geometry.table_bytes)),
            (boot::TRACK_SECTORS, track_sectors),
            (boot::HEADS, 255),
            (boot::HIDDEN_SECTORS, hidden.into()),
        ];
        if is_fat32 {
            fields.extend([
                (boot::ROOT_CLUSTER, Cluster::FIRST.0.into()),
                (boot::INFO_SECTOR, FAT32_INFO_SECTOR),
                (boot::BACKUP_SECTOR, FAT32_BACKUP_SECTOR),
            ]);
        }
        let mut sector = BootSector::new(geometry.width, options.serial);
        fields.into_iter().for_each(|(field, value)| field.set(&mut sector.0, value as u32));
        sector.set_label(options.label);
        sector
    }
}
