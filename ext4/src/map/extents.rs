//! Reading extent trees.

use std::ops::Range;

use keelfs_base::BlockNo;

use super::{Owned, Walk};
use crate::finding::{BlockDamage, InodeDamage, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::{Extent, MAX_DEPTH, Node};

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

pub(super) fn walk(walk: &mut Walk) -> Result<()> {
    fn descend(walk: &mut Walk, node: Node, bounds: Range<u64>) -> Result<()> {
        let Walk { layout, inode, .. } = *walk;
        for (position, mut entry) in node.entries().enumerate() {
            // Only a damaged node has an entry that these two change.
            entry.run.len = entry.run.len.min(layout.blocks.saturating_sub(entry.run.start.0));
            if !entry.is_valid(layout.blocks) {
                continue;
            }
            if node.depth == 0 {
                (walk.visit)(Owned::Data(entry))?;
                continue;
            }
            (walk.visit)(Owned::Node(entry.run.start))?;
            let bytes = (walk.read)(entry.run.start);
            let Some(bytes) = walk.pass(bytes)? else { continue };
            let (depth, bounds) = (node.depth - 1, child_bounds(&node, position, &bounds));
            let below = verify(layout, inode, entry.run.start, &bytes)
                .and_then(|()| child(inode, &bytes, depth, &bounds));
            let below = walk.pass(below)?.unwrap_or_else(|| Node::salvage(&bytes, depth));
            descend(walk, below, bounds)?;
        }
        Ok(())
    }
    let Walk { layout, inode, .. } = *walk;
    let root = walk.pass(root(layout, inode))?;
    descend(walk, root.unwrap_or_else(|| Node::salvage(&inode.raw.body, MAX_DEPTH)), 0..1 << 32)
}
