//! Buffers for `getc` and `putc`, around any driver whose reads and writes are dear.
//!
//! Every other call first settles the buffers, so a program may mix them freely.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Mutex;

use keelfs_base::Errno;
use keelfs_client::locked;
use keelfs_wire::file::PIPE_ATOMIC_BYTES;

use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::error::{has_errno, unless};

/// One block, and the most that a pipe keeps whole.
const BUFFER_BYTES: usize = PIPE_ATOMIC_BYTES;

pub(crate) struct Buffered<D> {
    driver: D,
    /// Whether reading and writing share an offset, so that each must settle the other's buffer.
    seekable: bool,
}

pub(crate) struct State<S> {
    inner: S,
    /// Read ahead by `getc`.
    input: Mutex<VecDeque<u8>>,
    /// Held back by `putc`.
    output: Mutex<Vec<u8>>,
}

impl<D: Driver> Buffered<D> {
    pub fn seekable(driver: D) -> Self {
        Self { driver, seekable: true }
    }

    pub fn stream(driver: D) -> Self {
        Self { driver, seekable: false }
    }

    /// Writes `output`. Bytes that can never be written are dropped, with the error to say so.
    fn drain(&self, inner: &D::State, output: &mut Vec<u8>, call: &Call<'_>) -> io::Result<()> {
        while !output.is_empty() {
            let error = match self.driver.write(inner, output, call) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(count) => {
                    output.drain(..count);
                    continue;
                }
                Err(error) => error,
            };
            if !has_errno(&error, Errno::EAGAIN) && !has_errno(&error, Errno::EINTR) {
                output.clear();
            }
            return Err(error);
        }
        Ok(())
    }

    fn flush(&self, file: &State<D::State>, call: &Call<'_>) -> io::Result<()> {
        self.drain(&file.inner, &mut locked(&file.output), call)
    }

    fn flush_before_reading(&self, file: &State<D::State>, call: &Call<'_>) -> io::Result<()> {
        if self.seekable { self.flush(file, call) } else { Ok(()) }
    }

    /// Gives back what was read ahead, unless the file turns out to be a stream.
    fn unread(&self, file: &State<D::State>, call: &Call<'_>) -> io::Result<()> {
        if !self.seekable {
            return Ok(());
        }
        let mut input = locked(&file.input);
        let back = SeekTo::Current(-(input.len() as i64));
        if !input.is_empty()
            && unless(Errno::ESPIPE, self.driver.seek(&file.inner, back, call))?.is_some()
        {
            input.clear();
        }
        Ok(())
    }

    fn settle(&self, file: &State<D::State>, call: &Call<'_>) -> io::Result<()> {
        self.flush(file, call)?;
        self.unread(file, call)
    }
}

impl<D: Driver> Driver for Buffered<D> {
    type State = State<D::State>;

    fn init(&mut self) -> io::Result<()> {
        self.driver.init()
    }

    fn open(&self, opening: &Opening<'_>, call: &Call<'_>) -> io::Result<Self::State> {
        let inner = self.driver.open(opening, call)?;
        Ok(State { inner, input: Mutex::default(), output: Mutex::default() })
    }

    fn close(&self, file: Self::State, call: &Call<'_>) -> io::Result<()> {
        self.flush(&file, call).and(self.driver.close(file.inner, call))
    }

    fn read(&self, file: &Self::State, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        self.flush_before_reading(file, call)?;
        self.unread(file, call)?;
        let buffered = locked(&file.input).read(buffer)?;
        if buffered > 0 { Ok(buffered) } else { self.driver.read(&file.inner, buffer, call) }
    }

    fn write(&self, file: &Self::State, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        self.settle(file, call)?;
        self.driver.write(&file.inner, bytes, call)
    }

    fn getc(&self, file: &Self::State, call: &Call<'_>) -> io::Result<Option<u8>> {
        if let Some(byte) = locked(&file.input).pop_front() {
            return Ok(Some(byte));
        }
        self.flush_before_reading(file, call)?;
        let mut input = locked(&file.input);
        if input.is_empty() {
            let mut block = [0; BUFFER_BYTES];
            let count = self.driver.read(&file.inner, &mut block, call)?;
            input.extend(&block[..count]);
        }
        Ok(input.pop_front())
    }

    fn putc(&self, file: &Self::State, byte: u8, call: &Call<'_>) -> io::Result<()> {
        let mut output = locked(&file.output);
        if output.len() == BUFFER_BYTES {
            self.drain(&file.inner, &mut output, call)?;
        }
        if output.is_empty() {
            self.unread(file, call)?;
        }
        output.push(byte);
        Ok(())
    }

    fn seek(&self, file: &Self::State, to: SeekTo, call: &Call<'_>) -> io::Result<u64> {
        self.settle(file, call)?;
        self.driver.seek(&file.inner, to, call)
    }

    fn control(
        &self,
        file: &Self::State,
        request: Control<'_>,
        call: &Call<'_>,
    ) -> io::Result<u64> {
        self.settle(file, call)?;
        self.driver.control(&file.inner, request, call)
    }
}
