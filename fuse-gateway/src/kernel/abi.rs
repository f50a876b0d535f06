//! The messages of Linux's FUSE protocol, as far as they are used here. They have the machine's
//! own byte order.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR: u32 = 7;
pub const MINOR: u32 = 40;
/// From this version on, the messages have the sizes below. It is that of Linux 3.15.
pub const OLDEST_MINOR: u32 = 23;
/// Marks the number of a request that is delivered again.
pub const RESENT: u64 = 1 << 63;
/// Marks the number of an interruption, which is otherwise that of its request.
pub const INTERRUPTION: u64 = 1;

/// What a request asks for.
pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const SETXATTR: u32 = 21;
    pub const GETXATTR: u32 = 22;
    pub const LISTXATTR: u32 = 23;
    pub const REMOVEXATTR: u32 = 24;
    pub const FLUSH: u32 = 25;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const RELEASEDIR: u32 = 29;
    pub const FSYNCDIR: u32 = 30;
    pub const GETLK: u32 = 31;
    pub const SETLK: u32 = 32;
    pub const SETLKW: u32 = 33;
    pub const ACCESS: u32 = 34;
    pub const CREATE: u32 = 35;
    pub const INTERRUPT: u32 = 36;
    pub const DESTROY: u32 = 38;
    pub const IOCTL: u32 = 39;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
    pub const LSEEK: u32 = 46;
    pub const SYNCFS: u32 = 50;
    pub const TMPFILE: u32 = 51;
    pub const STATX: u32 = 52;
}

/// What the kernel offers and the gateway takes.
pub mod feature {
    pub const ASYNC_READ: u64 = 1;
    pub const POSIX_LOCKS: u64 = 1 << 1;
    pub const EXPORT_SUPPORT: u64 = 1 << 4;
    pub const BIG_WRITES: u64 = 1 << 5;
    pub const DONT_MASK: u64 = 1 << 6;
    pub const READDIRPLUS: u64 = 1 << 13;
    pub const WRITEBACK_CACHE: u64 = 1 << 16;
    pub const PARALLEL_DIROPS: u64 = 1 << 18;
    pub const POSIX_ACL: u64 = 1 << 20;
    pub const MAX_PAGES: u64 = 1 << 22;
    pub const CACHE_SYMLINKS: u64 = 1 << 23;
    pub const NO_OPENDIR: u64 = 1 << 24;
    pub const KILLPRIV_V2: u64 = 1 << 28;
    pub const RESEND: u64 = 1 << 39;
}

/// The fields of a [`SetAttributesIn`] that count.
pub mod valid {
    pub const MODE: u32 = 1;
    pub const UID: u32 = 1 << 1;
    pub const GID: u32 = 1 << 2;
    pub const SIZE: u32 = 1 << 3;
    pub const ACCESSED: u32 = 1 << 4;
    pub const MODIFIED: u32 = 1 << 5;
    pub const FILE: u32 = 1 << 6;
    pub const ACCESSED_NOW: u32 = 1 << 7;
    pub const MODIFIED_NOW: u32 = 1 << 8;
    pub const CHANGED: u32 = 1 << 10;
    pub const DROP_SET_ID: u32 = 1 << 11;
}

/// What the gateway can say unasked.
pub mod notify {
    pub const STALE_INODE: i32 = 2;
    pub const STALE_NAME: i32 = 3;
    pub const STORE: i32 = 4;
    pub const RESEND: i32 = 7;
}

pub const OPEN_BYPASSES_CACHE: u32 = 1;
pub const OPEN_KEEPS_CACHE: u32 = 1 << 1;
pub const WRITE_IS_FROM_CACHE: u32 = 1;
pub const WRITE_DROPS_SET_ID: u32 = 1 << 2;

