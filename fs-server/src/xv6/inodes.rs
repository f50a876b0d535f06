//! Loading, creating and storing inodes. An [`Inode`] is a private copy, which whoever changes
//! it must store before anyone loads it again.

use keelfs_base::{DeviceId, Errno, Error, Ino, Kind, Result};
use keelfs_wire::file::Content;
use keelfs_xv6::inode::{DEVICE, DIRECTORY, FIELD_MAX, FILE, Inode, RawInode};
use keelfs_xv6::layout::{INODE_BYTES, ROOT};
use zerocopy::little_endian::U16;
use zerocopy::{FromZeros, IntoBytes};

use super::Xv6;
use crate::volume::LinkChange;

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
