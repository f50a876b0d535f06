//! One step of one request, with the rules of POSIX as Linux applies them. Nothing here knows a
//! disk format, or needs to clean up after an error.

mod access;
mod attributes;
mod create;
mod data;
mod flags;
mod inspect;
mod lease;
mod names;
mod path;
mod upkeep;
mod xattrs;

use keelfs_base::{Credentials, Errno, Ino, Result, encode};
use keelfs_wire::file::{Change, ClientId, Handle, Lock, OpenFlags, Reply, Request};
use keelfs_wire::{Ring, Span};
use serde::Serialize;

use crate::engine::Engine;
use crate::volume::Buffer;

pub enum Outcome {
    Reply(Reply),
    /// The request needs another step.
    Partial {
        done_bytes: u64,
        end: u64,
    },
}

pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub client: ClientId,
    pub ring: &'a Ring,
    pub caller: Credentials,
    /// What earlier steps of this request have done.
    pub done_bytes: u64,
    /// Where they stopped.
    pub end: u64,
}

/// Closes a handle. If it was the last that kept a file alive, the engine then deletes the file.
pub fn close(engine: &mut Engine, client: ClientId, handle: Handle) -> Result<()> {
    let ino = engine.sessions.close(client, handle)?.ino;
    if engine.sessions.opens(ino) == 1 {
        match engine.volume.stat(ino) {
            Ok(stat) => engine.next.reclaiming = (stat.links == 0).then_some(ino),
            // It may be an orphan, but its handle must still go.
            Err(_) => engine.next.has_stuck_orphans = true,
        }
    }
    Ok(())
}

fn done(result: Result<()>) -> Result<Reply> {
    result.map(|()| Reply::Done)
}

fn length(result: Result<usize>) -> Result<Reply> {
    result.map(|len| Reply::Length(len as u64))
}

