//! Reading extent trees.

use std::ops::Range;

use keelfs_base::BlockNo;

use super::{Owned, ReadNode, Visit};
use crate::finding::{BlockDamage, InodeDamage, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::{Extent, Node};

/// One more than the last block that an extent may cover.
pub const LIMIT: u64 = u32::MAX as u64;

pub enum Found {
    Extent(Extent),
    HoleUntil(u64),
}

#[inline]
pub fn root<'a>(layout: &Layout, inode: &'a Inode) -> Result<Node<'a>> {
    let root = Node::parse(&inode.raw.body).filter(|root| root.entries_are_valid(layout.blocks));
    root.ok_or_else(|| inode.damaged(InodeDamage::ExtentRoot))
}

pub fn verify(layout: &Layout, inode: &Inode, block: BlockNo, bytes: &[u8]) -> Result<()> {
    let bad = |what| Err(inode.damaged(InodeDamage::ExtentBlock(block, what)));
    match Node::parse(bytes) {
        Some(node) if inode.seed(layout).is_some_and(|seed| !node.checksum_is_valid(seed)) => {
            bad(BlockDamage::Checksum)
        }
        Some(node) if node.entries_are_valid(layout.blocks) => Ok(()),
        _ => bad(BlockDamage::Malformed),
    }
}

/// Parses a verified block, which must be where its parent says: at `depth`, and covering only
/// the file's blocks in `bounds`.
#[inline]
pub fn child<'a>(
    inode: &Inode,
    bytes: &'a [u8],
    depth: u16,
    bounds: &Range<u64>,
) -> Result<Node<'a>> {
    let fits = |node: &Node| {
        let is_inside =
            || node.entry(0).first >= bounds.start && node.entry(node.len - 1).end() <= bounds.end;
        node.depth == depth && (node.len == 0 || is_inside())
    };
    Node::parse(bytes).filter(fits).ok_or_else(|| inode.damaged(InodeDamage::MisplacedExtentBlock))
}

/// The file's blocks that the child at `position` may cover, within its parent's `bounds`.
#[inline]
pub fn child_bounds(node: &Node, position: usize, bounds: &Range<u64>) -> Range<u64> {
    let end = if position + 1 < node.len { node.entry(position + 1).first } else { bounds.end };
    node.entry(position).first..end
}

pub(super) fn walk(
    layout: &Layout,
    inode: &Inode,
    read: &mut ReadNode,
    visit: &mut Visit,
) -> Result<()> {
    fn descend(
        (layout, inode): (&Layout, &Inode),
        node: Node,
        bounds: Range<u64>,
        read: &mut ReadNode,
        visit: &mut Visit,
    ) -> Result<()> {
        for (position, entry) in node.entries().enumerate() {
            if node.depth == 0 {
                visit(Owned::Data(entry))?;
                continue;
            }
            visit(Owned::Node(entry.run.start))?;
            let (bytes, bounds) = (read(entry.run.start)?, child_bounds(&node, position, &bounds));
            verify(layout, inode, entry.run.start, &bytes)?;
            let below = child(inode, &bytes, node.depth - 1, &bounds)?;
            descend((layout, inode), below, bounds, read, visit)?;
        }
        Ok(())
    }
    descend((layout, inode), root(layout, inode)?, 0..1 << 32, read, visit)
}
