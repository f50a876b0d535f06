//! Which blocks a file owns. A [`Map`] holds only blocks of the data area, and every read and
//! write of contents goes through one, so no damage can lead them anywhere else.

use std::ops::Range;

use keelfs_base::le::{get_u32, put_u32};
use keelfs_base::{BlockNo, Result};
use keelfs_xv6::inode::Inode;
use keelfs_xv6::layout::{DIRECT_BLOCKS, POINTER_BYTES};

use super::Xv6;
use crate::volume::Progress;

/// A private copy of an inode's pointers and of its indirect block.
pub struct Map {
    /// One for each block of the largest file.
    pub data: Vec<Option<BlockNo>>,
    pub indirect: Option<BlockNo>,
}

fn decode(pointer: u32) -> Option<BlockNo> {
    (pointer != 0).then_some(BlockNo(pointer.into()))
}

fn encode(block: Option<BlockNo>) -> u32 {
    block.map_or(0, |block| block.0 as u32)
}

impl Map {
    pub fn owned(&self) -> impl Iterator<Item = BlockNo> {
        self.data.iter().copied().chain([self.indirect]).flatten()
    }

    /// The first hole among the first `blocks`.
    pub fn first_hole(&self, blocks: usize) -> Option<usize> {
        self.data[..blocks].iter().position(Option::is_none)
    }

    /// Whether it holds more than a file of `blocks` needs.
    pub fn exceeds(&self, blocks: usize) -> bool {
        self.data[blocks..].iter().any(Option::is_some)
            || blocks <= DIRECT_BLOCKS && self.indirect.is_some()
    }

    /// How many blocks filling `range` would take.
    pub fn cost(&self, range: Range<usize>) -> usize {
        let lacks_indirect = range.end > DIRECT_BLOCKS && self.indirect.is_none();
        self.data[range].iter().filter(|block| block.is_none()).count()
            + usize::from(lacks_indirect)
    }
}

impl Xv6 {
    /// The map without the pointers that lead outside the data area, and the first of those.
    pub(super) fn salvage_map(&mut self, inode: &Inode) -> Result<(Map, Option<BlockNo>)> {
        let (area, mut wild) = (self.layout.data(), None);
        let mut tame = |pointer| {
            let block = decode(pointer)?;
            if !area.contains(&block) {
                wild.get_or_insert(block);
                return None;
            }
            Some(block)
        };
        let mut data = Vec::with_capacity(self.layout.variant.file_max_blocks());
        data.extend(inode.raw.direct.iter().map(|pointer| tame(pointer.get())));
        let indirect = tame(inode.raw.indirect.get());
        if let Some(block) = indirect {
            let (pointers, _) = self.cache.read(block)?.as_chunks();
            data.extend(pointers.iter().map(|pointer| tame(u32::from_le_bytes(*pointer))));
        }
        data.resize(self.layout.variant.file_max_blocks(), None);
        Ok((Map { data, indirect }, wild))
    }

    pub(super) fn load_map(&mut self, inode: &Inode) -> Result<Map> {
        match self.salvage_map(inode)? {
            (map, None) => Ok(map),
            (_, Some(block)) => {
                Err(inode.corrupt(format_args!("points to block {block}, outside the data area")))
            }
        }
    }

    /// Stores the inode too.
    pub(super) fn store_map(&mut self, mut inode: Inode, map: &Map) -> Result<()> {
        inode.raw.direct = std::array::from_fn(|index| encode(map.data[index]).into());
        inode.raw.indirect = encode(map.indirect).into();
        if let Some(block) = map.indirect {
            let pointers = map.data[DIRECT_BLOCKS..].iter().map(|block| encode(*block));
            let places = (0..).step_by(POINTER_BYTES).zip(pointers);
            let stored = self.cache.read(block)?;
            if places.clone().any(|(at, pointer)| get_u32(stored, at) != pointer) {
                let bytes = self.cache.modify(block)?;
                places.for_each(|(at, pointer)| put_u32(bytes, at, pointer));
            }
        }
        self.store(&inode)
    }

    /// Gives a block to each hole in `range`, and returns them. The caller must draft them all.
    pub(super) fn fill_holes(
        &mut self,
        map: &mut Map,
        range: Range<usize>,
    ) -> Result<Vec<BlockNo>> {
        let mut blocks = self.allocate_blocks(map.cost(range.clone()))?;
        if range.end > DIRECT_BLOCKS && map.indirect.is_none() {
            let indirect = blocks.remove(0);
            self.cache.create(indirect)?;
            map.indirect = Some(indirect);
        }
        let holes = map.data[range].iter_mut().filter(|block| block.is_none());
        holes.zip(&blocks).for_each(|(hole, block)| *hole = Some(*block));
        Ok(blocks)
    }

    /// Frees some of the blocks past the end of the file, last first, and stores the inode.
    pub(super) fn trim_inode(&mut self, inode: Inode) -> Result<Progress> {
        let (mut map, keep) = (self.load_map(&inode)?, inode.blocks(&self.layout));
        for block in map.data[keep..].iter_mut().rev().filter_map(Option::take) {
            self.free_block(block)?;
            if !self.cache.step_has_room() {
                break;
            }
        }
        let is_finished = map.data[keep..].iter().all(Option::is_none);
        if let Some(block) = map.indirect.take_if(|_| is_finished && keep <= DIRECT_BLOCKS) {
            self.free_block(block)?;
        }
        self.store_map(inode, &map)?;
        Ok(if is_finished { Progress::Finished } else { Progress::Unfinished })
    }

    pub(super) fn delete_inode(&mut self, mut inode: Inode) -> Result<Progress> {
        inode.set_size(0);
        let progress = self.trim_inode(inode)?;
        if progress == Progress::Finished {
            self.free_inode(inode)?;
        }
        Ok(progress)
    }
}
