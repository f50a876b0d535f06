//! An archive that lies in a file, and may be compressed and have digests.
//!
//! A thread of its own decompresses it, beside the one that parses it. What comes out can be kept
//! in a spool, so that a second reading costs no decompression. Either way it gives the same bytes.

use std::io::{self, BufReader, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use keelfs_base::Error;
use nix::errno::Errno;

use super::compression::Compression;
use super::decoder::{Decoder, Payload};
use super::digest::{Digest, Verifier};
use super::input::{BUFFER_BYTES, Input};
use super::interruptible::{Interruptible, POLL_TIMEOUT_MILLISECONDS};
use super::slice::Slice;
use super::spool::Spool;
use crate::job::{Job, Result};

/// Large enough that the threads seldom wake each other, and 4 MiB in all.
const PIECE_BYTES: usize = 512 << 10;
const PIECES_AHEAD: usize = 8;

#[derive(Clone, Default)]
pub struct Digests {
    pub stored: Option<Digest>,
    pub unpacked: Option<Digest>,
}

#[derive(Clone)]
pub struct Packed {
    stored: Slice,
    digests: Digests,
    /// Where the unpacked bytes lie, once they have been verified.
    unpacked: Option<Slice>,
}

impl Packed {
    pub fn new(stored: Slice, digests: Digests) -> Self {
        Self { stored, digests, unpacked: None }
    }

    /// The unpacked bytes. Their end comes as an error if a digest is wrong. If they are read to
    /// the end and `spool` has room, it keeps them.
    pub fn open<'a>(
        &'a mut self,
        job: &'a Job<'a>,
        spool: Option<&'a mut Spool>,
    ) -> Result<Input<'a>> {
        if let Some(unpacked) = &self.unpacked {
            return Ok(Input::of_slice(job, unpacked.clone()));
        }
        let mut input = Input::of_slice(job, self.stored.clone());
        let (compression, mut digests) = (input.compression()?, self.digests.clone());
        let is_plain = compression == Compression::None;
        if is_plain && digests.stored == digests.unpacked && digests.unpacked.take().is_none() {
            self.unpacked = Some(self.stored.clone());
            return Ok(input);
        }
        let (sender, pieces) = sync_channel(PIECES_AHEAD);
        let stored = Verified(self.stored.clone(), digests.stored.as_ref().map(Digest::verifier));
        std::thread::Builder::new().name("unpack".into()).spawn(move || {
            if let Err(error) = unpack(stored, compression, &sender) {
                let _ = sender.send(Err(error));
            }
        })?;
        let spool = spool.filter(|_| !is_plain).map(|spool| (spool.end(), spool));
        let verifier = digests.unpacked.as_ref().map(Digest::verifier);
        let piece = Some(io::Cursor::default());
        Ok(Input::of_stream(
            job,
            Unpacking { packed: self, pieces, piece, verifier, spool, is_plain },
        ))
    }

    /// Where the unpacked bytes lie, if a reading has reached their end and could keep them.
    pub fn unpacked(&self) -> Option<&Slice> {
        self.unpacked.as_ref()
    }

    /// A wrong digest explains whatever else went wrong.
    pub fn diagnose(&self, job: &Job, failure: Error) -> Error {
        let Some(digest) = &self.digests.stored else { return failure };
        let stream = Verified(self.stored.clone(), Some(digest.verifier()));
        let read = io::copy(&mut Interruptible { job, stream }, &mut io::sink());
        read.err().map_or(failure, Error::from)
    }
}

/// Fails at its end if the digest is wrong.
struct Verified(Slice, Option<Verifier>);

impl Read for Verified {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(into)?;
        self.1.iter_mut().for_each(|verifier| verifier.update(&into[..len]));
        self.1.take_if(|_| len == 0 && !into.is_empty()).map(Verifier::finish).transpose()?;
        Ok(len)
    }
}

/// An empty piece is the end. It stops when nobody listens.
fn unpack(
    stored: Verified,
    compression: Compression,
    pieces: &SyncSender<io::Result<Vec<u8>>>,
) -> io::Result<()> {
    let mut stored = BufReader::with_capacity(BUFFER_BYTES, stored);
    let mut decoder = Decoder::new(compression, Payload::Archive, &mut stored)?;
    loop {
        let mut piece = vec![0; PIECE_BYTES];
        let (mut len, mut outcome) = (0, Ok(1));
        while len < PIECE_BYTES && matches!(outcome, Ok(1..)) {
            outcome = decoder.read(&mut piece[len..]).inspect(|count| len += count);
        }
        piece.truncate(len);
        if len > 0 && pieces.send(Ok(piece)).is_err() {
            return Ok(());
        }
        if outcome? == 0 {
            break;
        }
    }
    drop(decoder);
    io::copy(&mut stored, &mut io::sink())?;
    let _ = pieces.send(Ok(Vec::new()));
    Ok(())
}

struct Unpacking<'a> {
    packed: &'a mut Packed,
    pieces: Receiver<io::Result<Vec<u8>>>,
    /// `None` after the end.
    piece: Option<io::Cursor<Vec<u8>>>,
    verifier: Option<Verifier>,
    /// With where this archive starts in it.
    spool: Option<(u64, &'a mut Spool)>,
    is_plain: bool,
}

impl Unpacking<'_> {
    fn receive(&mut self) -> io::Result<()> {
        let timeout = Duration::from_millis(POLL_TIMEOUT_MILLISECONDS.into());
        let piece = self.pieces.recv_timeout(timeout).map_err(|why| match why {
            RecvTimeoutError::Timeout => io::Error::from(io::ErrorKind::Interrupted),
            RecvTimeoutError::Disconnected => Error::new(Errno::EIO, "unpacking failed").into(),
        })??;
        if piece.is_empty() {
            self.verifier.take().map(Verifier::finish).transpose()?;
            let spooled = self.spool.take().map(|(start, spool)| spool.since(start));
            self.packed.unpacked = spooled.or(self.is_plain.then(|| self.packed.stored.clone()));
            self.piece = None;
            return Ok(());
        }
        self.verifier.iter_mut().for_each(|verifier| verifier.update(&piece));
        if let Some((start, spool)) = self.spool.take_if(|it| it.1.append(&piece).is_err()) {
            spool.cut(start);
        }
        self.piece = Some(io::Cursor::new(piece));
        Ok(())
    }
}

impl Read for Unpacking<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(piece) = self.piece.as_mut().filter(|_| !into.is_empty()) {
            match piece.read(into)? {
                0 => self.receive()?,
                len => return Ok(len),
            }
        }
        Ok(0)
    }
}
