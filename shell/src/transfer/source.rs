//! What a new image is filled from: a directory or an archive, which may be read twice.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::poll::{PollFd, PollFlags, poll};

use super::archive::{ArchiveReader, Interruptible};
use super::entry::Reader;
use super::host_reader::HostReader;
use super::job::{Job, Named, Result};
use super::measure::Measure;

/// How long a silent pipe can keep an interruption waiting.
const PATIENCE_MILLISECONDS: u16 = 100;

/// Gives up on a read now and then, so that [`Interruptible`] gets its turn.
struct Impatient<'a>(&'a File);

impl Read for Impatient<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PATIENCE_MILLISECONDS)? {
            0 => Err(io::ErrorKind::Interrupted.into()),
            _ => self.0.read(into),
        }
    }
}

enum Origin {
    Directory(PathBuf),
    /// `start` is where the archive begins. A pipe has none.
    Archive {
        file: File,
        start: Option<u64>,
    },
}

pub struct Source {
    name: Vec<u8>,
    origin: Origin,
    excluded: Vec<(u64, u64)>,
    measured_bytes: Option<u64>,
}

impl Source {
    /// `path` is a directory, an archive, or `-` for an archive on stdin.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path.as_os_str().as_bytes() {
            b"-" => (&b"stdin"[..], io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            name => (name, File::open(path)),
        };
        let mut file = file.named(name)?;
        let metadata = file.metadata().named(name)?;
        let origin = if metadata.is_dir() {
            // The dot follows a symlink to the directory.
            Origin::Directory(if path.is_symlink() { path.join(".") } else { path.into() })
        } else {
            let start = file.stream_position().ok().filter(|_| metadata.is_file());
            Origin::Archive { file, start }
        };
        Ok(Self { name: name.to_vec(), origin, excluded: Vec::new(), measured_bytes: None })
    }

    /// Leaves out a file of a directory: the image that is being built or replaced in it.
    pub fn exclude(&mut self, file: &Metadata) {
        self.excluded.push((file.dev(), file.ino()));
    }

    /// Reads through the source without copying it. A pipe is first saved to a temporary file.
    /// Entries that cannot be read are left for the copy to report.
    pub fn measure(&mut self, block_bytes: u64, interrupted: &dyn Fn() -> bool) -> Result<Measure> {
        let job = Job::silent(interrupted);
        if let Origin::Archive { file, start: start @ None } = &mut self.origin {
            let folder = std::env::temp_dir();
            let spooled = tempfile::tempfile_in(&folder).and_then(|mut spool| {
                io::copy(&mut Interruptible { job: &job, stream: Impatient(file) }, &mut spool)?;
                Ok(spool)
            });
            job.check_interrupt()?;
            let saving = [b"saving ", &self.name[..], b" in ", folder.as_os_str().as_bytes()];
            (*file, *start) = (spooled.named(&saving.concat())?, Some(0));
        }
        let measure = Measure::of(&mut *self.reader(&job)?, block_bytes);
        job.check_interrupt()?;
        let measure = measure?;
        self.measured_bytes = Some(measure.data_bytes);
        Ok(measure)
    }

    /// The length of a progress bar, if it is cheap to find.
    pub(super) fn total_bytes(&self, job: &Job) -> Option<u64> {
        self.measured_bytes.or_else(|| match &self.origin {
            Origin::Directory(path) => super::total_bytes(HostReader::new(job, path, b"")),
            Origin::Archive { .. } => None,
        })
    }

    pub(super) fn reader<'a>(&'a mut self, job: &'a Job<'a>) -> Result<Box<dyn Reader + 'a>> {
        match &mut self.origin {
            Origin::Directory(path) => {
                let mut reader = HostReader::new(job, path, b"");
                reader.excluded = &self.excluded;
                Ok(Box::new(reader))
            }
            Origin::Archive { file, start } => {
                if let Some(start) = *start {
                    file.seek(SeekFrom::Start(start)).named(&self.name)?;
                }
                Ok(Box::new(ArchiveReader::new(job, Impatient(file), &self.name)?))
            }
        }
    }
}
