//! The services of `keelfs torture --mount`.
//!
//! They are a `keelfs mount` of their own. A supervisor with files open on its own mount could
//! not start a gateway: the new process would close its copies, and wait for one.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use keelfs_sandbox::Program;
use keelfs_torture::{CACHE_BYTES, Services};
use libfs::Session;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const PAUSE: Duration = Duration::from_millis(2);

pub(super) struct MountedImage {
    child: RefCell<Child>,
    directory: PathBuf,
    socket: PathBuf,
    log: PathBuf,
}

impl MountedImage {
    /// The mount, its socket and its log go in `folder`.
    #[allow(unsafe_code)]
    pub fn start(image: &Path, folder: &Path) -> io::Result<Self> {
        let [directory, socket, log] = ["mount", "socket", "log"].map(|name| folder.join(name));
        fs::create_dir(&directory)?;
        let mut command = Command::new(Program::locate()?.path());
        command.arg0("keelfs").args(["mount", "--cache", &CACHE_BYTES.to_string(), "--socket"]);
        command.arg(&socket).arg("--").arg(image).arg(&directory);
        command.process_group(0).stderr(File::create(&log)?);
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)) };
        let this = Self { child: command.spawn()?.into(), directory, socket, log };
        while !this.socket.exists() {
            if let Some(status) = this.child.borrow_mut().try_wait()? {
                return Err(this.failure(status));
            }
            std::thread::sleep(PAUSE);
        }
        Ok(this)
    }

    fn failure(&self, status: ExitStatus) -> io::Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.lines().last().and_then(|line| line.strip_prefix("keelfs: "));
        io::Error::other(
            last.map_or_else(|| format!("keelfs mount ended ({status})"), str::to_owned),
        )
    }
}

impl Services for MountedImage {
    fn session(&self) -> io::Result<Session> {
        Session::options().host_paths(true).attach(&self.socket)
    }

    fn mount(&self) -> Option<&Path> {
        Some(&self.directory)
    }

    fn stop(&self) -> io::Result<()> {
        let mut child = self.child.borrow_mut();
        if child.try_wait()?.is_none() {
            kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM)?;
        }
        let status = child.wait()?;
        if status.success() { Ok(()) } else { Err(self.failure(status)) }
    }
}

impl Drop for MountedImage {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
