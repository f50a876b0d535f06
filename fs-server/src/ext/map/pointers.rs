//! The block map of ext2 and ext3: twelve direct pointers, then one tree each of one, two and
//! three levels of pointer blocks.

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Result, Run};

use super::{Mapping, Owned, ReadBlock, Visit};
use crate::ext::Ext;
use crate::ext::block_alloc::{Goal, Purpose};
use crate::ext::inodes::Inode;
use crate::ext::layout::Layout;
use crate::ext::raw::extent::Extent;
use crate::ext::raw::{get_u32, put_u32};
use crate::volume::Progress;

const DIRECT: usize = 12;

/// Pointers side by side, in the inode's body or in a block.
#[derive(Clone, Copy)]
pub struct Table {
    /// `None` is the inode's body.
    block: Option<BlockNo>,
    pub first_slot: usize,
    pub slots: usize,
    /// The first block of the file below the first pointer.
    pub first: u64,
    /// How many blocks of the file lie below each pointer: one if they point to data.
    pub span: u64,
}

impl Table {
    fn end(&self) -> u64 {
        self.first + self.slots as u64 * self.span
    }

    fn position(&self, index: u64) -> usize {
        ((index - self.first) / self.span) as usize
    }

    fn pointer(&self, bytes: &[u8], position: usize) -> Option<BlockNo> {
        Some(BlockNo(get_u32(bytes, (self.first_slot + position) * 4).into()))
            .filter(|it| it.0 != 0)
    }

    /// The table in `block`, which the pointer at `position` leads to.
    pub fn below(&self, layout: &Layout, position: usize, block: BlockNo) -> Self {
        let slots = layout.block_bytes / 4;
        let first = self.first + position as u64 * self.span;
        Self { block: Some(block), first_slot: 0, slots, first, span: self.span / slots as u64 }
    }

    /// How many pointers from `position` on are all zero, or lead to consecutive blocks.
    fn run_length(&self, bytes: &[u8], position: usize) -> u64 {
        let first = self.pointer(bytes, position);
        let continues = |next: &usize| {
            self.pointer(bytes, *next) == first.map(|first| first + (next - position) as u64)
        };
        (position..self.slots).take_while(continues).count() as u64
    }
}

/// The four tables in an inode's body.
pub fn roots(layout: &Layout) -> [Table; 4] {
    let per_block = layout.block_bytes as u64 / 4;
    let mut table = Table { block: None, first_slot: 0, slots: DIRECT, first: 0, span: 1 };
    std::array::from_fn(|level| {
        let next = Table { first_slot: DIRECT + level, slots: 1, first: table.end(), ..table };
        std::mem::replace(&mut table, Table { span: next.span.saturating_mul(per_block), ..next })
    })
}

/// The most blocks that a file may span, if it can count `countable` with its pointer blocks.
/// Like Linux, this allows for the pointer blocks that `countable` blocks of data would need.
pub fn limit(layout: &Layout, countable: u64) -> u64 {
    let (roots, per_block) = (roots(layout), layout.block_bytes as u64 / 4);
    let pointer_blocks = |data_blocks: u64| {
        let of_tree = |(levels, root): (u32, &Table)| {
            let below = data_blocks.min(root.end()).saturating_sub(root.first);
            (1..=levels).map(|level| below.div_ceil(per_block.pow(level))).sum::<u64>()
        };
        (0..).zip(&roots).map(of_tree).sum::<u64>()
    };
    match roots[3].end() {
        all if all + pointer_blocks(all) <= countable => all,
        _ => countable - pointer_blocks(countable),
    }
}

fn checked(layout: &Layout, inode: &Inode, run: Run) -> Result<Run> {
    if run.end().0 > layout.blocks {
        return Err(inode.corrupt(format_args!("points past the volume, to block {}", run.start)));
    }
    Ok(run)
}

pub fn walk(layout: &Layout, inode: &Inode, read: &mut ReadBlock, visit: &mut Visit) -> Result<()> {
    fn descend(
        (layout, inode): (&Layout, &Inode),
        table: Table,
        bytes: &[u8],
        read: &mut ReadBlock,
        visit: &mut Visit,
    ) -> Result<()> {
        let mut position = 0;
        while position < table.slots {
            let len = if table.span == 1 { table.run_length(bytes, position) } else { 1 };
            if let Some(block) = table.pointer(bytes, position) {
                let run = checked(layout, inode, Run::new(block, len))?;
                if table.span == 1 {
                    let first = table.first + position as u64;
                    visit(Owned::Data(Extent { first, run, unwritten: false }))?;
                } else {
                    visit(Owned::Node(block))?;
                    let below = table.below(layout, position, block);
                    descend((layout, inode), below, &read(block)?, read, visit)?;
                }
            }
            position += len as usize;
        }
        Ok(())
    }
    let mut tables = roots(layout).into_iter();
    tables.try_for_each(|table| descend((layout, inode), table, &inode.raw.body, read, visit))
}

