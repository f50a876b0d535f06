//! A block group's descriptor.

use crc_fast::{CrcAlgorithm, Digest};
use keelfs_base::BlockNo;

use super::{Seed, get_u16, get_u32, put_u16, put_u32};

pub const NARROW_BYTES: usize = 32;
pub const WIDE_BYTES: usize = 64;

pub const INODES_UNINITIALISED: u16 = 1;
pub const BLOCKS_UNINITIALISED: u16 = 2;
/// Tells Linux that it need not zero the inode table in the background.
pub const TABLE_ZEROED: u16 = 4;

const FLAGS: usize = 0x12;
const CHECKSUM: usize = 0x1e;
/// Where the low and the high half of each field lie. A narrow descriptor has no high halves.
const BLOCK_FIELDS: [(usize, usize); 3] = [(0x0, 0x20), (0x4, 0x24), (0x8, 0x28)];
const COUNT_FIELDS: [(usize, usize); 6] =
    [(0xc, 0x2c), (0xe, 0x2e), (0x10, 0x30), (0x1c, 0x32), (0x18, 0x38), (0x1a, 0x3a)];

/// How descriptors are protected. Without either, their flags mean nothing.
#[derive(Clone, Copy, Debug)]
pub enum Protection {
    None,
    /// `uninit_bg`, which starts from the volume's UUID.
    Crc16([u8; 16]),
    Crc32c(Seed),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Group {
    pub block_bitmap: BlockNo,
    pub inode_bitmap: BlockNo,
    pub inode_table: BlockNo,
    /// In clusters, on a `bigalloc` volume.
    pub free_blocks: u32,
    pub free_inodes: u32,
    pub directories: u32,
    /// How many inodes at the end of the table have never been used, and may hold anything.
    pub unused_inodes: u32,
    pub block_bitmap_checksum: u32,
    pub inode_bitmap_checksum: u32,
    pub flags: u16,
}

impl Group {
    #[inline]
    pub fn decode(slot: &[u8], protection: Protection) -> Self {
        let [block_bitmap, inode_bitmap, inode_table] = BLOCK_FIELDS.map(|(low, high)| {
            BlockNo(u64::from(get_u32(slot, high)) << 32 | u64::from(get_u32(slot, low)))
        });
        let counts = COUNT_FIELDS.map(|(low, high)| {
            u32::from(get_u16(slot, high)) << 16 | u32::from(get_u16(slot, low))
        });
        let is_lazy = !matches!(protection, Protection::None);
        Self {
            block_bitmap,
            inode_bitmap,
            inode_table,
            free_blocks: counts[0],
            free_inodes: counts[1],
            directories: counts[2],
            unused_inodes: if is_lazy { counts[3] } else { 0 },
            block_bitmap_checksum: counts[4],
            inode_bitmap_checksum: counts[5],
            flags: if is_lazy { get_u16(slot, FLAGS) } else { 0 },
        }
    }

    /// Writes the descriptor of group `number`, with its checksum.
    #[inline]
    pub fn encode(&self, slot: &mut [u8], number: u32, protection: Protection) {
        let is_wide = slot.len() >= WIDE_BYTES;
        let blocks = [self.block_bitmap, self.inode_bitmap, self.inode_table];
        for ((low, high), BlockNo(block)) in BLOCK_FIELDS.into_iter().zip(blocks) {
            put_u32(slot, low, block as u32);
            if is_wide {
                put_u32(slot, high, (block >> 32) as u32);
            }
        }
        let counts = [
            self.free_blocks,
            self.free_inodes,
            self.directories,
            self.unused_inodes,
            self.block_bitmap_checksum,
            self.inode_bitmap_checksum,
        ];
        for ((low, high), count) in COUNT_FIELDS.into_iter().zip(counts) {
            put_u16(slot, low, count as u16);
            if is_wide {
                put_u16(slot, high, (count >> 16) as u16);
            }
        }
        put_u16(slot, FLAGS, self.flags);
        let checksum = checksum(slot, number, protection);
        put_u16(slot, CHECKSUM, checksum.unwrap_or(0));
    }
}

fn checksum(slot: &[u8], number: u32, protection: Protection) -> Option<u16> {
    let (number, before, after) = (number.to_le_bytes(), &slot[..CHECKSUM], &slot[CHECKSUM + 2..]);
    match protection {
        Protection::None => None,
        Protection::Crc16(uuid) => {
            let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc16Arc, 0xffff);
            [&uuid, &number[..], before, after].into_iter().for_each(|part| digest.update(part));
            Some(digest.get_state() as u16)
        }
        Protection::Crc32c(seed) => {
            Some(seed.with(&number).with(before).with(&[0; 2]).with(after).0 as u16)
        }
    }
}

pub fn checksum_is_valid(slot: &[u8], number: u32, protection: Protection) -> bool {
    checksum(slot, number, protection).is_none_or(|sum| sum == get_u16(slot, CHECKSUM))
}

/// Whether it says that something is unwritten, which only a protected descriptor may.
pub fn has_stray_marks(slot: &[u8], protection: Protection) -> bool {
    let marks = Group::decode(slot, Protection::Crc16([0; 16]));
    matches!(protection, Protection::None)
        && (marks.flags & (INODES_UNINITIALISED | BLOCKS_UNINITIALISED) != 0
            || marks.unused_inodes != 0)
}
