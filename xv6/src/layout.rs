//! The superblock, and where everything lies: boot block, superblock, log, inodes, bitmap, data.
//! Nothing here does I/O. Every number is little-endian.

use std::ops::Range;

use keelfs_base::le::get_u32;
use keelfs_base::{BlockNo, Errno, Error, Ino, Result, Run};

/// Only xv6-riscv has it.
const MAGIC: u32 = 0x1020_3040;
pub const SUPERBLOCK: u64 = 1;
pub const ROOT: Ino = Ino(1);
pub const INODE_BYTES: usize = 64;
pub const DIRECT_BLOCKS: usize = 12;
pub const POINTER_BYTES: usize = 4;
/// The length of the list in the log's header.
pub const LOGGED_MAX_BLOCKS: u64 = 30;
/// A directory entry has 16 bits for an inode number.
pub const SLOTS_MAX: u32 = 1 << 16;
/// About twice what the most files of the largest size could fill. It bounds every scan.
pub const BLOCKS_MAX: u64 = 1 << 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Xv6Variant {
    Riscv,
    X86,
}

impl Xv6Variant {
    pub const fn block_bytes(self) -> usize {
        match self {
            Self::Riscv => 1024,
            Self::X86 => 512,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Riscv => "xv6",
            Self::X86 => "xv6-x86",
        }
    }

    /// The direct blocks, and those of the one indirect block.
    pub const fn file_max_blocks(self) -> usize {
        DIRECT_BLOCKS + self.block_bytes() / POINTER_BYTES
    }

    pub const fn file_max_bytes(self) -> u64 {
        (self.file_max_blocks() * self.block_bytes()) as u64
    }

    pub const fn inodes_per_block(self) -> u64 {
        (self.block_bytes() / INODE_BYTES) as u64
    }

    pub const fn bits_per_block(self) -> u64 {
        self.block_bytes() as u64 * 8
    }

    /// The variant whose superblock the start of a disk holds. x86 has no magic number, so its
    /// fields must add up exactly.
    pub fn detect(head: &[u8]) -> Option<Self> {
        if get_u32(head, Self::Riscv.block_bytes()) == MAGIC {
            return Some(Self::Riscv);
        }
        Layout::decode(Self::X86, head).is_packed().then_some(Self::X86)
    }

    /// Whether what looks like ext's magic number is just a block number in an x86 log's header,
    /// which lies where ext's superblock would.
    pub fn explains_ext_magic(head: &[u8]) -> bool {
        let count = get_u32(head, 2 * Self::X86.block_bytes());
        Self::detect(head) == Some(Self::X86) && u64::from(count) <= LOGGED_MAX_BLOCKS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub variant: Xv6Variant,
    pub blocks: u64,
    /// They are the last of the volume.
    pub data_blocks: u64,
    /// The length of the inode table. Slot 0 is never used.
    pub slots: u32,
    /// With its header.
    pub log: Run,
    pub inode_table: BlockNo,
    pub bitmap: BlockNo,
}

impl Layout {
    /// `head` is the start of the disk. The result needs [`Self::validate`].
    pub fn decode(variant: Xv6Variant, head: &[u8]) -> Self {
        let start = variant.block_bytes() + if variant == Xv6Variant::Riscv { 4 } else { 0 };
        let [blocks, data_blocks, slots, log_blocks, log, inode_table, bitmap] =
            std::array::from_fn(|index| u64::from(get_u32(head, start + 4 * index)));
        Self {
            variant,
            blocks,
            data_blocks,
            slots: slots as u32,
            log: Run::new(BlockNo(log), log_blocks),
            inode_table: BlockNo(inode_table),
            bitmap: BlockNo(bitmap),
        }
    }

    /// The start of the superblock.
    pub fn encode(&self) -> Vec<u8> {
        let Self { blocks, data_blocks, slots, log, inode_table, bitmap, .. } = *self;
        let fields =
            [blocks, data_blocks, slots.into(), log.len, log.start.0, inode_table.0, bitmap.0];
        let magic = (self.variant == Xv6Variant::Riscv).then_some(MAGIC);
        magic.into_iter().chain(fields.map(|it| it as u32)).flat_map(u32::to_le_bytes).collect()
    }

    pub fn validate(&self) -> Result<()> {
        if !self.is_in_order() {
            return Err(Error::corrupt(
                "the xv6 superblock does not leave room for a log, inodes, a bitmap and data",
            ));
        }
        if self.slots > SLOTS_MAX || self.blocks > BLOCKS_MAX {
            return Err(Error::unsupported(format_args!(
                "this xv6 image has {} inodes and {} blocks, and the limits are {SLOTS_MAX} and \
                 {BLOCKS_MAX}",
                self.slots, self.blocks
            )));
        }
        Ok(())
    }

    fn is_in_order(&self) -> bool {
        self.log.start.0 > SUPERBLOCK
            && self.log.len >= 2
            && self.log.end() <= self.inode_table
            && self.slots > ROOT.0
            && self.inode_table + self.inode_blocks() <= self.bitmap
            && self.bitmap + self.bitmap_blocks() <= self.data().start
            && self.data_blocks > 0
    }

    /// Whether there are no gaps, beyond the block by which xv6's mkfs may round a table up.
    fn is_packed(&self) -> bool {
        self.is_in_order()
            && self.log.start.0 == SUPERBLOCK + 1
            && self.log.end() == self.inode_table
            && self.bitmap <= self.inode_table + (self.inode_blocks() + 1)
            && self.data().start <= self.bitmap + (self.bitmap_blocks() + 1)
    }

    pub fn block_bytes(&self) -> usize {
        self.variant.block_bytes()
    }

    fn inode_blocks(&self) -> u64 {
        u64::from(self.slots).div_ceil(self.variant.inodes_per_block())
    }

    pub fn bitmap_blocks(&self) -> u64 {
        self.blocks.div_ceil(self.variant.bits_per_block())
    }

    /// The only blocks that a file may own.
    pub fn data(&self) -> Range<BlockNo> {
        BlockNo(self.blocks.saturating_sub(self.data_blocks))..BlockNo(self.blocks)
    }

    /// The most blocks that one transaction may change.
    pub fn log_capacity(&self) -> u64 {
        (self.log.len - 1).min(LOGGED_MAX_BLOCKS)
    }

    pub fn inodes(&self) -> impl Iterator<Item = Ino> + use<> {
        (ROOT.0..self.slots).map(Ino)
    }

    pub fn has_inode(&self, ino: Ino) -> bool {
        (ROOT.0..self.slots).contains(&ino.0)
    }

    /// The block that holds an inode, and the offset in it.
    pub fn inode_place(&self, ino: Ino) -> Result<(BlockNo, usize)> {
        if !self.has_inode(ino) {
            return Err(Error::corrupt(format_args!("inode {ino} is outside the inode table")));
        }
        let (number, per_block) = (u64::from(ino.0), self.variant.inodes_per_block());
        Ok((self.inode_table + number / per_block, (number % per_block) as usize * INODE_BYTES))
    }

    /// The block of the bitmap that says whether `block` is in use, and the bit in it.
    pub fn bit_place(&self, block: BlockNo) -> (BlockNo, usize) {
        let bits = self.variant.bits_per_block();
        (self.bitmap + block.0 / bits, (block.0 % bits) as usize)
    }

    pub fn too_large(&self) -> Error {
        let (name, limit) = (self.variant.name(), self.variant.file_max_bytes());
        Error::new(Errno::EFBIG, format_args!("File too large: {name} allows {limit} bytes"))
    }
}
