//! From the options to the shape of an ext volume.

use std::time::{SystemTime, UNIX_EPOCH};

use keelfs_base::{Errno, Error, Result};
use keelfs_ext4::mkfs::{ExtFeatures, ExtOptions, ExtPlan};
use keelfs_image::Guid;
use sha2::{Digest, Sha256};

use super::measure::Measure;
use super::options::{MkfsOptions, Room};

const DEFAULT_INODE_BYTES: u16 = 256;
const DEFAULT_RESERVED_PERCENT: u8 = 5;

pub fn plan(options: &MkfsOptions, mut features: ExtFeatures, room: Room) -> Result<ExtPlan> {
    options.features.iter().try_for_each(|word| features.edit(word))?;
    let label = options.label.clone().unwrap_or_default();
    let [uuid, hash_seed] = match options.epoch {
        Some(epoch) => derived_identity(options, epoch, &label, room),
        None => random_identity()?,
    };
    let clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let ext = ExtOptions {
        features,
        label,
        uuid: options.uuid.unwrap_or(Guid::from_random(uuid).0),
        hash_seed,
        now: options.epoch.unwrap_or_else(|| clock() as i64),
        block_bytes: block_bytes(options)?,
        inode_bytes: options.inode_bytes.unwrap_or(DEFAULT_INODE_BYTES),
        inodes: options.inodes.map(u64::from),
        reserved_percent: options.reserved_percent.unwrap_or(DEFAULT_RESERVED_PERCENT),
    };
    match room {
        Room::Bytes { bytes, inodes, .. } => ExtPlan::holding(&ext, bytes, inodes),
        Room::For(tree, free) => {
            let blocks = ext_blocks(&ext, &tree);
            ExtPlan::fitting(&ext, blocks, tree.inodes, |bytes| free.bytes_of(bytes))
        }
    }
}

/// Linux refuses blocks that are smaller than the disk's sectors. `None` leaves it to the size.
fn block_bytes(options: &MkfsOptions) -> Result<Option<u32>> {
    const SMALLEST_BLOCK_BYTES: u64 = 1024;
    let Some(sector_bytes) = options.sector_bytes.filter(|it| *it > SMALLEST_BLOCK_BYTES) else {
        return Ok(options.block_bytes);
    };
    match options.block_bytes.unwrap_or(ExtOptions::USUAL_BLOCK_BYTES) {
        bytes if u64::from(bytes) >= sector_bytes => Ok(Some(bytes)),
        bytes => Err(Error::invalid(format_args!(
            "blocks of {bytes} bytes are smaller than the disk's sectors of {sector_bytes}"
        ))),
    }
}

/// At least as many blocks as a tree will take.
fn ext_blocks(options: &ExtOptions, tree: &Measure) -> u64 {
    // A directory that outgrows its first block gets an index and a map, and has half-full leaves.
    let further = tree.directory_blocks - tree.directories;
    let directories = tree.directories + further * 2 + further.min(tree.directories) * 3;
    let maps = if options.features.has_extents() { tree.extent_blocks } else { tree.map_blocks };
    let has_room_in_inodes = options.inode_bytes >= DEFAULT_INODE_BYTES;
    let xattrs = if has_room_in_inodes { tree.large_xattr_inodes } else { tree.xattr_inodes };
    tree.data_blocks.saturating_add(directories + maps + xattrs)
}

/// A UUID and a hash seed. They depend on what tells the volumes of one build apart, but not on
/// any path, so that the build can be repeated elsewhere.
fn derived_identity(options: &MkfsOptions, epoch: i64, label: &[u8], room: Room) -> [[u8; 16]; 2] {
    let size = match room {
        Room::Bytes { bytes, .. } => [bytes, 0],
        Room::For(tree, _) => [tree.data_bytes, tree.names],
    };
    let place = [options.partition.unwrap_or(0).into(), options.offset.unwrap_or(0)];
    let mut digest = Sha256::new_with_prefix(epoch.to_le_bytes());
    size.into_iter().chain(place).for_each(|number| digest.update(number.to_le_bytes()));
    digest.update(options.uuid.unwrap_or_default());
    let digest = digest.chain_update(label).finalize();
    [0, 16].map(|start| std::array::from_fn(|index| digest[start + index]))
}

fn random_identity() -> Result<[[u8; 16]; 2]> {
    let mut identity = [[0; 16]; 2];
    getrandom::fill(identity.as_flattened_mut()).map_err(|error| {
        Error::new(Errno::EIO, format_args!("cannot get random bytes for a UUID: {error}"))
    })?;
    Ok(identity)
}
