//! `--background`. The child stays a part of its parent's job until the mount is ready, so that
//! its errors and Ctrl-C go where they would without the flag.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::process::ExitCode;

use keelfs_base::{Errno, Error, Result, about};
use nix::fcntl::OFlag;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::stat::{Mode, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout};

pub(super) enum Forked {
    /// The mount is ready, or the child has said why not.
    Parent(ExitCode),
    Child(Starter),
}

pub(super) struct Starter {
    parent: PipeWriter,
    inherited: Vec<RawFd>,
}

/// Call it before any thread is started.
#[allow(unsafe_code)]
pub(super) fn fork() -> Result<Forked> {
    let (mut child, parent) = io::pipe()?;
    // SAFETY: the process has one thread.
    match unsafe { nix::unistd::fork() }
        .map_err(|errno| about("cannot go into the background", errno))?
    {
        ForkResult::Child => {
            set_pdeathsig(Signal::SIGTERM)?;
            Ok(Forked::Child(Starter { parent, inherited: inherited_descriptors() }))
        }
        ForkResult::Parent { child: pid } => {
            drop(parent);
            if child.read_exact(&mut [0]).is_ok() {
                return Ok(Forked::Parent(ExitCode::SUCCESS));
            }
            match waitpid(pid, None)? {
                WaitStatus::Exited(_, code @ 1..) => Ok(Forked::Parent(ExitCode::from(code as u8))),
                _ => Err(Error::new(Errno::EIO, "keelfs was killed before the mount was ready")),
            }
        }
    }
}

/// Our own are all closed by an `exec`.
#[allow(unsafe_code)]
fn inherited_descriptors() -> Vec<RawFd> {
    let listed = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let numbers = listed.filter_map(|it| it.file_name().to_str()?.parse().ok());
    // SAFETY: asking for a descriptor's flags changes nothing.
    numbers
        .filter(|&it| it > libc::STDERR_FILENO && unsafe { libc::fcntl(it, libc::F_GETFD) } == 0)
        .collect()
}

impl Starter {
    /// Lets go of the terminal, of pipes that someone may read to their end, and of the folder.
    /// A log in a file goes on.
    #[allow(unsafe_code)]
    pub fn release(mut self, needs_its_folder: bool) -> Result<()> {
        set_pdeathsig(None)?;
        nix::unistd::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null").map(Into::into);
        let null: std::os::fd::OwnedFd =
            null.or_else(|_| nix::fcntl::open("/", OFlag::O_CLOEXEC, Mode::empty()))?;
        dup2_stdin(&null).and(dup2_stdout(&null))?;
        crate::process::log::flush();
        if fstat(io::stderr())?.st_mode & libc::S_IFMT != libc::S_IFREG {
            dup2_stderr(&null)?;
        }
        for descriptor in self.inherited {
            // SAFETY: no value in this process owns it.
            unsafe { libc::close(descriptor) };
        }
        if !needs_its_folder {
            std::env::set_current_dir("/")?;
        }
        Ok(self.parent.write_all(&[0])?)
    }
}
