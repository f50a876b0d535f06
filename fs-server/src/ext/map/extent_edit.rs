//! Changing extent trees. Every change loads the path to one leaf as lists of entries, edits
//! the leaf's list, and stores the path from the bottom up, splitting and merging on the way.

use std::ops::Range;

use keelfs_wire::block::{BlockNo, Run};
use keelfs_wire::{Errno, Result};

use super::Mapping;
use super::extents::{LIMIT, child_bounds, root};
use crate::ext::Ext;
use crate::ext::inodes::Inode;
use crate::ext::raw::extent::{self, Extent, MAX_DEPTH, Node};
use crate::ext::raw::inode::BODY_BYTES;
use crate::volume::Progress;

const ROOT_CAPACITY: usize = extent::capacity(BODY_BYTES);
/// This many neighbours share their entries before a node is added, or when one can go. e2fsck
/// suggests rebuilding a tree that has a node's worth of room to spare on any level.
const POOL_NODES: usize = 8;

/// A node above the one being changed.
struct Parent {
    children: Vec<Extent>,
    /// Which child the path goes through.
    position: usize,
}

impl Ext {
    /// Replaces what maps `range` with `new`. The range lies within one extent or one hole.
    pub(super) fn set_extent(
        &mut self,
        inode: &mut Inode,
        range: Range<u64>,
        new: Option<Extent>,
    ) -> Result<()> {
        let mut parents = Vec::new();
        let snapshot = inode.clone();
        let mut node = root(&self.layout, &snapshot)?;
        let mut bounds = 0..u64::MAX;
        while node.depth > 0 {
            let position = node.count_up_to(range.start).saturating_sub(1);
            let (block, depth) = (node.entry(position).run.start, node.depth - 1);
            bounds = child_bounds(&node, position, &bounds);
            parents.push(Parent { children: node.entries().collect(), position });
            node = self.extent_node(&snapshot, block, depth, &bounds)?;
        }

        let mut entries: Vec<_> = node.entries().collect();
        let start = entries.partition_point(|entry| entry.end() <= range.start);
        let cut = entries.get(start).copied().filter(|entry| entry.first < range.end);
        let before = cut.and_then(|cut| cut.slice(0, range.start));
        let after = cut.and_then(|cut| cut.slice(range.end, u64::MAX));
        let is_append = start == entries.len();
        entries.splice(start..start + cut.iter().len(), [before, new, after].into_iter().flatten());
        entries.dedup_by(|next, entry| entry.join(*next).map(|joined| *entry = joined).is_some());

        let mut depth = 0;
        while let Some(mut parent) = parents.pop() {
            let before = parent.children.clone();
            self.store_child(inode, &mut parent, entries, depth, is_append)?;
            let may_collapse = parents.is_empty() && before.len() == 1;
            if parent.children == before && !may_collapse {
                return Ok(());
            }
            (entries, depth) = (parent.children, depth + 1);
        }
        self.store_root(inode, entries, depth)
    }

    /// Stores the child that the path goes through, perhaps pooled with its neighbours, and updates
    /// `parent`'s list to match.
    fn store_child(
        &mut self,
        inode: &mut Inode,
        parent: &mut Parent,
        mut entries: Vec<Extent>,
        depth: u16,
        is_append: bool,
    ) -> Result<()> {
        let capacity = extent::capacity(self.layout.block_bytes);
        let mut replaced = parent.position..parent.position + 1;
        let first = parent.position.saturating_sub(POOL_NODES / 2);
        let end = parent.children.len().min(first + POOL_NODES);
        let pool = end.saturating_sub(POOL_NODES)..end;
        let mut total = entries.len();
        for position in pool.clone().filter(|position| *position != parent.position) {
            total += self.sibling(inode, parent, position, depth)?.len;
        }
        if !entries.is_empty()
            && (entries.len() > capacity || total.div_ceil(capacity) < pool.len())
        {
            let mut own = std::mem::take(&mut entries);
            for position in pool.clone() {
                match position == parent.position {
                    true => entries.append(&mut own),
                    false => {
                        entries.extend(self.sibling(inode, parent, position, depth)?.entries())
                    }
                }
            }
            replaced = pool;
        }

        // A file that grows at its end leaves full nodes behind it.
        let nodes = entries.len().div_ceil(capacity).max(1);
        let per_node = if is_append { capacity } else { entries.len().div_ceil(nodes).max(1) };
        let mut blocks = parent.children[replaced.clone()].iter().map(|child| child.run.start);
        let mut children = Vec::new();
        for part in entries.chunks(per_node) {
            children.push(self.write_node(inode, blocks.next(), part, depth)?);
        }
        blocks.try_for_each(|spare| self.free_run(inode, Run::new(spare, 1)))?;
        parent.children.splice(replaced, children);
        Ok(())
    }

