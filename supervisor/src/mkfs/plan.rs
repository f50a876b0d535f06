//! From the options to a volume that is ready to be written.

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use keelfs_fs_server::{ExtFeatures, ExtOptions, ExtPlan, Medium, Xv6Plan, Xv6Variant, format_xv6};
use keelfs_shell::transfer::Measure;
use keelfs_wire::{Errno, Fault, Result};
use sha2::{Digest, Sha256};

use super::args::{Format, MkfsArgs};
use super::xv6;

const DEFAULT_INODE_BYTES: u16 = 256;
const DEFAULT_RESERVED_PERCENT: u8 = 5;

/// How large the volume is to be.
#[derive(Clone, Copy, Debug)]
pub enum Room {
    Bytes(u64),
    For(Measure),
}

pub enum Plan {
    Ext(Box<ExtPlan>),
    Xv6(Xv6Plan),
}

/// The block size that a source is measured in.
pub fn measuring_block_bytes(args: &MkfsArgs) -> u64 {
    match args.format.xv6_variant() {
        Some(variant) => variant.block_bytes() as u64,
        None => args.block_size.unwrap_or(ExtOptions::USUAL_BLOCK_BYTES).into(),
    }
}

impl Plan {
    pub fn new(args: &MkfsArgs, epoch: Option<i64>, room: Room) -> Result<Self> {
        let features = match args.format {
            Format::Ext4 => ExtFeatures::EXT4,
            Format::Ext3 => ExtFeatures::EXT3,
            Format::Ext2 => ExtFeatures::EXT2,
            Format::Xv6 => return xv6::plan(args, Xv6Variant::Riscv, room).map(Self::Xv6),
            Format::Xv6X86 => return xv6::plan(args, Xv6Variant::X86, room).map(Self::Xv6),
        };
        Ok(Self::Ext(Box::new(ext_plan(args, features, epoch, room)?)))
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Ext(plan) => plan.bytes(),
            Self::Xv6(plan) => plan.bytes(),
        }
    }

    pub fn write(&self, medium: &mut dyn Medium) -> io::Result<()> {
        match self {
            Self::Ext(plan) => plan.write(medium),
            Self::Xv6(plan) => format_xv6(*plan, &mut |offset, bytes| medium.write(offset, bytes)),
        }
    }
}

fn ext_plan(
    args: &MkfsArgs,
    mut features: ExtFeatures,
    epoch: Option<i64>,
    room: Room,
) -> Result<ExtPlan> {
    args.features.iter().try_for_each(|word| features.edit(word))?;
    let label = args.label.clone().unwrap_or_default().into_encoded_bytes();
    let [uuid, hash_seed] = match epoch {
        Some(epoch) => derived_identity(args, epoch, &label, room),
        None => random_identity()?,
    };
    let clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let options = ExtOptions {
        features,
        label,
        uuid: args.uuid.unwrap_or(as_version_4(uuid)),
        hash_seed,
        now: epoch.unwrap_or_else(|| clock() as i64),
        block_bytes: args.block_size,
        inode_bytes: args.inode_size.unwrap_or(DEFAULT_INODE_BYTES),
        inodes: args.inodes.map(u64::from),
        reserved_percent: args.reserved.unwrap_or(DEFAULT_RESERVED_PERCENT),
    };
    match room {
        Room::Bytes(bytes) => ExtPlan::new(&options, bytes),
        Room::For(tree) => ExtPlan::fitting(&options, ext_blocks(&options, &tree), tree.inodes),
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
fn derived_identity(args: &MkfsArgs, epoch: i64, label: &[u8], room: Room) -> [[u8; 16]; 2] {
    let size = match room {
        Room::Bytes(bytes) => [bytes, 0],
        Room::For(tree) => [tree.data_bytes, tree.names],
    };
    let place = [args.partition.unwrap_or(0).into(), args.offset.unwrap_or(0)];
    let mut digest = Sha256::new_with_prefix(epoch.to_le_bytes());
    size.into_iter().chain(place).for_each(|number| digest.update(number.to_le_bytes()));
    digest.update(args.uuid.unwrap_or_default());
    let digest = digest.chain_update(label).finalize();
    [0, 16].map(|start| std::array::from_fn(|index| digest[start + index]))
}

fn random_identity() -> Result<[[u8; 16]; 2]> {
    let mut identity = [[0; 16]; 2];
    getrandom::fill(identity.as_flattened_mut()).map_err(|error| {
        Fault::new(Errno::EIO, format_args!("cannot get random bytes for a UUID: {error}"))
    })?;
    Ok(identity)
}

fn as_version_4(mut uuid: [u8; 16]) -> [u8; 16] {
    uuid[6] = uuid[6] & 0x0f | 0x40;
    uuid[8] = uuid[8] & 0x3f | 0x80;
    uuid
}
