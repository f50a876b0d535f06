//! The resize inode, which owns the blocks that are kept for more descriptors. Its index lists
//! them, and each of them lists its copies in the other groups. All that follows from the layout.

use keelfs_base::{BlockNo, Ino, Run};

use crate::layout::Layout;
use crate::raw::put_u32;
use crate::raw::superblock::Superblock;

pub const RESIZE_INODE: Ino = Ino(7);
/// Where in its body it points to its index.
pub const RESIZE_INDEX_POINTER: usize = 13 * 4;

pub struct Reserve<'a> {
    layout: &'a Layout,
    /// The blocks that are kept in the first group.
    pub run: Run,
    backups: Vec<u32>,
}

impl<'a> Reserve<'a> {
    pub fn new(layout: &'a Layout, superblock: &Superblock) -> Self {
        let start = layout.superblock_place().0 + 1 + layout.descriptor_blocks();
        let run = Run::new(start, superblock.reserved_descriptor_blocks.get().into());
        let backups = (1..layout.groups).filter(|it| layout.has_superblock(*it)).collect();
        Self { layout, run, backups }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockNo> + use<> {
        (self.run.start.0..self.run.end().0).map(BlockNo)
    }

    pub fn index(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.layout.block_bytes];
        for (position, block) in (self.layout.descriptor_blocks()..).zip(self.blocks()) {
            put_u32(&mut bytes, position as usize * 4 % self.layout.block_bytes, block.0 as u32);
        }
        bytes
    }

    /// What one of [`Self::blocks`] holds.
    pub fn list(&self, block: BlockNo) -> Vec<u8> {
        let mut bytes = vec![0; self.layout.block_bytes];
        for (field, group) in bytes.chunks_mut(4).zip(&self.backups) {
            put_u32(field, 0, (block.0 + u64::from(*group) * self.layout.blocks_per_group) as u32);
        }
        bytes
    }

    /// How many blocks the inode owns.
    pub fn owned_blocks(&self) -> u64 {
        1 + self.run.len * (1 + self.backups.len() as u64)
    }
}
