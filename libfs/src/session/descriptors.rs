//! The descriptor table: small numbers for open files, and pipes to put between them.

use std::io;
use std::sync::Arc;

use keelfs_base::{Errno, Kind};
use keelfs_client::locked;

use crate::error::explained;
use crate::file::OpenFile;
use crate::namespace::Found;
use crate::origin::Origin;
use crate::switch::Key;
use crate::{DeviceNumber, Fd, File, Metadata, OpenOptions, Session};

/// As many as there can be open files in the image.
const MAX_DESCRIPTORS: usize = keelfs_wire::file::MAX_HANDLES as usize;

/// Closing a file can block, so files must be dropped outside the table's lock.
#[derive(Clone, Default)]
pub(super) struct Descriptors(Vec<Option<Arc<OpenFile>>>);

impl Descriptors {
    fn lowest_free(&self) -> Fd {
        Fd(self.0.iter().position(Option::is_none).unwrap_or(self.0.len()) as u32)
    }

    /// Returns the file that was there. `None` if the number is too large.
    fn replace(&mut self, fd: Fd, file: &File) -> Option<Option<Arc<OpenFile>>> {
        let index = Some(fd.0 as usize).filter(|index| *index < MAX_DESCRIPTORS)?;
        self.0.resize(self.0.len().max(index + 1), None);
        Some(self.0[index].replace(file.open.clone()))
    }
}

fn beyond_the_table(errno: Errno) -> io::Error {
    explained(errno, format!("descriptors must be below {MAX_DESCRIPTORS}"))
}

/// # Descriptors and pipes
impl Session {
    /// A duplicate of the file behind a descriptor, which obeys this session's
    /// [`Interrupter`](crate::Interrupter). `EBADF` if the descriptor is not open.
    pub fn descriptor(&self, fd: Fd) -> io::Result<File> {
        let open = locked(&self.0.descriptors).0.get(fd.0 as usize).cloned().flatten();
        Ok(File { open: open.ok_or(Errno::EBADF)?, interrupter: self.interrupter() })
    }

    /// Gives a file the lowest free descriptor.
    pub fn add_descriptor(&self, file: File) -> io::Result<Fd> {
        let mut table = locked(&self.0.descriptors);
        let fd = table.lowest_free();
        table.replace(fd, &file).map(|_| fd).ok_or_else(|| beyond_the_table(Errno::EMFILE))
    }

    /// Puts a file behind a descriptor, and drops the one that was there.
    pub fn set_descriptor(&self, fd: Fd, file: File) -> io::Result<()> {
        let previous = locked(&self.0.descriptors).replace(fd, &file);
        previous.map(drop).ok_or_else(|| beyond_the_table(Errno::EBADF))
    }

    /// Frees a descriptor, and [closes](File::close) its duplicate of the file.
    pub fn close_descriptor(&self, fd: Fd) -> io::Result<()> {
        let open = locked(&self.0.descriptors).0.get_mut(fd.0 as usize).and_then(Option::take);
        File { open: open.ok_or(Errno::EBADF)?, interrupter: self.interrupter() }.close()
    }

    /// Gives a descriptor's file the lowest free descriptor too. They share the offset.
    pub fn dup(&self, fd: Fd) -> io::Result<Fd> {
        self.add_descriptor(self.descriptor(fd)?)
    }

    /// Makes `to` another descriptor for the file behind `from`. They share the offset.
    pub fn dup2(&self, from: Fd, to: Fd) -> io::Result<()> {
        self.set_descriptor(to, self.descriptor(from)?)
    }

    /// Makes a pipe, and returns its reading and its writing end.
    ///
    /// It holds 64 KiB, and keeps a write of up to 4 KiB whole. Once one end is closed, the
    /// other reads the end of the file or fails with `EPIPE`; there is no signal.
    pub fn pipe(&self) -> io::Result<(File, File)> {
        let origin = Origin::Pipe(Arc::default());
        let metadata = Metadata::unlisted(Kind::Fifo, 0o600, DeviceNumber::default());
        let end = |reads: bool| {
            let found = Found::new(Key::Pipe, origin.clone(), metadata.clone());
            self.bind(&found, OpenOptions::new().read(reads).write(!reads))
        };
        Ok((end(true)?, end(false)?))
    }

    pub(super) fn open_standard_streams(&self) -> io::Result<()> {
        for fd in [Fd::STDIN, Fd::STDOUT, Fd::STDERR] {
            let metadata = Metadata::unlisted(Kind::CharDevice, 0o600, DeviceNumber::default());
            let found = Found::new(Key::Standard(fd), Origin::Unlisted, metadata);
            self.set_descriptor(fd, self.bind(&found, OpenOptions::new().read(true).write(true))?)?;
        }
        Ok(())
    }
}
