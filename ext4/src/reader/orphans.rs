//! The orphans that a volume records, in its list and in its orphan file.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Ino};

use super::{BlockReader, Reader};
use crate::finding::{Finding, InodeDamage, Result};
use crate::map::Mapping;
use crate::raw::features::Features;
use crate::raw::{Seed, orphan_file};

/// Which records can be trusted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OrphanRecords {
    None,
    List,
    ListAndFile,
}

#[derive(Clone, Copy)]
pub enum OrphanPlace {
    /// In the list, after this inode or at the head.
    List(Option<Ino>),
    File {
        block: BlockNo,
        offset: usize,
        seed: Option<Seed>,
    },
}

impl<B: BlockReader> Reader<B> {
    /// After an error, `places` has those that were found before it.
    pub fn read_orphans(
        &mut self,
        records: OrphanRecords,
        places: &mut BTreeMap<Ino, OrphanPlace>,
    ) -> Result<()> {
        if records == OrphanRecords::None {
            return Ok(());
        }
        let superblock = self.superblock()?;
        let mut add = |this: &mut Self, ino: Ino, place| -> Result<()> {
            let is_valid = this.layout.is_visible(ino) && this.is_allocated(ino)?;
            if !is_valid || places.insert(ino, place).is_some() {
                return Err(Finding::Inode(ino, InodeDamage::NoOrphan).into());
            }
            Ok(())
        };
        let (mut previous, mut next) = (None, Ino(superblock.last_orphan.get()));
        while next.0 != 0 {
            add(self, next, OrphanPlace::List(previous))?;
            (previous, next) = (Some(next), Ino(self.load(next)?.raw.deleted.get()));
        }
        if records == OrphanRecords::List
            || !superblock.features().contains(Features::ORPHAN_FILE | Features::ORPHAN_PRESENT)
        {
            return Ok(());
        }
        let file = self.load(Ino(superblock.orphan_file_inode.get()))?;
        let (blocks, seed) = (file.raw.size() / self.block_bytes(), file.seed(&self.layout));
        let malformed = || file.damaged(InodeDamage::MalformedOrphanFile);
        for index in 0..blocks {
            let (Mapping::Written(run), ..=orphan_file::MAX_BLOCKS) =
                (self.mapping(&file, index)?, blocks)
            else {
                return Err(malformed());
            };
            let (block, bytes) = (run.start, self.cache.read(run.start)?.to_vec());
            if !orphan_file::is_valid(&bytes, block, seed) {
                return Err(malformed());
            }
            for (offset, ino) in orphan_file::entries(&bytes) {
                add(self, ino, OrphanPlace::File { block, offset, seed })?;
            }
        }
        Ok(())
    }
}
