//! The first process of the program's namespace: it starts the program, passes signals on to it,
//! and reaps its orphans.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use keelfs_base::{Errno, Result, about, printable, socket};
use keelfs_supervisor::name_limit;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::WaitStatus;
use nix::unistd::{Pid, getpid, setpgid, tcsetpgrp};

use super::ids::OwnUsers;
use super::messages::{Order, Plan, Report};
use super::program;
use super::root::mount_proc;
use crate::process::streams::complain;

/// As a shell reports them.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const SIGNALLED: u8 = 128;

pub(super) fn status_of(status: WaitStatus) -> Option<u8> {
    match status {
        WaitStatus::Exited(_, code) => Some(code as u8),
        WaitStatus::Signaled(_, signal, _) => Some(SIGNALLED + signal as u8),
        _ => None,
    }
}

/// Returns the program's status. Every signal is blocked.
pub(super) fn run(
    plan: &Plan,
    proc: Option<&Path>,
    users: Option<OwnUsers>,
    supervisor: &UnixStream,
) -> u8 {
    supervise(plan, proc, users, supervisor).unwrap_or_else(|error| {
        complain(name_limit(error));
        1
    })
}

fn supervise(
    plan: &Plan,
    proc: Option<&Path>,
    users: Option<OwnUsers>,
    supervisor: &UnixStream,
) -> Result<u8> {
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
    let started = match program::start(plan, users) {
        Ok(started) => started,
        Err(error) => {
            let status = if error.errno() == Errno::ENOENT { NOT_FOUND } else { CANNOT_RUN };
            let place = if plan.changes_root { " in the image" } else { "" };
            let name = printable(plan.command[0].as_ref());
            complain(name_limit(about(format_args!("cannot run {name}{place}"), error)));
            return Ok(status);
        }
    };
    let (program, mut was_told_to_end) = (started.program, false);
    loop {
        let mut sources =
            [deaths.as_fd(), supervisor.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        let _ = poll(&mut sources, None::<u16>);
        while deaths.read_signal()?.is_some() {}
        while let Some((_, status)) = std::iter::from_fn(reap).find(|it| it.0 == program) {
            let signalled = || status.signal().map(|number| i32::from(SIGNALLED) + number);
            match status.code().or_else(signalled) {
                Some(status) => return Ok(report_end(supervisor, status as u8, was_told_to_end)),
                None if plan.takes_terminal => {
                    socket::send(supervisor, &Result::Ok(Report::Stopped), &[])?
                }
                None => {}
            }
        }
        if sources[1].any() == Some(true) {
            match socket::receive(supervisor) {
                Ok((Order::Signal(number), _)) if number != libc::SIGKILL => {
                    was_told_to_end |= number == libc::SIGTERM;
                    let _ = kill(program, Signal::try_from(number)?);
                }
                _ => return Ok(SIGNALLED + Signal::SIGKILL as u8),
            }
        }
    }
}

/// Tells the supervisor what the program's status does not.
fn report_end(supervisor: &UnixStream, status: u8, was_told_to_end: bool) -> u8 {
    // The terminal's signals come to the program's whole group, and are still pending here.
    let keys = SignalFd::with_flags(&(Signal::SIGINT | Signal::SIGQUIT), SfdFlags::SFD_NONBLOCK);
    let key = keys.and_then(|keys| keys.read_signal()).ok().flatten();
    while reap().is_some() {}
    // In a namespace of processes, -1 is all the others in it. This sends them nothing.
    let has_others = kill(Pid::from_raw(-1), None) != Err(Errno::ESRCH);
    let reports = [
        (was_told_to_end || key.is_some_and(|it| it.ssi_code == libc::SI_KERNEL))
            .then_some(Report::Interrupted),
        has_others.then_some(Report::LeftProcesses),
    ];
    for report in reports.into_iter().flatten() {
        let _ = socket::send(supervisor, &Result::Ok(report), &[]);
    }
    status
}

/// A child that has ended or stopped. nix's `waitpid` loses the number of a real-time signal.
#[allow(unsafe_code)]
fn reap() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the kernel writes one `int`.
    let child = unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::WUNTRACED) };
    (child > 0).then(|| (Pid::from_raw(child), ExitStatus::from_raw(status)))
}
