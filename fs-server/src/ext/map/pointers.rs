//! The block map of ext2 and ext3: twelve direct pointers, then one tree each of one, two and
//! three levels of pointer blocks.

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::pointers::{Table, roots};
use keelfs_ext4::raw::put_u32;

use crate::ext::Ext;
use crate::ext::block_alloc::{Goal, Purpose};
use crate::volume::Progress;

impl Ext {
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
