//! The files of the host that are the image, under whatever name. Nothing may write over them.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use keelfs_base::{Errno, Error};
use keelfs_wire::admin::HostFile;
use nix::sys::stat::{major, makedev, minor};

#[derive(Clone, Debug, Default)]
pub struct HostFiles {
    image: Vec<HostFile>,
    /// What a VM's disk names, such as a backing file. A copy may read these like any file.
    named: Vec<HostFile>,
}

fn sysfs(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}

/// The disk that a partition is on.
fn disk_of(device: u64) -> Option<u64> {
    let text = sysfs(device)
        .join("partition")
        .exists()
        .then(|| fs::read_to_string(sysfs(device).join("../dev")));
    let text = text?.ok()?;
    let (major, minor) = text.trim().split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

impl HostFiles {
    /// With the file behind a loop device.
    pub(crate) fn new(mut files: Vec<HostFile>) -> Self {
        let named = files.split_off(files.len().min(1));
        let mut all = Self { image: files.clone(), named };
        for file in files {
            let HostFile::Device(device) = file else { continue };
            let path = sysfs(disk_of(device).unwrap_or(device)).join("loop/backing_file");
            let backing =
                fs::read_to_string(path).and_then(|it| fs::metadata(it.trim_end_matches('\n')));
            backing.iter().for_each(|backing| all.add(backing));
        }
        all
    }

    /// The error for a write to one of them.
    pub fn refusal() -> Error {
        Error::new(Errno::EBUSY, "refusing to write over it: it is the image itself")
    }

    pub fn add(&mut self, file: &Metadata) {
        self.image.push(HostFile::of(file));
    }

    pub fn is_image(&self, dev: u64, ino: u64) -> bool {
        self.image.contains(&HostFile::File { dev, ino })
    }

    pub fn has_file(&self, dev: u64, ino: u64) -> bool {
        self.is_image(dev, ino) || self.named.contains(&HostFile::File { dev, ino })
    }

    /// Whether writing to `file` would write to the image.
    pub fn has(&self, file: &Metadata) -> bool {
        if !file.file_type().is_block_device() {
            return self.has_file(file.dev(), file.ino());
        }
        let other = file.rdev();
        self.image.iter().chain(&self.named).any(|known| {
            matches!(*known, HostFile::Device(ours)
                if ours == other || disk_of(ours) == Some(other) || disk_of(other) == Some(ours))
        })
    }
}
