//! The blocks and the bytes of one file.

use std::cell::RefCell;
use std::ops::Range;

use keelfs_base::{BlockNo, Error, Result, Run};

use super::claims::Claims;
use super::doubts::{Doubts, Verdict};
use super::{Rescuer, Sink};
use crate::finding::InodeDamage;
use crate::inode::Inode;
use crate::map::{Owned, walk_past_damage};
use crate::raw::extent::Extent;
use crate::raw::features::Features;
use crate::raw::inode::{FLAG_EXTENTS, FLAG_VERITY};
use crate::reader::BlockReader;

/// Bounds the memory for one file.
const EXTENTS_MAX: usize = 1 << 20;
const READ_BYTES: u64 = 256 << 10;
/// Linux may write all the blocks of a file's last page.
const PAGE_BYTES: u64 = 4096;

/// What a walk over one map has found.
struct Found<'a> {
    claims: &'a mut Claims,
    doubts: &'a mut Doubts,
    inode: &'a Inode,
    may_share: bool,
    disk_blocks: u64,
    extents: Vec<Extent>,
    owned_blocks: u64,
    is_damaged: bool,
}

impl Found<'_> {
    fn claim(&mut self, run: Run) -> Result<()> {
        if !self.claims.claim(run) {
            return Err(self.inode.corrupt("claims blocks that too many others claim"));
        }
        if let Some(block) = self.claims.first_shared(run).filter(|_| !self.may_share) {
            let ino = self.inode.ino;
            self.doubts.add(
                Verdict::Doubtful,
                format_args!(
                    "inode {ino} has blocks that something else claims too, such as {block}"
                ),
            );
            // One example is enough.
            self.may_share = true;
        }
        Ok(())
    }

    fn add(&mut self, mut extent: Extent) -> Result<()> {
        let there = self.disk_blocks.saturating_sub(extent.run.start.0);
        if there < extent.run.len {
            self.doubts.add(Verdict::Partial, "it has blocks past the end of the truncated image");
            extent.run.len = there;
        }
        if extent.run.len == 0 {
            return Ok(());
        }
        if self.extents.len() == EXTENTS_MAX {
            return Err(self.inode.corrupt(format_args!("has over {EXTENTS_MAX} extents")));
        }
        self.claim(extent.run)?;
        if let Some(joined) = self.extents.last().and_then(|last| last.join(extent)) {
            self.extents.pop();
            extent = joined;
        }
        self.extents.push(extent);
        Ok(())
    }
}

/// A block of pointers has no magic number. In noise, some would lead into a large volume.
fn is_noise(pointers: &[u8], blocks: u64) -> bool {
    let (pointers, _) = pointers.as_chunks::<4>();
    let outside = pointers.iter().filter(|it| u64::from(u32::from_le_bytes(**it)) >= blocks);
    outside.count() > pointers.len() / 2
}

