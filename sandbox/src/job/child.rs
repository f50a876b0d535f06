//! The child's side of a job. Its socket to the parent is its stdin.

use std::cell::Cell;
use std::ffi::CString;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::exit;
use std::time::{Duration, Instant};

use keelfs_base::{Errno, Error, Result, socket};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};

use super::{JOB_FLAG, Job, MESSAGE_MAX_BYTES, Message};
use crate::confine;

/// Progress is a round trip, so it is saved up until there is this much, or this time has passed.
const PROGRESS_BYTES: u64 = 1 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(20);

/// A kind of job that this program can run.
pub struct Entry {
    name: &'static str,
    serve: fn() -> io::Result<()>,
}

impl Entry {
    pub const fn of<J: Job>() -> Self {
        Self { name: J::NAME, serve: serve_one::<J> }
    }
}

/// Call it first in `main`. If this process was started for one of `jobs`, it runs that and exits.
pub fn serve(jobs: &[Entry]) {
    let mut arguments = std::env::args_os().skip(1);
    let Some(name) = arguments.next().filter(|flag| flag == JOB_FLAG).and(arguments.next()) else {
        return;
    };
    if let Some(entry) = jobs.iter().find(|entry| name == entry.name) {
        exit((entry.serve)().is_err().into());
    }
}

fn serve_one<J: Job>() -> io::Result<()> {
    // If the parent is dead already, the first message fails instead.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_name(&CString::new(J::NAME)?)?;
    // A write past `ulimit -f` is then an error with a cause, not a death.
    SigSet::from(Signal::SIGXFSZ).thread_set_mask()?;
    confine::close_inherited_descriptors();
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    nix::unistd::dup2_stdout(io::stderr())?;
    let _ = std::env::set_current_dir("/");
    let for_panics = socket.try_clone()?;
    std::panic::set_hook(Box::new(move |panic| {
        let text = panic.to_string().replace('\n', " ");
        let _ = socket::send(&for_panics, &Message::<(), ()>::Panicked(text), &[]);
        exit(1)
    }));
    confine::forbid_paths();
    confine::filter_system_calls(J::PROFILE);
    socket::send(&socket, &(), &[])?;
    work::<J>(socket)
}

/// Takes the job from the parent, runs it, and sends the outcome.
pub(super) fn work<J: Job>(socket: UnixStream) -> io::Result<()> {
    let (unreported_bytes, report_at) = (Cell::new(0), Cell::new(Instant::now()));
    let parent = Parent { socket, unreported_bytes, report_at, job: PhantomData };
    let outcome = socket::receive_up_to::<J>(&parent.socket, MESSAGE_MAX_BYTES)
        .map_err(Error::from)
        .and_then(|(job, descriptors)| job.run(descriptors, &parent));
    if outcome.is_ok() && parent.unreported_bytes.get() > 0 {
        // It is too late to cancel.
        let _ = parent.report_progress();
    }
    parent.send(&outcome.map_or_else(Message::from, Message::Done))
}

/// A job's way to its [`Handler`](super::Handler).
pub struct Parent<J> {
    socket: UnixStream,
    unreported_bytes: Cell<u64>,
    report_at: Cell<Instant>,
    job: PhantomData<J>,
}

impl<J: Job> Parent<J> {
    /// Counts work that is done, and fails if the job is cancelled. Call it often, if only with 0.
    pub fn progress(&self, bytes: u64) -> Result<()> {
        self.unreported_bytes.update(|earlier| earlier.saturating_add(bytes));
        if self.unreported_bytes.get() < PROGRESS_BYTES && Instant::now() < self.report_at.get() {
            return Ok(());
        }
        self.report_progress()
    }

    /// Like [`Self::progress`], but it always asks: for the moment before a step without return.
    pub fn report_progress(&self) -> Result<()> {
        self.call(&Message::Progress(self.unreported_bytes.take()))?;
        self.report_at.set(Instant::now() + PROGRESS_INTERVAL);
        Ok(())
    }

    pub fn estimate(&self, total_bytes: u64) {
        // If the parent is dead, the kernel is killing us.
        let _ = self.send(&Message::Estimate(total_bytes));
    }

    pub fn warn(&self, line: impl Into<String>) {
        let _ = self.send(&Message::Warning(line.into()));
    }

    pub fn ask(&self, request: J::Request) -> Result<Vec<OwnedFd>> {
        self.call(&Message::Request(request))
    }

    /// Asks for what is answered with one descriptor.
    pub fn ask_for_descriptor(&self, request: J::Request) -> Result<OwnedFd> {
        self.ask(request)?.pop().ok_or(Errno::EPROTO.into())
    }

    fn call(&self, message: &Message<J::Request, J::Output>) -> Result<Vec<OwnedFd>> {
        self.send(message)?;
        let (outcome, descriptors) = socket::receive::<Result<()>>(&self.socket)?;
        outcome.map(|()| descriptors)
    }

    fn send(&self, message: &Message<J::Request, J::Output>) -> io::Result<()> {
        socket::send(&self.socket, message, &[])
    }
}
