//! Between the kernel's types and ours.

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};
use libfs::raw::wire::file::{Content, Lock, LockKind, RenameMode, SetTime};
use libfs::raw::wire::{
    Credentials, DeviceId, Errno, Ino, Kind, Result, Stat, Timestamp, VolumeStat,
};

/// Programs size their buffers by this, and each write is a request.
const FILE_BUFFER_BYTES: u32 = 64 << 10;
const OTHER_BUFFER_BYTES: u32 = 4 << 10;

/// FUSE's root is number 1, so the two swap places. Every other inode keeps its number.
#[derive(Clone, Copy)]
pub struct Numbering {
    pub root: Ino,
}

impl Numbering {
    fn swap(self, number: u32) -> u32 {
        match number {
            1 => self.root.0,
            _ if number == self.root.0 => 1,
            _ => number,
        }
    }

    pub fn ours(self, node: INodeNo) -> Ino {
        Ino(self.swap(node.0 as u32))
    }

    pub fn kernel(self, ino: Ino) -> INodeNo {
        INodeNo(self.swap(ino.0).into())
    }

    pub fn attributes(self, stat: &Stat) -> FileAttr {
        let DeviceId { major, minor } = stat.device;
        FileAttr {
            ino: self.kernel(stat.ino),
            size: stat.size,
            blocks: stat.sectors,
            atime: stat.accessed.into(),
            mtime: stat.modified.into(),
            ctime: stat.changed.into(),
            crtime: stat.created.unwrap_or_default().into(),
            kind: file_type(stat.kind),
            perm: stat.permissions,
            nlink: stat.links,
            uid: stat.owner.uid,
            gid: stat.owner.gid,
            rdev: minor & 0xff | (major & 0xfff) << 8 | (minor & !0xff) << 12,
            blksize: if stat.kind == Kind::File { FILE_BUFFER_BYTES } else { OTHER_BUFFER_BYTES },
            flags: 0,
        }
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

pub fn blank_stat(ino: Ino, kind: Kind) -> Stat {
    Stat {
        ino,
        generation: 0,
        kind,
        permissions: 0,
        links: 1,
        owner: Credentials::default(),
        size: 0,
        sectors: 0,
        device: DeviceId::default(),
        accessed: Timestamp::default(),
        modified: Timestamp::default(),
        changed: Timestamp::default(),
        created: None,
        has_xattrs: false,
        immutable: false,
        append_only: false,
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

pub fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}

pub fn rename_mode(flags: u32) -> Result<RenameMode> {
    match flags {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::EINVAL.into()),
    }
}

pub fn lock(owner: fuser::LockOwner, first: u64, last: u64, kind: i32, pid: u32) -> Lock {
    let kind = match kind {
        libc::F_RDLCK => Some(LockKind::Shared),
        libc::F_WRLCK => Some(LockKind::Exclusive),
        _ => None,
    };
    // "To the end of the file" is the largest offset, which is signed in the kernel.
    let last = if last >= i64::MAX as u64 { u64::MAX } else { last };
    Lock { owner: owner.0, pid, first, last, kind }
}

pub fn reply_with_conflict(reply: fuser::ReplyLock, conflict: Option<Lock>) {
    let Some(Lock { first, last, kind, pid, .. }) = conflict else {
        return reply.locked(0, 0, libc::F_UNLCK, 0);
    };
    let kind = if kind == Some(LockKind::Shared) { libc::F_RDLCK } else { libc::F_WRLCK };
    reply.locked(first.min(i64::MAX as u64), last.min(i64::MAX as u64), kind, pid);
}

pub fn reply_with_volume(reply: fuser::ReplyStatfs, volume: &VolumeStat) {
    let VolumeStat { blocks, free_blocks, available_blocks, inodes, free_inodes, .. } = *volume;
    let (block, name) = (volume.block_bytes, volume.name_max_bytes);
    reply.statfs(blocks, free_blocks, available_blocks, inodes, free_inodes, block, name, block);
}
