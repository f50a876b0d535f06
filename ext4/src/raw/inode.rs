//! An inode: 128 fixed bytes, some optional fields, and then room for extended attributes.

use keelfs_base::{BlockNo, Credentials, DeviceId, Errno, Ino, Kind, Result, Timestamp};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Seed, get_u16, get_u32, put_u16, put_u32};

/// Its blocks are the disk's bad ones.
pub const BAD_BLOCKS: Ino = Ino(1);
pub const ROOT: Ino = Ino(2);
/// Unless the journal is a file with a name, as on some old volumes.
pub const JOURNAL: Ino = Ino(8);
pub const BASE_BYTES: usize = 128;
/// The size of all the optional fields.
pub const EXTRA_BYTES: usize = 32;
/// The size of the area that holds the block map, a short symlink or a device number.
pub const BODY_BYTES: usize = 60;

pub const FLAG_SECURE_DELETION: u32 = 0x1;
pub const FLAG_SYNC: u32 = 0x8;
pub const FLAG_IMMUTABLE: u32 = 0x10;
pub const FLAG_APPEND_ONLY: u32 = 0x20;
pub const FLAG_ENCRYPTED: u32 = 0x800;
pub const FLAG_INDEXED: u32 = 0x1000;
pub const FLAG_JOURNAL_DATA: u32 = 0x4000;
pub const FLAG_DIRECTORY_SYNC: u32 = 0x1_0000;
/// The space in use is counted in blocks and not in sectors.
pub const FLAG_HUGE: u32 = 0x4_0000;
pub const FLAG_EXTENTS: u32 = 0x8_0000;
/// A Merkle tree lies past the end of the file.
pub const FLAG_VERITY: u32 = 0x10_0000;
pub const FLAG_XATTR_VALUE: u32 = 0x20_0000;
pub const FLAG_INLINE: u32 = 0x1000_0000;
pub const FLAG_CASEFOLD: u32 = 0x4000_0000;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct RawInode {
    pub mode: U16,
    pub uid_low: U16,
    pub size_low: U32,
    pub accessed: U32,
    pub changed: U32,
    pub modified: U32,
    /// While the inode is on the orphan list, the next orphan.
    pub deleted: U32,
    pub gid_low: U16,
    pub links: U16,
    pub sectors_low: U32,
    pub flags: U32,
    pub version_low: U32,
    pub body: [u8; BODY_BYTES],
    pub generation: U32,
    pub xattr_block_low: U32,
    pub size_high: U32,
    pub fragment: U32,
    pub sectors_high: U16,
    pub xattr_block_high: U16,
    pub uid_high: U16,
    pub gid_high: U16,
    pub checksum_low: U16,
    pub reserved: U16,
    /// How many bytes of optional fields there are, from this one on.
    pub extra_bytes: U16,
    pub checksum_high: U16,
    pub changed_extra: U32,
    pub modified_extra: U32,
    pub accessed_extra: U32,
    pub created: U32,
    pub created_extra: U32,
    pub version_high: U32,
    pub project: U32,
}

const _: () = assert!(size_of::<RawInode>() == BASE_BYTES + EXTRA_BYTES);
const CHECKSUM_LOW: usize = std::mem::offset_of!(RawInode, checksum_low);
const CHECKSUM_HIGH: usize = std::mem::offset_of!(RawInode, checksum_high);
const GENERATION: usize = std::mem::offset_of!(RawInode, generation);

/// A timestamp: where its seconds lie, and where its nanoseconds and two more bits of seconds.
#[derive(Clone, Copy, Debug)]
pub struct Time(usize, usize);

impl Time {
    pub const ACCESSED: Self = Self(0x8, 0x8c);
    pub const CHANGED: Self = Self(0xc, 0x84);
    pub const MODIFIED: Self = Self(0x10, 0x88);
    pub const CREATED: Self = Self(0x90, 0x94);
}

