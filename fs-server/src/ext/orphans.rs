//! Orphans: inodes that recovery must delete or trim.
//!
//! keelfs records its own in the list that starts in the superblock, which every Linux and
//! e2fsck understands. It also clears those that Linux left in an orphan file.

use std::collections::BTreeMap;

use keelfs_wire::block::BlockNo;
use keelfs_wire::{Fault, Ino, Result};

use super::Ext;
use super::inodes::Inode;
use super::map::Mapping;
use super::raw::features::Features;
use super::raw::{Seed, get_u32, put_u32};

const FILE_BLOCK_MAGIC: u32 = 0x0b10_ca04;
/// Each block of the orphan file ends with the magic number and a checksum.
const FILE_TAIL_BYTES: usize = 8;
/// Far more than mke2fs makes.
const FILE_MAX_BLOCKS: u64 = 16 << 10;

#[derive(Clone, Copy)]
enum Place {
    /// In the list, after this inode or at the head.
    List(Option<Ino>),
    File {
        block: BlockNo,
        offset: usize,
        seed: Option<Seed>,
    },
}

/// A private index of where each orphan is recorded, so that removal need not search.
#[derive(Default)]
pub struct Orphans {
    places: Option<BTreeMap<Ino, Place>>,
    is_changed_by_step: bool,
}

impl Orphans {
    pub fn begin_step(&mut self) {
        self.is_changed_by_step = false;
    }

    pub fn forget_step(&mut self) {
        if self.is_changed_by_step {
            *self = Self::default();
        }
    }
}

fn file_block_checksum(bytes: &[u8], block: BlockNo, seed: Seed) -> u32 {
    seed.with(&block.0.to_le_bytes()).with(&bytes[..bytes.len() - FILE_TAIL_BYTES]).0
}

impl Ext {
    fn orphan_places(&mut self) -> Result<&mut BTreeMap<Ino, Place>> {
        let places = match self.orphans.places.take() {
            Some(places) => places,
            None => self.read_orphans()?,
        };
        Ok(self.orphans.places.insert(places))
    }

    pub(super) fn orphan_inodes(&mut self) -> Result<Vec<Ino>> {
        Ok(self.orphan_places()?.keys().copied().collect())
    }

    fn read_orphans(&mut self) -> Result<BTreeMap<Ino, Place>> {
        let superblock = self.superblock()?;
        let mut places = BTreeMap::new();
        let mut add = |this: &mut Self, ino: Ino, place| {
            let is_valid = this.layout.is_visible(ino) && this.is_allocated(ino)?;
            if !is_valid || places.insert(ino, place).is_some() {
                return Err(Fault::corrupt(format_args!(
                    "inode {ino} is wrongly listed as an orphan"
                )));
            }
            Ok(())
        };
        let (mut previous, mut next) = (None, Ino(superblock.last_orphan.get()));
        while next.0 != 0 {
            add(self, next, Place::List(previous))?;
            (previous, next) = (Some(next), Ino(self.load(next)?.raw.deleted.get()));
        }
        if !superblock.features().contains(Features::ORPHAN_FILE | Features::ORPHAN_PRESENT) {
            return Ok(places);
        }
        let file = self.load(Ino(superblock.orphan_file_inode.get()))?;
        let (blocks, seed) = (file.raw.size() / self.block_bytes(), file.seed(&self.layout));
        let malformed = || file.corrupt("is the orphan file, and is malformed");
        for index in 0..blocks {
            let (Mapping::Written(run), ..=FILE_MAX_BLOCKS) = (self.mapping(&file, index)?, blocks)
            else {
                return Err(malformed());
            };
            let (block, bytes) = (run.start, self.cache.read(run.start)?.to_vec());
            let tail = bytes.len() - FILE_TAIL_BYTES;
            let matches =
                |seed| file_block_checksum(&bytes, block, seed) == get_u32(&bytes, tail + 4);
            if get_u32(&bytes, tail) != FILE_BLOCK_MAGIC || !seed.is_none_or(matches) {
                return Err(malformed());
            }
            for offset in (0..tail).step_by(4).filter(|offset| get_u32(&bytes, *offset) != 0) {
                add(self, Ino(get_u32(&bytes, offset)), Place::File { block, offset, seed })?;
            }
        }
        Ok(places)
    }

    /// Records or unrecords an orphan, if that changes anything. The caller stores the inode.
    pub(super) fn list_as_orphan(&mut self, inode: &mut Inode, is_orphan: bool) -> Result<()> {
        let place = self.orphan_places()?.get(&inode.ino).copied();
        if place.is_some() == is_orphan {
            return Ok(());
        }
        self.orphans.is_changed_by_step = true;
        self.orphan_places()?.remove(&inode.ino);
        match place {
            None => {
                inode.raw.deleted = self.superblock()?.last_orphan;
                self.link_orphans(Some(inode.ino), Ino(inode.raw.deleted.get()))?;
                self.point_to_orphan(None, inode.ino)
            }
            Some(Place::List(previous)) => {
                let next = Ino(std::mem::take(&mut inode.raw.deleted).get());
                self.point_to_orphan(previous, next)
            }
            Some(Place::File { block, offset, seed }) => {
                let bytes = self.cache.modify(block)?;
                put_u32(bytes, offset, 0);
                let checksum = seed.map_or(0, |seed| file_block_checksum(bytes, block, seed));
                put_u32(bytes, bytes.len() - 4, checksum);
                Ok(())
            }
        }
    }

    /// Makes `next` follow `previous`, or head the list, on the disk and in the index.
    fn point_to_orphan(&mut self, previous: Option<Ino>, next: Ino) -> Result<()> {
        self.link_orphans(previous, next)?;
        let Some(previous) = previous else {
            return self.edit_superblock(|superblock| superblock.last_orphan = next.0.into());
        };
        let mut previous = self.load(previous)?;
        previous.raw.deleted = next.0.into();
        self.store(&previous)
    }

    /// The same in the index alone.
    fn link_orphans(&mut self, previous: Option<Ino>, next: Ino) -> Result<()> {
        if next.0 != 0 {
            self.orphan_places()?.insert(next, Place::List(previous));
        }
        Ok(())
    }
}
