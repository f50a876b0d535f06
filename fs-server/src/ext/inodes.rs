//! Loading, creating and storing inodes. An [`Inode`] is a private copy, which whoever changes
//! it must store before anyone loads it again.

use keelfs_base::{BlockNo, DeviceId, Errno, Error, Ino, Kind, Result, Stat, Timestamp};
use keelfs_wire::file::Content;
use zerocopy::FromZeros;

use super::layout::Layout;
use super::raw::features::Features;
use super::raw::inode::{self, RawInode, Time};
use super::raw::{Seed, extent, xattr};
use super::{Ext, Role, flags};
use crate::volume::{LinkChange, NewInode, Update};

const LINKS_MAX: u16 = 65_000;
const SECTOR_BYTES: u64 = 512;

#[derive(Clone)]
pub struct Inode {
    pub ino: Ino,
    pub kind: Kind,
    pub raw: RawInode,
    /// Whether there are extended attributes in its own slot.
    has_own_xattrs: bool,
    /// Whether its slot has a time of creation.
    has_birth: bool,
}

impl Inode {
    /// Verifies the slot of an inode that should be in use.
    #[inline]
    pub fn decode(layout: &Layout, ino: Ino, slot: &[u8]) -> Result<Self> {
        let bad = |what| Error::corrupt(format_args!("inode {ino} {what}"));
        if layout.seed.is_some_and(|seed| !inode::checksum_is_valid(slot, seed, ino)) {
            let is_blank = slot.iter().all(|byte| *byte == 0);
            return Err(bad(if is_blank {
                "is used, but is blank"
            } else {
                "has a wrong checksum"
            }));
        }
        let mut raw = RawInode::decode(slot).ok_or_else(|| bad("is larger than its slot"))?;
        let kind = raw.kind().ok_or_else(|| bad("is used, but has no valid type"))?;
        // Old systems kept other things in these fields.
        if kind != Kind::File && !layout.has(Features::LARGE_DIR) {
            raw.size_high = 0.into();
        }
        if !layout.has(Features::WIDE) {
            raw.xattr_block_high = 0.into();
        }
        let volume_bytes = layout.blocks * layout.block_bytes as u64;
        let size_max = match kind {
            Kind::Directory => volume_bytes,
            _ => (layout.block_bytes as u64) << 32,
        };
        if raw.size() > size_max {
            return Err(bad("has an impossible size"));
        }
        if raw.has(inode::FLAG_INLINE) && !layout.has(Features::INLINE_DATA) {
            return Err(bad("has inline data, which the volume does not allow"));
        }
        if layout.defaults.has_narrow_ids {
            (raw.uid_high, raw.gid_high) = (0.into(), 0.into());
        }
        let spare = &slot[inode::fields_end(slot).unwrap_or(slot.len())..];
        let has_birth = raw.has_time(Time::CREATED);
        // Like Linux, give an older inode the fields that it lacks when it next changes.
        if raw.extra_bytes < layout.extra_inode_bytes {
            let room = xattr::inode_room(layout.spare_bytes(layout.extra_inode_bytes));
            if xattr::decode_inode(spare).is_some_and(|own| xattr::total_bytes(&own) <= room) {
                raw.extra_bytes = layout.extra_inode_bytes.into();
            }
        }
        Ok(Self { ino, kind, raw, has_own_xattrs: xattr::inode_has_any(spare), has_birth })
    }

    /// An inode with nothing in it.
    pub fn blank(layout: &Layout, ino: Ino, kind: Kind, generation: u32) -> Self {
        let mut raw = RawInode::new_zeroed();
        raw.mode = kind.mode_bits().into();
        raw.generation = generation.into();
        raw.extra_bytes = layout.extra_inode_bytes.into();
        let has_birth = raw.has_time(Time::CREATED);
        Self { ino, kind, raw, has_own_xattrs: false, has_birth }
    }

    /// The seed of the checksums in the blocks that it owns.
    #[inline]
    pub fn seed(&self, layout: &Layout) -> Option<Seed> {
        layout.seed.map(|seed| inode::seed_for(seed, self.ino, self.raw.generation.get()))
    }

    #[inline]
    pub(super) fn verified_as(&self, role: Role) -> keelfs_block_server::VerifiedAs {
        role.verified_as(u64::from(self.raw.generation.get()) << 32 | u64::from(self.ino.0))
    }

    #[cold]
    pub fn corrupt(&self, what: impl std::fmt::Display) -> Error {
        Error::corrupt(format_args!("inode {} {what}", self.ino))
    }

    pub fn is_inline(&self) -> bool {
        self.raw.has(inode::FLAG_INLINE)
    }

    /// Whether its body is a block map, and not data or a device number.
    pub fn has_map(&self) -> bool {
        let is_long = self.raw.size() >= inode::BODY_BYTES as u64;
        !self.is_inline()
            && (matches!(self.kind, Kind::File | Kind::Directory)
                || self.kind == Kind::Symlink && is_long)
    }

