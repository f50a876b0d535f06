//! How a program follows long work, and stops it.

use std::cell::Cell;
use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::rc::Rc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

/// Work that ends sooner needs no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);
const BAR: &str = "{wide_bar} {bytes}/{total_bytes}, {msg}, {bytes_per_sec}";
const SPINNER: &str = "{spinner} {bytes}, {msg}, {bytes_per_sec}";

/// One part of a piece of work. Each counts its [`Progress`] from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Reading a source to learn what it holds.
    Measuring,
    /// Copying entries.
    #[default]
    Copying,
    /// Checking an image.
    Checking,
    /// Moving and zeroing blocks, to resize an image.
    Resizing,
    /// Zeroing what is unused in an image's inodes, directories and files. The bytes are a share
    /// of the volume's size.
    Scrubbing,
    /// Discarding an image's free blocks. The bytes are a place in the volume.
    Trimming,
    /// Mending an image. The bytes are those read and written.
    Repairing,
    /// Comparing two trees. The bytes are those that were read of both.
    Comparing,
    /// Unpacking a compressed or sparse disk. The bytes are those of its file.
    Unpacking,
    /// Writing a disk in another format, or to a device. The bytes are those that are kept, with
    /// their holes.
    Converting,
    /// Reading a device back, to compare it with what was written.
    Verifying,
    /// Applying an all-or-nothing change to an image. Once it has begun, it is not cancelled.
    Applying,
}

/// How far the work has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub stage: Stage,
    /// Files, directories and links so far.
    pub entries: u64,
    /// Bytes so far. Holes do not count.
    pub bytes: u64,
    /// What `bytes` will reach, if that is cheap to know.
    pub total_bytes: Option<u64>,
}

type Callback<'a, T> = Option<Rc<dyn Fn(&T) + 'a>>;

/// Hears the progress and the warnings of long work, and can cancel it.
///
/// Its functions are called on the thread that started the work.
#[derive(Clone, Default)]
pub struct Monitor<'a> {
    progress: Callback<'a, Progress>,
    warning: Callback<'a, str>,
    is_cancelled: Option<Rc<dyn Fn() -> bool + 'a>>,
    has_bar: bool,
}

impl<'a> Monitor<'a> {
    /// One that writes warnings to stderr, and does nothing else.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `tell` as each stage starts and ends, and about ten times a second in between.
    #[must_use]
    pub fn on_progress(self, tell: impl Fn(&Progress) + 'a) -> Self {
        Self { progress: Some(Rc::new(tell)), ..self }
    }

    /// Calls `tell` with one line for each warning, and for each entry that fails.
    #[must_use]
    pub fn on_warning(self, tell: impl Fn(&str) + 'a) -> Self {
        Self { warning: Some(Rc::new(tell)), ..self }
    }

    /// Asks `is_cancelled` often, so it should be as cheap as reading a flag. Once it is true
    /// it must stay so, and the work fails with the [errno](libfs::errno) `EINTR`.
    #[must_use]
    pub fn cancel_when(self, is_cancelled: impl Fn() -> bool + 'a) -> Self {
        Self { is_cancelled: Some(Rc::new(is_cancelled)), ..self }
    }

    /// Draws a progress bar, if stderr is a terminal and the work takes a while.
    #[must_use]
    pub fn progress_bar(self, draws: bool) -> Self {
        Self { has_bar: draws && io::stderr().is_terminal(), ..self }
    }

    pub(crate) fn warn(&self, line: &str) {
        match &self.warning {
            Some(tell) => tell(line),
            None => drop(io::stderr().write_all(format!("keelfs: {line}\n").as_bytes())),
        }
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.is_cancelled.as_ref().is_some_and(|is_cancelled| is_cancelled())
    }
}

impl fmt::Debug for Monitor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").finish_non_exhaustive()
    }
}

/// A monitor during one stage, with that stage's bar.
pub(crate) struct StageMonitor<'a> {
    pub monitor: Monitor<'a>,
    bar: Option<ProgressBar>,
    is_drawn: Cell<bool>,
}

impl<'a> StageMonitor<'a> {
    pub fn new(monitor: &Monitor<'a>) -> Self {
        let bar = monitor.has_bar.then(ProgressBar::hidden);
        Self { monitor: monitor.clone(), bar, is_drawn: Cell::new(false) }
    }

    pub fn wants_progress(&self) -> bool {
        self.bar.is_some() || self.monitor.progress.is_some()
    }

    pub fn show(&self, progress: &Progress) {
        self.monitor.progress.iter().for_each(|tell| tell(progress));
        let Some(bar) = self.bar.as_ref().filter(|bar| bar.elapsed() >= BAR_DELAY) else { return };
        if !self.is_drawn.replace(true) {
            progress.total_bytes.iter().for_each(|&total| bar.set_length(total));
            let template = if progress.total_bytes.is_some() { BAR } else { SPINNER };
            if let Ok(style) = ProgressStyle::with_template(template) {
                bar.set_style(style);
            }
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        bar.set_position(progress.bytes);
        bar.set_message(match progress.stage {
            Stage::Measuring => format!("measuring, {} entries", progress.entries),
            Stage::Copying => format!("{} entries", progress.entries),
            Stage::Comparing => format!("comparing, {} entries", progress.entries),
            Stage::Checking => "checking".to_owned(),
            Stage::Resizing => "resizing".to_owned(),
            Stage::Applying => "applying".to_owned(),
            Stage::Scrubbing => "scrubbing".to_owned(),
            Stage::Repairing => "repairing".to_owned(),
            Stage::Trimming => "trimming".to_owned(),
            Stage::Unpacking => "unpacking".to_owned(),
            Stage::Converting => "converting".to_owned(),
            Stage::Verifying => "verifying".to_owned(),
        });
    }

    pub fn warn(&self, line: &str) {
        let say = || self.monitor.warn(line);
        match &self.bar {
            Some(bar) => bar.suspend(say),
            None => say(),
        }
    }
}

impl Drop for StageMonitor<'_> {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