/// Where the extended attributes start in an inode's slot, unless the inode is impossible.
#[inline]
pub fn fields_end(slot: &[u8]) -> Option<usize> {
    let end = BASE_BYTES + usize::from(get_u16(slot, BASE_BYTES));
    (end <= slot.len() && end.is_multiple_of(4)).then_some(end)
}

/// The seed of an inode's checksum, and of those of the blocks that it owns.
#[inline]
pub fn seed_for(volume: Seed, ino: Ino, generation: u32) -> Seed {
    volume.with(&(u64::from(generation) << 32 | u64::from(ino.0)).to_le_bytes())
}

#[inline]
fn has_wide_checksum(slot: &[u8]) -> bool {
    get_u16(slot, BASE_BYTES) >= 4
}

#[inline]
pub fn set_checksum(slot: &mut [u8], volume: Seed, ino: Ino) {
    let is_wide = has_wide_checksum(slot);
    put_u16(slot, CHECKSUM_LOW, 0);
    if is_wide {
        put_u16(slot, CHECKSUM_HIGH, 0);
    }
    let Seed(checksum) = seed_for(volume, ino, get_u32(slot, GENERATION)).with(slot);
    put_u16(slot, CHECKSUM_LOW, checksum as u16);
    if is_wide {
        put_u16(slot, CHECKSUM_HIGH, (checksum >> 16) as u16);
    }
}

#[inline]
pub fn checksum_is_valid(slot: &[u8], volume: Seed, ino: Ino) -> bool {
    // Most inodes fit here whole, and one pass is much faster than five short ones.
    let mut head = [0; 256];
    let (first, rest) = slot.split_at(slot.len().min(head.len()));
    let head = &mut head[..first.len()];
    head.copy_from_slice(first);
    put_u16(head, CHECKSUM_LOW, 0);
    let is_wide = has_wide_checksum(slot);
    if is_wide {
        put_u16(head, CHECKSUM_HIGH, 0);
    }
    let seed = seed_for(volume, ino, get_u32(slot, GENERATION)).with(head);
    let Seed(checksum) = if rest.is_empty() { seed } else { seed.with(rest) };
    checksum as u16 == get_u16(slot, CHECKSUM_LOW)
        && (!is_wide || (checksum >> 16) as u16 == get_u16(slot, CHECKSUM_HIGH))
}

impl RawInode {
    /// Fields that the slot does not have read as zero.
    #[inline]
    pub fn decode(slot: &[u8]) -> Option<Self> {
        let mut raw = Self::new_zeroed();
        let len = fields_end(slot)?.min(size_of::<Self>());
        raw.as_mut_bytes()[..len].copy_from_slice(&slot[..len]);
        Some(raw)
    }

    /// Writes the fields that this inode has. The caller sets the checksum.
    #[inline]
    pub fn encode(&self, slot: &mut [u8]) {
        let len = self.fields_bytes().min(size_of::<Self>()).min(slot.len());
        slot[..len].copy_from_slice(&self.as_bytes()[..len]);
    }

    fn fields_bytes(&self) -> usize {
        BASE_BYTES + usize::from(self.extra_bytes.get())
    }

    pub fn kind(&self) -> Option<Kind> {
        Kind::from_mode(self.mode.get())
    }

    pub fn has(&self, flag: u32) -> bool {
        self.flags.get() & flag != 0
    }

    pub fn set_flag(&mut self, flag: u32, value: bool) {
        self.flags = (self.flags.get() & !flag | if value { flag } else { 0 }).into();
    }

    pub fn size(&self) -> u64 {
        u64::from(self.size_high.get()) << 32 | u64::from(self.size_low.get())
    }

    pub fn set_size(&mut self, size: u64) {
        (self.size_low, self.size_high) = ((size as u32).into(), ((size >> 32) as u32).into());
    }

    pub fn owner(&self) -> Credentials {
        let join = |low: U16, high: U16| u32::from(high.get()) << 16 | u32::from(low.get());
        Credentials {
            uid: join(self.uid_low, self.uid_high),
            gid: join(self.gid_low, self.gid_high),
        }
    }

