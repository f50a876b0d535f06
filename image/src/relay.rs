//! Serves a disk that cannot survive a kill to drivers that can be killed.
//!
//! An NBD connection is such a disk: a driver that died in the middle of a message would leave
//! the stream unreadable, and qemu-nbd exits when its client hangs up. So a thread of the
//! supervisor keeps the connection, and runs only requests that have arrived whole. It serves
//! one driver to the end before the next, so a dead driver's write cannot land late.
//!
//! Each of a driver's threads has a socket of its own, and a thread at this end.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded, unbounded};
use keelfs_base::{Errno, Error, locked, socket};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, Shareable, gather, scatter};
use crate::extent::Extent;

/// Bounds what a driver can make the supervisor allocate.
const TRANSFER_MAX_BYTES: usize = 1 << 20;
/// Enough to dial again, and to start a `qemu-nbd`.
const WORKER_STACK_BYTES: usize = 512 << 10;

/// The bytes of a write follow the call. Those of a read follow a good reply.
#[derive(Serialize, Deserialize)]
enum Call {
    Read(Extent),
    Write(Extent),
    Flush,
    Discard(Extent),
    Zero(Extent),
    /// The reply is an offset, and cannot fail.
    NextData(u64),
}

pub(crate) struct Relay {
    /// It is gone before a dropped relay waits.
    disk: Option<Mutex<Box<dyn Shareable>>>,
    drivers: Sender<Option<Vec<UnixStream>>>,
    thread: Option<JoinHandle<()>>,
    /// How many sockets a driver may have beyond its first.
    pub(crate) workers: usize,
}

impl Relay {
    pub(crate) fn start(mut disk: Box<dyn Shareable>, workers: usize) -> io::Result<Self> {
        let kept = Mutex::new(disk.clone());
        let thread = || std::thread::Builder::new().name("nbd".into());
        // A socket comes with a sender, which is dropped when the socket has been served.
        let (sockets, waiting) = unbounded::<(UnixStream, Sender<()>)>();
        let start_worker = |_| {
            let (mut disk, waiting) = (disk.clone(), waiting.clone());
            let serve_all = move || waiting.iter().for_each(|(it, _until)| serve(&mut disk, &it));
            thread().stack_size(WORKER_STACK_BYTES).spawn(serve_all).ok()
        };
        let others: Vec<_> = (0..workers).map_while(start_worker).collect();
        let (workers, (drivers, queue)) = (others.len(), unbounded::<Option<Vec<_>>>());
        let thread = thread().spawn(move || {
            while let Ok(Some(mut driver)) = queue.recv() {
                let (serving, served) = bounded(0);
                let own = driver.pop();
                driver.into_iter().for_each(|it| drop(sockets.send((it, serving.clone()))));
                drop(serving);
                own.into_iter().for_each(|own| serve(&mut disk, &own));
                let _ = served.recv();
            }
            drop(sockets);
            others.into_iter().for_each(|other| drop(other.join()));
        })?;
        Ok(Self { disk: Some(kept), drivers, thread: Some(thread), workers })
    }

    /// A relay for the drivers of another volume, over the same connection.
    pub(crate) fn another(&self) -> io::Result<Self> {
        Self::start(self.disk()?, self.workers)
    }

    /// The disk itself. The connection stays open until this is dropped too.
    pub(crate) fn disk(&self) -> io::Result<Box<dyn Shareable>> {
        Ok(locked(self.disk.as_ref().ok_or(Errno::EPIPE)?).clone())
    }

    /// One socket, and one more for each of `workers`.
    pub(crate) fn connect(&self, workers: usize) -> io::Result<Vec<UnixStream>> {
        let pairs = (0..=workers.min(self.workers)).map(|_| UnixStream::pair());
        let (ours, theirs): (Vec<_>, _) = pairs.collect::<io::Result<_>>()?;
        self.drivers.send(Some(ours)).map_err(|_| Errno::EPIPE)?;
        Ok(theirs)
    }
}

impl Drop for Relay {
    /// Waits until every driver has gone. The last relay of a disk then closes it.
    fn drop(&mut self) {
        self.disk = None;
        let _ = self.drivers.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn serve(disk: &mut impl Disk, driver: &UnixStream) {
    while serve_call(disk, driver).is_ok() {}
}

/// Fails when the driver has gone, or asks for what no driver would.
fn serve_call(disk: &mut impl Disk, mut driver: &UnixStream) -> io::Result<()> {
    let (call, _) = socket::receive::<Call>(driver)?;
    let mut bytes = match call {
        Call::Read(extent) | Call::Write(extent) | Call::Discard(extent) | Call::Zero(extent)
            if extent.end() > disk.size() =>
        {
            return Err(Errno::EINVAL.into());
        }
        Call::Read(extent) | Call::Write(extent) if extent.len > TRANSFER_MAX_BYTES as u64 => {
            return Err(Errno::EMSGSIZE.into());
        }
        Call::Read(extent) | Call::Write(extent) => vec![0; extent.len as usize],
        _ => Vec::new(),
    };
    let outcome = match call {
        Call::Read(extent) => disk.read_at(extent.offset, &mut bytes),
        Call::Write(extent) => {
            driver.read_exact(&mut bytes)?;
            disk.write_at(extent.offset, &bytes)
        }
        Call::Flush => disk.flush(),
        Call::Discard(extent) => disk.discard(extent.offset, extent.len),
        Call::Zero(extent) => disk.zero(extent.offset, extent.len),
        Call::NextData(offset) => {
            return socket::send(driver, &disk.next_data(offset.min(disk.size())), &[]);
        }
    };
    let outcome = outcome.map_err(Error::from);
    socket::send(driver, &outcome, &[])?;
    if matches!((call, outcome), (Call::Read(_), Ok(()))) {
        driver.write_all(&bytes)?;
    }
    Ok(())
}

/// The driver's end of a [`Relay`].
pub(crate) struct RelayedDisk {
    relay: UnixStream,
    size: u64,
}

impl RelayedDisk {
    pub(crate) fn new(relay: UnixStream, size: u64) -> Self {
        Self { relay, size }
    }

    fn call(&mut self, call: &Call, payload: &[u8]) -> io::Result<()> {
        socket::send(&self.relay, call, &[])?;
        self.relay.write_all(payload)?;
        let (outcome, _) = socket::receive::<keelfs_base::Result<()>>(&self.relay)?;
        outcome.map_err(|error| match error.cause() {
            Some(_) => io::Error::other(error),
            None => error.errno().into(),
        })
    }
}

impl Disk for RelayedDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        scatter(into, |bytes| {
            let offsets = (offset..).step_by(TRANSFER_MAX_BYTES);
            bytes.chunks_mut(TRANSFER_MAX_BYTES).zip(offsets).try_for_each(|(chunk, offset)| {
                self.call(&Call::Read(Extent { offset, len: chunk.len() as u64 }), &[])?;
                self.relay.read_exact(chunk)
            })
        })
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let offsets = (offset..).step_by(TRANSFER_MAX_BYTES);
        gather(from).chunks(TRANSFER_MAX_BYTES).zip(offsets).try_for_each(|(chunk, offset)| {
            self.call(&Call::Write(Extent { offset, len: chunk.len() as u64 }), chunk)
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.call(&Call::Flush, &[])
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.call(&Call::Discard(Extent { offset, len }), &[])
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.call(&Call::Zero(Extent { offset, len }), &[])
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        let asked = socket::send(&self.relay, &Call::NextData(offset), &[]);
        let found = asked.and_then(|()| socket::receive::<u64>(&self.relay));
        found.map_or(offset, |(found, _)| found.min(self.size).max(offset))
    }
}
