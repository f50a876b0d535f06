//! Directories. One is inline, a plain list of blocks, or a hash tree; a plain one becomes a
//! tree when it outgrows its first block.

mod blocks;
mod list;
mod tree;

use std::ops::Range;

use keelfs_base::{BlockNo, Errno, Error, Ino, Kind, Printable, Result};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::dirent::{self, Entry, inline_areas};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::inode::{FLAG_CASEFOLD, FLAG_INDEXED};
use keelfs_ext4::raw::{get_u32, index, put_u32};

use super::Ext;

/// What holds a record.
#[derive(Clone)]
enum Holder {
    Block(BlockNo),
    /// An area of the inline data.
    Inline(Range<usize>),
}

struct Found {
    holder: Holder,
    offset: usize,
    len: usize,
    ino: Ino,
}

impl Found {
    fn in_area(area: &[u8], name: &[u8], holder: Holder) -> Option<Self> {
        let record = dirent::find(area, name)?;
        Some(Self { holder, offset: record.offset, len: record.len, ino: record.entry.ino })
    }
}

/// A new name would need the hash of its folded form, and a check against every other.
fn check_not_folded(directory: &Inode) -> Result<()> {
    if directory.raw.has(FLAG_CASEFOLD) {
        return Err(Error::unsupported(
            "Operation not supported: keelfs cannot change the entries of a casefold directory",
        ));
    }
    Ok(())
}

impl Ext {
    pub(super) fn load_directory(&mut self, ino: Ino) -> Result<Inode> {
        let mut directory = self.load_readable(ino)?;
        if directory.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        if directory.raw.has(FLAG_INDEXED) && self.has_stale_index(&directory)? {
            // An index hides in what a plain list calls unused room. The next change, which may
            // overwrite it, also stores the flag.
            directory.raw.set_flag(FLAG_INDEXED, false);
        }
        Ok(directory)
    }

    /// Whether the flag has outlived the feature or the index. Linux then reads a plain list,
    /// unless there are checksums, which such a list would lack.
    fn has_stale_index(&mut self, directory: &Inode) -> Result<bool> {
        match (self.layout.has(Features::DIR_INDEX), self.layout.seed) {
            (true, Some(_)) => Ok(false),
            (false, Some(_)) => {
                Err(directory.corrupt("has an index, which the volume does not allow"))
            }
            (true, None) if !directory.is_inline() => {
                let root = self.directory_block(directory, 0)?;
                Ok(!index::is_root(self.cache.read(root)?))
            }
            (_, None) => Ok(true),
        }
    }

    /// Whether a name's hash leads to its block. With `casefold` the hash is of a form of the
    /// name that keelfs cannot compute, so it reads such a tree as a plain list.
    fn has_usable_index(&self, directory: &Inode) -> bool {
        directory.raw.has(FLAG_INDEXED)
            && !directory.raw.has(FLAG_CASEFOLD)
            && !directory.is_inline()
    }

