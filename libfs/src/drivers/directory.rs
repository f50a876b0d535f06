//! The driver of the image's directories.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, Mutex};

use keelfs_base::{Errno, decode};
use keelfs_client::mounts::join_inode;
use keelfs_client::{Handle, locked};
use keelfs_wire::file::{self, Reply, Request};

use super::regular_file::control_inode;
use crate::driver::{Call, Control, Driver, Opening, SeekTo};
use crate::{DirEntry, FileType};

/// About a thousand entries: few round trips, and none so long that other clients notice.
const BATCH_BYTES: usize = 32 << 10;

pub(crate) struct Directory;

pub(crate) struct State {
    handle: Arc<Handle>,
    /// Where the listing goes on. `None` after its end.
    cookie: Mutex<Option<u64>>,
}

impl State {
    fn next_entries(&self, entries: &mut Vec<DirEntry>) -> io::Result<u64> {
        let mut next = locked(&self.cookie);
        let Some(cookie) = *next else { return Ok(0) };
        let directory = self.handle.node();
        let (batch, finished) = self.handle.connection.fetch(
            BATCH_BYTES,
            |into| Request::ReadDir { directory, cookie, with_stats: false, into },
            |bytes, reply| (decode(bytes), matches!(reply, Reply::Entries { finished: true, .. })),
        )?;
        let batch: Vec<file::DirEntry> = batch?;
        *next = batch.last().filter(|_| !finished).map(|last| last.cookie);
        entries.extend(batch.into_iter().map(|entry| {
            let file_type = FileType::from_kind(entry.kind);
            DirEntry::new(
                OsString::from_vec(entry.name),
                file_type,
                join_inode(self.handle.connection.volume, entry.ino),
            )
        }));
        Ok(0)
    }
}

impl Driver for Directory {
    type State = State;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<State> {
        Ok(State { handle: opening.origin.handle()?, cookie: Mutex::new(Some(0)) })
    }

    fn read(&self, _: &State, _: &mut [u8], _: &Call<'_>) -> io::Result<usize> {
        Err(Errno::EISDIR.into())
    }

    fn seek(&self, _: &State, _: SeekTo, _: &Call<'_>) -> io::Result<u64> {
        Err(Errno::EISDIR.into())
    }

    fn control(&self, state: &State, request: Control<'_>, call: &Call<'_>) -> io::Result<u64> {
        match request {
            Control::ReadDir(entries) => state.next_entries(entries),
            Control::ReadAt(..) => Err(Errno::EISDIR.into()),
            other => control_inode(&state.handle, other, call),
        }
    }
}
