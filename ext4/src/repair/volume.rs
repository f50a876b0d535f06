//! The volume that is being mended: reading it through a small cache, and changing it.

use std::collections::BTreeSet;

use keelfs_base::{BlockNo, Errno, Error, Ino, Run, Timestamp};
use keelfs_image::Disk;
use zerocopy::IntoBytes;

use super::obstacle;
use crate::check::Usage;
use crate::finding::{ReadError, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::map::{self, Owned, walk};
use crate::raw::bitmap;
use crate::raw::extent::Extent;
use crate::raw::features::Features;
use crate::raw::group::Group;
use crate::raw::inode::{self, RawInode};
use crate::raw::superblock::{self, Superblock};
use crate::reader::{BlockReader, Reader};
use crate::run_set::{RunSet, run_of};

/// Hears how many more bytes have been read. Its error stops the repair.
pub type Progress<'a> = &'a dyn Fn(u64) -> keelfs_base::Result<()>;

const CACHE_BYTES: usize = 8 << 20;
/// So much is read at once when blocks are asked for in order, as those of an inode table are.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// A direct-mapped cache, which writes through.
pub struct Blocks<'a> {
    pub disk: &'a mut dyn Disk,
    pub progress: Progress<'a>,
    block_bytes: usize,
    blocks: u64,
    slots: Vec<Option<(BlockNo, Box<[u8]>)>>,
    /// The block after the last that was read from the disk.
    next: BlockNo,
}

impl<'a> Blocks<'a> {
    pub fn new(disk: &'a mut dyn Disk, layout: &Layout, progress: Progress<'a>) -> Self {
        let (block_bytes, blocks) = (layout.block_bytes, layout.blocks);
        let slots = vec![None; CACHE_BYTES / block_bytes];
        Self { disk, progress, block_bytes, blocks, slots, next: BlockNo(u64::MAX) }
    }

    fn slot(&self, block: BlockNo) -> usize {
        (block.0 % self.slots.len() as u64) as usize
    }

    fn offset(&self, run: Run) -> keelfs_base::Result<u64> {
        match run.end().0 <= self.blocks {
            true => Ok(run.start.0 * self.block_bytes as u64),
            false => Err(Error::corrupt(format_args!("block {} is past the volume", run.start))),
        }
    }

    fn load(&mut self, run: Run) -> keelfs_base::Result<()> {
        let mut bytes = vec![0; run.len as usize * self.block_bytes];
        self.disk.read_at(self.offset(run)?, &mut bytes)?;
        for (block, bytes) in (run.start.0..).map(BlockNo).zip(bytes.chunks(self.block_bytes)) {
            let slot = self.slot(block);
            self.slots[slot] = Some((block, bytes.into()));
        }
        self.next = run.end();
        Ok(())
    }

    pub fn write(&mut self, block: BlockNo, bytes: &[u8]) -> Result<()> {
        let slot = self.slot(block);
        self.slots[slot] = None;
        self.disk.write_at(self.offset(Run::new(block, 1))?, bytes).map_err(Error::from)?;
        Ok((self.progress)(0)?)
    }

    /// After the disk has been changed directly.
    pub fn forget(&mut self) {
        self.slots.fill(None);
    }

    pub fn zero(&mut self, run: Run) -> Result<()> {
        let is_inside = |it: &mut (BlockNo, _)| (run.start..run.end()).contains(&it.0);
        self.slots.iter_mut().for_each(|slot| _ = slot.take_if(is_inside));
        let len = run.len * self.block_bytes as u64;
        Ok(self.disk.zero(self.offset(run)?, len).map_err(Error::from)?)
    }
}

impl BlockReader for Blocks<'_> {
    fn read(&mut self, block: BlockNo) -> keelfs_base::Result<&[u8]> {
        let slot = self.slot(block);
        if self.slots[slot].as_ref().is_none_or(|(cached, _)| *cached != block) {
            let ahead = Run::new(block, (READ_AHEAD_BYTES / self.block_bytes) as u64);
            // What lies ahead may be unreadable, and not needed.
            if block != self.next || self.load(ahead).is_err() {
                self.load(Run::new(block, 1))?;
            }
            (self.progress)((self.next.0 - block.0) * self.block_bytes as u64)?;
        }
        Ok(self.slots[slot].as_ref().map_or(&[], |(_, bytes)| bytes))
    }
}

