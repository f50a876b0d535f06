//! What the reader and the writer of one transfer share: failures, interruption and progress.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use libfs::raw::wire::{Errno, Fault, Printable};

/// Work that ends sooner needs no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);
const BAR_INTERVAL: Duration = Duration::from_millis(100);
const BAR: &str = "{wide_bar} {bytes}/{total_bytes}, {msg}, {bytes_per_sec}";
const SPINNER: &str = "{spinner} {bytes}, {msg}, {bytes_per_sec}";

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Error {
    Interrupted,
    /// There was no point in going on.
    Stopped {
        name: String,
        fault: Fault,
    },
    /// The rest was copied. Each failure has been reported.
    Incomplete {
        failures: u64,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Interrupted => f.write_str("interrupted"),
            Self::Stopped { name, fault } => write!(f, "{name}: {fault}"),
            Self::Incomplete { failures: 1 } => f.write_str("the copy is incomplete: 1 failure"),
            Self::Incomplete { failures } => {
                write!(f, "the copy is incomplete: {failures} failures")
            }
        }
    }
}

impl std::error::Error for Error {}

pub trait Named<T> {
    /// Makes a failure one that stops the transfer.
    fn named(self, name: &[u8]) -> Result<T>;
}

impl<T, E: Into<Fault>> Named<T> for Result<T, E> {
    fn named(self, name: &[u8]) -> Result<T> {
        self.map_err(|why| Error::Stopped { name: Printable(name).to_string(), fault: why.into() })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub entries: u64,
    /// Holes do not count.
    pub bytes: u64,
}

pub struct Job<'a> {
    interrupted: &'a dyn Fn() -> bool,
    report: Box<dyn Fn(&str) + 'a>,
    failures: Cell<u64>,
    warned: RefCell<Vec<&'static str>>,
    totals: Cell<Totals>,
    bar: Option<ProgressBar>,
    next_draw: Cell<Instant>,
}

impl<'a> Job<'a> {
    pub fn new(
        interrupted: &'a dyn Fn() -> bool,
        report: impl FnMut(&str) + 'a,
        progress: bool,
    ) -> Self {
        let report = RefCell::new(report);
        Self {
            interrupted,
            report: Box::new(move |line| report.borrow_mut()(line)),
            failures: Cell::new(0),
            warned: RefCell::default(),
            totals: Cell::default(),
            bar: (progress && io::stderr().is_terminal()).then(ProgressBar::hidden),
            next_draw: Cell::new(Instant::now() + BAR_DELAY),
        }
    }

    /// For a pass ahead of the real one, which will meet the same failures and report them.
    pub fn silent(interrupted: &'a dyn Fn() -> bool) -> Self {
        Self::new(interrupted, |_: &str| {}, false)
    }

    /// Gives the bar its length. Without a bar, `count_bytes` is not run.
    pub fn estimate(&self, count_bytes: impl FnOnce(&Job) -> Option<u64>) {
        if let Some(bar) = &self.bar
            && let Some(total) = count_bytes(&Job::silent(self.interrupted))
        {
            bar.set_length(total);
        }
    }

    pub fn check_interrupt(&self) -> Result<()> {
        if (self.interrupted)() { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub fn count_entry(&self) -> Result<()> {
        self.totals.update(|totals| Totals { entries: totals.entries + 1, ..totals });
        self.count_bytes(0)
    }

    pub fn count_bytes(&self, len: u64) -> Result<()> {
        self.totals.update(|totals| Totals { bytes: totals.bytes + len, ..totals });
        if let Some(bar) = &self.bar
            && Instant::now() >= self.next_draw.get()
        {
            self.next_draw.set(Instant::now() + BAR_INTERVAL);
            self.draw(bar);
        }
        self.check_interrupt()
    }

    fn draw(&self, bar: &ProgressBar) {
        if bar.is_hidden() {
            let template = if bar.length().is_some() { BAR } else { SPINNER };
            if let Ok(style) = ProgressStyle::with_template(template) {
                bar.set_style(style);
            }
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        bar.set_position(self.totals.get().bytes);
        bar.set_message(format!("{} entries", self.totals.get().entries));
    }

    /// Reports an entry's failure, or stops if every later entry would fail as well.
    pub fn fail(&self, name: &[u8], fault: impl Into<Fault>) -> Result<()> {
        let fault: Fault = fault.into();
        if matches!(fault.errno(), Errno::ENOSPC | Errno::EDQUOT | Errno::EROFS | Errno::ENOTCONN) {
            return Err(fault).named(name);
        }
        self.failures.update(|failures| failures + 1);
        self.warn(name, fault);
        Ok(())
    }

    pub fn warn(&self, name: &[u8], what: impl fmt::Display) {
        let say = || (self.report)(&format!("{}: {what}", Printable(name)));
        match &self.bar {
            Some(bar) => bar.suspend(say),
            None => say(),
        }
    }

    /// Warns only for the first entry that `what` is true of.
    pub fn warn_once(&self, name: &[u8], what: &'static str) {
        if !self.warned.borrow().contains(&what) {
            self.warned.borrow_mut().push(what);
            self.warn(name, what);
        }
    }

    pub fn conclude(&self, outcome: Result<()>) -> Result<Totals> {
        match (outcome, self.failures.get()) {
            // An interruption also breaks the streams that the transfer reads and writes.
            (Err(error), _) => self.check_interrupt().and(Err(error)),
            (Ok(()), 0) => Ok(self.totals.get()),
            (Ok(()), failures) => Err(Error::Incomplete { failures }),
        }
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

/// A fault that says which extended attribute it is about.
pub fn xattr_fault(name: &[u8], fault: impl Into<Fault>) -> Fault {
    let fault: Fault = fault.into();
    Fault::new(fault.errno(), format_args!("attribute {}: {fault}", Printable(name)))
}
