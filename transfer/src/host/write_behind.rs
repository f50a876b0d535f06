//! A second thread that gives small new files their bytes and metadata, which is half of what the
//! host does for them. Names are still made in order, by the caller.
//!
//! The thread reports nothing. It gives back a file at which anything has failed, and the caller
//! writes that again in the usual way.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt as _;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use nix::sys::resource::{Resource, getrlimit};

use super::target::Target;
use crate::entry::{Body, CHUNK_BYTES, Entry};
use crate::job::{ErrorPolicy, Job};
use crate::monitor::{Monitor, Stage};

/// A wake for each file would cost what the thread saves.
const BATCH_FILES: usize = 12;
/// Each waiting file is open, and it takes milliseconds to grow a table of more than 64
/// descriptors that threads share.
const BATCHES_MAX: usize = 3;

/// A file that has its name, and is still empty.
pub struct NewFile {
    pub file: File,
    pub entry: Entry,
    pub bytes: Vec<u8>,
}

/// What has become of some files.
#[derive(Default)]
pub struct Outcome {
    pub written_bytes: u64,
    pub failed: Vec<NewFile>,
}

struct Worker {
    batches: Sender<Vec<NewFile>>,
    outcomes: Receiver<Outcome>,
    thread: JoinHandle<()>,
}

impl Worker {
    fn start(is_root: bool) -> Option<Self> {
        let ((batches, queue), (results, outcomes)) = (channel(), channel());
        let work = move || queue.iter().for_each(|batch| drop(results.send(write(batch, is_root))));
        let thread = std::thread::Builder::new().name("write-behind".into()).spawn(work).ok()?;
        Some(Self { batches, outcomes, thread })
    }
}

pub struct WriteBehind {
    is_root: bool,
    /// Only files with a lower descriptor may wait, so that waiting never uses the last ones up.
    descriptors_end: u64,
    batch: Vec<NewFile>,
    /// It starts with the first full batch.
    worker: Option<Worker>,
    batches_sent: usize,
}

impl WriteBehind {
    pub fn new(is_root: bool) -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        let has_cores = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let descriptors_end = if has_cores { limit / 4 } else { 0 };
        Self { is_root, descriptors_end, batch: Vec::new(), worker: None, batches_sent: 0 }
    }

    /// Whether it takes this file now. A later hard link must know whether its target has failed,
    /// and an attribute can have a warning.
    pub fn takes(&self, file: &File, entry: &Entry) -> bool {
        let Body::File { size, .. } = entry.body else { return false };
        let is_one_chunk = matches!(entry.body.runs(), [run] if *run == (0..size));
        is_one_chunk
            && size <= CHUNK_BYTES
            && entry.metadata.links == 1
            && entry.metadata.xattrs.is_empty()
            && self.batches_sent < BATCHES_MAX
            && (file.as_raw_fd() as u64) < self.descriptors_end
    }

    pub fn push(&mut self, file: NewFile) {
        self.batch.push(file);
    }

    /// Sends a full batch on, and returns what is known without waiting.
    pub fn poll(&mut self) -> Outcome {
        let mut outcome = Outcome::default();
        if self.batch.len() >= BATCH_FILES {
            self.worker = self.worker.take().or_else(|| Worker::start(self.is_root));
            let batch = std::mem::take(&mut self.batch);
            let unsent = match &self.worker {
                Some(worker) => worker.batches.send(batch).err().map(|error| error.0),
                None => Some(batch),
            };
            self.batches_sent += usize::from(unsent.is_none());
            outcome.failed = unsent.unwrap_or_default();
        }
        for finished in self.worker.iter().flat_map(|worker| worker.outcomes.try_iter()) {
            self.batches_sent -= 1;
            outcome.add(finished);
        }
        // From here on, failures are reported in order and at once.
        if !outcome.failed.is_empty() {
            self.descriptors_end = 0;
        }
        outcome
    }

    /// Returns when no file is waiting any more.
    pub fn finish(&mut self) -> Outcome {
        let last = write(std::mem::take(&mut self.batch), self.is_root);
        let mut outcome = Outcome::default();
        if let Some(Worker { batches, outcomes, thread }) = self.worker.take() {
            drop(batches);
            outcomes.iter().for_each(|finished| outcome.add(finished));
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
        self.batches_sent = 0;
        outcome.add(last);
        outcome
    }
}

impl Outcome {
    fn add(&mut self, other: Self) {
        self.written_bytes += other.written_bytes;
        self.failed.extend(other.failed);
    }
}

fn write(mut batch: Vec<NewFile>, is_root: bool) -> Outcome {
    let (job, mut written_bytes) = (Job::new(&Monitor::new(), Stage::Copying), 0);
    batch.retain(|NewFile { file, entry, bytes }| {
        let keep = || Target::Open(file).keep(&job, &entry.path, &entry.metadata, is_root);
        let is_written = file.write_all_at(bytes, 0).is_ok()
            && job.with_policy(ErrorPolicy::Abort, keep).is_ok();
        written_bytes += if is_written { bytes.len() as u64 } else { 0 };
        !is_written
    });
    Outcome { written_bytes, failed: batch }
}
