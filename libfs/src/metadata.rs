//! What can be known about a file and a volume, wherever they are.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use keelfs_base::{DeviceId, Kind, Stat, Timestamp};
use keelfs_client::mounts::{VolumeId, device_number, join_inode};
use nix::sys::stat::{major, minor};

/// Linux gives no file system this device number.
const UNLISTED_DEV: u64 = u64::MAX;

/// The kind of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
    /// A pipe, with or without a name.
    Fifo,
    /// A socket's name. It cannot be opened.
    Socket,
}

impl FileType {
    /// Whether this is a regular file.
    pub fn is_file(self) -> bool {
        self == Self::File
    }

    /// Whether this is a directory.
    pub fn is_dir(self) -> bool {
        self == Self::Directory
    }

    /// Whether this is a symbolic link.
    pub fn is_symlink(self) -> bool {
        self == Self::Symlink
    }

    pub(crate) fn from_kind(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::File,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::CharDevice => Self::CharDevice,
            Kind::BlockDevice => Self::BlockDevice,
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
        }
    }
}

/// The numbers by which a device node names its driver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeviceNumber {
    /// The family of devices.
    pub major: u32,
    /// The device within its family.
    pub minor: u32,
}

/// A new value for one of a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// Leaves it as it is.
    Keep,
    /// The current time, which anyone who may write the file may set.
    Now,
    /// This time, which only the owner may set.
    At(SystemTime),
}

/// Who else may hold a lock on the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// Other holders of shared locks.
    Shared,
    /// Nobody.
    Exclusive,
}

/// A file's attributes at one moment, as `stat` gives them.
#[derive(Clone, Debug)]
pub struct Metadata {
    dev: u64,
    ino: u64,
    kind: Kind,
    permissions: u16,
    nlink: u64,
    uid: u32,
    gid: u32,
    len: u64,
    blocks: u64,
    rdev: DeviceNumber,
    accessed: Timestamp,
    modified: Timestamp,
    changed: Timestamp,
    created: Option<Timestamp>,
}

impl Metadata {
    /// The kind of file.
    pub fn file_type(&self) -> FileType {
        FileType::from_kind(self.kind)
    }

    /// Whether this is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type().is_file()
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.file_type().is_dir()
    }

    /// Whether this is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.file_type().is_symlink()
    }

    /// The size in bytes.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the size is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The low twelve bits of the mode: permissions, setuid, setgid and sticky.
    pub fn permissions(&self) -> u32 {
        self.permissions.into()
    }

    /// The whole `st_mode`, with the kind of file.
    pub fn mode(&self) -> u32 {
        (self.kind.mode_bits() | self.permissions).into()
    }

    /// The owner.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The group.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// The file system that holds the file. The image's root volume is 0, and each
    /// [`Mount`] has a number that no file system of the host has.
    pub fn dev(&self) -> u64 {
        self.dev
    }

    /// The inode number. In a mounted volume, the upper 32 bits tell the volume.
    pub fn ino(&self) -> u64 {
        self.ino
    }

    /// How many names the file has.
    pub fn nlink(&self) -> u64 {
        self.nlink
    }

    /// The space in use, in units of 512 bytes.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The device that a device node stands for.
    pub fn rdev(&self) -> DeviceNumber {
        self.rdev
    }

    /// The access time. Reading through keelfs does not change it.
    pub fn accessed(&self) -> SystemTime {
        self.accessed.into()
    }

    /// When the contents last changed.
    pub fn modified(&self) -> SystemTime {
        self.modified.into()
    }

    /// When the contents or the attributes last changed.
    pub fn changed(&self) -> SystemTime {
        self.changed.into()
    }

    /// When the file was made, if its file system records that.
    pub fn created(&self) -> Option<SystemTime> {
        self.created.map(Into::into)
    }

    /// Whether both describe one file. Both must come from the same image, or from the host.
    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.dev, self.ino) == (other.dev, other.ino)
    }

    pub(crate) fn of_image(volume: VolumeId, stat: &Stat) -> Self {
        let DeviceId { major, minor } = stat.device;
        Self {
            dev: device_number(volume),
            ino: join_inode(volume, stat.ino),
            kind: stat.kind,
            permissions: stat.permissions,
            nlink: stat.links.into(),
            uid: stat.owner.uid,
            gid: stat.owner.gid,
            len: stat.size,
            blocks: stat.sectors,
            rdev: DeviceNumber { major, minor },
            accessed: stat.accessed,
            modified: stat.modified,
            changed: stat.changed,
            created: stat.created,
        }
    }

    pub(crate) fn of_host(host: &std::fs::Metadata) -> Self {
        let time = |seconds, nanoseconds| Timestamp { seconds, nanoseconds: nanoseconds as u32 };
        Self {
            dev: host.dev(),
            ino: host.ino(),
            // Only anonymous inodes, such as an eventfd's, have no kind.
            kind: Kind::from_mode(host.mode() as u16).unwrap_or(Kind::CharDevice),
            permissions: host.mode() as u16 & 0o7777,
            nlink: host.nlink(),
            uid: host.uid(),
            gid: host.gid(),
            len: host.len(),
            blocks: host.blocks(),
            rdev: DeviceNumber {
                major: major(host.rdev()) as u32,
                minor: minor(host.rdev()) as u32,
            },
            accessed: time(host.atime(), host.atime_nsec()),
            modified: time(host.mtime(), host.mtime_nsec()),
            changed: time(host.ctime(), host.ctime_nsec()),
            created: host.created().ok().map(Into::into),
        }
    }

    /// Describes a new pipe or device that no file system holds.
    pub(crate) fn unlisted(kind: Kind, permissions: u16, rdev: DeviceNumber) -> Self {
        static NEXT_INO: AtomicU64 = AtomicU64::new(1);
        let never = Timestamp::default();
        Self {
            dev: UNLISTED_DEV,
            ino: NEXT_INO.fetch_add(1, Relaxed),
            kind,
            permissions,
            nlink: 1,
            uid: 0,
            gid: 0,
            len: 0,
            blocks: 0,
            rdev,
            accessed: never,
            modified: never,
            changed: never,
            created: None,
        }
    }
}

/// One of the image's volumes, and its place in the session's tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mount {
    /// Where its root is, without symbolic links.
    pub directory: PathBuf,
    /// Its partition. `None` for a root volume that is alone, or was chosen by an offset in none.
    pub partition: Option<u32>,
    /// The [`Metadata::dev`] of its files.
    pub dev: u64,
}

/// The size and state of a file system, as `df` shows them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Volume {
    /// `ext2`, `ext3`, `ext4`, `fat12`, `fat16`, `fat32`, `xv6`, `xv6-x86`, or `host` for any of the host's.
    pub format: String,
    /// The label, which may be empty.
    pub label: OsString,
    /// The size of a block.
    pub block_bytes: u64,
    /// All blocks.
    pub blocks: u64,
    /// Blocks not in use.
    pub free_blocks: u64,
    /// Free blocks that are not reserved for root.
    pub available_blocks: u64,
    /// All inodes.
    pub inodes: u64,
    /// Inodes not in use.
    pub free_inodes: u64,
    /// The longest name in a directory.
    pub name_max_bytes: u64,
    /// Why nothing can be changed, if that is so.
    pub read_only: Option<String>,
}
