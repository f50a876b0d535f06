//! Reading extent trees.

use std::ops::Range;

use keelfs_base::{BlockNo, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::map::extents::{Found, child, root, verify};
use keelfs_ext4::raw::extent::Node;

use crate::ext::{Ext, Role};

impl Ext {
    #[inline]
    pub(super) fn extent_node(
        &mut self,
        inode: &Inode,
        block: BlockNo,
        depth: u16,
        bounds: &Range<u64>,
    ) -> Result<Node<'_>> {
        let check = |bytes: &[u8]| verify(&self.layout, inode, block, bytes);
        child(
            inode,
            self.cache.read_checked(block, Role::ExtentNode.of(inode), check)?,
            depth,
            bounds,
        )
    }

    /// The whole extent that covers the file's block `index`.
    #[inline]
    pub(super) fn find_extent(&mut self, inode: &Inode, index: u64) -> Result<Found> {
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
    pub(super) fn extent_mapping(&mut self, inode: &Inode, index: u64) -> Result<Mapping> {
        Ok(match self.find_extent(inode, index)? {
            Found::HoleUntil(end) => Mapping::Hole(end - index),
            Found::Extent(extent) => {
                let rest =
                    Run::new(extent.run.start + (index - extent.first), extent.end() - index);
                if extent.unwritten { Mapping::Unwritten(rest) } else { Mapping::Written(rest) }
            }
        })
    }
}
