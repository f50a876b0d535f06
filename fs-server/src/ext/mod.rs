//! ext2, ext3 and ext4.
//!
//! `keelfs-ext4` knows the format. Each module here adds one group of methods to [`Ext`], and
//! [`volume`] offers them as a [`Volume`](crate::volume::Volume).

mod block_alloc;
mod check;
mod data;
mod dir;
mod flags;
mod groups;
mod inline;
mod inode_alloc;
mod inodes;
mod map;
mod open;
mod orphans;
mod overwrite;
mod scrub;
mod state;
mod summary;
mod volume;
mod xattr_places;
mod xattrs;

use keelfs_base::{BlockNo, Run};
use keelfs_block_server::{Cache, VerifiedAs};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::layout::Layout;

use crate::volume::{Step, VolumeState};
pub use open::ExtOpening;
use orphans::Orphans;
pub use summary::summarize_head;

pub struct Ext {
    cache: Cache,
    layout: Layout,
    journal: Vec<Run>,
    /// False without a journal, and while a new image is being filled.
    is_journalled: bool,
    /// Allocation must not depend on when transactions commit.
    is_reproducible: bool,
    /// The journal's last user gave it up with an error.
    has_journal_error: bool,
    /// It was opened with that or the superblock's mark of errors, so its orphans cannot be trusted.
    had_errors: bool,
    /// The disk ends before the volume does. It is then only read.
    is_truncated: bool,
    /// The free blocks that only [upkeep](block_alloc::Purpose::Upkeep) may take.
    upkeep_blocks: u64,
    read_only_reason: Option<String>,
    step: Step,
    is_step_synchronous: bool,
    state: VolumeState,
    /// The last inode table that was looked up, and its group.
    recent_tables: [Option<(u32, BlockNo)>; 16],
    /// The blocks that no file may own, in order. Listed when first needed.
    system_zones: Vec<Run>,
    orphans: Orphans,
}

impl Ext {
    #[inline]
    fn block_bytes(&self) -> u64 {
        self.layout.block_bytes as u64
    }
}

/// What a cached block has been verified to be.
#[derive(Clone, Copy)]
enum Role {
    Descriptors = 1,
    BlockBitmap,
    InodeBitmap,
    ExtentNode,
    DirectoryLeaf,
    DirectoryIndex,
}

impl Role {
    /// For a block that an inode owns.
    #[inline]
    fn of(self, owner: &Inode) -> VerifiedAs {
        self.verified_as(u64::from(owner.raw.generation.get()) << 32 | u64::from(owner.ino.0))
    }

    /// `owner` tells apart the things that a block in this role can belong to.
    #[inline]
    fn verified_as(self, owner: u64) -> VerifiedAs {
        VerifiedAs(owner << 3 | self as u64)
    }
}
