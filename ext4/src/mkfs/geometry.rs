//! From a size and the options to a superblock: how many blocks, groups and inodes.

use keelfs_base::Result;
use zerocopy::{FromZeros, IntoBytes};

use super::{ExtOptions, invalid, too_small};
use crate::raw::features::Features;
use crate::raw::superblock::{self, Superblock};
use crate::raw::{Seed, group, inode};

/// The ratio that mke2fs has taught people to expect.
pub const BYTES_PER_INODE: u64 = 16 << 10;
/// Below this, blocks have 1 KiB, or the smallest journal would take over an eighth.
const TINY_VOLUME_BYTES: u64 = 32 << 20;
/// The first group holds the reserved inodes and `lost+found`.
const GROUP_MIN_INODES: u64 = 16;
/// A last group with less room than this for files is left out.
const GROUP_MIN_FREE_BLOCKS: u64 = 32;
/// With `flex_bg`, the tables of sixteen groups lie together.
pub const LOG_GROUPS_PER_FLEX: u8 = 4;

const HASH_HALF_MD4: u8 = 1;
const ON_ERRORS_CONTINUE: u16 = 1;
const CHECKSUM_CRC32C: u8 = 1;
/// `user_xattr` and `acl`, which old kernels leave off unless told.
const DEFAULT_MOUNT_OPTIONS: u32 = 0x4 | 0x8;

struct Counts {
    blocks: u64,
    blocks_per_group: u64,
    groups: u64,
    inodes_per_group: u64,
}

/// Small volumes tend to hold small files, and huge ones large files.
fn default_inodes(bytes: u64) -> u64 {
    let bytes_per_inode = match bytes >> 20 {
        ..512 => BYTES_PER_INODE / 4,
        512..0x40_0000 => BYTES_PER_INODE,
        _ => BYTES_PER_INODE * 4,
    };
    (bytes / bytes_per_inode).min(u64::from(u32::MAX / 2))
}

fn descriptor_bytes(features: Features) -> u64 {
    (if features.contains(Features::WIDE) { group::WIDE_BYTES } else { group::NARROW_BYTES }) as u64
}

impl Counts {
    /// Turns on `meta_bg` if the descriptors would crowd a group.
    fn new(
        options: &ExtOptions,
        features: &mut Features,
        bytes: u64,
        block_bytes: u64,
    ) -> Result<Self> {
        let (first, bitmap_bits) = (u64::from(block_bytes == 1024), block_bytes * 8);
        let inodes = options.inodes.unwrap_or(default_inodes(bytes)).max(GROUP_MIN_INODES);
        let inodes_per_block = block_bytes / u64::from(options.inode_bytes);
        let no_room = || too_small(format_args!("a file system with {inodes} inodes"));
        let mut blocks = bytes / block_bytes;
        // Each turn but the last drops a short last group.
        for _ in 0..4 {
            // A bitmap limits the inodes in a group, so very many of them need smaller groups.
            let usable = blocks.saturating_sub(first);
            let blocks_per_group = match inodes.div_ceil(bitmap_bits) {
                needed if needed <= usable.div_ceil(bitmap_bits).max(1) => bitmap_bits,
                needed => (usable / needed / 8 * 8).max(8),
            };
            let groups = usable.div_ceil(blocks_per_group).max(1);
            let inodes_per_group = inodes.div_ceil(groups).max(GROUP_MIN_INODES);
            let inodes_per_group = inodes_per_group.next_multiple_of(inodes_per_block.max(8));
            let mut descriptor_blocks =
                (groups * descriptor_bytes(*features)).div_ceil(block_bytes);
            if descriptor_blocks > blocks_per_group / 2 || features.contains(Features::META_BG) {
                *features |= Features::META_BG;
                descriptor_blocks = 1;
            }
            // A superblock, the descriptors, two bitmaps and the inode table.
            let tables = 1 + descriptor_blocks + 2 + inodes_per_group / inodes_per_block;
            if tables + GROUP_MIN_FREE_BLOCKS > blocks_per_group.min(usable) {
                return Err(no_room());
            }
            match usable % blocks_per_group {
                last if last > 0 && last < tables + GROUP_MIN_FREE_BLOCKS => blocks -= last,
                _ => return Ok(Self { blocks, blocks_per_group, groups, inodes_per_group }),
            }
        }
        Err(no_room())
    }
}

