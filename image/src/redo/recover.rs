//! Settling a change that was cut short, from the redo file that it left.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keelfs_base::{Errno, Error, Result, printable};
use nix::unistd::geteuid;

use super::record::{Record, RedoFile, Sector, checksum};
use super::{Step, find, remove, run_from};
use crate::disk::Disk;
use crate::table::SECTOR_BYTES;

/// A redo file that fits its image.
pub struct Recovery {
    redo: RedoFile,
    path: PathBuf,
    /// `None` if no volume was marked yet, so that the image is the old one.
    next: Option<Step>,
}

/// Looks for the redo file of the image at `image`, and holds it against `disk`. It writes nothing.
pub fn recover(image: &Path, disk: &mut dyn Disk) -> Result<Option<Recovery>> {
    let Some(path) = find(image) else { return Ok(None) };
    let mut examine = || {
        let redo = RedoFile::open(open_trusted(&path, image)?)?;
        Result::Ok((next_step(&redo, disk)?, redo))
    };
    match examine() {
        Ok((next, redo)) => Ok(Some(Recovery { redo, path, next })),
        Err(error) => Err(Error::new(
            error.errno(),
            format_args!(
                "a change to it was cut short, and cannot be finished: {error}; to use the image \
                 as it is, move {} away, and check every volume",
                printable(&path)
            ),
        )),
    }
}

/// In a shared folder, anyone could leave a file of that name, and so write to the image.
fn open_trusted(path: &Path, image: &Path) -> Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags).open(path);
    let file = file.map_err(|error| Error::from(error).about("cannot open the redo file"))?;
    let found = file.metadata()?;
    if !found.is_file() {
        return Err(Error::invalid("the redo file is not a regular file"));
    }
    if ![0, geteuid().as_raw(), image.metadata()?.uid()].contains(&found.uid()) {
        let cause =
            format_args!("the redo file belongs to user {}, who can finish it", found.uid());
        return Err(Error::new(Errno::EPERM, cause));
    }
    Ok(file)
}

fn changed() -> Error {
    Error::new(Errno::ESTALE, "something else has changed the image since")
}

fn next_step(redo: &RedoFile, disk: &mut dyn Disk) -> Result<Option<Step>> {
    if redo.disk_bytes != disk.size() {
        return Err(changed());
    }
    let (mut is_all_old, mut is_all_new, mut is_as_expected) = (true, true, true);
    let mut found = Vec::new();
    redo.for_each(|record| {
        match record {
            Record::Write { offset, old, bytes } => {
                found.resize(bytes.len(), 0);
                disk.read_with_retries(offset, &mut found)?;
                let [found, new] = [&found, bytes].map(|it| it.chunks(SECTOR_BYTES as usize));
                for ((found, new), old) in found.zip(new).zip(old) {
                    let (is_old, is_new) = (checksum(found) == *old, found == new);
                    is_all_old &= is_old;
                    is_all_new &= is_new;
                    is_as_expected &= is_old || is_new;
                }
            }
            Record::Expect { extent, checksum: expected } => {
                found.resize(extent.len as usize, 0);
                disk.read_with_retries(extent.offset, &mut found)?;
                is_as_expected &= checksum(&found) == expected;
            }
            Record::Mark(_) | Record::Zero(_) | Record::Discard(_) => {}
        }
        Ok(())
    })?;

    let mut marks = Vec::new();
    for mark in redo.marks() {
        let mut sector: Sector = [0; _];
        disk.read_with_retries(mark.offset, &mut sector)?;
        marks.push([mark.old, mark.marked, mark.new].map(|it| it == sector));
    }
    let all = |holds: fn(bool, bool, bool) -> bool| {
        marks.iter().all(|&[old, marked, new]| holds(old, marked, new))
    };
    let is_marked = all(|_, marked, _| marked);
    match () {
        // If no mark and no write changes anything, some of the zeros may have been written.
        () if is_all_old && all(|old, _, _| old) && !(is_marked && is_all_new) => Ok(None),
        () if !is_as_expected => Err(changed()),
        () if is_marked => Ok(Some(Step::Play)),
        () if is_all_old && all(|old, marked, _| old || marked) => Ok(Some(Step::Mark)),
        () if is_all_new && all(|_, marked, new| marked || new) => Ok(Some(Step::Unmark)),
        () => Err(changed()),
    }
}

impl Recovery {
    /// Whether the image is the old one, and stays so.
    pub fn is_void(&self) -> bool {
        self.next.is_none()
    }

    /// Makes `disk` whole, and leaves the redo file. A reader does this to a layer.
    pub fn play(&self, disk: &mut dyn Disk) -> Result<()> {
        // After a kill, the marks that were seen may not be durable.
        disk.flush()?;
        self.next.map_or(Ok(()), |step| run_from(step, &self.redo, disk, &|_| {}))
    }

    /// Makes the image whole, and removes the redo file.
    pub fn finish(self, disk: &mut dyn Disk) -> Result<()> {
        self.play(disk).map_err(|it| it.about("cannot finish a change that was cut short"))?;
        let cannot = format_args!("cannot remove {}", printable(&self.path));
        remove(&self.path).map_err(|error| Error::from(error).about(cannot))
    }
}
