//! Copying the data of an image, or of any file of the host, into a new image.
//!
//! Moving the bytes is only half of the host's work. It must also send the new pages to its disk,
//! and free the old ones, which it would otherwise do when the old file goes. A second thread has
//! it do both along the way. So a large image does not fill the host's cache twice, either.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread::{Builder, JoinHandle};

use crossbeam_channel::{Sender, bounded};
use keelfs_base::{Errno, Error, Result};
use keelfs_ext4::resize::Progress;
use keelfs_image::{Disk, Extent, FileDisk, explain, unwritten_extents};
use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
use nix::fcntl::{FallocateFlags, fallocate, posix_fadvise};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, fstatfs};
use nix::unistd::{Whence, lseek};
use rustix::fs::copy_file_range;

/// How much is copied between two reports of progress.
const STEP_BYTES: u64 = 4 << 20;
/// Shorter copies are left to the last flush, which merges them.
const LONG_BYTES: u64 = 256 << 10;
/// Zeros are looked for in pieces of this size.
const ZERO_GRAIN_BYTES: usize = 64 << 10;
/// The copier waits if the second thread falls so far behind.
const WAITING_MAX_COPIES: usize = 16;

/// A long copy that has been made.
struct Made {
    from: i64,
    to: i64,
    len: i64,
}

pub struct Copier<'a> {
    old: &'a File,
    new: &'a File,
    /// ext4 takes blocks faster in bulk than page by page. A host that can share or compress
    /// blocks would only lose by it.
    allocates_first: bool,
    /// It only gives advice, so the copy can do without it.
    follower: Option<(Sender<Made>, JoinHandle<()>)>,
}

fn follow(old: &File, new: &File) -> io::Result<(Sender<Made>, JoinHandle<()>)> {
    let (old, new) = (old.try_clone()?, new.try_clone()?);
    let (sender, copies) = bounded(WAITING_MAX_COPIES);
    let thread = Builder::new().name("follower".into()).spawn(move || {
        for Made { from, to, len } in copies {
            // For dirty pages this starts the write-back. The last flush hears if that fails.
            let _ = posix_fadvise(&new, to, len, POSIX_FADV_DONTNEED);
            let _ = posix_fadvise(&old, from, len, POSIX_FADV_DONTNEED);
        }
    })?;
    Ok((sender, thread))
}

impl<'a> Copier<'a> {
    pub fn new(old: &'a File, new: &'a File) -> Self {
        let allocates_first = fstatfs(new).is_ok_and(|it| it.filesystem_type() == EXT4_SUPER_MAGIC);
        Self { old, new, allocates_first, follower: follow(old, new).ok() }
    }

    /// Copies a range that will not be read again. Its holes are not written, so the bytes that
    /// they land on must be zeros. What is mapped stays so. On a host that can share blocks,
    /// nothing is copied.
    pub fn copy(&self, from: u64, to: u64, len: u64, progress: Progress) -> Result<()> {
        let mut done = 0;
        while done < len {
            // Steps that are aligned in the new file let the host use its largest pages.
            let step = (STEP_BYTES - (to + done) % STEP_BYTES).min(len - done);
            self.copy_step(from + done..from + done + step, to + done).map_err(|error| {
                // A host that is full must not pass for a volume that is.
                let error = Error::from(error);
                Error::new(Errno::EIO, format_args!("cannot make a copy of it: {error}"))
            })?;
            progress(step)?;
            done += step;
        }
        Ok(())
    }

    fn copy_step(&self, from: Range<u64>, to: u64) -> io::Result<()> {
        // The journal of another partition may be one. This comes first, since an extent whose
        // pages are not yet on the host's disk is still called unwritten.
        for zeros in unwritten_extents(self.old, from.clone())? {
            let (start, len) = (to + (zeros.start - from.start), zeros.end - zeros.start);
            FileDisk::new(self.new.try_clone()?, start + len).zero(start, len)?;
        }
        let mut next = from.start;
        while next < from.end {
            let start = match lseek(self.old, next as i64, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                found => found.map_or(next, |start| start as u64).min(from.end),
            };
            let hole = lseek(self.old, start as i64, Whence::SeekHole);
            next = hole.map_or(from.end, |hole| hole as u64).min(from.end);
            self.copy_data(start, to + (start - from.start), next - start)?;
        }
        Ok(())
    }

    fn copy_data(&self, from: u64, to: u64, len: u64) -> io::Result<()> {
        if self.allocates_first && len >= LONG_BYTES {
            // If there is no room, the copy says so.
            let _ = fallocate(self.new, FallocateFlags::empty(), to as i64, len as i64);
        }
        let mut done = 0;
        while done < len {
            match self.copy_some(from + done, to + done, (len - done) as usize) {
                Ok(0) => return Err(io::Error::other("the image was truncated while in use")),
                Ok(copied) => done += copied as u64,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if let Some((follower, _)) = self.follower.as_ref().filter(|_| len >= LONG_BYTES) {
            let _ = follower.send(Made { from: from as i64, to: to as i64, len: len as i64 });
        }
        Ok(())
    }

    /// `io::copy` would first ask what the files are, which a confined process may not.
    fn copy_some(&self, from: u64, to: u64, len: usize) -> io::Result<usize> {
        let (mut source, mut target) = (from, to);
        match copy_file_range(self.old, Some(&mut source), self.new, Some(&mut target), len) {
            Ok(copied @ 1..) => Ok(copied),
            // A host refuses the call in many ways. A real failure comes again from the plain copy.
            _ => {
                let mut bytes = vec![0; len];
                let read = self.old.read_at(&mut bytes, from)?;
                self.new.write_all_at(&bytes[..read], to).map(|()| read)
            }
        }
    }
}

/// [`Copier::copy`] for an old image that is no file. It leaves out whatever reads as zeros.
pub fn copy_from_disk(
    old: &mut dyn Disk,
    from: Extent,
    new: &File,
    to: u64,
    progress: Progress,
) -> Result<()> {
    let (mut buffer, zeros) = (Vec::new(), vec![0; ZERO_GRAIN_BYTES]);
    let mut copy_step = |start: u64, end: u64| {
        let start = old.next_data(start).min(end);
        buffer.resize((end - start) as usize, 0);
        old.read_at(start, &mut buffer)?;
        let places = (to + (start - from.offset)..).step_by(ZERO_GRAIN_BYTES);
        let grains = buffer.chunks(ZERO_GRAIN_BYTES).zip(places);
        grains
            .filter(|(it, _)| !zeros.starts_with(it))
            .try_for_each(|(it, at)| new.write_all_at(it, at))
    };
    (from.offset..from.end()).step_by(STEP_BYTES as usize).try_for_each(|start| {
        let end = from.end().min(start + STEP_BYTES);
        copy_step(start, end).map_err(|error| explain("cannot make a copy of it", error))?;
        progress(end - start)
    })
}

impl Drop for Copier<'_> {
    /// The thread's descriptor holds the image's lock.
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.follower.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}
