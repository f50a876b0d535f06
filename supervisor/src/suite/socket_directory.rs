//! Where a new server makes its ipc-channel endpoint, a socket that has to be in the file system.
//!
//! The directory is held open, so that a mount on it or a very long path changes nothing.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use keelfs_base::Result;
use keelfs_base::temporary::{self, Folder, Prefer};

pub(super) struct SocketDirectory {
    directory: File,
    /// How this process reaches it.
    ours: PathBuf,
    /// How a server does, which has it as its stdout.
    theirs: PathBuf,
}

/// A private folder for one endpoint. It is the supervisor's, so that a server killed as it
/// starts leaves nothing behind.
pub(super) struct EndpointFolder {
    ours: Folder,
    pub theirs: PathBuf,
    endpoint: Option<PathBuf>,
}

impl EndpointFolder {
    /// Our name for what the server calls `endpoint`.
    pub fn find(&mut self, endpoint: &Path) -> io::Result<&Path> {
        let within = endpoint.strip_prefix(&self.theirs).map_err(io::Error::other)?;
        Ok(self.endpoint.insert(self.ours.path().join(within)))
    }
}

impl Drop for EndpointFolder {
    /// Listing a folder takes a descriptor, and there may be none.
    fn drop(&mut self) {
        if let Some(endpoint) = &self.endpoint {
            let _ = (fs::remove_file(endpoint), endpoint.parent().map(fs::remove_dir));
        }
    }
}

impl SocketDirectory {
    pub fn find() -> Result<Self> {
        temporary::first_usable(Prefer::Memory, Self::open)
    }

    fn open(path: &Path) -> io::Result<Self> {
        let directory = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        let (ours, theirs) = if keelfs_sandbox::has_proc() {
            (format!("/proc/self/fd/{}", directory.as_raw_fd()).into(), "/proc/self/fd/1".into())
        } else {
            let path = temporary::socket_place(path)?;
            // ipc-channel names an endpoint with a `String`.
            path.to_str().ok_or(ErrorKind::InvalidFilename)?;
            (path.clone(), path)
        };
        let opened = Self { directory, ours, theirs };
        // A full file system, or one without sockets, shows only when it is tried.
        let mut trial = opened.endpoint_folder()?;
        let inner = trial.ours.path().join("trial");
        fs::create_dir(&inner)?;
        let endpoint = trial.endpoint.insert(inner.join("socket"));
        fs::set_permissions(&inner, Permissions::from_mode(0o700))?;
        UnixListener::bind(endpoint)?;
        Ok(opened)
    }

    pub fn endpoint_folder(&self) -> io::Result<EndpointFolder> {
        let ours = Folder::new_in(&self.ours)?;
        let theirs = self.theirs.join(ours.path().file_name().unwrap_or_default());
        Ok(EndpointFolder { ours, theirs, endpoint: None })
    }
}

impl AsFd for SocketDirectory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}
