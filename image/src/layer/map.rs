//! Which sectors a layer has changed, and how: a sparse file with one byte for each sector.
//!
//! No two writers share a byte, so the drivers of several volumes need no lock.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use keelfs_base::Errno;
use nix::unistd::{Whence, lseek};

use crate::disk::pieces;
use crate::extent::Extent;
use crate::table::SECTOR_BYTES;

/// So much of the disk is looked at in one step of a walk over the changes.
pub(crate) const WINDOW_BYTES: u64 = 1 << 20;
/// Bounds the memory that one large discard takes.
const SET_MAX_SECTORS: u64 = 1 << 20;

/// What has become of a sector. The number is its byte in the map, where zero is no change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Written = 1,
    Zeroed = 2,
    Discarded = 3,
}

#[derive(Clone)]
pub(super) struct SectorMap(Arc<File>);

impl SectorMap {
    pub fn new(file: File) -> Self {
        Self(Arc::new(file))
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    /// `extent` is whole sectors.
    pub fn set(&self, extent: Extent, change: Change) -> io::Result<()> {
        let (first, count) = (extent.offset / SECTOR_BYTES, extent.len / SECTOR_BYTES);
        let bytes = vec![change as u8; count.min(SET_MAX_SECTORS) as usize];
        pieces(first, count, SET_MAX_SECTORS)
            .try_for_each(|(first, count)| self.0.write_all_at(&bytes[..count as usize], first))
    }

    /// Cuts `extent` into runs that have had the same change, or none.
    pub fn runs(&self, extent: Extent) -> io::Result<Vec<(Extent, Option<Change>)>> {
        let mut sector = extent.offset / SECTOR_BYTES;
        let mut bytes = vec![0; (extent.end().div_ceil(SECTOR_BYTES) - sector) as usize];
        self.read(sector, &mut bytes)?;
        let run = |same: &[u8]| {
            let start = (sector * SECTOR_BYTES).max(extent.offset);
            sector += same.len() as u64;
            let change = [Change::Written, Change::Zeroed, Change::Discarded]
                .into_iter()
                .find(|it| *it as u8 == same[0]);
            (Extent::between(start, (sector * SECTOR_BYTES).min(extent.end())), change)
        };
        Ok(bytes.chunk_by(|one, next| one == next).map(run).collect())
    }

    /// The first window that may have a change at `offset` or behind it.
    pub fn next_window(&self, offset: u64) -> Option<Extent> {
        let first = offset / SECTOR_BYTES;
        let sector = match lseek(&self.0, first as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => return None,
            found => found.map_or(first, |sector| sector as u64),
        };
        let start = sector.saturating_mul(SECTOR_BYTES);
        Some(Extent { offset: start - start % WINDOW_BYTES, len: WINDOW_BYTES })
    }

    /// The file ends with the last sector that has changed. The rest of `into` is left alone.
    fn read(&self, mut first: u64, mut into: &mut [u8]) -> io::Result<()> {
        while !into.is_empty() {
            match self.0.read_at(into, first) {
                Ok(0) => break,
                Ok(len) => (first, into) = (first + len as u64, &mut into[len..]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
