//! Read and write ext2, ext3 and ext4 images without root, through the keelfs servers.

#[doc(hidden)]
pub mod raw;
