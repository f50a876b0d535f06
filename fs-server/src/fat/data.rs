//! The contents of files, which cannot have holes. What lies past a file's end is never read, so
//! growing writes every byte.

use keelfs_base::{Errno, Error, Ino, Result, Run};
use keelfs_fat::FILE_MAX_BYTES;

use super::Fat;
use super::allocation::no_space;
use super::files::File;
use crate::volume::{Buffer, Progress};

/// What one step can copy, allocate and free with the smallest cache, however scattered it lies.
const RELOCATED_MAX_BYTES: u64 = 32 << 10;
const RELOCATED_MAX_CLUSTERS: u32 = 8;

fn too_large() -> Error {
    Error::new(Errno::EFBIG, "File too large: a file on FAT must be smaller than 4 GiB")
}

impl Fat {
    pub(super) fn read_file(
        &mut self,
        ino: Ino,
        mut offset: u64,
        mut into: Buffer<'_>,
    ) -> Result<()> {
        let (file, block_bytes) = (self.load(ino)?, self.cache.block_bytes());
        while !into.is_empty() {
            let (run, mut within) = (self.blocks_at(&file, offset)?, self.place(offset).1);
            let len = run.len.min((within + into.len()).div_ceil(block_bytes) as u64);
            for done in 0..len {
                let bytes = self.cache.read_data(Run::new(run.start + done, len - done))?;
                let copied = into.fill_from(&bytes[std::mem::take(&mut within)..]);
                (offset, into) = (offset + copied as u64, into.skip(copied));
            }
        }
        Ok(())
    }

    pub(super) fn write_file(&mut self, ino: Ino, offset: u64, from: Buffer<'_>) -> Result<usize> {
        let mut file = self.load(ino)?;
        if offset > file.entry.size() {
            self.check_room(&file, offset.saturating_add(1))?;
            return self.zero_up_to(&mut file, offset).map(|_| 0);
        }
        if offset == FILE_MAX_BYTES {
            return Err(too_large());
        }
        let (end, mut rest) = ((offset + from.len() as u64).min(FILE_MAX_BYTES), from);
        let end =
            self.put(&mut file, offset, end, |bytes| rest = rest.skip(rest.copy_to(bytes)))?;
        Ok((end - offset) as usize)
    }

    /// Adds zeros towards `size`, if the file is shorter. Returns its size then.
    pub(super) fn grow_file(&mut self, ino: Ino, size: u64) -> Result<u64> {
        let mut file = self.load(ino)?;
        if size <= file.entry.size() {
            return Ok(file.entry.size());
        }
        self.check_room(&file, size)?;
        self.zero_up_to(&mut file, size)
    }

    /// So that a gap which cannot be filled is not begun.
    fn check_room(&mut self, file: &File, size: u64) -> Result<()> {
        if size > FILE_MAX_BYTES {
            return Err(too_large());
        }
        let room = u64::from(self.clusters_of(file)?) + self.sure_clusters()?;
        if self.geometry.clusters_for(size) > room { Err(no_space()) } else { Ok(()) }
    }

    fn zero_up_to(&mut self, file: &mut File, size: u64) -> Result<u64> {
        self.put(file, file.entry.size(), size, |bytes| bytes.fill(0))
    }

    /// Has `fill` write a prefix of the range, piece by piece, and returns where that ends. The range
    /// starts inside the file or at its end.
    fn put(
        &mut self,
        file: &mut File,
        start: u64,
        end: u64,
        mut fill: impl FnMut(&mut [u8]),
    ) -> Result<u64> {
        let (size, block_bytes) = (file.entry.size(), self.cache.block_bytes() as u64);
        let step_bytes = self.cache.step_data_blocks() as u64 * block_bytes;
        let mut end = end.min(start - start % block_bytes + step_bytes);
        if end > size {
            if !self.pending.allows_growth(file.ino) {
                return self.cache.ask_for_new_transaction();
            }
            if size > 0 {
                // Lengthening a chain that is too short would give the file somebody else's bytes.
                self.blocks_at(file, size - 1)?;
            }
            let (cluster_bytes, had) =
                (u64::from(self.geometry.cluster_bytes), self.clusters_of(file)?);
            let has = match self.lengthen(file, self.geometry.clusters_for(end) as u32) {
                Err(error)
                    if error.errno() == Errno::ENOSPC && start < u64::from(had) * cluster_bytes =>
                {
                    had
                }
                has => has?,
            };
            end = end.min(u64::from(has) * cluster_bytes);
        }
        let mut offset = start;
        while offset < end {
            let run = self.blocks_at(file, offset)?;
            for block in (0..run.len).map(|done| run.start + done) {
                let within = (offset % block_bytes) as usize;
                let len = (block_bytes - within as u64).min(end - offset) as usize;
                let keeps_some =
                    within > 0 || len < block_bytes as usize && offset + (len as u64) < size;
                let bytes = match keeps_some {
                    true => self.cache.modify_data(block)?,
                    false => {
                        let bytes = self.cache.create_data(block)?;
                        bytes[len..].fill(0);
                        bytes
                    }
                };
                fill(&mut bytes[within..][..len]);
                offset += len as u64;
                if offset == end {
                    break;
                }
            }
        }
        file.entry.set_size(size.max(end));
        file.touch(self.now);
        self.store(file).map(|()| end)
    }

    /// Moves a file's contents to other clusters, if this step and the volume have room for that.
    pub(super) fn relocate_if_small(&mut self, mut old: File) -> Result<()> {
        let (size, block_bytes) = (old.entry.size(), self.cache.block_bytes());
        let step_bytes = (self.cache.step_data_blocks() * block_bytes) as u64;
        let needed = self.geometry.clusters_for(size);
        if old.is_directory()
            || !(1..=RELOCATED_MAX_BYTES.min(step_bytes)).contains(&size)
            || !(needed..=RELOCATED_MAX_CLUSTERS.into()).contains(&self.clusters_of(&old)?.into())
            || needed > self.sure_clusters()?
        {
            return Ok(());
        }
        let mut new = File { ..old };
        new.entry.set_cluster(self.geometry.width, None);
        while self.lengthen(&mut new, needed as u32)? < needed as u32 {}
        for offset in (0..size).step_by(block_bytes) {
            let (from, to) = (self.blocks_at(&old, offset)?, self.blocks_at(&new, offset)?);
            let bytes = self.cache.read_data(from)?.to_vec();
            self.cache.create_data(to.start)?.copy_from_slice(&bytes);
        }
        while self.shorten(&mut old, 0)? == Progress::Unfinished {}
        self.store(&new)
    }

    /// The file has been [grown](Self::grow_file) to at least `size`.
    pub(super) fn cut_file(&mut self, ino: Ino, size: u64) -> Result<Progress> {
        let mut file = self.load(ino)?;
        if size > file.entry.size() {
            return Err(Errno::EINVAL.into());
        }
        // An emptied file starts again in other clusters.
        if (1..file.entry.size()).contains(&size) {
            self.pending.note_shortening(ino);
        }
        file.entry.set_size(size);
        file.touch(self.now);
        self.trim_file(file)
    }

    pub(super) fn trim_file(&mut self, mut file: File) -> Result<Progress> {
        let kept = self.geometry.clusters_for(file.entry.size()) as u32;
        let progress = self.shorten(&mut file, kept)?;
        self.store(&file).map(|()| progress)
    }
}
