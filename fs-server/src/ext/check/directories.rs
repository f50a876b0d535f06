//! The pass over the directories: their blocks, their hash trees and each entry.

use std::ops::Range;

use keelfs_base::{Ino, Printable, Result};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::map::Mapping;
use keelfs_ext4::raw::dirent::inline_areas;
use keelfs_ext4::raw::dirent::{self, Entry};
use keelfs_ext4::raw::features::Features;
use keelfs_ext4::raw::get_u32;
use keelfs_ext4::raw::hash::Hasher;
use keelfs_ext4::raw::index::{self, Slot};
use keelfs_ext4::raw::inode::{FLAG_CASEFOLD, FLAG_ENCRYPTED, FLAG_INDEXED, ROOT};
use rustc_hash::FxHashSet;

use super::Checker;
use super::links::Standing;

/// A hash tree that is being walked.
struct Tree<'a> {
    directory: &'a Inode,
    /// `None` with `casefold`, whose hashes keelfs cannot compute.
    hasher: Option<Hasher>,
    reached: FxHashSet<u32>,
}

impl Checker<'_> {
    pub(super) fn check_directories(&mut self) -> Result<()> {
        let mut next = Ino(0);
        while let Some((&ino, lineage)) = self.directories.range(next..).next() {
            self.lookahead.reach(ino, &mut self.ext.cache);
            self.lookahead.ask(&mut self.ext.cache)?;
            let is_sound = lineage.is_readable && {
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
        self.host.kill_point();
        let directory = &self.ext.load(ino)?;
        if directory.is_inline() {
            let data = self.ext.inline_data(directory)?;
            self.count_dots(ino, Ino(get_u32(&data, 0)));
            let mut areas = inline_areas(&data).into_iter();
            return areas.try_for_each(|area| self.check_area(directory, &data[area], false));
        }
        let is_indexed = directory.raw.has(FLAG_INDEXED);
        let reached = if is_indexed { self.check_tree(directory)? } else { FxHashSet::default() };
        self.ext.directory_block(directory, 0)?;
        let (mut first, end) = (0, self.ext.directory_blocks(directory));
        while first < end {
            let mapping = self.ext.mapping(directory, first)?;
            let indexes = first..first.saturating_add(mapping.blocks()).min(end);
            first = indexes.end;
            if matches!(mapping, Mapping::Hole(_)) {
                continue;
            }
            for index in indexes {
                if !is_indexed {
                    self.check_leaf(directory, index)?;
                } else if !reached.contains(&(index as u32)) {
                    let what = format_args!("has a directory index that leaves out block {index}");
                    return Err(directory.corrupt(what));
                }
            }
        }
        Ok(())
    }

    /// Returns the blocks that the tree reaches.
    fn check_tree(&mut self, directory: &Inode) -> Result<FxHashSet<u32>> {
        let levels_below = self.ext.index_node(directory, 0)?.levels_below();
        if usize::from(levels_below) >= self.ext.max_levels() {
            return Err(directory.corrupt("has a directory index that is too deep"));
        }
        let root = self.ext.directory_block(directory, 0)?;
        let root = self.ext.cache.read(root)?.to_vec();
        self.check_area(directory, &root, true)?;
        let is_folded = directory.raw.has(FLAG_CASEFOLD);
        let hasher = (!is_folded).then(|| self.ext.tree_hasher(directory)).transpose()?;
        let mut tree = Tree { directory, hasher, reached: [0].into_iter().collect() };
        self.check_node(&mut tree, 0, levels_below, 0..1 << 32)?;
        Ok(tree.reached)
    }

    fn check_node(
        &mut self,
        tree: &mut Tree<'_>,
        node: u32,
        levels_below: u8,
        hashes: Range<u64>,
    ) -> Result<()> {
        let directory = tree.directory;
        let slots: Vec<Slot> = self.ext.index_node(directory, node)?.slots().collect();
        for (position, &Slot { hash, block }) in slots.iter().enumerate() {
            let bad =
                |what| directory.corrupt(format_args!("has {what} at directory block {block}"));
            let start = if position == 0 { hashes.start } else { u64::from(hash & !1) };
            let end = slots.get(position + 1).map_or(hashes.end, |next| next.hash.into());
            if start < hashes.start || end > hashes.end {
                return Err(bad("an index that is out of order"));
            }
            if !tree.reached.insert(block) {
                return Err(bad("an index that arrives twice"));
            }
            if levels_below > 0 {
                let place = self.ext.directory_block(directory, block.into())?;
                if !index::is_inner_node(self.ext.cache.read(place)?) {
                    return Err(bad("entries in place of an index"));
                }
                self.check_node(tree, block, levels_below - 1, start..end)?;
                continue;
            }
            let area = self.check_leaf(directory, block.into())?;
            let Some(hasher) = tree.hasher else { continue };
            let strays = |it: &Entry<'_>| !(start..end).contains(&hasher.hash(it.name).into());
            if let Some(Entry { name, .. }) = dirent::entries(&area).find(strays) {
                self.entry_problem(directory, name, "is not where its hash leads");
            }
        }
        Ok(())
    }

    /// Returns the block's records.
    fn check_leaf(&mut self, directory: &Inode, index: u64) -> Result<Vec<u8>> {
        self.host.kill_point();
        let block = self.ext.directory_block(directory, index)?;
        let mut bytes = self.ext.cache.read(block)?.to_vec();
        if !dirent::checksum_is_valid(&bytes, directory.seed(&self.layout)) {
            let what = format_args!("has a wrong checksum in directory block {block}");
            return Err(directory.corrupt(what));
        }
        bytes.truncate(dirent::area_bytes(bytes.len(), self.layout.seed));
        self.check_area(directory, &bytes, index == 0)?;
        Ok(bytes)
    }

    fn check_area(&mut self, directory: &Inode, area: &[u8], has_dots: bool) -> Result<()> {
        if !dirent::is_filled_exactly(area) || !dirent::has_known_kinds(area) {
            return Err(directory.corrupt("has malformed directory entries"));
        }
        let mut entries = dirent::records(area).map(|record| record.entry);
        if has_dots {
            match [entries.next(), entries.next()] {
                [
                    Some(Entry { name: b".", ino, .. }),
                    Some(dot_dot @ Entry { name: b"..", .. }),
                ] if ino == directory.ino => {
                    self.count_dots(ino, dot_dot.ino);
                }
                _ => return Err(directory.corrupt("is a directory with a wrong `.` or `..`")),
            }
        }
        let mut names = Vec::new();
        for entry in entries.filter(|entry| entry.ino.0 != 0) {
            names.push(entry.name);
            if let Some(complaint) = self.count_entry(directory, entry) {
                self.entry_problem(directory, entry.name, complaint);
            }
        }
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            self.entry_problem(directory, pair[0], "is there twice");
        }
        Ok(())
    }

    fn count_dots(&mut self, ino: Ino, dot_dot: Ino) {
        self.census.add_name(ino);
        self.census.add_name(dot_dot);
        self.directories.entry(ino).and_modify(|lineage| lineage.dot_dot = dot_dot);
    }

    /// Returns what is wrong with the entry.
    fn count_entry(&mut self, directory: &Inode, entry: Entry<'_>) -> Option<&'static str> {
        let kind = match self.census.add_name(entry.ino) {
            Standing::Free => return Some("leads to an inode that is not in use"),
            Standing::Hidden => return Some("leads to an inode that no name may lead to"),
            Standing::Damaged => return None,
            Standing::Used(kind) => kind,
        };
        if let Some(lineage) = self.directories.get_mut(&entry.ino) {
            if lineage.parent.0 != 0 || entry.ino == ROOT {
                return Some("is a second name for a directory");
            }
            lineage.parent = directory.ino;
        }
        let is_name = entry.has_plain_name() || directory.raw.has(FLAG_ENCRYPTED);
        if !is_name || entry.is_dot_or_dot_dot() {
            return Some("has an impossible name");
        }
        let expected = self.layout.has(Features::FILETYPE).then_some(kind);
        (entry.kind.is_some() && entry.kind != expected).then_some("has the wrong file type")
    }

    fn entry_problem(&mut self, directory: &Inode, name: &[u8], complaint: &str) {
        let (name, ino) = (Printable(name), directory.ino);
        self.problem(format_args!("the entry {name:?} in directory {ino} {complaint}"));
    }
}
