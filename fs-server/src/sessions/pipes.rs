//! The buffers of named pipes. Bytes are copied before the step is published, into or out of a
//! part of the buffer that the published positions still call free or full.

use keelfs_base::{Errno, Error, Ino, Result};
use keelfs_wire::Span;
use keelfs_wire::file::{OpenFlags, PIPE_ATOMIC_BYTES, PIPE_BYTES, PipePeers};
use serde::{Deserialize, Serialize};

use super::{OpenFile, PIPES, Record, Sessions, Slot};
use crate::volume::Buffer;

const MAX_PIPES: usize = PIPES.len / PIPE_BYTES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pipe {
    buffer: usize,
    /// Where the oldest byte lies in the buffer, and how many there are.
    start: usize,
    len: usize,
    peers: PipePeers,
}

impl Pipe {
    /// The one or two pieces of the region that hold `len` bytes from `position` on.
    fn pieces(&self, position: usize, len: usize) -> [Span; 2] {
        let (base, position) = (PIPES.offset + self.buffer * PIPE_BYTES, position % PIPE_BYTES);
        let first = len.min(PIPE_BYTES - position);
        [Span::new(base + position, first), Span::new(base, len - first)]
    }
}

fn ends(flags: OpenFlags) -> (u32, u32) {
    (flags.contains(OpenFlags::READ).into(), flags.contains(OpenFlags::WRITE).into())
}

impl Sessions {
    fn pipe(&self, ino: Ino) -> Result<(Slot, Pipe)> {
        match self.pipes.get(&ino).map(|slot| (*slot, self.records[*slot as usize])) {
            Some((slot, Record::Pipe(_, pipe))) => Ok((slot, pipe)),
            _ => Err(Errno::EBADF.into()),
        }
    }

    fn stage_pipe(&mut self, slot: Slot, record: Record) {
        self.staged.push((slot, record));
        self.events.everyone = true;
    }

    pub fn pipe_peers(&self, ino: Ino) -> Result<PipePeers> {
        Ok(self.pipe(ino)?.1.peers)
    }

    pub fn join_pipe(&mut self, file: OpenFile) -> Result<PipePeers> {
        let existing = self.pipe(file.ino).ok();
        let mut pipe = existing.map_or_else(|| self.new_pipe(), |(_, pipe)| Ok(pipe))?;
        let (reader, writer) = ends(file.flags);
        let peers = &mut pipe.peers;
        (peers.readers, peers.writers) = (peers.readers + reader, peers.writers + writer);
        peers.reader_opens = peers.reader_opens.wrapping_add(reader);
        peers.writer_opens = peers.writer_opens.wrapping_add(writer);
        match existing {
            Some((slot, _)) => self.stage_pipe(slot, Record::Pipe(file.ino, pipe)),
            None => self.stage_new(Record::Pipe(file.ino, pipe))?,
        }
        Ok(pipe.peers)
    }

    fn new_pipe(&self) -> Result<Pipe> {
        let mut is_taken = [false; MAX_PIPES];
        for &ino in self.pipes.keys() {
            is_taken[self.pipe(ino)?.1.buffer] = true;
        }
        let buffer = is_taken.iter().position(|is_taken| !is_taken).ok_or_else(|| {
            Error::new(Errno::ENFILE, format_args!("{MAX_PIPES} named pipes are open"))
        })?;
        Ok(Pipe { buffer, ..Pipe::default() })
    }

    /// Unread bytes go with the last end.
    pub(super) fn leave_pipe(&mut self, file: OpenFile) {
        let (reader, writer) = ends(file.flags);
        let (Ok((slot, mut pipe)), 1..) = (self.pipe(file.ino), reader + writer) else { return };
        pipe.peers.readers -= reader;
        pipe.peers.writers -= writer;
        let is_open = pipe.peers.readers + pipe.peers.writers > 0;
        self.stage_pipe(slot, if is_open { Record::Pipe(file.ino, pipe) } else { Record::Free });
    }

    pub fn read_pipe(&mut self, ino: Ino, mut into: Buffer<'_>) -> Result<usize> {
        let (slot, mut pipe) = self.pipe(ino)?;
        let len = pipe.len.min(into.len());
        if len == 0 {
            let must_wait = pipe.peers.writers > 0 && !into.is_empty();
            return if must_wait { Err(Errno::EAGAIN.into()) } else { Ok(0) };
        }
        for piece in pipe.pieces(pipe.start, len) {
            into = into.skip(into.fill_from(&self.shared.to_vec(piece)));
        }
        (pipe.start, pipe.len) = ((pipe.start + len) % PIPE_BYTES, pipe.len - len);
        self.stage_pipe(slot, Record::Pipe(ino, pipe));
        Ok(len)
    }

    pub fn write_pipe(&mut self, ino: Ino, mut from: Buffer<'_>) -> Result<usize> {
        let (slot, mut pipe) = self.pipe(ino)?;
        let len = from.len().min(PIPE_BYTES - pipe.len);
        if pipe.peers.readers == 0 {
            return Err(Errno::EPIPE.into());
        }
        if len < from.len() && (len == 0 || from.len() <= PIPE_ATOMIC_BYTES) {
            return Err(Errno::EAGAIN.into());
        }
        for piece in pipe.pieces(pipe.start + pipe.len, len) {
            self.shared.write(piece.offset, &from.take(piece.len).to_vec());
            from = from.skip(piece.len);
        }
        pipe.len += len;
        self.stage_pipe(slot, Record::Pipe(ino, pipe));
        Ok(len)
    }
}
