//! Reading a volume as the replay of its log will leave it, so that a resize can be refused before
//! anything has been written.

use keelfs_base::{BlockNo, Result};

use super::disk::SharedDisk;
use crate::jbd2::records::MAGIC;
use crate::jbd2::scan::LogDisk;
use crate::jbd2::{LoggedCopies, find_journal, read_logged};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::resize_marks;
use crate::raw::superblock::Superblock;

pub struct Replay {
    copies: LoggedCopies,
    block_bytes: u64,
}

struct Buffered<'a>(&'a SharedDisk<'a>, Vec<u8>);

impl LogDisk for Buffered<'_> {
    fn read_now(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        self.1.resize(len, 0);
        self.0.read(offset, &mut self.1).map(|()| &self.1[..])
    }
}

impl Replay {
    /// `home` is the superblock as it is on the disk.
    pub fn new(disk: &SharedDisk, home: &Superblock) -> Result<Self> {
        let (layout, disk) = (Layout::new(home)?, &mut Buffered(disk, Vec::new()));
        let (block_bytes, mut copies) = (layout.block_bytes, LoggedCopies::new());
        let offset = |block: BlockNo| block.0.saturating_mul(block_bytes as u64);
        let runs = match resize_marks::borrowed_log(home) {
            Some(runs) => runs,
            None if !layout.has(Features::NEEDS_RECOVERY) => Vec::new(),
            None => find_journal(home, &layout, &mut |block| {
                Ok(disk.read_now(offset(block), block_bytes)?.to_vec())
            })?,
        };
        read_logged(&runs, block_bytes, disk, &mut copies)?;
        Ok(Self { copies, block_bytes: block_bytes as u64 })
    }

    pub fn read(&self, disk: &SharedDisk, offset: u64, into: &mut [u8]) -> Result<()> {
        disk.read(offset, into)?;
        let end = offset + into.len() as u64;
        let blocks = BlockNo(offset / self.block_bytes)..BlockNo(end.div_ceil(self.block_bytes));
        for (home, (tag, at)) in self.copies.range(blocks) {
            let home = home.0 * self.block_bytes;
            let mut copy = vec![0; self.block_bytes as usize];
            disk.read(at.0 * self.block_bytes, &mut copy)?;
            if tag.escaped {
                copy[..MAGIC.len()].copy_from_slice(&MAGIC);
            }
            let (start, len) =
                (home.max(offset), (home + self.block_bytes).min(end) - home.max(offset));
            into[(start - offset) as usize..][..len as usize]
                .copy_from_slice(&copy[(start - home) as usize..][..len as usize]);
        }
        Ok(())
    }
}
