//! Several commands on one disk at once.
//!
//! Handing a command to another thread costs more than a fast disk takes for it. So each kind of
//! command runs on the driver's own thread until the disk has been slow at it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use keelfs_wire::disk::{Effect, Request};
use keelfs_wire::{Region, Ticket, Window};

use keelfs_image::Disk;

use crate::early_flush::EarlyFlushes;

/// A command is slow if it takes this long, and a nanosecond more for each byte.
const SLOW_TRANSFER: Duration = Duration::from_micros(500);
const SLOW_FLUSH: Duration = Duration::from_millis(2);
/// So many quick commands in a row end a slow streak.
const SLOW_STREAK_TRANSFERS: u32 = 16;
const SLOW_STREAK_FLUSHES: u32 = 2;
/// A flush after this much is taken to be slow.
const SLOW_FLUSH_BYTES: u64 = 4 << 20;
/// An early flush starts after this much, unless one is running.
const EARLY_FLUSH_BYTES: u64 = 16 << 20;
const STACK_BYTES: usize = 128 << 10;

/// A disk that can work on several requests. The driver starts none that conflict.
pub trait Workers {
    fn size(&self) -> u64;

    /// If not, there will be room once something has finished.
    fn has_room(&self, effect: &Effect) -> bool;

    /// Returns the outcome, unless [`Self::take_finished`] will.
    fn start(&mut self, ticket: Ticket, request: &Request) -> Option<io::Result<()>>;

    fn has_finished(&self) -> bool;

    /// An early flush has no ticket.
    fn take_finished(&mut self) -> Option<(Option<Ticket>, io::Result<()>)>;
}

/// A window for [`perform`] alone.
#[allow(unsafe_code)]
fn window_for_requests(cache: Region) -> Window {
    // SAFETY: it borrows only the spans of a request that has not been answered. Until then nobody
    // writes the sources of a write, and nobody else uses the targets of a read.
    unsafe { Window::new(cache) }
}

/// Runs one request, and waits for it.
pub fn perform(disk: &mut dyn Disk, cache: &mut Window, request: &Request) -> io::Result<()> {
    match request {
        Request::Size => Ok(()),
        Request::Read { offset, into } => {
            disk.read(*offset, &mut cache.scatter(into).map_err(io::Error::other)?)
        }
        Request::Write { offset, from } => {
            disk.write(*offset, &mut cache.gather(from).map_err(io::Error::other)?)
        }
        Request::Flush => disk.flush(),
        Request::Discard { offset, len } => disk.discard(*offset, *len),
        Request::Zero { offset, len } => disk.zero(*offset, *len),
    }
}

type Channel<T> = (Sender<T>, Receiver<T>);

struct Finished {
    ticket: Option<Ticket>,
    effect: Effect,
    outcome: io::Result<()>,
    took: Duration,
}

fn run(
    disk: &mut dyn Disk,
    cache: &mut Window,
    ticket: Option<Ticket>,
    request: &Request,
) -> Finished {
    let start = Instant::now();
    let outcome = perform(disk, cache, request);
    Finished { ticket, effect: request.effect(), outcome, took: start.elapsed() }
}

fn is_change(effect: &Effect) -> bool {
    matches!(effect, Effect::Writes(_))
}

fn kind(effect: &Effect) -> usize {
    match effect {
        Effect::Reads(_) => 0,
        Effect::Writes(_) => 1,
        Effect::Flushes => 2,
    }
}

/// Workers of blocking handles on one disk: the driver's own, and one for each further thread.
pub struct Threads {
    own: Box<dyn Disk>,
    cache: Window,
    jobs: Channel<(Option<Ticket>, Request)>,
    finished: Channel<Finished>,
    threads: usize,
    busy: usize,
    /// How many of those have a write or a discard.
    changing: usize,
    /// For each kind of command, how many more go to other threads.
    slow_streaks: [u32; 3],
    early_flushes: EarlyFlushes,
}

impl Threads {
    pub fn new(own: Box<dyn Disk>, cache: Region) -> Self {
        Self {
            own,
            cache: window_for_requests(cache),
            jobs: unbounded(),
            finished: unbounded(),
            threads: 0,
            busy: 0,
            changing: 0,
            slow_streaks: [0; 3],
            early_flushes: EarlyFlushes::default(),
        }
    }

