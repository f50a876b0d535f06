//! Waits for pipes that an interruption can end.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::poll::{PollFd, PollFlags, poll};

use crate::job::Job;

/// How long a silent stream can keep an interruption waiting.
pub const POLL_TIMEOUT_MILLISECONDS: u16 = 100;

/// Opens a file to read, even a named pipe that has no writer yet. Read it as [`Polled`].
pub fn open_without_waiting(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)
}

/// Gives up with `Interrupted` now and then, so that [`Interruptible`] gets its turn.
pub struct Polled<'a>(pub &'a File);

impl Polled<'_> {
    fn when<T>(&self, ready: PollFlags, act: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let waited = poll(&mut [PollFd::new(self.0.as_fd(), ready)], POLL_TIMEOUT_MILLISECONDS)?;
        match (waited > 0).then(|| act(self.0)) {
            Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            Some(Ok(done)) => Ok(done),
            _ => Err(io::ErrorKind::Interrupted.into()),
        }
    }
}

impl Read for Polled<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.when(PollFlags::POLLIN, |mut file| file.read(into))
    }
}

impl Write for Polled<'_> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.when(PollFlags::POLLOUT, |mut file| file.write(from))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fails once the job is interrupted, where `read_exact` and `write_all` would try again.
pub struct Interruptible<'a, S> {
    pub job: &'a Job<'a>,
    pub stream: S,
}

impl<S> Interruptible<'_, S> {
    fn attempt<T>(&mut self, mut action: impl FnMut(&mut S) -> io::Result<T>) -> io::Result<T> {
        loop {
            self.job.check_interrupt()?;
            match action(&mut self.stream) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}

impl<S: Read> Read for Interruptible<'_, S> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.read(into))
    }
}

impl<S: Write> Write for Interruptible<'_, S> {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.attempt(|stream| stream.write(from))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(Write::flush)
    }
}
