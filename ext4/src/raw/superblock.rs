//! The superblock, which lies 1024 bytes into the volume.

use keelfs_base::{Error, Result};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Seed;
use super::features::Features;
use super::inode::RawInode;
use crate::checksum::crc32c;

pub const OFFSET: u64 = 1024;
pub const BYTES: usize = 1024;
pub const MAGIC: u16 = 0xef53;

pub const STATE_CLEAN: u16 = 1;
pub const STATE_ERRORS: u16 = 2;
pub const FLAG_SIGNED_HASH: u32 = 1;
pub const FLAG_UNSIGNED_HASH: u32 = 2;
/// Revision 0 has no fields for these.
pub const OLD_INODE_BYTES: u16 = 128;
pub const OLD_FIRST_INODE: u32 = 11;

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Superblock {
    pub inodes: U32,
    pub blocks_low: U32,
    pub reserved_blocks_low: U32,
    pub free_blocks_low: U32,
    pub free_inodes: U32,
    pub first_data_block: U32,
    pub log_block_kib: U32,
    pub log_cluster_kib: U32,
    pub blocks_per_group: U32,
    pub clusters_per_group: U32,
    pub inodes_per_group: U32,
    pub mounted_at: U32,
    pub written_at: U32,
    pub mounts: U16,
    pub max_mounts: U16,
    pub magic: U16,
    pub state: U16,
    pub on_errors: U16,
    pub minor_revision: U16,
    pub checked_at: U32,
    pub check_interval: U32,
    pub creator_os: U32,
    pub revision: U32,
    pub reserved_uid: U16,
    pub reserved_gid: U16,
    pub first_inode: U32,
    pub inode_bytes: U16,
    /// The group that holds this copy.
    pub group: U16,
    pub feature_words: [U32; 3],
    pub uuid: [u8; 16],
    pub label: [u8; 16],
    pub last_mounted_on: [u8; 64],
    pub compression_algorithms: U32,
    pub preallocate_blocks: [u8; 2],
    pub reserved_descriptor_blocks: U16,
    pub journal_uuid: [u8; 16],
    pub journal_inode: U32,
    pub journal_device: U32,
    pub last_orphan: U32,
    pub hash_seed: [U32; 4],
    pub default_hash: u8,
    pub journal_backup_kind: u8,
    pub descriptor_bytes: U16,
    pub default_mount_options: U32,
    pub first_meta_group: U32,
    pub made_at: U32,
    pub journal_backup: [U32; 17],
    pub blocks_high: U32,
    pub reserved_blocks_high: U32,
    pub free_blocks_high: U32,
    pub min_extra_inode_bytes: U16,
    pub want_extra_inode_bytes: U16,
    pub flags: U32,
    pub raid_stride: U16,
    pub mmp_interval: U16,
    pub mmp_block: U64,
    pub raid_stripe_width: U32,
    pub log_groups_per_flex: u8,
    pub checksum_kind: u8,
    pub padding: U16,
    pub kib_written: U64,
    pub snapshots: [u8; 20],
    pub errors: ErrorRecord,
    /// As for `mount -o`.
    pub mount_options: [u8; 64],
    pub user_quota_inode: U32,
    pub group_quota_inode: U32,
    pub overhead_clusters: U32,
    pub backup_groups: [U32; 2],
    pub encryption: [u8; 20],
    pub lost_and_found_inode: U32,
    pub project_quota_inode: U32,
    pub checksum_seed: U32,
    pub times_high: [u8; 4],
    /// The rest of [`Self::errors`]: the high bytes of its two times, and its two causes.
    pub error_details: [u8; 4],
    pub encoding: [u8; 4],
    pub orphan_file_inode: U32,
    pub reserved: [u8; 376],
    pub checksum: U32,
}

/// What Linux notes about the errors that it meets. e2fsck clears it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ErrorRecord {
    pub count: U32,
    /// Its time, inode, block, function and line.
    pub first: [u8; 52],
    pub last_time: U32,
    pub last_inode: U32,
    pub last_line: U32,
    pub last_block: U64,
    pub last_function: [u8; 32],
}

const _: () = assert!(std::mem::offset_of!(Superblock, mount_options) == SECTOR_BYTES);
const _: () = assert!(size_of::<Superblock>() == BYTES);
const _: () = assert!(std::mem::offset_of!(Superblock, orphan_file_inode) == 0x280);

const JOURNAL_BACKUP_MAP: u8 = 1;
const SECTOR_BYTES: usize = 512;
/// The last four bytes of `last_mounted_on`, after the NUL that ends the path.
const BALANCE: usize = std::mem::offset_of!(Superblock, compression_algorithms) - 4;
const CRC32C_POLYNOMIAL: u32 = 0x82f6_3b78;
/// The value at [`BALANCE`] that flips one bit of the first sector's CRC: that bit, run backwards
/// to where the four bytes enter. A CRC is linear, so these add up.
const BALANCE_FOR_BIT: [u32; 32] = {
    let (mut table, mut bit) = ([0; 32], 0);
    while bit < 32 {
        let (mut value, mut steps) = (1u32 << bit, (SECTOR_BYTES - BALANCE) * 8);
        while steps > 0 {
            let carry = value >> 31;
            (value, steps) = ((value ^ (carry * CRC32C_POLYNOMIAL)) << 1 | carry, steps - 1);
        }
        (table[bit], bit) = (value, bit + 1);
    }
    table
};

