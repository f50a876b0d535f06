//! Reading a volume's structures, each verified on the way in. fs-server and `check` both read
//! through a [`Reader`], so they agree on what is damage. Each module adds one group of methods.

mod directories;
mod groups;
mod inodes;
mod map;
mod orphans;
mod xattrs;

use keelfs_base::{BlockNo, Run};

use crate::finding::Result;
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::superblock::Superblock;
pub use directories::MAX_LEVELS;
pub use orphans::{OrphanPlace, OrphanRecords};

/// Where the blocks come from. All but `read` are for a cache to do better.
pub trait BlockReader {
    /// Fails for a block outside the volume.
    fn read(&mut self, block: BlockNo) -> keelfs_base::Result<&[u8]>;

    /// A block that has passed `check` under the same key, which is never zero, need not again.
    fn read_verified(
        &mut self,
        block: BlockNo,
        _key: u64,
        check: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<&[u8]> {
        let bytes = self.read(block)?;
        check(bytes).map(|()| bytes)
    }

    /// Says that a run will be read soon.
    fn prefetch(&mut self, _: Run) -> keelfs_base::Result<()> {
        Ok(())
    }

    /// How many prefetched blocks can wait for their reader.
    fn prefetch_blocks(&self) -> u64 {
        0
    }

    /// Says that a run will not be read again.
    fn evict(&mut self, _: Run) {}
}

/// It remembers only what never changes while a volume is open.
pub struct Reader<B> {
    pub cache: B,
    pub layout: Layout,
    pub journal: Vec<Run>,
    /// The last inode table that was looked up, and its group.
    recent_tables: [Option<(u32, BlockNo)>; 16],
    /// The blocks that no file may own, in order. Listed when first needed.
    system_zones: Vec<Run>,
}

impl<B: BlockReader> Reader<B> {
    pub fn new(cache: B, layout: Layout, journal: Vec<Run>) -> Self {
        Self { cache, layout, journal, recent_tables: [None; 16], system_zones: Vec::new() }
    }

    #[inline]
    pub fn block_bytes(&self) -> u64 {
        self.layout.block_bytes as u64
    }

    pub fn superblock(&mut self) -> Result<Superblock> {
        let (block, offset) = self.layout.superblock_place();
        Ok(Superblock::parse(self.cache.read(block)?, offset)?)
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
    fn of(self, owner: &Inode) -> u64 {
        self.key(u64::from(owner.raw.generation.get()) << 32 | u64::from(owner.ino.0))
    }

    /// `owner` tells apart the things that a block in this role can belong to.
    #[inline]
    fn key(self, owner: u64) -> u64 {
        owner << 3 | self as u64
    }
}
