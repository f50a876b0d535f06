//! Inline data: a small file or directory kept in the inode's body and, past that, in the
//! attribute `system.data`. keelfs makes none, and moves it to a block when it has to grow.

use keelfs_wire::Result;

use super::Ext;
use super::inodes::Inode;
use super::raw::inode::{BODY_BYTES, FLAG_INLINE};

impl Ext {
    /// All the bytes that the inode has room for, whatever its size says.
    pub(super) fn inline_data(&mut self, inode: &Inode) -> Result<Vec<u8>> {
        let rest = self.own_xattrs(inode)?.into_iter().find(|xattr| xattr.is_inline_data());
        Ok([&inode.raw.body[..], &rest.unwrap_or_default().value].concat())
    }

    /// Stores the inode with new inline data of the same length.
    pub(super) fn store_inline_data(&mut self, inode: &mut Inode, data: &[u8]) -> Result<()> {
        let (body, rest) = data.split_at(BODY_BYTES);
        inode.raw.body.copy_from_slice(body);
        let mut xattrs = self.own_xattrs(inode)?;
        if let Some(xattr) = xattrs.iter_mut().find(|xattr| xattr.is_inline_data()) {
            xattr.value = rest.to_vec();
        }
        self.store_own_xattrs(inode, &xattrs)
    }

    /// Takes the inline data out, and leaves an empty block map.
    pub(super) fn take_inline_data(&mut self, inode: &mut Inode) -> Result<Vec<u8>> {
        let data = self.inline_data(inode)?;
        let mut xattrs = self.own_xattrs(inode)?;
        xattrs.retain(|xattr| !xattr.is_inline_data());
        inode.raw.set_flag(FLAG_INLINE, false);
        inode.init_map(&self.layout);
        self.store_own_xattrs(inode, &xattrs)?;
        Ok(data)
    }

    /// Moves at most `keep_bytes` of a file to a block. The caller stores the inode.
    pub(super) fn expand_inline_file(&mut self, inode: &mut Inode, keep_bytes: u64) -> Result<()> {
        let data = self.take_inline_data(inode)?;
        let len = inode.raw.size().min(keep_bytes).min(data.len() as u64) as usize;
        if len > 0 {
            let block = self.fill_hole(inode, 0, 1, false)?.start;
            self.cache.create(block)?[..len].copy_from_slice(&data[..len]);
        }
        Ok(())
    }
}
