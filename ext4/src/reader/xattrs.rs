//! The extended attributes in an inode's slot and in its block.

use keelfs_base::{BlockNo, Ino};

use super::{BlockReader, Reader};
use crate::finding::{BlockDamage, InodeDamage, Result};
use crate::inode::Inode;
use crate::raw::inode;
use crate::raw::xattr::{self, Xattr};

/// As on Linux.
const VALUE_MAX_BYTES: usize = 64 << 10;

impl<B: BlockReader> Reader<B> {
    /// The bytes after an inode's fields.
    pub fn spare(&mut self, ino: Ino) -> Result<&[u8]> {
        let slot = self.slot(ino)?;
        Ok(&slot[inode::fields_end(slot).unwrap_or(slot.len())..])
    }

    /// Those in the inode's own slot.
    pub fn own_xattrs(&mut self, inode: &Inode) -> Result<Vec<Xattr>> {
        let spare = self.spare(inode.ino)?;
        let room = xattr::inode_room(spare.len());
        let fits = |xattrs: &Vec<Xattr>| xattr::total_bytes(xattrs) <= room;
        let xattrs = xattr::decode_inode(spare).filter(fits);
        xattrs.ok_or_else(|| inode.damaged(InodeDamage::Xattrs))
    }

    /// One of `owner`'s values, which may lie in an inode of its own.
    pub fn xattr_value(&mut self, owner: &Inode, xattr: Xattr) -> Result<Vec<u8>> {
        let Some((holder, len)) = xattr.value_inode else { return Ok(xattr.value) };
        let holder = self.load(holder)?;
        if !holder.raw.has(inode::FLAG_XATTR_VALUE) || len as usize > VALUE_MAX_BYTES {
            return Err(owner
                .corrupt("has an attribute whose value is missing or too long")
                .into());
        }
        self.read_start(&holder, len as usize)
    }

    /// A block's attributes, and how many inodes share it.
    pub fn block_xattrs(&mut self, inode: &Inode, block: BlockNo) -> Result<(Vec<Xattr>, u32)> {
        let bad = |what| inode.damaged(InodeDamage::XattrBlock(block, what));
        let bytes = self.cache.read(block)?;
        if !xattr::checksum_is_valid(bytes, block, self.layout.seed) {
            return Err(bad(BlockDamage::Checksum));
        }
        let xattrs = xattr::decode_block(bytes).ok_or_else(|| bad(BlockDamage::Malformed))?;
        Ok((xattrs, xattr::references(bytes)))
    }
}
