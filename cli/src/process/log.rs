//! The supervisor's log: one line on stderr for each record.
//!
//! A thread of its own does the writing, so that a full pipe or a paused terminal cannot hold
//! up a restart.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::{Sender, TrySendError, bounded};
use slog::{Drain, FlushError, Level, Logger, Never, OwnedKVList, Record};

use super::streams::{complain, stderr_has_room};

/// Lines beyond this many unwritten ones are counted and dropped.
const QUEUE_LINES: usize = 1024;
/// How long a flush waits for a stderr that nobody reads.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

enum Entry {
    Line(String),
    /// Dropped once everything before it is written.
    Marker(Sender<()>),
}

/// Made for the first line. Most runs have none.
static QUEUE: OnceLock<Sender<Entry>> = OnceLock::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

pub fn stderr() -> Logger {
    stderr_with_prefix(String::new())
}

pub fn stderr_with_prefix(prefix: String) -> Logger {
    Logger::root(Lines { prefix }, slog::o!())
}

/// Waits until what has been logged is written.
pub fn flush() {
    let Some(queue) = QUEUE.get() else { return };
    let (marker, written) = bounded(1);
    if queue.try_send(Entry::Marker(marker)).is_ok() {
        let _ = written.recv_timeout(FLUSH_TIMEOUT);
    }
}

struct Lines {
    prefix: String,
}

impl Drain for Lines {
    type Ok = ();
    type Err = Never;

    fn log(&self, record: &Record<'_>, _: &OwnedKVList) -> Result<(), Never> {
        let severity = match record.level() {
            Level::Critical | Level::Error => "error: ",
            Level::Warning => "warning: ",
            _ => "",
        };
        let line = Entry::Line(format!("{severity}{}{}", self.prefix, record.msg()));
        match QUEUE.get_or_init(start_writer).try_send(line) {
            Ok(()) => {}
            Err(TrySendError::Disconnected(Entry::Line(line))) if stderr_has_room() => {
                complain(line)
            }
            Err(_) => drop(DROPPED_LINES.fetch_add(1, Relaxed)),
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), FlushError> {
        flush();
        Ok(())
    }
}

fn start_writer() -> Sender<Entry> {
    let (queue, entries) = bounded(QUEUE_LINES);
    // Without the thread the queue is closed, and lines are written by whoever logs them.
    let _ = std::thread::Builder::new().name("log".into()).spawn(move || {
        for entry in entries {
            match entry {
                Entry::Line(line) => complain(line),
                Entry::Marker(marker) => drop(marker),
            }
            if let dropped @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
                complain(format_args!("{dropped} lines of this log were not read in time"));
            }
        }
    });
    queue
}
