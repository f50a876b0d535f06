//! Where a file of the host has data, whatever is in the page cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use keelfs_image::{lacks_extents, unwritten_extents};
use nix::sys::stat::FileStat;
use nix::unistd::{Whence, lseek};

use crate::entry::{self, CHUNK_BYTES, RUNS_MAX};
use crate::stream::disk::is_zeros;

const BLOCK_BYTES: usize = 4096;

/// A file that is all reserved, as one for swap may be, has none. It may move the file's position.
pub fn has_holes(file: &File, stat: &FileStat) -> bool {
    let size = stat.st_size as u64;
    // The count includes the blocks of the file's map, which can hide a small hole.
    (stat.st_blocks as u64).saturating_mul(512) < size
        || size > BLOCK_BYTES as u64
            && lseek(file, 0, Whence::SeekHole).is_ok_and(|hole| hole < stat.st_size)
            && lacks_extents(file, size).unwrap_or(false)
}

/// Moves the file's position. `None` if its file system cannot find holes.
pub fn find_runs(file: &File, size: u64) -> Option<Vec<Range<u64>>> {
    let seek = |offset, to_hole| {
        let whence = if to_hole { Whence::SeekHole } else { Whence::SeekData };
        Ok(lseek(file, offset as i64, whence)? as u64)
    };
    let runs = entry::find_runs(size, seek).ok()?;
    Some(without_unwritten(file, size, &runs).ok().flatten().unwrap_or(runs))
}

/// `SEEK_DATA` calls an unwritten extent a hole only while none of it is cached. `None` if the file
/// has no such extent, or too many.
fn without_unwritten(
    file: &File,
    size: u64,
    runs: &[Range<u64>],
) -> io::Result<Option<Vec<Range<u64>>>> {
    if runs.is_empty() || unwritten_extents(file, 0..size)?.is_empty() {
        return Ok(None);
    }
    // An extent stays unwritten until new data has reached the disk. Not every file system passes
    // the sync on, so only what reads as zeros is left out.
    let _ = file.sync_data();
    let (mut kept, mut buffer) = (Vec::new(), vec![0; CHUNK_BYTES as usize]);
    for run in runs {
        let mut start = run.start;
        for mut extent in unwritten_extents(file, run.clone())? {
            while let Some(chunk) = entry::take_chunk(&mut extent) {
                let bytes = &mut buffer[..(chunk.end - chunk.start) as usize];
                file.read_exact_at(bytes, chunk.start)?;
                let blocks = chunk.step_by(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES));
                for (offset, zeros) in blocks.filter(|(_, block)| is_zeros(block)) {
                    kept.extend((start < offset).then_some(start..offset));
                    start = offset + zeros.len() as u64;
                }
            }
        }
        kept.extend((start < run.end).then_some(start..run.end));
    }
    Ok((kept.len() <= RUNS_MAX).then_some(kept))
}
