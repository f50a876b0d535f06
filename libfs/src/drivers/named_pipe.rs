//! The driver of the image's named pipes. Their bytes wait in fs-server's shared memory, so
//! they reach other programs and survive a restart.

use std::io;
use std::sync::Arc;

use keelfs_base::Errno;
use keelfs_client::{Handle, unexpected_reply};
use keelfs_wire::file::{PIPE_BYTES, PipePeers, Reply, Request};

use super::pipe::write_fully;
use super::regular_file::control_inode;
use crate::driver::{Call, Control, Driver, Opening};

pub(crate) struct NamedPipe;

impl Driver for NamedPipe {
    type State = Arc<Handle>;

    fn open(&self, opening: &Opening<'_>, call: &Call<'_>) -> io::Result<Arc<Handle>> {
        let pipe = opening.origin.handle()?;
        // How many of the other side are present, and how many have ever come.
        let other_side = |peers: PipePeers| match opening.reads() {
            true => (peers.writers, peers.writer_opens),
            false => (peers.readers, peers.reader_opens),
        };
        let (present, opens) = other_side(opening.peers);
        if present > 0 || opening.reads() && (opening.writes() || call.nonblocking) {
            return Ok(pipe);
        }
        if call.nonblocking {
            return Err(Errno::ENXIO.into());
        }
        let ask = Request::PipePeers { handle: pipe.number };
        pipe.connection.wait_for(
            || call.may_wait(),
            || match pipe.connection.call(ask)? {
                Reply::Pipe(_, peers) if other_side(peers) == (0, opens) => {
                    Err(Errno::EAGAIN.into())
                }
                Reply::Pipe(..) => Ok(()),
                _ => Err(unexpected_reply()),
            },
        )?;
        Ok(pipe)
    }

    fn read(&self, pipe: &Arc<Handle>, buffer: &mut [u8], call: &Call<'_>) -> io::Result<usize> {
        let len = buffer.len().min(PIPE_BYTES);
        let request = |into| Request::PipeRead { handle: pipe.number, into };
        pipe.connection.wait_for(
            || call.may_wait(),
            || pipe.connection.fetch_into(&mut buffer[..len], request),
        )
    }

    fn write(&self, pipe: &Arc<Handle>, bytes: &[u8], call: &Call<'_>) -> io::Result<usize> {
        let request = |from| Request::PipeWrite { handle: pipe.number, from };
        write_fully(bytes, |rest| {
            let piece = &rest[..rest.len().min(PIPE_BYTES)];
            match pipe
                .connection
                .wait_for(|| call.may_wait(), || pipe.connection.send(piece, request))?
            {
                Reply::Length(len) if len <= piece.len() as u64 => Ok(len as usize),
                _ => Err(unexpected_reply()),
            }
        })
    }

    fn control(
        &self,
        pipe: &Arc<Handle>,
        request: Control<'_>,
        call: &Call<'_>,
    ) -> io::Result<u64> {
        control_inode(pipe, request, call)
    }
}
