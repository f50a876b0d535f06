//! Looking up one block of a file. [`walk`](crate::map::walk) visits them all.

use std::ops::Range;

use keelfs_base::{BlockNo, Run};

use super::{BlockReader, Reader, Role};
use crate::finding::Result;
use crate::inode::Inode;
use crate::map::Mapping;
use crate::map::extents::{Found, child, root, verify};
use crate::map::pointers::{Table, checked, roots};
use crate::raw::extent::Node;
use crate::raw::inode::FLAG_EXTENTS;

impl<B: BlockReader> Reader<B> {
    #[inline]
    pub fn mapping(&mut self, inode: &Inode, index: u64) -> Result<Mapping> {
        match inode.raw.has(FLAG_EXTENTS) {
            true => self.extent_mapping(inode, index),
            false => self.pointer_mapping(inode, index),
        }
    }

    #[inline]
    pub fn extent_node(
        &mut self,
        inode: &Inode,
        block: BlockNo,
        depth: u16,
        bounds: &Range<u64>,
    ) -> Result<Node<'_>> {
        let check = |bytes: &[u8]| verify(&self.layout, inode, block, bytes);
        child(
            inode,
            self.cache.read_verified(block, Role::ExtentNode.of(inode), check)?,
            depth,
            bounds,
        )
    }

    /// The whole extent that covers the file's block `index`.
    #[inline]
    pub fn find_extent(&mut self, inode: &Inode, index: u64) -> Result<Found> {
        let mut node = root(&self.layout, inode)?;
        let mut bounds = 0..u64::MAX;
        loop {
            let count = node.count_up_to(index);
            let next = if count < node.len { node.entry(count).first } else { bounds.end };
            let Some(entry) = count.checked_sub(1).map(|position| node.entry(position)) else {
                return Ok(Found::HoleUntil(next));
            };
            if node.depth == 0 {
                return Ok(if index < entry.end() {
                    Found::Extent(entry)
                } else {
                    Found::HoleUntil(next)
                });
            }
            let depth = node.depth - 1;
            bounds = entry.first..next;
            node = self.extent_node(inode, entry.run.start, depth, &bounds)?;
        }
    }

    #[inline]
    pub fn extent_mapping(&mut self, inode: &Inode, index: u64) -> Result<Mapping> {
        Ok(match self.find_extent(inode, index)? {
            Found::HoleUntil(end) => Mapping::Hole(end - index),
            Found::Extent(extent) => {
                let rest =
                    Run::new(extent.run.start + (index - extent.first), extent.end() - index);
                if extent.unwritten { Mapping::Unwritten(rest) } else { Mapping::Written(rest) }
            }
        })
    }

    pub fn table_bytes<'a>(&'a mut self, inode: &'a Inode, table: &Table) -> Result<&'a [u8]> {
        table.block.map_or(Ok(&inode.raw.body), |block| Ok(self.cache.read(block)?))
    }

    pub fn root_table(&self, index: u64) -> Option<Table> {
        roots(&self.layout).into_iter().find(|table| index < table.end())
    }

    pub fn pointer_mapping(&mut self, inode: &Inode, index: u64) -> Result<Mapping> {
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
}
