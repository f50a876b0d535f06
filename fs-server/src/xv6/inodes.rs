//! Loading, creating and storing inodes. An [`Inode`] is a private copy, which whoever changes
//! it must store before anyone loads it again.

use keelfs_base::{Credentials, DeviceId, Errno, Error, Ino, Kind, Result, Stat, Timestamp};
use keelfs_wire::file::Content;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::Xv6;
use super::dir::ENTRY_BYTES;
use super::layout::{DIRECT_BLOCKS, INODE_BYTES, Layout, ROOT};
use crate::volume::LinkChange;

const FREE: u16 = 0;
const DIRECTORY: u16 = 1;
const FILE: u16 = 2;
const DEVICE: u16 = 3;
/// xv6 reads counts of links and device numbers as signed.
const FIELD_MAX: u16 = i16::MAX as u16;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawInode {
    kind: U16,
    major: U16,
    minor: U16,
    /// A directory's count includes each child's `..`, but not its own `.`.
    pub links: U16,
    size: U32,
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
    pub fn new(layout: &Layout, ino: Ino, raw: RawInode) -> std::result::Result<Self, String> {
        let inode = match raw.kind() {
            Some(kind) => Self { ino, kind, raw },
            None if raw.is_free() => return Err("has a name, but is free".to_owned()),
            None => return Err(format!("has the unknown type {}", raw.kind)),
        };
        let size = inode.size();
        if size > layout.variant.file_max_bytes() {
            return Err(format!("has {size} bytes, which is more than a file can hold"));
        }
        if inode.kind == Kind::Directory && !size.is_multiple_of(ENTRY_BYTES as u64) {
            return Err("is a directory that ends inside an entry".to_owned());
        }
        if raw.links > FIELD_MAX {
            return Err("has a negative count of links".to_owned());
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
    fn links(&self) -> u32 {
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

/// An inode with no link and no block.
fn blank(content: Content<'_>) -> Result<RawInode> {
    let of_kind = |kind: u16| RawInode { kind: kind.into(), ..RawInode::new_zeroed() };
    let lacking = match content {
        Content::File => return Ok(of_kind(FILE)),
        Content::Directory => return Ok(of_kind(DIRECTORY)),
        Content::CharDevice(DeviceId { major, minor }) if major.max(minor) <= FIELD_MAX.into() => {
            let [major, minor] = [major, minor].map(|number| U16::new(number as u16));
            return Ok(RawInode { major, minor, ..of_kind(DEVICE) });
        }
        Content::CharDevice(_) => {
            let cause = format_args!("xv6 has no device numbers above {FIELD_MAX}");
            return Err(Error::new(Errno::EINVAL, cause));
        }
        Content::Symlink(_) => "symbolic links",
        Content::BlockDevice(_) => "block devices",
        Content::Fifo => "named pipes",
        Content::Socket => "sockets",
    };
    // Linux gives this errno for a kind of file that a file system lacks.
    Err(Error::new(Errno::EPERM, format_args!("Operation not permitted: xv6 has no {lacking}")))
}

impl Xv6 {
    /// A slot of the table, whatever it holds.
    pub(super) fn slot(&mut self, ino: Ino) -> Result<RawInode> {
        let (block, offset) = self.layout.inode_place(ino)?;
        let mut raw = RawInode::new_zeroed();
        raw.as_mut_bytes().copy_from_slice(&self.cache.read(block)?[offset..][..INODE_BYTES]);
        Ok(raw)
    }

    pub(super) fn load(&mut self, ino: Ino) -> Result<Inode> {
        let raw = self.slot(ino)?;
        Inode::new(&self.layout, ino, raw)
            .map_err(|what| Error::corrupt(format_args!("inode {ino} {what}")))
    }

    /// The log is small, so an inode that has not changed stays out of it.
    pub(super) fn store(&mut self, inode: &Inode) -> Result<()> {
        if self.slot(inode.ino)?.as_bytes() != inode.raw.as_bytes() {
            let (block, offset) = self.layout.inode_place(inode.ino)?;
            self.cache.modify(block)?[offset..][..INODE_BYTES]
                .copy_from_slice(inode.raw.as_bytes());
        }
        Ok(())
    }

    pub(super) fn create_inode(&mut self, parent: Ino, content: Content<'_>) -> Result<Ino> {
        let raw = blank(content)?;
        let inode = Inode { ino: self.allocate_inode()?, kind: content.kind(), raw };
        self.store(&inode)?;
        if inode.kind == Kind::Directory {
            self.insert_entry(inode.ino, b".", inode.ino)?;
            self.insert_entry(inode.ino, b"..", parent)?;
        }
        Ok(inode.ino)
    }

    /// A cursor goes round the table. No generation tells a number's owners apart, so the longer
    /// a freed number rests, the better.
    fn allocate_inode(&mut self) -> Result<Ino> {
        let (slots, cursor) = (self.layout.slots, self.state.inode_cursor as u32);
        // A root that damage has freed must not become a file.
        let first = ROOT.0 + 1;
        for ino in (cursor.max(first)..slots).chain(first..cursor).map(Ino) {
            if self.slot(ino)?.is_free() {
                self.state.inode_cursor = u64::from(ino.0) + 1;
                self.state.free_inodes = self.state.free_inodes.saturating_sub(1);
                return Ok(ino);
            }
        }
        Err(Error::new(Errno::ENOSPC, "No space left on device: the image has run out of inodes"))
    }

    /// It owns no blocks any more.
    pub(super) fn free_inode(&mut self, inode: Inode) -> Result<()> {
        self.state.free_inodes += 1;
        self.store(&Inode { raw: RawInode::new_zeroed(), ..inode })
    }

    pub(super) fn adjust_links(&mut self, ino: Ino, change: LinkChange) -> Result<u32> {
        let mut inode = self.load(ino)?;
        inode.raw.links = U16::new(match (change, inode.raw.links.get()) {
            (LinkChange::AddName | LinkChange::AddSubdirectory, FIELD_MAX..) => {
                return Err(Errno::EMLINK.into());
            }
            (LinkChange::AddName | LinkChange::AddSubdirectory, links) => links + 1,
            (LinkChange::DropName, _) if inode.kind == Kind::Directory => 0,
            (LinkChange::DropName, links) => links.saturating_sub(1),
            // A count that was too low must not turn the parent into an orphan.
            (LinkChange::DropSubdirectory, links) => links.max(2) - 1,
        });
        self.store(&inode)?;
        Ok(inode.links())
    }
}
