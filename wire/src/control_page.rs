//! The control page: words that the supervisor, all three servers and the gateway share. It holds
//! the counters, the failpoints, the trace, and the reason why the volume turned read-only.
//!
//! No word here is a lock, so a writer may die at any point.

use std::fmt::{self, Write};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use serde::{Deserialize, Serialize};

use crate::sync::AtomicU64;
use crate::{Region, Service, Span, Ticket};
use keelfs_base::{Errno, Error, decode, encode};

/// Declares a fieldless enum with a list of its values and a name for each.
macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }

            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|value| value.name() == name)
            }
        }
    };
}

named! {
    /// A statistic. Each has one writing server, and counts across its restarts.
    Counter {
        DiskReads = "disk_reads",
        DiskReadBytes = "disk_read_bytes",
        DiskWrites = "disk_writes",
        DiskWrittenBytes = "disk_written_bytes",
        DiskFlushes = "disk_flushes",
        DiskDiscards = "disk_discards",
        DiskErrors = "disk_errors",
        Commits = "commits",
        LoggedBlocks = "logged_blocks",
        RevokedBlocks = "revoked_blocks",
        Checkpoints = "checkpoints",
        ReplayedTransactions = "replayed_transactions",
        CacheHits = "cache_hits",
        CacheMisses = "cache_misses",
        CacheEvictions = "cache_evictions",
        ReadAheadBlocks = "read_ahead_blocks",
        AbsorbedWrites = "absorbed_writes",
        Requests = "requests",
    }
}

named! {
    /// A place where a server can be told to die.
    Failpoint {
        BeforePublish = "before-publish",
        AfterPublish = "after-publish",
        BeforeCommitRecord = "before-commit-record",
        AfterCommitRecord = "after-commit-record",
        MidCheckpoint = "mid-checkpoint",
        BeforeFlush = "before-flush",
    }
}

impl Failpoint {
    pub fn service(self) -> Service {
        match self {
            Self::BeforePublish | Self::AfterPublish => Service::FsServer,
            Self::BeforeCommitRecord | Self::AfterCommitRecord | Self::MidCheckpoint => {
                Service::BlockServer
            }
            Self::BeforeFlush => Service::DiskDriver,
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::BeforePublish => "an operation is built but not published",
            Self::AfterPublish => "an operation is published but not answered",
            Self::BeforeCommitRecord => "a transaction is in the log without its commit record",
            Self::AfterCommitRecord => "a transaction is committed but not acknowledged",
            Self::MidCheckpoint => "some of the logged blocks have been written home",
            Self::BeforeFlush => "writes have been made but not flushed",
        }
    }
}

/// Names one request among all that a service sees. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestKey(u64);

impl RequestKey {
    /// `ring` is the client's number, or 0 for a server that has one ring.
    pub fn new(ring: u32, ticket: Ticket) -> Self {
        Self(1 << 63 | u64::from(ring) << 40 | ticket.0 & ((1 << 40) - 1))
    }
}

const LINE: usize = 128;
const ASLEEP: usize = 0;
const CURRENT: usize = ASLEEP + 3 * LINE;
const POISONED: usize = CURRENT + 3 * LINE;
const FAILPOINTS: usize = POISONED + 3 * LINE;
const TRACING: usize = FAILPOINTS + LINE;
const TRACE_COUNT: usize = TRACING + 8;
const FAILED_BY: usize = TRACING + 16;
const CLOSING: usize = TRACING + 24;
const COUNTERS: usize = TRACING + LINE;
const FAILURES: usize = 4096;
const FAILURE_BYTES: usize = 1024;
const TRACE: usize = FAILURES + 4 * FAILURE_BYTES;
const TRACE_LINE_BYTES: usize = 256;
/// A trace keeps its first lines and counts the rest.
pub const TRACE_MAX_LINES: usize = 2048;
const CONTROL_PAGE_BYTES: usize = TRACE + TRACE_MAX_LINES * TRACE_LINE_BYTES;

#[derive(Clone)]
pub struct ControlPage(Region);

impl ControlPage {
    pub fn create() -> io::Result<Self> {
        Region::create("keelfs-control-page", CONTROL_PAGE_BYTES).map(Self)
    }

    pub fn open(region: Region) -> Self {
        Self(region)
    }

    pub fn region(&self) -> &Region {
        &self.0
    }

    #[inline]
    fn of(&self, table: usize, service: Service) -> &AtomicU64 {
        self.0.word(table + service as usize * LINE)
    }

    /// Non-zero while the service sleeps on its doorbell, or is about to.
    #[inline]
    pub fn asleep(&self, service: Service) -> &AtomicU64 {
        self.of(ASLEEP, service)
    }

