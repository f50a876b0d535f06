//! The back end for a disk on an NBD server. Its clones share one connection, and can each have
//! a command in flight.

mod address;
mod connection;
pub(crate) mod deadline;
mod protocol;
mod session;
mod stream;
#[cfg(test)]
mod tests;

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::sync::{Arc, RwLock};

pub(crate) use address::{Address, Endpoint, OwnServer};
pub use deadline::{Hurry, hurry};
use keelfs_base::{Errno, Error, unpoisoned};
use protocol::{Command, Export, Verb};
use session::Session;

use crate::disk::{Disk, gather, pieces, total_bytes, write_zeros};

/// With more than this kept for sending again, a flush is sent unasked.
const UNFLUSHED_MAX_BYTES: usize = 16 << 20;
/// Holds the superblock or the partition table, which tell one disk from another.
const HEAD_BYTES: u64 = 4096;
/// Or this much, if there is a bad sector further on.
const HEAD_MIN_BYTES: u64 = 2048;

#[derive(Clone)]
pub(crate) struct NbdDisk {
    session: Arc<Session>,
    export: Export,
    read_only: bool,
    /// Writes share it. A flush has it alone, and so has a write that also stores its neighbours.
    changes: Arc<RwLock<()>>,
}

impl NbdDisk {
    pub(crate) fn connect(address: Address, read_only: bool) -> keelfs_base::Result<Self> {
        let session = Session::open(address).map_err(|error| {
            let fault = Error::from(error);
            Error::new(fault.errno(), format_args!("cannot use the NBD server: {fault}"))
        })?;
        let export = session.export;
        if export.is_read_only() && !read_only {
            return Err(Error::new(Errno::EROFS, "the NBD export is read-only; try --read-only"));
        }
        let mut disk =
            Self { session: Arc::new(session), export, read_only, changes: Arc::default() };
        let (_, len) = disk.align(0, HEAD_BYTES.min(export.payload_bytes).min(disk.size()));
        let head = disk.read_aligned(0, len).or_else(|_| {
            let mut head = vec![0; disk.align(0, HEAD_MIN_BYTES.min(len)).1 as usize];
            disk.read_with_retries(0, &mut head).map(|()| head)
        })?;
        disk.session.set_head(head);
        Ok(disk)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.export.is_read_only()
    }

    /// The caller holds `changes`.
    fn store(&self, command: Command) -> io::Result<()> {
        if self.read_only { Err(Errno::EROFS.into()) } else { self.session.run(command).map(drop) }
    }

    fn flush_if(&self, is_due: impl Fn(usize) -> bool) -> io::Result<()> {
        let is_due = || is_due(self.session.unflushed_bytes());
        if !self.export.has_flush() || self.read_only || !is_due() {
            return Ok(());
        }
        let _alone = unpoisoned(self.changes.write());
        if is_due() { self.store(Command::new(Verb::Flush, 0, 0)) } else { Ok(()) }
    }

    fn bound_unflushed(&self) -> io::Result<()> {
        self.flush_if(|bytes| bytes > UNFLUSHED_MAX_BYTES)
    }

    /// Widens a range to the server's alignment.
    fn align(&self, offset: u64, len: u64) -> (u64, u64) {
        let start = offset - offset % self.export.alignment_bytes;
        (start, (offset + len).next_multiple_of(self.export.alignment_bytes) - start)
    }

    fn read_aligned(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut parts = pieces(offset, len, self.export.payload_bytes)
            .map(|(offset, len)| self.session.run(Command::new(Verb::Read, offset, len)));
        let first = parts.next().unwrap_or(Ok(Vec::new()))?;
        parts.try_fold(first, |mut bytes, part| {
            bytes.append(&mut part?);
            Ok(bytes)
        })
    }

    fn write_aligned(&self, start: u64, mut bytes: Vec<u8>) -> io::Result<()> {
        let total = bytes.len() as u64;
        pieces(start, total, self.export.payload_bytes).try_for_each(|(offset, len)| {
            let payload = match len == total {
                true => std::mem::take(&mut bytes),
                false => bytes[(offset - start) as usize..][..len as usize].to_vec(),
            };
            self.store(Command { verb: Verb::Write, offset, len, payload })
        })
    }

    fn clear(&mut self, verb: Verb, offset: u64, len: u64) -> io::Result<()> {
        let start = offset.next_multiple_of(self.export.alignment_bytes);
        let (end, _) = self.align(offset + len, 0);
        if !self.export.has_write_zeroes() || start >= end {
            return write_zeros(self, offset, len);
        }
        write_zeros(self, offset, start - offset)?;
        write_zeros(self, end, offset + len - end)?;
        pieces(start, end - start, self.export.payload_bytes).try_for_each(|(offset, len)| {
            let shared = unpoisoned(self.changes.read());
            self.store(Command::new(verb, offset, len))?;
            drop(shared);
            self.bound_unflushed()
        })
    }
}

impl Disk for NbdDisk {
    fn size(&self) -> u64 {
        let size = self.export.size.min(i64::MAX as u64);
        size - size % self.export.alignment_bytes
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let (start, len) = self.align(offset, total_bytes(into));
        (&self.read_aligned(start, len)?[(offset - start) as usize..]).read_vectored(into).map(drop)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = gather(from);
        let (start, len) = self.align(offset, bytes.len() as u64);
        if len == bytes.len() as u64 {
            let _shared = unpoisoned(self.changes.read());
            self.write_aligned(start, bytes)?;
        } else {
            let _alone = unpoisoned(self.changes.write());
            let mut wide = self.read_aligned(start, len)?;
            wide[(offset - start) as usize..][..bytes.len()].copy_from_slice(&bytes);
            self.write_aligned(start, wide)?;
        }
        self.bound_unflushed()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.flush_if(|_| true)
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(Verb::WriteZeroes, offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.clear(Verb::WriteZeroesNoHole, offset, len)
    }
}
