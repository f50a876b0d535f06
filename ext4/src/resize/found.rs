//! The volume as a pass finds it: its tables, which blocks are in use, and its journal.

use std::rc::Rc;

use keelfs_base::{BlockNo, Errno, Error, Ino, Result, Run};

use super::disk::SharedDisk;
use super::replay::Replay;
use crate::groups::{self, check_descriptor};
use crate::inode::Inode;
use crate::jbd2::JournalHeader;
use crate::layout::Layout;
use crate::map::{Owned, walk};
use crate::raw::extent::Extent;
use crate::raw::features::Features;
use crate::raw::group::{BLOCKS_UNINITIALISED, Group, INODES_UNINITIALISED};
use crate::raw::inode::BAD_BLOCKS;
use crate::raw::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};
use crate::raw::{bitmap, get_u32, resize_marks};
use crate::resize_inode::{RESIZE_INDEX_POINTER, RESIZE_INODE};
use crate::run_set::{RunSet, run_of};

/// All that a block map owns.
#[derive(Default)]
pub struct BlockMap {
    pub extents: Vec<Extent>,
    pub nodes: Vec<BlockNo>,
}

impl BlockMap {
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let nodes = self.nodes.iter().map(|node| Run::new(*node, 1));
        self.extents.iter().map(|extent| extent.run).chain(nodes)
    }
}

pub struct Journal {
    pub ino: Ino,
    pub block_map: BlockMap,
    pub header: JournalHeader,
}

pub struct OldVolume<'a> {
    pub disk: Rc<SharedDisk<'a>>,
    replay: Replay,
    /// Its log or its orphans are unfinished, so a pass can only be a dry run.
    pub needs_recovery: bool,
    pub superblock: Superblock,
    pub layout: Layout,
    /// Every block of descriptors, in order.
    pub descriptors: Vec<u8>,
    pub used: RunSet,
    /// What is used, less the superblocks, descriptors, bitmaps and inode tables.
    pub owned: RunSet,
    pub journal: Option<Journal>,
    pub resize_index: Option<BlockNo>,
    pub bad_blocks: BlockMap,
}

/// The blocks that a layout fixes: the boot block, superblocks and descriptors.
pub fn fixed_blocks(layout: &Layout) -> RunSet {
    let heads = (0..layout.groups).map(|group| layout.overhead(group));
    heads.chain([Run::new(BlockNo(0), layout.first_data_block)]).collect()
}

fn unsound() -> Error {
    let cause = "the image is not clean, or is marked as having errors; run e2fsck first";
    Error::new(Errno::EUCLEAN, cause)
}

fn check_resizable(superblock: &Superblock, layout: &Layout) -> Result<()> {
    if let Some(reason) = layout.read_only_reason() {
        let advice = "`keelfs mkfs NEW --from image:OLD` copies its files";
        return Err(Error::new(Errno::EROFS, format_args!("{reason}; {advice}")));
    }
    let (state, is_log_borrowed) =
        (superblock.state.get(), resize_marks::borrowed_log(superblock).is_some());
    let is_sound = state & STATE_ERRORS == 0 && (state & STATE_CLEAN != 0 || is_log_borrowed);
    if is_sound { Ok(()) } else { Err(unsound()) }
}

fn needs_recovery(superblock: &Superblock) -> bool {
    superblock.features().intersects(Features::NEEDS_RECOVERY | Features::ORPHAN_PRESENT)
        || superblock.last_orphan != 0
        || resize_marks::borrowed_log(superblock).is_some()
}

impl<'a> OldVolume<'a> {
    /// The volume must have passed a check: its bitmaps are believed.
    pub fn read(disk: Rc<SharedDisk<'a>>) -> Result<Self> {
        let mut head = [0; superblock::BYTES];
        disk.read(superblock::OFFSET, &mut head)?;
        let home = Superblock::parse(&head, 0)?;
        check_resizable(&home, &Layout::new(&home)?)?;
        let replay = Replay::new(&disk, &home)?;
        replay.read(&disk, superblock::OFFSET, &mut head)?;
        let superblock = Superblock::parse(&head, 0)?;
        let layout = Layout::new(&superblock)?;
        check_resizable(&superblock, &layout)?;
        let mut found = Self {
            disk,
            replay,
            needs_recovery: needs_recovery(&home),
            superblock,
            used: fixed_blocks(&layout),
            layout,
            descriptors: Vec::new(),
            owned: RunSet::default(),
            journal: None,
            resize_index: None,
            bad_blocks: BlockMap::default(),
        };
        found.read_groups()?;
        let list = Inode::bad_blocks(&found.layout, &found.slot(BAD_BLOCKS)?);
        found.bad_blocks = found.block_map(&list)?;
        if found.layout.has(Features::HAS_JOURNAL) {
            found.journal = Some(found.read_journal()?);
        }
        if found.layout.has(Features::RESIZE_INODE) {
            let index = get_u32(&found.inode(RESIZE_INODE)?.raw.body, RESIZE_INDEX_POINTER);
            found.resize_index = Some(BlockNo(index.into())).filter(|block| block.0 != 0);
        }
        Ok(found)
    }

