//! A file or a pipe that the user has named.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;

use keelfs_base::Error;

use super::interruptible::{Interruptible, Polled};
use super::packed::{Digests, Packed};
use super::slice::Slice;
use super::spool::Spool;
use crate::job::{Job, Named, Result};

/// A stream that can be read once, and what has been saved of it.
pub struct Pipe {
    file: File,
    /// While it has room, what is read is added to it.
    pub saved: Option<Spool>,
    has_lost_bytes: bool,
}

impl Read for Pipe {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = Polled(&self.file).read(into)?;
        self.saved.take_if(|spool| spool.append(&into[..len]).is_err());
        self.has_lost_bytes |= self.saved.is_none();
        Ok(len)
    }
}

/// The bytes of a file from its offset on, in a form that can be read more than once if need be.
pub enum Stored {
    File(Packed),
    Pipe(Pipe),
}

impl Stored {
    pub fn new(mut file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        Ok(match file.stream_position().ok().filter(|_| metadata.is_file()) {
            Some(start) => {
                let slice = Slice::new(file.into(), start..metadata.len());
                Self::File(Packed::new(slice, Digests::default()))
            }
            None => Self::Pipe(Pipe { file, saved: None, has_lost_bytes: false }),
        })
    }

    /// A pipe is first saved to a temporary file.
    pub fn packed(&mut self, job: &Job, name: &[u8]) -> Result<&mut Packed> {
        if let Self::Pipe(pipe) = self {
            let folder = std::env::temp_dir();
            let saving = [b"saving ", name, b" in ", folder.as_os_str().as_bytes()].concat();
            let saved = pipe.save_rest(job, || Spool::needed(&folder)).named(&saving)?;
            *self = Self::File(Packed::new(saved, Digests::default()));
        }
        match self {
            Self::File(packed) => Ok(packed),
            Self::Pipe(_) => Err(Error::invalid("it cannot be read twice")).named(name),
        }
    }
}

impl Pipe {
    fn save_rest(&mut self, job: &Job, make: impl FnOnce() -> io::Result<Spool>) -> Result<Slice> {
        if self.has_lost_bytes {
            return Err(Error::invalid("it cannot be read twice"));
        }
        let mut spool = self.saved.take().map_or_else(make, Ok)?;
        self.has_lost_bytes = true;
        io::copy(&mut Interruptible { job, stream: Polled(&self.file) }, &mut spool)?;
        Ok(spool.since(0))
    }
}
