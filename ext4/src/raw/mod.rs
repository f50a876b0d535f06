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
pub mod orphan_file;
pub mod resize_marks;
pub mod superblock;
pub mod xattr;

pub use keelfs_base::le::{get_u16, get_u32, put_u16, put_u32};

use crate::checksum::crc32c;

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
