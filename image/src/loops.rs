//! Finding the loop devices that could write to an image. They take no lock on their files.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};

use crate::extent::Extent;

const LOOP_GET_STATUS64: u32 = 0x4c05;
/// The size of `struct loop_info64`. It begins with the file's device and inode number.
const STATUS_WORDS: usize = 29;

/// An attached loop device, as /sys describes it.
pub(crate) struct LoopDevice {
    pub(crate) name: String,
    /// What the file was called by whoever attached it. That may no longer lead to it.
    pub(crate) file: PathBuf,
    extent: Extent,
    is_writable: bool,
}

impl LoopDevice {
    fn read(folder: &Path) -> Option<Self> {
        let mut file = fs::read(folder.join("loop/backing_file")).ok()?;
        file.pop();
        let number = |name| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
        Some(Self {
            name: folder.canonicalize().ok()?.file_name()?.to_str()?.to_owned(),
            file: OsString::from_vec(file).into(),
            extent: Extent {
                offset: number("loop/offset")?,
                len: number("size")?.saturating_mul(512),
            },
            is_writable: number("ro")? == 0,
        })
    }

    /// The loop device that an image is, if it is one.
    pub(crate) fn behind(image: &Metadata) -> Option<Self> {
        let device = Some(image.rdev()).filter(|_| image.file_type().is_block_device())?;
        Self::read(Path::new(&format!("/sys/dev/block/{}:{}", major(device), minor(device))))
    }

    /// The file's device and inode number. Only who may open the loop device can ask.
    #[allow(unsafe_code)]
    fn identity(&self) -> Option<(u64, u64)> {
        let device = File::open(Path::new("/dev").join(&self.name)).ok()?;
        let mut status = [0u64; STATUS_WORDS];
        // SAFETY: the kernel writes one `loop_info64`, and `status` has that size.
        let outcome =
            unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64 as _, status.as_mut_ptr()) };
        (outcome == 0).then_some((status[0], status[1]))
    }

    fn is_attached_to(&self, path: &Path, image: &Metadata) -> bool {
        let wanted = (image.dev(), image.ino());
        let by_name = || {
            // A stranger's file may lie on a server that is down, so look only where it can be.
            let may_be_ours = image.nlink() > 1 || self.file.file_name() == path.file_name();
            may_be_ours && self.file.metadata().is_ok_and(|it| (it.dev(), it.ino()) == wanted)
        };
        self.file == path || self.identity().map_or_else(by_name, |found| found == wanted)
    }

    fn shares_bytes_with(&self, other: &Self) -> bool {
        let identities = || self.identity().zip(other.identity());
        self.name != other.name
            && self.extent.overlaps(other.extent)
            && identities().map_or(self.file == other.file, |(ours, theirs)| ours == theirs)
    }
}

/// A writable loop device on the image, under any of its names, or on the bytes behind it.
pub(crate) fn rival(path: &Path, image: &Metadata) -> Option<LoopDevice> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let own = LoopDevice::behind(image);
    let folders = fs::read_dir("/sys/block").ok()?.flatten();
    folders.filter_map(|folder| LoopDevice::read(&folder.path())).find(|device| {
        device.is_writable
            && (device.is_attached_to(&path, image)
                || own.as_ref().is_some_and(|own| own.shares_bytes_with(device)))
    })
}
