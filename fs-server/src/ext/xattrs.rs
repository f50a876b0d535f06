//! An inode's extended attributes, which lie in the inode and in at most one block. A block that
//! other inodes share is never changed.

use keelfs_base::{Errno, Error, Ino, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::Time;
use keelfs_ext4::raw::xattr::{self, INDEX_ACL_ACCESS, INDEX_ACL_DEFAULT, Xattr};

use super::Ext;
use super::block_alloc::Purpose;
use super::xattr_places::{Placement, Rooms};
use crate::acl::{Acl, Encoding, value_for_linux};

fn is_acl(xattr: &Xattr) -> bool {
    matches!(xattr.index, INDEX_ACL_ACCESS | INDEX_ACL_DEFAULT)
}

impl Ext {
    /// Stores the inode too.
    pub(super) fn store_own_xattrs(&mut self, inode: &Inode, xattrs: &[Xattr]) -> Result<()> {
        self.store_with_spare(inode, |spare| xattr::encode_inode(spare, xattrs))
    }

    fn all_xattrs(&mut self, inode: &Inode) -> Result<Placement> {
        let mut all = Placement { own: self.own_xattrs(inode)?, block: Vec::new() };
        if let Some(block) = inode.raw.xattr_block() {
            all.block = self.block_xattrs(inode, block)?.0;
        }
        let is_foreign = |xattr: &Xattr| xattr.value_inode.is_some();
        if !self.layout.has(Features::EA_INODE) && all.own.iter().chain(&all.block).any(is_foreign)
        {
            return Err(
                inode.corrupt("keeps an attribute in an inode, which the volume does not allow")
            );
        }
        Ok(all)
    }

    pub(super) fn visible_xattrs(&mut self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let inode = self.load(ino)?;
        let mut visible = Vec::new();
        let Placement { own, block } = self.all_xattrs(&inode)?;
        for xattr in own.into_iter().chain(block) {
            let Some(name) = xattr.name() else { continue };
            let value = value_for_linux(&name, self.xattr_value(&inode, xattr)?);
            visible.push((name, value.ok_or_else(|| inode.corrupt("has a malformed ACL"))?));
        }
        Ok(visible)
    }

    pub(super) fn change_xattr(
        &mut self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let mut changed = Xattr::named(name).ok_or(Errno::EOPNOTSUPP)?;
        let mut inode = self.load(ino)?;
        let mut all = self.all_xattrs(&inode)?;
        let old_bytes = all.remove(&changed);
        if let Some(value) = value {
            changed.value = match is_acl(&changed) {
                true => {
                    Acl::decode(value, Encoding::Linux).ok_or(Errno::EINVAL)?.encode(Encoding::Ext)
                }
                false => value.to_vec(),
            };
            self.require_feature(Features::EXT_ATTR)?;
        }
        let added = value.map(|_| changed);
        let grows = xattr::total_bytes(&added) > old_bytes;

        // With no optional field at all, Linux would not look for them in the inode.
        if inode.raw.extra_bytes == 0 {
            inode.raw.extra_bytes = self.layout.extra_inode_bytes.into();
        }
        let rooms = Rooms {
            own: xattr::inode_room(self.layout.spare_bytes(inode.raw.extra_bytes.get())),
            block: xattr::block_room(self.layout.block_bytes),
        };
        let all = all.arrange(added, rooms).ok_or_else(Error::xattrs_too_large)?;
        let purpose = if grows { Purpose::Contents } else { Purpose::Metadata };
        self.store_xattr_block(&mut inode, &all.block, purpose)?;
        inode.raw.set_time(Time::CHANGED, self.step.now);
        self.store_own_xattrs(&inode, &all.own)
    }

    /// `xattrs` are in order, and fit.
    fn store_xattr_block(
        &mut self,
        inode: &mut Inode,
        xattrs: &[Xattr],
        purpose: Purpose,
    ) -> Result<()> {
        if let Some(block) = inode.raw.xattr_block() {
            let (mut present, references) = self.block_xattrs(inode, block)?;
            present.sort_by(|a, b| a.key().cmp(&b.key()));
            if present == xattrs && !xattrs.is_empty() {
                return Ok(());
            }
            if references > 1 || xattrs.is_empty() {
                self.release_xattr_block(inode)?;
            }
        }
        if xattrs.is_empty() {
            return Ok(());
        }
        let block =
            inode.raw.xattr_block().map_or_else(|| self.allocate_block(inode, purpose), Ok)?;
        self.check_ownable(Run::new(block, 1))?;
        inode.raw.set_xattr_block(Some(block));
        let bytes = self.reader.cache.create(block)?;
        xattr::encode_block(bytes, xattrs);
        xattr::set_references(bytes, 1, block, self.reader.layout.seed);
        Ok(())
    }

    /// Gives up the inode's share of its attribute block. The caller stores the inode.
    pub(super) fn release_xattr_block(&mut self, inode: &mut Inode) -> Result<()> {
        let Some(block) = inode.raw.xattr_block() else { return Ok(()) };
        let (_, references) = self.block_xattrs(inode, block)?;
        inode.raw.set_xattr_block(None);
        if references <= 1 {
            return self.free_run(inode, Run::new(block, 1));
        }
        self.check_ownable(Run::new(block, 1))?;
        xattr::set_references(
            self.reader.cache.modify(block)?,
            references - 1,
            block,
            self.reader.layout.seed,
        );
        inode.add_blocks(&self.layout, -1)
    }
}
