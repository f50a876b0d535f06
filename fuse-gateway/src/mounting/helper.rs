//! fusermount3, the setuid program through which a user who is not root mounts and unmounts.

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use keelfs_base::{Errno, Error, Result};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

pub fn find() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders: Vec<_> =
        std::env::split_paths(&path).chain(["/usr/bin", "/bin"].map(PathBuf::from)).collect();
    let candidates = ["fusermount3", "fusermount"]
        .into_iter()
        .flat_map(|name| folders.iter().map(move |it| it.join(name)));
    candidates.filter(|it| it.is_absolute()).find(|it| it.is_file())
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.stdout(Stdio::null()).output()?;
    let said = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    if output.status.success() { Ok(()) } else { Err(Error::new(Errno::EPERM, said)) }
}

/// It opens the device, and passes it back over a socket.
#[allow(unsafe_code)]
pub fn mount(helper: &Path, directory: &Path, options: &str) -> Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new(helper);
    command.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    run(command.args(["-o", options, "--"]).arg(directory))?;
    drop(command);
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let into = &mut [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(ours.as_raw_fd(), into, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let passed = match message.cmsgs().map_err(|_| Errno::EMFILE)?.next() {
        Some(ControlMessageOwned::ScmRights(passed)) if passed.len() == 1 => passed[0],
        _ => return Err(Error::new(Errno::EPROTO, "fusermount3 passed no descriptor")),
    };
    // SAFETY: the kernel has just made this descriptor, and nothing else has it.
    Ok(unsafe { OwnedFd::from_raw_fd(passed) })
}

pub fn unmount(helper: &Path, directory: &Path, is_lazy: bool) -> Result<()> {
    let mut command = Command::new(helper);
    run(command
        .arg("-u")
        .args(is_lazy.then_some("-z"))
        .arg("--")
        .arg(directory)
        .stdin(Stdio::inherit()))
}
