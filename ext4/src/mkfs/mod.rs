//! Making an empty ext2, ext3 or ext4 volume.
//!
//! [`ExtPlan::new`] decides everything and can refuse; [`ExtPlan::write`] only writes. So a bad
//! option never costs the user what the disk held.

mod files;
mod geometry;
mod options;
mod space;
mod write;

use keelfs_base::{BlockNo, Errno, Error, Result};

use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::superblock::Superblock;
use files::Files;
pub use files::journal_blocks;
pub use options::{ExtFeatures, ExtOptions};
use space::Space;

/// A fitted volume has this fraction to spare, and so many blocks and inodes more.
const SPARE_FRACTION: u64 = 16;
const SPARE_COUNT: u64 = 256;
/// A fitted size is a multiple of this, as partitions are.
const FITTED_UNIT_BYTES: u64 = 1 << 20;
/// Each try is larger by a sixty-fourth at least, so these reach over fifty times the first.
const FITTING_TRIES: u32 = 256;

/// Where everything will lie on a new volume.
pub struct ExtPlan {
    superblock: Superblock,
    layout: Layout,
    /// The block bitmap, inode bitmap and inode table of each group.
    tables: Vec<[BlockNo; 3]>,
    space: Space,
    files: Files,
    bytes: u64,
}

fn too_small(what: impl std::fmt::Display) -> Error {
    Error::new(Errno::ENOSPC, format_args!("the image is too small for {what}"))
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(Errno::EINVAL, why)
}

impl ExtPlan {
    /// A volume in `bytes`. The error is `ENOSPC` if more would help.
    pub fn new(options: &ExtOptions, bytes: u64) -> Result<Self> {
        let mut superblock = geometry::superblock(options, bytes)?;
        let layout = Layout::new(&superblock).map_err(|error| match error.is_corruption() {
            true => too_small("its own tables"),
            false => error,
        })?;
        let (tables, mut space) = Space::with_tables(&layout)?;
        let files = Files::new(&layout, &mut space, options.now)?;
        files.describe_journal(&mut superblock);
        superblock.set_free_blocks(space.free_blocks());
        superblock.free_inodes = (layout.inodes - layout.first_inode).into();
        Ok(Self { superblock, layout, tables, space, files, bytes })
    }

    /// A volume in `bytes`. If the options leave the number open, it has at least so many free
    /// `inodes`.
    pub fn holding(options: &ExtOptions, bytes: u64, inodes: u64) -> Result<Self> {
        let usual = Self::new(options, bytes)?;
        let Layout { inodes: has, first_inode, .. } = usual.layout;
        if options.inodes.is_some() || u64::from(has - first_inode) >= inodes {
            return Ok(usual);
        }
        let inodes = Some(inodes + u64::from(first_inode));
        Self::new(&ExtOptions { inodes, ..options.clone() }, bytes)
    }

    /// A small volume with room for so many more `blocks` and `inodes`, and a little to spare.
    /// `free_bytes` says how much more a volume of a given size is to have free.
    pub fn fitting(
        options: &ExtOptions,
        blocks: u64,
        inodes: u64,
        free_bytes: impl Fn(u64) -> u64,
    ) -> Result<Self> {
        let [blocks, inodes] = [blocks, inodes]
            .map(|count| count.saturating_add(count / SPARE_FRACTION + SPARE_COUNT));
        let block_bytes = options.block_bytes.unwrap_or(ExtOptions::USUAL_BLOCK_BYTES);
        let mut sized = ExtOptions { block_bytes: Some(block_bytes), ..options.clone() };
        let mut bytes = blocks
            .saturating_mul(block_bytes.into())
            .saturating_add(options.inodes.unwrap_or(inodes) * u64::from(options.inode_bytes));
        for _ in 0..FITTING_TRIES {
            let Some(rounded) = bytes.checked_next_multiple_of(FITTED_UNIT_BYTES) else { break };
            sized.inodes = options.inodes.or(Some(inodes.max(rounded / geometry::BYTES_PER_INODE)));
            let blocks = blocks.saturating_add(free_bytes(rounded).div_ceil(block_bytes.into()));
            let lacking_blocks = match Self::new(&sized, rounded) {
                Ok(plan) => match blocks.saturating_sub(plan.available_blocks()) {
                    0 => return Ok(plan),
                    lacking => lacking,
                },
                Err(error) if error.errno() == Errno::ENOSPC => 1,
                Err(error) => return Err(error),
            };
            let more = lacking_blocks.saturating_mul(block_bytes.into());
            bytes = rounded.saturating_add(more.max(rounded / 64));
        }
        Err(invalid("no size suits these options; give one with --size"))
    }

    /// The size that it was planned for. The volume may leave the very end unused.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// With what is reserved for root.
    pub fn free_bytes(&self) -> u64 {
        self.superblock.free_blocks() * self.layout.block_bytes as u64
    }

    /// Every file takes a multiple of this.
    pub fn file_unit_bytes(&self) -> u32 {
        if self.layout.has(Features::INLINE_DATA) { 1 } else { self.layout.block_bytes as u32 }
    }

    /// The free blocks that are not reserved for root.
    fn available_blocks(&self) -> u64 {
        self.superblock.free_blocks().saturating_sub(self.layout.reserved_blocks)
    }
}