    #[inline]
    pub fn count(&self, counter: Counter, amount: u64) {
        // There is one writer, so this need not be a locked instruction.
        let word = self.0.word(COUNTERS + counter as usize * 8);
        word.store(word.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    pub fn counter(&self, counter: Counter) -> u64 {
        self.0.word(COUNTERS + counter as usize * 8).load(Relaxed)
    }

    /// A block that is freed goes to no other use before this has moved. What was read from the
    /// disk before the call is ordered before it.
    #[inline]
    pub fn commits(&self) -> u64 {
        std::sync::atomic::fence(SeqCst);
        self.counter(Counter::Commits)
    }

    /// fs-server: it serves no request that is submitted after this.
    pub fn announce_closing(&self) {
        self.0.word(CLOSING).store(1, SeqCst);
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.0.word(CLOSING).load(SeqCst) != 0
    }

    /// Server: names the request that a crash would now be blamed on. Fails if the supervisor
    /// has given up on it; the error is then the request's reply.
    #[inline]
    pub fn begin_request(&self, service: Service, key: RequestKey) -> keelfs_base::Result<()> {
        if self.of(POISONED, service).load(Relaxed) == key.0 {
            let cause = format_args!("the request crashed {service} three times in a row");
            return Err(Error::new(Errno::EIO, cause));
        }
        self.of(CURRENT, service).store(key.0, Relaxed);
        Ok(())
    }

    #[inline]
    pub fn end_request(&self, service: Service) {
        self.of(CURRENT, service).store(0, Relaxed);
    }

    /// Supervisor: takes the request that a dead server was working on.
    pub fn take_current_request(&self, service: Service) -> Option<RequestKey> {
        Some(self.of(CURRENT, service).swap(0, SeqCst)).filter(|key| *key != 0).map(RequestKey)
    }

    /// Supervisor: makes the successor fail this request instead of running it.
    pub fn poison(&self, service: Service, key: RequestKey) {
        self.of(POISONED, service).store(key.0, SeqCst);
    }

    /// Supervisor: forgets the poisoned request.
    pub fn clear_poison(&self, service: Service) {
        self.of(POISONED, service).store(0, SeqCst);
    }

    /// Makes the next `times` arrivals at `point` fatal. Zero disarms it.
    pub fn arm(&self, point: Failpoint, times: u64) {
        self.0.word(FAILPOINTS + point as usize * 8).store(times, SeqCst);
    }

    pub fn armed(&self, point: Failpoint) -> u64 {
        self.0.word(FAILPOINTS + point as usize * 8).load(Relaxed)
    }

    #[inline]
    pub(crate) fn trip(&self, point: Failpoint) -> bool {
        let word = self.0.word(FAILPOINTS + point as usize * 8);
        word.fetch_update(SeqCst, Relaxed, |times| times.checked_sub(1)).is_ok()
    }

    /// Turns the volume read-only for good. The first reason stands. `by` is the calling
    /// server, or `None` for the supervisor.
    pub fn fail(&self, by: Option<Service>, error: &Error) {
        if self.has_failed() {
            return;
        }
        let writer = by.map_or(3, |service| service as usize);
        let mut bytes = Vec::new();
        encode(error, &mut bytes);
        self.0.write(FAILURES + writer * FAILURE_BYTES, &bytes[..bytes.len().min(FAILURE_BYTES)]);
        let _ = self.0.word(FAILED_BY).compare_exchange(0, writer as u64 + 1, SeqCst, SeqCst);
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.0.word(FAILED_BY).load(Acquire) != 0
    }

    /// Why the volume turned read-only, if it did.
    pub fn failure(&self) -> Option<Error> {
        let writer = self.0.word(FAILED_BY).load(Acquire).checked_sub(1)? as usize % 4;
        let bytes = self.0.to_vec(Span::new(FAILURES + writer * FAILURE_BYTES, FAILURE_BYTES));
        Some(decode(&bytes).unwrap_or_else(|error| error))
    }

    pub fn start_trace(&self) {
        self.0.zero(Span::new(TRACE, TRACE_MAX_LINES * TRACE_LINE_BYTES));
        self.0.word(TRACE_COUNT).store(0, SeqCst);
        self.0.word(TRACING).store(1, SeqCst);
    }

    /// Ends the trace. Returns its lines, and how many more there was no room for.
    pub fn stop_trace(&self) -> (Vec<String>, u64) {
        self.0.word(TRACING).store(0, SeqCst);
        let count = self.0.word(TRACE_COUNT).load(SeqCst);
        let kept = count.min(TRACE_MAX_LINES as u64);
        let lines = (0..kept as usize).map(|index| {
            let start = TRACE + index * TRACE_LINE_BYTES;
            let len = (self.0.word(start).load(Acquire) as usize).min(TRACE_LINE_BYTES - 8);
            String::from_utf8_lossy(&self.0.to_vec(Span::new(start + 8, len))).into_owned()
        });
        (lines.filter(|line| !line.is_empty()).collect(), count - kept)
    }

    /// Records a message that `to` has received, if a trace is running.
    #[inline]
    pub fn trace(&self, to: Service, message: &dyn fmt::Display) {
        if self.0.word(TRACING).load(Relaxed) != 0 {
            self.append_trace(to, message);
        }
    }

    #[cold]
    fn append_trace(&self, to: Service, message: &dyn fmt::Display) {
        let index = self.0.word(TRACE_COUNT).fetch_add(1, SeqCst) as usize;
        if index >= TRACE_MAX_LINES {
            return;
        }
        let from = Service::ALL.get(to as usize + 1).map_or("client", |above| above.name());
        let mut line = String::new();
        let _ = write!(line, "{from:>12} -> {to:<12} {message}");
        line.truncate(line.floor_char_boundary(TRACE_LINE_BYTES - 8));
        let start = TRACE + index * TRACE_LINE_BYTES;
        self.0.write(start + 8, line.as_bytes());
        self.0.word(start).store(line.len() as u64, Release);
    }
}
