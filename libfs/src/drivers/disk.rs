//! The driver of the raw disk: the bytes of the image or partition, without what the cache and
//! the log still hold.

use std::io;
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::Connection;
use keelfs_wire::file::Request;

use super::offset::Offset;
use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::error::explained;

pub(crate) struct Disk(pub Arc<Connection>);

pub(crate) struct State {
    offset: Offset,
    disk_bytes: u64,
}

impl Disk {
    fn read_at(&self, disk: &State, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let request = |offset, into| Request::ReadDisk { offset, into };
        match disk.disk_bytes.saturating_sub(offset).min(buffer.len() as u64) as usize {
            0 => Ok(0),
            len => self.0.read(&mut buffer[..len], offset, request),
        }
    }
}

impl Driver for Disk {
    type State = State;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<State> {
        if opening.writes() {
            return Err(explained(Errno::EROFS, "the raw disk can only be read"));
        }
        // It would show the contents of every file.
        if !self.0.caller.is_root() {
            return Err(Errno::EACCES.into());
        }
        Ok(State { offset: Offset::default(), disk_bytes: self.0.volume()?.disk_bytes })
    }

    fn read(&self, disk: &State, buffer: &mut [u8], _: &Call<'_>) -> io::Result<usize> {
        disk.offset.advance(|offset| self.read_at(disk, buffer, offset))
    }

    fn seek(&self, disk: &State, to: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        disk.offset.seek(to, || Ok(disk.disk_bytes))
    }

    fn control(&self, disk: &State, request: Control<'_>, _: &Call<'_>) -> io::Result<u64> {
        match request {
            Control::ReadAt(buffer, offset) => Ok(self.read_at(disk, buffer, offset)? as u64),
            other => other.unhandled(),
        }
    }
}
