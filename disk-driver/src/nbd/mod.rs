//! The back end for a disk on an NBD server.
//!
//! A server that drops the connection may have lost its cache too. So every write is kept
//! until a flush has covered it, and is sent again on a new connection.

mod address;
pub(crate) mod patience;
mod protocol;
mod stream;
#[cfg(test)]
mod tests;

use std::io::{self, IoSlice, IoSliceMut};
use std::time::{Duration, Instant};

pub(crate) use address::{Address, Endpoint};
use keelfs_wire::{Errno, Fault};
pub use patience::{Hurry, hurry};
use protocol::{Command, Connection, Export, Verb};

use crate::disk::{Disk, gather, pieces, scatter, write_zeros};

/// With more than this kept for sending again, a flush is sent unasked.
const UNFLUSHED_MAX_BYTES: usize = 16 << 20;
/// Holds the superblock or the partition table, which tell one disk from another.
const HEAD_BYTES: u64 = 4096;
/// Or this much, if there is a bad sector further on.
const HEAD_MIN_BYTES: u64 = 2048;
/// Long enough for a server to be restarted.
const RECONNECT_TIME: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct NbdDisk {
    address: Address,
    read_only: bool,
    export: Export,
    connection: Option<Connection>,
    /// The disk's first bytes, as the last flush left them.
    head: Vec<u8>,
    unflushed: Vec<Command>,
    unflushed_bytes: usize,
    /// Why every command fails.
    lost: Option<String>,
    /// Why every write and flush fails: the server refused one.
    refused: Option<Errno>,
}

impl NbdDisk {
    pub(crate) fn connect(address: Address, read_only: bool) -> keelfs_wire::Result<Self> {
        let (connection, export) = Connection::open(&address).map_err(|error| {
            let fault = Fault::from(error);
            Fault::new(fault.errno(), format_args!("cannot use the NBD server: {fault}"))
        })?;
        let mut disk = Self {
            address,
            read_only,
            export,
            connection: Some(connection),
            head: Vec::new(),
            unflushed: Vec::new(),
            unflushed_bytes: 0,
            lost: None,
            refused: None,
        };
        if export.is_read_only() && !read_only {
            return Err(Fault::new(Errno::EROFS, "the NBD export is read-only; try --read-only"));
        }
        let (_, len) = disk.align(0, HEAD_BYTES.min(export.payload_bytes).min(disk.size()));
        disk.head = disk.read_aligned(0, len).or_else(|_| {
            let mut head = vec![0; disk.align(0, HEAD_MIN_BYTES.min(len)).1 as usize];
            disk.read_patiently(0, &mut head).map(|()| head)
        })?;
        Ok(disk)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.export.is_read_only()
    }

    /// Runs a command, on a new connection if need be.
    fn run(&mut self, command: &mut Command) -> io::Result<()> {
        let mut first_failure = None;
        loop {
            if let Some(cause) = &self.lost {
                return Err(io::Error::other(format!("the NBD server was lost: {cause}")));
            }
            let error = match self.attempt(command) {
                Ok(answer) => return Ok(answer?),
                Err(error) => error,
            };
            let since = *first_failure.get_or_insert_with(Instant::now);
            let error = patience::check(since).err().unwrap_or(error);
            if patience::has_run_out(&error) || since.elapsed() > RECONNECT_TIME {
                self.lost.get_or_insert(Fault::from(error).to_string());
            } else {
                std::thread::sleep(RECONNECT_PAUSE);
            }
        }
    }

    fn attempt(&mut self, command: &mut Command) -> io::Result<Result<(), Errno>> {
        let mut connection = self.connection.take().map_or_else(|| self.reconnect(command), Ok)?;
        let answer = connection.run(command)?;
        self.connection = Some(connection);
        Ok(answer)
    }

    fn reconnect(&mut self, interrupted: &Command) -> io::Result<Connection> {
        let (mut connection, export) = Connection::open(&self.address)?;
        if export != self.export || !self.has_same_head(&mut connection, interrupted)? {
            self.lost = Some("it came back with a different disk".into());
            return Err(Errno::ESTALE.into());
        }
        for command in &mut self.unflushed {
            if let Err(errno) = connection.run(command)? {
                self.lost = Some(format!("it came back but refused a write: {}", errno.desc()));
                return Err(errno.into());
            }
        }
        Ok(connection)
    }