    pub fn set_owner(&mut self, Credentials { uid, gid }: Credentials) {
        (self.uid_low, self.uid_high) = ((uid as u16).into(), ((uid >> 16) as u16).into());
        (self.gid_low, self.gid_high) = ((gid as u16).into(), ((gid >> 16) as u16).into());
    }

    pub fn xattr_block(&self) -> Option<BlockNo> {
        let high = u64::from(self.xattr_block_high.get());
        Some(BlockNo(high << 32 | u64::from(self.xattr_block_low.get()))).filter(|it| it.0 != 0)
    }

    pub fn set_xattr_block(&mut self, block: Option<BlockNo>) {
        let BlockNo(block) = block.unwrap_or_default();
        self.xattr_block_low = (block as u32).into();
        self.xattr_block_high = ((block >> 32) as u16).into();
    }

    pub fn has_time(&self, Time(seconds, _): Time) -> bool {
        seconds + 4 <= self.fields_bytes()
    }

    #[inline]
    pub fn time(&self, Time(seconds, extra): Time) -> Timestamp {
        let (low, extra) = (get_u32(self.as_bytes(), seconds), get_u32(self.as_bytes(), extra));
        Timestamp {
            seconds: i64::from(low as i32) + (i64::from(extra & 3) << 32),
            nanoseconds: (extra >> 2).min(999_999_999),
        }
    }

    /// As on Linux, a time that the inode cannot hold is clamped: to the years 1901 to 2446, or
    /// to 2038 and whole seconds in a small inode.
    #[inline]
    pub fn set_time(&mut self, Time(seconds, extra): Time, time: Timestamp) {
        let has_extra = extra + 4 <= self.fields_bytes();
        let last = i64::from(i32::MAX) + if has_extra { 3 << 32 } else { 0 };
        let clamped = time.seconds.clamp(i32::MIN.into(), last);
        let epoch = ((clamped - i64::from(clamped as i32)) >> 32) as u32;
        let nanoseconds = if clamped == time.seconds { time.nanoseconds } else { 0 };
        put_u32(self.as_mut_bytes(), seconds, clamped as u32);
        put_u32(self.as_mut_bytes(), extra, if has_extra { nanoseconds << 2 | epoch } else { 0 });
    }

    pub fn device(&self) -> DeviceId {
        match (get_u32(&self.body, 0), get_u32(&self.body, 4)) {
            (0, new) => DeviceId { major: new >> 8 & 0xfff, minor: new & 0xff | new >> 12 & !0xff },
            (old, _) => DeviceId { major: old >> 8 & 0xff, minor: old & 0xff },
        }
    }

    pub fn set_device(&mut self, DeviceId { major, minor }: DeviceId) -> Result<()> {
        match (major, minor) {
            (..0x100, ..0x100) => put_u32(&mut self.body, 0, major << 8 | minor),
            (..0x1000, ..0x10_0000) => {
                put_u32(&mut self.body, 4, minor & 0xff | major << 8 | (minor & !0xff) << 12);
            }
            _ => return Err(Errno::EINVAL.into()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_kept_or_clamped_as_on_linux() {
        let stored = |extra_bytes: u16, seconds| {
            let mut raw = RawInode { extra_bytes: extra_bytes.into(), ..RawInode::new_zeroed() };
            raw.set_time(Time::MODIFIED, Timestamp { seconds, nanoseconds: 5 });
            let time = raw.time(Time::MODIFIED);
            (time.seconds, time.nanoseconds)
        };
        for seconds in [-1, 0, 1 << 31, 4_102_444_800, 15_032_385_535] {
            assert_eq!(stored(32, seconds), (seconds, 5));
        }
        assert_eq!(stored(32, i64::MAX), (15_032_385_535, 0));
        assert_eq!(stored(32, i64::MIN), (-(1 << 31), 0));
        assert_eq!(stored(0, 4_102_444_800), ((1 << 31) - 1, 0));
    }
}
