//! Where a pass sends the blocks of the new volume.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Errno, Result, Run};

use super::disk::SharedDisk;
use super::found::OldVolume;
use crate::run_set::RunSet;

/// Bounds the memory that a transaction takes.
const TRANSACTION_MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The volume changes where it is, in one transaction.
    InPlace,
    /// A copy is made, on a disk that holds only zeros.
    Rebuild,
}

pub struct Output<'a> {
    found: &'a OldVolume<'a>,
    pub route: Route,
    /// `None` in a dry run, which writes nothing.
    disk: Option<&'a SharedDisk<'a>>,
    /// In place: the new contents of blocks that the old volume uses.
    pub transaction: BTreeMap<BlockNo, Vec<u8>>,
    /// In a rebuild: the blocks that have been put, which no copy may overwrite.
    rebuilt: RunSet,
    /// The bytes that are copied and zeroed.
    pub work_bytes: u64,
}

impl<'a> Output<'a> {
    pub fn new(found: &'a OldVolume<'a>, route: Route, disk: Option<&'a SharedDisk<'a>>) -> Self {
        let (transaction, rebuilt) = Default::default();
        Self { found, route, disk, transaction, rebuilt, work_bytes: 0 }
    }

    /// Whether the contents of blocks matter, and not only the room that they take.
    pub fn wants_contents(&self) -> bool {
        self.disk.is_some() || self.route == Route::InPlace
    }

    /// Whether writing to this block at once leaves the old volume whole.
    pub fn is_writable(&self, block: BlockNo) -> bool {
        self.route == Route::Rebuild || !self.found.used.overlaps(Run::new(block, 1))
    }

    /// `bytes` are whole blocks.
    pub fn put(&mut self, start: BlockNo, bytes: &[u8]) -> Result<()> {
        let block_bytes = self.found.layout.block_bytes;
        let run = Run::new(start, (bytes.len() / block_bytes) as u64);
        if self.route == Route::Rebuild && self.disk.is_some() {
            self.rebuilt.insert(run);
        }
        if self.route == Route::Rebuild || !self.found.used.overlaps(run) {
            return self.disk.map_or(Ok(()), |it| it.write(self.found.offset(start), bytes));
        }
        for (block, bytes) in (start.0..).map(BlockNo).zip(bytes.chunks(block_bytes)) {
            if self.is_writable(block) {
                self.put(block, bytes)?;
            } else if self.found.block(block)? != bytes {
                self.transaction.insert(block, bytes.to_vec());
            }
        }
        match self.transaction.len() * block_bytes {
            ..=TRANSACTION_MAX_BYTES => Ok(()),
            _ => Err(Errno::ENOSPC.into()),
        }
    }

    /// The new place is [writable](Self::is_writable).
    pub fn copy(&mut self, from: Run, to: BlockNo) -> Result<()> {
        self.work_bytes += self.found.offset(BlockNo(from.len));
        let Some(disk) = self.disk else { return Ok(()) };
        let (place, mut next) = (Run::new(to, from.len), to);
        for skipped in self.rebuilt.within(place).chain([Run::new(place.end(), 0)]) {
            let part = [from.start + (next.0 - to.0), next, BlockNo(skipped.start.0 - next.0)];
            let [from, to, len] = part.map(|it| self.found.offset(it));
            disk.copy(from, to, len)?;
            next = skipped.end();
        }
        Ok(())
    }

    /// For zeros that will be read, so also in a new file, whose holes would not be flashed. The
    /// run is [writable](Self::is_writable), and has not been written yet.
    pub fn zero(&mut self, run: Run) -> Result<()> {
        let [offset, len] = [run.start, BlockNo(run.len)].map(|it| self.found.offset(it));
        self.work_bytes += len;
        self.disk.map_or(Ok(()), |disk| disk.zero(offset, len))
    }
}
