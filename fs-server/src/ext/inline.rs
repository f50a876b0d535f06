//! Inline data: a small file or directory kept in the inode's body and, past that, in the
//! attribute `system.data`. keelfs makes none, and moves it to a block when it has to grow.

use keelfs_base::Result;
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::inode::{BODY_BYTES, FLAG_INLINE};

use super::Ext;
use super::block_alloc::Purpose;

impl Ext {
    /// Stores the inode with new inline data, which is no longer than the old.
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

    /// Edits the bytes of an inline file where they are, sets its times, and stores it. `edit`
    /// gets all that the inode has room for, with zeros past the end, and may shorten that.
    pub(super) fn edit_inline_file<T>(
        &mut self,
        inode: &mut Inode,
        edit: impl FnOnce(&mut Inode, &mut Vec<u8>) -> T,
    ) -> Result<T> {
        let mut data = self.inline_data(inode)?;
        let size = inode.raw.size().min(data.len() as u64) as usize;
        data[size..].fill(0);
        let outcome = edit(inode, &mut data);
        data.resize(data.len().max(BODY_BYTES), 0);
        inode.touch(self.step.now);
        self.store_inline_data(inode, &data).map(|()| outcome)
    }

    /// Whether the file is inline, and can stay so with bytes up to `end`.
    pub(super) fn fits_inline(&mut self, inode: &Inode, end: u64) -> Result<bool> {
        Ok(inode.is_inline() && end <= self.inline_data(inode)?.len() as u64)
    }

    /// Moves a file to a block, if it is inline. The caller stores the inode.
    pub(super) fn expand_inline_file(&mut self, inode: &mut Inode, purpose: Purpose) -> Result<()> {
        if !inode.is_inline() {
            return Ok(());
        }
        let data = self.take_inline_data(inode)?;
        let len = inode.raw.size().min(data.len() as u64) as usize;
        if len > 0 {
            let block = self.fill_hole_for(purpose, inode, 0..1, false)?.start;
            self.cache.create(block)?[..len].copy_from_slice(&data[..len]);
        }
        Ok(())
    }
}
