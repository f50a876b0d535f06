//! Lends a disk that cannot survive a kill to drivers that can be killed.
//!
//! An NBD connection is such a disk: a driver that died in the middle of a message would leave
//! the stream unreadable, and qemu-nbd exits when its client hangs up. So a thread of the
//! supervisor keeps the connection, and runs only requests that have arrived whole. It serves
//! one driver to the end before the next, so a dead driver's write cannot land late.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

use crossbeam_channel::Sender;
use keelfs_wire::{Errno, Fault, socket};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, gather, scatter};
use crate::partition::Extent;

/// Bounds what a driver can make the supervisor allocate.
const TRANSFER_MAX_BYTES: usize = 2 << 20;

/// The bytes of a write follow the call. Those of a read follow a good reply.
#[derive(Serialize, Deserialize)]
enum Call {
    Read(Extent),
    Write(Extent),
    Flush,
    Discard(Extent),
}

pub(crate) struct Relay {
    drivers: Sender<Option<UnixStream>>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub(crate) fn start(mut disk: impl Disk + Send + 'static) -> io::Result<Self> {
        let (drivers, queue) = crossbeam_channel::unbounded();
        let thread = std::thread::Builder::new().name("nbd".into()).spawn(move || {
            while let Ok(Some(driver)) = queue.recv() {
                while serve_call(&mut disk, &driver).is_ok() {}
            }
        })?;
        Ok(Self { drivers, thread: Some(thread) })
    }

    pub(crate) fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.drivers.send(Some(ours)).map_err(|_| Errno::EPIPE)?;
        Ok(theirs)
    }
}

impl Drop for Relay {
    /// Waits until the disk is closed, which is once every driver has gone.
    fn drop(&mut self) {
        let _ = self.drivers.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Fails when the driver has gone, or asks for what no driver would.
fn serve_call(disk: &mut impl Disk, mut driver: &UnixStream) -> io::Result<()> {
    let (call, _) = socket::receive::<Call>(driver)?;
    let mut bytes = match call {
        Call::Read(extent) | Call::Write(extent) | Call::Discard(extent)
            if extent.end() > disk.size() =>
        {
            return Err(Errno::EINVAL.into());
        }
        Call::Read(extent) | Call::Write(extent) if extent.len > TRANSFER_MAX_BYTES as u64 => {
            return Err(Errno::EMSGSIZE.into());
        }
        Call::Read(extent) | Call::Write(extent) => vec![0; extent.len as usize],
        Call::Flush | Call::Discard(_) => Vec::new(),
    };
    let outcome = match call {
        Call::Read(extent) => disk.read_at(extent.offset, &mut bytes),
        Call::Write(extent) => {
            driver.read_exact(&mut bytes)?;
            disk.write_at(extent.offset, &bytes)
        }
        Call::Flush => disk.flush(),
        Call::Discard(extent) => disk.discard(extent.offset, extent.len),
    };
    let outcome = outcome.map_err(Fault::from);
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
        let (outcome, _) = socket::receive::<keelfs_wire::Result<()>>(&self.relay)?;
        outcome.map_err(|fault| match fault.cause() {
            Some(_) => io::Error::other(fault),
            None => fault.errno().into(),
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
}