/// All but the free counts and the journal.
pub fn superblock(options: &ExtOptions, bytes: u64) -> Result<Superblock> {
    let default_block_bytes =
        if bytes < TINY_VOLUME_BYTES { 1024 } else { ExtOptions::USUAL_BLOCK_BYTES };
    let block_bytes = options.block_bytes.unwrap_or(default_block_bytes);
    if ![1024, 2048, 4096].contains(&block_bytes) {
        return Err(invalid("the block size must be 1024, 2048 or 4096"));
    }
    if ![128, 256, 512].contains(&options.inode_bytes) {
        return Err(invalid("the inode size must be 128, 256 or 512"));
    }
    let has_large_inodes = usize::from(options.inode_bytes) > inode::BASE_BYTES;
    let mut features = options.features.resolve(has_large_inodes)?;
    if bytes / u64::from(block_bytes) > u32::MAX.into() && !features.contains(Features::WIDE) {
        let limit = block_bytes >> 8;
        return Err(invalid(format_args!("without 64bit the size must be under {limit} TiB")));
    }
    let too_many_inodes = || invalid("a file system must have fewer than 2^32 inodes");
    options.inodes.map(u32::try_from).transpose().map_err(|_| too_many_inodes())?;
    let Counts { blocks, blocks_per_group, groups, inodes_per_group } =
        Counts::new(options, &mut features, bytes, block_bytes.into())?;

    let mut sb = Superblock::new_zeroed();
    let Some(label) = sb.label.get_mut(..options.label.len()) else {
        return Err(invalid("a label has at most 16 bytes"));
    };
    label.copy_from_slice(&options.label);
    sb.magic = superblock::MAGIC.into();
    sb.revision = 1.into();
    sb.set_features(features);
    sb.uuid = options.uuid;
    sb.state = superblock::STATE_CLEAN.into();
    sb.on_errors = ON_ERRORS_CONTINUE.into();
    sb.max_mounts = u16::MAX.into();
    sb.default_mount_options = DEFAULT_MOUNT_OPTIONS.into();
    [sb.written_at, sb.made_at, sb.checked_at] = [(options.now as u32).into(); 3];

    let reserved = blocks / 100 * u64::from(options.reserved_percent);
    sb.set_blocks(blocks, reserved);
    sb.first_data_block = u32::from(block_bytes == 1024).into();
    [sb.log_block_kib, sb.log_cluster_kib] = [(block_bytes >> 10).ilog2().into(); 2];
    [sb.blocks_per_group, sb.clusters_per_group] = [(blocks_per_group as u32).into(); 2];
    sb.inodes = u32::try_from(groups * inodes_per_group).map_err(|_| too_many_inodes())?.into();
    sb.inodes_per_group = (inodes_per_group as u32).into();
    sb.first_inode = superblock::OLD_FIRST_INODE.into();
    sb.inode_bytes = options.inode_bytes.into();

    sb.hash_seed.as_mut_bytes().copy_from_slice(&options.hash_seed);
    sb.default_hash = HASH_HALF_MD4;
    // Stated, so that the image does not depend on the machine that makes or first mounts it.
    sb.flags = superblock::FLAG_SIGNED_HASH.into();
    if has_large_inodes {
        let extra_bytes = (inode::EXTRA_BYTES as u16).into();
        [sb.min_extra_inode_bytes, sb.want_extra_inode_bytes] = [extra_bytes; 2];
    }
    if features.contains(Features::WIDE) {
        sb.descriptor_bytes = (group::WIDE_BYTES as u16).into();
    }
    if features.contains(Features::FLEX_BG) {
        sb.log_groups_per_flex = LOG_GROUPS_PER_FLEX;
    }
    if features.contains(Features::METADATA_CSUM_SEED) {
        sb.checksum_seed = Seed(!0).with(&sb.uuid).0.into();
    }
    if features.contains(Features::METADATA_CSUM) {
        sb.checksum_kind = CHECKSUM_CRC32C;
        sb.checksum = sb.expected_checksum().into();
    }
    Ok(sb)
}
