//! The pass over the inode tables: each inode's fields, and the blocks that it owns.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Ino, Kind, Run};
use rustc_hash::FxHashMap;

use super::links::{DirectoryInfo, InodeState, Record};
use super::{Checker, fields};
use crate::finding::{Finding, InodeDamage, ReadError, Result};
use crate::inode::Inode;
use crate::map::{Mapping, Owned, pointers, walk};
use crate::raw::features::Features;
use crate::raw::inode::{self, BAD_BLOCKS, ROOT, RawInode};
use crate::raw::superblock::Superblock;
use crate::raw::{extent, get_u32, orphan_file};
use crate::reader::{BlockReader, OrphanRecords};
use crate::resize_inode::{RESIZE_INDEX_POINTER, RESIZE_INODE, Reserve};
use crate::run_set::RunSet;

/// A table is asked for in pieces of this size, two ahead of the one that is being checked.
const TABLE_PIECE_BYTES: usize = 256 << 10;

/// What a block map holds.
#[derive(Default)]
struct MapTotals {
    clusters: u64,
    data_blocks: u64,
    /// One more than the last block of the file that is mapped, and that is written.
    mapped_end: u64,
    written_end: u64,
    /// Only for the list of bad blocks.
    runs: RunSet,
}

/// Where each node of an extent tree that is still to be read should start. A lookup works without
/// their agreement, but Linux refuses the node.
#[derive(Default)]
struct ChildStarts {
    due: FxHashMap<BlockNo, u64>,
    wrong: Option<BlockNo>,
}

impl ChildStarts {
    fn enter(&mut self, block: BlockNo, bytes: &[u8]) {
        let Some(node) = extent::Node::parse(bytes) else { return };
        if self.due.remove(&block).is_some_and(|due| node.len > 0 && due != node.entry(0).first) {
            self.wrong.get_or_insert(block);
        }
        if node.depth > 0 {
            self.due.extend(node.entries().map(|child| (child.run.start, child.first)));
        }
    }
}

