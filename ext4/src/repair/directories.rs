//! Directories: the file types in their entries, their indexes, and `lost+found`.
//!
//! A directory whose index is rebuilt, or that gains names, is read whole and written again.

use std::collections::BTreeSet;

use keelfs_base::{BlockNo, Ino, Kind, Run};

use super::obstacle;
use super::volume::{BlockMap, Space, Volume};
use crate::check::{InodeState, Usage};
use crate::finding::{BlockDamage, InodeDamage, ReadError, Result};
use crate::inode::Inode;
use crate::raw::dirent::{self, Entry};
use crate::raw::features::Features;
use crate::raw::index::{self, Slot};
use crate::raw::inode::{
    self, BODY_BYTES, FLAG_CASEFOLD, FLAG_ENCRYPTED, FLAG_INDEXED, ROOT, Time,
};
use crate::raw::{put_u32, xattr};
use crate::reader::BlockReader;

const LOST_AND_FOUND: &[u8] = b"lost+found";
/// Bounds the memory for one directory, which is several times its size.
const DIRECTORY_MAX_BYTES: u64 = 256 << 20;

#[derive(Clone, PartialEq, Eq)]
struct Name {
    bytes: Vec<u8>,
    ino: Ino,
    kind: Option<Kind>,
}

impl Name {
    fn entry(&self) -> Entry<'_> {
        Entry { name: &self.bytes, ino: self.ino, kind: self.kind }
    }
}

/// A directory that is to be written again.
struct Listing {
    inode: Inode,
    block_map: BlockMap,
    /// Without `.` and `..`.
    names: Vec<Name>,
}

/// Cuts entries into the parts that each fill an area. There is at least one.
fn parts<'a, 'n>(mut entries: &'a [Entry<'n>], area_bytes: usize) -> Vec<&'a [Entry<'n>]> {
    let mut parts = Vec::new();
    while !entries.is_empty() || parts.is_empty() {
        let mut used = 0;
        let fitting = entries.iter().take_while(|entry| {
            used += entry.bytes();
            used <= area_bytes
        });
        let (part, rest) = entries.split_at(fitting.count());
        parts.push(part);
        entries = rest;
    }
    parts
}

