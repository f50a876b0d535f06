//! Between the kernel's types and ours.

use keelfs_base::{DeviceId, Errno, Kind, Result, Stat, Timestamp, VolumeStat};
use keelfs_wire::file::{self, Content, Lock, LockKind, SetTime};

use super::abi::{
    Attributes, FileLock, LockIn, SetAttributesIn, StatxOut, StatxTime, VolumeOut, valid,
};

/// Programs size their buffers by this, and each write is a request.
const FILE_BUFFER_BYTES: u32 = 64 << 10;
const OTHER_BUFFER_BYTES: u32 = 4 << 10;
const STATX_BASIC_FIELDS: u32 = 0x7ff;
const STATX_BIRTH_TIME: u32 = 0x800;

pub fn attributes(node: u64, stat: &Stat) -> Attributes {
    let DeviceId { major, minor } = stat.device;
    let times = [stat.accessed, stat.modified, stat.changed];
    Attributes {
        ino: node,
        size: stat.size,
        sectors: stat.sectors,
        seconds: times.map(|time| time.seconds),
        nanoseconds: times.map(|time| time.nanoseconds),
        mode: (stat.kind.mode_bits() | stat.permissions).into(),
        links: stat.links,
        uid: stat.owner.uid,
        gid: stat.owner.gid,
        device: minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12,
        buffer_bytes: if stat.kind == Kind::File { FILE_BUFFER_BYTES } else { OTHER_BUFFER_BYTES },
        _flags: 0,
    }
}

pub fn statx(node: u64, stat: &Stat, valid_seconds: u64) -> StatxOut {
    let Attributes { ino, size, sectors, mode, links, uid, gid, buffer_bytes, .. } =
        attributes(node, stat);
    let time = |Timestamp { seconds, nanoseconds }| StatxTime { seconds, nanoseconds, _rest: 0 };
    StatxOut {
        valid_seconds,
        mask: STATX_BASIC_FIELDS | stat.created.map_or(0, |_| STATX_BIRTH_TIME),
        buffer_bytes,
        links,
        uid,
        gid,
        mode: mode as u16,
        ino,
        size,
        sectors,
        accessed: time(stat.accessed),
        created: time(stat.created.unwrap_or_default()),
        changed: time(stat.changed),
        modified: time(stat.modified),
        device: [stat.device.major, stat.device.minor],
        ..StatxOut::default()
    }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

/// What `mknod` asks for.
pub fn content(mode: u32, device: u32) -> Result<Content<'static>> {
    let device =
        DeviceId { major: device >> 8 & 0xfff, minor: device & 0xff | device >> 12 & !0xff };
    match Kind::from_mode(mode as u16) {
        Some(Kind::File) => Ok(Content::File),
        Some(Kind::CharDevice) => Ok(Content::CharDevice(device)),
        Some(Kind::BlockDevice) => Ok(Content::BlockDevice(device)),
        Some(Kind::Fifo) => Ok(Content::Fifo),
        Some(Kind::Socket) => Ok(Content::Socket),
        _ => Err(Errno::EINVAL.into()),
    }
}

pub fn changes(asked: &SetAttributesIn) -> file::Attributes {
    let has = |field| asked.valid & field != 0;
    let time = |index: usize, now| match has(now) {
        true => SetTime::Now,
        false => SetTime::At(Timestamp {
            seconds: asked.seconds[index],
            nanoseconds: asked.nanoseconds[index],
        }),
    };
    file::Attributes {
        size: has(valid::SIZE).then_some(asked.size),
        uid: has(valid::UID).then_some(asked.uid),
        gid: has(valid::GID).then_some(asked.gid),
        permissions: has(valid::MODE).then_some(permissions(asked.mode)),
        accessed: has(valid::ACCESSED).then(|| time(0, valid::ACCESSED_NOW)),
        modified: has(valid::MODIFIED).then(|| time(1, valid::MODIFIED_NOW)),
    }
}

pub fn lock(&LockIn { owner, lock: FileLock { first, last, kind, pid }, .. }: &LockIn) -> Lock {
    let kind = match kind {
        libc::F_RDLCK => Some(LockKind::Shared),
        libc::F_WRLCK => Some(LockKind::Exclusive),
        _ => None,
    };
    // "To the end of the file" is the largest offset, which is signed in the kernel.
    let last = if last >= i64::MAX as u64 { u64::MAX } else { last };
    Lock { owner, pid, first, last, kind }
}

pub fn conflict(conflict: Option<Lock>) -> FileLock {
    let Some(Lock { first, last, kind, pid, .. }) = conflict else {
        return FileLock { kind: libc::F_UNLCK, ..FileLock::default() };
    };
    let kind = if kind == Some(LockKind::Shared) { libc::F_RDLCK } else { libc::F_WRLCK };
    FileLock { first: first.min(i64::MAX as u64), last: last.min(i64::MAX as u64), kind, pid }
}

pub fn volume(volume: &VolumeStat) -> VolumeOut {
    let VolumeStat {
        blocks,
        free_blocks,
        available_blocks,
        inodes,
        free_inodes,
        block_bytes,
        name_max_bytes,
        ..
    } = *volume;
    VolumeOut {
        blocks,
        free_blocks,
        available_blocks,
        inodes,
        free_inodes,
        block_bytes,
        name_max_bytes,
        fragment_bytes: block_bytes,
        _rest: [0; 7],
    }
}
