//! Extended attributes, and the counts on the blocks and value inodes that files share.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Ino, Run};

use super::Checker;
use crate::finding::{Finding, InodeDamage, Result};
use crate::inode::Inode;
use crate::raw::features::Features;
use crate::raw::inode::{BASE_BYTES, FLAG_ENCRYPTED, FLAG_XATTR_VALUE, RawInode, fields_end};
use crate::raw::xattr::{self, Xattr};
use crate::reader::BlockReader;

#[derive(Default)]
struct References {
    stated: u64,
    found: u64,
    /// A value inode in the older form, which has no count.
    is_uncounted: bool,
}

#[derive(Default)]
pub struct Sharing {
    /// Only those that claim more than one user.
    blocks: BTreeMap<BlockNo, References>,
    values: BTreeMap<Ino, References>,
}

impl Sharing {
    pub fn add_value_inode(&mut self, inode: &Inode) {
        // It keeps its count in two fields that it has no other use for.
        let [high, low] = [inode.raw.changed, inode.raw.version_low].map(|it| u64::from(it.get()));
        let references = self.values.entry(inode.ino).or_default();
        references.stated = high << 32 | low;
        // The older form has its time of creation in both.
        references.is_uncounted = inode.raw.changed == inode.raw.accessed;
    }

    fn refer_to_values(&mut self, xattrs: &[Xattr]) {
        for (holder, _) in xattrs.iter().filter_map(|xattr| xattr.value_inode) {
            self.values.entry(holder).or_default().found += 1;
        }
    }
}

impl<B: BlockReader> Checker<'_, B> {
    /// Returns how many clusters the inode's attributes add to its count.
    pub(super) fn check_xattrs(&mut self, inode: &Inode) -> Result<u64> {
        let mut xattrs = self.reader.own_xattrs(inode)?;
        let slot = self.reader.slot(inode.ino)?;
        let spare = &slot[fields_end(slot).unwrap_or(slot.len())..];
        let mut hashes = xattr::inode_hashes(spare, &xattrs);
        let (own, mut are_disjoint) = (xattrs.len(), xattr::inode_is_disjoint(spare, &xattrs));
        if inode.is_inline() && !xattrs.iter().any(Xattr::is_inline_data) {
            return Err(inode.damaged(InodeDamage::NoInlineXattr));
        }
        self.sharing.refer_to_values(&xattrs);

        let block = inode.raw.xattr_block();
        if let Some(block) = block {
            if !self.layout.has(Features::EXT_ATTR) || block.0 >= self.layout.blocks {
                return Err(inode.damaged(InodeDamage::ImpossibleXattrBlock(block)));
            }
            let (more, stated) = self.reader.block_xattrs(inode, block)?;
            let bytes = self.reader.cache.read(block)?;
            hashes.extend(xattr::block_hashes(bytes, &more));
            are_disjoint &= xattr::block_is_disjoint(bytes, &more);
            if let Some(references) = self.sharing.blocks.get_mut(&block) {
                references.found += 1;
            } else if self.claims.claim(self.claims.clusters(Run::new(block, 1))).is_some() {
                return Err(inode.damaged(InodeDamage::SharedBlock(block)));
            } else {
                self.sharing.refer_to_values(&more);
                if stated != 1 {
                    let references =
                        References { stated: stated.into(), found: 1, is_uncounted: false };
                    self.sharing.blocks.insert(block, references);
                }
            }
            xattrs.extend(more);
        }
        let has_context = xattrs.iter().any(|xattr| xattr.index == xattr::INDEX_ENCRYPTION);
        if inode.raw.has(FLAG_ENCRYPTED) && !has_context {
            self.problem(Finding::Inode(inode.ino, InodeDamage::NoEncryptionContext));
        }
        let (mut charged, mut are_hashed) = (u64::from(block.is_some()), true);
        for (position, (xattr, hash)) in xattrs.iter().zip(hashes).enumerate() {
            match xattr.value_inode {
                None => are_hashed &= position < own && hash == 0 || xattr.has_hash(hash, None),
                Some(value) => charged += self.check_value_inode(inode, xattr, hash, value)?,
            }
        }
        if !are_disjoint {
            self.problem(Finding::Inode(inode.ino, InodeDamage::Xattrs));
        }
        if !are_hashed {
            self.problem(Finding::Inode(inode.ino, InodeDamage::XattrHash));
        }
        Ok(charged)
    }

    /// Returns how many clusters the value adds to its owner's count.
    fn check_value_inode(
        &mut self,
        owner: &Inode,
        xattr: &Xattr,
        hash: u32,
        (ino, len): (Ino, u32),
    ) -> Result<u64> {
        let slot = if self.layout.is_visible(ino) { self.reader.slot(ino)? } else { &[] };
        let holder = slot.get(..BASE_BYTES).and_then(RawInode::decode);
        let Some(holder) = holder.filter(|it| it.has(FLAG_XATTR_VALUE)) else {
            return Err(owner.damaged(InodeDamage::NoValueInode(ino)));
        };
        // It keeps the hash of its contents in place of a time.
        if !xattr.has_hash(hash, Some(holder.accessed.get())) {
            // The older form, which comes from Lustre, names its one owner instead, and is not
            // counted among that owner's blocks.
            if holder.modified == owner.ino.0 && holder.generation == owner.raw.generation {
                return Ok(0);
            }
            self.problem(Finding::Inode(owner.ino, InodeDamage::XattrHash));
        }
        Ok(u64::from(len).div_ceil(self.layout.blocks_per_cluster * self.layout.block_bytes as u64))
    }

    pub(super) fn check_shared_xattrs(&mut self) {
        let Sharing { blocks, values } = std::mem::take(&mut self.sharing);
        let misses_owners = self.misses_owners;
        let is_wrong = |it: &References| match it.is_uncounted {
            true => it.found == 0 && !misses_owners,
            false => it.found > it.stated || it.found < it.stated && !misses_owners,
        };
        for (block, References { stated, found, .. }) in
            blocks.into_iter().filter(|it| is_wrong(&it.1))
        {
            self.problem(Finding::XattrBlockUsers { block, stated, actual: found });
        }
        for (ino, References { stated, found, .. }) in
            values.into_iter().filter(|it| is_wrong(&it.1))
        {
            self.problem(Finding::XattrInodeUsers { ino, stated, actual: found });
        }
    }
}
