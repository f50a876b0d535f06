//! The block map of ext2 and ext3: twelve direct pointers, then one tree each of one, two and
//! three levels of pointer blocks.

use keelfs_base::{BlockNo, Run};

use super::{Owned, Walk};
use crate::finding::{InodeDamage, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::Extent;
use crate::raw::get_u32;

const DIRECT: usize = 12;

/// Pointers side by side, in the inode's body or in a block.
#[derive(Clone, Copy)]
pub struct Table {
    /// `None` is the inode's body.
    pub block: Option<BlockNo>,
    pub first_slot: usize,
    pub slots: usize,
    /// The first block of the file below the first pointer.
    pub first: u64,
    /// How many blocks of the file lie below each pointer: one if they point to data.
    pub span: u64,
}

impl Table {
    #[inline]
    pub fn end(&self) -> u64 {
        self.first + self.slots as u64 * self.span
    }

    #[inline]
    pub fn position(&self, index: u64) -> usize {
        ((index - self.first) / self.span) as usize
    }

    #[inline]
    pub fn pointer(&self, bytes: &[u8], position: usize) -> Option<BlockNo> {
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
    #[inline]
    pub fn run_length(&self, bytes: &[u8], position: usize) -> u64 {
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

pub fn checked(layout: &Layout, inode: &Inode, run: Run) -> Result<Run> {
    if run.end().0 > layout.blocks {
        return Err(inode.damaged(InodeDamage::PointsOutside(run.start)));
    }
    Ok(run)
}

pub(super) fn walk(walk: &mut Walk) -> Result<()> {
    fn descend(walk: &mut Walk, table: Table, bytes: &[u8]) -> Result<()> {
        let Walk { layout, inode, .. } = *walk;
        let mut position = 0;
        while position < table.slots {
            let len = if table.span == 1 { table.run_length(bytes, position) } else { 1 };
            if let Some(block) = table.pointer(bytes, position)
                && let Some(run) = walk.pass(checked(layout, inode, Run::new(block, len)))?
            {
                if table.span == 1 {
                    let first = table.first + position as u64;
                    (walk.visit)(Owned::Data(Extent { first, run, unwritten: false }))?;
                } else {
                    (walk.visit)(Owned::Node(block))?;
                    let below = (walk.read)(block);
                    if let Some(below) = walk.pass(below)? {
                        descend(walk, table.below(layout, position, block), &below)?;
                    }
                }
            }
            position += len as usize;
        }
        Ok(())
    }
    let Walk { layout, inode, .. } = *walk;
    roots(layout).into_iter().try_for_each(|table| descend(walk, table, &inode.raw.body))
}