    fn entry<'a>(&self, name: &'a [u8], ino: Ino, kind: Kind) -> Entry<'a> {
        Entry { name, ino, kind: self.layout.has(Features::FILETYPE).then_some(kind) }
    }

    fn dots(&self, directory: Ino, parent: Ino) -> [Entry<'static>; 2] {
        [self.entry(b".", directory, Kind::Directory), self.entry(b"..", parent, Kind::Directory)]
    }

    pub(super) fn init_directory(&mut self, directory: &mut Inode, parent: Ino) -> Result<()> {
        let dots = self.dots(directory.ino, parent);
        self.append_leaf(directory, &dots).map(drop)
    }

    pub(super) fn inline_directory(&mut self, directory: &Inode) -> Result<Vec<u8>> {
        let data = self.inline_data(directory)?;
        let is_valid = |area: Range<usize>| dirent::is_well_formed(&data[area], self.layout.inodes);
        if !inline_areas(&data).into_iter().all(is_valid) {
            return Err(directory.corrupt("has malformed inline directory entries"));
        }
        Ok(data)
    }

    fn find(&mut self, directory: &Inode, name: &[u8]) -> Result<Option<Found>> {
        if directory.is_inline() {
            let data = self.inline_directory(directory)?;
            let search = |area: Range<usize>| {
                Found::in_area(&data[area.clone()], name, Holder::Inline(area))
            };
            return Ok(inline_areas(&data).into_iter().find_map(search));
        }
        if self.has_usable_index(directory) {
            return self.find_in_tree(directory, name);
        }
        Ok(self.scan_leaves(directory, 0, |_, block, area| {
            Found::in_area(area, name, Holder::Block(block))
        })?)
    }

    pub(super) fn find_entry(&mut self, ino: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let directory = self.load_directory(ino)?;
        let found = match name {
            b".." => Some(self.parent(&directory)?),
            _ => match self.find(&directory, name) {
                Ok(None) if directory.raw.has(FLAG_CASEFOLD) => {
                    self.find_ignoring_case(ino, name)?
                }
                Err(error) if self.is_read_only && error.is_damage() && !directory.is_inline() => {
                    let search = |_, area: &[u8]| dirent::find(area, name).map(|it| it.entry.ino);
                    Some(self.scan_sound_leaves(&directory, 0, search)?.ok_or(error)?)
                }
                found => found?.map(|found| found.ino),
            },
        };
        match found {
            Some(found) if !self.layout.is_visible(found) => Err(directory.corrupt(format_args!(
                "has an entry {:?} for inode {found}, which no name may lead to",
                Printable(name)
            ))),
            found => Ok(found),
        }
    }

    fn find_ignoring_case(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let fold =
            |name: &[u8]| str::from_utf8(name).ok().map(|it| it.to_uppercase().to_lowercase());
        let (wanted, mut cookie) = (fold(name), 0);
        while wanted.is_some() {
            let entries = self.list_entries(directory, cookie)?;
            let Some(last) = entries.last() else { break };
            cookie = last.cookie;
            if let Some(entry) = entries.iter().find(|entry| fold(&entry.name) == wanted) {
                return Ok(Some(entry.ino));
            }
        }
        Ok(None)
    }

    fn parent(&mut self, directory: &Inode) -> Result<Ino> {
        if directory.is_inline() {
            return Ok(Ino(get_u32(&directory.raw.body, 0)));
        }
        Ok(self.find_dot_dot(directory)?.ino)
    }

    fn find_dot_dot(&mut self, directory: &Inode) -> Result<Found> {
        let block = self.directory_block(directory, 0)?;
        let area = match directory.raw.has(FLAG_INDEXED) {
            true => self
                .index_node(directory, 0)
                .map(drop)
                .and_then(|()| Ok(self.cache.read(block)?))?,
            false => self.leaf(directory, block)?,
        };
        let found = Found::in_area(area, b"..", Holder::Block(block));
        found.ok_or_else(|| directory.corrupt("is a directory with no `..`"))
    }

    pub(super) fn insert_entry(
        &mut self,
        ino: Ino,
        name: &[u8],
        child: Ino,
        kind: Kind,
    ) -> Result<()> {
        let mut directory = self.load_directory(ino)?;
        check_not_folded(&directory)?;
        let entry = self.entry(name, child, kind);
        directory.touch(self.step.now);
        if directory.is_inline() {
            let mut data = self.inline_directory(&directory)?;
            for area in inline_areas(&data) {
                if let Some(gap) = dirent::find_gap(&data[area.clone()], entry) {
                    dirent::insert(&mut data[area], gap, entry);
                    return self.store_inline_data(&mut directory, &data);
                }
            }
            self.expand_inline_directory(&mut directory)?;
        }
        if directory.raw.has(FLAG_INDEXED) {
            self.insert_in_tree(&mut directory, entry)?;
        } else {
            self.insert_in_list(&mut directory, entry)?;
        }
        self.store(&directory)
    }

    fn insert_in_list(&mut self, directory: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let find_gap = |_, block, area: &[u8]| Some((block, dirent::find_gap(area, entry)?));
        if let Some((block, gap)) = self.scan_leaves(directory, 0, find_gap)? {
            return self.edit_leaf(directory, block, |area| dirent::insert(area, gap, entry));
        }
        if self.layout.has(Features::DIR_INDEX) && self.directory_blocks(directory) == 1 {
            self.make_tree(directory)?;
            return self.insert_in_tree(directory, entry);
        }
        self.append_leaf(directory, &[entry]).map(drop)
    }

    fn expand_inline_directory(&mut self, directory: &mut Inode) -> Result<()> {
        let data = self.inline_directory(directory)?;
        let mut entries = self.dots(directory.ino, Ino(get_u32(&data, 0))).to_vec();
        entries
            .extend(inline_areas(&data).into_iter().flat_map(|area| dirent::entries(&data[area])));
        self.take_inline_data(directory)?;
        directory.raw.set_size(0);
        directory.raw.set_flag(FLAG_INDEXED, false);
        self.append_leaf(directory, &entries).map(drop)
    }

    /// Points an entry at another inode or, with `None`, removes it.
    pub(super) fn change_entry(
        &mut self,
        ino: Ino,
        name: &[u8],
        to: Option<(Ino, Kind)>,
    ) -> Result<()> {
        let mut directory = self.load_directory(ino)?;
        if let (b"..", Some((parent, _))) = (name, to) {
            return self.set_parent(directory, parent);
        }
        check_not_folded(&directory)?;
        let found = self.find(&directory, name)?.ok_or(Error::from(Errno::ENOENT))?;
        let entry = to.map(|(ino, kind)| self.entry(name, ino, kind));
        let edit = |area: &mut [u8]| match entry {
            Some(entry) => dirent::write(area, found.offset, found.len, entry),
            None => dirent::remove(area, found.offset),
        };
        directory.touch(self.step.now);
        match found.holder.clone() {
            Holder::Block(block) => {
                self.edit_leaf(&directory, block, edit)?;
                self.store(&directory)
            }
            Holder::Inline(area) => {
                let mut data = self.inline_data(&directory)?;
                edit(&mut data[area]);
                self.store_inline_data(&mut directory, &data)
            }
        }
    }

    fn set_parent(&mut self, mut directory: Inode, parent: Ino) -> Result<()> {
        if directory.is_inline() {
            put_u32(&mut directory.raw.body, 0, parent.0);
            return self.store(&directory);
        }
        let offset = self.find_dot_dot(&directory)?.offset;
        let edit = |area: &mut [u8]| put_u32(area, offset, parent.0);
        if directory.raw.has(FLAG_INDEXED) {
            let slots: Vec<_> = self.index_node(&directory, 0)?.slots().collect();
            return self.edit_index_node(&directory, 0, &slots, edit);
        }
        let block = self.directory_block(&directory, 0)?;
        self.edit_leaf(&directory, block, edit)
    }
}