impl Ext {
    fn table_bytes<'a>(&'a mut self, inode: &'a Inode, table: &Table) -> Result<&'a [u8]> {
        table.block.map_or(Ok(&inode.raw.body), |block| self.cache.read(block))
    }

    /// Points `len` slots at consecutive blocks from `start`, or at nothing.
    fn set_pointers(
        &mut self,
        inode: &mut Inode,
        table: &Table,
        position: usize,
        start: Option<BlockNo>,
        len: u64,
    ) -> Result<()> {
        let bytes = match table.block {
            Some(block) => {
                self.check_ownable(Run::new(block, 1))?;
                self.cache.modify(block)?
            }
            None => &mut inode.raw.body,
        };
        for step in 0..len {
            let at = (table.first_slot + position + step as usize) * 4;
            put_u32(bytes, at, start.map_or(0, |start| (start.0 + step) as u32));
        }
        Ok(())
    }

    fn root_table(&self, index: u64) -> Option<Table> {
        roots(&self.layout).into_iter().find(|table| index < table.end())
    }

    pub(super) fn pointer_mapping(&mut self, inode: &Inode, index: u64) -> Result<Mapping> {
        let Some(mut table) = self.root_table(index) else {
            return Ok(Mapping::Hole(u64::MAX - index));
        };
        loop {
            let position = table.position(index);
            let bytes = self.table_bytes(inode, &table)?;
            match table.pointer(bytes, position) {
                None => {
                    let slots = position as u64 + table.run_length(bytes, position);
                    return Ok(Mapping::Hole(table.first + slots * table.span - index));
                }
                Some(block) if table.span == 1 => {
                    let run = Run::new(block, table.run_length(bytes, position));
                    return checked(&self.layout, inode, run).map(Mapping::Written);
                }
                Some(block) => table = table.below(&self.layout, position, block),
            }
        }
    }

    pub(super) fn fill_pointers(
        &mut self,
        inode: &mut Inode,
        index: u64,
        wanted: u64,
        mut goal: Goal,
        purpose: Purpose,
    ) -> Result<Run> {
        let mut table = self.root_table(index).ok_or(Errno::EFBIG)?;
        while table.span > 1 {
            let position = table.position(index);
            let block = match table.pointer(self.table_bytes(inode, &table)?, position) {
                Some(block) => block,
                None => {
                    // In line with the data, so that reading the file never seeks.
                    let block = self.allocate_run(inode, goal, 1, purpose)?.start;
                    goal.block = Some(block + 1);
                    self.cache.create(block)?;
                    self.set_pointers(inode, &table, position, Some(block), 1)?;
                    block
                }
            };
            table = table.below(&self.layout, position, block);
        }
        let run = self.allocate_run(inode, goal, wanted.min(table.end() - index), purpose)?;
        self.set_pointers(inode, &table, table.position(index), Some(run.start), run.len)?;
        Ok(run)
    }

    pub(super) fn unmap_pointers(
        &mut self,
        inode: &mut Inode,
        range: Range<u64>,
    ) -> Result<Progress> {
        let sectors_before = inode.sectors(&self.layout);
        for table in roots(&self.layout) {
            if self.unmap_table(inode, table, &range, sectors_before)? == Progress::Unfinished {
                return Ok(Progress::Unfinished);
            }
        }
        Ok(Progress::Finished)
    }

    fn unmap_table(
        &mut self,
        inode: &mut Inode,
        table: Table,
        range: &Range<u64>,
        sectors_before: u64,
    ) -> Result<Progress> {
        let (first, end) = (range.start.max(table.first), range.end.min(table.end()));
        if first >= end {
            return Ok(Progress::Finished);
        }
        let bytes = self.table_bytes(inode, &table)?.to_vec();
        let (mut position, last) = (table.position(first), table.position(end - 1));
        while position <= last {
            let Some(block) = table.pointer(&bytes, position) else {
                position += 1;
                continue;
            };
            let has_freed = sectors_before == 0 || inode.sectors(&self.layout) < sectors_before;
            if has_freed && self.cache.has_drafts() && !self.cache.step_has_room() {
                return Ok(Progress::Unfinished);
            }
            let mut run = Run::new(block, 1);
            if table.span == 1 {
                let len = table.run_length(&bytes, position).min((last + 1 - position) as u64);
                run = self.within_group(Run::new(block, len));
            } else {
                let below = table.below(&self.layout, position, block);
                if self.unmap_table(inode, below, range, sectors_before)? == Progress::Unfinished {
                    return Ok(Progress::Unfinished);
                }
                if self.cache.read(block)?.iter().any(|byte| *byte != 0) {
                    position += 1;
                    continue;
                }
            }
            self.free_run(inode, run)?;
            self.set_pointers(inode, &table, position, None, run.len)?;
            position += run.len as usize;
        }
        Ok(Progress::Finished)
    }
}
