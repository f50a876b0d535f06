//! ext2, ext3 and ext4.
//!
//! `keelfs-ext4` knows the format, and reads it. Each module here adds one group of changes to
//! [`Ext`], and [`volume`] offers them as a [`Volume`](crate::volume::Volume).

mod block_alloc;
mod check;
mod data;
mod dir;
mod flags;
mod groups;
mod inline;
mod inode_alloc;
mod inodes;
mod lease;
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

use std::ops::{Deref, DerefMut};

use keelfs_base::Error;
use keelfs_block_server::Cache;
use keelfs_ext4::reader::Reader;

use crate::volume::{Step, VolumeState};
pub use open::ExtOpening;
use orphans::Orphans;
pub use summary::summarize_head;

pub struct Ext {
    reader: Reader<Cache>,
    /// False without a journal, and while a new image is being filled.
    is_journalled: bool,
    /// Allocation must not depend on when transactions commit.
    is_reproducible: bool,
    plants_shared_block: bool,
    /// The journal's last user gave it up with an error.
    has_journal_error: bool,
    /// It was opened with that or with the mark of errors, so its orphans cannot be trusted.
    had_errors: bool,
    /// Why a volume that is only read, and needs no replay, was opened without its journal.
    journal_damage: Option<Error>,
    /// It is never written, so a request can do without what only a change would need.
    is_read_only: bool,
    /// The disk ends before the volume does. It is then only read.
    is_truncated: bool,
    /// The free blocks that only [metadata](block_alloc::Purpose::Metadata) may take.
    metadata_reserve: u64,
    read_only_reason: Option<String>,
    step: Step,
    is_step_synchronous: bool,
    state: VolumeState,
    orphans: Orphans,
}

/// All reading goes through the reader, and every change through its cache.
impl Deref for Ext {
    type Target = Reader<Cache>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.reader
    }
}

impl DerefMut for Ext {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.reader
    }
}
