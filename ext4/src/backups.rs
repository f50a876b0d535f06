//! Finding the copies of the superblock and of the group descriptors.
//!
//! Linux updates the copies only when the geometry changes. So a copy tells where the tables lie.
//! Its counts, its flags, its state and the checksums of the bitmaps are those of long ago.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use keelfs_base::{BlockNo, Result};
use keelfs_image::Disk;

use crate::layout::Layout;
use crate::raw::superblock::{self, Superblock};

/// The first groups that have a copy under `sparse_super`.
const SPARSE_GROUPS: [u64; 12] = [1, 3, 5, 7, 9, 25, 27, 49, 81, 125, 243, 343];
/// mke2fs makes no larger group, since its count of free blocks might not fit.
const GROUP_MAX_BLOCKS: u64 = 65_528;
/// If no copy is in a usual place, so much of the disk is searched. With 4 KiB blocks that takes
/// in group 3, whatever its size.
const SEARCH_BYTES: u64 = 400 << 20;
const SEARCH_STEP_BYTES: u64 = 1 << 20;
const COPIES_MAX: usize = 16;

/// A valid superblock that lies where it says that it should.
#[derive(Clone)]
pub struct Backup {
    pub group: u32,
    pub superblock: Superblock,
    pub layout: Layout,
}

impl Backup {
    /// `bytes` lie at `offset`. The superblock of an image that is a file of the volume fails here.
    fn parse(bytes: &[u8], offset: u64) -> Option<Self> {
        let superblock = Superblock::parse(bytes, 0).ok()?;
        let layout = (superblock.magic == superblock::MAGIC).then(|| Layout::new(&superblock))?;
        let layout = layout.ok()?;
        let block = BlockNo(offset / layout.block_bytes as u64);
        let group = (block.0 < layout.blocks).then(|| layout.group_of(block))?;
        let is_numbered = superblock.revision == 0
            || u32::from(superblock.group.get()) == group.min(u16::MAX.into());
        let is_in_place = layout.group_run(group).start.0 * layout.block_bytes as u64 == offset;
        (group > 0 && is_numbered && is_in_place && layout.has_superblock(group)).then_some(Self {
            group,
            superblock,
            layout,
        })
    }
}

/// Up to 16 copies of the superblock, the likeliest first. An earlier file system on the same disk
/// may have left some too, and only those of the newest are returned. What cannot be read is passed
/// over. An error from `progress`, which is called now and then, ends the search.
pub fn find_superblocks(
    disk: &mut dyn Disk,
    progress: &dyn Fn() -> Result<()>,
) -> Result<Vec<Backup>> {
    let mut bytes = [0; superblock::BYTES];
    let mut geometries: Vec<(u64, u64)> =
        (0..=6).map(|shift| (shift, (8192 << shift).min(GROUP_MAX_BLOCKS))).collect();
    // The first superblock may be damaged somewhere else than in these two fields.
    if read(disk, superblock::OFFSET, &mut bytes)
        && let Ok(first) = Superblock::parse(&bytes, 0)
        && first.log_block_kib <= 6
    {
        geometries.push((first.log_block_kib.get().into(), first.blocks_per_group.get().into()));
    }
    let places = geometries.into_iter().flat_map(|(shift, group_blocks)| {
        SPARSE_GROUPS.map(|group| (group * group_blocks + u64::from(shift == 0)) << (10 + shift))
    });
    let mut places: Vec<u64> = places.collect();
    places.sort_unstable();
    places.dedup();
    let mut found = Vec::new();
    for offset in places {
        progress()?;
        if read(disk, offset, &mut bytes) {
            found.extend(Backup::parse(&bytes, offset));
        }
    }
    if found.is_empty() {
        found = search(disk, progress)?;
    }
    // Shrinking leaves the copies behind the new end as they were, and they may be the majority.
    let is_cut_off = |it: &Backup| {
        found.iter().any(|other| {
            other.superblock.uuid == it.superblock.uuid
                && other.layout.groups <= it.group
                && other.superblock.written_at >= it.superblock.written_at
        })
    };
    let found: Vec<Backup> = found.iter().filter(|it| !is_cut_off(it)).cloned().collect();
    // Without checksums a copy can be wrong and still valid, so the majority comes first.
    let agreeing = |one: &Backup| found.iter().filter(|other| agree(one, other)).count();
    let votes: Vec<usize> = found.iter().map(agreeing).collect();
    let mut ranked: Vec<_> = votes.into_iter().zip(found).collect();
    ranked.sort_by_key(|(votes, it)| Reverse((it.superblock.made_at.get(), *votes)));
    let newest = ranked.first().map(|(_, it)| it.superblock.uuid);
    ranked.retain(|(_, it)| Some(it.superblock.uuid) == newest);
    ranked.sort_by_key(|(votes, _)| Reverse(*votes));
    Ok(ranked.into_iter().map(|(_, backup)| backup).take(COPIES_MAX).collect())
}

