//! Where a new server makes its ipc-channel endpoint, which has to be in the file system.
//!
//! The place is held open, so that a mount on it or a very long path changes nothing.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};

use keelfs_wire::Result;
use tempfile::TempDir;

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
    pub ours: TempDir,
    pub theirs: PathBuf,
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
        let trial = venue.meeting()?;
        let inner = temporary::folder_in(trial.ours.path())?;
        std::os::unix::net::UnixListener::bind(inner.path().join("socket"))?;
        Ok(venue)
    }

    pub fn meeting(&self) -> io::Result<Meeting> {
        let ours = temporary::folder_in(&self.ours)?;
        Ok(Meeting { theirs: self.theirs.join(ours.path().file_name().unwrap_or_default()), ours })
    }
}

impl AsFd for Venue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.place.as_fd()
    }
}
