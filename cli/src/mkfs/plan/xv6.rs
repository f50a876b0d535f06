//! From the options to the shape of an xv6 volume.

use keelfs_base::{Errno, Error, Result};
use keelfs_xv6::{Xv6Plan, Xv6Variant};

use super::measure::Measure;
use super::options::{MkfsOptions, Room};

const ENTRY_BYTES: u64 = 16;
const DIRECT_BLOCKS: u64 = 12;
/// A tree that outgrows the usual size gets one spare block and inode for this many.
const USED_PER_SPARE: u64 = 8;

pub fn plan(options: &MkfsOptions, variant: Xv6Variant, room: Room) -> Result<Xv6Plan> {
    let for_ext = [
        ("--label", options.label.is_some()),
        ("--uuid", options.uuid.is_some()),
        ("--features", !options.features.is_empty()),
        ("--block-size", options.block_bytes.is_some()),
        ("--inode-size", options.inode_bytes.is_some()),
        ("--reserved", options.reserved_percent.is_some()),
    ];
    if let Some((flag, _)) = for_ext.iter().find(|(_, is_given)| *is_given) {
        return Err(Error::new(Errno::EINVAL, format_args!("{flag} does not apply to xv6")));
    }
    let asked_files = options.inodes.map_or(0, u64::from);
    let (tree, free) = match room {
        Room::Bytes { bytes, inodes, .. } => {
            let needed = inodes.min(Xv6Plan::FILES_MAX);
            return Xv6Plan::new(variant, bytes, options.inodes.map_or(needed, u64::from));
        }
        Room::For(tree, free) => (tree, free),
    };
    let (files, used) = (asked_files.max(tree.inodes), blocks_for(variant, &tree));
    let (used_bytes, block_bytes) =
        (Xv6Plan::bytes_for(variant, files, used), variant.block_bytes() as u64);
    let usual_bytes = options.family.usual_bytes();
    if used_bytes.saturating_add(free.bytes_of(usual_bytes)) <= usual_bytes {
        return Xv6Plan::new(variant, usual_bytes, files);
    }
    let with_spare = |used: u64| used + used / USED_PER_SPARE;
    let files = files.max(with_spare(tree.inodes).min(Xv6Plan::FILES_MAX));
    let rest_percent = u64::from(100 - free.percent.min(99));
    let whole_bytes =
        Xv6Plan::bytes_for(variant, files, with_spare(used)).saturating_mul(100) / rest_percent;
    let blocks =
        with_spare(used) + free.bytes_of(whole_bytes).div_ceil(block_bytes).min(u32::MAX.into());
    Xv6Plan::new(variant, Xv6Plan::bytes_for(variant, files, blocks), files)
}

/// At least as many blocks as a tree will take.
fn blocks_for(variant: Xv6Variant, tree: &Measure) -> u64 {
    let entries = tree.names + 2 * tree.directories;
    let full_blocks = entries * ENTRY_BYTES / variant.block_bytes() as u64;
    // Each directory may add a partly filled block, and a large one an indirect block.
    tree.dense_blocks + full_blocks + tree.directories + full_blocks / DIRECT_BLOCKS
}