impl Volume<'_> {
    fn stated_kind(&self, kind: Kind) -> Option<Kind> {
        self.reader.layout.has(Features::FILETYPE).then_some(kind)
    }

    /// Offers the records of each block, or of each part of an inline directory, and whether they
    /// are the first. A check has passed them.
    fn edit_areas(&mut self, ino: Ino, mut edit: impl FnMut(&mut [u8], bool)) -> Result<()> {
        let directory = self.reader.load(ino)?;
        if directory.is_inline() {
            let mut data = self.reader.inline_data(&directory)?;
            dirent::inline_areas(&data).into_iter().for_each(|area| edit(&mut data[area], false));
            let mut xattrs = self.reader.own_xattrs(&directory)?;
            let rest =
                xattrs.iter_mut().find(|it| it.is_inline_data() && it.value != data[BODY_BYTES..]);
            if let Some(rest) = rest {
                rest.value = data[BODY_BYTES..].to_vec();
                self.edit_slot(ino, |slot| {
                    let start = inode::fields_end(slot).unwrap_or(slot.len());
                    xattr::encode_inode(&mut slot[start..], &xattrs);
                })?;
            }
            return self.edit_inode(ino, |raw| raw.body.copy_from_slice(&data[..BODY_BYTES]));
        }
        let (seed, is_indexed) =
            (directory.seed(&self.reader.layout), directory.raw.has(FLAG_INDEXED));
        for (position, block) in self.block_map(&directory)?.blocks().enumerate() {
            self.edit_block(block, |bytes| {
                let area_bytes = dirent::area_bytes(bytes.len(), seed);
                let root =
                    index::Node::parse(bytes, true, seed).filter(|_| is_indexed && position == 0);
                if root.is_some_and(|root| root.is_valid(seed)) {
                    edit(bytes, true);
                    index::set_checksum(bytes, true, seed);
                } else if dirent::checksum_is_valid(bytes, seed) {
                    edit(&mut bytes[..area_bytes], position == 0);
                    dirent::set_checksum(bytes, seed);
                }
            })?;
        }
        Ok(())
    }

    /// Gives each entry the type of its inode.
    pub fn set_kinds(&mut self, directory: Ino, usage: &Usage) -> Result<()> {
        let has_kinds = self.reader.layout.has(Features::FILETYPE);
        self.edit_areas(directory, |area, _| {
            let records = dirent::records(area).map(|it| (it.offset, it.entry));
            let due = records.filter_map(|(offset, entry)| match usage.inodes.state(entry.ino) {
                _ if entry.is_dot_or_dot_dot() => Some((offset, Kind::Directory)),
                InodeState::Used(kind) => Some((offset, kind)),
                _ => None,
            });
            for (offset, kind) in due.collect::<Vec<_>>() {
                dirent::set_kind(area, offset, has_kinds.then_some(kind));
            }
        })
    }

    pub fn set_dot_dot(&mut self, ino: Ino, parent: Ino) -> Result<()> {
        if self.reader.load(ino)?.is_inline() {
            return self.edit_inode(ino, |raw| put_u32(&mut raw.body, 0, parent.0));
        }
        self.edit_areas(ino, |area, is_first| {
            if let Some([_, offset]) = dirent::dots(area).map(|it| it.map(|it| it.offset))
                && is_first
            {
                put_u32(area, offset, parent.0);
            }
        })
    }

    /// Fails for a block that may have held names, and cannot be read.
    fn list(&mut self, ino: Ino) -> Result<Listing> {
        let inode = self.reader.load(ino)?;
        if inode.is_inline()
            || inode.raw.has(FLAG_CASEFOLD)
            || inode.raw.size() > DIRECTORY_MAX_BYTES
        {
            let why = "it is inline, ignores case, or is larger than 256 MiB";
            return Err(obstacle(format_args!("directory {ino} cannot be written again: {why}")));
        }
        let (seed, is_indexed) = (inode.seed(&self.reader.layout), inode.raw.has(FLAG_INDEXED));
        let mut block_map = self.block_map(&inode)?;
        block_map.truncate(self.reader.directory_blocks(&inode));
        if let Some(extent) = block_map.extents.iter().find(|it| it.unwritten) {
            return Err(inode.damaged(InodeDamage::MissingDirectoryBlock { index: extent.first }));
        }
        let nodes = self.index_nodes(&inode)?;
        let places = block_map
            .extents
            .iter()
            .flat_map(|it| (0..it.run.len).map(|done| (it.first + done, it.run.start + done)));
        let mut names = Vec::new();
        for (position, block) in places {
            let bytes = self.reader.cache.read(block)?;
            let area = &bytes[..dirent::area_bytes(bytes.len(), seed)];
            let is_summed = dirent::checksum_is_valid(bytes, seed);
            if is_summed && dirent::is_filled_exactly(area) {
                // What is no first block of a list any more is the remains of a root.
                if position > 0 || dirent::dots(area).is_some() {
                    let entries = dirent::entries(area)
                        .skip_while(|it| position == 0 && it.is_dot_or_dot_dot());
                    names.extend(entries.map(|it| Name {
                        bytes: it.name.into(),
                        ino: it.ino,
                        kind: it.kind,
                    }));
                }
            } else if !(is_indexed && (nodes.contains(&position) || index::is_inner_node(bytes))) {
                let damage = if is_summed { BlockDamage::Malformed } else { BlockDamage::Checksum };
                return Err(inode.damaged(InodeDamage::DirectoryBlock(block, damage)));
            }
        }
        Ok(Listing { inode, block_map, names })
    }

    /// The blocks that the sound part of an index takes for its own.
    fn index_nodes(&mut self, directory: &Inode) -> Result<BTreeSet<u64>> {
        let sound = |result| match result {
            Err(ReadError::Failed(error)) => Err(error),
            result => Ok(result.ok()),
        };
        let (mut all, mut level) = (BTreeSet::from([0]), vec![0]);
        let is_indexed = directory.raw.has(FLAG_INDEXED);
        let levels = if is_indexed { sound(self.reader.levels_below(directory))? } else { None };
        for _ in 0..levels.unwrap_or(0) {
            for node in std::mem::take(&mut level) {
                match self.reader.index_node(directory, node) {
                    Ok(node) => level.extend(
                        node.slots().map(|it| it.block).filter(|it| all.insert((*it).into())),
                    ),
                    Err(ReadError::Failed(error)) => return Err(error.into()),
                    Err(ReadError::Damaged(_)) => {}
                }
            }
        }
        Ok(all)
    }

    fn leaf(&self, directory: &Inode, entries: &[Entry<'_>]) -> Vec<u8> {
        let (mut bytes, seed) =
            (vec![0; self.reader.layout.block_bytes], directory.seed(&self.reader.layout));
        let area_bytes = dirent::area_bytes(bytes.len(), seed);
        dirent::pack(&mut bytes[..area_bytes], entries);
        dirent::set_checksum(&mut bytes, seed);
        bytes
    }

    /// The root, then the leaves, then the other nodes.
    fn tree(
        &self,
        directory: &Inode,
        dots: [Entry<'_>; 2],
        names: &[Name],
    ) -> Result<Vec<Vec<u8>>> {
        let layout = &self.reader.layout;
        let (block_bytes, seed) = (layout.block_bytes, directory.seed(layout));
        // The versions after these only say that bytes are unsigned, and are never stored.
        let version = if layout.default_hash < 3 { layout.default_hash } else { 1 };
        let hasher = layout.hasher(version)?;
        let mut entries: Vec<_> = names.iter().map(Name::entry).collect();
        entries.sort_by_cached_key(|it| (hasher.hash(it.name), it.name, it.ino));
        // A split that was cut short leaves names in both leaves.
        entries.dedup_by_key(|it| (it.name, it.ino));
        if entries.windows(2).any(|pair| pair[0].name == pair[1].name) {
            return Err(obstacle(format_args!("directory {} has a name twice", directory.ino)));
        }
        let (mut blocks, mut slots, mut last) = (vec![vec![0; block_bytes]], Vec::new(), None);
        for part in parts(&entries, dirent::area_bytes(block_bytes, seed)) {
            let hash = part.first().map_or(0, |it| hasher.hash(it.name));
            slots.push(Slot {
                hash: hash | u32::from(last == Some(hash)),
                block: blocks.len() as u32,
            });
            last = part.last().map(|it| hasher.hash(it.name));
            blocks.push(self.leaf(directory, part));
        }
        index::init_root(&mut blocks[0], dots, version);
        while slots.len() > index::capacity(block_bytes, true, seed) {
            for part in std::mem::take(&mut slots).chunks(index::capacity(block_bytes, false, seed))
            {
                let mut node = vec![0; block_bytes];
                index::set_slots(&mut node, false, part, seed);
                slots.push(Slot { hash: part[0].hash, block: blocks.len() as u32 });
                blocks.push(node);
            }
            index::add_level(&mut blocks[0]);
        }
        index::set_slots(&mut blocks[0], true, &slots, seed);
        Ok(blocks)
    }

    fn write_directory(&mut self, listing: Listing, parent: Ino, space: &mut Space) -> Result<()> {
        let Listing { inode, mut block_map, names } = listing;
        let kind = self.stated_kind(Kind::Directory);
        let dots =
            [(&b"."[..], inode.ino), (b"..", parent)].map(|(name, ino)| Entry { name, ino, kind });
        let old_blocks = block_map.data_blocks();
        let blocks = if inode.raw.has(FLAG_INDEXED) {
            self.tree(&inode, dots, &names)?
        } else {
            let entries: Vec<_> = dots.into_iter().chain(names.iter().map(Name::entry)).collect();
            let layout = &self.reader.layout;
            let mut parts = parts(&entries, dirent::area_bytes(layout.block_bytes, layout.seed));
            // The empty blocks of lost+found are there for the next repair.
            parts.resize(parts.len().max(old_blocks as usize), &[]);
            parts.into_iter().map(|part| self.leaf(&inode, part)).collect()
        };
        let mut places: Vec<BlockNo> = block_map.blocks().take(blocks.len()).collect();
        while places.len() < blocks.len() {
            places.push(space.take(1)?.start);
        }
        block_map.extents.clear();
        for (place, bytes) in places.into_iter().zip(&blocks) {
            self.reader.cache.write(place, bytes)?;
            block_map.push(Run::new(place, 1));
        }
        self.store_map(&inode, block_map, blocks.len() as u64 * self.reader.block_bytes(), space)
    }

    /// Whether all its names can be read without the index.
    pub fn can_list(&mut self, ino: Ino) -> Result<bool> {
        match self.list(ino) {
            Err(ReadError::Failed(error)) => Err(error.into()),
            listed => Ok(listed.is_ok()),
        }
    }

    /// Makes the index again from the leaves, and `.` and `..` with it.
    pub fn rebuild_index(&mut self, ino: Ino, parent: Ino, space: &mut Space) -> Result<()> {
        let listing = self.list(ino)?;
        self.write_directory(listing, parent, space)
    }

    /// Fails if that name is taken by something that cannot serve.
    pub fn lost_and_found(&mut self) -> Result<Option<Ino>> {
        let root = self.reader.load(ROOT)?;
        let find = |area: &[u8]| dirent::find(area, LOST_AND_FOUND).map(|it| it.entry.ino);
        let found = if root.is_inline() {
            let data = self.reader.inline_data(&root)?;
            dirent::inline_areas(&data).into_iter().find_map(|area| find(&data[area]))
        } else {
            self.reader.scan_leaves(&root, 0, |_, _, area| find(area))?
        };
        let Some(directory) = found.map(|ino| self.reader.load(ino)).transpose()? else {
            return Ok(None);
        };
        if directory.kind != Kind::Directory || directory.raw.has(FLAG_ENCRYPTED) {
            return Err(obstacle("/lost+found is no directory, or is encrypted"));
        }
        Ok(Some(directory.ino))
    }

    pub fn make_lost_and_found(&mut self, usage: &Usage, space: &mut Space) -> Result<()> {
        let layout = self.reader.layout.clone();
        let mut numbers = (layout.first_inode..=layout.inodes).map(Ino);
        let ino = numbers.find(|ino| usage.inodes.state(*ino) == InodeState::Free);
        let ino = ino.ok_or_else(|| obstacle("the volume has no free inode for /lost+found"))?;
        let (number, index) = layout.inode_group(ino)?;
        if index >= layout.ever_used_inodes(&self.reader.group(number)?) {
            self.set_ever_used(number, index + 1)?;
        }
        let mut inode = Inode::blank(&layout, ino, Kind::Directory, 0);
        (inode.raw.mode, inode.raw.links) =
            ((Kind::Directory.mode_bits() | 0o700).into(), 2.into());
        for time in [Time::ACCESSED, Time::MODIFIED, Time::CHANGED, Time::CREATED] {
            inode.raw.set_time(time, self.now);
        }
        inode.init_map(&layout);
        self.store_new(&inode)?;
        let empty = Listing { inode, block_map: BlockMap::default(), names: Vec::new() };
        self.write_directory(empty, ROOT, space)?;

        let mut root = self.list(ROOT)?;
        if root.inode.raw.has(FLAG_ENCRYPTED) {
            return Err(obstacle("the root is encrypted, and has no /lost+found"));
        }
        let kind = self.stated_kind(Kind::Directory);
        root.names.push(Name { bytes: LOST_AND_FOUND.into(), ino, kind });
        self.stale_links.insert(ROOT);
        self.write_directory(root, ROOT, space)
    }

    /// Names each inode by its number in `lost+found`, as e2fsck does.
    pub fn adopt(
        &mut self,
        nameless: &BTreeSet<Ino>,
        home: Ino,
        usage: &Usage,
        space: &mut Space,
    ) -> Result<()> {
        let mut listing = self.list(home)?;
        let taken: BTreeSet<Vec<u8>> = listing.names.iter().map(|it| it.bytes.clone()).collect();
        for &ino in nameless {
            let InodeState::Used(kind) = usage.inodes.state(ino) else { continue };
            let mut bytes = format!("#{ino}").into_bytes();
            for suffix in 1.. {
                if !taken.contains(&bytes) {
                    break;
                }
                bytes = format!("#{ino}.{suffix}").into_bytes();
            }
            listing.names.push(Name { bytes, ino, kind: self.stated_kind(kind) });
            self.stale_links.insert(ino);
            if let Some(info) = usage.directories.get(&ino) {
                self.stale_links.extend([home, info.dot_dot]);
                self.set_dot_dot(ino, home)?;
            }
        }
        self.write_directory(listing, ROOT, space)
    }
}
