//! What the reader and the writer of one transfer share: failures, interruption and progress.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};
use std::{fmt, io};

use keelfs_base::{Error, Printable};
use nix::errno::Errno;

use crate::monitor::{Monitor, Progress, Stage, StageMonitor};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// An archive can make up any number of things to be warned of once.
const DISTINCT_WARNINGS_MAX: usize = 100;

/// An `Err` stops the transfer.
pub type Result<T, E = Error> = std::result::Result<T, E>;

pub trait Named<T> {
    /// Makes a failure one that stops the transfer, and says what it is about.
    fn named(self, name: &[u8]) -> Result<T>;
}

impl<T, E: Into<Error>> Named<T> for Result<T, E> {
    fn named(self, name: &[u8]) -> Result<T> {
        self.map_err(|why| why.into().about(Printable(name)))
    }
}

/// Some entries failed, and the rest were copied. The [`Monitor`] was told of each failure.
///
/// [`io::Error::downcast`] gets it from the error of a transfer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incomplete {
    /// How many there were.
    pub failures: u64,
    /// What was copied.
    pub progress: Progress,
}

impl fmt::Display for Incomplete {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.failures == 1 { "" } else { "s" };
        write!(f, "the copy is incomplete: {} failure{plural}", self.failures)
    }
}

impl std::error::Error for Incomplete {}

/// What becomes of an entry's failure, and of a warning.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ErrorPolicy {
    Report,
    /// For a pass ahead of the real one, which will meet the same and report it.
    Ignore,
    /// A failure stops everything, and warnings are dropped.
    Abort,
}

pub struct Job<'a> {
    stage_monitor: StageMonitor<'a>,
    policy: Cell<ErrorPolicy>,
    failures: Cell<u64>,
    /// How many of those came through [`Self::fail_late`].
    late_failures: Cell<u64>,
    warned: RefCell<HashSet<String>>,
    /// The hashes of the paths whose entries may not have been made.
    failed_paths: RefCell<HashSet<u64>>,
    progress: Cell<Progress>,
    next_show: Cell<Instant>,
}

impl<'a> Job<'a> {
    pub fn new(monitor: &Monitor<'a>, stage: Stage) -> Self {
        Self {
            stage_monitor: StageMonitor::new(monitor),
            policy: Cell::new(ErrorPolicy::Report),
            failures: Cell::new(0),
            late_failures: Cell::new(0),
            warned: RefCell::default(),
            failed_paths: RefCell::default(),
            progress: Cell::new(Progress { stage, ..Progress::default() }),
            next_show: Cell::new(Instant::now()),
        }
    }

    pub fn with_policy<T>(&self, policy: ErrorPolicy, work: impl FnOnce() -> T) -> T {
        let usual = self.policy.replace(policy);
        let outcome = work();
        self.policy.set(usual);
        outcome
    }

    /// Finds the total. Unless somebody watches the progress, `count_bytes` is not run.
    pub fn estimate(&self, count_bytes: impl FnOnce() -> Option<u64>) {
        if self.stage_monitor.wants_progress() {
            let total_bytes = self.with_policy(ErrorPolicy::Ignore, count_bytes);
            self.progress.update(|progress| Progress { total_bytes, ..progress });
        }
    }

    pub fn check_interrupt(&self) -> Result<()> {
        match self.stage_monitor.monitor.is_cancelled() {
            true => Err(Error::new(Errno::EINTR, "interrupted")),
            false => Ok(()),
        }
    }

    pub fn count_entry(&self) -> Result<()> {
        self.progress.update(|it| Progress { entries: it.entries + 1, ..it });
        self.count_bytes(0)
    }

    pub fn count_bytes(&self, len: u64) -> Result<()> {
        self.progress.update(|it| Progress { bytes: it.bytes.saturating_add(len), ..it });
        if self.stage_monitor.wants_progress() && Instant::now() >= self.next_show.get() {
            self.next_show.set(Instant::now() + PROGRESS_INTERVAL);
            self.stage_monitor.show(&self.progress.get());
        }
        self.check_interrupt()
    }

