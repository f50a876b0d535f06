//! A directory's blocks: verified on the way in, and given their checksums on the way out.

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::dirent::{self, Entry};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::index::{self, Node, Slot};
use keelfs_ext4::raw::inode::FLAG_INDEXED;

use crate::ext::{Ext, Role};

/// The most that a directory may hold without `large_dir`.
const SMALL_MAX_BYTES: u64 = 2 << 30;

pub fn directory_full() -> Error {
    Error::new(Errno::ENOSPC, "No space left on device: the directory is as large as it can be")
}

impl Ext {
    pub(in crate::ext) fn directory_blocks(&self, directory: &Inode) -> u64 {
        directory.raw.size() >> self.layout.block_bytes.ilog2()
    }

    #[inline]
    pub(in crate::ext) fn directory_block(
        &mut self,
        directory: &Inode,
        index: u64,
    ) -> Result<BlockNo> {
        match self.mapping(directory, index)? {
            Mapping::Written(run) if index < self.directory_blocks(directory) => Ok(run.start),
            _ => {
                Err(directory.corrupt(format_args!("is a directory that lacks its block {index}")))
            }
        }
    }

    /// The records of a leaf, which is any block that is not part of an index.
    #[inline]
    pub(in crate::ext) fn leaf(&mut self, directory: &Inode, block: BlockNo) -> Result<&[u8]> {
        let layout = &self.layout;
        let area_bytes = dirent::area_bytes(layout.block_bytes, layout.seed);
        let bytes = self.cache.read_checked(block, Role::DirectoryLeaf.of(directory), |bytes| {
            let bad = |what| {
                Err(directory.corrupt(format_args!("has {what} in directory block {block}")))
            };
            if !dirent::checksum_is_valid(bytes, directory.seed(layout)) {
                return bad("a wrong checksum");
            }
            if dirent::is_well_formed(&bytes[..area_bytes], layout.inodes) {
                Ok(())
            } else {
                bad("malformed entries")
            }
        })?;
        Ok(&bytes[..area_bytes])
    }

    /// Offers each leaf from the directory's block `first` on, until `visit` returns something.
    pub(in crate::ext) fn scan_leaves<T>(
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

    pub(super) fn edit_leaf(
        &mut self,
        directory: &Inode,
        block: BlockNo,
        edit: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        self.check_ownable(Run::new(block, 1))?;
        let seed = directory.seed(&self.layout);
        let bytes = self.cache.modify(block)?;
        edit(&mut bytes[..dirent::area_bytes(self.layout.block_bytes, seed)]);
        dirent::set_checksum(bytes, seed);
        Ok(())
    }

    /// Adds a block of zeros, and returns its index. The caller stores the inode.
    pub(super) fn append_block(&mut self, directory: &mut Inode) -> Result<u32> {
        let index = self.directory_blocks(directory);
        let size = (index + 1) * self.block_bytes();
        let is_capped =
            self.layout.defaults.directory_max_bytes.is_some_and(|max| directory.raw.size() >= max);
        if size >= SMALL_MAX_BYTES && !self.layout.has(Features::LARGE_DIR)
            || index >> 28 != 0
            || is_capped
        {
            return Err(directory_full());
        }
        let block = match self.mapping(directory, index)? {
            Mapping::Hole(_) => self.fill_hole(directory, index, 1, false)?.start,
            // Old systems allocate ahead for directories.
            Mapping::Written(run) => run.start,
            Mapping::Unwritten(run) => {
                self.mark_written(directory, index, Run::new(run.start, 1))?;
                run.start
            }
        };
        self.check_ownable(Run::new(block, 1))?;
        self.cache.create(block)?;
        directory.raw.set_size(size);
        Ok(index as u32)
    }

    pub(super) fn append_leaf(
        &mut self,
        directory: &mut Inode,
        entries: &[Entry<'_>],
    ) -> Result<u32> {
        let area_bytes = dirent::area_bytes(self.layout.block_bytes, self.layout.seed);
        if entries.iter().map(Entry::bytes).sum::<usize>() > area_bytes {
            return Err(directory.corrupt("has more entries than fit their block"));
        }
        let index = self.append_block(directory)?;
        let block = self.directory_block(directory, index.into())?;
        self.edit_leaf(directory, block, |area| dirent::pack(area, entries))?;
        Ok(index)
    }

    /// The index node in the directory's block `index`. Block 0 is the root.
    #[inline]
    pub(in crate::ext) fn index_node(&mut self, directory: &Inode, index: u32) -> Result<Node<'_>> {
        let block = self.directory_block(directory, index.into())?;
        let layout = &self.layout;
        let bad = || {
            directory.corrupt(format_args!("has a wrong checksum or table in index block {block}"))
        };
        let bytes =
            self.cache.read_checked(block, Role::DirectoryIndex.of(directory), |bytes| {
                let node = Node::parse(bytes, index == 0, layout.seed);
                node.filter(|node| node.is_valid(directory.seed(layout))).map(drop).ok_or_else(bad)
            })?;
        Node::parse(bytes, index == 0, layout.seed).ok_or_else(bad)
    }

    /// Gives an index node new slots, after `edit` has had its way with the block.
    pub(super) fn edit_index_node(
        &mut self,
        directory: &Inode,
        index: u32,
        slots: &[Slot],
        edit: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        let block = self.directory_block(directory, index.into())?;
        self.check_ownable(Run::new(block, 1))?;
        let bytes = self.cache.modify(block)?;
        edit(bytes);
        index::set_slots(bytes, index == 0, slots, directory.seed(&self.layout));
        Ok(())
    }
}
