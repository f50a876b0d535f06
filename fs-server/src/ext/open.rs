//! Opening a volume: find the journal on the raw disk, have it replayed, and look again.
//!
//! The structures on the way to the journal can be trusted before the replay, because each
//! changes within one sector or not at all.

use keelfs_block_server::{Cache, Link};
use keelfs_wire::block::{BlockNo, Geometry, LogFormat, Run};
use keelfs_wire::{Fault, Ino, Region, Result};
use zerocopy::FromBytes;

use super::inodes::Inode;
use super::layout::Layout;
use super::map::{Owned, walk};
use super::raw::features::Features;
use super::raw::group::Group;
use super::raw::superblock::{self, Superblock};
use super::{Ext, groups};
use crate::Options;
use crate::identify::truncated;

/// Bounds the description of a journal that block-server has to keep.
const JOURNAL_MAX_RUNS: usize = 32 << 10;
/// jbd2's own minimum.
const JOURNAL_MIN_BLOCKS: u64 = 1024;

pub fn parse_superblock(bytes: &[u8], offset: usize) -> Result<Superblock> {
    let parsed = Superblock::read_from_prefix(bytes.get(offset..).unwrap_or_default());
    parsed.map(|(superblock, _)| superblock).map_err(|_| truncated(bytes.len() as u64, 2048))
}

impl Ext {
    /// `head` is the start of the disk.
    pub fn open(
        mut link: Link,
        region: Region,
        head: &[u8],
        disk_bytes: u64,
        options: Options,
    ) -> Result<Self> {
        let superblock = parse_superblock(head, superblock::OFFSET as usize)?;
        let before = Layout::new(&superblock)?;
        let needs_bytes = before.blocks.saturating_mul(before.block_bytes as u64);
        if disk_bytes < needs_bytes {
            return Err(truncated(disk_bytes, needs_bytes));
        }
        let journal = find_journal(&mut link, &superblock, &before)?;
        let needs_recovery = before.has(Features::NEEDS_RECOVERY);
        let is_journalled = !journal.is_empty() && (needs_recovery || !options.building);
        let log = LogFormat::Jbd2 {
            runs: journal.clone(),
            checksums: before.seed.is_some(),
            wide: before.has(Features::WIDE),
            needs_recovery,
        };
        let geometry = Geometry {
            block_bytes: before.block_bytes,
            blocks: before.blocks,
            log: if is_journalled { log } else { LogFormat::None },
            read_only: options.read_only || before.read_only_reason().is_some(),
            reproducible: options.epoch.is_some(),
        };
        let mut cache = Cache::open(link, region, &geometry)?;

        let (block, offset) = before.superblock_place();
        let layout = Layout::new(&parse_superblock(cache.read(block)?, offset)?)?;
        if (layout.block_bytes, layout.blocks) != (before.block_bytes, before.blocks) {
            return Err(Fault::unsupported("the journal held a resize; run e2fsck first"));
        }
        Ok(Self::new(cache, layout, journal, is_journalled, geometry.reproducible))
    }
}

/// The journal's blocks in order; none if there is no journal.
fn find_journal(link: &mut Link, superblock: &Superblock, layout: &Layout) -> Result<Vec<Run>> {
    if !layout.has(Features::HAS_JOURNAL) {
        return Ok(Vec::new());
    }
    let ino = Ino(superblock.journal_inode.get());
    if ino.0 == 0 {
        return Err(Fault::unsupported(
            "the image has an external journal, which keelfs does not support; remove it with \
             `tune2fs -O ^has_journal`",
        ));
    }
    let mut read = |block: BlockNo| {
        if block.0 >= layout.blocks {
            return Err(Fault::corrupt("the way to the journal leads outside the volume"));
        }
        link.read_raw(block.0 * layout.block_bytes as u64, layout.block_bytes)
    };
    let (group, index) = layout.inode_group(ino)?;
    let (block, offset) = layout.descriptor_place(group);
    let descriptors = read(block)?;
    let slot = &descriptors[offset..offset + layout.descriptor_bytes];
    groups::check_descriptor(layout, group, slot)?;
    let (block, offset) =
        layout.inode_place(Group::decode(slot, layout.protection).inode_table, index);
    let inode = Inode::decode(layout, ino, &read(block)?[offset..offset + layout.inode_bytes])?;

    let (mut runs, mut blocks) = (Vec::<Run>::new(), 0);
    walk(layout, &inode, &mut read, &mut |owned| {
        let Owned::Data(extent) = owned else { return Ok(()) };
        if extent.first != blocks || runs.len() == JOURNAL_MAX_RUNS {
            return Err(Fault::corrupt("the journal has a hole, or is in too many pieces"));
        }
        blocks = extent.end();
        match runs.last_mut() {
            Some(last) if last.end() == extent.run.start => last.len += extent.run.len,
            _ => runs.push(extent.run),
        }
        Ok(())
    })?;
    if blocks < JOURNAL_MIN_BLOCKS {
        return Err(Fault::corrupt("the journal is too small"));
    }
    Ok(runs)
}
