//! The operations, and the system calls that do them.
#![allow(unsafe_code)]

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;

use super::contents::Contents;
use super::mounts::Mounted;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// The bits of `chattr` that the work sets.
pub mod flag {
    pub const SYNC: u32 = 0x8;
    pub const IMMUTABLE: u32 = 0x10;
    pub const APPEND: u32 = 0x20;
    pub const NODUMP: u32 = 0x40;
    pub const NOATIME: u32 = 0x80;
    pub const DIRSYNC: u32 = 0x1_0000;
    pub const TOPDIR: u32 = 0x2_0000;
    pub const ALL: u32 = SYNC | IMMUTABLE | APPEND | NODUMP | NOATIME | DIRSYNC | TOPDIR;
}

/// Seconds and nanoseconds.
pub type Time = (i64, i64);

/// An ACL with one named user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acl {
    /// The owner's entry, the mask and the others' entry.
    pub mode: u32,
    pub user: (u32, u32),
    pub group: u32,
}

impl Acl {
    pub fn encode(self) -> Vec<u8> {
        let Self { mode, user: (uid, user), group } = self;
        let entries = [(1, mode >> 6), (2, user), (4, group), (0x10, mode >> 3), (0x20, mode)];
        let words = entries.into_iter().flat_map(|(tag, bits)| {
            [tag | (bits & 7) << 16, if tag == 2 { uid } else { u32::MAX }]
        });
        [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    File(Contents),
    Directory,
    Symlink(String),
    Fifo,
    Device(u64),
}

/// Random bytes, kept as their seed.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    pub seed: u64,
    pub len: usize,
}

impl Noise {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        bytes
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    Make { path: String, body: Body, mode: u32 },
    Link { from: String, to: String },
    Remove { path: String, is_directory: bool },
    Rename { from: String, to: String, is_exchange: bool },
    On(String, Change),
}

#[derive(Clone, Debug)]
pub enum Change {
    /// With no offset, it appends.
    Write {
        offset: Option<u64>,
        bytes: Noise,
    },
    Truncate(u64),
    Allocate {
        range: Range<u64>,
        keep_size: bool,
    },
    ZeroRange(Range<u64>),
    Punch(Range<u64>),
    Sync,
    Mode(u32),
    Owner(u32, u32),
    Times {
        accessed: Time,
        modified: Time,
    },
    /// With no value, it removes the attribute.
    Xattr {
        name: &'static str,
        value: Option<Noise>,
    },
    Acl {
        is_default: bool,
        acl: Option<Acl>,
    },
    Flags(u32),
}

pub fn get_flags(file: &File) -> io::Result<u32> {
    let mut flags: libc::c_int = 0;
    // SAFETY: the kernel writes one `int` through the pointer.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETFLAGS, &mut flags) })?;
    Ok(flags as u32)
}

fn set_flags(file: &File, flags: u32) -> io::Result<()> {
    let flags = (get_flags(file)? & !flag::ALL | flags) as libc::c_int;
    // SAFETY: the kernel reads one `int` through the pointer.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &flags) })?;
    Ok(())
}

impl Op {
    pub fn reserves(&self) -> bool {
        matches!(self, Self::On(_, Change::Allocate { .. } | Change::ZeroRange(_)))
    }

    /// How much data it may need room for. `None` means that it must work on a full image.
    pub fn space_bytes(&self) -> Option<u64> {
        match self {
            Self::Make { .. } | Self::Link { .. } | Self::Rename { is_exchange: false, .. } => {
                Some(0)
            }
            Self::On(_, Change::Write { bytes, .. }) => Some(bytes.len as u64),
            Self::On(_, Change::Allocate { range, .. } | Change::ZeroRange(range)) => {
                Some(range.end - range.start)
            }
            Self::On(
                _,
                Change::Xattr { value: Some(_), .. } | Change::Acl { acl: Some(_), .. },
            ) => Some(0),
            _ => None,
        }
    }

