//! The contents of files.

use std::ops::Range;

use keelfs_base::{Errno, Error, Ino, Result, Run};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::{FLAG_EXTENTS, FLAG_VERITY};
use keelfs_wire::file::{Location, SeekTarget};

use super::Ext;
use super::block_alloc::Purpose;
use crate::volume::{Buffer, Progress};

/// A file of this size or more needs the `large_file` feature.
const LARGE_FILE_BYTES: u64 = 1 << 31;

impl Ext {
    fn size_limit(&self, inode: &Inode) -> u64 {
        self.map_limit(inode) * self.block_bytes()
    }

    pub(super) fn read_file(
        &mut self,
        ino: Ino,
        mut offset: u64,
        mut into: Buffer<'_>,
    ) -> Result<()> {
        let inode = self.load_readable(ino)?;
        if inode.is_inline() {
            let data = self.inline_data(&inode)?;
            let copied = into.fill_from(data.get(offset as usize..).unwrap_or_default());
            into.skip(copied).zero();
            return Ok(());
        }
        let block_bytes = self.block_bytes();
        while !into.is_empty() {
            let mut within = (offset % block_bytes) as usize;
            let mapping = self.mapping(&inode, offset / block_bytes)?;
            let blocks = mapping.blocks().min(((within + into.len()) as u64).div_ceil(block_bytes));
            let mut part = into.take((blocks * block_bytes) as usize - within);
            (offset, into) = (offset + part.len() as u64, into.skip(part.len()));
            let Mapping::Written(run) = mapping else {
                part.zero();
                continue;
            };
            for done in 0..blocks {
                let read = self.cache.read_data(Run::new(run.start + done, blocks - done));
                match read.map(|bytes| part.fill_from(&bytes[std::mem::take(&mut within)..])) {
                    Ok(len) => part = part.skip(len),
                    // The read will run again. Its other blocks can be on their way meanwhile.
                    Err(_) if self.cache.has_missed() => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    pub(super) fn locate_bytes(
        &mut self,
        ino: Ino,
        offset: u64,
        len: u64,
    ) -> Result<Option<Location>> {
        let (inode, block_bytes) = (self.load_readable(ino)?, self.block_bytes());
        if inode.is_inline() || len == 0 {
            return Ok(None);
        }
        let Mapping::Written(run) = self.mapping(&inode, offset / block_bytes)? else {
            return Ok(None);
        };
        let within = offset % block_bytes;
        let blocks = run.len.min((within + len).div_ceil(block_bytes));
        let run = self.cache.at_home(Run::new(run.start, blocks));
        Ok((run.len > 0).then(|| Location {
            volume_offset: run.start.0 * block_bytes + within,
            len: len.min(run.len * block_bytes - within),
        }))
    }

    /// Writes to one run of blocks.
    pub(super) fn write_file(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        let mut inode = self.load_writable(ino)?;
        let end = offset + from.len() as u64;
        if self.fits_inline(&inode, end)? {
            return self.edit_inline_file(&mut inode, |inode, data| {
                inode.raw.set_size(inode.raw.size().max(end));
                from.copy_to(&mut data[offset as usize..])
            });
        }
        self.expand_inline_file(&mut inode, Purpose::Contents)?;
        let room = self.size_limit(&inode).checked_sub(offset).filter(|room| *room > 0);
        let from = from.take(usize::try_from(room.ok_or(Errno::EFBIG)?).unwrap_or(usize::MAX));
        if offset > inode.raw.size() {
            self.zero_tail(&inode)?;
        }
        let block_bytes = self.block_bytes();
        let (index, mut within) = (offset / block_bytes, (offset % block_bytes) as usize);
        let (run, is_overwrite) =
            self.place_write(&mut inode, index, within..within + from.len())?;
        let mut rest = from;
        for block in (0..run.len).map(|done| run.start + done) {
            let is_whole = within == 0 && rest.len() as u64 >= block_bytes;
            let bytes = match (is_overwrite, is_whole) {
                (true, true) => self.cache.overwrite(block)?,
                (true, false) => self.cache.modify(block)?,
                (false, _) => self.cache.create_data(block)?,
            };
            let copied = rest.copy_to(&mut bytes[within..]);
            if !is_overwrite {
                bytes[..within].fill(0);
                bytes[within + copied..].fill(0);
            }
            (rest, within) = (rest.skip(copied), 0);
        }
        let written = from.len() - rest.len();
        self.grow(&mut inode, offset + written as u64)?;
        inode.touch(self.step.now);
        self.store(&inode)?;
        Ok(written)
    }

    /// Finds blocks for the first of some `bytes`, which count from the file's block `index`. Says
    /// whether they hold data that is in use.
    fn place_write(
        &mut self,
        inode: &mut Inode,
        index: u64,
        bytes: Range<usize>,
    ) -> Result<(Run, bool)> {
        let mapping = self.mapping(inode, index)?;
        let blocks = (bytes.end as u64).div_ceil(self.block_bytes()).min(mapping.blocks());
        let new_blocks = blocks.min(self.cache.step_data_blocks() as u64);
        match mapping {
            Mapping::Hole(_) => Ok((self.fill_hole(inode, index, new_blocks, false)?, false)),
            Mapping::Unwritten(run) => {
                let run = Run::new(run.start, new_blocks);
                self.check_ownable(run)?;
                self.mark_written(inode, index, run).map(|()| (run, false))
            }
            Mapping::Written(extent) => self.place_overwrite(inode, index, extent, bytes),
        }
    }

    fn grow(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        if size > inode.raw.size() {
            if size >= LARGE_FILE_BYTES {
                self.require_feature(Features::LARGE_FILE)?;
            }
            inode.raw.set_size(size);
        }
        Ok(())
    }

    /// Zeroes the last block past the end of the file. Other systems do not always leave it so.
    fn zero_tail(&mut self, inode: &Inode) -> Result<()> {
        let size = inode.raw.size();
        self.zero_within_block(inode, size..size.next_multiple_of(self.block_bytes()))
    }

    pub(super) fn zero_within_block(&mut self, inode: &Inode, bytes: Range<u64>) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let index = bytes.start / self.block_bytes();
        if let Mapping::Written(run) = self.mapping(inode, index)? {
            let (run, start) =
                (Run::new(run.start, 1), (bytes.start % self.block_bytes()) as usize);
            let within = start..start + (bytes.end - bytes.start) as usize;
            if self.cache.read_data(run)?[within.clone()].iter().any(|byte| *byte != 0) {
                self.check_ownable(run)?;
                self.cache.modify(run.start)?[within].fill(0);
            }
        }
        Ok(())
    }

    pub(super) fn resize(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        let mut inode = self.load_writable(ino)?;
        if self.fits_inline(&inode, size)? {
            return self.edit_inline_file(&mut inode, |inode, data| {
                inode.raw.set_size(size);
                data.truncate(size as usize);
                Progress::Finished
            });
        }
        self.expand_inline_file(&mut inode, Purpose::Metadata)?;
        let is_growing = size > inode.raw.size();
        if is_growing && size > self.size_limit(&inode) {
            return Err(Errno::EFBIG.into());
        }
        if !is_growing {
            self.check_not_hidden(&inode)?;
        }
        inode.raw.set_size(inode.raw.size().min(size));
        self.zero_tail(&inode)?;
        self.grow(&mut inode, size)?;
        inode.touch(self.step.now);
        if is_growing {
            return self.store(&inode).map(|()| Progress::Finished);
        }
        self.trim_inode(inode)
    }

    /// From here on, a file's blocks hold nothing that it needs.
    fn first_spare_block(&self, inode: &Inode) -> u64 {
        match inode.raw.has(FLAG_VERITY) {
            true => u64::MAX,
            false => inode.raw.size().div_ceil(self.block_bytes()),
        }
    }

    /// Frees blocks past the end of the file, and stores the inode.
    pub(super) fn trim_inode(&mut self, mut inode: Inode) -> Result<Progress> {
        let first = self.first_spare_block(&inode);
        let progress = self.unmap(&mut inode, first..u64::MAX)?;
        let is_orphan = progress == Progress::Unfinished || inode.raw.links == 0;
        self.list_as_orphan(&mut inode, is_orphan)?;
        self.store(&inode)?;
        Ok(progress)
    }

    pub(super) fn has_bytes_past_end(&mut self, ino: Ino) -> Result<bool> {
        let inode = self.load(ino)?;
        self.maps_past_end(&inode, |mapping| matches!(mapping, Mapping::Written(_)))
    }

    pub(super) fn maps_past_end(
        &mut self,
        inode: &Inode,
        counts: fn(&Mapping) -> bool,
    ) -> Result<bool> {
        let mut index = self.first_spare_block(inode);
        while inode.has_map() && index < self.map_limit(inode) {
            match self.mapping(inode, index)? {
                mapping if counts(&mapping) => return Ok(true),
                mapping => index = index.saturating_add(mapping.blocks()),
            }
            self.cache.context().host.kill_point();
        }
        Ok(false)
    }

    pub(super) fn delete_inode(&mut self, ino: Ino) -> Result<Progress> {
        let mut inode = self.load(ino)?;
        self.check_not_hidden(&inode)?;
        let progress = self.unmap(&mut inode, 0..u64::MAX)?;
        self.list_as_orphan(&mut inode, progress == Progress::Unfinished)?;
        if progress == Progress::Finished {
            self.release_xattr_block(&mut inode)?;
            self.free_inode(inode)?;
        } else {
            self.store(&inode)?;
        }
        Ok(progress)
    }

    pub(super) fn preallocate(
        &mut self,
        ino: Ino,
        offset: u64,
        len: u64,
        keep_size: bool,
    ) -> Result<u64> {
        let mut inode = self.load_writable(ino)?;
        self.expand_inline_file(&mut inode, Purpose::Contents)?;
        if !inode.raw.has(FLAG_EXTENTS) {
            return Err(Error::unsupported("only a file with extents can reserve space"));
        }
        let end = offset.checked_add(len).filter(|end| *end <= self.size_limit(&inode));
        let (end, block_bytes) = (end.ok_or(Errno::EFBIG)?, self.block_bytes());
        let index = offset / block_bytes;
        let mapping = self.mapping(&inode, index)?;
        let mut blocks = mapping.blocks().min(end.div_ceil(block_bytes) - index);
        if let Mapping::Hole(_) = mapping {
            blocks = self.fill_hole(&mut inode, index, blocks, true)?.len;
        }
        let reached = end.min((index + blocks) * block_bytes);
        if !keep_size && reached > inode.raw.size() {
            self.zero_tail(&inode)?;
            self.grow(&mut inode, reached)?;
        }
        inode.touch(self.step.now);
        self.store(&inode)?;
        Ok(reached - offset)
    }

    pub(super) fn punch(&mut self, ino: Ino, offset: u64, len: u64) -> Result<Progress> {
        let mut inode = self.load_writable(ino)?;
        if inode.is_inline() {
            return self.edit_inline_file(&mut inode, |_, data| {
                let [start, end] =
                    [offset, offset + len].map(|at| at.min(data.len() as u64) as usize);
                data[start..end].fill(0);
                Progress::Finished
            });
        }
        inode.touch(self.step.now);
        let (block_bytes, size) = (self.block_bytes(), inode.raw.size());
        // As on Linux, a hole reaches no further than the end of the file's last block.
        let end = match offset.saturating_add(len) {
            end if end > size => size.next_multiple_of(block_bytes),
            end => end,
        };
        if offset >= size {
            return self.store(&inode).map(|()| Progress::Finished);
        }
        let whole = offset.div_ceil(block_bytes)..end / block_bytes;
        self.zero_within_block(&inode, offset..end.min(whole.start * block_bytes))?;
        self.zero_within_block(&inode, offset.max(whole.end * block_bytes)..end)?;
        let progress = self.unmap(&mut inode, whole)?;
        self.store(&inode)?;
        Ok(progress)
    }

    pub(super) fn seek_file(&mut self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64> {
        let inode = self.load_readable(ino)?;
        let (block_bytes, size) = (self.block_bytes(), inode.raw.size());
        if inode.is_inline() {
            return Ok(if target == SeekTarget::Data { offset } else { size });
        }
        let mut index = offset / block_bytes;
        // No valid map has more pieces than this.
        for _ in 0..4 * self.layout.blocks {
            if index >= size.div_ceil(block_bytes) {
                return Ok(size);
            }
            let mapping = self.mapping(&inode, index)?;
            if matches!(mapping, Mapping::Written(_)) == (target == SeekTarget::Data) {
                return Ok(offset.max(index * block_bytes));
            }
            index = index.saturating_add(mapping.blocks());
            self.cache.context().host.kill_point();
        }
        // Only shared blocks allow it, and it is always correct to report no holes.
        Ok(if target == SeekTarget::Data { offset } else { size })
    }
}
