//! What can be known about a file and a volume, in any disk format.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// An inode number.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ino(pub u32);

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A time since 1970. The nanoseconds count forwards, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    pub const fn from_seconds(seconds: i64) -> Self {
        Self { seconds, nanoseconds: 0 }
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            ..0 => UNIX_EPOCH.checked_sub(whole),
            _ => UNIX_EPOCH.checked_add(whole),
        };
        let fraction = Duration::from_nanos(time.nanoseconds.into());
        whole.and_then(|whole| whole.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    CharDevice,
    BlockDevice,
    Fifo,
    Socket,
}

impl Kind {
    pub fn is_file(self) -> bool {
        self == Self::File
    }

    pub fn is_dir(self) -> bool {
        self == Self::Directory
    }

    pub fn is_symlink(self) -> bool {
        self == Self::Symlink
    }

    /// The `S_IFMT` bits of a mode.
    pub const fn mode_bits(self) -> u16 {
        match self {
            Self::Fifo => 0o010000,
            Self::CharDevice => 0o020000,
            Self::Directory => 0o040000,
            Self::BlockDevice => 0o060000,
            Self::File => 0o100000,
            Self::Symlink => 0o120000,
            Self::Socket => 0o140000,
        }
    }

    pub const fn from_mode(mode: u16) -> Option<Self> {
        Some(match mode & 0o170000 {
            0o010000 => Self::Fifo,
            0o020000 => Self::CharDevice,
            0o040000 => Self::Directory,
            0o060000 => Self::BlockDevice,
            0o100000 => Self::File,
            0o120000 => Self::Symlink,
            0o140000 => Self::Socket,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DeviceId {
    pub major: u32,
    pub minor: u32,
}

/// A user and a group. The default is root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
}

impl Credentials {
    pub fn is_root(self) -> bool {
        self.uid == 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub ino: Ino,
    /// Changes when the inode number is used for a new file. Always 0 on xv6.
    pub generation: u32,
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub links: u32,
    pub owner: Credentials,
    pub size: u64,
    /// The space in use, in units of 512 bytes.
    pub sectors: u64,
    pub device: DeviceId,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Option<Timestamp>,
    /// If false, the file has no extended attributes and nobody need ask for them.
    pub has_xattrs: bool,
    /// `chattr +i`: the file cannot be changed, renamed or removed.
    pub immutable: bool,
    /// `chattr +a`: the file can only be appended to.
    pub append_only: bool,
}

impl Stat {
    /// For the reply to a truncation: whether blocks may still be being freed. A request that names
    /// the inode is then answered when they have been.
    pub fn may_be_shrinking(&self) -> bool {
        self.sectors > 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeStat {
    /// "ext2", "ext3", "ext4", "fat12", "fat16", "fat32", "xv6" or "xv6-x86".
    pub format: String,
    pub label: Vec<u8>,
    pub root: Ino,
    pub block_bytes: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    /// The free blocks that are not reserved for root.
    pub available_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
    pub name_max_bytes: u32,
    /// The size of the disk or partition.
    pub disk_bytes: u64,
    /// Why nothing can be changed, if that is so.
    pub read_only: Option<String>,
}

impl VolumeStat {
    /// Whether names that [differ only in case](crate::fold_case) are one name.
    pub fn ignores_case(&self) -> bool {
        self.format.starts_with("fat")
    }
}

/// What a volume is, and the state in which it was found. A superblock is enough to fill it in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// As in [`VolumeStat`], but "FAT" for every width.
    pub format: String,
    pub label: Vec<u8>,
    pub uuid: Option<[u8; 16]>,
    pub features: Vec<String>,
    pub block_bytes: u32,
    /// With those of the volume's own tables.
    pub blocks: u64,
    pub free_blocks: u64,
    pub inodes: u64,
    pub free_inodes: u64,
    /// Each way in which it is not clean.
    pub troubles: Vec<String>,
    /// Why it could not be changed, whatever the user asked for.
    pub read_only: Option<String>,
    /// What FAT has in place of a UUID.
    pub serial: Option<u32>,
}
