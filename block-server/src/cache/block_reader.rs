//! The cache as the source of blocks for ext4's reader.

use keelfs_base::{BlockNo, Result, Run};
use keelfs_ext4::finding;
use keelfs_ext4::reader::BlockReader;

use super::{Cache, VerifiedAs};

impl BlockReader for Cache {
    #[inline]
    fn read(&mut self, block: BlockNo) -> Result<&[u8]> {
        Cache::read(self, block)
    }

    #[inline]
    fn read_verified(
        &mut self,
        block: BlockNo,
        key: u64,
        check: impl FnOnce(&[u8]) -> finding::Result<()>,
    ) -> finding::Result<&[u8]> {
        self.read_checked(block, VerifiedAs(key), check)
    }

    fn prefetch(&mut self, run: Run) -> Result<()> {
        Cache::prefetch(self, run)
    }

    fn prefetch_blocks(&self) -> u64 {
        Cache::prefetch_blocks(self)
    }

    fn evict(&mut self, run: Run) {
        Cache::evict(self, run);
    }
}
