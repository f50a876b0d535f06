//! A disk that misbehaves on purpose, for tests.

use std::io::{self, IoSlice, IoSliceMut};
use std::str::FromStr;
use std::time::Duration;

use keelfs_base::Errno;
use keelfs_wire::{ControlPage, Counter};
use serde::{Deserialize, Serialize};

use keelfs_image::{Disk, total_bytes};

/// One way to misbehave, written `KIND=NUMBER`. Counts are the control page's, so they start at 1
/// and run on across restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Injection {
    /// `bad-byte=OFFSET`: every read of this byte of the volume fails.
    BadByte(u64),
    /// `fail-write=N`: the Nth write fails. Like a real disk's, a second try would succeed.
    FailWrite(u64),
    /// `fail-flush=N`: the same for the Nth flush.
    FailFlush(u64),
    /// `slow-flush=MILLISECONDS`: each driver's first flush takes this much longer.
    SlowFlush(Duration),
    /// `hang-flush=N`: the driver that makes the Nth flush never returns, as if it had a bug.
    HangFlush(u64),
}

impl FromStr for Injection {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('=').map(|(kind, number)| (kind, number.parse())) {
            Some(("bad-byte", Ok(offset))) => Ok(Self::BadByte(offset)),
            Some(("fail-write", Ok(nth))) => Ok(Self::FailWrite(nth)),
            Some(("fail-flush", Ok(nth))) => Ok(Self::FailFlush(nth)),
            Some(("slow-flush", Ok(time))) => Ok(Self::SlowFlush(Duration::from_millis(time))),
            Some(("hang-flush", Ok(nth))) => Ok(Self::HangFlush(nth)),
            _ => Err("expected bad-byte, fail-write, fail-flush, slow-flush or hang-flush, and =N"),
        }
    }
}

pub struct Faulty<D> {
    pub disk: D,
    pub injection: Injection,
    pub control_page: ControlPage,
}

impl<D> Faulty<D> {
    fn fail_once(&self, counter: Counter, nth: u64) -> io::Result<()> {
        let is_due = self.control_page.counter(counter) + 1 == nth;
        let is_first = self.control_page.counter(Counter::DiskErrors) == 0;
        if is_due && is_first { Err(Errno::EIO.into()) } else { Ok(()) }
    }
}

impl<D: Disk> Disk for Faulty<D> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        match self.injection {
            Injection::BadByte(bad) if (offset..offset + total_bytes(into)).contains(&bad) => {
                Err(Errno::EIO.into())
            }
            _ => self.disk.read(offset, into),
        }
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        if let Injection::FailWrite(nth) = self.injection {
            self.fail_once(Counter::DiskWrites, nth)?;
        }
        self.disk.write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.injection {
            Injection::FailFlush(nth) => self.fail_once(Counter::DiskFlushes, nth)?,
            Injection::HangFlush(nth) if self.fail_once(Counter::DiskFlushes, nth).is_err() => {
                self.control_page.count(Counter::DiskErrors, 1);
                loop {
                    std::thread::park();
                }
            }
            Injection::SlowFlush(delay) => {
                self.injection = Injection::SlowFlush(Duration::ZERO);
                std::thread::sleep(delay);
            }
            _ => {}
        }
        self.disk.flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.discard(offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.disk.zero(offset, len)
    }
}
