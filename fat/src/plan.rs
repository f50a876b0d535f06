//! From a size, or from the measure of a tree, to the geometry of a new volume.

use keelfs_base::{Errno, Error, Result, Timestamp};

use crate::boot::Serial;
use crate::entry::SLOT_BYTES;
use crate::geometry::Geometry;
use crate::measure::{CLUSTER_BYTES, Measure};
use crate::name::Label;
use crate::table::{Cluster, Width};

pub(crate) const TABLES: u32 = 2;
/// Drivers disagree about the type of a volume whose count of clusters is this near to a limit.
const LIMIT_MARGIN: u32 = 16;
/// What boot loaders expect. Alignment comes from padding the tables and the root instead.
const FAT32_RESERVED_SECTORS: u64 = 32;
pub(crate) const FAT32_INFO_SECTOR: u64 = 1;
pub(crate) const FAT32_BACKUP_SECTOR: u64 = 6;
const USUAL_ROOT_SLOTS: u32 = 512;
/// The field has 16 bits, and the padding must fit.
const ROOT_SLOTS_MAX: u32 = 65_280;
/// A page of memory, and of flash.
const PAGE_BYTES: u64 = 4096;
/// A Pi does not boot from a volume that is exactly full.
const SPARE_CLUSTERS: u64 = 16;
const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// `None` chooses by the size.
    pub width: Option<Width>,
    pub cluster_bytes: Option<u32>,
    /// The disk's own. Firmware does not see a volume that has another.
    pub sector_bytes: u32,
    /// Where the volume starts on its disk, which boot code must know.
    pub offset_bytes: u64,
    /// The root of FAT12 and FAT16 cannot grow. It gets at least this many slots, and 512.
    pub root_slots: u32,
    pub label: Option<Label>,
    pub serial: Serial,
    /// The time of the label's entry.
    pub now: Timestamp,
}

/// A volume that is ready to be [written](Self::write).
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub(crate) options: Options,
    pub(crate) geometry: Geometry,
}

impl Plan {
    /// The volume takes every whole sector of `bytes`, as TI's ROMs demand.
    pub fn new(options: Options, bytes: u64) -> Result<Self> {
        options.validate()?;
        options.fit(bytes).ok_or_else(|| options.explain_misfit(bytes))
    }

    /// The smallest volume, give or take, that holds a tree and has `free_bytes(its size)` left.
    pub fn for_tree(
        mut options: Options,
        tree: &Measure,
        free_bytes: impl Fn(u64) -> u64,
    ) -> Result<Self> {
        options.root_slots = options.root_slots.max(tree.root_slots);
        options.validate()?;
        let holds_tree = |plan: &Self| {
            let Geometry { cluster_bytes, clusters, volume_bytes, .. } = plan.geometry;
            let free = plan.geometry.clusters_for(free_bytes(volume_bytes)).max(SPARE_CLUSTERS);
            tree.clusters(cluster_bytes).saturating_add(free) <= clusters.into()
        };
        options.sizes().filter_map(|bytes| options.fit(bytes)).find(holds_tree).ok_or_else(|| {
            Error::new(Errno::EFBIG, format_args!("no {} volume is that large", options.name()))
        })
    }

    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub fn bytes(&self) -> u64 {
        self.geometry.volume_bytes
    }
}