/// Declares messages. A field that begins with `_` is ignored, or left zero.
macro_rules! messages {
    ($($(#[$meta:meta])* $name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub struct $name { $(pub $field: $type),* }
    )*};
}

messages! {
    InHeader {
        len: u32, opcode: u32, unique: u64, node: u64, uid: u32, gid: u32, thread: u32, _rest: u32,
    }
    OutHeader { len: u32, error: i32, unique: u64 }
    InitIn { major: u32, minor: u32, read_ahead_bytes: u32, flags: u32 }
    InitOut {
        major: u32, minor: u32, read_ahead_bytes: u32, flags: u32, background_max: u16,
        congestion_threshold: u16, write_max_bytes: u32, time_unit_nanoseconds: u32, pages_max: u16,
        _alignment: u16, _rest: [u32; 8],
    }
    /// The times are those of access, modification and change.
    Attributes {
        ino: u64, size: u64, sectors: u64, seconds: [i64; 3], nanoseconds: [u32; 3], mode: u32,
        links: u32, uid: u32, gid: u32, device: u32, buffer_bytes: u32, _flags: u32,
    }
    EntryOut {
        node: u64, generation: u64, name_seconds: u64, attribute_seconds: u64,
        _nanoseconds: [u32; 2], attributes: Attributes,
    }
    AttributesOut { valid_seconds: u64, _rest: u64, attributes: Attributes }
    StatxTime { seconds: i64, nanoseconds: u32, _rest: u32 }
    StatxOut {
        valid_seconds: u64, _spare: [u64; 3], mask: u32, buffer_bytes: u32, _attributes: u64,
        links: u32, uid: u32, gid: u32, mode: u16, _padding: u16, ino: u64, size: u64, sectors: u64,
        _attributes_mask: u64, accessed: StatxTime, created: StatxTime, changed: StatxTime,
        modified: StatxTime, device: [u32; 2], _rest: [u64; 15],
    }
    SetAttributesIn {
        valid: u32, _padding: u32, file: u64, size: u64, _lock_owner: u64, seconds: [i64; 3],
        nanoseconds: [u32; 3], mode: u32, _unused: u32, uid: u32, gid: u32, _rest: u32,
    }
    MakeNodeIn { mode: u32, device: u32, umask: u32, _padding: u32 }
    MakeDirectoryIn { mode: u32, umask: u32 }
    CreateIn { flags: i32, mode: u32, umask: u32, _rest: u32 }
    OpenOut { file: u64, flags: u32, _rest: u32 }
    /// For a read, a write and a listing.
    TransferIn {
        file: u64, offset: u64, len: u32, how: u32, _lock_owner: u64, open_flags: i32,
        _padding: u32,
    }
    FlushIn { file: u64, _unused: u64, lock_owner: u64 }
    SpaceIn { file: u64, offset: u64, len: u64, mode: i32, _padding: u32 }
    SeekIn { file: u64, offset: i64, whence: i32, _padding: u32 }
    FileLock { first: u64, last: u64, kind: i32, pid: u32 }
    LockIn { file: u64, owner: u64, lock: FileLock, _rest: u64 }
    IoctlIn { file: u64, _flags: u32, command: u32, _argument: u64, _in_bytes: u32, out_bytes: u32 }
    VolumeOut {
        blocks: u64, free_blocks: u64, available_blocks: u64, inodes: u64, free_inodes: u64,
        block_bytes: u32, name_max_bytes: u32, fragment_bytes: u32, _rest: [u32; 7],
    }
    /// The name follows, padded to eight bytes.
    DirectoryEntry { entry: EntryOut, ino: u64, offset: u64, name_bytes: u32, kind: u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_messages_have_the_kernel_s_sizes() {
        assert_eq!(
            [size_of::<InHeader>(), size_of::<InitOut>(), size_of::<EntryOut>()],
            [40, 64, 128]
        );
        assert_eq!(
            [size_of::<SetAttributesIn>(), size_of::<StatxOut>(), size_of::<VolumeOut>()],
            [88, 288, 80]
        );
    }
}
