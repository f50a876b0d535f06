//! Making an empty volume, laid out as xv6's own mkfs would.

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use zerocopy::IntoBytes;

use crate::dirent::{ENTRY_BYTES, Entry};
use crate::inode::RawInode;
use crate::layout::{
    BLOCKS_MAX, INODE_BYTES, LOGGED_MAX_BLOCKS, Layout, ROOT, SLOTS_MAX, SUPERBLOCK, Xv6Variant,
};

/// A header and a full list. Newer kernels assume this much, and older ones accept it.
const LOG_BLOCKS: u64 = 1 + LOGGED_MAX_BLOCKS;
/// xv6-riscv's mkfs makes a table of 200 inodes for 2000 blocks.
const DEFAULT_SLOTS: u64 = 200;
const BLOCKS_PER_SLOT: u64 = 10;

/// The shape of a new volume. Making one refuses what is impossible before anything is written.
#[derive(Clone, Copy, Debug)]
pub struct Xv6Plan(Layout);

impl Xv6Plan {
    pub const FILES_MAX: u64 = SLOTS_MAX as u64 - 1;

    /// A volume that fills `disk_bytes`, with room for at least `files`, the root among them.
    pub fn new(variant: Xv6Variant, disk_bytes: u64, files: u64) -> Result<Self> {
        let (name, block_bytes) = (variant.name(), variant.block_bytes() as u64);
        let refuse = |why: String| Err(Error::new(Errno::EINVAL, format!("an {name} image {why}")));
        let layout = lay_out(variant, disk_bytes / block_bytes, files);
        if files > Self::FILES_MAX {
            return refuse(format!("can hold {} files, not {files}", Self::FILES_MAX));
        }
        if layout.blocks > BLOCKS_MAX {
            return refuse(format!("can be at most {} GiB", (BLOCKS_MAX * block_bytes) >> 30));
        }
        if layout.data_blocks == 0 {
            return refuse(format!("needs at least {} bytes", Self::bytes_for(variant, files, 1)));
        }
        Ok(Self(layout))
    }

    pub fn bytes(&self) -> u64 {
        self.0.blocks * self.0.block_bytes() as u64
    }

    /// The start of the empty volume. What follows it is free, and may hold anything.
    pub fn metadata(&self) -> Vec<u8> {
        let layout = &self.0;
        let start_of = |block: BlockNo| block.0 as usize * layout.block_bytes();
        let root_block = layout.data().start;
        // The limits keep the inodes and the bitmap to 4 MiB each.
        let mut image = vec![0; start_of(root_block + 1)];
        let mut put = |at: usize, bytes: &[u8]| image[at..][..bytes.len()].copy_from_slice(bytes);
        put(start_of(BlockNo(SUPERBLOCK)), &layout.encode());
        let root_offset = start_of(layout.inode_table) + ROOT.0 as usize * INODE_BYTES;
        put(root_offset, RawInode::root(root_block.0 as u32).as_bytes());
        put(start_of(root_block), &Entry::new(b".", ROOT).0);
        put(start_of(root_block) + ENTRY_BYTES, &Entry::new(b"..", ROOT).0);
        for block in 0..=root_block.0 as usize {
            image[start_of(layout.bitmap) + block / 8] |= 1 << (block % 8);
        }
        image
    }

    /// The size of the smallest volume with room for `files` and `data_blocks`.
    pub fn bytes_for(variant: Xv6Variant, files: u64, data_blocks: u64) -> u64 {
        let data_blocks = data_blocks.min(BLOCKS_MAX);
        let mut blocks = data_blocks;
        // The tables grow with the volume, but far more slowly.
        while let lack @ 1.. = data_blocks - lay_out(variant, blocks, files).data_blocks {
            blocks += lack;
        }
        blocks * variant.block_bytes() as u64
    }
}

fn lay_out(variant: Xv6Variant, blocks: u64, files: u64) -> Layout {
    let slots = DEFAULT_SLOTS.max(blocks / BLOCKS_PER_SLOT).max(files.saturating_add(1));
    let slots = slots.min(SLOTS_MAX.into());
    let log = Run::new(BlockNo(SUPERBLOCK + 1), LOG_BLOCKS);
    let bitmap = log.end() + (slots / variant.inodes_per_block() + 1);
    let data_blocks = blocks.saturating_sub(bitmap.0 + blocks / variant.bits_per_block() + 1);
    Layout {
        variant,
        blocks,
        data_blocks,
        slots: slots as u32,
        log,
        inode_table: log.end(),
        bitmap,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_computed_size_has_the_room_and_none_to_spare() {
        for variant in [Xv6Variant::Riscv, Xv6Variant::X86] {
            for (files, data_blocks) in [(1, 1), (199, 4000), (200, 8100), (65_535, 1 << 24)] {
                let bytes = Xv6Plan::bytes_for(variant, files, data_blocks);
                let Xv6Plan(layout) = Xv6Plan::new(variant, bytes, files).unwrap();
                layout.validate().unwrap();
                assert_eq!(layout.data_blocks, data_blocks);
                assert!(u64::from(layout.slots) > files);
            }
        }
    }
}
