//! Where a file of the host has data, whatever is in the page cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use keelfs_image::unwritten_extents;
use nix::unistd::{Whence, lseek};

use crate::entry::{self, CHUNK_BYTES, RUNS_MAX};
use crate::stream::disk::is_zeros;

/// Moves the file's position. `None` if its file system cannot find holes.
pub fn find_runs(file: &File, size: u64) -> Option<Vec<Range<u64>>> {
    let seek = |offset, to_hole| {
        let whence = if to_hole { Whence::SeekHole } else { Whence::SeekData };
        Ok(lseek(file, offset as i64, whence)? as u64)
    };
    let runs = entry::find_runs(size, seek).ok()?;
    let trimmed = without_unwritten(file, size, &runs).ok().flatten();
    Some(trimmed.filter(|it| it.len() <= RUNS_MAX).unwrap_or(runs))
}

/// `SEEK_DATA` calls an unwritten extent a hole only while none of it is cached. `None` if the file
/// has no such extent.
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
        for extent in unwritten_extents(file, run.clone())? {
            if !extent.is_empty() && has_only_zeros(file, extent.clone(), &mut buffer)? {
                kept.push(start..extent.start);
                start = extent.end;
            }
        }
        kept.push(start..run.end);
    }
    kept.retain(|run| !run.is_empty());
    Ok(Some(kept))
}

fn has_only_zeros(file: &File, mut range: Range<u64>, buffer: &mut [u8]) -> io::Result<bool> {
    while let Some(chunk) = entry::take_chunk(&mut range) {
        let bytes = &mut buffer[..(chunk.end - chunk.start) as usize];
        file.read_exact_at(bytes, chunk.start)?;
        if !is_zeros(bytes) {
            return Ok(false);
        }
    }
    Ok(true)
}
