//! The counts in inodes, and the inodes that were left half deleted or half truncated.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Ino, Kind};

use super::volume::{Space, Volume};
use crate::finding::{ReadError, Result};
use crate::raw::features::Features;
use crate::raw::inode::{FLAG_ENCRYPTED, FLAG_HUGE, FLAG_VERITY};
use crate::raw::{orphan_file, put_u32, xattr};
use crate::reader::{OrphanPlace, OrphanRecords};

/// A directory with more says that it has one.
const LINKS_MAX: u32 = 65_000;

impl Volume<'_> {
    pub fn set_links(&mut self, ino: Ino, links: u32) -> Result<()> {
        let links = if links > LINKS_MAX { 1 } else { links as u16 };
        self.edit_inode(ino, |raw| raw.links = links.into())
    }

    pub fn set_sectors(&mut self, ino: Ino, sectors: u64) -> Result<()> {
        let is_huge = self.reader.layout.has(Features::HUGE_FILE);
        self.edit_inode(ino, |raw| {
            raw.sectors_low = (sectors as u32).into();
            raw.sectors_high = if is_huge { (sectors >> 32) as u16 } else { 0 }.into();
            raw.set_flag(FLAG_HUGE, false);
        })
    }

    pub fn set_xattr_users(&mut self, block: BlockNo, users: u64) -> Result<()> {
        let seed = self.reader.layout.seed;
        self.edit_block(block, |bytes| xattr::set_references(bytes, users as u32, block, seed))
    }

    /// Whether blocks that it counts and lacks could have filled its holes, or held its attributes.
    pub fn may_have_lost(&mut self, ino: Ino, sectors: u64) -> Result<bool> {
        let inode = self.reader.load(ino)?;
        // With no block left, the size may have been lost along with the map.
        let blocks = inode.raw.size().div_ceil(self.reader.block_bytes()).max(1);
        let is_one_block = sectors * 512 == self.reader.block_bytes();
        Ok(is_one_block && inode.raw.xattr_block().is_none()
            || inode.has_map() && self.block_map(&inode)?.data_blocks() < blocks)
    }

    fn mark_deleted(&mut self, ino: Ino) -> Result<()> {
        // An earlier time would be taken for the number of an orphan.
        let time = (self.now.seconds as u32).max(self.reader.layout.inodes);
        self.edit_inode(ino, |raw| raw.deleted = time.into())
    }

    /// An inode without a link and without a time of deletion. It is kept, unless the bitmap says
    /// too that it is free. The next round counts its names, or gives it one.
    pub fn settle_unlinked(&mut self, ino: Ino) -> Result<()> {
        match self.reader.is_allocated(ino) {
            Ok(false) => self.mark_deleted(ino),
            Err(ReadError::Failed(error)) => Err(error.into()),
            _ => {
                self.stale_links.insert(ino);
                self.edit_inode(ino, |raw| (raw.links, raw.deleted) = (1.into(), 0.into()))
            }
        }
    }

    /// Does what Linux would at the next mount. The next round frees their blocks. Returns whether
    /// the volume had any, or said that it might.
    pub fn finish_orphans(&mut self, space: &mut Space) -> Result<bool> {
        let mut orphans = BTreeMap::new();
        self.reader.read_orphans(OrphanRecords::ListAndFile, &mut orphans)?;
        for (&ino, &place) in &orphans {
            if let OrphanPlace::File { block, offset, seed } = place {
                self.edit_block(block, |bytes| {
                    put_u32(bytes, offset, 0);
                    orphan_file::set_checksum(bytes, block, seed);
                })?;
            }
            let inode = self.reader.load(ino)?;
            if inode.raw.links == 0 {
                self.mark_deleted(ino)?;
                continue;
            }
            self.edit_inode(ino, |raw| raw.deleted = 0.into())?;
            if inode.kind != Kind::File || !inode.has_map() || inode.raw.has(FLAG_VERITY) {
                continue;
            }
            let (size, block_bytes) = (inode.raw.size(), self.reader.block_bytes());
            let mut block_map = self.block_map(&inode)?;
            block_map.truncate(size.div_ceil(block_bytes));
            let last = block_map.extents.last().filter(|it| it.end() > size / block_bytes);
            if let Some(last) = last.filter(|_| !inode.raw.has(FLAG_ENCRYPTED)) {
                let block = last.run.start + (last.run.len - 1);
                self.edit_block(block, |bytes| bytes[(size % block_bytes) as usize..].fill(0))?;
            }
            self.store_map(&inode, block_map, size, space)?;
        }
        let is_announced = self.reader.superblock()?.features().contains(Features::ORPHAN_PRESENT);
        if orphans.is_empty() && !is_announced {
            return Ok(false);
        }
        self.edit_superblock(|superblock| {
            superblock.last_orphan = 0.into();
            superblock.set_features(superblock.features() - Features::ORPHAN_PRESENT);
        })?;
        Ok(true)
    }
}
