//! From the options to the shape of an xv6 volume.

use keelfs_fs_server::{Xv6Plan, Xv6Variant};
use keelfs_shell::transfer::Measure;
use keelfs_wire::{Errno, Fault, Result};

use super::args::MkfsArgs;
use super::plan::Room;

const ENTRY_BYTES: u64 = 16;
const DIRECT_BLOCKS: u64 = 12;
/// A tree that outgrows the usual size gets one spare block and inode for this many.
const USED_PER_SPARE: u64 = 8;

/// What xv6's own mkfs makes. The x86 kernel refuses blocks past it, unless it is rebuilt.
pub fn usual_bytes(variant: Xv6Variant) -> u64 {
    let blocks = match variant {
        Xv6Variant::Riscv => 2000,
        Xv6Variant::X86 => 1000,
    };
    blocks * variant.block_bytes() as u64
}

pub fn plan(args: &MkfsArgs, variant: Xv6Variant, room: Room) -> Result<Xv6Plan> {
    let for_ext = [
        ("--label", args.label.is_some()),
        ("--uuid", args.uuid.is_some()),
        ("--features", !args.features.is_empty()),
        ("--block-size", args.block_size.is_some()),
        ("--inode-size", args.inode_size.is_some()),
        ("--reserved", args.reserved.is_some()),
    ];
    if let Some((flag, _)) = for_ext.iter().find(|(_, is_given)| *is_given) {
        return Err(Fault::new(Errno::EINVAL, format_args!("{flag} does not apply to xv6")));
    }
    let asked_files = args.inodes.map_or(0, u64::from);
    let tree = match room {
        Room::Bytes(bytes) => return Xv6Plan::new(variant, bytes, asked_files),
        Room::For(tree) => tree,
    };
    let (files, blocks) = (asked_files.max(tree.inodes), blocks_for(variant, &tree));
    if Xv6Plan::bytes_for(variant, files, blocks) <= usual_bytes(variant) {
        return Xv6Plan::new(variant, usual_bytes(variant), files);
    }
    let with_spare = |used: u64| used + used / USED_PER_SPARE;
    let files = files.max(with_spare(tree.inodes).min(Xv6Plan::FILES_MAX));
    Xv6Plan::new(variant, Xv6Plan::bytes_for(variant, files, with_spare(blocks)), files)
}

/// At least as many blocks as a tree will take.
fn blocks_for(variant: Xv6Variant, tree: &Measure) -> u64 {
    let entries = tree.names + 2 * tree.directories;
    let full_blocks = entries * ENTRY_BYTES / variant.block_bytes() as u64;
    // Each directory may add a partly filled block, and a large one an indirect block.
    tree.dense_blocks + full_blocks + tree.directories + full_blocks / DIRECT_BLOCKS
}
