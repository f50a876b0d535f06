//! The trait behind every open file, and what its methods are given.
//!
//! Files, directories, pipes, the console and devices are all [`Driver`]s in one switch table.
//! A program adds its own with [`Session::register`](crate::Session::register).
//!
//! ```
//! use libfs::driver::{Call, Driver, Opening};
//! use libfs::{DeviceNumber, Session};
//! use std::io;
//!
//! /// Reads as an endless run of one letter.
//! struct Letter(u8);
//!
//! impl Driver for Letter {
//!     type State = ();
//!
//!     fn open(&self, _: &Opening, _: &Call) -> io::Result<()> {
//!         Ok(())
//!     }
//!
//!     fn read(&self, _: &(), buffer: &mut [u8], _: &Call) -> io::Result<usize> {
//!         buffer.fill(self.0);
//!         Ok(buffer.len())
//!     }
//! }
//!
//! # include!("../doctest/scratch.rs"); fn main() -> io::Result<()> { let _scratch = scratch();
//! let fs = Session::start("disk.img")?;
//! fs.register("yes", DeviceNumber { major: 60, minor: 0 }, Letter(b'y'))?;
//! assert_eq!(fs.open("/dev/yes")?.getc()?, Some(b'y'));
//! # Ok(()) }
//! ```

use std::io;
use std::ops::RangeInclusive;

use keelfs_base::Errno;
use keelfs_wire::file::PipePeers;

pub use crate::interrupt::Call;
use crate::origin::Origin;
use crate::{DirEntry, LockKind, Metadata, OpenOptions};

/// What a kind of file does when it is used.
///
/// One value of the type serves every open. Methods may be called from several threads at
/// once, also with the same state, so whatever changes needs a lock or an atomic. `read` and
/// `getc` are called only if the file was opened to read, and `write` and `putc` only if it was
/// opened to write. Their buffers are never empty.
#[allow(unused_variables)]
pub trait Driver: Send + Sync + 'static {
    /// What each open keeps for itself, such as an offset. Duplicates of a file share it.
    type State: Send + Sync + 'static;

    /// Called once, on registration.
    fn init(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Called for each open.
    fn open(&self, opening: &Opening<'_>, call: &Call<'_>) -> io::Result<Self::State>;

    /// Called once, when the last duplicate of the file is closed or dropped.
    fn close(&self, state: Self::State, call: &Call<'_>) -> io::Result<()> {
        Ok(())
    }

    /// Reads some bytes; none means the end of the file. The default fails with `EINVAL`.
    fn read(&self, state: &Self::State, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        Err(Errno::EINVAL.into())
    }

    /// Writes some bytes. The default fails with `EINVAL`.
    fn write(&self, state: &Self::State, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        Err(Errno::EINVAL.into())
    }

    /// Reads one byte, by default with `read`.
    fn getc(&self, state: &Self::State, call: &Call<'_>) -> io::Result<Option<u8>> {
        let mut byte = [0];
        Ok((self.read(state, &mut byte, call)? > 0).then_some(byte[0]))
    }

    /// Writes one byte, by default with `write`. A driver that holds bytes back must write
    /// them on `seek`, `close`, [`Control::Flush`] and [`Control::Sync`].
    fn putc(&self, state: &Self::State, byte: u8, call: &Call<'_>) -> io::Result<()> {
        match self.write(state, &[byte], call)? {
            0 => Err(io::ErrorKind::WriteZero.into()),
            _ => Ok(()),
        }
    }

    /// Moves the offset and returns it. The default fails with `ESPIPE`.
    fn seek(&self, state: &Self::State, to: SeekTo, call: &Call<'_>) -> io::Result<u64> {
        Err(Errno::ESPIPE.into())
    }

    /// Does everything else. Answer what you do not know with [`Control::unhandled`].
    fn control(
        &self,
        state: &Self::State,
        request: Control<'_>,
        call: &Call<'_>,
    ) -> io::Result<u64> {
        request.unhandled()
    }
}

/// How a file is being opened.
pub struct Opening<'a> {
    pub(crate) options: &'a OpenOptions,
    pub(crate) metadata: &'a Metadata,
    pub(crate) origin: &'a Origin,
    /// Who had a named pipe open, just after we opened it.
    pub(crate) peers: PipePeers,
}

impl Opening<'_> {
    /// Whether it is opened to read.
    pub fn reads(&self) -> bool {
        self.options.read
    }

    /// Whether it is opened to write or to append.
    pub fn writes(&self) -> bool {
        self.options.writes()
    }

    /// Whether every write is to go to the end.
    pub fn appends(&self) -> bool {
        self.options.append
    }

    /// Whether the old contents are to be thrown away.
    pub fn truncates(&self) -> bool {
        self.options.truncate
    }

    /// The node that is being opened.
    pub fn metadata(&self) -> &Metadata {
        self.metadata
    }
}

/// Where to move an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SeekTo {
    /// This far from the start.
    Start(u64),
    /// This far from where it is.
    Current(i64),
    /// This far from the end.
    End(i64),
    /// The first data at or after this offset. `ENXIO` if there is none.
    Data(u64),
    /// The first hole at or after this offset; the end counts as one. `ENXIO` past the end.
    Hole(u64),
}

/// A request to [`Driver::control`]. The answer is 0 unless a variant says otherwise.
#[derive(Debug)]
#[non_exhaustive]
pub enum Control<'a> {
    /// Write what `putc` holds back.
    Flush,
    /// Flush, and make the file durable.
    Sync,
    /// Bring this up to date. It holds the attributes from when the file was opened.
    Metadata(&'a mut Metadata),
    /// Answer 1 if a person is at the other end.
    IsTerminal,
    /// Cut or extend the file to this size.
    SetLen(u64),
    /// Read at this offset, leaving the file's own alone. Answer the count.
    ReadAt(&'a mut [u8], u64),
    /// Write at this offset, leaving the file's own alone. Answer the count.
    WriteAt(&'a [u8], u64),
    /// Lock these bytes, or with `None` unlock them. Wait if [`Call::may_wait`] allows.
    Lock(Option<LockKind>, RangeInclusive<u64>),
    /// Add a directory's next entries to the list. Adding none means the end.
    ReadDir(&'a mut Vec<DirEntry>),
    /// The code and the bytes from [`File::control`](crate::File::control), which returns the
    /// answer.
    Custom(u32, &'a mut [u8]),
}

impl Control<'_> {
    /// The answer of a plain device: success if there is nothing to do, or else Linux's errno.
    pub fn unhandled(self) -> io::Result<u64> {
        let errno = match self {
            Self::Flush | Self::Sync | Self::Metadata(_) | Self::IsTerminal => return Ok(0),
            Self::SetLen(_) => Errno::EINVAL,
            Self::ReadAt(..) | Self::WriteAt(..) => Errno::ESPIPE,
            Self::Lock(..) => Errno::ENOLCK,
            Self::ReadDir(_) => Errno::ENOTDIR,
            Self::Custom(..) => Errno::ENOTTY,
        };
        Err(errno.into())
    }
}
