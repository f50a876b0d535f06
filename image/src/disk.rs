//! What the driver needs from a back end.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::{Deref, DerefMut};

use keelfs_base::{Errno, Error};

const READ_ATTEMPTS: usize = 4;

/// A fixed number of bytes with a volatile write cache.
///
/// A transfer is whole or it fails, and it may use up its list of slices. The caller keeps
/// every range below [`size`](Self::size).
pub trait Disk {
    fn size(&self) -> u64;

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()>;

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()>;

    /// Makes every completed write, discard and zeroing durable.
    fn flush(&mut self) -> io::Result<()>;

    /// Makes a range read back as zeros, and gives its space to the host where it can.
    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()>;

    /// Makes a range read back as zeros, and keeps it mapped in the host's file. This is for zeros
    /// that will be read: a tool that flashes an image by its block map leaves out the holes.
    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        write_zeros(self, offset, len)
    }

    /// The first offset from this one on that may not be in a hole.
    fn next_data(&mut self, offset: u64) -> u64 {
        offset
    }

    fn read_at(&mut self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.read(offset, &mut [IoSliceMut::new(into)])
    }

    /// For opening an image, which one passing fault should not prevent. An error says where.
    fn read_with_retries(&mut self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let mut attempts = 1;
        loop {
            match self.read_at(offset, into) {
                Err(error) if attempts == READ_ATTEMPTS => {
                    let what = format!("the disk failed to read {} bytes at {offset}", into.len());
                    return Err(io::Error::other(explain(what, error).to_string()));
                }
                Err(_) => attempts += 1,
                Ok(()) => return Ok(()),
            }
        }
    }

    fn write_at(&mut self, offset: u64, from: &[u8]) -> io::Result<()> {
        self.write(offset, &mut [IoSlice::new(from)])
    }
}

/// A box of a disk, or a reference to one.
impl<P: DerefMut<Target: Disk>> Disk for P {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        (**self).read(offset, into)
    }

    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        (**self).write(offset, from)
    }

    fn flush(&mut self) -> io::Result<()> {
        (**self).flush()
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        (**self).discard(offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        (**self).zero(offset, len)
    }

    fn next_data(&mut self, offset: u64) -> u64 {
        (**self).next_data(offset)
    }
}

/// A disk whose clones reach the same bytes, each from a thread of its own.
pub(crate) trait Shareable: Disk + Send {
    fn clone_boxed(&self) -> Box<dyn Shareable>;
}

impl<D: Disk + Clone + Send + 'static> Shareable for D {
    fn clone_boxed(&self) -> Box<dyn Shareable> {
        Box::new(self.clone())
    }
}

impl Clone for Box<dyn Shareable> {
    fn clone(&self) -> Self {
        (**self).clone_boxed()
    }
}

/// The length of a vectored transfer.
pub fn total_bytes(slices: &[impl Deref<Target = [u8]>]) -> u64 {
    slices.iter().map(|slice| slice.len() as u64).sum()
}

/// Zeroes the slow way, for a back end that has no better one.
pub(crate) fn write_zeros(
    disk: &mut (impl Disk + ?Sized),
    offset: u64,
    len: u64,
) -> io::Result<()> {
    /// Large enough that the cost of each call vanishes.
    const CHUNK_BYTES: u64 = 1 << 20;
    let zeros = vec![0; len.min(CHUNK_BYTES) as usize];
    pieces(offset, len, CHUNK_BYTES)
        .try_for_each(|(offset, len)| disk.write_at(offset, &zeros[..len as usize]))
}

/// Cuts a range into offsets and lengths of at most `piece_bytes`.
pub(crate) fn pieces(offset: u64, len: u64, piece_bytes: u64) -> impl Iterator<Item = (u64, u64)> {
    let starts = (0..len.div_ceil(piece_bytes)).map(move |index| index * piece_bytes);
    starts.map(move |start| (offset + start, piece_bytes.min(len - start)))
}

/// A vectored read, for a back end that fills one buffer.
pub(crate) fn scatter(
    into: &mut [IoSliceMut<'_>],
    fill: impl FnOnce(&mut [u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut bytes = vec![0; total_bytes(into) as usize];
    fill(&mut bytes)?;
    io::Read::read_vectored(&mut &bytes[..], into).map(drop)
}

/// The bytes of a vectored write, for a back end that takes one buffer.
pub(crate) fn gather(from: &[IoSlice<'_>]) -> Vec<u8> {
    from.iter().map(|slice| &**slice).collect::<Vec<_>>().concat()
}

/// Words a disk's error for people. It is `EIO` whatever the host said: a host that is out of
/// space must not be taken for a volume that is.
pub fn explain(what: impl std::fmt::Display, error: io::Error) -> Error {
    let error = Error::from(error);
    let hint = match error.errno() {
        Errno::ENOSPC => "the host disk is full: ",
        Errno::EDQUOT => "the quota on the host disk is used up: ",
        Errno::EFBIG => "the host limits the size of the image: ",
        _ => "",
    };
    Error::new(Errno::EIO, format_args!("{what}: {hint}{error}"))
}
