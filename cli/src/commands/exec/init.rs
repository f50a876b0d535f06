//! The first process of the program's namespace: it starts the program, passes signals on to it,
//! and reaps its orphans.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use keelfs_base::{Error, Result, about, printable, socket};
use keelfs_supervisor::name_limit;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::WaitStatus;
use nix::unistd::{Pid, getpid, setpgid, tcsetpgrp};

use super::messages::{Order, Plan, Report};
use super::root::mount_proc;
use crate::process::streams::complain;

/// As a shell reports them.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const SIGNALLED: u8 = 128;
/// Root's programs, which a user's `PATH` lacks and dpkg insists on.
const ROOT_PATH: [&str; 6] =
    ["/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"];

pub(super) fn status_of(status: WaitStatus) -> Option<u8> {
    match status {
        WaitStatus::Exited(_, code) => Some(code as u8),
        WaitStatus::Signaled(_, signal, _) => Some(SIGNALLED + signal as u8),
        _ => None,
    }
}

/// Returns the program's status. Every signal is blocked.
pub(super) fn run(plan: &Plan, proc: Option<&Path>, supervisor: &UnixStream) -> u8 {
    supervise(plan, proc, supervisor).unwrap_or_else(|error| {
        complain(name_limit(error));
        1
    })
}

fn supervise(plan: &Plan, proc: Option<&Path>, supervisor: &UnixStream) -> Result<u8> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    if let Some(Err(errno)) = proc.map(mount_proc).filter(|_| plan.changes_root) {
        return Err(about("cannot provide /proc", errno));
    }
    if plan.takes_terminal {
        setpgid(getpid(), getpid()).and_then(|()| tcsetpgrp(io::stdin(), getpid()))?;
    }
    let deaths = SignalFd::with_flags(
        &Signal::SIGCHLD.into(),
        SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
    )?;
    let program = match command(plan).spawn() {
        Ok(child) => Pid::from_raw(child.id() as i32),
        Err(error) => {
            let status = if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
            let place = if plan.changes_root { " in the image" } else { "" };
            let name = printable(plan.command[0].as_ref());
            complain(name_limit(about(
                format_args!("cannot run {name}{place}"),
                Error::from(error),
            )));
            return Ok(status);
        }
    };
    loop {
        let mut sources =
            [deaths.as_fd(), supervisor.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        let _ = poll(&mut sources, None::<u16>);
        while deaths.read_signal()?.is_some() {}
        while let Some((_, status)) = std::iter::from_fn(reap).find(|it| it.0 == program) {
            let signalled = || status.signal().map(|number| i32::from(SIGNALLED) + number);
            match status.code().or_else(signalled) {
                Some(status) => return Ok(status as u8),
                None if plan.takes_terminal => {
                    socket::send(supervisor, &Result::Ok(Report::Stopped), &[])?
                }
                None => {}
            }
        }
        if sources[1].any() == Some(true) {
            match socket::receive(supervisor) {
                Ok((Order::Signal(number), _)) if number != libc::SIGKILL => {
                    let _ = kill(program, Signal::try_from(number)?);
                }
                _ => return Ok(SIGNALLED + Signal::SIGKILL as u8),
            }
        }
    }
}

/// A child that has ended or stopped. nix's `waitpid` loses the number of a real-time signal.
#[allow(unsafe_code)]
fn reap() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the kernel writes one `int`.
    let child = unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::WUNTRACED) };
    (child > 0).then(|| (Pid::from_raw(child), ExitStatus::from_raw(status)))
}

#[allow(unsafe_code)]
fn command(plan: &Plan) -> Command {
    let mut command = Command::new(locate(plan));
    command.arg0(&plan.command[0]).args(&plan.command[1..]).current_dir(&plan.folder);
    command.env("PWD", &plan.folder);
    if let Ok(before) = std::env::current_dir() {
        command.env("OLDPWD", before);
    }
    let changes_root = plan.changes_root;
    if changes_root {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut path: Vec<PathBuf> =
            std::env::split_paths(&path).filter(|it| it.is_absolute()).collect();
        path.extend(Vec::from_iter(
            ROOT_PATH.map(PathBuf::from).into_iter().filter(|it| !path.contains(it)),
        ));
        command.env("PATH", std::env::join_paths(path).unwrap_or_default());
        // These name places of the host.
        command.env("PWD", "/").env("HOME", "/root").env_remove("OLDPWD").env_remove("TMPDIR");
    }
    let enter = move || {
        if changes_root {
            nix::unistd::chroot(".")?;
        }
        // SAFETY: the default action runs no code of ours.
        unsafe { signal(Signal::SIGXFSZ, SigHandler::SigDfl) }?;
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(enter) };
    command
}

/// A relative path such as `./build.sh` means the host's file, if there is one and the image has none.
fn locate(plan: &Plan) -> OsString {
    let name = Path::new(&plan.command[0]);
    let is_the_host_s = !plan.changes_root
        && name.as_os_str().as_encoded_bytes().contains(&b'/')
        && name.is_file()
        && !plan.folder.join(name).exists();
    std::path::absolute(name).ok().filter(|_| is_the_host_s).map_or(name.into(), Into::into)
}
