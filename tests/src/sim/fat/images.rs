//! Volumes to start from.

use keelfs_base::Timestamp;
use keelfs_fat::boot::{BootSector, InfoSector, Serial};
use keelfs_fat::name::Label;
use keelfs_fat::{Cluster, Geometry, Link, Options, Plan, Width};

use crate::sim::disk::{Platter, SimDisk};

/// One of each width. Their blocks in the cache have 2048, 4096 and 512 bytes.
pub const SHAPES: [(Width, u32, usize); 3] =
    [(Width::Fat12, 2048, 2 << 20), (Width::Fat16, 4096, 17 << 20), (Width::Fat32, 512, 34 << 20)];

/// An empty volume from our own mkfs.
pub fn made_by_us((width, cluster_bytes, bytes): (Width, u32, usize)) -> Platter {
    let options = Options {
        width: Some(width),
        cluster_bytes: Some(cluster_bytes),
        sector_bytes: 512,
        offset_bytes: 0,
        root_slots: 0,
        label: Label::new(b"OURS").unwrap(),
        serial: Serial(0x1234_abcd),
        now: Timestamp::from_seconds(1_600_000_000),
    };
    let mut blank = Platter::default();
    blank.resize(bytes);
    let mut disk = SimDisk::new(blank);
    Plan::new(options, bytes as u64).unwrap().write(&mut disk).unwrap();
    disk.drive.borrow().current.clone()
}

pub fn geometry_of(platter: &Platter) -> Geometry {
    Geometry::of(&BootSector::recognize(&platter.slice(0..512)).unwrap()).unwrap()
}

/// Marks all of an empty volume as bad but its last `bytes`. It then fills quickly, and its files
/// get the highest numbers.
pub fn leave_free(platter: &mut Platter, bytes: u64) {
    let geometry = geometry_of(platter);
    let (width, all) = (geometry.width, geometry.cluster_numbers());
    let first = all.start + u32::from(geometry.root_cluster.is_some());
    let free = (geometry.clusters_for(bytes) as u32).min(all.end - first);
    let start = geometry.tables_offset as usize;
    let mut table = platter.slice(start..start + geometry.table_bytes as usize);
    for cluster in (first..all.end - free).map(Cluster) {
        width.set_link(cluster, &mut table[width.offset(cluster) as usize..], Link::Bad);
    }
    (0..geometry.tables).for_each(|it| platter.write(geometry.table_offset(it) as usize, &table));
    if let Some(offset) = geometry.info_offset {
        let mut info = InfoSector([0; 512]);
        platter.read(offset as usize, &mut info.0);
        info.set_free_clusters(Some(free));
        platter.write(offset as usize, &info.0);
    }
}
