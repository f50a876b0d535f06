//! Telling a volume that has lost its start from one that another has been made over.
//!
//! Making a file system leaves most backups of the one before. If the new one then loses its first
//! sector, they would bring back the old one, and destroy the new.

use std::collections::BTreeSet;

use keelfs_base::{BlockNo, Result};
use keelfs_image::Disk;

use crate::backups::Backup;
use crate::groups::check_places;
use crate::resize_inode::Reserve;

const SECTOR_BYTES: usize = 512;
/// FAT's first table starts within this.
const FAT_SEARCH_BYTES: u64 = 64 << 10;

/// Damage leaves one value all over, or noise, in which a sector has about 220.
fn has_structure(sector: &[u8]) -> bool {
    (2..160).contains(&BTreeSet::from_iter(sector).len())
}

/// Whether the descriptors are gone too, and something with a structure lies in their place.
pub fn is_overlaid(
    disk: &mut dyn Disk,
    Backup { superblock, layout, .. }: &Backup,
) -> Result<bool> {
    let mut read = |offset: u64, len: u64| -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(disk.size().saturating_sub(offset)) as usize];
        if !bytes.is_empty() {
            disk.read_at(offset, &mut bytes)?;
        }
        Ok(bytes)
    };
    let (first, block_bytes) = (layout.descriptor_place(0).0, layout.block_bytes as u64);
    let reserve = Reserve::new(layout, superblock);
    for block in (first.0..layout.overhead(0).end().0).map(BlockNo) {
        let bytes = read(block.0 * block_bytes, block_bytes)?;
        let numbers = (block.0 - first.0) as u32 * layout.descriptors_per_block()..layout.groups;
        let mut slots = numbers.zip(bytes.chunks_exact(layout.descriptor_bytes));
        if slots.any(|(number, slot)| check_places(layout, number, slot).is_ok()) {
            if block == first {
                return Ok(false);
            }
            continue;
        }
        let own = reserve.list(block);
        let mut sectors = bytes.chunks(SECTOR_BYTES).zip(own.chunks(SECTOR_BYTES));
        if sectors.any(|(sector, own)| sector != own && has_structure(sector)) {
            return Ok(true);
        }
    }
    // It may lie on the bitmaps, which would be made again.
    let head = read(0, FAT_SEARCH_BYTES)?;
    let is_table = |it: &[u8]| matches!(it, [0xf0 | 0xf8, 0xff, 0xff, ..]) && has_structure(it);
    Ok(head.chunks(SECTOR_BYTES).any(is_table))
}
