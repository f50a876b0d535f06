//! Adding and changing a directory's blocks, each with its checksum.

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::dirent::{self, Entry};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::index::{self, Slot};

use crate::ext::Ext;

/// The most that a directory may hold without `large_dir`.
const SMALL_MAX_BYTES: u64 = 2 << 30;

pub fn directory_full() -> Error {
    Error::new(Errno::ENOSPC, "No space left on device: the directory is as large as it can be")
}

impl Ext {
    pub(super) fn edit_leaf(
        &mut self,
        directory: &Inode,
        block: BlockNo,
        edit: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        self.check_ownable(Run::new(block, 1))?;
        let seed = directory.seed(&self.layout);
        let bytes = self.reader.cache.modify(block)?;
        edit(&mut bytes[..dirent::area_bytes(self.reader.layout.block_bytes, seed)]);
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
        let bytes = self.reader.cache.modify(block)?;
        edit(bytes);
        index::set_slots(bytes, index == 0, slots, directory.seed(&self.reader.layout));
        Ok(())
    }
}
