//! Changing extent trees. Every change loads the path to one leaf as lists of entries, edits
//! the leaf's list, and stores the path from the bottom up, splitting and merging on the way.

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::extents::{child_bounds, root};
use keelfs_ext4::raw::extent::{self, Extent, MAX_DEPTH, Node};
use keelfs_ext4::raw::inode::BODY_BYTES;

use crate::ext::Ext;
use crate::ext::block_alloc::Purpose;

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

/// A change to one leaf that has been worked out, and not yet stored.
pub struct Edit {
    parents: Vec<Parent>,
    entries: Vec<Extent>,
    is_append: bool,
    /// The most new nodes that storing it takes.
    pub new_nodes: u64,
}

/// Blocks that the file owns and no longer maps. New nodes are made of them first.
pub type Spare = Option<Run>;

impl Ext {
    /// Replaces what maps `range` with `new`. The range lies within one extent or one hole.
    pub(super) fn set_extent(
        &mut self,
        inode: &mut Inode,
        range: Range<u64>,
        new: Option<Extent>,
    ) -> Result<()> {
        let edit = self.plan_extent(inode, range, new)?;
        self.store_edit(inode, edit, None)
    }

    /// The first half of [`Self::set_extent`].
    pub(super) fn plan_extent(
        &mut self,
        inode: &Inode,
        range: Range<u64>,
        new: Option<Extent>,
    ) -> Result<Edit> {
        let mut parents = Vec::new();
        let mut node = root(&self.layout, inode)?;
        let mut bounds = 0..u64::MAX;
        while node.depth > 0 {
            let position = node.count_up_to(range.start).saturating_sub(1);
            let (block, depth) = (node.entry(position).run.start, node.depth - 1);
            bounds = child_bounds(&node, position, &bounds);
            parents.push(Parent { children: node.entries().collect(), position });
            node = self.extent_node(inode, block, depth, &bounds)?;
        }

        let mut entries: Vec<_> = node.entries().collect();
        let start = entries.partition_point(|entry| entry.end() <= range.start);
        let cut = entries.get(start).copied().filter(|entry| entry.first < range.end);
        let before = cut.and_then(|cut| cut.slice(0, range.start));
        let after = cut.and_then(|cut| cut.slice(range.end, u64::MAX));
        let is_append = start == entries.len();
        entries.splice(start..start + cut.iter().len(), [before, new, after].into_iter().flatten());
        entries.dedup_by(|next, entry| entry.join(*next).map(|joined| *entry = joined).is_some());

        // A node that overflows gives its parent one more entry.
        let lens = parents.iter().map(|parent| parent.children.len() + 1).chain([entries.len()]);
        let capacity = |level| match level {
            0 => ROOT_CAPACITY,
            _ => extent::capacity(self.layout.block_bytes),
        };
        let levels: Vec<_> = lens.enumerate().collect();
        let overflowing = levels.iter().rev().take_while(|(level, len)| *len > capacity(*level));
        Ok(Edit { new_nodes: overflowing.count() as u64, parents, entries, is_append })
    }

    /// The second half. What is left of `spare` is freed.
    pub(super) fn store_edit(
        &mut self,
        inode: &mut Inode,
        edit: Edit,
        mut spare: Spare,
    ) -> Result<()> {
        self.store_path(inode, edit, &mut spare)?;
        spare.map_or(Ok(()), |rest| self.free_run(inode, rest))
    }

    fn store_path(&mut self, inode: &mut Inode, edit: Edit, spare: &mut Spare) -> Result<()> {
        let Edit { mut parents, mut entries, is_append, .. } = edit;
        let mut depth = 0;
        while let Some(mut parent) = parents.pop() {
            let before = parent.children.clone();
            self.store_child(inode, &mut parent, entries, depth, is_append, spare)?;
            let may_collapse = parents.is_empty() && before.len() == 1;
            if parent.children == before && !may_collapse {
                return Ok(());
            }
            (entries, depth) = (parent.children, depth + 1);
        }
        self.store_root(inode, entries, depth, spare)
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
        spare: &mut Spare,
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
            children.push(self.write_node(inode, blocks.next(), part, depth, spare)?);
        }
        blocks.try_for_each(|unused| self.free_run(inode, Run::new(unused, 1)))?;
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
        Ok(self.extent_node(inode, child.run.start, depth, &(child.first..end))?)
    }

    /// Stores the root, adding a level below it or removing levels that it has no need of.
    fn store_root(
        &mut self,
        inode: &mut Inode,
        mut entries: Vec<Extent>,
        mut depth: u16,
        spare: &mut Spare,
    ) -> Result<()> {
        if entries.len() > ROOT_CAPACITY {
            if depth == MAX_DEPTH {
                return Err(Errno::EFBIG.into());
            }
            let child = self.write_node(inode, None, &entries, depth, spare)?;
            (entries, depth) = (vec![child], depth + 1);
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
        spare: &mut Spare,
    ) -> Result<Extent> {
        let seed = inode.seed(&self.layout);
        let child = |block| Extent::child(entries[0].first, block);
        let Some(block) = block else {
            // A spare block need not wait for a commit as a freed one does: a node goes through
            // the log, and so reaches its home only with the change that gave the block up.
            let block = match spare.take() {
                Some(run) => {
                    *spare = (run.len > 1).then(|| Run::new(run.start + 1, run.len - 1));
                    self.check_ownable(Run::new(run.start, 1)).map(|()| run.start)?
                }
                None => self.allocate_block(inode, Purpose::Metadata)?,
            };
            extent::encode(self.cache.create(block)?, depth, entries, seed);
            return Ok(child(block));
        };
        self.check_ownable(Run::new(block, 1))?;
        extent::encode(self.cache.modify(block)?, depth, entries, seed);
        Ok(child(block))
    }
}
