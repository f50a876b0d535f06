//! Block groups: verifying a descriptor, and where a group's tables and backups lie.

use keelfs_base::{BlockNo, Run};
use zerocopy::IntoBytes;

use crate::finding::{DescriptorDamage, Finding, Result};
use crate::layout::Layout;
use crate::raw::group::{self, Group};
use crate::raw::superblock::{self, Superblock};

fn bad_descriptor<T>(number: u32, damage: DescriptorDamage) -> Result<T> {
    Err(Finding::Descriptor(number, damage).into())
}

/// Checks all but the counts, which a replay that grows the volume may have run ahead with.
pub fn check_places(layout: &Layout, number: u32, slot: &[u8]) -> Result<Group> {
    let bad = |what| bad_descriptor(number, what);
    if !group::checksum_is_valid(slot, number, layout.protection) {
        return bad(DescriptorDamage::Checksum);
    }
    let group = Group::decode(slot, layout.protection);
    let first = layout.superblock_place().0 + 1;
    if !tables(layout, &group).iter().all(|run| run.start > first && run.end().0 <= layout.blocks) {
        return bad(DescriptorDamage::PointsOutside);
    }
    Ok(group)
}

pub fn check_descriptor(layout: &Layout, number: u32, slot: &[u8]) -> Result<()> {
    let group = check_places(layout, number, slot)?;
    let clusters = layout.group_run(number).len.div_ceil(layout.blocks_per_cluster);
    let inodes = group.free_inodes.max(group.directories).max(group.unused_inodes);
    if u64::from(group.free_blocks) > clusters || inodes > layout.inodes_per_group {
        return bad_descriptor(number, DescriptorDamage::ImpossibleCount);
    }
    Ok(())
}

/// A group's two bitmaps and its inode table, which may lie in another group.
pub fn tables(layout: &Layout, group: &Group) -> [Run; 3] {
    let inode_table = Run::new(group.inode_table, layout.inode_table_blocks());
    [Run::new(group.block_bitmap, 1), Run::new(group.inode_bitmap, 1), inode_table]
}

/// A group's copies of the descriptors and the superblock, if it has any, each with its offset.
pub fn backup_head(
    layout: &Layout,
    superblock: &Superblock,
    descriptors: &[u8],
    number: u32,
) -> Vec<(u64, Vec<u8>)> {
    let (head, has_superblock) = (layout.overhead(number), layout.has_superblock(number));
    let offset = |block: BlockNo| block.0 * layout.block_bytes as u64;
    let own = u64::from(number / layout.descriptors_per_block());
    let blocks = match layout.classic_descriptor_blocks() {
        _ if head.len == has_superblock.into() => 0..0,
        classic if own < classic => 0..classic,
        _ => own..own + 1,
    };
    let [start, end] = [blocks.start, blocks.end].map(|it| offset(BlockNo(it)) as usize);
    let mut parts =
        vec![(offset(head.start + has_superblock.into()), descriptors[start..end].into())];
    if has_superblock {
        let mut copy = superblock.clone();
        if number > 0 {
            // Whoever falls back on a copy must check the volume.
            copy.state = 0.into();
            copy.group = u16::try_from(number).unwrap_or(u16::MAX).into();
        }
        if layout.seed.is_some() {
            copy.checksum = copy.expected_checksum().into();
        }
        parts.push((offset(head.start).max(superblock::OFFSET), copy.as_bytes().to_vec()));
    }
    parts.retain(|(_, bytes): &(_, Vec<u8>)| !bytes.is_empty());
    parts
}
