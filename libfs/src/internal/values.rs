//! Small values, in the plain form in which file systems and archives store them.

use std::time::SystemTime;

use keelfs_base::{Kind, Timestamp};

use crate::{DeviceNumber, FileType};

/// A time since 1970. The nanoseconds count forwards, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    pub const fn from_seconds(seconds: i64) -> Self {
        Self { seconds, nanoseconds: 0 }
    }

    fn of(Timestamp { seconds, nanoseconds }: Timestamp) -> Self {
        Self { seconds, nanoseconds }
    }

    pub(super) fn timestamp(self) -> Timestamp {
        Timestamp { seconds: self.seconds, nanoseconds: self.nanoseconds }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::of(time.into())
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        time.timestamp().into()
    }
}

/// A user and a group. The default is root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    pub fn is_root(self) -> bool {
        self.uid == 0
    }
}

/// What a [queue](super::queue) tells of an inode.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: u32,
    /// Changes when the inode number is used for a new file.
    pub generation: u32,
    pub file_type: FileType,
    pub permissions: u16,
    pub links: u32,
    pub owner: Owner,
    pub size: u64,
    /// The space in use, in units of 512 bytes.
    pub sectors: u64,
    pub device: DeviceNumber,
    pub accessed: Time,
    pub modified: Time,
    /// If false, nobody need ask for its extended attributes.
    pub has_xattrs: bool,
}

impl Stat {
    pub(super) fn of(stat: keelfs_base::Stat) -> Self {
        Self {
            ino: stat.ino.0,
            generation: stat.generation,
            file_type: FileType::from_kind(stat.kind),
            permissions: stat.permissions,
            links: stat.links,
            owner: Owner { uid: stat.owner.uid, gid: stat.owner.gid },
            size: stat.size,
            sectors: stat.sectors,
            device: DeviceNumber { major: stat.device.major, minor: stat.device.minor },
            accessed: Time::of(stat.accessed),
            modified: Time::of(stat.modified),
            has_xattrs: stat.has_xattrs,
        }
    }
}

/// The type that the `S_IFMT` bits of a mode stand for.
pub fn file_type_of(mode: u32) -> Option<FileType> {
    Kind::from_mode(mode as u16).map(FileType::from_kind)
}

/// The `S_IFMT` bits of a mode.
pub fn mode_bits(file_type: FileType) -> u32 {
    file_type.kind().mode_bits().into()
}
