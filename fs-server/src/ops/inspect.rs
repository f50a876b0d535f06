//! Requests that only look: at directories, symlinks and the volume as a whole.

use keelfs_base::{Errno, Error, Ino, Kind, Result, Stat, VolumeStat};
use keelfs_block_server::Link;
use keelfs_wire::Span;
use keelfs_wire::file::{Node, Place, Reply};

use super::Call;
use super::access::{EXECUTE, READ, permitted_if};
use crate::identify::note_truncation;
use crate::opening::truncation;

/// The most that an entry's encoding takes beside its name, and that a `Stat` adds to it.
const ENTRY_MAX_BYTES: usize = 24;
const STAT_MAX_BYTES: usize = 136;

impl Call<'_> {
    pub(super) fn read_link(&mut self, at: Place<'_>, into: Span) -> Result<usize> {
        let link = self.resolve(at)?;
        if link.kind != Kind::Symlink {
            return Err(Errno::EINVAL.into());
        }
        let target = self.engine.volume.read_link(link.ino)?;
        self.deliver(&target, into)
    }

    pub(super) fn read_dir(
        &mut self,
        node: Node,
        mut cookie: u64,
        with_stats: bool,
        into: Span,
    ) -> Result<Reply> {
        let directory = self.usable(node, READ)?;
        if directory.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        let with_stats = with_stats && self.require(&directory, EXECUTE).is_ok();
        let entry_bytes = ENTRY_MAX_BYTES + if with_stats { STAT_MAX_BYTES } else { 0 };
        let mut room = self.buffer(into)?.len().saturating_sub(ENTRY_MAX_BYTES);
        let (mut entries, mut finished) = (Vec::new(), directory.links == 0);
        'batches: while !finished {
            let batch = match self.engine.volume.read_dir(directory.ino, cookie) {
                // The next request meets it again.
                Err(error) if error.is_damage() && !entries.is_empty() => break,
                batch => batch?,
            };
            finished = batch.is_empty();
            for mut entry in batch {
                let Some(rest) = room.checked_sub(entry_bytes + entry.name.len()) else {
                    break 'batches;
                };
                (room, cookie) = (rest, entry.cookie);
                // A client that gets no stat asks for it, and learns why.
                let stat = with_stats.then(|| self.engine.volume.stat(entry.ino).ok()).flatten();
                entry.stat = stat.filter(|stat| stat.links > 0);
                entries.push(entry);
            }
        }
        if entries.is_empty() && !finished {
            return Err(Errno::EINVAL.into());
        }
        Ok(Reply::Entries { len: self.deliver_encoded(&entries, into)? as u64, finished })
    }

    pub(super) fn path_of(&mut self, node: Node, into: Span) -> Result<usize> {
        let directory = self.node(node)?;
        match (directory.kind, directory.links) {
            (Kind::Directory, 0) => return Err(Errno::ENOENT.into()),
            (Kind::Directory, _) => {}
            _ => return Err(Errno::ENOTDIR.into()),
        }
        let mut path = Vec::new();
        for pair in self.ancestry(directory.ino)?.windows(2).rev() {
            path.push(b'/');
            path.extend(self.name_in(pair[1], pair[0])?);
            if path.len() > self.buffer(into)?.len() {
                return Err(Errno::ENAMETOOLONG.into());
            }
        }
        self.deliver(if path.is_empty() { b"/" } else { &path }, into)
    }

    fn name_in(&mut self, parent: Ino, child: Ino) -> Result<Vec<u8>> {
        let mut cookie = 0;
        loop {
            let batch = self.engine.volume.read_dir(parent, cookie)?;
            let lost =
                || Error::corrupt(format_args!("directory {child} has no name in its parent"));
            cookie = batch.last().ok_or_else(lost)?.cookie;
            if let Some(entry) = batch.into_iter().find(|entry| entry.ino == child) {
                return Ok(entry.name);
            }
        }
    }

    pub(super) fn stat_volume(&mut self) -> Result<VolumeStat> {
        let (disk_bytes, read_only) = (self.engine.disk_bytes, self.engine.read_only_reason());
        let (mut freeing_inodes, mut freeing_bytes) = (0, 0u64);
        for ino in self.engine.pending_orphans.files() {
            if let Ok(Stat { links: 0, sectors, .. }) = self.engine.volume.stat(ino) {
                freeing_inodes += 1;
                freeing_bytes = freeing_bytes.saturating_add(sectors.saturating_mul(512));
            }
        }
        let volume = self.engine.volume.describe(freeing_bytes)?;
        let free_inodes = volume.free_inodes + freeing_inodes;
        Ok(VolumeStat { disk_bytes, read_only, free_inodes, ..volume })
    }

    pub(super) fn read_disk(&mut self, offset: u64, into: Span) -> Result<usize> {
        // The disk holds every file.
        permitted_if(self.caller.is_root())?;
        let into = self.buffer(into)?.take(Link::RAW_MAX_BYTES);
        match self.engine.disk_bytes.saturating_sub(offset).min(into.len() as u64) {
            0 => Ok(0),
            len => Ok(into.fill_from(&self.engine.volume.cache().read_raw(offset, len as usize)?)),
        }
    }

    pub(super) fn changes(&mut self, cursor: Option<u64>, into: Span) -> Result<Reply> {
        let sessions = &mut self.engine.sessions;
        let was_watching = sessions.is_watcher(self.client);
        let now = sessions.watch(self.client)?;
        let (changes, cursor, lost) = match cursor {
            Some(cursor) if was_watching => sessions.changes(self.client, cursor, into.len)?,
            // A cursor from before a crash.
            cursor => (Vec::new(), now, cursor.is_some()),
        };
        Ok(Reply::Changes { len: self.deliver_encoded(&changes, into)? as u64, cursor, lost })
    }

    pub(super) fn list_journal(&mut self, into: Span) -> Result<usize> {
        let listing = self.engine.volume.cache().list_journal(into.len)?;
        self.deliver(&listing, into)
    }

    pub(super) fn summarize(&mut self, into: Span) -> Result<usize> {
        let mut summary = self.engine.volume.summarize()?;
        note_truncation(&mut summary, self.engine.disk_bytes);
        self.deliver_encoded(&summary, into)
    }

    pub(super) fn check(&mut self, into: Span) -> Result<usize> {
        let cache = self.engine.volume.cache();
        let needs_bytes = cache.blocks() * cache.block_bytes() as u64;
        if let Some(error) = truncation(self.engine.disk_bytes, needs_bytes, self.engine.options) {
            return Err(error);
        }
        let report = self.engine.volume.check()?;
        self.deliver_encoded(&report, into)
    }
}
