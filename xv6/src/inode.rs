//! An inode: its type, its size, twelve direct blocks and one indirect block.

use keelfs_base::{Credentials, DeviceId, Error, Ino, Kind, Stat, Timestamp};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::dirent::ENTRY_BYTES;
use crate::finding::InodeDamage;
use crate::layout::{DIRECT_BLOCKS, INODE_BYTES, Layout};

const FREE: u16 = 0;
pub const DIRECTORY: u16 = 1;
pub const FILE: u16 = 2;
pub const DEVICE: u16 = 3;
/// xv6 reads counts of links and device numbers as signed.
pub const FIELD_MAX: u16 = i16::MAX as u16;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawInode {
    pub kind: U16,
    pub major: U16,
    pub minor: U16,
    /// A directory's count includes each child's `..`, but not its own `.`.
    pub links: U16,
    pub size: U32,
    pub direct: [U32; DIRECT_BLOCKS],
    pub indirect: U32,
}

const _: () = assert!(size_of::<RawInode>() == INODE_BYTES);

impl RawInode {
    pub fn is_free(&self) -> bool {
        self.kind == FREE
    }

    /// A directory that holds `.` and `..` in `block`, and has its one name.
    pub fn root(block: u32) -> Self {
        let (links, size) = (1.into(), (2 * ENTRY_BYTES as u32).into());
        let mut root = Self { kind: DIRECTORY.into(), links, size, ..Self::new_zeroed() };
        root.direct[0] = block.into();
        root
    }

    /// A free inode, or one of an unknown type, has none.
    pub fn kind(&self) -> Option<Kind> {
        match self.kind.get() {
            DIRECTORY => Some(Kind::Directory),
            FILE => Some(Kind::File),
            DEVICE => Some(Kind::CharDevice),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Inode {
    pub ino: Ino,
    pub kind: Kind,
    pub raw: RawInode,
}

impl Inode {
    /// Verifies an inode that should be in use. The error says what is wrong with it.
    pub fn new(layout: &Layout, ino: Ino, raw: RawInode) -> std::result::Result<Self, InodeDamage> {
        let inode = match raw.kind() {
            Some(kind) => Self { ino, kind, raw },
            None if raw.is_free() => return Err(InodeDamage::Free),
            None => return Err(InodeDamage::Kind(raw.kind.get())),
        };
        let size = inode.size();
        if size > layout.variant.file_max_bytes() {
            return Err(InodeDamage::Size(size));
        }
        if inode.kind == Kind::Directory && !size.is_multiple_of(ENTRY_BYTES as u64) {
            return Err(InodeDamage::PartialEntry);
        }
        if raw.links > FIELD_MAX {
            return Err(InodeDamage::Links);
        }
        Ok(inode)
    }

    #[cold]
    pub fn corrupt(&self, what: impl std::fmt::Display) -> Error {
        Error::corrupt(format_args!("inode {} {what}", self.ino))
    }

    pub fn size(&self) -> u64 {
        self.raw.size.get().into()
    }

    /// `size` is within the format's limit.
    pub fn set_size(&mut self, size: u64) {
        self.raw.size = (size as u32).into();
    }

    /// The blocks that its size covers.
    pub fn blocks(&self, layout: &Layout) -> usize {
        (self.size() as usize).div_ceil(layout.block_bytes())
    }

    /// As POSIX counts them, with a directory's `.`.
    pub fn links(&self) -> u32 {
        let stored = u32::from(self.raw.links.get());
        stored + u32::from(self.kind == Kind::Directory && stored > 0)
    }

    pub fn stat(&self, layout: &Layout) -> Stat {
        let (raw, blocks) = (&self.raw, self.blocks(layout));
        let blocks = (blocks + usize::from(blocks > DIRECT_BLOCKS)) as u64;
        let device = DeviceId { major: raw.major.get().into(), minor: raw.minor.get().into() };
        Stat {
            ino: self.ino,
            generation: 0,
            kind: self.kind,
            permissions: match self.kind {
                Kind::Directory => 0o755,
                Kind::File => 0o644,
                _ => 0o666,
            },
            links: self.links(),
            owner: Credentials::default(),
            size: self.size(),
            sectors: blocks * layout.block_bytes() as u64 / SECTOR_BYTES,
            device: if self.kind == Kind::CharDevice { device } else { DeviceId::default() },
            accessed: Timestamp::default(),
            modified: Timestamp::default(),
            changed: Timestamp::default(),
            created: None,
            has_xattrs: false,
            immutable: false,
            append_only: false,
        }
    }
}
