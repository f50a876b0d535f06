//! A directory's blocks: its leaves, and the nodes of its index.

use keelfs_base::{BlockNo, unless_damaged};
use rustc_hash::FxHashSet;

use super::{BlockReader, Reader, Role};
use crate::finding::{BlockDamage, Finding, InodeDamage, Result};
use crate::inode::Inode;
use crate::map::Mapping;
use crate::raw::dirent;
use crate::raw::features::Features;
use crate::raw::hash::Hasher;
use crate::raw::index::{self, Node};
use crate::raw::inode::FLAG_INDEXED;

/// With `large_dir`; one fewer without.
pub const MAX_LEVELS: usize = 3;

impl<B: BlockReader> Reader<B> {
    pub fn directory_blocks(&self, directory: &Inode) -> u64 {
        directory.raw.size() >> self.layout.block_bytes.ilog2()
    }

    #[inline]
    pub fn directory_block(&mut self, directory: &Inode, index: u64) -> Result<BlockNo> {
        match self.mapping(directory, index)? {
            Mapping::Written(run) if index < self.directory_blocks(directory) => Ok(run.start),
            _ => Err(directory.damaged(InodeDamage::MissingDirectoryBlock { index })),
        }
    }

    /// The records of a leaf, which is any block that is not part of an index.
    #[inline]
    pub fn leaf(&mut self, directory: &Inode, block: BlockNo) -> Result<&[u8]> {
        let layout = &self.layout;
        let area_bytes = dirent::area_bytes(layout.block_bytes, layout.seed);
        let bytes =
            self.cache.read_verified(block, Role::DirectoryLeaf.of(directory), |bytes| {
                let bad = |what| Err(directory.damaged(InodeDamage::DirectoryBlock(block, what)));
                if !dirent::checksum_is_valid(bytes, directory.seed(layout)) {
                    return bad(BlockDamage::Checksum);
                }
                if dirent::is_well_formed(&bytes[..area_bytes], layout.inodes) {
                    Ok(())
                } else {
                    bad(BlockDamage::Malformed)
                }
            })?;
        Ok(&bytes[..area_bytes])
    }

    /// Offers each leaf from the directory's block `first` on, until `visit` returns something.
    pub fn scan_leaves<T>(
        &mut self,
        directory: &Inode,
        first: u64,
        mut visit: impl FnMut(u64, BlockNo, &[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let (mut index, end) = (first, self.directory_blocks(directory));
        let is_indexed = directory.raw.has(FLAG_INDEXED);
        while index < end {
            let mapping = self.mapping(directory, index)?;
            let blocks = mapping.blocks().min(end - index);
            if let Mapping::Written(run) = mapping {
                for (index, block) in (0..blocks).map(|done| (index + done, run.start + done)) {
                    if is_indexed && (index == 0 || index::is_inner_node(self.cache.read(block)?)) {
                        continue;
                    }
                    if let Some(result) = visit(index, block, self.leaf(directory, block)?) {
                        return Ok(Some(result));
                    }
                }
            }
            index += blocks;
        }
        Ok(None)
    }

    /// Like [`Self::scan_leaves`], but it passes over the leaves that are damaged or unreadable, and
    /// ends at damage in the map.
    pub fn scan_sound_leaves<T>(
        &mut self,
        directory: &Inode,
        first: u64,
        mut visit: impl FnMut(u64, &[u8]) -> Option<T>,
    ) -> keelfs_base::Result<Option<T>> {
        // The root of an index holds no name. Its other nodes look like empty or damaged leaves.
        let mut index = first.max(directory.raw.has(FLAG_INDEXED).into());
        while index < self.directory_blocks(directory) {
            match unless_damaged(self.mapping(directory, index))? {
                None => break,
                Some(Mapping::Written(run)) => {
                    let area = unless_damaged(self.leaf(directory, run.start))?;
                    if let Some(result) = area.and_then(|area| visit(index, area)) {
                        return Ok(Some(result));
                    }
                    index += 1;
                }
                Some(other) => index += other.blocks(),
            }
        }
        Ok(None)
    }

    /// The index node in the directory's block `index`. Block 0 is the root.
    #[inline]
    pub fn index_node(&mut self, directory: &Inode, index: u32) -> Result<Node<'_>> {
        let block = self.directory_block(directory, index.into())?;
        let layout = &self.layout;
        let bad = || directory.damaged(InodeDamage::IndexBlock(block));
        let bytes =
            self.cache.read_verified(block, Role::DirectoryIndex.of(directory), |bytes| {
                let node = Node::parse(bytes, index == 0, layout.seed);
                node.filter(|node| node.is_valid(directory.seed(layout))).map(drop).ok_or_else(bad)
            })?;
        Node::parse(bytes, index == 0, layout.seed).ok_or_else(bad)
    }

    pub fn max_levels(&self) -> usize {
        MAX_LEVELS - usize::from(!self.layout.has(Features::LARGE_DIR))
    }

    pub fn tree_hasher(&mut self, directory: &Inode) -> Result<Hasher> {
        let version = self.index_node(directory, 0)?.hash_version();
        self.layout
            .hasher(version)
            .map_err(|_| Finding::UnknownHash { directory: directory.ino, version }.into())
    }

    /// The directory's blocks that are nodes of its index, and if asked the leaves below them. Only
    /// the tree tells them apart: without checksums, an emptied leaf looks just like a node.
    pub fn index_blocks(&mut self, directory: &Inode, with_leaves: bool) -> Result<FxHashSet<u64>> {
        if !directory.raw.has(FLAG_INDEXED) {
            return Ok(FxHashSet::default());
        }
        let levels_below = self.levels_below(directory)?;
        let (mut all, mut level) = (FxHashSet::from_iter([0]), vec![0]);
        let blocks = self.directory_blocks(directory);
        for _ in 0..levels_below + usize::from(with_leaves) {
            for node in std::mem::take(&mut level) {
                let children = self.index_node(directory, node)?.slots().map(|slot| slot.block);
                let inside = children.filter(|child| u64::from(*child) < blocks);
                level.extend(inside.filter(|child| all.insert(u64::from(*child))));
            }
        }
        Ok(all)
    }

    /// How many levels of index lie below the root.
    pub fn levels_below(&mut self, directory: &Inode) -> Result<usize> {
        let levels = usize::from(self.index_node(directory, 0)?.levels_below());
        if levels < self.max_levels() {
            Ok(levels)
        } else {
            Err(directory.damaged(InodeDamage::IndexTooDeep))
        }
    }
}