    pub fn perform(&self, mounted: &Mounted) -> Result<(), Errno> {
        self.call(mounted).map_err(|error| Errno::from_raw(error.raw_os_error().unwrap()))
    }

    fn call(&self, mounted: &Mounted) -> io::Result<()> {
        match self {
            Self::Make { path, body, mode } => {
                let path = mounted.join(path);
                let node =
                    |kind, device| mknod(&path, kind, Mode::from_bits_truncate(*mode), device);
                match body {
                    Body::File(_) => {
                        OpenOptions::new().write(true).create_new(true).mode(*mode).open(&path)?;
                    }
                    Body::Directory => fs::DirBuilder::new().mode(*mode).create(&path)?,
                    Body::Symlink(target) => symlink(target, &path)?,
                    Body::Fifo => node(SFlag::S_IFIFO, 0)?,
                    Body::Device(number) => node(SFlag::S_IFCHR, *number)?,
                }
                Ok(())
            }
            Self::Link { from, to } => fs::hard_link(mounted.join(from), mounted.join(to)),
            Self::Remove { path, is_directory: true } => fs::remove_dir(mounted.join(path)),
            Self::Remove { path, .. } => fs::remove_file(mounted.join(path)),
            Self::Rename { from, to, is_exchange } => {
                let flags =
                    if *is_exchange { RenameFlags::RENAME_EXCHANGE } else { RenameFlags::empty() };
                Ok(renameat2(AT_FDCWD, &mounted.join(from), AT_FDCWD, &mounted.join(to), flags)?)
            }
            Self::On(path, change) => change.call(&mounted.join(path)),
        }
    }
}

impl Change {
    fn call(&self, path: &std::path::Path) -> io::Result<()> {
        let open = || OpenOptions::new().write(true).open(path);
        let set_space = |flags, range: &Range<u64>| {
            Ok(fallocate(open()?, flags, range.start as i64, (range.end - range.start) as i64)?)
        };
        let set_xattr = |name, value: Option<Vec<u8>>| match value {
            Some(value) => xattr::set(path, name, &value),
            None => xattr::remove(path, name),
        };
        let keep = FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match self {
            Self::Write { offset: Some(offset), bytes } => {
                open()?.write_all_at(&bytes.bytes(), *offset)
            }
            Self::Write { bytes, .. } => {
                OpenOptions::new().append(true).open(path)?.write_all(&bytes.bytes())
            }
            Self::Truncate(size) => open()?.set_len(*size),
            Self::Allocate { range, keep_size: true } => set_space(keep, range),
            Self::Allocate { range, .. } => set_space(FallocateFlags::empty(), range),
            Self::ZeroRange(range) => set_space(FallocateFlags::FALLOC_FL_ZERO_RANGE, range),
            Self::Punch(range) => set_space(FallocateFlags::FALLOC_FL_PUNCH_HOLE | keep, range),
            Self::Sync => File::open(path)?.sync_all(),
            Self::Mode(mode) => fs::set_permissions(path, fs::Permissions::from_mode(*mode)),
            Self::Owner(uid, gid) => lchown(path, Some(*uid), Some(*gid)),
            Self::Times { accessed, modified } => {
                let [accessed, modified] = [accessed, modified].map(|it| TimeSpec::new(it.0, it.1));
                Ok(utimensat(
                    AT_FDCWD,
                    path,
                    &accessed,
                    &modified,
                    UtimensatFlags::NoFollowSymlink,
                )?)
            }
            Self::Xattr { name, value } => set_xattr(*name, value.map(Noise::bytes)),
            Self::Acl { is_default, acl } => {
                set_xattr(if *is_default { DEFAULT_ACL } else { ACCESS_ACL }, acl.map(Acl::encode))
            }
            Self::Flags(flags) => set_flags(&File::open(path)?, *flags),
        }
    }
}
