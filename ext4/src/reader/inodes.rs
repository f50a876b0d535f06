//! Inodes, and the short contents that are read whole.

use keelfs_base::{BlockNo, Ino};

use super::{BlockReader, Reader};
use crate::finding::{InodeDamage, Result};
use crate::inode::Inode;
use crate::map::Mapping;
use crate::raw::inode;

impl<B: BlockReader> Reader<B> {
    #[inline]
    pub fn slot_place(&mut self, ino: Ino) -> Result<(BlockNo, std::ops::Range<usize>)> {
        let (number, index) = self.layout.inode_group(ino)?;
        let table = self.inode_table(number)?;
        let (block, offset) = self.layout.inode_place(table, index);
        Ok((block, offset..offset + self.layout.inode_bytes))
    }

    #[inline]
    pub fn load(&mut self, ino: Ino) -> Result<Inode> {
        let (block, slot) = self.slot_place(ino)?;
        Inode::decode(&self.layout, ino, &self.cache.read(block)?[slot])
    }

    /// The whole slot, verified or not.
    pub fn slot(&mut self, ino: Ino) -> Result<&[u8]> {
        let (block, slot) = self.slot_place(ino)?;
        Ok(&self.cache.read(block)?[slot])
    }

    pub fn symlink_target(&mut self, inode: &Inode) -> Result<Vec<u8>> {
        let len = inode.raw.size().min(self.block_bytes()) as usize;
        let target = match len < inode::BODY_BYTES {
            true => inode.raw.body[..len].to_vec(),
            false => self.read_start(inode, len)?,
        };
        if target.is_empty() || target.contains(&0) || len == self.layout.block_bytes {
            return Err(inode.damaged(InodeDamage::SymlinkTarget));
        }
        Ok(target)
    }

    /// The first `len` bytes of a symlink or of an attribute's value. `len` is bounded.
    pub fn read_start(&mut self, inode: &Inode, len: usize) -> Result<Vec<u8>> {
        let mut bytes = if inode.is_inline() { self.inline_data(inode)? } else { Vec::new() };
        while bytes.len() < len {
            let index = (bytes.len() / self.layout.block_bytes) as u64;
            match (!inode.is_inline()).then(|| self.mapping(inode, index)).transpose()? {
                Some(Mapping::Written(run)) => bytes.extend(self.cache.read(run.start)?),
                _ => return Err(inode.damaged(InodeDamage::Short)),
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    /// All the bytes that the inode has room for, whatever its size says.
    pub fn inline_data(&mut self, inode: &Inode) -> Result<Vec<u8>> {
        let rest = self.own_xattrs(inode)?.into_iter().find(|xattr| xattr.is_inline_data());
        Ok([&inode.raw.body[..], &rest.unwrap_or_default().value].concat())
    }
}
