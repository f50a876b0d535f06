//! Disks for tests.
#![allow(clippy::unwrap_used)]

use std::fs::File;

use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::Disk;
use crate::file::FileDisk;

pub fn blank_disk(size: u64) -> FileDisk {
    let file = File::from(memfd_create("disk", MFdFlags::MFD_CLOEXEC).unwrap());
    file.set_len(size).unwrap();
    FileDisk::new(file, size)
}

pub fn contents(disk: &mut impl Disk) -> Vec<u8> {
    let mut bytes = vec![0; disk.size() as usize];
    disk.read_at(0, &mut bytes).unwrap();
    bytes
}

/// Makes random writes and discards, to the disk and to a model of it.
pub fn scribble(disk: &mut impl Disk, model: &mut [u8], seed: u64, changes: usize) {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..changes {
        let start = random.usize(..model.len());
        let len = random.usize(..=(model.len() - start).min(20_000));
        let bytes = &mut model[start..start + len];
        if random.bool() {
            random.fill(bytes);
            disk.write_at(start as u64, bytes).unwrap();
        } else {
            bytes.fill(0);
            disk.discard(start as u64, len as u64).unwrap();
        }
    }
}