impl Options {
    fn name(&self) -> &'static str {
        self.width.map_or("fat", Width::name)
    }

    fn validate(&self) -> Result<()> {
        let sector_bytes = self.sector_bytes;
        if !matches!(sector_bytes, 512 | 1024 | 2048 | 4096) {
            return Err(Error::invalid(format_args!("FAT has no sectors of {sector_bytes} bytes")));
        }
        if self.cluster_bytes.is_some_and(|it| !CLUSTER_BYTES.contains(&it) || it < sector_bytes) {
            return Err(Error::invalid(format_args!(
                "the size of a cluster is a power of two from {sector_bytes} to 65536"
            )));
        }
        if self.root_slots > ROOT_SLOTS_MAX && self.width.is_some_and(|it| it != Width::Fat32) {
            let name = self.name();
            let cause = format_args!("the root of {name} has at most {ROOT_SLOTS_MAX} slots");
            return Err(Error::invalid(cause));
        }
        Ok(())
    }

    /// Round sizes up to the greatest, each less than 1% above the last where that is a step.
    fn sizes(&self) -> impl Iterator<Item = u64> + use<> {
        let most = u64::from(u32::MAX) * u64::from(self.sector_bytes);
        let next = |bytes: &u64| {
            let step = if *bytes < 16 * MIB { MIB / 16 } else { MIB };
            Some((bytes + bytes / 256 + 1).next_multiple_of(step))
        };
        std::iter::successors(Some(MIB / 16), next).take_while(move |bytes| *bytes <= most)
    }

    fn explain_misfit(&self, bytes: u64) -> Error {
        let fitting: Vec<_> = self.sizes().filter(|bytes| self.fit(*bytes).is_some()).collect();
        let spell = |bytes: u64| match bytes % MIB {
            0 => format!("{}M", bytes / MIB),
            _ => format!("{}K", bytes >> 10),
        };
        let clusters = self.cluster_bytes.map(|it| format!(" with clusters of {it} bytes"));
        let what = format!("{}{}", self.name(), clusters.unwrap_or_default());
        Error::invalid(match (fitting.iter().find(|size| **size > bytes), fitting.last()) {
            (Some(&enough), _) => {
                format!("{bytes} bytes are too few for {what}; {} would do", spell(enough))
            }
            (None, Some(&most)) => {
                format!("{bytes} bytes are too many for {what}; {} would do", spell(most))
            }
            (None, None) => format!("there is no size that suits {what}"),
        })
    }

    fn fit(&self, bytes: u64) -> Option<Plan> {
        let widths = match bytes / MIB {
            ..=16 => [Width::Fat12, Width::Fat16, Width::Fat32],
            17..512 => [Width::Fat16, Width::Fat32, Width::Fat12],
            _ => [Width::Fat32, Width::Fat16, Width::Fat12],
        };
        // Pages, but smaller on a floppy, and as Windows has them on a large card.
        let usual = match bytes / MIB {
            ..=8192 => (bytes / 4096).next_power_of_two().min(PAGE_BYTES),
            _ => (bytes >> 21).next_power_of_two().min(32768),
        };
        let mut sizes = CLUSTER_BYTES;
        sizes.sort_by_key(|size| size.ilog2().abs_diff(usual.ilog2()));
        let widths = widths.into_iter().filter(|it| self.width.is_none_or(|width| width == *it));
        let geometry = widths
            .flat_map(|width| sizes.map(|size| (width, size)))
            .filter(|(_, size)| *size >= self.sector_bytes)
            .filter(|(_, size)| self.cluster_bytes.is_none_or(|wanted| wanted == *size))
            .find_map(|(width, size)| self.lay_out(width, size, bytes))?;
        Some(Plan { options: *self, geometry })
    }

    /// `None` unless the count of clusters suits the width.
    fn lay_out(&self, width: Width, cluster_bytes: u32, bytes: u64) -> Option<Geometry> {
        let (sector, cluster) = (u64::from(self.sector_bytes), u64::from(cluster_bytes));
        let volume_bytes = u64::from(u32::try_from(bytes / sector).ok()?) * sector;
        let (is_fat32, alignment) = (width == Width::Fat32, cluster.min(PAGE_BYTES));
        let tables_offset = if is_fat32 { FAT32_RESERVED_SECTORS * sector } else { sector };
        let root_slots = if is_fat32 { 0 } else { self.root_slots.max(USUAL_ROOT_SLOTS) };
        let root_bytes = u64::from(root_slots) * SLOT_BYTES as u64;
        // Each cluster takes its own bytes, and an entry in each table.
        let room_bits = volume_bytes.checked_sub(tables_offset + root_bytes)? * 8;
        let entries = room_bits / (cluster * 8 + u64::from(TABLES) * width.bits()) + 2;
        let unit = if is_fat32 { alignment } else { sector };
        let table_bytes = (entries * width.bits()).div_ceil(8).next_multiple_of(unit);
        let root_offset = tables_offset + u64::from(TABLES) * table_bytes;
        let data_offset = (root_offset + root_bytes).next_multiple_of(alignment);
        let clusters = u32::try_from(volume_bytes.checked_sub(data_offset)? / cluster).ok()?;
        let least = match width {
            Width::Fat12 => 0,
            Width::Fat16 => Width::Fat12.clusters_max() + 1,
            Width::Fat32 => Width::Fat16.clusters_max() + 1,
        };
        let allowed = least + LIMIT_MARGIN..=width.clusters_max() - LIMIT_MARGIN;
        (allowed.contains(&clusters) && root_slots <= ROOT_SLOTS_MAX).then_some(Geometry {
            width,
            sector_bytes: self.sector_bytes,
            cluster_bytes,
            volume_bytes,
            tables: TABLES,
            active_table: 0,
            tables_offset,
            table_bytes,
            root_slots: ((data_offset - root_offset) / SLOT_BYTES as u64) as u32,
            root_cluster: is_fat32.then_some(Cluster::FIRST),
            info_offset: is_fat32.then_some(FAT32_INFO_SECTOR * sector),
            backup_offset: is_fat32.then_some(FAT32_BACKUP_SECTOR * sector),
            data_offset,
            clusters,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Meter;

    fn options(width: Option<Width>, sector_bytes: u32) -> Options {
        Options {
            width,
            cluster_bytes: None,
            sector_bytes,
            offset_bytes: 0,
            root_slots: 0,
            label: None,
            serial: Serial(1),
            now: Timestamp::default(),
        }
    }

    #[test]
    fn every_size_has_a_type_and_reads_back_as_planned() {
        for sector_bytes in [512, 4096] {
            let options = options(None, sector_bytes);
            for bytes in options.sizes().skip(1).flat_map(|bytes| [bytes, bytes - 512]) {
                let plan = Plan::new(options, bytes).unwrap();
                assert_eq!(Geometry::of(&plan.boot_sector()), Ok(plan.geometry));
                assert!(bytes - plan.bytes() < sector_bytes.into());
            }
        }
    }

    #[test]
    fn fat32_never_has_too_few_clusters() {
        let refusal = |sector, bytes| Plan::new(options(Some(Width::Fat32), sector), bytes);
        assert!(refusal(512, 32 * MIB).unwrap_err().to_string().ends_with("33M would do"));
        assert!(refusal(4096, 256 * MIB).unwrap_err().to_string().contains("too few"));
        assert!(refusal(4096, 260 * MIB).is_ok());
    }

    #[test]
    fn a_tree_gets_little_more_than_it_needs() {
        let mut meter = Meter::default();
        (0..1000).for_each(|n| meter.add_file(format!("a long name {n}").as_bytes(), 100_000));
        let plan = Plan::for_tree(options(None, 512), &meter.measure(), |_| 10 * MIB).unwrap();
        assert!((108 * MIB..=110 * MIB).contains(&plan.bytes()), "{plan:?}");
        assert!(plan.geometry.root_slots >= 3000);
    }
}