impl<B: BlockReader> Checker<'_, B> {
    pub(super) fn check_inodes(&mut self, records: OrphanRecords) -> Result<()> {
        let mut orphans = BTreeMap::new();
        let listed = self.reader.read_orphans(records, &mut orphans);
        self.orphans =
            self.note(listed)?.map(|()| orphans.into_keys().collect()).unwrap_or_default();
        let per_group = self.layout.inodes_per_group;
        let piece_slots = (TABLE_PIECE_BYTES / self.layout.inode_bytes) as u32;
        for number in 0..self.layout.groups {
            let group = self.reader.group(number)?;
            let written = self.layout.ever_used_inodes(&group);
            for index in 0..written {
                (self.heartbeat)();
                if index % piece_slots == 0 {
                    let last = (index + 3 * piece_slots).min(written) - 1;
                    let [first, last] =
                        [index, last].map(|it| self.layout.inode_place(group.inode_table, it).0);
                    self.reader.cache.prefetch(Run::new(first, last.0 - first.0 + 1))?;
                    self.read_ahead.ask(&mut self.reader.cache)?;
                }
                let ino = Ino(number * per_group + index + 1);
                let checked = self.check_slot(ino);
                let damaged = Record { state: InodeState::Damaged, ..Record::default() };
                let record = self.note(checked)?.unwrap_or(damaged);
                self.misses_owners |= record.state == InodeState::Damaged;
                self.misses_names |= record.state == InodeState::Damaged;
                self.inodes.enter(ino, record);
            }
        }
        let is_idle = self.layout.has(Features::ORPHAN_FILE)
            && !self.superblock.features().contains(Features::ORPHAN_PRESENT);
        if is_idle && !self.misses_owners {
            let checked = self.check_idle_orphan_file();
            self.note(checked)?;
        }
        Ok(())
    }

    /// Linux reads it at each mount, also when the superblock says that it lists nothing.
    fn check_idle_orphan_file(&mut self) -> Result<()> {
        let file = self.reader.load(Ino(self.superblock.orphan_file_inode.get()))?;
        let malformed = || file.damaged(InodeDamage::MalformedOrphanFile);
        let blocks = file.raw.size() / self.reader.block_bytes();
        if file.kind != Kind::File || blocks > orphan_file::MAX_BLOCKS {
            return Err(malformed());
        }
        for index in 0..blocks {
            let Mapping::Written(run) = self.reader.mapping(&file, index)? else {
                return Err(malformed());
            };
            let bytes = self.reader.cache.read(run.start)?;
            if !orphan_file::is_valid(bytes, run.start, file.seed(&self.layout))
                || orphan_file::entries(bytes).next().is_some()
                || self.layout.seed.is_none() && get_u32(bytes, bytes.len() - 4) != 0
            {
                return Err(malformed());
            }
        }
        Ok(())
    }

    /// Whether a time of deletion is really the number of the next orphan.
    fn is_orphan_link(&self, deleted: u32) -> bool {
        let is_low = |time: u32| (1..self.layout.inodes).contains(&time);
        let Superblock { written_at, mounted_at, made_at, .. } = self.superblock;
        is_low(deleted) && ![written_at, mounted_at, made_at].iter().any(|it| is_low(it.get()))
    }

    fn check_slot(&mut self, ino: Ino) -> Result<Record> {
        let bad = |damage| ReadError::from(Finding::Inode(ino, damage));
        let is_reserved = ino.0 < self.layout.first_inode && ino != ROOT;
        let idle = if is_reserved { InodeState::Hidden } else { InodeState::Free };
        let idle = Record { state: idle, ..Record::default() };
        let slot = self.reader.slot(ino)?;
        let is_resize = ino == RESIZE_INODE && self.layout.has(Features::RESIZE_INODE);
        if slot.iter().fold(0, |all, byte| all | byte) == 0 {
            return if is_resize { Err(Finding::ResizeInode.into()) } else { Ok(idle) };
        }
        if self.layout.seed.is_some_and(|seed| !inode::checksum_is_valid(slot, seed, ino)) {
            return Err(bad(InodeDamage::Checksum));
        }
        // What follows the fixed fields of a free inode means nothing.
        let raw = RawInode::decode(&slot[..inode::BASE_BYTES])
            .ok_or_else(|| bad(InodeDamage::LargerThanSlot))?;
        let is_orphan = self.orphans.contains(&ino);
        if is_reserved && fields::is_misused(&self.layout, &self.superblock, ino, &raw) {
            return Err(bad(InodeDamage::Reserved));
        }
        if ino == BAD_BLOCKS {
            let owner = Inode::bad_blocks(&self.layout, slot);
            let totals = self.claim_map(&owner)?;
            if totals.data_blocks > 0 {
                let checked = self.check_bad_blocks(&totals.runs);
                self.note(checked)?;
            }
            return Ok(idle);
        }
        if raw.links == 0 && !is_orphan {
            let is_unfinished = raw.mode != 0 && raw.deleted == 0;
            if !is_reserved && (is_unfinished || self.is_orphan_link(raw.deleted.get())) {
                self.problem(Finding::Inode(ino, InodeDamage::NeverDeleted));
            }
            return Ok(idle);
        }

        let inode = Inode::decode(&self.layout, ino, slot)?;
        if raw.deleted != 0 && !is_orphan {
            self.problem(Finding::Inode(ino, InodeDamage::DeletionTime));
        }
        for damage in fields::flaws(&self.layout, &inode, &raw) {
            self.problem(Finding::Inode(ino, damage));
        }
        let is_readable = self.check_contents(&inode, is_orphan)?;
        let is_value = inode.raw.has(inode::FLAG_XATTR_VALUE);
        if is_value {
            self.sharing.add_value_inode(&inode);
        }
        if is_value || !self.layout.is_visible(ino) {
            return Ok(Record { state: InodeState::Hidden, ..idle });
        }
        let links = inode.raw.links.get();
        if inode.kind == Kind::Directory && links > 0 {
            let may_lose_count =
                self.layout.has(Features::DIR_NLINK) && inode.raw.has(inode::FLAG_INDEXED);
            self.directories.insert(ino, DirectoryInfo::new(is_readable, may_lose_count));
        }
        Ok(Record { state: InodeState::Used(inode.kind), links, names: 0 })
    }

    /// Returns whether its size and its map are sound, so that its contents can be read.
    fn check_contents(&mut self, inode: &Inode, is_orphan: bool) -> Result<bool> {
        let ino = inode.ino;
        let xattr_clusters = self.check_xattrs(inode);
        let xattr_clusters = self.note(xattr_clusters)?;
        let totals = match ino {
            RESIZE_INODE => self.claim_reserve(inode),
            _ => self.claim_map(inode),
        };
        let totals = self.note(totals)?;
        self.misses_owners |= totals.is_none() || xattr_clusters.is_none();
        let Some(totals) = totals else { return Ok(false) };

        let cluster_sectors = self.layout.blocks_per_cluster * self.layout.block_bytes as u64 / 512;
        let stated = inode.sectors(&self.layout);
        let actual = xattr_clusters.map(|more| (totals.clusters + more) * cluster_sectors);
        if let Some(actual) = actual.filter(|actual| *actual != stated) {
            self.problem(Finding::Inode(ino, InodeDamage::Sectors { stated, actual }));
        }
        // An orphan is on its way to its size.
        let sized = if is_orphan { Ok(()) } else { self.check_size(inode, &totals) };
        Ok(self.note(sized)?.is_some())
    }

    fn check_size(&mut self, inode: &Inode, totals: &MapTotals) -> Result<()> {
        let (size, block_bytes) = (inode.raw.size(), self.layout.block_bytes as u64);
        let is_right = match inode.kind {
            Kind::Symlink => return self.check_symlink(inode, totals),
            Kind::File if inode.is_inline() || inode.raw.has(inode::FLAG_VERITY) => true,
            Kind::File => {
                let [.., last] = pointers::roots(&self.layout);
                totals.written_end <= size / block_bytes + 1
                    && (inode.raw.has(inode::FLAG_EXTENTS) || size <= last.end() * block_bytes)
            }
            Kind::Directory if inode.is_inline() => {
                size == self.reader.inline_data(inode)?.len() as u64
            }
            Kind::Directory => {
                if totals.data_blocks < totals.mapped_end && !self.layout.has(Features::LARGE_DIR) {
                    return Err(inode.damaged(InodeDamage::DirectoryHole));
                }
                let may_own_more = self.layout.has(Features::DIR_PREALLOC);
                let blocks = size / block_bytes;
                size > 0
                    && size.is_multiple_of(block_bytes)
                    && (blocks == totals.mapped_end || may_own_more && blocks < totals.mapped_end)
            }
            _ => size == 0,
        };
        let wrong = || inode.damaged(InodeDamage::Size(size));
        is_right.then_some(()).ok_or_else(wrong)
    }

    fn check_symlink(&mut self, inode: &Inode, totals: &MapTotals) -> Result<()> {
        let len = inode.raw.size() as usize;
        let is_sound = inode.raw.has(inode::FLAG_ENCRYPTED) || {
            self.reader.symlink_target(inode)?;
            match (inode.is_inline(), inode.has_map()) {
                (true, _) => true,
                (false, true) => self.reader.read_start(inode, len + 1)?[len] == 0,
                (false, false) => inode.raw.body[len] == 0,
            }
        };
        match is_sound && totals.mapped_end == u64::from(inode.has_map()) {
            true => Ok(()),
            false => Err(inode.damaged(InodeDamage::SymlinkSize)),
        }
    }

    /// The resize inode. Its groups have claimed all its blocks already, except for the index.
    fn claim_reserve(&mut self, inode: &Inode) -> Result<MapTotals> {
        let reserve = Reserve::new(&self.layout, &self.superblock);
        let mut body = inode.raw.body;
        let index = BlockNo(get_u32(&body, RESIZE_INDEX_POINTER).into());
        body[RESIZE_INDEX_POINTER..][..4].fill(0);
        if !(1..self.layout.blocks).contains(&index.0) || body != [0; inode::BODY_BYTES] {
            return Err(Finding::ResizeInode.into());
        }
        if self.claims.claim(self.claims.clusters(Run::new(index, 1))).is_some() {
            return Err(inode.damaged(InodeDamage::SharedBlock(index)));
        }
        self.reader.cache.prefetch(reserve.run)?;
        let lists = reserve.blocks().map(|block| (block, reserve.list(block)));
        for (block, expected) in [(index, reserve.index())].into_iter().chain(lists) {
            if self.reader.cache.read(block)? != expected {
                return Err(Finding::ResizeInode.into());
            }
            self.reader.cache.evict(Run::new(block, 1));
        }
        Ok(MapTotals { clusters: reserve.owned_blocks(), ..MapTotals::default() })
    }

    /// Stops at the first block that has another owner.
    fn claim_map(&mut self, inode: &Inode) -> Result<MapTotals> {
        let Self { reader, layout, claims, heartbeat, read_ahead, .. } = self;
        let may_share = inode.ino == BAD_BLOCKS
            || layout.has(Features::SHARED_BLOCKS) && inode.kind == Kind::File;
        let (mut totals, mut last_cluster) = (MapTotals::default(), None);
        let mut visit = |owned| {
            heartbeat();
            let (run, is_data) = match owned {
                Owned::Node(block) => (Run::new(block, 1), false),
                Owned::Data(extent) => {
                    totals.data_blocks += extent.run.len;
                    totals.mapped_end = extent.end();
                    if !extent.unwritten {
                        totals.written_end = extent.end();
                    }
                    (extent.run, true)
                }
            };
            if is_data && inode.ino == BAD_BLOCKS {
                totals.runs.insert(run);
            }
            let mut clusters = claims.clusters(run);
            // With bigalloc, one extent can begin in the cluster where another ended.
            if is_data && layout.blocks_per_cluster > 1 {
                let previous = last_cluster.replace(clusters.end - 1);
                clusters.start += u64::from(previous == Some(clusters.start));
            }
            totals.clusters += clusters.end - clusters.start;
            if let Some(block) = claims.claim(clusters).filter(|_| !(is_data && may_share)) {
                return Err(inode.damaged(InodeDamage::SharedBlock(block)));
            }
            if is_data && inode.kind == Kind::Directory {
                read_ahead.add(inode.ino, run);
            }
            Ok(())
        };
        let mut starts = ChildStarts::default();
        let has_extents = inode.has_map() && inode.raw.has(inode::FLAG_EXTENTS);
        if has_extents {
            starts.enter(BlockNo(0), &inode.raw.body);
        }
        let mut read = |block| {
            let node = reader.cache.read(block)?.to_vec();
            if has_extents {
                starts.enter(block, &node);
            }
            if inode.kind != Kind::Directory {
                reader.cache.evict(Run::new(block, 1));
            }
            Ok(node)
        };
        walk(layout, inode, &mut read, &mut visit)?;
        if let Some(block) = starts.wrong {
            self.problem(Finding::Inode(inode.ino, InodeDamage::ExtentBlockStart(block)));
        }
        Ok(totals)
    }
}
