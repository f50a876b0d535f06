//! Where a new server makes its ipc-channel endpoint, which has to be in the file system.
//!
//! The place is held open, so that a mount on it or a very long path changes nothing.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use keelfs_base::Result;

use crate::{program, temporary};

/// Leaves room in a socket's address for our folder and for ipc-channel's.
const PLACE_MAX_BYTES: usize = 70;

pub(super) struct Venue {
    place: File,
    /// How this process reaches it.
    ours: PathBuf,
    /// How a server does, which has it as its stdout.
    theirs: PathBuf,
}

/// A private folder for one endpoint. It is the supervisor's, so that a server killed as it
/// starts leaves nothing behind.
pub(super) struct Meeting {
    ours: PathBuf,
    pub theirs: PathBuf,
    endpoint: Option<PathBuf>,
}

impl Meeting {
    /// Our name for what the server calls `endpoint`.
    pub fn find(&mut self, endpoint: &Path) -> io::Result<&Path> {
        let within = endpoint.strip_prefix(&self.theirs).map_err(io::Error::other)?;
        Ok(self.endpoint.insert(self.ours.join(within)))
    }
}

impl Drop for Meeting {
    /// Listing a folder takes a descriptor, and there may be none.
    fn drop(&mut self) {
        if let Some(endpoint) = &self.endpoint {
            let _ = (fs::remove_file(endpoint), endpoint.parent().map(fs::remove_dir));
        }
        let _ = fs::remove_dir(&self.ours).or_else(|_| fs::remove_dir_all(&self.ours));
    }
}

impl Venue {
    /// Memory is preferred: on a busy disk, making a folder can take longer than the rest of a
    /// restart.
    pub fn find() -> Result<Self> {
        let mut places = vec!["/dev/shm".into(), std::env::temp_dir(), "/tmp".into()];
        places.dedup();
        places.extend(std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from));
        places.push("/var/tmp".into());
        temporary::first_usable(places, Self::open)
    }

    fn open(path: &Path) -> io::Result<Self> {
        let place = nix::fcntl::open(
            path,
            nix::fcntl::OFlag::O_DIRECTORY | nix::fcntl::OFlag::O_CLOEXEC,
            nix::sys::stat::Mode::empty(),
        )?;
        let (ours, theirs) = if program::has_proc() {
            (format!("/proc/self/fd/{}", place.as_raw_fd()).into(), "/proc/self/fd/1".into())
        } else {
            let path = path.canonicalize()?;
            path.to_str()
                .filter(|it| it.len() <= PLACE_MAX_BYTES)
                .ok_or(ErrorKind::InvalidFilename)?;
            (path.clone(), path)
        };
        let venue = Self { place: place.into(), ours, theirs };
        // A full file system, or one without sockets, shows only when it is tried.
        let mut trial = venue.meeting()?;
        let inner = temporary::folder_in(&trial.ours)?.keep();
        std::os::unix::net::UnixListener::bind(trial.endpoint.insert(inner.join("socket")))?;
        Ok(venue)
    }

    pub fn meeting(&self) -> io::Result<Meeting> {
        let ours = temporary::folder_in(&self.ours)?.keep();
        let theirs = self.theirs.join(ours.file_name().unwrap_or_default());
        Ok(Meeting { ours, theirs, endpoint: None })
    }
}

impl AsFd for Venue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.place.as_fd()
    }
}
