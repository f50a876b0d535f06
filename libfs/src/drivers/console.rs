//! The driver of the console: this program's standard input, output and error, unbuffered.

use std::fs;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};

use super::host_file;
use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::{Fd, Metadata};

pub(crate) struct Console {
    /// The one stream that this stands for. Without it, input is stdin and output is stdout.
    only: Option<Fd>,
}

impl Console {
    pub const TERMINAL: Self = Self { only: None };

    pub fn standard(stream: Fd) -> Self {
        Self { only: Some(stream) }
    }

    fn with<T>(&self, usual: Fd, action: impl FnOnce(BorrowedFd<'_>) -> T) -> T {
        match self.only.unwrap_or(usual) {
            Fd::STDIN => action(io::stdin().as_fd()),
            Fd::STDOUT => action(io::stdout().as_fd()),
            _ => action(io::stderr().as_fd()),
        }
    }
}

impl Driver for Console {
    type State = ();

    fn open(&self, _: &Opening<'_>, _: &Call<'_>) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, _: &(), buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        self.with(Fd::STDIN, |stream| host_file::read(stream, buffer, call))
    }

    fn write(&self, _: &(), bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        self.with(Fd::STDOUT, |stream| host_file::write(stream, bytes, call))
    }

    fn seek(&self, _: &(), to: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        let stream = self.only.ok_or(keelfs_base::Errno::ESPIPE)?;
        self.with(stream, |stream| host_file::seek(stream, to))
    }

    fn control(&self, _: &(), request: Control<'_>, _: &Call<'_>) -> io::Result<u64> {
        self.with(Fd::STDOUT, |stream| match request {
            Control::IsTerminal => Ok(stream.is_terminal().into()),
            Control::Sync => host_file::sync(stream).map(|()| 0),
            // A stream may be a host file, which a copy must be able to recognise.
            Control::Metadata(metadata) if self.only.is_some() => {
                let file = fs::File::from(stream.try_clone_to_owned()?);
                *metadata = Metadata::of_host(&file.metadata()?);
                Ok(0)
            }
            other => other.unhandled(),
        })
    }
}