    fn sibling(
        &mut self,
        inode: &Inode,
        parent: &Parent,
        position: usize,
        depth: u16,
    ) -> Result<Node<'_>> {
        let child = parent.children[position];
        let end = parent.children.get(position + 1).map_or(u64::MAX, |next| next.first);
        self.extent_node(inode, child.run.start, depth, &(child.first..end))
    }

    /// Stores the root, adding a level below it or removing levels that it has no need of.
    fn store_root(
        &mut self,
        inode: &mut Inode,
        mut entries: Vec<Extent>,
        mut depth: u16,
    ) -> Result<()> {
        if entries.len() > ROOT_CAPACITY {
            if depth == MAX_DEPTH {
                return Err(Errno::EFBIG.into());
            }
            (entries, depth) = (vec![self.write_node(inode, None, &entries, depth)?], depth + 1);
        }
        while let (&[only], 1..) = (&entries[..], depth) {
            let child = self.extent_node(inode, only.run.start, depth - 1, &(0..u64::MAX))?;
            if child.len > ROOT_CAPACITY {
                break;
            }
            (entries, depth) = (child.entries().collect(), depth - 1);
            self.free_run(inode, only.run)?;
        }
        extent::encode(
            &mut inode.raw.body,
            if entries.is_empty() { 0 } else { depth },
            &entries,
            None,
        );
        Ok(())
    }

    /// Writes a node that is not empty, in a new block if none is given. Returns the entry for
    /// its parent.
    fn write_node(
        &mut self,
        inode: &mut Inode,
        block: Option<BlockNo>,
        entries: &[Extent],
        depth: u16,
    ) -> Result<Extent> {
        let seed = inode.seed(&self.layout);
        let child = |block| Extent::child(entries[0].first, block);
        let Some(block) = block else {
            let block = self.allocate_block(inode)?;
            extent::encode(self.cache.create(block)?, depth, entries, seed);
            return Ok(child(block));
        };
        self.check_ownable(Run::new(block, 1))?;
        extent::encode(self.cache.modify(block)?, depth, entries, seed);
        Ok(child(block))
    }

    pub(super) fn unmap_extents(
        &mut self,
        inode: &mut Inode,
        range: Range<u64>,
    ) -> Result<Progress> {
        let (mut index, end) = (range.start, range.end.min(LIMIT + 1));
        let mut has_freed = false;
        while index < end {
            let mapping = self.extent_mapping(inode, index)?;
            let (Mapping::Written(run) | Mapping::Unwritten(run)) = mapping else {
                index = index.saturating_add(mapping.blocks());
                continue;
            };
            if has_freed && !self.cache.step_has_room() {
                return Ok(Progress::Unfinished);
            }
            let run = self.within_group(Run::new(run.start, run.len.min(end - index)));
            self.set_extent(inode, index..index + run.len, None)?;
            self.free_run(inode, run)?;
            (index, has_freed) = (index + run.len, true);
        }
        // Other systems can leave leaves with nothing in them, which the loop never meets.
        while range.start == 0 && end > LIMIT && root(&self.layout, inode)?.depth > 0 {
            if !self.cache.step_has_room() && has_freed {
                return Ok(Progress::Unfinished);
            }
            self.set_extent(inode, 0..0, None)?;
            has_freed = true;
        }
        Ok(Progress::Finished)
    }
}