    /// An unflushed write may or may not have survived, so its bytes prove nothing.
    fn has_same_head(
        &self,
        connection: &mut Connection,
        interrupted: &Command,
    ) -> io::Result<bool> {
        let mut found = Command::new(Verb::Read, 0, self.head.len() as u64);
        if found.len > 0 {
            connection.run(&mut found)??;
        }
        let mut expected = self.head.clone();
        for command in self.unflushed.iter().chain([interrupted]) {
            command.apply(&mut expected);
            command.apply(&mut found.payload);
        }
        Ok(found.payload == expected)
    }

    /// Runs a write or a flush. A refusal is final, since the driver that hears it may die.
    fn change(&mut self, command: &mut Command) -> io::Result<()> {
        if let Some(errno) = self.refused {
            return Err(errno.into());
        }
        self.run(command).inspect_err(|error| {
            self.refused = error.raw_os_error().map(Errno::from_raw);
        })
    }

    fn store(&mut self, mut command: Command) -> io::Result<()> {
        if self.read_only {
            return Err(Errno::EROFS.into());
        }
        self.change(&mut command)?;
        if self.export.has_flush() {
            self.unflushed_bytes += size_of::<Command>() + command.payload.len();
            self.unflushed.push(command);
        } else {
            command.apply(&mut self.head);
        }
        if self.unflushed_bytes > UNFLUSHED_MAX_BYTES { self.flush() } else { Ok(()) }
    }

    /// Widens a range to the server's alignment.
    fn align(&self, offset: u64, len: u64) -> (u64, u64) {
        let start = offset - offset % self.export.alignment_bytes;
        (start, (offset + len).next_multiple_of(self.export.alignment_bytes) - start)
    }

    fn read_aligned(&mut self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for (offset, len) in pieces(offset, len, self.export.payload_bytes) {
            let mut command = Command::new(Verb::Read, offset, len);
            self.run(&mut command)?;
            bytes.append(&mut command.payload);
        }
        Ok(bytes)
    }
}

impl Disk for NbdDisk {
    fn size(&self) -> u64 {
        let size = self.export.size.min(i64::MAX as u64);
        size - size % self.export.alignment_bytes
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        scatter(into, |bytes| {
            let (start, len) = self.align(offset, bytes.len() as u64);
            let wide = self.read_aligned(start, len)?;
            bytes.copy_from_slice(&wide[(offset - start) as usize..][..bytes.len()]);
            Ok(())
        })
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut bytes = gather(from);
        let (start, len) = self.align(offset, bytes.len() as u64);
        if len != bytes.len() as u64 {
            let mut wide = self.read_aligned(start, len)?;
            wide[(offset - start) as usize..][..bytes.len()].copy_from_slice(&bytes);
            bytes = wide;
        }
        pieces(start, len, self.export.payload_bytes).try_for_each(|(offset, len)| {
            let payload = bytes[(offset - start) as usize..][..len as usize].to_vec();
            self.store(Command { verb: Verb::Write, offset, len, payload })
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.export.has_flush() && !self.read_only {
            self.change(&mut Command::new(Verb::Flush, 0, 0))?;
        }
        self.unflushed.drain(..).for_each(|command| command.apply(&mut self.head));
        self.unflushed_bytes = 0;
        Ok(())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        let start = offset.next_multiple_of(self.export.alignment_bytes);
        let (end, _) = self.align(offset + len, 0);
        if !self.export.has_write_zeroes() || start >= end {
            return write_zeros(self, offset, len);
        }
        write_zeros(self, offset, start - offset)?;
        write_zeros(self, end, offset + len - end)?;
        pieces(start, end - start, self.export.payload_bytes)
            .try_for_each(|(offset, len)| self.store(Command::new(Verb::WriteZeroes, offset, len)))
    }
}

impl Drop for NbdDisk {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.close();
        }
    }
}
