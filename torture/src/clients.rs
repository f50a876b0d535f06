//! The clients: a thread and a connection each, and the counters by which the killer watches them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use keelfs_base::{Error, Result, about};
use nix::errno::Errno;

use crate::model::Model;
use crate::services::Services;
use crate::shared_log::SharedLog;
use crate::workload::Workload;

/// No recovery takes this long, even on a slow disk, so something has hung.
const HANG_TIMEOUT: Duration = Duration::from_secs(60);
/// Short beside a restart, and long enough to leave the cores to the servers.
const POLL_PAUSE: Duration = Duration::from_micros(300);

#[derive(Default)]
struct Counters {
    operations: AtomicU64,
    /// The longest operation since the last reading.
    longest_microseconds: AtomicU64,
}

struct Client {
    counters: Arc<Counters>,
    thread: JoinHandle<io::Result<Model>>,
}

pub(crate) struct Clients {
    each: Vec<Client>,
    log: Arc<SharedLog>,
    finishing: Arc<AtomicBool>,
}

/// Polls until `done`, and fails if `what` takes so long that it must have hung.
pub(crate) fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        if start.elapsed() > HANG_TIMEOUT {
            let cause = format_args!("waited {} s for {what}", HANG_TIMEOUT.as_secs());
            return Err(Error::new(Errno::ETIMEDOUT, cause));
        }
        thread::sleep(POLL_PAUSE);
    }
    Ok(())
}

impl Clients {
    pub fn start(
        services: &dyn Services,
        count: usize,
        random: &mut fastrand::Rng,
    ) -> Result<Self> {
        let log = Arc::new(SharedLog::new(count));
        let mut started = Self { each: Vec::new(), log, finishing: Arc::default() };
        for number in 0..count {
            let workload = Workload::new(
                services.session()?,
                services.mount(),
                number,
                started.log(),
                random.fork(),
            );
            let workload = workload.map_err(|error| about("preparing a client", error))?;
            let counters = Arc::new(Counters::default());
            let (shown, finishing) = (counters.clone(), started.finishing.clone());
            let thread = thread::Builder::new().name(format!("client-{number}"));
            let thread = thread.spawn(move || work(workload, &shown, &finishing))?;
            started.each.push(Client { counters, thread });
        }
        Ok(started)
    }

    pub fn log(&self) -> Arc<SharedLog> {
        self.log.clone()
    }

    /// A client stops at its first error, for its model is then no longer to be trusted.
    pub fn has_failed(&self) -> bool {
        self.each.iter().any(|client| client.thread.is_finished())
    }

    /// The longest operation that has ended since the last call.
    pub fn take_longest(&self) -> Duration {
        let each = self.each.iter().map(|it| it.counters.longest_microseconds.swap(0, SeqCst));
        Duration::from_micros(each.max().unwrap_or(0))
    }

    /// Waits until each client has ended the operation that it is in now.
    pub fn wait_for_progress(&self) -> Result<()> {
        let operations = |client: &Client| client.counters.operations.load(SeqCst);
        let before: Vec<_> = self.each.iter().map(operations).collect();
        wait_until("every client to be served", || {
            let mut clients = self.each.iter().zip(&before);
            Ok(self.has_failed() || clients.all(|(client, before)| operations(client) > *before))
        })
    }

    /// Returns the count of operations, and what each client believes or what went wrong.
    pub fn finish(self) -> (u64, Vec<std::result::Result<Model, String>>) {
        self.finishing.store(true, SeqCst);
        let all_done = || Ok(self.each.iter().all(|client| client.thread.is_finished()));
        // Those that miss the deadline are named below.
        let _ = wait_until("the clients to finish", all_done);
        let operations = self.each.iter().map(|it| it.counters.operations.load(SeqCst)).sum();
        let results = self.each.into_iter().enumerate().map(|(number, client)| {
            let result = match client.thread.is_finished().then(|| client.thread.join()) {
                Some(Ok(result)) => result,
                Some(Err(_)) => Err(io::Error::other("panicked")),
                None => Err(io::Error::other("hung")),
            };
            result.map_err(|error| format!("client {number}: {error}"))
        });
        (operations, results.collect())
    }
}

fn work(mut workload: Workload, counters: &Counters, finishing: &AtomicBool) -> io::Result<Model> {
    while !finishing.load(SeqCst) {
        let start = Instant::now();
        workload.step()?;
        counters.longest_microseconds.fetch_max(start.elapsed().as_micros() as u64, SeqCst);
        counters.operations.fetch_add(1, SeqCst);
    }
    workload.finish()
}
