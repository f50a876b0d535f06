//! From the options to the shape of a FAT volume.

use std::time::SystemTime;

use keelfs_base::{Error, Result, Timestamp};
use keelfs_fat::boot::Serial;
use keelfs_fat::name::Label;
use keelfs_fat::{Options, Plan, Width};
use sha2::{Digest, Sha256};

use super::options::{MkfsOptions, Room};

const USUAL_SECTOR_BYTES: u64 = 512;

pub fn plan(options: &MkfsOptions, width: Option<Width>, room: Room) -> Result<Plan> {
    if options.uuid.is_some() {
        return Err(Error::invalid("FAT has no UUID, but a serial number such as 1A2B-3C4D"));
    }
    let for_ext = [
        ("--features", !options.features.is_empty()),
        ("--inode-size", options.inode_bytes.is_some()),
        ("--reserved", options.reserved_percent.is_some()),
    ];
    if let Some((flag, _)) = for_ext.iter().find(|(_, is_given)| *is_given) {
        return Err(Error::invalid(format_args!("{flag} does not apply to FAT")));
    }
    let label = options.label.as_deref().unwrap_or_default();
    let serial = match (options.serial, options.epoch) {
        (Some(serial), _) => serial,
        (None, Some(epoch)) => derived_serial(options, epoch, label, room),
        (None, None) => fastrand::u32(..),
    };
    let fat = Options {
        width,
        cluster_bytes: options.block_bytes,
        sector_bytes: options.sector_bytes.unwrap_or(USUAL_SECTOR_BYTES) as u32,
        offset_bytes: options.start_bytes,
        root_slots: options.inodes.unwrap_or(0),
        label: Label::new(label)?,
        serial: Serial(serial),
        now: options.epoch.map_or_else(|| SystemTime::now().into(), Timestamp::from_seconds),
    };
    match room {
        Room::Bytes { bytes, root_slots, .. } => {
            Plan::new(Options { root_slots: fat.root_slots.max(root_slots), ..fat }, bytes)
        }
        Room::For(tree, free) => Plan::for_tree(fat, &tree.fat, |bytes| free.bytes_of(bytes)),
    }
}

/// It depends on what tells the volumes of one build apart, but not on any path.
fn derived_serial(options: &MkfsOptions, epoch: i64, label: &[u8], room: Room) -> u32 {
    let size = match room {
        Room::Bytes { bytes, .. } => [bytes, 0],
        Room::For(tree, _) => [tree.data_bytes, tree.names],
    };
    let numbers = [epoch as u64, options.start_bytes, size[0], size[1]].map(u64::to_le_bytes);
    let digest = Sha256::new().chain_update(numbers.as_flattened()).chain_update(label).finalize();
    u32::from_le_bytes(std::array::from_fn(|at| digest[at]))
}