pub struct Volume<'a> {
    pub reader: Reader<Blocks<'a>>,
    pub now: Timestamp,
    /// The inode of the journal, while it has one.
    pub journal: Option<Ino>,
    /// Whether its journal is known to hold nothing.
    pub was_closed: bool,
    /// Whether the superblock comes from a backup.
    pub is_state_lost: bool,
    pub new_journal: Option<NewJournal>,
    /// Whether wrong bitmaps and counts are no news, since the repair itself has caused them.
    pub has_stale_groups: bool,
    /// The same for link counts.
    pub stale_links: BTreeSet<Ino>,
    /// Directories that got a new `..` before their names were found.
    pub unknown_parents: BTreeSet<Ino>,
}

/// A journal that is to be made once the volume is sound.
pub struct NewJournal {
    /// Where the old one lies, unless its inode has been emptied.
    pub runs: Vec<Run>,
    pub blocks: u64,
}

/// The blocks that have no owner. They are listed only if some are needed.
pub struct Space<'u> {
    usage: &'u Usage,
    layout: Layout,
    free: RunSet,
    listed_groups: u32,
}

fn no_space() -> ReadError {
    obstacle("the volume has no free block for the repair")
}

impl Space<'_> {
    /// The first free blocks, up to `most` of them.
    pub fn take(&mut self, most: u64) -> Result<Run> {
        let Self { usage, layout, free, listed_groups } = self;
        loop {
            let first = free.runs().next();
            if let Some(run) = first.map(|run| Run::new(run.start, run.len.min(most))) {
                free.remove(run);
                return Ok(run);
            }
            if *listed_groups == layout.groups || !usage.knows_owners {
                return Err(no_space());
            }
            let area = layout.group_run(*listed_groups);
            let bits = usage.claims.bitmap(*listed_groups, layout.block_bytes);
            let clusters = (area.len / layout.blocks_per_cluster) as usize;
            let block = |bit: usize| area.start.0 + bit as u64 * layout.blocks_per_cluster;
            let runs = bitmap::runs(&bits, 0..clusters, false);
            free.extend(runs.map(|bits| run_of(block(bits.start)..block(bits.end))));
            *listed_groups += 1;
        }
    }
}

/// All that a block map owns.
#[derive(Default)]
pub struct BlockMap {
    pub extents: Vec<Extent>,
    pub nodes: Vec<BlockNo>,
}

impl BlockMap {
    pub fn data_blocks(&self) -> u64 {
        self.extents.iter().map(|extent| extent.run.len).sum()
    }

    /// Adds a run at the end of the file.
    pub fn push(&mut self, run: Run) {
        let first = self.extents.last().map_or(0, |last| last.end());
        for extent in map::extents_of(&[run]) {
            self.add(Extent { first: first + extent.first, ..extent });
        }
    }

    fn add(&mut self, extent: Extent) {
        match self.extents.last_mut().and_then(|last| Some((last.join(extent)?, last))) {
            Some((joined, last)) => *last = joined,
            None => self.extents.push(extent),
        }
    }

