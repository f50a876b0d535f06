//! The pass over the directories: their blocks, their hash trees and each entry.

use std::ops::Range;

use keelfs_base::{Ino, Kind};
use rustc_hash::FxHashSet;

use super::Checker;
use super::links::InodeState;
use crate::finding::{BlockDamage, EntryDamage, Finding, InodeDamage, Result};
use crate::inode::Inode;
use crate::map::Mapping;
use crate::raw::dirent::{self, Entry, inline_areas};
use crate::raw::features::Features;
use crate::raw::get_u32;
use crate::raw::hash::Hasher;
use crate::raw::index::{self, Slot};
use crate::raw::inode::{FLAG_CASEFOLD, FLAG_ENCRYPTED, FLAG_INDEXED, ROOT};
use crate::reader::BlockReader;

/// A hash tree that is being walked.
struct Tree<'a> {
    directory: &'a Inode,
    /// `None` with `casefold`, whose hashes keelfs cannot compute.
    hasher: Option<Hasher>,
    reached: FxHashSet<u32>,
}

impl<B: BlockReader> Checker<'_, B> {
    pub(super) fn check_directories(&mut self) -> Result<()> {
        let mut next = Ino(0);
        while let Some((&ino, info)) = self.directories.range(next..).next() {
            self.read_ahead.reach(ino, &mut self.reader.cache);
            self.read_ahead.ask(&mut self.reader.cache)?;
            let is_sound = info.is_readable && {
                let checked = self.check_directory(ino);
                self.note(checked)?.is_some()
            };
            self.misses_names |= !is_sound;
            let Some(after) = ino.0.checked_add(1) else { break };
            next = Ino(after);
        }
        Ok(())
    }

    fn check_directory(&mut self, ino: Ino) -> Result<()> {
        (self.heartbeat)();
        let directory = &self.reader.load(ino)?;
        if directory.is_inline() {
            let data = self.reader.inline_data(directory)?;
            self.count_dots(ino, Ino(get_u32(&data, 0)));
            let mut areas = inline_areas(&data).into_iter();
            return areas.try_for_each(|area| self.check_area(directory, &data[area], false));
        }
        let is_indexed = directory.raw.has(FLAG_INDEXED);
        let reached = if is_indexed { self.check_tree(directory)? } else { FxHashSet::default() };
        self.reader.directory_block(directory, 0)?;
        let (mut first, end) = (0, self.reader.directory_blocks(directory));
        while first < end {
            let mapping = self.reader.mapping(directory, first)?;
            let indexes = first..first.saturating_add(mapping.blocks()).min(end);
            first = indexes.end;
            if matches!(mapping, Mapping::Hole(_)) {
                continue;
            }
            for index in indexes {
                if !is_indexed {
                    self.check_leaf(directory, index)?;
                } else if !reached.contains(&(index as u32)) {
                    return Err(directory.damaged(InodeDamage::IndexOmits { index }));
                }
            }
        }
        Ok(())
    }

    /// Returns the blocks that the tree reaches.
    fn check_tree(&mut self, directory: &Inode) -> Result<FxHashSet<u32>> {
        let levels_below = self.reader.levels_below(directory)?;
        let place = self.reader.directory_block(directory, 0)?;
        let root = self.reader.cache.read(place)?.to_vec();
        if !index::has_plain_header(&root) {
            return Err(directory.damaged(InodeDamage::IndexBlock(place)));
        }
        self.check_area(directory, &root, true)?;
        let is_folded = directory.raw.has(FLAG_CASEFOLD);
        let hasher = (!is_folded).then(|| self.reader.tree_hasher(directory)).transpose()?;
        let mut tree = Tree { directory, hasher, reached: [0].into_iter().collect() };
        self.check_node(&mut tree, 0, levels_below, 0..1 << 32)?;
        Ok(tree.reached)
    }

    fn check_node(
        &mut self,
        tree: &mut Tree<'_>,
        node: u32,
        levels_below: usize,
        hashes: Range<u64>,
    ) -> Result<()> {
        let directory = tree.directory;
        let slots: Vec<Slot> = self.reader.index_node(directory, node)?.slots().collect();
        for (position, &Slot { hash, block }) in slots.iter().enumerate() {
            let start = if position == 0 { hashes.start } else { u64::from(hash & !1) };
            let end = slots.get(position + 1).map_or(hashes.end, |next| next.hash.into());
            if start < hashes.start || end > hashes.end {
                return Err(directory.damaged(InodeDamage::IndexOutOfOrder { index: block }));
            }
            if !tree.reached.insert(block) {
                return Err(directory.damaged(InodeDamage::IndexArrivesTwice { index: block }));
            }
            if levels_below > 0 {
                let place = self.reader.directory_block(directory, block.into())?;
                if !index::is_inner_node(self.reader.cache.read(place)?) {
                    return Err(directory.damaged(InodeDamage::LeafForIndex { index: block }));
                }
                self.check_node(tree, block, levels_below - 1, start..end)?;
                continue;
            }
            let area = self.check_leaf(directory, block.into())?;
            let Some(hasher) = tree.hasher else { continue };
            let strays = |it: &Entry<'_>| !(start..end).contains(&hasher.hash(it.name).into());
            if let Some(Entry { name, .. }) = dirent::entries(&area).find(strays) {
                self.entry_problem(directory, name, EntryDamage::WrongLeaf);
            }
        }
        Ok(())
    }

    /// Returns the block's records.
    fn check_leaf(&mut self, directory: &Inode, index: u64) -> Result<Vec<u8>> {
        (self.heartbeat)();
        let block = self.reader.directory_block(directory, index)?;
        let mut bytes = self.reader.cache.read(block)?.to_vec();
        if !dirent::checksum_is_valid(&bytes, directory.seed(&self.layout)) {
            return Err(
                directory.damaged(InodeDamage::DirectoryBlock(block, BlockDamage::Checksum))
            );
        }
        bytes.truncate(dirent::area_bytes(bytes.len(), self.layout.seed));
        self.check_area(directory, &bytes, index == 0)?;
        Ok(bytes)
    }

    fn check_area(&mut self, directory: &Inode, area: &[u8], has_dots: bool) -> Result<()> {
        if !dirent::is_filled_exactly(area) {
            return Err(directory.damaged(InodeDamage::Entries));
        }
        if !dirent::has_known_kinds(area) {
            self.problem(Finding::Inode(directory.ino, InodeDamage::UnknownKinds));
        }
        if has_dots {
            let dots = dirent::dots(area).map(|dots| dots.map(|it| it.entry));
            let Some([dot, dot_dot]) = dots.filter(|[dot, _]| dot.ino == directory.ino) else {
                return Err(directory.damaged(InodeDamage::Dots));
            };
            self.count_dots(dot.ino, dot_dot.ino);
            for entry in [dot, dot_dot] {
                if self.has_wrong_kind(entry, Kind::Directory) {
                    self.entry_problem(directory, entry.name, EntryDamage::WrongKind);
                }
            }
        }
        let entries = dirent::records(area).skip(if has_dots { 2 } else { 0 }).map(|it| it.entry);
        let mut names = Vec::new();
        for entry in entries.filter(|entry| entry.ino.0 != 0) {
            names.push(entry.name);
            if let Some(damage) = self.count_entry(directory, entry) {
                self.entry_problem(directory, entry.name, damage);
            }
        }
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            self.entry_problem(directory, pair[0], EntryDamage::Duplicate);
        }
        Ok(())
    }

    fn count_dots(&mut self, ino: Ino, dot_dot: Ino) {
        self.inodes.add_name(ino);
        self.inodes.add_name(dot_dot);
        self.directories.entry(ino).and_modify(|info| info.dot_dot = dot_dot);
    }

    /// Returns what is wrong with the entry.
    fn count_entry(&mut self, directory: &Inode, entry: Entry<'_>) -> Option<EntryDamage> {
        let kind = match self.inodes.add_name(entry.ino) {
            InodeState::Free => return Some(EntryDamage::FreeInode(entry.ino)),
            InodeState::Hidden => return Some(EntryDamage::HiddenInode),
            InodeState::Damaged => return None,
            InodeState::Used(kind) => kind,
        };
        if let Some(info) = self.directories.get_mut(&entry.ino) {
            if info.parent.0 != 0 || entry.ino == ROOT {
                return Some(EntryDamage::SecondName);
            }
            info.parent = directory.ino;
        }
        let is_name = entry.has_plain_name() || directory.raw.has(FLAG_ENCRYPTED);
        if !is_name || entry.is_dot_or_dot_dot() {
            return Some(EntryDamage::ImpossibleName);
        }
        self.has_wrong_kind(entry, kind).then_some(EntryDamage::WrongKind)
    }

    fn has_wrong_kind(&self, entry: Entry<'_>, kind: Kind) -> bool {
        entry.kind.is_some() && entry.kind != self.layout.has(Features::FILETYPE).then_some(kind)
    }

    fn entry_problem(&mut self, directory: &Inode, name: &[u8], damage: EntryDamage) {
        self.problem(Finding::Entry { directory: directory.ino, name: name.to_vec(), damage });
    }
}