    /// Reports an entry's failure, or stops if every later entry would fail as well.
    pub fn fail(&self, name: &[u8], failure: impl Into<Error>) -> Result<()> {
        use Errno::{EDQUOT, EINTR, ENOSPC, ENOTCONN, EROFS};
        let failure: Error = failure.into();
        match (self.policy.get(), failure.errno()) {
            (ErrorPolicy::Abort, _) | (_, ENOSPC | EDQUOT | EROFS | ENOTCONN | EINTR) => {
                return Err(failure).named(name);
            }
            (ErrorPolicy::Ignore, _) => {}
            (ErrorPolicy::Report, _) => self.failures.update(|failures| failures + 1),
        }
        self.warn(name, failure);
        Ok(())
    }

    pub fn failures(&self) -> u64 {
        self.failures.get()
    }

    /// Like [`Self::fail`], for the entry at `path`, which may not be the current one any more.
    pub fn fail_late(&self, path: &[u8], name: &[u8], failure: Error) -> Result<()> {
        let before = self.failures();
        self.mark_failed(path);
        self.fail(name, failure)?;
        self.late_failures.update(|late| late + self.failures() - before);
        Ok(())
    }

    /// Those that were reported while their own entry was the current one.
    pub fn prompt_failures(&self) -> u64 {
        self.failures() - self.late_failures.get()
    }

    /// Notes that something failed while the entry at `path` was being read or made.
    pub fn mark_failed(&self, path: &[u8]) {
        let mut failed_paths = self.failed_paths.borrow_mut();
        let hash = failed_paths.hasher().hash_one(path);
        failed_paths.insert(hash);
    }

    pub fn has_failed(&self, path: &[u8]) -> bool {
        let failed_paths = self.failed_paths.borrow();
        failed_paths.contains(&failed_paths.hasher().hash_one(path))
    }

    /// Refuses to replace a file with a link to `target` if that may be a fragment, or the old
    /// file of that name.
    pub fn check_link_target(&self, target: &[u8]) -> Result<()> {
        match self.has_failed(target) {
            true => Err(Error::new(Errno::EIO, "kept, because its other name was not copied")),
            false => Ok(()),
        }
    }

    pub fn warn(&self, name: &[u8], what: impl fmt::Display) {
        self.tell(&format!("{}: {what}", Printable(name)));
    }

    /// Warns only for the first entry that `what` is true of.
    pub fn warn_once(&self, name: &[u8], what: &str) {
        let mut warned = self.warned.borrow_mut();
        let has_room = warned.len() < DISTINCT_WARNINGS_MAX;
        if self.policy.get() == ErrorPolicy::Report && has_room && !warned.contains(what) {
            warned.insert(what.to_owned());
            self.warn(name, what);
        }
    }

    pub fn tell(&self, line: &str) {
        if self.policy.get() == ErrorPolicy::Report {
            self.stage_monitor.warn(line);
        }
    }

    pub fn show_progress(&self) {
        self.stage_monitor.show(&self.progress.get());
    }

    pub fn conclude(&self, outcome: Result<()>) -> io::Result<Progress> {
        // An interruption also breaks the streams that the transfer reads and writes.
        outcome.map_err(|failure| self.check_interrupt().err().unwrap_or(failure))?;
        self.show_progress();
        match self.failures.get() {
            0 => Ok(self.progress.get()),
            failures => {
                Err(io::Error::other(Incomplete { failures, progress: self.progress.get() }))
            }
        }
    }
}

/// A failure that says which extended attribute it is about. One that is too large for its file
/// does not count as a full image.
pub fn xattr_failure(name: &[u8], failure: impl Into<Error>) -> Error {
    let mut failure: Error = failure.into();
    if failure == Error::xattrs_too_large() {
        failure = Error::new(Errno::E2BIG, "a file's extended attributes must fit one block");
    }
    failure.about(format_args!("attribute {}", Printable(name)))
}
