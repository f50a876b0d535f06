//! The driver of pipes without a name, which join threads of this program.

use std::io::{self, Read};
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::locked;
use keelfs_wire::file::{PIPE_ATOMIC_BYTES, PIPE_BYTES};

use crate::driver::{Call, Driver, Opening};
use crate::origin::Origin;
use crate::pipe_buffer::{Contents, PipeBuffer};

pub(crate) struct Pipe;

/// Each end is opened once, and duplicated from then on.
pub(crate) struct End {
    pipe: Arc<PipeBuffer>,
    reads: bool,
}

impl Driver for Pipe {
    type State = End;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<End> {
        let Origin::Pipe(pipe) = opening.origin else { return Err(Errno::ENXIO.into()) };
        Ok(End { pipe: pipe.clone(), reads: opening.reads() })
    }

    fn close(&self, end: End, _: &Call<'_>) -> io::Result<()> {
        let mut contents = locked(&end.pipe.contents);
        contents.reader_closed |= end.reads;
        contents.writer_closed |= !end.reads;
        end.pipe.announce(contents);
        Ok(())
    }

    fn read(&self, end: &End, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        let ready = |contents: &Contents| contents.writer_closed || !contents.bytes.is_empty();
        let mut contents = end.pipe.wait_until(call, ready)?;
        let count = buffer.len().min(contents.bytes.len());
        contents.bytes.read_exact(&mut buffer[..count])?;
        end.pipe.announce(contents);
        Ok(count)
    }

    fn write(&self, end: &End, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        let needed = if bytes.len() <= PIPE_ATOMIC_BYTES { bytes.len() } else { 1 };
        let room = |contents: &Contents| PIPE_BYTES - contents.bytes.len();
        write_fully(bytes, |rest| {
            let ready = |contents: &Contents| contents.reader_closed || room(contents) >= needed;
            let mut contents = end.pipe.wait_until(call, ready)?;
            if contents.reader_closed {
                return Err(Errno::EPIPE.into());
            }
            let count = rest.len().min(room(&contents));
            contents.bytes.extend(&rest[..count]);
            end.pipe.announce(contents);
            Ok(count)
        })
    }
}

/// Repeats `write` until all is written. Like `write(2)`, it reports an error only if nothing
/// was; otherwise the next call meets that error.
pub(super) fn write_fully(
    bytes: &[u8],
    mut write: impl FnMut(&[u8]) -> io::Result<usize>,
) -> io::Result<usize> {
    let mut written = 0;
    while written < bytes.len() {
        match write(&bytes[written..]) {
            Err(error) if written == 0 => return Err(error),
            Ok(0) | Err(_) => break,
            Ok(count) => written += count,
        }
    }
    Ok(written)
}
