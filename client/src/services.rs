//! Running `keelfs serve` as a child, for a session that starts its own services.
//!
//! The child stops when its stdin closes, so it also shuts down cleanly if we are killed.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use keelfs_base::temporary::{Folder, Prefer};
use keelfs_base::{Errno, Error};

/// Starting takes a few milliseconds, unless a journal must be replayed. The pause between
/// looks for the socket grows from the first of these to the second.
const PAUSE_MIN: Duration = Duration::from_micros(250);
const PAUSE_MAX: Duration = Duration::from_millis(20);
/// The reason for a failure is in the last lines of the log.
const LOG_TAIL_BYTES: u64 = 4096;
/// What an atomic session writes to the child's stdin, to have its changes applied.
pub const COMMIT_LINE: &[u8] = b"commit\n";

pub(crate) struct Services {
    child: Child,
    /// The child's stderr. A pipe would fill, with nobody to read it.
    log: File,
    pub socket: PathBuf,
    _folder: Folder,
}

impl Services {
    /// Completes `serve`, a command with its options, and waits until it is ready.
    pub fn start(mut serve: Command, image: &Path) -> io::Result<Self> {
        let folder = Folder::for_socket(Prefer::Tmpdir)?;
        let log = tempfile::tempfile_in(folder.path())?;
        let socket = folder.path().join("socket");
        serve.arg("--socket").arg(&socket).args(["--exit-with-stdin", "--"]).arg(image);
        // Ctrl-C on the terminal is for the program to handle, with its files still working.
        serve
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?);
        let child = serve.spawn().map_err(|error| {
            let program = serve.get_program().display();
            Error::new(
                Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL)),
                format!("cannot run {program}: {error}; install keelfs, or set KEELFS to its path"),
            )
        })?;
        let mut services = Self { child, log, socket, _folder: folder };
        let start = Instant::now();
        while !services.socket.exists() {
            if let Some(status) = services.child.try_wait()? {
                return Err(services.failure(status, likely_errno(image)).into());
            }
            std::thread::sleep((start.elapsed() / 16).clamp(PAUSE_MIN, PAUSE_MAX));
        }
        Ok(services)
    }

    /// Makes a [`Self::stop`] apply the changes of an atomic session. Other services ignore it.
    pub fn ask_to_commit(&mut self) {
        // If the child has ended, `stop` says why.
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            self.child.stdin.iter_mut().for_each(|stdin| drop(stdin.write_all(COMMIT_LINE)));
        }
    }

    /// Returns once the image is clean and unlocked.
    pub fn stop(&mut self) -> io::Result<()> {
        drop(self.child.stdin.take());
        let status = self.child.wait()?;
        if status.success() { Ok(()) } else { Err(self.failure(status, Errno::EIO).into()) }
    }

    /// For services that only read, and are busy with something that nobody wants any more.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
    }

    fn failure(&self, status: ExitStatus, errno: Errno) -> Error {
        let len = self.log.metadata().map_or(0, |metadata| metadata.len());
        let mut tail = vec![0; len.min(LOG_TAIL_BYTES) as usize];
        let read = self.log.read_exact_at(&mut tail, len.saturating_sub(LOG_TAIL_BYTES));
        let text = String::from_utf8_lossy(&tail);
        if read.is_ok() && status.code().is_some() && !text.trim().is_empty() {
            Error::new(errno, text.trim())
        } else {
            Error::new(errno, format!("keelfs serve ended early ({status})"))
        }
    }
}

/// The child's message has no errno, but a program may want to know that the image is missing.
fn likely_errno(image: &Path) -> Errno {
    let is_uri = image.to_string_lossy().contains("://");
    let errno = image.metadata().err().and_then(|error| error.raw_os_error());
    errno.filter(|_| !is_uri).map_or(Errno::EIO, Errno::from_raw)
}

impl Drop for Services {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