    /// Makes the body an empty block map, of the best kind that the volume allows.
    pub fn init_map(&mut self, layout: &Layout) {
        self.raw.body.fill(0);
        self.raw.set_flag(inode::FLAG_EXTENTS, layout.has(Features::EXTENT));
        if layout.has(Features::EXTENT) {
            extent::encode(&mut self.raw.body, 0, &[], None);
        }
    }

    pub fn sectors(&self, layout: &Layout) -> u64 {
        let low = u64::from(self.raw.sectors_low.get());
        if !layout.has(Features::HUGE_FILE) {
            return low;
        }
        let count = u64::from(self.raw.sectors_high.get()) << 32 | low;
        match self.raw.has(inode::FLAG_HUGE) {
            true => count * (layout.block_bytes as u64 / SECTOR_BYTES),
            false => count,
        }
    }

    /// Accounts for blocks that it has gained or lost.
    pub fn add_blocks(&mut self, layout: &Layout, blocks: i64) -> Result<()> {
        let change = blocks * (layout.block_bytes as u64 / SECTOR_BYTES) as i64;
        let sectors = self.sectors(layout).saturating_add_signed(change);
        if sectors >> if layout.has(Features::HUGE_FILE) { 48 } else { 32 } != 0 {
            return Err(Errno::EFBIG.into());
        }
        self.raw.sectors_low = (sectors as u32).into();
        self.raw.sectors_high = ((sectors >> 32) as u16).into();
        self.raw.set_flag(inode::FLAG_HUGE, false);
        Ok(())
    }

    /// Notes that its contents have changed.
    pub fn touch(&mut self, now: Timestamp) {
        self.raw.set_time(Time::MODIFIED, now);
        self.raw.set_time(Time::CHANGED, now);
    }

    pub fn stat(&self, layout: &Layout) -> Stat {
        let raw = &self.raw;
        let is_device = matches!(self.kind, Kind::CharDevice | Kind::BlockDevice);
        // Like Linux, give inline data a sector, or tar would take the file for one big hole.
        let inline_sectors = if self.is_inline() { raw.size().div_ceil(SECTOR_BYTES) } else { 0 };
        Stat {
            ino: self.ino,
            generation: raw.generation.get(),
            kind: self.kind,
            permissions: raw.mode.get() & 0o7777,
            links: raw.links.get().into(),
            owner: raw.owner(),
            size: raw.size(),
            sectors: self.sectors(layout) + inline_sectors,
            device: if is_device { raw.device() } else { DeviceId::default() },
            accessed: raw.time(Time::ACCESSED),
            modified: raw.time(Time::MODIFIED),
            changed: raw.time(Time::CHANGED),
            created: self.has_birth.then(|| raw.time(Time::CREATED)),
            has_xattrs: self.has_own_xattrs || raw.xattr_block().is_some(),
            immutable: raw.has(inode::FLAG_IMMUTABLE),
            append_only: raw.has(inode::FLAG_APPEND_ONLY),
        }
    }
}

impl Ext {
    #[inline]
    fn slot_place(&mut self, ino: Ino) -> Result<(BlockNo, std::ops::Range<usize>)> {
        let (number, index) = self.layout.inode_group(ino)?;
        let table = self.inode_table(number)?;
        let (block, offset) = self.layout.inode_place(table, index);
        Ok((block, offset..offset + self.layout.inode_bytes))
    }

    #[inline]
    pub(super) fn load(&mut self, ino: Ino) -> Result<Inode> {
        let (block, slot) = self.slot_place(ino)?;
        Inode::decode(&self.layout, ino, &self.cache.read(block)?[slot])
    }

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

    /// The whole slot, verified or not.
    pub(super) fn slot(&mut self, ino: Ino) -> Result<&[u8]> {
        let (block, slot) = self.slot_place(ino)?;
        Ok(&self.cache.read(block)?[slot])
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
        let slot = &mut self.cache.modify(block)?[slot];
        let old_spare = inode::fields_end(slot).unwrap_or(slot.len());
        let spare = slot.len() - self.layout.spare_bytes(inode.raw.extra_bytes.get());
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
        if let Some(seed) = self.layout.seed {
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

    pub(super) fn symlink_target(&mut self, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.load_readable(ino)?;
        let len = inode.raw.size().min(self.block_bytes()) as usize;
        let target = match len < inode::BODY_BYTES {
            true => inode.raw.body[..len].to_vec(),
            false => self.read_start(&inode, len)?,
        };
        if target.is_empty() || target.contains(&0) || len == self.layout.block_bytes {
            return Err(inode.corrupt("is a symlink with an impossible target"));
        }
        Ok(target)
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
