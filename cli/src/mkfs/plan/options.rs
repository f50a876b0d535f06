//! What can be asked of a new volume.

use keelfs_ext4::mkfs::{ExtFeatures, ExtOptions};
use keelfs_fat::Width;
use keelfs_xv6::Xv6Variant;

use super::measure::{Measure, Meter};

#[derive(Clone, Copy, Debug)]
pub enum Family {
    /// With the features that it starts from.
    Ext(ExtFeatures),
    /// `None` chooses by the size.
    Fat(Option<Width>),
    Xv6(Xv6Variant),
}

impl Family {
    /// The size of a volume for which none is given. The x86 kernel of xv6 refuses blocks past
    /// what its own mkfs makes, unless it is rebuilt.
    pub fn usual_bytes(self) -> u64 {
        match self {
            Self::Fat(Some(Width::Fat12)) => 8 << 20,
            Self::Ext(_) | Self::Fat(_) => 1 << 30,
            Self::Xv6(variant @ Xv6Variant::Riscv) => 2000 * variant.block_bytes() as u64,
            Self::Xv6(variant @ Xv6Variant::X86) => 1000 * variant.block_bytes() as u64,
        }
    }
}

/// `None` and the empty list stand for the defaults.
#[derive(Clone, Debug)]
pub struct MkfsOptions {
    pub family: Family,
    /// Each is a name, with `^` in front to turn it off.
    pub features: Vec<String>,
    pub label: Option<Vec<u8>>,
    pub uuid: Option<[u8; 16]>,
    pub serial: Option<u32>,
    /// Where the volume starts on its disk.
    pub start_bytes: u64,
    pub block_bytes: Option<u32>,
    pub inodes: Option<u32>,
    pub inode_bytes: Option<u16>,
    pub reserved_percent: Option<u8>,
    /// `SOURCE_DATE_EPOCH`.
    pub epoch: Option<i64>,
    /// Where the volume lies, which tells apart the volumes of one reproducible build.
    pub partition: Option<u32>,
    pub offset: Option<u64>,
    /// Those of the disk, if it exists already.
    pub sector_bytes: Option<u64>,
}

impl MkfsOptions {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            features: Vec::new(),
            label: None,
            uuid: None,
            serial: None,
            start_bytes: 0,
            block_bytes: None,
            inodes: None,
            inode_bytes: None,
            reserved_percent: None,
            epoch: None,
            partition: None,
            offset: None,
            sector_bytes: None,
        }
    }

    pub fn meter(&self) -> Meter {
        match self.family {
            Family::Xv6(variant) => Meter::new(variant.block_bytes() as u64),
            Family::Ext(_) => {
                Meter::new(self.block_bytes.unwrap_or(ExtOptions::USUAL_BLOCK_BYTES).into())
            }
            Family::Fat(_) => Meter::new(ExtOptions::USUAL_BLOCK_BYTES.into()).with_fat(),
        }
    }
}

/// How large the volume is to be.
#[derive(Clone, Copy, Debug)]
pub enum Room {
    /// This large. Unless a number is given, it has at least so many inodes for files.
    Bytes {
        bytes: u64,
        inodes: u64,
        /// For a root directory that cannot grow.
        root_slots: u32,
    },
    For(Measure, Free),
}

/// What is to be left for users who are not root, beyond a tree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Free {
    pub bytes: u64,
    /// Of the whole volume.
    pub percent: u8,
}

impl Free {
    pub fn bytes_of(self, volume_bytes: u64) -> u64 {
        self.bytes.max(volume_bytes.div_ceil(100).saturating_mul(self.percent.into()))
    }
}
