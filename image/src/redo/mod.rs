//! Applying a layer to its image, so that a kill or a power cut leaves the old image or the new.
//!
//! | Step | Then the image is |
//! |---|---|
//! | 1. Write the redo file, which has no name yet | Untouched |
//! | 2. Copy what lands in blocks that the old volumes count as free, and flush | Old |
//! | 3. Make the redo file durable, and give it its name | Old |
//! | 4. Mark each volume as not clean, and flush | New, once the redo file is played |
//! | 5. Play the redo file, and flush | The same |
//! | 6. Unmark the volumes, and flush | New |
//! | 7. Remove the redo file | New |
//!
//! Whoever opens the image next and finds a redo file sees from the image's own sectors how far
//! this got, and runs the same steps from there. Sectors that fit no step are another program's
//! work, and then nothing is written. `docs/atomic.md` describes the file.

mod prepare;
mod record;
mod recover;

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use keelfs_base::{Error, Result};
pub use prepare::Prepared;
use record::{Record, RedoFile};
pub use recover::{Recovery, recover};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, explain};
use crate::extent::Extent;
use crate::replace::REDO_ENDING;
use crate::table::SECTOR_BYTES;

/// Hears how many more bytes have been copied.
pub type Progress<'a> = &'a dyn Fn(u64);

/// A sector that tells other programs not to trust a volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub offset: u64,
    /// What it holds while the change is applied.
    pub sector: Vec<u8>,
}

/// What the formats know about applying a change to their volumes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    /// Each is durable before the next is written.
    pub marks: Vec<Mark>,
    /// Another program that changes a volume cannot help changing these, or a mark.
    pub witnesses: Vec<Extent>,
    /// Nothing in the old volumes depends on these.
    pub free: Vec<Extent>,
}

impl Plan {
    /// Adds the plan of the volume at `volume`, whose offsets count from its own start. It comes
    /// from a process that has parsed the volume, so it must keep within it.
    pub fn add(&mut self, mut plan: Self, volume: Extent) -> Result<()> {
        let place = |offset: &mut u64, len: u64| {
            let is_inside = Extent { offset: *offset, len }.end() <= volume.len;
            *offset = offset.saturating_add(volume.offset);
            is_inside && offset.is_multiple_of(SECTOR_BYTES) && len.is_multiple_of(SECTOR_BYTES)
        };
        let mut extents = plan.witnesses.iter_mut().chain(&mut plan.free);
        let is_sector = |mark: &Mark| mark.sector.len() as u64 == SECTOR_BYTES;
        if !extents.all(|it| place(&mut it.offset, it.len))
            || !plan.marks.iter_mut().all(|it| is_sector(it) && place(&mut it.offset, SECTOR_BYTES))
        {
            return Err(Error::corrupt("a volume's tables lie outside its partition"));
        }
        self.marks.extend(plan.marks);
        self.witnesses.extend(plan.witnesses);
        self.free.extend(plan.free);
        Ok(())
    }
}

/// Where the redo file of this image is: beside the file itself, whichever symlink leads there.
pub fn path_for(image: &Path) -> io::Result<PathBuf> {
    let mut path = OsString::from(image.canonicalize()?);
    path.push(REDO_ENDING);
    Ok(path.into())
}

/// The redo file of this image, if it has one.
pub fn find(image: &Path) -> Option<PathBuf> {
    path_for(image).ok().filter(|it| it.symlink_metadata().is_ok())
}

/// The first of the steps from 4 to 6 that is still to be done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Mark,
    Play,
    Unmark,
}

fn cannot_write(error: io::Error) -> Error {
    explain("cannot write it", error)
}

fn run_from(step: Step, redo: &RedoFile, disk: &mut dyn Disk, progress: Progress) -> Result<()> {
    let written = |outcome: io::Result<()>| outcome.map_err(cannot_write);
    let marks = redo.marks();
    if step <= Step::Mark {
        for mark in marks {
            written(disk.write_at(mark.offset, &mark.marked).and_then(|()| disk.flush()))?;
        }
    }
    if step <= Step::Play {
        let mut has_zeros = false;
        redo.for_each(|record| {
            has_zeros |= matches!(record, Record::Zero(_) | Record::Discard(_));
            let Record::Write { offset, bytes, .. } = record else { return Ok(()) };
            progress(bytes.len() as u64);
            written(disk.write_at(offset, bytes))
        })?;
        // These have no checksums of what they replace, so they must not be the first sign of work.
        if has_zeros {
            written(disk.flush())?;
            redo.for_each(|record| match record {
                Record::Zero(extent) => written(disk.zero(extent.offset, extent.len)),
                Record::Discard(extent) => written(disk.discard(extent.offset, extent.len)),
                _ => Ok(()),
            })?;
        }
    }
    // After a kill, the last run's writes may still be in the host's cache.
    written(disk.flush())?;
    written(marks.iter().try_for_each(|mark| disk.write_at(mark.offset, &mark.new)))?;
    written(disk.flush())
}

/// Step 7. If the name came back after a power cut, it would stop an image that had moved on.
fn remove(path: &Path) -> io::Result<()> {
    std::fs::remove_file(path)?;
    // A directory that may be written but not read cannot be synced.
    path.parent().and_then(|it| File::open(it).ok()).map_or(Ok(()), |folder| folder.sync_all())
}