    /// Starts a thread for each handle, or as many as the host allows, and returns once they
    /// run. Each calls `wake` when it has finished a command.
    pub fn add(&mut self, disks: Vec<Box<dyn Disk + Send>>, wake: Arc<dyn Fn() + Send + Sync>) {
        let (starting, started) = bounded::<()>(0);
        for mut disk in disks {
            let (jobs, finished) = (self.jobs.1.clone(), self.finished.0.clone());
            let (region, wake) = (self.cache.region().clone(), Arc::clone(&wake));
            let starting = starting.clone();
            let spawned = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
                let mut cache = window_for_requests(region);
                drop(starting);
                for (ticket, request) in jobs {
                    let _ = finished.send(run(&mut *disk, &mut cache, ticket, &request));
                    wake();
                }
            });
            self.threads += usize::from(spawned.is_ok());
        }
        drop(starting);
        let _ = started.recv();
    }

    /// For a disk whose writes do not wait for a flush.
    pub fn allow_early_flushes(&mut self) {
        self.early_flushes = EarlyFlushes::every(EARLY_FLUSH_BYTES);
    }

    fn is_slow(&self, effect: &Effect) -> bool {
        let is_large =
            *effect == Effect::Flushes && self.early_flushes.unflushed_bytes() >= SLOW_FLUSH_BYTES;
        self.threads > 0 && (self.slow_streaks[kind(effect)] > 0 || is_large)
    }

    fn learn(&mut self, Finished { effect, took, .. }: &Finished) {
        let (limit, slow_streak) = match effect {
            Effect::Reads(bytes) | Effect::Writes(bytes) => (
                SLOW_TRANSFER + Duration::from_nanos(bytes.end - bytes.start),
                SLOW_STREAK_TRANSFERS,
            ),
            Effect::Flushes => (SLOW_FLUSH, SLOW_STREAK_FLUSHES),
        };
        let left = &mut self.slow_streaks[kind(effect)];
        *left = if *took > limit { slow_streak } else { left.saturating_sub(1) };
        self.early_flushes.request_ended(effect, || {
            let is_sent =
                self.busy + 1 < self.threads && self.jobs.0.send((None, Request::Flush)).is_ok();
            self.busy += usize::from(is_sent);
            is_sent
        });
    }
}

impl Workers for Threads {
    fn size(&self) -> u64 {
        self.own.size()
    }

    /// A quarter of the threads take only reads, for which somebody is waiting.
    fn has_room(&self, effect: &Effect) -> bool {
        if self.early_flushes.holds_up(effect) {
            return false;
        }
        let has_share = !is_change(effect) || self.changing + self.threads / 4 < self.threads;
        !self.is_slow(effect) || self.busy < self.threads && has_share
    }

    fn start(&mut self, ticket: Ticket, request: &Request) -> Option<io::Result<()>> {
        let effect = request.effect();
        let is_slow = self.is_slow(&effect);
        self.early_flushes.request_started(&effect);
        if is_slow && self.jobs.0.send((Some(ticket), request.clone())).is_ok() {
            self.busy += 1;
            self.changing += usize::from(is_change(&effect));
            return None;
        }
        let finished = run(&mut *self.own, &mut self.cache, Some(ticket), request);
        self.learn(&finished);
        Some(finished.outcome)
    }

    fn has_finished(&self) -> bool {
        self.busy > 0 && !self.finished.1.is_empty()
    }

    fn take_finished(&mut self) -> Option<(Option<Ticket>, io::Result<()>)> {
        let finished = (self.busy > 0).then(|| self.finished.1.try_recv().ok())??;
        self.busy -= 1;
        self.changing -= usize::from(is_change(&finished.effect));
        match finished.ticket {
            Some(_) => self.learn(&finished),
            None => self.early_flushes.flush_ended(),
        }
        Some((finished.ticket, finished.outcome))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use keelfs_image::fixtures::blank_disk;

    #[test]
    fn no_early_flush_begins_beside_another_flush() {
        let mut workers =
            Threads::new(Box::new(blank_disk(512)), Region::create("cache", 4096).unwrap());
        workers.allow_early_flushes();
        workers.threads = 8;
        workers.early_flushes.request_ended(&Effect::Writes(0..2 * EARLY_FLUSH_BYTES), || false);
        assert!(workers.start(Ticket(0), &Request::Flush).is_none());
        workers.start(Ticket(1), &Request::Size).unwrap().unwrap();
        assert_eq!(Vec::from_iter(workers.jobs.1.try_iter()), [(Some(Ticket(0)), Request::Flush)]);
    }

    #[test]
    fn neither_reads_nor_writes_can_shut_the_other_out() {
        let mut workers =
            Threads::new(Box::new(blank_disk(512)), Region::create("cache", 4096).unwrap());
        let (read, write) = (Effect::Reads(0..1), Effect::Writes(0..1));
        (workers.threads, workers.slow_streaks, workers.busy) = (16, [1; 3], 15);
        assert!(workers.has_room(&write));
        (workers.busy, workers.changing) = (12, 12);
        assert!(workers.has_room(&read) && !workers.has_room(&write));
    }
}
