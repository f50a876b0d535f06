//! The superblock of a volume of another size. The size of a group and its count of inodes stay.

use keelfs_base::{Errno, Error, Result};

use super::found::fixed_blocks;
use crate::layout::{Layout, MAX_GROUPS};
use crate::raw::features::Features;
use crate::raw::superblock::Superblock;

/// A last group with less room than this for files is left out, as resize2fs leaves it.
const GROUP_MIN_FREE_BLOCKS: u64 = 50;

/// Where the descriptors go that the room after each superblock cannot take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Overflow {
    /// That room grows, and what lay there moves. The features stay.
    MakeRoom,
    /// Into the new groups, with `meta_bg`, as Linux does it.
    Scatter,
}

#[derive(Clone)]
pub struct Geometry {
    pub superblock: Superblock,
    pub layout: Layout,
}

fn groups_in(old: &Layout, blocks: u64) -> u64 {
    blocks.saturating_sub(old.first_data_block).div_ceil(old.blocks_per_group).max(1)
}

/// The most blocks that the volume can have, and what sets that limit.
pub fn limit(old: &Layout) -> (u64, &'static str) {
    let of_groups = |groups: u64| old.first_data_block + groups * old.blocks_per_group;
    let narrow = if old.has(Features::WIDE) { u64::MAX } else { u32::MAX.into() };
    let most_inodes = of_groups((u32::MAX / old.inodes_per_group).into());
    [
        (of_groups(MAX_GROUPS), "keelfs allows 2^21 block groups"),
        (most_inodes, "a volume has fewer than 2^32 inodes"),
        (narrow, "without 64bit a volume has fewer than 2^32 blocks"),
    ]
    .into_iter()
    .fold((u64::MAX, ""), std::cmp::min)
}

fn place_descriptors(old: &Layout, sb: &mut Superblock, groups: u64, overflow: Overflow) {
    let needed = groups.div_ceil(old.descriptors_per_block().into());
    let room = old.descriptor_blocks() + u64::from(sb.reserved_descriptor_blocks.get());
    let mut features = sb.features();
    let mut reserved = room.saturating_sub(needed).min(old.block_bytes as u64 / 4);
    if old.has(Features::META_BG) {
        sb.first_meta_group = sb.first_meta_group.get().min(needed as u32).into();
    } else if needed > room && (overflow == Overflow::Scatter || needed > old.blocks_per_group / 2)
    {
        features = (features | Features::META_BG) - Features::RESIZE_INODE;
        sb.first_meta_group = (room as u32).into();
    }
    if sb.blocks() > u32::MAX.into() {
        // It has pointers of 32 bits.
        features -= Features::RESIZE_INODE;
    }
    if !features.contains(Features::RESIZE_INODE) {
        reserved = 0;
    }
    sb.reserved_descriptor_blocks = (reserved as u16).into();
    sb.set_features(features);
}

/// With `sparse_super2`, the second backup follows the last group.
fn place_backups(old: &Layout, sb: &mut Superblock, groups: u64) {
    let (last, [first, second]) = (groups as u32 - 1, sb.backup_groups.map(|group| group.get()));
    if old.has(Features::SPARSE_SUPER2) && groups != old.groups.into() {
        let first = if old.groups == 1 { 1 } else { first };
        let second = if (second != 0 || old.groups == 1) && last > first { last } else { 0 };
        sb.backup_groups = [if first <= last { first } else { 0 }.into(), second.into()];
    }
}

fn resized(old: &Geometry, blocks: u64, overflow: Overflow) -> Superblock {
    let (old, mut sb) = (&old.layout, old.superblock.clone());
    let groups = groups_in(old, blocks);
    let reserved = u128::from(old.reserved_blocks) * u128::from(blocks) / u128::from(old.blocks);
    sb.set_blocks(blocks, reserved as u64);
    sb.inodes = (groups as u32 * old.inodes_per_group).into();
    // Linux works it out again.
    sb.overhead_clusters = 0.into();
    place_descriptors(old, &mut sb, groups, overflow);
    place_backups(old, &mut sb, groups);
    sb.set_checksum_over(&sb.clone());
    sb
}

impl Geometry {
    /// The volume with exactly so many blocks, up to its [`limit`]. `None` if its last group
    /// would be too short for its own tables.
    fn exactly(&self, blocks: u64, overflow: Overflow) -> Option<Self> {
        let superblock = resized(self, blocks, overflow);
        let layout = Layout::new(&superblock).ok()?;
        let last = layout.groups - 1;
        let tables = layout.overhead(last).len + 2 + layout.inode_table_blocks();
        let len = layout.group_run(last).len;
        let is_whole = len == layout.blocks_per_group && len >= layout.overhead(last).len;
        (is_whole || len >= tables + GROUP_MIN_FREE_BLOCKS).then_some(Self { superblock, layout })
    }

    /// The largest volume of at most so many blocks.
    pub fn at_most(&self, blocks: u64, overflow: Overflow) -> Option<Self> {
        let old = &self.layout;
        let whole = old.first_data_block + (groups_in(old, blocks) - 1) * old.blocks_per_group;
        match self.exactly(blocks, overflow) {
            _ if blocks == old.blocks => Some(self.clone()),
            // Asking for more never gives less.
            None if (whole..blocks).contains(&old.blocks) => Some(self.clone()),
            exact => exact.or_else(|| self.exactly(whole, overflow)),
        }
    }

    /// The smallest volume of at least so many blocks.
    pub fn at_least(&self, blocks: u64) -> Result<Self> {
        let old = &self.layout;
        let end = old.first_data_block + groups_in(old, blocks) * old.blocks_per_group;
        let (most, why) = limit(old);
        let too_large = || Error::new(Errno::EFBIG, format_args!("that is too much: {why}"));
        let (mut low, mut high) = (blocks, end.min(most));
        while low < high {
            let middle = low + (high - low) / 2;
            match self.exactly(middle, Overflow::MakeRoom) {
                Some(_) => high = middle,
                None => low = middle + 1,
            }
        }
        (low <= most).then(|| self.exactly(low, Overflow::MakeRoom)).flatten().ok_or_else(too_large)
    }

    /// The most blocks whose descriptors fit the room that there is for them.
    pub fn blocks_with_room(&self) -> u64 {
        let (layout, reserved) = (&self.layout, self.superblock.reserved_descriptor_blocks.get());
        let groups = (layout.descriptor_blocks() + u64::from(reserved))
            * u64::from(layout.descriptors_per_block());
        layout.first_data_block + groups * layout.blocks_per_group
    }

    /// The blocks that can never hold a file.
    pub fn overhead_blocks(&self) -> u64 {
        let layout = &self.layout;
        fixed_blocks(layout).blocks() + u64::from(layout.groups) * (2 + layout.inode_table_blocks())
    }
}
