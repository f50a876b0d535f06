//! Listing a directory, with cookies that stay valid while it changes.
//!
//! A split moves entries between blocks, so a directory that is a tree or may become one is
//! listed in the order of its hashes. Any other is listed by position.
//!
//! Where damage would hide a name from the listing, it fails. On a read-only volume it first gives
//! the names in the sound blocks.

use std::ops::Range;

use keelfs_base::{BlockNo, Error, Ino, Kind, Printable, Result, unless_damaged};
use keelfs_ext4::checksum::crc32c;
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::dirent::{self, Entry, inline_areas};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::hash::Hasher;
use keelfs_ext4::raw::inode::FLAG_INDEXED;
use keelfs_wire::file::DirEntry;

use crate::ext::Ext;

/// Lower cookies mean the start, and are left to clients for `.` and `..`.
const FIRST_COOKIE: u64 = 3;
/// Without its index, a tree is read whole for each batch. So a batch is large.
const UNINDEXED_BATCH_ENTRIES: usize = 4096;
const ALL_HASHES: Range<u64> = 0..1 << 32;

struct Listed {
    cookie: u64,
    name: Vec<u8>,
    ino: Ino,
    kind: Option<Kind>,
}

/// Gathers the entries that come after a cookie.
struct Batch {
    after: u64,
    entries: Vec<Listed>,
}

impl Batch {
    fn offer(&mut self, entry: Entry<'_>, key: u64) {
        let cookie = FIRST_COOKIE + key;
        if cookie > self.after && entry.ino.0 != 0 && !entry.is_dot_or_dot_dot() {
            let Entry { name, ino, kind } = entry;
            self.entries.push(Listed { cookie, name: name.to_vec(), ino, kind });
        }
    }

    fn offer_by_position(&mut self, area: &[u8], start: u64) {
        dirent::records(area)
            .for_each(|record| self.offer(record.entry, start + record.offset as u64));
    }

    fn keep_first(&mut self, count: usize) {
        self.entries.sort_unstable_by_key(|entry| entry.cookie);
        self.entries.truncate(count);
    }

    /// The key is 31 bits of the directory's hash, and 31 of a CRC to break its ties. Returns an
    /// entry whose hash is not among `hashes`.
    fn offer_by_hash<'a>(
        &mut self,
        area: &'a [u8],
        hasher: Hasher,
        hashes: Range<u64>,
    ) -> Option<Entry<'a>> {
        dirent::entries(area).find(|entry| {
            let (hash, tie_breaker) =
                (u64::from(hasher.hash(entry.name)), crc32c(!0, entry.name) >> 1);
            self.offer(*entry, hash << 30 | u64::from(tie_breaker));
            !hashes.contains(&hash)
        })
    }
}

impl Ext {
    pub(in crate::ext) fn list_entries(&mut self, ino: Ino, cookie: u64) -> Result<Vec<DirEntry>> {
        let directory = self.load_directory(ino)?;
        let mut batch = Batch { after: cookie, entries: Vec::new() };
        let is_small = !directory.raw.has(FLAG_INDEXED) && self.directory_blocks(&directory) <= 1;
        if self.has_usable_index(&directory) {
            let hash = (cookie.saturating_sub(FIRST_COOKIE) >> 30).min(u32::MAX.into()) as u32 & !1;
            self.list_tree(&directory, hash, &mut batch)?;
        } else if directory.is_inline() {
            let (data, hasher) = (self.inline_directory(&directory)?, self.future_hasher()?);
            // Moving to a block packs the entries, so only hashes survive it.
            inline_areas(&data)
                .into_iter()
                .for_each(|area| _ = batch.offer_by_hash(&data[area], hasher, ALL_HASHES));
        } else if is_small && self.layout.has(Features::DIR_INDEX) {
            let (block, hasher) = (self.directory_block(&directory, 0)?, self.future_hasher()?);
            batch.offer_by_hash(self.leaf(&directory, block)?, hasher, ALL_HASHES);
        } else {
            let block_bytes = self.block_bytes();
            self.scan_leaves(
                &directory,
                cookie.saturating_sub(FIRST_COOKIE) / block_bytes,
                |index, _, area| {
                    batch.offer_by_position(area, index * block_bytes);
                    (!batch.entries.is_empty()).then_some(())
                },
            )?;
        }
        if batch.entries.is_empty() && !directory.is_inline() {
            if self.is_read_only && cookie >= FIRST_COOKIE && !is_small {
                self.check_leaves(&directory)?;
            }
            self.check_all_listed(&directory)?;
        }
        self.complete(batch)
    }

