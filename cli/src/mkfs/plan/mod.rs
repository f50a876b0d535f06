//! From what `mkfs` is asked for to a volume that is ready to be written.

mod ext;
mod fat;
mod measure;
mod options;
mod xv6;

use std::io;

use keelfs_base::{Error, Result};
use keelfs_ext4::mkfs::{ExtOptions, ExtPlan};
use keelfs_image::Disk;
use keelfs_xv6::Xv6Plan;

pub use measure::Measure;
pub use options::{Family, Free, MkfsOptions, Room};

pub enum Plan {
    Ext(Box<ExtPlan>),
    Fat(keelfs_fat::Plan),
    Xv6(Xv6Plan),
}

impl Plan {
    pub fn new(options: &MkfsOptions, room: Room) -> Result<Self> {
        match options.family {
            Family::Fat(width) => fat::plan(options, width, room).map(Self::Fat),
            _ if options.serial.is_some() => Err(Error::invalid("only FAT has a serial number")),
            Family::Ext(features) => Ok(Self::Ext(Box::new(ext::plan(options, features, room)?))),
            Family::Xv6(variant) => xv6::plan(options, variant, room).map(Self::Xv6),
        }
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Ext(plan) => plan.bytes(),
            Self::Fat(plan) => plan.bytes(),
            Self::Xv6(plan) => plan.bytes(),
        }
    }

    /// How much files can take of it, at most.
    pub fn free_bytes(&self) -> u64 {
        match self {
            Self::Ext(plan) => plan.free_bytes(),
            Self::Fat(plan) => {
                u64::from(plan.geometry().clusters) * u64::from(plan.geometry().cluster_bytes)
            }
            Self::Xv6(plan) => plan.bytes(),
        }
    }

    /// How much of that a tree takes at least. It was measured by the meter of `options`.
    pub fn least_bytes_for(&self, options: &MkfsOptions, tree: &Measure) -> u64 {
        let measured = options.block_bytes.unwrap_or(ExtOptions::USUAL_BLOCK_BYTES);
        match self {
            Self::Ext(plan) if plan.file_unit_bytes() == measured => {
                tree.data_blocks.saturating_mul(measured.into())
            }
            Self::Fat(plan) => {
                let cluster_bytes = plan.geometry().cluster_bytes;
                tree.fat.clusters(cluster_bytes).saturating_mul(cluster_bytes.into())
            }
            Self::Ext(_) | Self::Xv6(_) => tree.data_bytes,
        }
    }

    pub fn write(&self, disk: &mut dyn Disk) -> io::Result<()> {
        match self {
            Self::Ext(plan) => plan.write(disk),
            Self::Fat(plan) => plan.write(disk),
            Self::Xv6(plan) => disk.write_at(0, &plan.metadata()),
        }
    }
}
