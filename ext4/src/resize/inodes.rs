//! The inode tables of a pass, and each inode whose blocks or number change.

use keelfs_base::{Error, Ino, Kind, Result, Run};

use super::found::BlockMap;
use super::output::Route;
use super::pass::Pass;
use crate::inode::Inode;
use crate::map::{self, extents_of};
use crate::raw::extent::Extent;
use crate::raw::features::Features;
use crate::raw::inode::{self, BAD_BLOCKS, RawInode};
use crate::raw::{bitmap, put_u32, xattr};
use crate::resize_inode::{RESIZE_INDEX_POINTER, RESIZE_INODE, Reserve};
use crate::run_set::run_of;

/// How much of a table is in memory at once. More would cost fresh pages from the host each time.
const TABLE_PIECE_BYTES: usize = 64 << 10;

impl Pass<'_> {
    /// Returns how many directories have arrived in each group.
    pub(super) fn write_inode_tables(&mut self) -> Result<Vec<u32>> {
        let groups = self.layout.groups.min(self.found.layout.groups);
        (0..groups).map(|number| self.write_inode_table(number)).collect()
    }

    fn moves_files(&self) -> bool {
        !self.places.moves.is_empty() || !self.places.renumbered.is_empty()
    }

    fn write_inode_table(&mut self, number: u32) -> Result<u32> {
        let (found, layout) = (self.found, self.layout);
        let (from, to) = (found.group(number).inode_table, self.places.tables[number as usize][2]);
        let is_copied = self.output.route == Route::Rebuild || from != to.start;
        let base = number * layout.inodes_per_group + 1;
        let holds = |ino: &Ino| (base..base + layout.inodes_per_group).contains(&ino.0);
        let own = found.journal.iter().map(|journal| journal.ino).chain([RESIZE_INODE]);
        // While files stay where they are, only these two inodes can change.
        let reach = match own.filter(holds).max() {
            _ if is_copied || self.moves_files() => layout.inodes_per_group,
            Some(last) => last.0 - base + 1,
            None => return Ok(0),
        };
        let (bits, arrivals) = (found.inode_bitmap(number)?, self.places.arrivals(layout, number));
        let arrivals = arrivals.to_vec();
        let used = bitmap::runs(&bits, 0..reach as usize, true).last();
        let used = used.map_or(0, |run| run.end);
        let slots = used.max(arrivals.last().map_or(0, |(_, new)| (new.0 - base) as usize + 1));
        let (piece_slots, mut directories) = (TABLE_PIECE_BYTES / layout.inode_bytes, 0);
        for first in (0..slots).step_by(piece_slots) {
            let start = (first * layout.inode_bytes / layout.block_bytes) as u64;
            let len = piece_slots.min(slots - first) * layout.inode_bytes;
            let before =
                found.blocks(Run::new(from + start, len.div_ceil(layout.block_bytes) as u64))?;
            let mut bytes = before.clone();
            for (index, slot) in (first..).zip(bytes.chunks_mut(layout.inode_bytes)) {
                let ino = Ino(base + index as u32);
                if let Ok(at) = arrivals.binary_search_by_key(&ino, |(_, new)| *new) {
                    slot.copy_from_slice(&found.slot(arrivals[at].0)?);
                    self.rewrite_inode(arrivals[at].0, ino, slot)?;
                    let kind = RawInode::decode(slot).and_then(|raw| raw.kind());
                    directories += u32::from(kind == Some(Kind::Directory));
                } else if index < used && bitmap::get(&bits, index) {
                    self.rewrite_inode(ino, ino, slot)?;
                } else if is_copied {
                    slot.fill(0);
                }
            }
            if is_copied || bytes != before {
                self.output.put(to.start + start, &bytes)?;
            }
        }
        Ok(directories)
    }

    fn rewrite_inode(&mut self, old: Ino, new: Ino, slot: &mut [u8]) -> Result<()> {
        if old == BAD_BLOCKS {
            return self.rewrite_bad_blocks(slot);
        }
        let is_new_journal = self.places.journal.is_some()
            && self.found.journal.as_ref().is_some_and(|journal| journal.ino == old);
        let is_resize_inode = old == RESIZE_INODE && self.found.layout.has(Features::RESIZE_INODE);
        if !(self.moves_files() || is_new_journal || is_resize_inode) {
            return Ok(());
        }
        let bad = || Error::corrupt(format_args!("inode {old} is larger than its slot"));
        let raw = RawInode::decode(slot).ok_or_else(bad)?;
        if raw.kind().is_none() && old.0 < self.layout.first_inode {
            return Ok(());
        }
        if is_resize_inode && !self.layout.has(Features::RESIZE_INODE) {
            slot.fill(0);
            return Ok(());
        }
        // It keeps the fields that it has, and every value that the move does not change.
        let mut source = Inode::decode(&self.found.layout, old, slot)?;
        source.raw = raw;
        let mut inode = source.clone();
        inode.ino = new;
        let before = slot.to_vec();
        match () {
            () if is_new_journal => self.replace_journal(&mut inode)?,
            () if is_resize_inode => self.write_resize_inode(&mut inode)?,
            () => self.move_file(&source, &mut inode, slot)?,
        }
        inode.raw.encode(slot);
        if let Some(seed) = self.layout.seed.filter(|_| old != new || *slot != before) {
            inode::set_checksum(slot, seed, new);
        }
        if let Some((_, journal_slot)) = self.new_journal.as_mut().filter(|_| is_new_journal) {
            *journal_slot = slot.to_vec();
        }
        Ok(())
    }

    fn is_moved(&self, run: Run) -> bool {
        self.places.translate(run) != [run]
    }

    /// Those past the new end are struck from the list. The others are bad only where they are.
    fn rewrite_bad_blocks(&mut self, slot: &mut [u8]) -> Result<()> {
        let (listed, end) = (&self.found.bad_blocks, self.layout.blocks);
        let cut = |it: &Extent| run_of(it.run.start.0..it.run.end().0.min(end));
        let kept: Vec<Run> = listed.extents.iter().map(cut).filter(|run| run.len > 0).collect();
        if let Some(end) = kept.iter().filter(|run| self.is_moved(**run)).map(|it| it.end()).max() {
            self.pin(BAD_BLOCKS, "lists bad blocks", end.0);
        }
        if listed.runs().all(|run| run.end().0 <= end && !self.is_moved(run)) {
            return Ok(());
        }
        let mut list = Inode::bad_blocks(self.layout, slot);
        let blocks: u64 = kept.iter().map(|run| run.len).sum();
        list.raw.set_size(blocks * self.layout.block_bytes as u64);
        (list.raw.sectors_low, list.raw.sectors_high) = (0.into(), 0.into());
        list.add_blocks(self.layout, (blocks + listed.nodes.len() as u64) as i64)?;
        let block_map = BlockMap { extents: extents_of(&kept), nodes: listed.nodes.clone() };
        self.move_map(&mut list, &block_map)?;
        list.raw.encode(slot);
        self.layout.seed.into_iter().for_each(|seed| inode::set_checksum(slot, seed, BAD_BLOCKS));
        Ok(())
    }

    fn move_file(&mut self, source: &Inode, inode: &mut Inode, slot: &mut [u8]) -> Result<()> {
        let block_map = self.found.block_map(source)?;
        // Ciphertext does not depend on where it lies, nor without this feature on its inode.
        if source.ino != inode.ino && self.layout.has(Features::STABLE_INODES) {
            let why = "keeps its number (stable_inodes)";
            let (group, _) = self.found.layout.inode_group(source.ino)?;
            self.pin(source.ino, why, self.found.layout.group_run(group).start.0 + 1);
        }
        if let Some(block) = source.raw.xattr_block().filter(|it| self.is_moved(Run::new(*it, 1))) {
            let (to, mut bytes) = (self.places.translate_block(block), self.found.block(block)?);
            let references = xattr::references(&bytes);
            xattr::set_references(&mut bytes, references, to, self.layout.seed);
            self.output.put(to, &bytes)?;
            inode.raw.set_xattr_block(Some(to));
        }
        if self.output.wants_contents() {
            self.rewrite_contents(source, inode, slot, &block_map)?;
        }
        let has_new_seed = source.seed(self.layout) != inode.seed(self.layout);
        let has_checksums = inode.raw.has(inode::FLAG_EXTENTS) && !block_map.nodes.is_empty();
        if has_new_seed && has_checksums || block_map.runs().any(|run| self.is_moved(run)) {
            self.move_map(inode, &block_map)?;
        }
        Ok(())
    }

    /// The new map has new nodes, so that the inode alone switches from one to the other.
    fn move_map(&mut self, inode: &mut Inode, block_map: &BlockMap) -> Result<()> {
        for node in &block_map.nodes {
            let block = self.places.translate_block(*node);
            self.places.release(block, self.output.is_writable(block));
        }
        inode.add_blocks(self.layout, -(block_map.nodes.len() as i64))?;
        let mut extents = Vec::with_capacity(block_map.extents.len());
        for extent in &block_map.extents {
            let mut first = extent.first;
            for run in self.places.translate(extent.run) {
                extents.push(Extent { first, run, ..*extent });
                first += run.len;
            }
        }
        extents.dedup_by(|next, last| last.join(*next).map(|joined| *last = joined).is_some());
        self.build_map(inode, &extents)
    }

    fn build_map(&mut self, inode: &mut Inode, extents: &[Extent]) -> Result<()> {
        map::build(self.layout, inode, extents, &mut |node| {
            let block = self.places.allocate_block()?;
            self.output.put(block, &node).map(|()| block)
        })
    }

    fn replace_journal(&mut self, inode: &mut Inode) -> Result<()> {
        let (Some(old), Some(runs)) = (&self.found.journal, self.places.journal.clone()) else {
            return Ok(());
        };
        let blocks: u64 = runs.iter().map(|run| run.len).sum();
        let old_blocks: u64 = old.block_map.runs().map(|run| run.len).sum();
        inode.add_blocks(self.layout, blocks as i64 - old_blocks as i64)?;
        inode.raw.set_size(blocks * self.layout.block_bytes as u64);
        // Whatever is there could pass for a record.
        runs.iter().try_for_each(|run| self.output.zero(*run))?;
        self.build_map(inode, &extents_of(&runs))?;
        self.superblock.back_up_journal(&inode.raw);
        let header = old.header.with_blocks(blocks as u32);
        self.output.put(runs[0].start, &header.to_block())?;
        self.new_journal = Some((header, Vec::new()));
        Ok(())
    }

    fn write_resize_inode(&mut self, inode: &mut Inode) -> Result<()> {
        let layout = self.layout;
        let index = match self.found.resize_index {
            Some(block) => self.places.translate_block(block),
            None => self.places.allocate_block()?,
        };
        let reserve = Reserve::new(layout, &self.superblock);
        for block in reserve.blocks() {
            self.output.put(block, &reserve.list(block))?;
        }
        self.output.put(index, &reserve.index())?;
        put_u32(&mut inode.raw.body, RESIZE_INDEX_POINTER, index.0 as u32);
        (inode.raw.sectors_low, inode.raw.sectors_high) = (0.into(), 0.into());
        inode.add_blocks(layout, reserve.owned_blocks() as i64)
    }
}
