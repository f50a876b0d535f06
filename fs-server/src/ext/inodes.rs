//! Creating and storing inodes. An [`Inode`] is a private copy, which whoever changes
//! it must store before anyone loads it again.

use keelfs_base::{Errno, Error, Ino, Kind, Result};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::{self, Time};
use keelfs_ext4::raw::xattr;
use keelfs_wire::file::Content;

use super::{Ext, flags};
use crate::volume::{LinkChange, NewInode, Update};

pub const LINKS_MAX: u16 = 65_000;

impl Ext {
    /// Loads an inode for the sake of its contents, which encryption would hide.
    #[inline]
    pub(super) fn load_readable(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.load(ino)?;
        if inode.raw.has(inode::FLAG_ENCRYPTED) {
            let cause = "it is encrypted (encrypt), and keelfs cannot decrypt";
            return Err(Error::new(Errno::ENOKEY, cause));
        }
        Ok(inode)
    }

    /// Loads a file whose contents are about to change, which its Merkle tree would not follow.
    #[inline]
    pub(super) fn load_writable(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.load_readable(ino)?;
        if inode.raw.has(inode::FLAG_VERITY) {
            let cause = "Operation not permitted: the contents of a verity file cannot change";
            return Err(Error::new(Errno::EPERM, cause));
        }
        Ok(inode)
    }

    #[inline]
    pub(super) fn store(&mut self, inode: &Inode) -> Result<()> {
        self.store_with_spare(inode, |_| {})
    }

    /// Stores an inode, and lets `edit` change the bytes after its fields.
    pub(super) fn store_with_spare(
        &mut self,
        inode: &Inode,
        edit: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        let (block, slot) = self.slot_place(inode.ino)?;
        let slot = &mut self.reader.cache.modify(block)?[slot];
        let old_spare = inode::fields_end(slot).unwrap_or(slot.len());
        let spare = slot.len() - self.reader.layout.spare_bytes(inode.raw.extra_bytes.get());
        if spare > old_spare {
            // If they do not fit their new place, the caller is laying them out afresh.
            let room = xattr::inode_room(slot.len() - spare);
            let moved = xattr::decode_inode(&slot[old_spare..]);
            let moved = moved.filter(|own| xattr::total_bytes(own) <= room).unwrap_or_default();
            slot[old_spare..].fill(0);
            xattr::encode_inode(&mut slot[spare..], &moved);
        }
        inode.raw.encode(slot);
        edit(&mut slot[spare..]);
        self.is_step_synchronous |= inode.raw.has(inode::FLAG_SYNC | inode::FLAG_DIRECTORY_SYNC);
        if let Some(seed) = self.reader.layout.seed {
            inode::set_checksum(slot, seed, inode.ino);
        }
        Ok(())
    }

    pub(super) fn create_inode(&mut self, parent: Ino, new: NewInode<'_>) -> Result<Ino> {
        let kind = new.content.kind();
        // A file in an encrypted directory has to be encrypted, even before it has a name.
        let parent_flags = self.load_readable(parent)?.raw.flags.get();
        let (ino, generation) = self.allocate_inode(kind)?;
        let mut inode = Inode::blank(&self.layout, ino, kind, generation);
        inode.raw.mode = (kind.mode_bits() | new.permissions).into();
        inode.raw.set_owner(self.layout.defaults.stored_owner(new.owner));
        inode.raw.flags = flags::inherited(parent_flags, kind).into();
        self.orphans.note_unlinked(ino);
        for time in [Time::ACCESSED, Time::MODIFIED, Time::CHANGED, Time::CREATED] {
            inode.raw.set_time(time, self.step.now);
        }
        match new.content {
            Content::File | Content::Directory => {
                inode.init_map(&self.layout);
                if kind == Kind::Directory {
                    self.init_directory(&mut inode, parent)?;
                }
            }
            Content::Symlink(target) => self.init_symlink(&mut inode, target)?,
            Content::CharDevice(device) | Content::BlockDevice(device) => {
                inode.raw.set_device(device)?;
            }
            Content::Fifo | Content::Socket => {}
        }
        self.store(&inode)?;
        Ok(ino)
    }

    fn init_symlink(&mut self, inode: &mut Inode, target: &[u8]) -> Result<()> {
        if target.len() >= self.layout.block_bytes {
            return Err(Errno::ENAMETOOLONG.into());
        }
        inode.raw.set_size(target.len() as u64);
        if inode.has_map() {
            inode.init_map(&self.layout);
            let block = self.fill_hole(inode, 0, 1, false)?.start;
            self.cache.create(block)?[..target.len()].copy_from_slice(target);
        } else {
            inode.raw.body[..target.len()].copy_from_slice(target);
        }
        Ok(())
    }

    pub(super) fn update_inode(&mut self, ino: Ino, update: Update) -> Result<()> {
        let mut inode = self.load(ino)?;
        if let Some(permissions) = update.permissions {
            inode.raw.mode = (inode.kind.mode_bits() | permissions).into();
        }
        let owner = update.owner.map(|owner| self.layout.defaults.stored_owner(owner));
        owner.into_iter().for_each(|owner| inode.raw.set_owner(owner));
        update.accessed.into_iter().for_each(|time| inode.raw.set_time(Time::ACCESSED, time));
        update.modified.into_iter().for_each(|time| inode.raw.set_time(Time::MODIFIED, time));
        inode.raw.set_time(Time::CHANGED, self.step.now);
        self.store(&inode)
    }

    pub(super) fn adjust_links(&mut self, ino: Ino, change: LinkChange) -> Result<u32> {
        let mut inode = self.load(ino)?;
        let is_directory = inode.kind == Kind::Directory;
        // With dir_nlink, a count of one on a directory means "too many to count".
        let may_lose_count = self.layout.has(Features::DIR_NLINK | Features::DIR_INDEX)
            && inode.raw.has(inode::FLAG_INDEXED);
        let links = match (change, inode.raw.links.get()) {
            (LinkChange::AddName, _) if is_directory => 2,
            (LinkChange::DropName, _) if is_directory => 0,
            (LinkChange::AddSubdirectory, 1) => 1,
            (LinkChange::AddSubdirectory, LINKS_MAX..) if may_lose_count => 1,
            (LinkChange::AddName | LinkChange::AddSubdirectory, LINKS_MAX..) => {
                return Err(Errno::EMLINK.into());
            }
            (LinkChange::AddName | LinkChange::AddSubdirectory, links) => links + 1,
            (LinkChange::DropSubdirectory, links @ ..=2) => links,
            (LinkChange::DropName | LinkChange::DropSubdirectory, links) => links.saturating_sub(1),
        };
        if links == 0 {
            self.orphans.note_unlinked(ino);
        }
        inode.raw.links = links.into();
        inode.raw.set_time(Time::CHANGED, self.step.now);
        self.store(&inode)?;
        Ok(links.into())
    }
}
