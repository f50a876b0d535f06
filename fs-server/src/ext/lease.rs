//! What is sure to fit in a volume and in a directory. Each bound is far on the safe side: a change
//! past it only has to wait for its outcome.

use keelfs_base::{Kind, Result, Stat};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::inode::{
    FLAG_CASEFOLD, FLAG_DIRECTORY_SYNC, FLAG_ENCRYPTED, FLAG_INLINE, FLAG_SYNC, FLAG_VERITY, Time,
};
use keelfs_wire::file::Lease;

use super::Ext;
use super::inodes::LINKS_MAX;

/// A block of data can be an extent of its own, which splits a node at each level of the tree.
const BLOCKS_FOR_EACH_BLOCK: u64 = 8;
/// A hash tree of two levels has a slot for every eight bytes of a node, and each node is at least
/// half full. So it has room for many more leaves than this part of a block's size, squared.
const LEAVES_DIVISOR: u64 = 32;
/// These can refuse a change, delay its reply, or give it another outcome.
const SPECIAL_FLAGS: u32 =
    FLAG_SYNC | FLAG_DIRECTORY_SYNC | FLAG_ENCRYPTED | FLAG_VERITY | FLAG_CASEFOLD | FLAG_INLINE;

const _: () = assert!(Lease::NEW_DIRECTORY_NAMES < (1024 / LEAVES_DIVISOR as u32).pow(2));

impl Ext {
    pub(super) fn grant_lease(&mut self, stat: Stat, inodes: u32) -> Result<Option<Lease>> {
        let (inode, defaults) = (self.load(stat.ino)?, &self.layout.defaults);
        let blank = Inode::blank(&self.layout, stat.ino, stat.kind, 0);
        // A map of pointers cannot reach every block of a larger volume.
        let is_plain = !inode.raw.has(SPECIAL_FLAGS)
            && !defaults.inherits_group
            && !defaults.has_narrow_ids
            && defaults.directory_max_bytes.is_none()
            && blank.raw.has_time(Time::CREATED)
            && self.layout.blocks <= 1 << 32
            && !self.had_errors;
        if !is_plain {
            return Ok(None);
        }
        let (block_bytes, kept) =
            (self.block_bytes(), self.metadata_reserve + self.layout.reserved_blocks);
        let blocks = self.state.free_blocks.saturating_sub(kept) / BLOCKS_FOR_EACH_BLOCK;
        let (mut names, mut inodes_and_generation) = (0, (0..0, 0));
        if stat.kind == Kind::Directory {
            // A name adds one leaf at most, and one link.
            let leaves = (block_bytes / LEAVES_DIVISOR).pow(2);
            let links = u32::from(LINKS_MAX).saturating_sub(stat.links);
            names = links.min(leaves.saturating_sub(stat.size / block_bytes) as u32);
        }
        if inodes > 0 && self.state.free_inodes > 0 {
            inodes_and_generation = self.next_free_inodes(inodes)?;
        }
        let (inodes, generation) = inodes_and_generation;
        Ok(Some(Lease { stat, block_bytes: block_bytes as u32, blocks, names, inodes, generation }))
    }
}
