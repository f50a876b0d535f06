//! Keeps a stream for a second reading, in a file that has no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::statvfs::fstatvfs;

use super::slice::Slice;

pub struct Spool {
    file: Arc<File>,
    end: u64,
    max_bytes: u64,
}

impl Spool {
    /// For what cannot be read again in any other way.
    pub fn needed(folder: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(folder)?.into(), end: 0, max_bytes: u64::MAX })
    }

    /// For what can be done without. It leaves two thirds of the free space to the image, and
    /// never meets `ulimit -f`, which would end a program that does not ignore SIGXFSZ.
    pub fn optional(folder: &Path) -> Option<Self> {
        use nix::sys::resource::{Resource, getrlimit};
        let spool = Self::needed(folder).ok()?;
        let volume = fstatvfs(&spool.file).ok()?;
        let free_bytes =
            (volume.blocks_available() as u64).saturating_mul(volume.fragment_size() as _);
        let max_bytes = (free_bytes / 3).min(getrlimit(Resource::RLIMIT_FSIZE).ok()?.0 as _);
        Some(Self { max_bytes, ..spool })
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let end = self.end + bytes.len() as u64;
        if end > self.max_bytes {
            return Err(Errno::ENOSPC.into());
        }
        self.file.write_all_at(bytes, self.end).map(|()| self.end = end)
    }

    /// Gives back the space from `start` on.
    pub fn cut(&mut self, start: u64) {
        self.end = start;
        let _ = self.file.set_len(start);
    }

    pub fn since(&self, start: u64) -> Slice {
        Slice::new(self.file.clone(), start..self.end)
    }
}

impl io::Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
