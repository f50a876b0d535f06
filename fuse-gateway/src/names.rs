//! Operations on directories.

use std::time::Duration;

use libfs::raw::wire::file::{
    Content, Creation, DirEntry, OpenFlags, PATH_MAX_BYTES, Place, RenameMode, Request,
};
use libfs::raw::wire::{Errno, Ino, Kind, Result, Stat, decode};

use crate::gateway::Gateway;

/// The least that fs-server accepts for a listing.
const PAGE_MIN_BYTES: usize = 1024;
/// `.` and `..` take the first two offsets, and fs-server's cookies come after them.
const DOTS: [&[u8]; 2] = [b".", b".."];

/// What the kernel is told of a name, and for how long it holds.
pub struct Found {
    pub stat: Stat,
    pub lifetime: Duration,
}

pub struct Listed<'a> {
    pub name: &'a [u8],
    pub offset: u64,
    pub found: Found,
}

impl Gateway {
    /// Counts the lookup that a reply with this makes.
    pub fn found(&mut self, directory: Ino, name: &[u8], stat: Stat) -> Found {
        self.inodes.announce(&stat);
        Found { stat, lifetime: self.inodes.lend_name(directory, name) }
    }

    /// `Err` inside is for how long the name may be taken to be absent.
    pub fn look_up(
        &mut self,
        directory: Ino,
        name: &[u8],
    ) -> Result<std::result::Result<Found, Duration>> {
        let at = self.child(directory, name)?;
        match self.link.open(at, OpenFlags::empty(), None) {
            Ok((handle, stat)) => {
                let found = self.found(directory, name, stat);
                self.pin(stat.ino, handle);
                Ok(Ok(found))
            }
            Err(fault) if fault.errno() == Errno::ENOENT => {
                // A cached absence would keep a removed directory from ever being freed.
                if self.known(directory)?.is_unlinked {
                    self.miscached.names.push((directory, name.to_vec()));
                }
                Ok(Err(self.inodes.lend_name(directory, name)))
            }
            Err(fault) => Err(fault),
        }
    }

    pub fn make(
        &mut self,
        directory: Ino,
        name: &[u8],
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Found> {
        let at = self.child(directory, name)?;
        let stat = self.link.call_for_stat(Request::Make { at, content, creation })?;
        let found = self.found(directory, name, stat);
        if stat.kind == Kind::Directory {
            // It may become a working directory without another word to us.
            let _ = self.hold(stat.ino);
        }
        Ok(found)
    }

    pub fn add_link(&mut self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Found> {
        let (from, to) = (self.hold(ino)?.into(), self.child(directory, name)?);
        let stat = self.link.call_for_stat(Request::Link { from, to })?;
        Ok(self.found(directory, name, stat))
    }

    pub fn remove(&mut self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let at = self.child(directory, name)?;
        self.displace(
            at,
            if is_directory { Request::RemoveDir { at } } else { Request::Unlink { at } },
        )?;
        self.inodes.drop_name(directory, name);
        Ok(())
    }

    pub fn rename(&mut self, old: (Ino, &[u8]), new: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let (from, to) = (self.child(old.0, old.1)?, self.child(new.0, new.1)?);
        let rename = Request::Rename { from, to, mode };
        match mode {
            RenameMode::Replace => self.displace(to, rename)?,
            RenameMode::NoReplace | RenameMode::Exchange => drop(self.link.call(rename)?),
        }
        self.inodes.move_name(old, new, mode == RenameMode::Exchange);
        Ok(())
    }

    /// Makes a request that takes the name `at` from its inode, which must last for as long as
    /// the kernel knows it: a program may have it as its working directory, or be opening it.
    fn displace(&mut self, at: Place<'_>, request: Request<'_>) -> Result<()> {
        let (victim, outcome) = self.link.open_then(at, request)?;
        if let Some((handle, stat)) = victim {
            let is_last_name = stat.links <= 1 || stat.kind == Kind::Directory;
            match self.inodes.get(stat.ino) {
                Some(known) if known.generation == stat.generation => {
                    known.is_unlinked |= is_last_name && outcome.is_ok();
                    self.pin(stat.ino, handle);
                }
                _ => self.link.close(handle),
            }
        }
        outcome.map(drop)
    }

    pub fn read_link(&mut self, ino: Ino) -> Result<Vec<u8>> {
        let at = self.hold(ino)?.into();
        Ok(self.link.fetch(PATH_MAX_BYTES, |into| Request::ReadLink { at, into })?.0.to_vec())
    }

    /// Offers the entries after `offset` to `accept`, until that says false. `room_bytes` is
    /// the size of the kernel's buffer, in which an entry takes about as much as in ours.
    pub fn list(
        &mut self,
        ino: Ino,
        offset: u64,
        room_bytes: usize,
        mut accept: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        for (next, name) in (1..).zip(DOTS).filter(|(next, _)| *next > offset) {
            let at = self.child(ino, name)?;
            let stat = self.link.call_for_stat(Request::Stat { at })?;
            // The kernel counts no lookup for these two.
            if !accept(Listed {
                name,
                offset: next,
                found: Found { stat, lifetime: Duration::ZERO },
            }) {
                return Ok(());
            }
        }
        let (directory, cookie) =
            (self.hold(ino)?, if offset > DOTS.len() as u64 { offset } else { 0 });
        let read = |into| Request::ReadDir { directory, cookie, with_stats: true, into };
        let page: Vec<DirEntry> = decode(self.link.fetch(room_bytes.max(PAGE_MIN_BYTES), read)?.0)?;
        for entry in page {
            let found = match entry.stat {
                Some(stat) => Found { stat, lifetime: self.inodes.lend_name(ino, &entry.name) },
                None => Found { stat: self.placeholder(&entry), lifetime: Duration::ZERO },
            };
            let stat = found.stat;
            if !accept(Listed { name: &entry.name, offset: entry.cookie, found }) {
                break;
            }
            self.inodes.announce(&stat);
        }
        Ok(())
    }

    /// Lets an entry be listed although its inode cannot be read. Using it gives the error.
    fn placeholder(&mut self, entry: &DirEntry) -> Stat {
        let generation = self.inodes.get(entry.ino).map_or(0, |known| known.generation);
        Stat { generation, has_xattrs: true, ..crate::convert::blank_stat(entry.ino, entry.kind) }
    }
}
