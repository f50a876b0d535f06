//! Compresses a disk on every core.
//!
//! It is cut into pieces of one size, and each is compressed alone. So the bytes do not depend on
//! the number of cores, and a piece of zeros is compressed only once.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use keelfs_base::{Error, about};

use super::framing::{Codec, Piece, Totals};
use crate::job::{Job, Result};
use crate::stream::compression::Compression;
use crate::stream::threads::{cores, memory_bytes};

const POLL_PAUSE: Duration = Duration::from_millis(50);

/// A thread with one piece. It gives the buffer back.
struct Worker {
    outcome: Receiver<io::Result<Piece>>,
    thread: JoinHandle<Vec<u8>>,
    /// So many pieces of zeros follow this one.
    blanks_after: u64,
}

pub struct ParallelCompressor<'a, 'm, W> {
    job: &'a Job<'m>,
    output: W,
    codec: Codec,
    /// The piece that is being filled: these bytes, and then so many zeros.
    plain: Vec<u8>,
    zeros: usize,
    /// In the order of the disk.
    workers: VecDeque<Worker>,
    workers_max: usize,
    is_wanted: Arc<AtomicBool>,
    blank: Option<Piece>,
    totals: Totals,
}

impl<'a, 'm, W: Write> ParallelCompressor<'a, 'm, W> {
    pub fn new(job: &'a Job<'m>, mut output: W, compression: Compression) -> Result<Self> {
        let codec = match compression {
            Compression::Gzip => Codec::Gzip,
            Compression::Zstd => Codec::Zstd,
            Compression::Xz => Codec::Xz,
            _ => return Err(Error::unsupported("a disk is compressed with gzip, zstd or xz")),
        };
        output.write_all(&codec.head())?;
        // A spare one keeps each core busy while the oldest is waited for.
        let workers_max =
            (cores() + 1).min((memory_bytes() / codec.thread_bytes()) as usize).max(1);
        Ok(Self {
            job,
            output,
            codec,
            plain: Vec::new(),
            zeros: 0,
            workers: VecDeque::new(),
            workers_max,
            is_wanted: Arc::new(AtomicBool::new(true)),
            blank: None,
            totals: Totals::default(),
        })
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            self.store_zeros();
            let (now, rest) = bytes.split_at(bytes.len().min(self.room()));
            self.plain.extend_from_slice(now);
            self.submit_if_full()?;
            bytes = rest;
        }
        Ok(())
    }

    pub fn write_zeros(&mut self, mut len: u64) -> Result<()> {
        while len > 0 {
            let now = len.min(self.room() as u64);
            self.zeros += now as usize;
            self.submit_if_full()?;
            len -= now;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if self.room() < self.codec.piece_bytes() {
            self.submit()?;
        }
        while self.collect()?.is_some() {}
        self.output.write_all(&std::mem::take(&mut self.totals).tail(self.codec))?;
        Ok(self.output.flush()?)
    }

    fn room(&self) -> usize {
        self.codec.piece_bytes() - self.plain.len() - self.zeros
    }

    fn store_zeros(&mut self) {
        self.plain.reserve_exact(self.codec.piece_bytes() - self.plain.len());
        while self.zeros > 0 {
            let len = self.zeros.min(super::ZEROS.len());
            self.plain.extend_from_slice(&super::ZEROS[..len]);
            self.zeros -= len;
        }
    }

    fn submit_if_full(&mut self) -> Result<()> {
        if self.zeros < self.codec.piece_bytes() {
            return if self.room() == 0 { self.submit() } else { Ok(()) };
        }
        self.zeros = 0;
        match self.workers.back_mut() {
            Some(last) => last.blanks_after += 1,
            None => self.write_blank()?,
        }
        Ok(())
    }

    fn submit(&mut self) -> Result<()> {
        self.store_zeros();
        let spare = if self.workers.len() == self.workers_max { self.collect()? } else { None };
        let mut plain = std::mem::replace(&mut self.plain, spare.unwrap_or_default());
        let ((sender, outcome), codec, is_wanted) = (channel(), self.codec, self.is_wanted.clone());
        let thread = Builder::new().name("compressor".into()).spawn(move || {
            let _ = sender.send(codec.compress(&plain, &|| is_wanted.load(Relaxed)));
            plain.clear();
            plain
        });
        let thread = thread.map_err(|error| about("cannot start a thread", error))?;
        self.workers.push_back(Worker { outcome, thread, blanks_after: 0 });
        Ok(())
    }

    /// Writes the oldest piece, if there is one, and returns its buffer.
    fn collect(&mut self) -> Result<Option<Vec<u8>>> {
        let piece = loop {
            self.job.count_bytes(0)?;
            let Some(oldest) = self.workers.front() else { return Ok(None) };
            match oldest.outcome.recv_timeout(POLL_PAUSE) {
                Err(RecvTimeoutError::Timeout) => {}
                outcome => break outcome.map_err(io::Error::other)??,
            }
        };
        let Some(Worker { thread, blanks_after, .. }) = self.workers.pop_front() else {
            return Ok(None);
        };
        let buffer = thread.join().unwrap_or_default();
        self.totals.add(self.codec, &piece);
        self.output.write_all(&piece.bytes)?;
        (0..blanks_after).try_for_each(|_| self.write_blank())?;
        Ok(Some(buffer))
    }

    fn write_blank(&mut self) -> Result<()> {
        self.job.check_interrupt()?;
        let blank = match &mut self.blank {
            Some(blank) => blank,
            none => none.insert(self.codec.compress(&vec![0; self.codec.piece_bytes()], &|| true)?),
        };
        self.totals.add(self.codec, blank);
        Ok(self.output.write_all(&blank.bytes)?)
    }
}

impl<W> Drop for ParallelCompressor<'_, '_, W> {
    fn drop(&mut self) {
        self.is_wanted.store(false, Relaxed);
        self.workers.drain(..).for_each(|worker| drop(worker.thread.join()));
    }
}
