//! A copy-on-write layer: writes go to a temporary file, and the disk below stays as it is.
//!
//! All of its state is in two sparse files without names. One has each written sector at its own
//! offset, and the other is the [map](map::SectorMap). So the layer outlives any driver, takes no
//! memory, and is gone with the last descriptor, however the processes end. A sector is stored
//! before the map points to it, so a write that a kill cuts short can be made again.
//!
//! Nothing in it is durable. [`crate::redo`] takes the changes to the image.

mod map;
mod place;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, Mutex};

use keelfs_base::{Result, locked};
pub(crate) use map::Change;
use map::SectorMap;
pub use place::temporary_file;

use crate::disk::{Disk, gather, scatter, total_bytes};
use crate::extent::Extent;
use crate::file::{FileDisk, check_write_back};
use crate::table::SECTOR_BYTES;

/// More than any host's file can hold, and safe to add to.
pub(crate) const ANY_BYTES: u64 = i64::MAX as u64 / 2;

/// The changes to a disk. Its clones are the same layer.
#[derive(Clone)]
pub struct Layer {
    data: FileDisk,
    map: SectorMap,
    /// Held while a part of a sector is written, since the rest may be another thread's.
    copy_up: Arc<Mutex<()>>,
}

impl Layer {
    /// An empty one: in `folder` if that can hold it, and else in a temporary one.
    pub fn create(folder: Option<&Path>) -> Result<Self> {
        Ok(Self::from_files(temporary_file(folder)?, temporary_file(folder)?))
    }

    pub(crate) fn from_files(data: File, map: File) -> Self {
        let data = FileDisk::temporary(data, ANY_BYTES);
        Self { data, map: SectorMap::new(map), copy_up: Arc::default() }
    }

    /// What [`Self::from_files`] takes, for another process.
    pub(crate) fn descriptors(&self) -> io::Result<[OwnedFd; 2]> {
        Ok([self.data.file().try_clone()?.into(), self.map.file().try_clone()?.into()])
    }

    /// `base` as the changes leave it. If `size` is greater than its own, zeros follow it.
    pub fn over<D: Disk>(&self, base: D, size: u64) -> Layered<D> {
        Layered { base, layer: self.clone(), size }
    }

    /// Visits what has changed below `size`, in order, and at most [`map::WINDOW_BYTES`] at a time.
    pub(crate) fn for_each_change(
        &self,
        size: u64,
        mut visit: impl FnMut(Extent, Change) -> Result<()>,
    ) -> Result<()> {
        let mut next = 0;
        while let Some(window) = self.map.next_window(next).filter(|it| it.offset < size) {
            next = window.end();
            for (extent, change) in self.map.runs(Extent::between(window.offset, next.min(size)))? {
                change.map_or(Ok(()), |change| visit(extent, change))?;
            }
        }
        Ok(())
    }

    /// Reads a range whose change is [`Change::Written`].
    pub(crate) fn read_written(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.data.clone().read_at(offset, into)
    }

    /// Gives the space of a layer that will not be read again back to the host.
    pub(crate) fn free(&self) {
        let _ = self.data.file().set_len(0);
    }

    /// Fails if the host has lost a write to it. What was read from it may then be wrong.
    pub(crate) fn check_write_back(&self) -> io::Result<()> {
        check_write_back(self.data.file(), ANY_BYTES)?;
        check_write_back(self.map.file(), ANY_BYTES)
    }
}

/// A disk under a [`Layer`]. It only reads that disk.
#[derive(Clone)]
pub struct Layered<D> {
    base: D,
    layer: Layer,
    size: u64,
}

impl<D: Disk> Layered<D> {
    fn read_run(&mut self, offset: u64, change: Option<Change>, into: &mut [u8]) -> io::Result<()> {
        let in_base = match change {
            Some(Change::Written) => return self.layer.data.read_at(offset, into),
            Some(Change::Zeroed | Change::Discarded) => 0,
            None => self.base.size().saturating_sub(offset).min(into.len() as u64),
        };
        let (from_base, zeros) = into.split_at_mut(in_base as usize);
        zeros.fill(0);
        if from_base.is_empty() { Ok(()) } else { self.base.read_at(offset, from_base) }
    }

    /// `bytes` lie within one sector.
    fn write_part(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (start, copy_up) = (offset - offset % SECTOR_BYTES, Arc::clone(&self.layer.copy_up));
        let (_alone, mut sector) = (locked(&copy_up), [0; SECTOR_BYTES as usize]);
        self.read_at(start, &mut sector)?;
        sector[(offset - start) as usize..][..bytes.len()].copy_from_slice(bytes);
        self.write_at(start, &sector)
    }

    fn clear(&mut self, extent: Extent, change: Change) -> io::Result<()> {
        let [head, sectors, tail] = split_at_sectors(extent);
        for part in [head, tail] {
            self.write_part(part.offset, &vec![0; part.len as usize])?;
        }
        self.layer.map.set(sectors, change)?;
        self.layer.data.release(sectors.offset, sectors.len);
        Ok(())
    }
}

/// The part of a sector that it starts with, its whole sectors, and the part that it ends with.
fn split_at_sectors(extent: Extent) -> [Extent; 3] {
    let first = extent.offset.next_multiple_of(SECTOR_BYTES).min(extent.end());
    let last = (extent.end() - extent.end() % SECTOR_BYTES).max(first);
    [(extent.offset, first), (first, last), (last, extent.end())]
        .map(|(start, end)| Extent::between(start, end))
}

impl<D: Disk> Disk for Layered<D> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let runs = self.layer.map.runs(Extent { offset, len: total_bytes(into) })?;
        match runs[..] {
            [(_, Some(Change::Written))] => self.layer.data.read(offset, into),
            [(all, None)] if all.end() <= self.base.size() => self.base.read(offset, into),
            _ => scatter(into, |bytes| {
                runs.into_iter().try_for_each(|(run, change)| {
                    let part = &mut bytes[(run.offset - offset) as usize..][..run.len as usize];
                    self.read_run(run.offset, change, part)
                })
            }),
        }
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let extent = Extent { offset, len: total_bytes(from) };
        let [head, sectors, tail] = split_at_sectors(extent);
        if sectors == extent {
            self.layer.data.write(offset, from)?;
            return self.layer.map.set(extent, Change::Written);
        }
        let bytes = gather(from);
        let part = |it: Extent| &bytes[(it.offset - offset) as usize..][..it.len as usize];
        self.write_part(head.offset, part(head))?;
        self.write_at(sectors.offset, part(sectors))?;
        self.write_part(tail.offset, part(tail))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(Extent { offset, len }, Change::Discarded)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(Extent { offset, len }, Change::Zeroed)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        let in_base = Some(offset).filter(|it| *it < self.base.size());
        let in_base = in_base.map(|it| self.base.next_data(it)).filter(|it| *it < self.base.size());
        let in_layer = self.layer.map.next_window(offset).map(|it| it.offset);
        in_base.into_iter().chain(in_layer).fold(self.size, u64::min).max(offset)
    }
}
