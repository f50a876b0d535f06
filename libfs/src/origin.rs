//! What lies behind an open file, which its driver is given.

use std::sync::Arc;
use std::{fs, io};

use keelfs_base::Errno;
use keelfs_client::Handle;

use crate::pipe_buffer::PipeBuffer;

/// What an open file was opened on.
#[derive(Clone)]
pub(crate) enum Origin {
    Image(Arc<Handle>),
    Host(Arc<fs::File>),
    Pipe(Arc<PipeBuffer>),
    /// A device that no file system holds.
    Unlisted,
}

impl Origin {
    pub fn handle(&self) -> io::Result<Arc<Handle>> {
        match self {
            Self::Image(handle) => Ok(handle.clone()),
            _ => Err(Errno::ENXIO.into()),
        }
    }
}
