//! The files of the host that are the image, under whatever name. Nothing may write over them.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use keelfs_base::{Errno, Error};
use keelfs_wire::admin::HostFile;
use nix::sys::stat::{major, makedev, minor};

#[derive(Clone, Debug, Default)]
pub struct HostFiles(Vec<HostFile>);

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
    pub(crate) fn new(files: Vec<HostFile>) -> Self {
        let mut all = Self(files.clone());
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
        self.0.push(HostFile::of(file));
    }

    pub fn has_file(&self, dev: u64, ino: u64) -> bool {
        self.0.contains(&HostFile::File { dev, ino })
    }

    /// Whether writing to `file` would write to the image.
    pub fn has(&self, file: &Metadata) -> bool {
        if !file.file_type().is_block_device() {
            return self.has_file(file.dev(), file.ino());
        }
        let other = file.rdev();
        self.0.iter().any(|known| {
            matches!(*known, HostFile::Device(ours)
                if ours == other || disk_of(ours) == Some(other) || disk_of(other) == Some(ours))
        })
    }
}
