//! Hash trees: up to three levels of index over leaves that each hold a range of hashes.

use std::ops::Range;

use keelfs_base::{BlockNo, Result};
use keelfs_ext4::inode::Inode;
use keelfs_ext4::raw::dirent::{self, Entry};
use keelfs_ext4::raw::index::{self, Slot};
use keelfs_ext4::raw::inode::FLAG_INDEXED;
use keelfs_ext4::reader::MAX_LEVELS;

use super::blocks::directory_full;
use super::{Found, Holder};
use crate::ext::Ext;

#[derive(Clone, Copy, Default)]
struct Level {
    node: u32,
    position: usize,
}

/// The way from the root to one leaf.
pub struct Cursor {
    levels: [Level; MAX_LEVELS],
    depth: usize,
    pub leaf: BlockNo,
    /// How many more leaves it may move to. A damaged index can name one leaf many times.
    moves_left: u64,
}

impl Ext {
    /// Goes to the first leaf that may hold `hash`.
    pub(super) fn descend(&mut self, directory: &Inode, hash: u32) -> Result<Cursor> {
        let depth = self.levels_below(directory)? + 1;
        let moves_left = self.directory_blocks(directory);
        let mut cursor = Cursor { levels: Default::default(), depth, leaf: BlockNo(0), moves_left };
        self.descend_from(directory, &mut cursor, 0, 0, Some(hash))?;
        Ok(cursor)
    }

    /// Fills in the cursor from `level` down, by `hash` or else along the left edge.
    fn descend_from(
        &mut self,
        directory: &Inode,
        cursor: &mut Cursor,
        level: usize,
        mut child: u32,
        hash: Option<u32>,
    ) -> Result<()> {
        for level in &mut cursor.levels[level..cursor.depth] {
            let node = self.index_node(directory, child)?;
            *level = Level { node: child, position: hash.map_or(0, |hash| node.search(hash)) };
            child = node.slot(level.position).block;
            if child == 0 {
                return Err(directory.corrupt("has a directory index that leads back to its root"));
            }
        }
        cursor.leaf = self.directory_block(directory, child.into())?;
        Ok(())
    }

    /// Moves to the next leaf if there is one, and `accept` likes the hash that it starts with.
    pub(super) fn advance(
        &mut self,
        directory: &Inode,
        cursor: &mut Cursor,
        accept: impl FnOnce(u32) -> bool,
    ) -> Result<bool> {
        for level in (0..cursor.depth).rev() {
            let Level { node, position } = cursor.levels[level];
            let node = self.index_node(directory, node)?;
            if position + 1 == node.len {
                continue;
            }
            let next = node.slot(position + 1);
            if !accept(next.hash) {
                break;
            }
            let endless = || directory.corrupt("has an endless directory index");
            cursor.moves_left = cursor.moves_left.checked_sub(1).ok_or_else(endless)?;
            cursor.levels[level].position += 1;
            self.descend_from(directory, cursor, level + 1, next.block, None)?;
            return Ok(true);
        }
        Ok(false)
    }

    /// The hashes that lead to the cursor's leaf.
    pub(super) fn hashes_at(&mut self, directory: &Inode, cursor: &Cursor) -> Result<Range<u64>> {
        let mut hashes = 0..1 << 32;
        for &Level { node, position } in &cursor.levels[..cursor.depth] {
            let node = self.index_node(directory, node)?;
            hashes.start = hashes.start.max((node.slot(position).hash & !1).into());
            if position + 1 < node.len {
                hashes.end = hashes.end.min(node.slot(position + 1).hash.into());
            }
        }
        Ok(hashes)
    }

    pub(super) fn find_in_tree(&mut self, directory: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let hash = self.tree_hasher(directory)?.hash(name);
        let mut cursor = self.descend(directory, hash)?;
        loop {
            let area = self.leaf(directory, cursor.leaf)?;
            let found = Found::in_area(area, name, Holder::Block(cursor.leaf));
            if found.is_some() || !self.advance(directory, &mut cursor, |next| next & !1 == hash)? {
                return Ok(found);
            }
        }
    }

