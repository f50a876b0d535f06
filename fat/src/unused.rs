//! The free clusters of a clean volume.
//!
//! The table is believed only after a whole check, since a wrong one would cost a file.

use std::ops::Range;

use keelfs_base::{Error, Result};

use crate::Read;
use crate::boot::{self, BootSector};
use crate::check::{Finding, check};
use crate::geometry::Geometry;
use crate::summary::DIRTY;
use crate::table::{Cluster, Link};

/// So many entries are read at once. It is even, so that those of FAT12 start at a whole byte.
const PAGE_ENTRIES: u32 = 8192;

/// Visits each free range of bytes, in order. It fails if the volume is not clean, has a flaw, or
/// does not fit `volume_bytes`.
pub fn find(read: Read<'_>, volume_bytes: u64, visit: &mut dyn FnMut(Range<u64>)) -> Result<()> {
    let geometry = open_sound(read, volume_bytes)?;
    let (width, clusters) = (geometry.width, geometry.cluster_numbers());
    let offset = |number| geometry.cluster_offset(Cluster(number));
    let mut first_free = None;
    for first in (0..clusters.end).step_by(PAGE_ENTRIES as usize) {
        let end = clusters.end.min(first + PAGE_ENTRIES);
        let place =
            |number| (width.offset(Cluster(number)) - width.offset(Cluster(first))) as usize;
        let mut page = vec![0; place(end - 1) + width.entry_bytes()];
        let table = geometry.table_offset(geometry.active_table);
        read(table + width.offset(Cluster(first)), &mut page)?;
        for number in first.max(clusters.start)..end {
            if width.link(Cluster(number), &page[place(number)..]) == Link::Free {
                first_free.get_or_insert(number);
            } else if let Some(start) = first_free.take() {
                visit(offset(start)..offset(number));
            }
        }
    }
    first_free.into_iter().for_each(|start| visit(offset(start)..geometry.data_end()));
    Ok(())
}

fn open_sound(read: Read<'_>, volume_bytes: u64) -> Result<Geometry> {
    let mut sector = BootSector([0; boot::BYTES]);
    read(0, &mut sector.0)?;
    let geometry = Geometry::of(&sector)?;
    if geometry.data_end() > volume_bytes {
        return Err(Error::truncated(volume_bytes, geometry.data_end()));
    }
    let mut findings = check(&geometry, read, &[])?.findings.into_iter();
    // That count is only a hint.
    match findings.find(|it| !matches!(it, Finding::WrongFreeCount { .. })) {
        None => Ok(geometry),
        Some(Finding::Dirty) => Err(Error::invalid(DIRTY)),
        Some(flaw) => Err(Error::corrupt(flaw)),
    }
}
