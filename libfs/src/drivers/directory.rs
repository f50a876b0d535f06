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
use crate::{DirEntry, FileType, Metadata};

/// About a thousand entries: few round trips, and none so long that other clients notice.
const BATCH_BYTES: usize = 32 << 10;
/// About as many with their attributes.
const BATCH_WITH_METADATA_BYTES: usize = 192 << 10;

pub(crate) struct Directory;

pub(crate) struct State {
    handle: Arc<Handle>,
    /// Where the listing goes on. `None` after its end.
    cookie: Mutex<Option<u64>>,
    with_stats: bool,
}

impl State {
    fn next_entries(&self, entries: &mut Vec<DirEntry>) -> io::Result<u64> {
        let mut next = locked(&self.cookie);
        let Some(cookie) = *next else { return Ok(0) };
        let (directory, with_stats) = (self.handle.node(), self.with_stats);
        let (batch, finished) = self.handle.connection.fetch(
            if with_stats { BATCH_WITH_METADATA_BYTES } else { BATCH_BYTES },
            |into| Request::ReadDir { directory, cookie, with_stats, into },
            |bytes, reply| (decode(bytes), matches!(reply, Reply::Entries { finished: true, .. })),
        )?;
        let batch: Vec<file::DirEntry> = batch?;
        *next = batch.last().filter(|_| !finished).map(|last| last.cookie);
        let connection = &self.handle.connection;
        entries.extend(batch.into_iter().map(|entry| {
            let (name, volume) = (OsString::from_vec(entry.name), connection.volume);
            let mut listed =
                DirEntry::new(name, FileType::from_kind(entry.kind), join_inode(volume, entry.ino));
            listed.metadata = entry.stat.map(|stat| Box::new(Metadata::of_image(volume, &stat)));
            listed
        }));
        Ok(0)
    }
}

impl Driver for Directory {
    type State = State;

    fn open(&self, opening: &Opening<'_>, _: &Call<'_>) -> io::Result<State> {
        let (handle, with_stats) = (opening.origin.handle()?, opening.options.lists_metadata);
        Ok(State { handle, cookie: Mutex::new(Some(0)), with_stats })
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
