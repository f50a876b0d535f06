//! The driver of the image's regular files.

use std::io;
use std::sync::Arc;

use keelfs_client::{Channel, Handle, unexpected_reply};
use keelfs_wire::file::{self, Attributes, Lock, Position, Reply, Request, SeekTarget};

use super::offset::{Offset, valid};
use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::{LockKind, Metadata};

pub(crate) struct RegularFile;

pub(crate) struct State {
    handle: Arc<Handle>,
    offset: Offset,
    appends: bool,
}

impl State {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let file = self.handle.node();
        let request = |offset, into| Request::Read { file, offset, into };
        self.handle.connection.read(buffer, valid(offset)?, request)
    }

    /// Returns the count, and the offset after the last byte.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<(usize, u64)> {
        let (connection, file) = (&self.handle.connection, self.handle.node());
        if !self.appends {
            let count = connection.write(file, bytes, valid(offset)?)?;
            return Ok((count, offset + count as u64));
        }
        // Only the bytes of one request land together.
        let bytes = &bytes[..bytes.len().min(Channel::BUFFER_MAX_BYTES)];
        let request = |from| Request::Write { file, position: Position::End, from };
        match connection.send(bytes, request)? {
            Reply::Written { len, end } if len <= bytes.len() as u64 => Ok((len as usize, end)),
            _ => Err(unexpected_reply()),
        }
    }

    fn find(&self, target: SeekTarget, offset: u64) -> io::Result<SeekTo> {
        let request = Request::Seek { file: self.handle.node(), offset, target };
        match self.handle.connection.call(request)? {
            Reply::Length(found) => Ok(SeekTo::Start(found)),
            _ => Err(unexpected_reply()),
        }
    }
}

impl Driver for RegularFile {
    type State = State;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<State> {
        let handle = opening.origin.handle()?;
        Ok(State { handle, offset: Offset::default(), appends: opening.appends() })
    }

    fn read(&self, file: &State, buffer: &mut [u8], _: &Call<'_>) -> io::Result<usize> {
        file.offset.advance(|offset| file.read_at(buffer, offset))
    }

    fn write(&self, file: &State, bytes: &[u8], _: &Call<'_>) -> io::Result<usize> {
        file.offset.update(|offset| file.write_at(bytes, offset))
    }

    fn seek(&self, file: &State, to: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        let to = match to {
            SeekTo::Data(from) => file.find(SeekTarget::Data, from)?,
            SeekTo::Hole(from) => file.find(SeekTarget::Hole, from)?,
            plain => plain,
        };
        file.offset.seek(to, || Ok(file.handle.connection.stat(file.handle.node().into())?.size))
    }

    fn control(&self, file: &State, request: Control<'_>, call: &Call<'_>) -> io::Result<u64> {
        match request {
            Control::ReadAt(buffer, offset) => Ok(file.read_at(buffer, offset)? as u64),
            Control::WriteAt([], _) => Ok(0),
            Control::WriteAt(bytes, offset) => Ok(file.write_at(bytes, offset)?.0 as u64),
            Control::SetLen(len) => {
                let attributes = Attributes { size: Some(valid(len)?), ..Attributes::default() };
                let at = file.handle.node().into();
                file.handle.connection.set_attributes(at, attributes).map(|()| 0)
            }
            other => control_inode(&file.handle, other, call),
        }
    }
}

/// Answers the requests that any inode of the image can.
pub(super) fn control_inode(
    handle: &Handle,
    request: Control<'_>,
    call: &Call<'_>,
) -> io::Result<u64> {
    let connection = &handle.connection;
    match request {
        Control::Sync => drop(connection.call(Request::Sync)?),
        Control::Metadata(metadata) => {
            *metadata =
                Metadata::of_image(connection.volume, &connection.stat(handle.node().into())?);
        }
        Control::Lock(kind, range) => {
            let kind = kind.map(|kind| match kind {
                LockKind::Shared => file::LockKind::Shared,
                LockKind::Exclusive => file::LockKind::Exclusive,
            });
            let ((first, last), owner) = (range.into_inner(), handle.number.0.into());
            let lock = Lock { owner, pid: std::process::id(), first, last, kind };
            let request = Request::SetLock { handle: handle.number, lock };
            handle.wait_when_closing();
            connection.wait_for(|| call.may_wait(), || connection.call(request))?;
        }
        other => return other.unhandled(),
    }
    Ok(0)
}
