//! How a volume shows that only a part of a change may have been applied to it: by its dirty flag,
//! and another bit beside it.

use keelfs_base::Result;
use keelfs_image::redo::{Mark, Plan};
use keelfs_image::{Disk, Extent};

use crate::Geometry;
use crate::boot::{self, BootSector};

/// For the volume on `new`. FAT keeps no time of writing, so its table and its fixed root
/// directory are what shows another program's work.
pub fn plan(new: &mut dyn Disk) -> Result<Plan> {
    let mut sector = BootSector([0; boot::BYTES]);
    new.read_with_retries(0, &mut sector.0)?;
    let geometry = Geometry::of(&sector)?;
    sector.set_half_changed();
    let table =
        Extent { offset: geometry.table_offset(geometry.active_table), len: geometry.table_bytes };
    Ok(Plan {
        marks: vec![Mark { offset: 0, sector: sector.0.to_vec() }],
        witnesses: vec![table, Extent::between(geometry.root_offset(), geometry.data_offset)],
        free: Vec::new(),
    })
}