impl Superblock {
    /// The one at `offset` in `bytes`. `Layout::new` verifies it.
    pub fn parse(bytes: &[u8], offset: usize) -> Result<Self> {
        let parsed = Self::read_from_prefix(bytes.get(offset..).unwrap_or_default());
        let truncated = |_| Error::truncated(bytes.len() as u64, OFFSET + BYTES as u64);
        parsed.map(|(superblock, _)| superblock).map_err(truncated)
    }

    pub fn features(&self) -> Features {
        Features::from_words(self.feature_words.map(U32::get))
    }

    /// Feature flags need revision 1, so this upgrades revision 0.
    pub fn set_features(&mut self, features: Features) {
        if self.revision == 0 && !features.is_empty() {
            self.revision = 1.into();
            self.first_inode = OLD_FIRST_INODE.into();
            self.inode_bytes = OLD_INODE_BYTES.into();
        }
        self.feature_words = features.words().map(U32::new);
    }

    fn join(&self, low: U32, high: U32) -> u64 {
        let high = if self.features().contains(Features::WIDE) { high.get() } else { 0 };
        u64::from(high) << 32 | u64::from(low.get())
    }

    pub fn blocks(&self) -> u64 {
        self.join(self.blocks_low, self.blocks_high)
    }

    pub fn reserved_blocks(&self) -> u64 {
        self.join(self.reserved_blocks_low, self.reserved_blocks_high)
    }

    pub fn free_blocks(&self) -> u64 {
        self.join(self.free_blocks_low, self.free_blocks_high)
    }

    pub fn set_blocks(&mut self, blocks: u64, reserved: u64) {
        let halves = |count: u64| ((count as u32).into(), ((count >> 32) as u32).into());
        (self.blocks_low, self.blocks_high) = halves(blocks);
        (self.reserved_blocks_low, self.reserved_blocks_high) = halves(reserved);
    }

    /// Keeps a copy of the map and the size of the journal's inode.
    pub fn back_up_journal(&mut self, journal: &RawInode) {
        self.journal_backup_kind = JOURNAL_BACKUP_MAP;
        let [map @ .., size_high, size_low] = &mut self.journal_backup;
        map.as_mut_bytes().copy_from_slice(&journal.body);
        (*size_high, *size_low) = (journal.size_high, journal.size_low);
    }

    pub fn set_free_blocks(&mut self, blocks: u64) {
        self.free_blocks_low = (blocks as u32).into();
        self.free_blocks_high = ((blocks >> 32) as u32).into();
    }

    pub fn seed(&self) -> Option<Seed> {
        let features = self.features();
        features.contains(Features::METADATA_CSUM).then(|| {
            match features.contains(Features::METADATA_CSUM_SEED) {
                true => Seed(self.checksum_seed.get()),
                false => Seed(!0).with(&self.uuid),
            }
        })
    }

    pub fn expected_checksum(&self) -> u32 {
        crc32c(!0, &self.as_bytes()[..BYTES - 4])
    }

    /// Makes `self` valid, also if only one of its sectors is written over `before`.
    pub fn set_checksum_over(&mut self, before: &Self) {
        if self.seed().is_some() {
            self.keep_checksum_of(before);
            self.checksum = self.expected_checksum().into();
        }
    }

    /// Makes `self`, a copy of `before` with changes in its first sector only, valid under the
    /// checksum that `before` has.
    ///
    /// The checksum lies in the second sector. If it changed too, a power cut between the two
    /// sectors would leave a superblock that nobody will open, not even to replay the journal.
    /// So four unused bytes take whatever value brings the CRC back to where it was.
    pub fn keep_checksum_of(&mut self, before: &Self) {
        if self.seed().is_none() {
            return;
        }
        let bytes = self.as_mut_bytes();
        bytes[BALANCE - 1..BALANCE + 4].fill(0);
        let sum = |bytes: &[u8]| crc32c(!0, &bytes[..SECTOR_BYTES]);
        let difference = sum(bytes) ^ sum(before.as_bytes());
        let bits = (0..32).filter(|bit| difference >> bit & 1 != 0);
        let balance = bits.fold(0, |sum, bit| sum ^ BALANCE_FOR_BIT[bit]);
        bytes[BALANCE..BALANCE + 4].copy_from_slice(&balance.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn a_change_leaves_the_second_sector_alone() {
        let mut before = Superblock::new_zeroed();
        before.set_features(Features::METADATA_CSUM);
        before.last_mounted_on[..4].copy_from_slice(b"/mnt");
        before.checksum = before.expected_checksum().into();
        for free_blocks in [0, 1, 77_777, u64::MAX] {
            let mut after = before.clone();
            after.set_free_blocks(free_blocks);
            after.keep_checksum_of(&before);
            assert_eq!(after.checksum, after.expected_checksum());
            assert_eq!(after.as_bytes()[SECTOR_BYTES..], before.as_bytes()[SECTOR_BYTES..]);
            assert!(after.last_mounted_on.starts_with(b"/mnt\0"));
            before = after;
        }
    }
}