    /// Turns a directory of one block into a root with one leaf.
    pub(super) fn make_tree(&mut self, directory: &mut Inode) -> Result<()> {
        let version = self.layout.default_hash;
        self.layout.hasher(version)?;
        let parent = self.parent(directory)?;
        let dots = self.dots(directory.ino, parent);
        let first = self.directory_block(directory, 0)?;
        let area = self.leaf(directory, first)?.to_vec();
        let entries: Vec<_> = dirent::entries(&area).filter(|it| !it.is_dot_or_dot_dot()).collect();
        let block = self.append_leaf(directory, &entries)?;
        directory.raw.set_flag(FLAG_INDEXED, true);
        self.edit_index_node(directory, 0, &[Slot { hash: 0, block }], |root| {
            index::init_root(root, dots, version);
        })
    }

    pub(super) fn insert_in_tree(&mut self, directory: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let hasher = self.tree_hasher(directory)?;
        let cursor = self.descend(directory, hasher.hash(entry.name))?;
        let area = self.leaf(directory, cursor.leaf)?;
        if let Some(gap) = dirent::find_gap(area, entry) {
            return self.edit_leaf(directory, cursor.leaf, |area| dirent::insert(area, gap, entry));
        }

        let area = area.to_vec();

        let mut hashed: Vec<_> =
            dirent::entries(&area).chain([entry]).map(|it| (hasher.hash(it.name), it)).collect();
        hashed.sort_by_key(|(hash, _)| *hash);
        let entries: Vec<_> = hashed.iter().map(|(_, entry)| *entry).collect();
        let total: usize = entries.iter().map(Entry::bytes).sum();
        if total <= area.len() {
            // The room was there, but in pieces.
            return self.edit_leaf(directory, cursor.leaf, |area| dirent::pack(area, &entries));
        }
        let mut left_bytes = 0;
        let is_left = |entry: &&Entry| {
            left_bytes += entry.bytes();
            left_bytes - entry.bytes() / 2 <= total / 2
        };
        let split = entries.iter().take_while(is_left).count().clamp(1, entries.len() - 1);
        let block = self.append_leaf(directory, &entries[split..])?;
        self.edit_leaf(directory, cursor.leaf, |area| dirent::pack(area, &entries[..split]))?;
        let hash = hashed[split].0 | u32::from(hashed[split].0 == hashed[split - 1].0);
        self.insert_slot(directory, &cursor, Slot { hash, block })
    }

    /// Adds a slot after the cursor's, splitting full nodes on the way up.
    fn insert_slot(
        &mut self,
        directory: &mut Inode,
        cursor: &Cursor,
        mut slot: Slot,
    ) -> Result<()> {
        for &Level { node, position } in cursor.levels[..cursor.depth].iter().rev() {
            let mut slots: Vec<_> = self.index_node(directory, node)?.slots().collect();
            slots.insert(position + 1, slot);
            if slots.len() <= index::capacity(self.layout.block_bytes, node == 0, self.layout.seed)
            {
                return self.edit_index_node(directory, node, &slots, |_| {});
            }
            if node == 0 && cursor.depth == self.max_levels() {
                break;
            }
            let block = self.append_block(directory)?;
            if node == 0 {
                // An inner node holds a few more slots than the root.
                self.edit_index_node(directory, block, &slots, |_| {})?;
                return self.edit_index_node(
                    directory,
                    0,
                    &[Slot { hash: 0, block }],
                    index::add_level,
                );
            }
            let (left, right) = slots.split_at(slots.len() / 2);
            self.edit_index_node(directory, node, left, |_| {})?;
            self.edit_index_node(directory, block, right, |_| {})?;
            slot = Slot { hash: right[0].hash, block };
        }
        Err(directory_full())
    }
}