    pub fn check_recovered(&self) -> Result<()> {
        if self.needs_recovery { Err(unsound()) } else { Ok(()) }
    }

    fn read_groups(&mut self) -> Result<()> {
        let layout = self.layout.clone();
        for first in (0..layout.groups).step_by(layout.descriptors_per_block() as usize) {
            let block = self.block(layout.descriptor_place(first).0)?;
            self.descriptors.extend(block);
        }
        for number in 0..layout.groups {
            check_descriptor(&layout, number, self.descriptor(number))?;
            let (group, area) = (self.group(number), layout.group_run(number));
            self.used.extend(groups::tables(&layout, &group));
            if group.flags & BLOCKS_UNINITIALISED == 0 {
                let bits = self.block(group.block_bitmap)?;
                let taken = bitmap::runs(&bits, 0..area.len as usize, true);
                let run = |bits: std::ops::Range<usize>| {
                    Run::new(area.start + bits.start as u64, bits.len() as u64)
                };
                self.owned.extend(taken.map(run));
            }
        }
        self.owned.subtract(&self.used);
        self.used.extend(self.owned.runs());
        Ok(())
    }

    fn read_journal(&self) -> Result<Journal> {
        let ino = Ino(self.superblock.journal_inode.get());
        let block_map = self.block_map(&self.inode(ino)?)?;
        let (Some(first), Some(last)) = (block_map.extents.first(), block_map.extents.last())
        else {
            return Err(Error::corrupt("the journal has no blocks"));
        };
        let header = JournalHeader::parse(&self.block(first.run.start)?, last.end())?;
        if header.has_error() || !header.is_empty() && !self.needs_recovery {
            return Err(unsound());
        }
        Ok(Journal { ino, block_map, header })
    }

    pub fn offset(&self, block: BlockNo) -> u64 {
        block.0 * self.layout.block_bytes as u64
    }

    pub fn blocks(&self, run: Run) -> Result<Vec<u8>> {
        if run.end().0 > self.layout.blocks {
            return Err(Error::corrupt(format_args!("block {} is past the volume", run.start)));
        }
        let mut bytes = vec![0; run.len as usize * self.layout.block_bytes];
        self.replay.read(&self.disk, self.offset(run.start), &mut bytes).map(|()| bytes)
    }

    pub fn block(&self, block: BlockNo) -> Result<Vec<u8>> {
        self.blocks(Run::new(block, 1))
    }

    pub fn descriptor(&self, number: u32) -> &[u8] {
        let len = self.layout.descriptor_bytes;
        &self.descriptors[number as usize * len..][..len]
    }

    pub fn group(&self, number: u32) -> Group {
        Group::decode(self.descriptor(number), self.layout.protection)
    }

    /// A group's inode bitmap. For a group that the volume lacks, an empty one.
    pub fn inode_bitmap(&self, number: u32) -> Result<Vec<u8>> {
        match (number < self.layout.groups).then(|| self.group(number)) {
            Some(group) if group.flags & INODES_UNINITIALISED == 0 => {
                self.block(group.inode_bitmap)
            }
            _ => Ok(bitmap::empty(self.layout.block_bytes, self.layout.inodes_per_group as usize)),
        }
    }

    /// The bad blocks that a volume of so many `blocks` would not have.
    pub fn bad_blocks_past(&self, blocks: u64) -> impl Iterator<Item = Run> {
        let runs = self.bad_blocks.extents.iter().map(|extent| extent.run);
        runs.map(move |run| run_of(run.start.0.max(blocks)..run.end().0))
    }

    pub fn used_inodes(&self) -> u64 {
        let free = (0..self.layout.groups).map(|number| u64::from(self.group(number).free_inodes));
        u64::from(self.layout.inodes) - free.sum::<u64>()
    }

    /// Where on the disk an inode's slot lies.
    pub fn slot_offset(&self, ino: Ino) -> Result<u64> {
        let (number, index) = self.layout.inode_group(ino)?;
        let (block, offset) = self.layout.inode_place(self.group(number).inode_table, index);
        Ok(self.offset(block) + offset as u64)
    }

    pub fn slot(&self, ino: Ino) -> Result<Vec<u8>> {
        let mut slot = vec![0; self.layout.inode_bytes];
        self.replay.read(&self.disk, self.slot_offset(ino)?, &mut slot).map(|()| slot)
    }

    fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(Inode::decode(&self.layout, ino, &self.slot(ino)?)?)
    }

    pub fn block_map(&self, inode: &Inode) -> Result<BlockMap> {
        let mut block_map = BlockMap::default();
        walk(&self.layout, inode, &mut |block| self.block(block), &mut |owned| {
            match owned {
                Owned::Node(block) => block_map.nodes.push(block),
                Owned::Data(extent) => block_map.extents.push(extent),
            }
            Ok(())
        })?;
        Ok(block_map)
    }
}
