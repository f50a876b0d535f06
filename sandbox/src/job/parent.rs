//! The parent's side of a job: it answers the child, and ends one that hangs.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use keelfs_base::{Errno, Error, Printable, Result, about, socket};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Handler, JOB_FLAG, Job, MESSAGE_MAX_BYTES, Message, child};
use crate::program::{Child, Program};

/// How soon a cancellation is noticed while the child is silent.
const POLL_MILLISECONDS: u16 = 50;
/// How long a cancelled child has to end by itself. Every job must survive a kill anyway.
const CANCEL_GRACE: Duration = Duration::from_secs(10);

/// A program that does not know the job exits as for any unknown option.
const USAGE_STATUS: i32 = 2;
const UNKNOWN_JOB: Errno = Errno::ENOSYS;

/// The program whose children run the jobs.
#[derive(Clone, Debug)]
pub enum Sandbox {
    /// The one that is running, which must be `keelfs`.
    OwnProgram,
    /// For a program that uses the library: this one, or else `$KEELFS`, or else `keelfs` from `PATH`.
    /// If that is missing or does not know the job, a thread runs it, unconfined.
    Installed(Option<PathBuf>),
}

impl Sandbox {
    /// Runs `job` in a new child, and returns once that has ended.
    pub fn run<J: Job>(
        &self,
        job: &J,
        descriptors: Vec<OwnedFd>,
        handler: &mut dyn Handler<J>,
    ) -> Result<J::Output> {
        let program = match self {
            Self::OwnProgram => Program::locate()?,
            Self::Installed(chosen) => Program::installed(chosen.as_deref()),
        };
        let (socket, theirs) = UnixStream::pair()?;
        // Half a message, or a reply that is never read, must not hold the parent for ever.
        socket.set_read_timeout(Some(J::SILENCE_MAX))?;
        socket.set_write_timeout(Some(J::SILENCE_MAX))?;
        let spawned = program.spawn(&[JOB_FLAG, J::NAME], [theirs.as_fd(), theirs.as_fd()], None);
        drop(theirs);
        let mut running =
            Running { child: None, socket, handler, cancelled: None, has_started: false };
        // Its first message says that it is confined.
        let started = spawned.and_then(|child| {
            running.child = Some(child);
            running.receive::<()>()
        });
        match (self, started.as_ref().map_err(Error::errno)) {
            (Self::Installed(_), Err(Errno::ENOENT | UNKNOWN_JOB)) => {
                running.run_unconfined(job, descriptors)
            }
            _ => started.and_then(|()| running.run(job, descriptors)),
        }
    }
}

struct Running<'a, J: Job> {
    /// `None` if the job runs on a thread.
    child: Option<Child>,
    socket: UnixStream,
    handler: &'a mut dyn Handler<J>,
    /// When, and with which error.
    cancelled: Option<(Instant, Error)>,
    has_started: bool,
}

impl<J: Job> Drop for Running<'_, J> {
    /// Afterwards none of its writes can land, and it holds no lock.
    fn drop(&mut self) {
        self.child.as_mut().map(Child::end);
    }
}