impl Rescuer<'_> {
    /// The written extents that can be found. They are in order, and do not overlap in the file.
    /// With them, whether the map holds as many blocks as the inode counts.
    pub(super) fn extents(&mut self, inode: &Inode, doubts: &mut Doubts) -> (Vec<Extent>, bool) {
        let (layout, source) = (&self.reader.layout, &mut self.reader.cache);
        let found = RefCell::new(Found {
            claims: &mut self.claims,
            doubts,
            inode,
            may_share: layout.has(Features::SHARED_BLOCKS),
            disk_blocks: source.disk_blocks(),
            extents: Vec::new(),
            owned_blocks: inode.raw.xattr_block().is_some().into(),
            is_damaged: false,
        });
        let has_pointers = !inode.raw.has(FLAG_EXTENTS);
        let read = &mut |block: BlockNo| {
            let bytes = source.read(block)?.to_vec();
            found.borrow_mut().claim(Run::new(block, 1))?;
            if let Err(error) = source.check_read(block, 0..bytes.len()) {
                found.borrow_mut().doubts.add(Verdict::Partial, error);
            }
            if has_pointers && is_noise(&bytes, layout.blocks) {
                return Err(inode.corrupt(format_args!("has no pointers in block {block}")));
            }
            Ok::<_, Error>(bytes)
        };
        let visit = &mut |owned| {
            let found = &mut *found.borrow_mut();
            found.owned_blocks += if let Owned::Data(extent) = owned { extent.run.len } else { 1 };
            if let Owned::Data(extent @ Extent { unwritten: false, .. }) = owned
                && let Err(error) = found.add(extent)
            {
                found.doubts.add(Verdict::Partial, error);
            }
            Ok(())
        };
        let damaged = &mut |error| {
            let found = &mut *found.borrow_mut();
            found.doubts.note(Verdict::Doubtful, error);
            found.is_damaged = true;
            Ok(())
        };
        // None of the three fails.
        let _ = walk_past_damage(layout, inode, read, visit, damaged);
        let Found { doubts, mut extents, owned_blocks, is_damaged, .. } = found.into_inner();

        // Where no checksum covers the map, only this shows that a part of it has become zeros.
        let (stated, actual) =
            (inode.sectors(layout), owned_blocks.saturating_mul(layout.block_bytes as u64 / 512));
        let is_countable = layout.blocks_per_cluster == 1 && !layout.has(Features::EA_INODE);
        let is_verified = layout.seed.is_some() && !has_pointers && !is_damaged;
        if stated != actual && is_countable && !is_verified && inode.has_map() {
            let verdict = if stated > actual { Verdict::Partial } else { Verdict::Doubtful };
            doubts.note(verdict, inode.damaged(InodeDamage::Sectors { stated, actual }));
        }
        extents.sort_by_key(|extent| extent.first);
        extents.dedup_by(|next, extent| {
            // A length that has grown must not hide the extents behind it.
            let is_repeated = next.first == extent.first;
            if !is_repeated {
                extent.run.len = extent.run.len.min(next.first - extent.first);
            }
            is_repeated
        });
        (extents, stated == actual)
    }

    /// All that the inode has room for.
    pub(super) fn inline_data(&mut self, inode: &Inode, doubts: &mut Doubts) -> Vec<u8> {
        self.reader.inline_data(inode).unwrap_or_else(|error| {
            doubts.note(Verdict::Partial, error);
            inode.raw.body.to_vec()
        })
    }

    /// Whether a file's size agrees with written blocks that reach to `end`.
    pub(super) fn size_covers(&self, inode: &Inode, end: u64) -> bool {
        end <= inode.raw.size().next_multiple_of(PAGE_BYTES.max(self.reader.block_bytes()))
            || inode.raw.has(FLAG_VERITY)
    }

    /// Whether the size is too small wherever the blocks belong, and it is not being truncated.
    pub(super) fn has_shrunk(&self, inode: &Inode, extents: &[Extent]) -> bool {
        let blocks: u64 = extents.iter().map(|it| it.run.len).sum();
        !self.size_covers(inode, blocks * self.reader.block_bytes())
            && !self.orphans.contains_key(&inode.ino)
    }

    /// The parts of a file's bytes that its extents hold.
    pub(super) fn runs(&self, size: u64, extents: &[Extent]) -> Vec<Range<u64>> {
        let block_bytes = self.reader.block_bytes();
        let runs =
            extents.iter().map(|it| it.first * block_bytes..size.min(it.end() * block_bytes));
        let mut runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
        runs.dedup_by(|next, run| (run.end == next.start).then(|| run.end = next.end).is_some());
        runs
    }

    /// Sends the bytes of [`Self::runs`], with zeros for those that cannot be read.
    pub(super) fn send_data(
        &mut self,
        size: u64,
        extents: &[Extent],
        doubts: &mut Doubts,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let block_bytes = self.reader.block_bytes();
        let (mut bytes, mut lost_bytes, mut first_lost) = (Vec::new(), 0, None);
        for extent in extents {
            let (start, end) = (extent.first * block_bytes, size.min(extent.end() * block_bytes));
            for offset in (start..end).step_by(READ_BYTES as usize) {
                let len = READ_BYTES.min(end - offset) as usize;
                bytes.resize(len.next_multiple_of(block_bytes as usize), 0);
                let block = extent.run.start + (offset - start) / block_bytes;
                let gaps = self.reader.cache.read_run(block, &mut bytes);
                self.poll()?;
                for gap in gaps.into_iter().filter(|gap| gap.start < len) {
                    lost_bytes += (gap.end.min(len) - gap.start) as u64;
                    first_lost.get_or_insert(offset + gap.start as u64);
                }
                sink.data(&bytes[..len])?;
            }
        }
        if let Some(first) = first_lost {
            let reason =
                format_args!("{lost_bytes} bytes cannot be read, the first at offset {first}");
            doubts.add(Verdict::Partial, reason);
        }
        Ok(())
    }
}
