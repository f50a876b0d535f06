//! Where a journal lies on its volume.

use keelfs_base::{BlockNo, Error, Ino, Result, Run};

use super::superblock::MIN_BLOCKS;
use crate::groups;
use crate::inode::Inode;
use crate::layout::Layout;
use crate::map::{Owned, ReadBlock, walk};
use crate::raw::features::Features;
use crate::raw::superblock::Superblock;

/// Bounds the description of a journal that block-server has to keep.
const JOURNAL_MAX_RUNS: usize = 32 << 10;

pub struct Area {
    /// Each run on the disk, after its position in the journal.
    pub runs: Vec<(u64, Run)>,
    pub block_bytes: usize,
}

impl Area {
    pub fn new(runs: &[Run], block_bytes: usize) -> Self {
        let mut blocks = 0u64;
        let place = |run: &Run| {
            let position = blocks;
            blocks = blocks.saturating_add(run.len);
            (position, *run)
        };
        Self { runs: runs.iter().map(place).collect(), block_bytes }
    }

    pub fn blocks(&self) -> u64 {
        self.runs.last().map_or(0, |(position, run)| position.saturating_add(run.len))
    }

    /// Where a block of the journal lies, and how many follow it there.
    pub fn locate(&self, position: u32) -> Run {
        let position = u64::from(position);
        let index = self.runs.partition_point(|(start, _)| *start <= position) - 1;
        let (start, run) = self.runs[index];
        Run::new(run.start + (position - start), run.len - (position - start))
    }

    pub fn offset(&self, block: BlockNo) -> u64 {
        block.0 * self.block_bytes as u64
    }
}

/// The journal's blocks in order; none if there is no journal.
///
/// What it reads can be trusted before the replay: each part changes in one sector, or never.
pub fn find_journal(
    superblock: &Superblock,
    layout: &Layout,
    read_block: &mut ReadBlock,
) -> Result<Vec<Run>> {
    if !layout.has(Features::HAS_JOURNAL) {
        return Ok(Vec::new());
    }
    let ino = Ino(superblock.journal_inode.get());
    if ino.0 == 0 {
        return Err(Error::unsupported(
            "the image has an external journal, which keelfs does not support; remove it with \
             `tune2fs -O ^has_journal`",
        ));
    }
    let mut read = |block: BlockNo| {
        if block.0 >= layout.blocks {
            return Err(Error::corrupt("the way to the journal leads outside the volume"));
        }
        read_block(block)
    };
    let (group, index) = layout.inode_group(ino)?;
    let (block, offset) = layout.descriptor_place(group);
    let descriptors = read(block)?;
    let slot = &descriptors[offset..offset + layout.descriptor_bytes];
    let table = groups::check_places(layout, group, slot)?.inode_table;
    let (block, offset) = layout.inode_place(table, index);
    let inode = Inode::decode(layout, ino, &read(block)?[offset..offset + layout.inode_bytes])?;

    let (mut runs, mut blocks) = (Vec::<Run>::new(), 0);
    walk(layout, &inode, &mut read, &mut |owned| {
        let Owned::Data(extent) = owned else { return Ok(()) };
        if extent.first != blocks || runs.len() == JOURNAL_MAX_RUNS {
            return Err(Error::corrupt("the journal has a hole, or is in too many pieces").into());
        }
        blocks = extent.end();
        match runs.last_mut() {
            Some(last) if last.end() == extent.run.start => last.len += extent.run.len,
            _ => runs.push(extent.run),
        }
        Ok(())
    })?;
    if blocks < MIN_BLOCKS {
        return Err(Error::corrupt("the journal is too small"));
    }
    Ok(runs)
}