fn agree(one: &Backup, other: &Backup) -> bool {
    let facts = |Backup { superblock, layout, .. }: &Backup| {
        let sizes = (layout.blocks, layout.inodes, layout.inode_bytes, layout.descriptor_bytes);
        (superblock.uuid, layout.features, sizes)
    };
    facts(one) == facts(other)
}

/// For groups of an unusual size.
fn search(disk: &mut dyn Disk, progress: &dyn Fn() -> Result<()>) -> Result<Vec<Backup>> {
    let (end, mut found) = (disk.size().min(SEARCH_BYTES), Vec::new());
    for start in (0..end).step_by(SEARCH_STEP_BYTES as usize) {
        progress()?;
        let mut bytes = vec![0; SEARCH_STEP_BYTES.min(end - start) as usize];
        let is_read = read(disk, start, &mut bytes);
        let offsets = (start..).step_by(superblock::BYTES);
        for (place, offset) in bytes.chunks_exact_mut(superblock::BYTES).zip(offsets) {
            if is_read || read(disk, offset, place) {
                found.extend(Backup::parse(place, offset));
            }
        }
        if found.len() >= COPIES_MAX {
            break;
        }
    }
    Ok(found)
}

fn read(disk: &mut dyn Disk, offset: u64, into: &mut [u8]) -> bool {
    offset + into.len() as u64 <= disk.size() && disk.read_at(offset, into).is_ok()
}

/// The blocks that hold a copy of a group's descriptor, at the same offset as in the block that
/// [`Layout::descriptor_place`] gives. `groups::check_places` verifies one.
pub fn descriptor_copies(layout: &Layout, group: u32) -> Vec<BlockNo> {
    let per_block = layout.descriptors_per_block();
    let (index, first) = (u64::from(group / per_block), group - group % per_block);
    let after_superblock =
        |holder: u32| layout.group_run(holder).start + u64::from(layout.has_superblock(holder));
    let mut copies: Vec<BlockNo> = if index < layout.classic_descriptor_blocks() {
        // The groups behind these have their own descriptors in that place.
        let end = (layout.classic_descriptor_blocks() * u64::from(per_block)) as u32;
        let holders = (1..10).chain(SPARSE_GROUPS.map(|it| it as u32)).chain(layout.backup_groups);
        let holders = holders.filter(|it| (1..end.min(layout.groups)).contains(it));
        let holders =
            BTreeSet::from_iter(holders.filter(|it| layout.has_superblock(*it))).into_iter();
        holders.take(COPIES_MAX).map(|holder| after_superblock(holder) + index).collect()
    } else {
        let holders = [first + 1, first + per_block - 1].into_iter();
        let is_holder = |it: &u32| *it > first && *it < layout.groups.min(first + per_block);
        holders.filter(is_holder).map(after_superblock).collect()
    };
    copies.dedup();
    copies.retain(|block| block.0 < layout.blocks);
    copies
}
