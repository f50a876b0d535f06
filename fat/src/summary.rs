//! What a volume says of itself, without reading its tree.

use keelfs_base::{Result, Summary};

use crate::Read;
use crate::boot::{self, BootSector, InfoSector};
use crate::directory::SLOTS_MAX;
use crate::entry::{Role, SLOT_BYTES, Slot};
use crate::geometry::Geometry;
use crate::name::Label;
use crate::table::Link;

/// The trouble of a volume whose dirty flag is set.
pub const DIRTY: &str = "its dirty flag is set";

/// Whether Linux's dirty flag or Windows's is set. `None` if the volume is too old to say.
pub fn is_dirty(geometry: &Geometry, read: Read<'_>) -> Result<Option<bool>> {
    let (mut sector, mut table) = (BootSector([0; boot::BYTES]), [0; 8]);
    read(0, &mut sector.0)?;
    read(geometry.table_offset(geometry.active_table), &mut table)?;
    Ok(if geometry.width.is_marked_dirty(&table) { Some(true) } else { sector.is_dirty() })
}

/// The count of free clusters that FAT32 records. It is only a hint.
pub(crate) fn recorded_free(geometry: &Geometry, read: Read<'_>) -> Result<Option<u32>> {
    let Some(offset) = geometry.info_offset else { return Ok(None) };
    let mut info = InfoSector([0; boot::BYTES]);
    read(offset, &mut info.0).map(|()| info.free_clusters())
}

/// Only the boot sector must be readable. Blocks are clusters, and the width is the one feature.
pub fn summarize(read: Read<'_>) -> Result<Summary> {
    let mut sector = BootSector([0; boot::BYTES]);
    read(0, &mut sector.0)?;
    let geometry = Geometry::of(&sector)?;
    let label = root_label(&geometry, read).unwrap_or(sector.label());
    let is_dirty = is_dirty(&geometry, read).unwrap_or(sector.is_dirty()) == Some(true);
    let free = recorded_free(&geometry, read).unwrap_or_default().unwrap_or(0);
    Ok(Summary {
        format: "FAT".to_owned(),
        features: vec![geometry.width.name().to_owned()],
        label: label.map(Label::text).unwrap_or_default().into_bytes(),
        serial: sector.serial().map(|serial| serial.0),
        block_bytes: geometry.cluster_bytes,
        blocks: geometry.data_end() / u64::from(geometry.cluster_bytes),
        free_blocks: free.min(geometry.clusters).into(),
        troubles: is_dirty.then(|| DIRTY.to_owned()).into_iter().collect(),
        ..Summary::default()
    })
}

/// Windows changes only this one, and blkid shows it.
fn root_label(geometry: &Geometry, read: Read<'_>) -> Result<Option<Label>> {
    let (width, mut cluster) = (geometry.width, geometry.root_cluster);
    let mut bytes = match cluster {
        Some(_) => vec![0; geometry.cluster_bytes as usize],
        None => vec![0; geometry.root_slots as usize * SLOT_BYTES],
    };
    for _ in 0..geometry.clusters_for(u64::from(SLOTS_MAX) * SLOT_BYTES as u64) {
        read(cluster.map_or(geometry.root_offset(), |it| geometry.cluster_offset(it)), &mut bytes)?;
        let found = Slot::all(&bytes).find(|slot| matches!(slot.role(), Role::Label | Role::Blank));
        let (None, Some(this)) = (found, cluster) else {
            let label = found.filter(|slot| slot.role() == Role::Label);
            return Ok(label.map(|slot| Label(slot.short_name().0)));
        };
        let mut entry = [0; 4];
        read(geometry.table_offset(geometry.active_table) + width.offset(this), &mut entry)?;
        match width.link(this, &entry) {
            Link::Next(next) if geometry.has(next) => cluster = Some(next),
            _ => break,
        }
    }
    Ok(None)
}
