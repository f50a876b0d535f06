//! What another process is told so that it can reach a disk through the descriptors it is given.

use std::io;
use std::os::fd::OwnedFd;

use keelfs_base::Errno;
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::extent::Extent;
use crate::file::FileDisk;
use crate::layer::Layer;
use crate::map::{DiskMap, Storage};
use crate::relay::RelayedDisk;
use crate::slice::Slice;

/// With its descriptors, all that a driver needs to reach the volume.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub(crate) relayed: bool,
    /// The first descriptor only holds the image's lock.
    pub(crate) has_lock: bool,
    /// The size of the file, if the two files of a layer follow it.
    pub(crate) under_layer: Option<u64>,
    pub(crate) workers: usize,
    pub(crate) size: u64,
    pub(crate) volume: Extent,
}

type Handle = Box<dyn Disk + Send>;

impl Grant {
    /// Whether writes go on while a flush runs. Over NBD they wait for it.
    pub fn writes_beside_flushes(self) -> bool {
        !self.relayed
    }

    /// Takes the grant's descriptors. Returns a handle on the volume, and one for each worker.
    pub fn open(
        self,
        mut next: impl FnMut() -> io::Result<OwnedFd>,
    ) -> io::Result<(Handle, Vec<Handle>)> {
        let Self { size, volume, .. } = self;
        if self.has_lock {
            // It stays open for as long as the driver can write.
            std::mem::forget(next()?);
        }
        let file = (!self.relayed).then(&mut next).transpose()?;
        let file = file.map(|file| FileDisk::new(file.into(), self.under_layer.unwrap_or(size)));
        let layer = match self.under_layer {
            Some(_) => Some(Layer::from_files(next()?.into(), next()?.into())),
            None => None,
        };
        let mut handle = || -> io::Result<Handle> {
            Ok(match (file.clone(), &layer) {
                (Some(file), Some(layer)) => Box::new(Slice::new(layer.over(file, size), volume)),
                (Some(file), None) => Box::new(Slice::new(file, volume)),
                (None, _) => Box::new(Slice::new(RelayedDisk::new(next()?.into(), size), volume)),
            })
        };
        Ok((handle()?, (0..self.workers).map(|_| handle()).collect::<io::Result<_>>()?))
    }
}

/// With one descriptor, all that a job needs to reach the whole disk and to read its table.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WholeDisk {
    pub(crate) relayed: bool,
    /// Without the footer.
    pub(crate) bytes: u64,
    pub(crate) footer_bytes: u64,
    pub(crate) storage: Storage,
    pub(crate) device_sector_bytes: u64,
}

impl WholeDisk {
    /// Whether its descriptor is the file or the device itself.
    pub fn is_direct(self) -> bool {
        !self.relayed
    }

    /// The length of the file, if that holds the disk's bytes as they are, or is to pass for one.
    pub fn file_bytes(self) -> Option<u64> {
        (self.storage == Storage::File).then_some(self.bytes + self.footer_bytes)
    }

    pub fn open(self, descriptor: OwnedFd) -> io::Result<Handle> {
        self.open_with_size(descriptor, self.bytes)
    }

    /// For a file that has been given another length.
    pub fn open_with_size(self, descriptor: OwnedFd, size: u64) -> io::Result<Handle> {
        let grant = Grant {
            relayed: self.relayed,
            has_lock: false,
            under_layer: None,
            workers: 0,
            size,
            volume: Extent::between(0, size),
        };
        let mut descriptor = Some(descriptor);
        Ok(grant.open(|| descriptor.take().ok_or(Errno::EBADF.into()))?.0)
    }

    /// This parses the table, so it is for a confined process.
    pub fn read_map(self, disk: &mut dyn Disk) -> DiskMap {
        DiskMap::read(disk, self.storage, self.device_sector_bytes, self.footer_bytes)
    }

    pub(crate) fn map_without_table(self) -> DiskMap {
        DiskMap::without_table(
            self.bytes,
            self.storage,
            self.device_sector_bytes,
            self.footer_bytes,
        )
    }
}
