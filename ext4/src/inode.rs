//! An inode that has been verified. It is a copy: whoever changes it must store it.

use keelfs_base::{DeviceId, Errno, Error, Ino, Kind, Result, Stat, Timestamp};
use zerocopy::FromZeros;

use crate::finding::{self, Finding, InodeDamage, ReadError};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::inode::{self, RawInode, Time};
use crate::raw::{Seed, extent, xattr};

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
    pub fn decode(layout: &Layout, ino: Ino, slot: &[u8]) -> finding::Result<Self> {
        let bad = |damage| ReadError::from(Finding::Inode(ino, damage));
        if layout.seed.is_some_and(|seed| !inode::checksum_is_valid(slot, seed, ino)) {
            let is_blank = slot.iter().all(|byte| *byte == 0);
            return Err(bad(if is_blank { InodeDamage::Blank } else { InodeDamage::Checksum }));
        }
        let mut raw = RawInode::decode(slot).ok_or_else(|| bad(InodeDamage::LargerThanSlot))?;
        let kind = raw.kind().ok_or_else(|| bad(InodeDamage::NoType))?;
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
            return Err(bad(InodeDamage::ImpossibleSize));
        }
        if raw.has(inode::FLAG_INLINE) && !layout.has(Features::INLINE_DATA) {
            return Err(bad(InodeDamage::InlineNotAllowed));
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

    /// The list of bad blocks, which has pointers like a file but no type.
    pub fn bad_blocks(layout: &Layout, slot: &[u8]) -> Self {
        let blank = Self::blank(layout, inode::BAD_BLOCKS, Kind::File, 0);
        let mut raw = RawInode::decode(slot).unwrap_or(blank.raw);
        raw.flags = 0.into();
        Self { raw, ..blank }
    }

    /// The seed of the checksums in the blocks that it owns.
    #[inline]
    pub fn seed(&self, layout: &Layout) -> Option<Seed> {
        layout.seed.map(|seed| inode::seed_for(seed, self.ino, self.raw.generation.get()))
    }

    #[cold]
    pub fn corrupt(&self, what: impl std::fmt::Display) -> Error {
        Error::corrupt(format_args!("inode {} {what}", self.ino))
    }

    #[cold]
    pub fn damaged(&self, damage: InodeDamage) -> ReadError {
        Finding::Inode(self.ino, damage).into()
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
