//! Directories: files of fixed slots, of which the first two hold `.` and `..`.

use std::ops::ControlFlow;

use keelfs_base::{Errno, Error, Ino, Kind, Printable, Result};
use keelfs_wire::file::DirEntry;
use keelfs_xv6::dirent::{ENTRY_BYTES, Entry, NAME_MAX_BYTES};
use keelfs_xv6::inode::Inode;
use keelfs_xv6::layout::ROOT;

use super::Xv6;
use super::map::Map;

/// A cookie is this plus the number of the next slot. Lower ones stand for `.` and `..`.
const COOKIE_BASE: u64 = 2;
/// The most entries that one call lists.
const BATCH_ENTRIES: usize = 64;

impl Xv6 {
    /// Shows `visit` each slot from `first` on, with its number, until it breaks.
    ///
    /// A hole counts as free slots: xv6's mkfs leaves one if the root's names fill their blocks.
    pub(super) fn scan<T>(
        &mut self,
        directory: &Inode,
        map: &Map,
        first: usize,
        mut visit: impl FnMut(usize, Entry) -> ControlFlow<T>,
    ) -> Result<Option<T>> {
        let per_block = self.layout.block_bytes() / ENTRY_BYTES;
        let end = directory.size() as usize / ENTRY_BYTES;
        for index in first / per_block..directory.blocks(&self.layout) {
            let bytes = map.data[index].map(|block| self.cache.read(block)).transpose()?;
            let (entries, _) = bytes.unwrap_or_default().as_chunks();
            for slot in first.max(index * per_block)..end.min((index + 1) * per_block) {
                let entry = entries.get(slot % per_block).map_or(Entry::FREE, |it| Entry(*it));
                if let ControlFlow::Break(found) = visit(slot, entry) {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }

    /// The first slot that `is_wanted`.
    fn find_slot(
        &mut self,
        directory: &Inode,
        is_wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Option<(usize, Entry)>> {
        if directory.kind != Kind::Directory {
            return Err(directory.corrupt("is used as a directory, but is not one"));
        }
        let map = self.load_map(directory)?;
        self.scan(directory, &map, 0, |slot, entry| match is_wanted(&entry) {
            true => ControlFlow::Break((slot, entry)),
            false => ControlFlow::Continue(()),
        })
    }

    fn find_name(&mut self, directory: &Inode, name: &[u8]) -> Result<Option<(usize, Ino)>> {
        let found = self.find_slot(directory, |it| it.ino().is_some() && it.name() == name)?;
        Ok(found.and_then(|(slot, entry)| Some((slot, entry.ino()?))))
    }

    pub(super) fn find_entry(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let directory = self.load(directory)?;
        let Some((_, ino)) = self.find_name(&directory, name)? else { return Ok(None) };
        let child = self.load(ino)?;
        // This keeps a walk down a damaged tree out of loops.
        if name != b".." && child.kind == Kind::Directory {
            let parent = self.find_name(&child, b"..")?.map(|(_, parent)| parent);
            if ino == ROOT || parent != Some(directory.ino) {
                let what = format_args!("is named in directory {}, not its parent", directory.ino);
                return Err(child.corrupt(what));
            }
        }
        Ok(Some(ino))
    }

    pub(super) fn list_entries(&mut self, directory: Ino, cookie: u64) -> Result<Vec<DirEntry>> {
        let directory = self.load(directory)?;
        let map = self.load_map(&directory)?;
        let first = cookie.saturating_sub(COOKIE_BASE).min(directory.size()) as usize;
        let mut found = Vec::new();
        self.scan(&directory, &map, first, |slot, entry| {
            found.extend(entry.ino().filter(|_| !entry.is_dots()).map(|ino| (slot, entry, ino)));
            if found.len() < BATCH_ENTRIES {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        let describe = |(slot, entry, ino): (usize, Entry, Ino)| {
            if !entry.has_valid_name() {
                let name = Printable(entry.name());
                return Err(directory.corrupt(format_args!("holds the impossible name {name:?}")));
            }
            // Whoever uses a damaged inode learns what is wrong. Its neighbours are still listed.
            let kind = if self.layout.has_inode(ino) { self.slot(ino)?.kind() } else { None };
            let (name, cookie) = (entry.name().to_vec(), COOKIE_BASE + slot as u64 + 1);
            Ok(DirEntry { name, ino, kind: kind.unwrap_or(Kind::File), cookie, stat: None })
        };
        found.into_iter().map(describe).collect()
    }

    pub(super) fn insert_entry(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        if name.len() > NAME_MAX_BYTES {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let mut directory = self.load(directory)?;
        let (size, size_max) = (directory.size(), self.layout.variant.file_max_bytes());
        let slot = match self.find_slot(&directory, |entry| entry.ino().is_none())? {
            Some((slot, _)) => slot,
            None if size < size_max => {
                directory.set_size(size + ENTRY_BYTES as u64);
                size as usize / ENTRY_BYTES
            }
            None => {
                let most = size_max / ENTRY_BYTES as u64 - 2;
                let cause = format!("No space left on device: a directory can hold {most} names");
                return Err(Error::new(Errno::ENOSPC, cause));
            }
        };
        self.store_entry(directory, slot, Entry::new(name, ino))
    }

    /// Points a name that is present elsewhere, or removes it.
    pub(super) fn change_entry(
        &mut self,
        directory: Ino,
        name: &[u8],
        ino: Option<Ino>,
    ) -> Result<()> {
        let directory = self.load(directory)?;
        let missing = || directory.corrupt(format_args!("lacks the entry {:?}", Printable(name)));
        let (slot, _) = self.find_name(&directory, name)?.ok_or_else(missing)?;
        self.store_entry(directory, slot, ino.map_or(Entry::FREE, |ino| Entry::new(name, ino)))
    }

    /// Stores the inode too.
    fn store_entry(&mut self, directory: Inode, slot: usize, entry: Entry) -> Result<()> {
        let (offset, block_bytes) = (slot * ENTRY_BYTES, self.layout.block_bytes());
        let (mut map, index) = (self.load_map(&directory)?, offset / block_bytes);
        let bytes = match map.data[index] {
            Some(block) => self.cache.modify(block)?,
            None => {
                let block = self.fill_holes(&mut map, index..index + 1)?[0];
                self.cache.create(block)?
            }
        };
        bytes[offset % block_bytes..][..ENTRY_BYTES].copy_from_slice(&entry.0);
        self.store_map(directory, &map)
    }
}
