//! The structures on an ext2, ext3 or ext4 disk, with their checksums. Nothing here does I/O.
//! Every number is little-endian.

pub mod bitmap;
pub mod dirent;
pub mod extent;
pub mod features;
pub mod group;
pub mod hash;
pub mod index;
pub mod inode;
pub mod superblock;
pub mod xattr;

use keelfs_block_server::crc32c;

/// Zero if the field is not all there.
#[inline]
pub fn get_u16(bytes: &[u8], at: usize) -> u16 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |field| u16::from_le_bytes(*field))
}

/// Zero if the field is not all there.
#[inline]
pub fn get_u32(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |field| u32::from_le_bytes(*field))
}

#[inline]
pub fn put_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_le_bytes());
}

#[inline]
pub fn put_u32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

/// Where a checksum starts from. A volume without `metadata_csum` has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed(pub u32);

impl Seed {
    #[inline]
    #[must_use]
    pub fn with(self, bytes: &[u8]) -> Self {
        Self(crc32c(self.0, bytes))
    }
}