impl<J: Job> Running<'_, J> {
    /// A program that uses the library may have no `keelfs` that can help it.
    fn run_unconfined(mut self, job: &J, descriptors: Vec<OwnedFd>) -> Result<J::Output> {
        self.child.take().as_mut().map(Child::end);
        let (socket, theirs) = UnixStream::pair()?;
        self.socket = socket;
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name(J::NAME.into());
            thread.spawn_scoped(scope, || child::work::<J>(theirs))?;
            self.run(job, descriptors)
        })
    }

    fn run(mut self, job: &J, descriptors: Vec<OwnedFd>) -> Result<J::Output> {
        self.has_started = true;
        self.send(job, descriptors)?;
        loop {
            match self.receive::<Message<J::Request, J::Output>>()? {
                Message::Progress(bytes) => {
                    let outcome = self.progress(bytes)?;
                    self.send(&outcome, Vec::new())?;
                }
                Message::Estimate(total_bytes) => self.handler.estimate(total_bytes),
                Message::Warning(line) => self.handler.warn(&harmless(&line)),
                Message::Request(request) => {
                    match self.progress(0)?.and_then(|()| self.handler.answer(request)) {
                        Ok(descriptors) => self.send(&Result::Ok(()), descriptors)?,
                        Err(error) => self.send(&Result::<()>::Err(error), Vec::new())?,
                    }
                }
                Message::Done(output) => return Ok(output),
                Message::Failed { errno, cause } => {
                    let cause = harmless(&cause.unwrap_or_default());
                    return Err(Error::new(Errno::from_raw(errno), cause));
                }
                Message::Panicked(text) => {
                    return Err(failure::<J>(format!("crashed ({})", Printable(text.as_bytes()))));
                }
            }
        }
    }

    /// The inner result is for the child. The outer one fails once that has ignored it for too long.
    fn progress(&mut self, bytes: u64) -> Result<Result<()>> {
        if self.cancelled.is_none() {
            self.cancelled =
                self.handler.progress(bytes).err().map(|error| (Instant::now(), error));
        }
        match &self.cancelled {
            None => Ok(Ok(())),
            Some((since, error)) if since.elapsed() < CANCEL_GRACE.min(J::SILENCE_MAX) => {
                Ok(Err(error.clone()))
            }
            Some((_, error)) => {
                let cause =
                    format_args!("{error}; the {} job did not stop, and was killed", J::NAME);
                Err(Error::new(error.errno(), cause))
            }
        }
    }

    fn send(&mut self, message: &impl Serialize, descriptors: Vec<OwnedFd>) -> Result<()> {
        let borrowed = Vec::from_iter(descriptors.iter().map(AsFd::as_fd));
        socket::send(&self.socket, message, &borrowed).map_err(|error| self.explain(error))
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.wait_for_message()?;
        let received = socket::receive_up_to(&self.socket, MESSAGE_MAX_BYTES);
        received.map(|(message, _)| message).map_err(|error| self.explain(error))
    }

    /// It goes by the child's own clock, so neither a slow disk nor a busy machine counts against
    /// it. Stops are counted in polls, so time in which the parent too was suspended is free.
    fn wait_for_message(&mut self) -> Result<()> {
        let computed_before = self.child.as_ref().map_or(Duration::ZERO, Child::cpu_time);
        let mut stopped = Duration::ZERO;
        loop {
            let socket = PollFd::new(self.socket.as_fd(), PollFlags::POLLIN);
            match poll(&mut [socket], POLL_MILLISECONDS) {
                Ok(0) | Err(Errno::EINTR) => {}
                outcome => return Ok(outcome.map(drop)?),
            }
            // The child hears of a cancellation when it next reports.
            let _for_the_child = self.progress(0)?;
            let Some(child) = &self.child else { continue };
            if child.is_stopped() {
                stopped += Duration::from_millis(POLL_MILLISECONDS.into());
            }
            if stopped + child.cpu_time().saturating_sub(computed_before) > J::SILENCE_MAX {
                return Err(hung::<J>());
            }
        }
    }

    /// Says what a failure of the socket means.
    fn explain(&mut self, error: io::Error) -> Error {
        use ErrorKind::{BrokenPipe, ConnectionReset, InvalidData, UnexpectedEof, WouldBlock};
        match (error.kind(), &mut self.child) {
            (WouldBlock, _) => hung::<J>(),
            (InvalidData, _) => failure::<J>(format!("sent nonsense ({error})")),
            (BrokenPipe | ConnectionReset | UnexpectedEof, Some(child)) => {
                let status = child.end();
                let errno =
                    if status.code() == Some(USAGE_STATUS) { UNKNOWN_JOB } else { Errno::EIO };
                Error::new(errno, failure::<J>(death(status, self.has_started)))
            }
            _ => about(format_args!("cannot reach the {} job", J::NAME), error),
        }
    }
}

fn failure<J: Job>(what: String) -> Error {
    Error::new(Errno::EIO, format_args!("the {} job {what}", J::NAME))
}

fn hung<J: Job>() -> Error {
    failure::<J>(format!("made no progress for {:?}, and was killed", J::SILENCE_MAX))
}

fn death(status: ExitStatus, has_started: bool) -> String {
    match status.signal().map(Signal::try_from) {
        Some(Ok(signal)) => format!("died of {signal}"),
        _ if has_started => format!("ended early ({status})"),
        _ => format!("did not start ({status})"),
    }
}

/// A child's text goes to the terminal. An honest one has escaped the names in it already.
fn harmless(text: &str) -> String {
    text.replace(|it: char| it.is_control() && it != '\n', "?")
}
