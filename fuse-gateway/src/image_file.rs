//! The image as the gateway reads it: only what the host has in its cache, and so without waiting.

use std::io::IoSliceMut;
use std::os::fd::OwnedFd;

use rustix::io::{Errno, ReadWriteFlags, preadv2};

/// A volume's bytes, as they are on the disk.
pub trait HostCache {
    /// Says whether it has filled `into`. If not, the servers must read the bytes.
    fn read(&self, offset: u64, into: &mut [u8]) -> bool;
}

pub struct ImageFile {
    /// It cannot write.
    file: OwnedFd,
    volume_offset: u64,
    volume_bytes: u64,
}

impl ImageFile {
    /// `None` if the host cannot read the file without waiting.
    pub fn new(file: OwnedFd, volume_offset: u64, volume_bytes: u64) -> Option<Self> {
        let this = Self { file, volume_offset, volume_bytes };
        matches!(this.try_read(0, &mut [0]), Ok(_) | Err(Errno::AGAIN)).then_some(this)
    }

    fn try_read(&self, offset: u64, into: &mut [u8]) -> Result<usize, Errno> {
        let into = &mut [IoSliceMut::new(into)];
        preadv2(&self.file, into, self.volume_offset + offset, ReadWriteFlags::NOWAIT)
    }
}

impl HostCache for ImageFile {
    fn read(&self, offset: u64, into: &mut [u8]) -> bool {
        offset.checked_add(into.len() as u64).is_some_and(|end| end <= self.volume_bytes)
            && self.try_read(offset, into) == Ok(into.len())
    }
}
