//! A disk cache that can be lost on purpose, for the shell's `crash`.
//!
//! Killing processes loses no write, because the host's page cache survives them. So on a
//! scratch image the driver saves what each write replaces, until the next flush, and the
//! supervisor puts it back to play a power cut.

use std::io::{self, IoSlice, IoSliceMut};
use std::sync::atomic::Ordering::SeqCst;

use keelfs_wire::{Region, Span};

use keelfs_image::{Disk, total_bytes};

/// The cache of a small disk. When it is full, the writes in it count as having been written.
const LOG_BYTES: usize = 16 << 20;
/// The word that says where the last record ends. One store to it adds a record.
const END: usize = 0;
const FIRST_RECORD: usize = 8;
/// A record is the old bytes, padding to a word, their offset and their length.
const TRAILER_BYTES: usize = 16;

/// What the writes since the last flush replaced. The supervisor owns the memory.
#[derive(Clone)]
pub struct UndoLog(Region);

impl UndoLog {
    pub fn create() -> io::Result<Self> {
        Region::create_in_pieces("keelfs-undo", LOG_BYTES).map(Self)
    }

    pub fn open(region: Region) -> Self {
        Self(region)
    }

    pub fn region(&self) -> &Region {
        &self.0
    }

    /// Takes the writes back, newest first, and counts them. No driver may be running.
    pub fn undo(&self, disk: &mut impl Disk) -> io::Result<u64> {
        let (mut end, mut count) = (self.end(), 0);
        while end >= FIRST_RECORD + TRAILER_BYTES {
            let trailer = end - TRAILER_BYTES;
            let [offset, len] = [trailer, trailer + 8].map(|at| self.0.word(at).load(SeqCst));
            let len = len.min(LOG_BYTES as u64) as usize;
            end = trailer.checked_sub(len.next_multiple_of(8)).ok_or(io::ErrorKind::InvalidData)?;
            disk.write_at(offset, &self.0.to_vec(Span::new(end, len)))?;
            count += 1;
        }
        self.clear();
        Ok(count)
    }

    fn end(&self) -> usize {
        (self.0.word(END).load(SeqCst) as usize & !7).clamp(FIRST_RECORD, LOG_BYTES)
    }

    fn clear(&self) {
        self.0.word(END).store(0, SeqCst);
    }

    fn save(&self, disk: &mut impl Disk, offset: u64, len: u64) -> io::Result<()> {
        let padded_bytes = len.min(LOG_BYTES as u64).next_multiple_of(8) as usize;
        let fits = || self.end() + padded_bytes + TRAILER_BYTES <= LOG_BYTES;
        if !fits() {
            self.clear();
        }
        if fits() {
            let mut old = vec![0; len as usize];
            disk.read_at(offset, &mut old)?;
            self.0.write(self.end(), &old);
            let trailer = self.end() + padded_bytes;
            self.0.word(trailer).store(offset, SeqCst);
            self.0.word(trailer + 8).store(len, SeqCst);
            self.0.word(END).store((trailer + TRAILER_BYTES) as u64, SeqCst);
        }
        Ok(())
    }
}

/// A disk that keeps an [`UndoLog`].
pub struct Undoable<D> {
    pub disk: D,
    pub log: UndoLog,
}

impl<D: Disk> Disk for Undoable<D> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.disk.read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.log.save(&mut self.disk, offset, total_bytes(from))?;
        self.disk.write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.flush().inspect(|()| self.log.clear())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.log.save(&mut self.disk, offset, len)?;
        self.disk.discard(offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.log.save(&mut self.disk, offset, len)?;
        self.disk.zero(offset, len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use keelfs_image::fixtures::{blank_disk, contents, scribble};

    #[test]
    fn undoing_returns_to_the_last_flush() {
        let log = UndoLog::create().unwrap();
        let mut disk = Undoable { disk: blank_disk(1 << 16), log: log.clone() };
        let mut model = vec![0; 1 << 16];
        scribble(&mut disk, &mut model, 1, 50);
        disk.flush().unwrap();
        let flushed = model.clone();
        scribble(&mut disk, &mut model, 2, 50);
        assert!(contents(&mut disk) == model);
        assert_eq!(log.undo(&mut disk.disk).unwrap(), 50);
        assert!(contents(&mut disk) == flushed);
    }

    #[test]
    fn a_full_log_keeps_the_older_writes() {
        let log = UndoLog::create().unwrap();
        let mut disk = Undoable { disk: blank_disk(1 << 20), log: log.clone() };
        (1..=20).for_each(|round| disk.write_at(0, &vec![round; 1 << 20]).unwrap());
        assert_eq!(log.undo(&mut disk.disk).unwrap(), 5);
        assert!(contents(&mut disk) == vec![15; 1 << 20]);
    }
}