    pub fn truncate(&mut self, blocks: u64) {
        self.extents = self.extents.iter().filter_map(|it| it.slice(0, blocks)).collect();
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockNo> {
        self.extents.iter().flat_map(|it| (it.run.start.0..it.run.end().0).map(BlockNo))
    }
}

impl Volume<'_> {
    pub fn space<'u>(&self, usage: &'u Usage) -> Space<'u> {
        let layout = self.reader.layout.clone();
        Space { usage, layout, free: RunSet::default(), listed_groups: 0 }
    }

    pub fn edit_block(&mut self, block: BlockNo, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        let mut bytes = self.reader.cache.read(block)?.to_vec();
        edit(&mut bytes);
        self.reader.cache.write(block, &bytes)
    }

    pub fn edit_superblock(&mut self, edit: impl FnOnce(&mut Superblock)) -> Result<()> {
        let (mut superblock, (block, offset)) =
            (self.reader.superblock()?, self.reader.layout.superblock_place());
        edit(&mut superblock);
        if superblock.seed().is_some() {
            superblock.checksum = superblock.expected_checksum().into();
        }
        self.edit_block(block, |bytes| {
            bytes[offset..][..superblock::BYTES].copy_from_slice(superblock.as_bytes());
        })
    }

    pub fn add_features(&mut self, features: Features) -> Result<()> {
        self.reader.layout.features |= features;
        self.edit_superblock(|it| it.set_features(it.features() | features))
    }

    pub fn is_journal(&self, ino: Ino) -> bool {
        self.journal == Some(ino)
    }

    /// Verified or not.
    pub fn descriptor(&mut self, number: u32) -> Result<Vec<u8>> {
        let (block, offset) = self.reader.layout.descriptor_place(number);
        Ok(self.reader.cache.read(block)?[offset..][..self.reader.layout.descriptor_bytes].to_vec())
    }

    pub fn store_group(&mut self, number: u32, group: &Group) -> Result<()> {
        let Layout { descriptor_bytes, protection, .. } = self.reader.layout;
        let (block, offset) = self.reader.layout.descriptor_place(number);
        self.edit_block(block, |bytes| {
            group.encode(&mut bytes[offset..][..descriptor_bytes], number, protection);
        })
    }

    /// Also sets the checksum.
    pub fn edit_slot(&mut self, ino: Ino, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        let ((block, slot), seed) = (self.reader.slot_place(ino)?, self.reader.layout.seed);
        self.edit_block(block, |bytes| {
            edit(&mut bytes[slot.clone()]);
            seed.into_iter()
                .for_each(|seed| inode::set_checksum(&mut bytes[slot.clone()], seed, ino));
        })
    }

    /// Changes some of the fields that every inode has, and no other byte.
    pub fn edit_inode(&mut self, ino: Ino, edit: impl FnOnce(&mut RawInode)) -> Result<()> {
        self.edit_slot(ino, |slot| {
            let base = &mut slot[..inode::BASE_BYTES];
            if let Some(mut raw) = RawInode::decode(base) {
                edit(&mut raw);
                raw.encode(base);
            }
        })
    }

    /// Replaces all that the slot holds.
    pub fn store_new(&mut self, inode: &Inode) -> Result<()> {
        self.edit_slot(inode.ino, |slot| {
            slot.fill(0);
            inode.raw.encode(slot);
        })
    }

    /// A check has passed the map, so it is no larger than the volume.
    pub fn block_map(&mut self, inode: &Inode) -> Result<BlockMap> {
        let (Reader { layout, cache, .. }, mut found) = (&mut self.reader, BlockMap::default());
        walk(layout, inode, &mut |block| Ok(cache.read(block)?.to_vec()), &mut |owned| {
            match owned {
                Owned::Node(block) => found.nodes.push(block),
                Owned::Data(extent) => found.add(extent),
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Gives a stored inode these extents and this size. The map's old nodes are used first.
    pub fn store_map(
        &mut self,
        inode: &Inode,
        mut block_map: BlockMap,
        size: u64,
        space: &mut Space,
    ) -> Result<()> {
        let (layout, mut new) = (self.reader.layout.clone(), inode.clone());
        (new.raw.sectors_low, new.raw.sectors_high) = (0.into(), 0.into());
        let blocks = block_map.data_blocks() + u64::from(new.raw.xattr_block().is_some());
        new.add_blocks(&layout, blocks as i64)?;
        block_map.nodes.reverse();
        let mut nodes = Vec::new();
        let built = map::build(&layout, &mut new, &block_map.extents, &mut |node| {
            let block = block_map.nodes.pop().or_else(|| Some(space.take(1).ok()?.start));
            let block = block.ok_or(Errno::ENOSPC)?;
            nodes.push((block, node));
            Ok(block)
        });
        built.map_err(|_| no_space())?;
        nodes.iter().try_for_each(|(block, node)| self.reader.cache.write(*block, node))?;
        self.has_stale_groups = true;
        self.edit_inode(inode.ino, |raw| {
            (raw.body, raw.flags) = (new.raw.body, new.raw.flags);
            (raw.sectors_low, raw.sectors_high) = (new.raw.sectors_low, new.raw.sectors_high);
            raw.set_size(size);
        })
    }
}