    /// For a listing that has met `damage`, which is its error once there are no more names. The
    /// cookies are those that the sound directory had, if its index still says which hash it uses.
    pub(in crate::ext) fn list_sound_entries(
        &mut self,
        ino: Ino,
        cookie: u64,
        damage: Error,
    ) -> Result<Vec<DirEntry>> {
        let directory = self.load_directory(ino)?;
        let is_tree = self.has_usable_index(&directory);
        if directory.is_inline() || !is_tree && self.directory_blocks(&directory) <= 1 {
            return Err(damage);
        }
        let (mut batch, block_bytes) =
            (Batch { after: cookie, entries: Vec::new() }, self.block_bytes());
        let hasher = if is_tree { unless_damaged(self.tree_hasher(&directory))? } else { None };
        let first =
            if hasher.is_some() { 0 } else { cookie.saturating_sub(FIRST_COOKIE) / block_bytes };
        self.scan_sound_leaves(&directory, first, |index, area| {
            let Some(hasher) = hasher else {
                batch.offer_by_position(area, index * block_bytes);
                return (!batch.entries.is_empty()).then_some(());
            };
            batch.offer_by_hash(area, hasher, ALL_HASHES);
            if batch.entries.len() > 2 * UNINDEXED_BATCH_ENTRIES {
                batch.keep_first(UNINDEXED_BATCH_ENTRIES);
            }
            None
        })?;
        batch.keep_first(UNINDEXED_BATCH_ENTRIES);
        if batch.entries.is_empty() { Err(damage) } else { self.complete(batch) }
    }

    /// A listing keeps nothing but its cookie. So at its end it must look again for the damage
    /// that it may have passed.
    fn check_leaves(&mut self, directory: &Inode) -> Result<()> {
        if self.has_usable_index(directory) {
            return self.list_tree(
                directory,
                0,
                &mut Batch { after: u64::MAX, entries: Vec::new() },
            );
        }
        Ok(self.scan_leaves(directory, 0, |_, _, _| None::<()>).map(drop)?)
    }

    fn complete(&mut self, mut batch: Batch) -> Result<Vec<DirEntry>> {
        batch.entries.sort_unstable_by_key(|entry| entry.cookie);
        let complete = |Listed { cookie, name, ino, kind }| {
            let kind = match kind
                .map_or_else(|| self.load(ino).map(|it| it.kind).map_err(Error::from), Ok)
            {
                // Whoever uses the name gets the error.
                Err(error) if self.is_read_only && error.is_damage() => Kind::File,
                kind => kind?,
            };
            Ok(DirEntry { name, ino, kind, cookie, stat: None })
        };
        batch.entries.into_iter().map(complete).collect()
    }

    /// Fails if the directory's size, its map or its index keeps a name from a listing.
    fn check_all_listed(&mut self, directory: &Inode) -> Result<()> {
        let is_tree = self.has_usable_index(directory);
        let reached = is_tree.then(|| self.index_blocks(directory, true)).transpose()?;
        let (mut first, blocks) = (0, self.directory_blocks(directory));
        // Old systems allocate ahead for directories.
        let looks_past_size = !self.layout.has(Features::DIR_PREALLOC);
        let is_missed = |index: &u64| match &reached {
            _ if *index >= blocks => looks_past_size,
            Some(reached) => !reached.contains(index),
            None => false,
        };
        let hidden = |index| {
            directory.corrupt(format_args!("is a directory whose block {index} cannot be reached"))
        };
        // A damaged map can name the same block without end.
        while first < blocks + self.layout.blocks {
            let mapping = self.mapping(directory, first)?;
            match mapping {
                Mapping::Hole(_) | Mapping::Unwritten(_) if first >= blocks => break,
                Mapping::Hole(_) => {}
                Mapping::Unwritten(_) => return Err(hidden(first)),
                Mapping::Written(run) => {
                    for index in (first..first + run.len).filter(is_missed) {
                        if self.may_hold_names(directory, run.start + (index - first))? {
                            return Err(hidden(index));
                        }
                    }
                }
            }
            first = first.saturating_add(mapping.blocks());
        }
        Ok(())
    }

    fn may_hold_names(&mut self, directory: &Inode, block: BlockNo) -> Result<bool> {
        match self.leaf(directory, block).map_err(Error::from) {
            Ok(area) => Ok(dirent::entries(area).any(|entry| entry.ino.0 != 0)),
            Err(error) if error.is_corruption() => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// The hash that a small directory will have if it becomes a tree.
    fn future_hasher(&self) -> Result<Hasher> {
        self.layout.hasher(self.layout.default_hash).or_else(|_| self.layout.hasher(0))
    }

    /// Starts at the leaf that `hash` leads to.
    fn list_tree(&mut self, directory: &Inode, hash: u32, batch: &mut Batch) -> Result<()> {
        let hasher = self.tree_hasher(directory)?;
        let mut cursor = self.descend(directory, hash)?;
        loop {
            let hashes = self.hashes_at(directory, &cursor)?;
            let leaf = self.leaf(directory, cursor.leaf)?;
            if let Some(Entry { name, .. }) = batch.offer_by_hash(leaf, hasher, hashes) {
                let name = Printable(name);
                let what = format_args!("has an entry {name:?} that is not where its hash leads");
                return Err(directory.corrupt(what));
            }
            // Leaves that share a hash must be sorted together.
            if !self
                .advance(directory, &mut cursor, |next| batch.entries.is_empty() || next & 1 != 0)?
            {
                return Ok(());
            }
        }
    }
}
