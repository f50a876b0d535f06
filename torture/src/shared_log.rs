//! One file to which all clients append numbered records. A record that is lost, repeated, torn
//! or out of order shows, and so does a lock that fails to exclude.
//!
//! Appenders hold a shared lock. Whoever finds the file long takes the exclusive lock, checks
//! the records and empties it.

use std::io::{self, Seek, Write};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use libfs::{File, LockKind, OpenOptions, Session};

use crate::model::expect;

const PATH: &str = "/log";
/// A client's number and the record's. It does not divide a block, so some records span two.
const RECORD_BYTES: usize = 9;
/// A few blocks of any size.
const LONG_BYTES: u64 = 9000;
/// About as long as the other clients take to finish their appends.
const RETRY_PAUSE: Duration = Duration::from_micros(200);

pub(crate) struct SharedLog {
    counts: Vec<Counts>,
    /// How often the clients of a mount have had the lock for which they wait in turn.
    pub turns: AtomicU64,
}

/// One client's records. Only the file's locks keep these in step with the file.
#[derive(Default)]
struct Counts {
    appended: AtomicU64,
    removed: AtomicU64,
}

impl SharedLog {
    pub fn new(clients: usize) -> Self {
        Self { counts: (0..clients).map(|_| Counts::default()).collect(), turns: 0.into() }
    }

    pub fn open(session: &Session, root: &str) -> io::Result<File> {
        OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .open(session, format!("{root}{PATH}"))
    }

    pub fn append(&self, session: &Session, mut file: &File, client: usize) -> io::Result<()> {
        let appended = &self.counts[client].appended;
        let mut record = [client as u8; RECORD_BYTES];
        record[1..].copy_from_slice(&appended.load(SeqCst).to_le_bytes());
        file.lock(LockKind::Shared, ..)?;
        file.write_all(&record)?;
        appended.fetch_add(1, SeqCst);
        file.unlock(..)?;
        let mut len = file.stream_position()?;
        // Waiting for the lock could last for ever: once another client has emptied the file,
        // the shared locks overlap again.
        while len >= LONG_BYTES {
            if file.try_lock(LockKind::Exclusive, ..)? {
                return self.empty(session, file);
            }
            std::thread::sleep(RETRY_PAUSE);
            len = file.metadata()?.len();
        }
        Ok(())
    }

    fn empty(&self, session: &Session, file: &File) -> io::Result<()> {
        self.verify(session)?;
        file.set_len(0)?;
        self.counts
            .iter()
            .for_each(|counts| counts.removed.store(counts.appended.load(SeqCst), SeqCst));
        file.unlock(..)
    }

    pub fn verify(&self, session: &Session) -> io::Result<()> {
        self.compare(&session.read(PATH)?)
    }

    fn compare(&self, contents: &[u8]) -> io::Result<()> {
        let (records, rest) = contents.as_chunks::<RECORD_BYTES>();
        expect("stray bytes at the end of the log", rest.len(), 0)?;
        let mut next: Vec<_> =
            self.counts.iter().map(|counts| counts.removed.load(SeqCst)).collect();
        for [client, number @ ..] in records {
            let next = next.get_mut(usize::from(*client));
            let next = next.ok_or_else(|| io::Error::other("the log holds a record of nobody"))?;
            expect("a record in the log", u64::from_le_bytes(*number), *next)?;
            *next += 1;
        }
        let appended = self.counts.iter().map(|counts| counts.appended.load(SeqCst));
        expect("the counts of records in the log", next, appended.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_each_record_once_and_in_order_will_do() {
        let log = SharedLog::new(2);
        log.counts[0].appended.store(2, SeqCst);
        log.counts[1].appended.store(1, SeqCst);
        let accepts = |records: &[(u8, u8)]| {
            let bytes = records.iter().flat_map(|&(client, n)| [client, n, 0, 0, 0, 0, 0, 0, 0]);
            log.compare(&bytes.collect::<Vec<_>>()).is_ok()
        };
        assert!(accepts(&[(0, 0), (1, 0), (0, 1)]));
        assert!(!accepts(&[(0, 0), (1, 0)]));
        assert!(!accepts(&[(0, 0), (1, 0), (0, 1), (0, 1)]));
        assert!(!accepts(&[(0, 1), (1, 0), (0, 0)]));
        assert!(!accepts(&[(0, 0), (1, 0), (0, 1), (2, 0)]));
    }
}