impl<'a> Call<'a> {
    pub fn dispatch(mut self, request: Request<'_>) -> Result<Outcome> {
        let reply = match request {
            Request::Write { file, position, from } => return self.write(file, position, from),
            Request::SetSpace { file, offset, len, mode } => {
                return self.set_space(file, offset, len, mode);
            }
            Request::DiscardFree { offset, len, minimum_bytes } => {
                return self.discard_free(offset, len, minimum_bytes);
            }
            Request::Open { at, handle, flags, create } => self.open(at, handle, flags, create),
            Request::Close { handle } => done(close(self.engine, self.client, handle)),
            Request::Stat { at } => self.resolve(at).map(Reply::Stat),
            Request::Access { at, mask } => done(self.access(at, mask)),
            Request::Make { at, content, creation } => {
                self.make(at, content, creation).map(Reply::Stat)
            }
            Request::Link { from, to } => self.link(from, to).map(Reply::Stat),
            Request::Unlink { at } => done(self.unlink(at)),
            Request::RemoveDir { at } => done(self.remove_dir(at)),
            Request::Rename { from, to, mode } => done(self.rename(from, to, mode)),
            Request::LinkOver { from, to } => self.link_over(from, to).map(Reply::Stat),
            Request::MakeOver { at, content, creation } => {
                self.make_over(at, content, creation).map(Reply::Stat)
            }
            Request::RenameWithWhiteout { from, to, mode, owner } => {
                done(self.rename_with_whiteout(from, to, mode, owner))
            }
            Request::MarkAccessed { at } => done(self.mark_accessed(at)),
            Request::GetFlags { at } => self.get_flags(at).map(|it| Reply::Length(it.into())),
            Request::SetFlags { at, flags } => self.set_flags(at, flags).map(Reply::Stat),
            Request::SetLabel { label } => done(self.set_label(label)),
            Request::SetAttributes { at, attributes } => {
                return self.set_attributes(at, attributes);
            }
            Request::ReadLink { at, into } => length(self.read_link(at, into)),
            Request::PathOf { directory, into } => length(self.path_of(directory, into)),
            Request::ReadDir { directory, cookie, with_stats, into } => {
                self.read_dir(directory, cookie, with_stats, into)
            }
            Request::Read { file, offset, into } => length(self.read(file, offset, into)),
            Request::Locate { file, offset, into, reach_bytes } => {
                self.locate(file, offset, into, reach_bytes)
            }
            Request::Lease { at, inodes } => self.lease(at, inodes).map(Reply::Lease),
            Request::Seek { file, offset, target } => {
                self.seek(file, offset, target).map(Reply::Length)
            }
            Request::GetXattr { at, name, into } => length(self.get_xattr(at, name, into)),
            Request::ListXattrs { at, into } => length(self.list_xattrs(at, into)),
            Request::SetXattr { at, name, value, mode } => {
                done(self.set_xattr(at, name, Some(value), mode))
            }
            Request::RemoveXattr { at, name } => done(self.remove_xattr(at, name)),
            Request::SetLock { handle, lock } => done(self.set_lock(handle, lock)),
            Request::TestLock { handle, lock } => {
                let ino = self.opened(handle, OpenFlags::empty())?;
                Ok(Reply::Conflict(self.engine.sessions.conflict(self.client, ino, &lock)))
            }
            Request::PipeRead { handle, into } => {
                let (ino, into) = (self.opened(handle, OpenFlags::READ)?, self.buffer(into)?);
                length(self.engine.sessions.read_pipe(ino, into))
            }
            Request::PipeWrite { handle, from } => {
                let (ino, from) = (self.opened(handle, OpenFlags::WRITE)?, self.buffer(from)?);
                length(self.engine.sessions.write_pipe(ino, from))
            }
            Request::PipePeers { handle } => {
                let ino = self.opened(handle, OpenFlags::empty())?;
                Ok(Reply::Pipe(
                    self.engine.volume.stat(ino)?,
                    self.engine.sessions.pipe_peers(ino)?,
                ))
            }
            // The server answers this one itself, when block-server has.
            Request::Sync => Err(Errno::EPROTO.into()),
            Request::StatVolume => self.stat_volume().map(Reply::Volume),
            Request::ReadDisk { offset, into } => length(self.read_disk(offset, into)),
            Request::Changes { cursor, into } => self.changes(cursor, into),
            Request::ListJournal { into } => length(self.list_journal(into)),
            Request::Scrub { cursor } => self.scrub(cursor).map(Reply::Scrubbed),
            Request::EraseJournal => done(self.erase_journal()),
            Request::Summarize { into } => length(self.summarize(into)),
            Request::Check { into } => length(self.check(into)),
        };
        reply.map(Outcome::Reply)
    }

    /// The inode of a handle that was opened with all of `flags`.
    fn opened(&self, handle: Handle, flags: OpenFlags) -> Result<Ino> {
        let file = self.engine.sessions.file(self.client, handle)?;
        if file.flags.contains(flags) { Ok(file.ino) } else { Err(Errno::EBADF.into()) }
    }

    fn set_lock(&mut self, handle: Handle, lock: Lock) -> Result<()> {
        // Like flock, and unlike fcntl, any handle may take any kind of lock.
        let ino = self.opened(handle, OpenFlags::empty())?;
        if lock.first > lock.last {
            return Err(Errno::EINVAL.into());
        }
        self.engine.sessions.set_lock(self.client, handle, ino, lock)
    }

    fn buffer(&self, span: Span) -> Result<Buffer<'a>> {
        Ok(Buffer::new(self.ring.region(), self.ring.payload(span)?))
    }

    /// Copies a whole result to the client, and returns its length.
    fn deliver(&self, bytes: &[u8], into: Span) -> Result<usize> {
        if bytes.len() > into.len {
            return Err(Errno::ERANGE.into());
        }
        Ok(self.buffer(into)?.fill_from(bytes))
    }

    fn deliver_encoded(&self, value: &impl Serialize, into: Span) -> Result<usize> {
        let mut bytes = Vec::new();
        encode(value, &mut bytes);
        self.deliver(&bytes, into)
    }

    fn inode_changed(&mut self, ino: Ino) {
        self.engine.sessions.log_change(self.client, || Change::Inode(ino));
    }

    fn entry_changed(&mut self, directory: Ino, name: &[u8]) {
        self.engine
            .sessions
            .log_change(self.client, || Change::Entry { directory, name: name.to_vec() });
    }
}
