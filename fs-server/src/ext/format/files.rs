//! The files of a new volume: the root, `lost+found` and the journal.

use keelfs_wire::block::{BlockNo, Run};
use keelfs_wire::{Ino, Kind, Result, Timestamp};

use super::space::Space;
use super::too_small;
use crate::ext::inodes::Inode;
use crate::ext::layout::Layout;
use crate::ext::raw::dirent::{self, Entry};
use crate::ext::raw::extent::{self, Extent};
use crate::ext::raw::features::Features;
use crate::ext::raw::inode::{BODY_BYTES, ROOT, Time};
use crate::ext::raw::superblock::Superblock;
use crate::ext::raw::{get_u32, put_u32};

const JOURNAL: Ino = Ino(8);
/// jbd2's own minimum, and more than keelfs uses between two checkpoints.
const JOURNAL_MIN_BLOCKS: u64 = 1024;
const JOURNAL_MAX_BLOCKS: u64 = 32 << 10;
/// Between those, the journal takes up to one block in so many.
const BLOCKS_PER_JOURNAL_BLOCK: u64 = 32;
/// The superblock holds a copy of the journal's block map.
const JOURNAL_BACKUP_MAP: u8 = 1;
/// Room that e2fsck can use without allocating on a damaged volume.
const LOST_AND_FOUND_BLOCKS: u64 = 4;
const DIRECT_POINTERS: usize = 12;

#[derive(Default)]
pub struct Files {
    pub inodes: Vec<Inode>,
    /// Directory blocks and the nodes of block maps.
    pub blocks: Vec<(BlockNo, Vec<u8>)>,
    pub journal: Vec<Run>,
}

struct Builder<'a> {
    layout: &'a Layout,
    space: &'a mut Space,
    now: Timestamp,
    files: Files,
}

fn each_block(runs: &[Run]) -> impl Iterator<Item = BlockNo> {
    runs.iter().flat_map(|run| (run.start.0..run.end().0).map(BlockNo))
}

impl Files {
    pub fn new(layout: &Layout, space: &mut Space, now: i64) -> Result<Self> {
        let now = Timestamp::from_seconds(now);
        let mut builder = Builder { layout, space, now, files: Self::default() };
        let lost = Ino(layout.first_inode);
        let no_room = || too_small("a root directory");
        builder.directory(ROOT, 0o755, 1, Some((b"lost+found", lost))).ok_or_else(no_room)?;
        builder.directory(lost, 0o700, LOST_AND_FOUND_BLOCKS, None).ok_or_else(no_room)?;
        if layout.has(Features::HAS_JOURNAL) {
            let share = layout.blocks / BLOCKS_PER_JOURNAL_BLOCK;
            let blocks = 1 << share.clamp(JOURNAL_MIN_BLOCKS, JOURNAL_MAX_BLOCKS).ilog2();
            let made = builder.file(JOURNAL, Kind::File, 0o600, 1, blocks);
            (_, builder.files.journal) = made.ok_or_else(|| {
                let kib = (blocks * layout.block_bytes as u64) >> 10;
                too_small(format_args!("a journal of {kib} KiB; --type ext2 has none"))
            })?;
        }
        Ok(builder.files)
    }

    pub fn describe_journal(&self, superblock: &mut Superblock) {
        let Some(journal) = self.inodes.iter().find(|inode| inode.ino == JOURNAL) else { return };
        superblock.journal_inode = JOURNAL.0.into();
        superblock.journal_backup_kind = JOURNAL_BACKUP_MAP;
        let [map @ .., _size_high, size_low] = &mut superblock.journal_backup;
        for (index, word) in map.iter_mut().enumerate() {
            *word = get_u32(&journal.raw.body, index * 4).into();
        }
        *size_low = journal.raw.size_low;
    }
}

/// Each method returns `None` if the volume is full.
impl Builder<'_> {
    fn directory(
        &mut self,
        ino: Ino,
        permissions: u16,
        blocks: u64,
        child: Option<(&[u8], Ino)>,
    ) -> Option<()> {
        let links = 2 + u16::from(child.is_some());
        let (inode, runs) = self.file(ino, Kind::Directory, permissions, links, blocks)?;
        let kind = self.layout.has(Features::FILETYPE).then_some(Kind::Directory);
        let names = [(&b"."[..], ino), (b"..", ROOT)].into_iter().chain(child);
        let mut entries: Vec<_> = names.map(|(name, ino)| Entry { name, ino, kind }).collect();
        let seed = inode.seed(self.layout);
        for block in each_block(&runs) {
            let mut bytes = vec![0; self.layout.block_bytes];
            let area_bytes = dirent::area_bytes(bytes.len(), seed);
            dirent::pack(&mut bytes[..area_bytes], &std::mem::take(&mut entries));
            dirent::set_checksum(&mut bytes, seed);
            self.files.blocks.push((block, bytes));
        }
        Some(())
    }

    /// Returns the inode, and where its contents go.
    fn file(
        &mut self,
        ino: Ino,
        kind: Kind,
        permissions: u16,
        links: u16,
        blocks: u64,
    ) -> Option<(Inode, Vec<Run>)> {
        let mut inode = Inode::blank(self.layout, ino, kind, 0);
        inode.raw.mode = (kind.mode_bits() | permissions).into();
        inode.raw.links = links.into();
        inode.raw.set_size(blocks * self.layout.block_bytes as u64);
        for time in [Time::ACCESSED, Time::MODIFIED, Time::CHANGED, Time::CREATED] {
            inode.raw.set_time(time, self.now);
        }
        let (mut extents, mut first) = (Vec::new(), 0);
        while first < blocks {
            let run = self.space.take((blocks - first).min(Extent::max_blocks(false)))?;
            extents.push(Extent { first, run, unwritten: false });
            first += run.len;
        }
        let runs: Vec<_> = extents.iter().map(|extent| extent.run).collect();
        let nodes_before = self.files.blocks.len();
        inode.init_map(self.layout);
        if self.layout.has(Features::EXTENT) {
            self.map_by_extents(&mut inode, extents)?;
        } else {
            let mut data = each_block(&runs).peekable();
            for slot in 0..BODY_BYTES / 4 {
                let levels = (slot + 1).saturating_sub(DIRECT_POINTERS);
                put_u32(&mut inode.raw.body, slot * 4, self.pointer(levels, &mut data)?);
            }
        }
        let nodes = (self.files.blocks.len() - nodes_before) as u64;
        inode.add_blocks(self.layout, (blocks + nodes) as i64).ok()?;
        self.files.inodes.push(inode.clone());
        Some((inode, runs))
    }

    fn map_by_extents(&mut self, inode: &mut Inode, mut entries: Vec<Extent>) -> Option<()> {
        let mut depth = 0;
        while entries.len() > extent::capacity(BODY_BYTES) {
            let mut children = Vec::new();
            for part in entries.chunks(extent::capacity(self.layout.block_bytes)) {
                let mut bytes = vec![0; self.layout.block_bytes];
                extent::encode(&mut bytes, depth, part, inode.seed(self.layout));
                children.push(Extent::child(part[0].first, self.node(bytes)?));
            }
            (entries, depth) = (children, depth + 1);
        }
        extent::encode(&mut inode.raw.body, depth, &entries, None);
        Some(())
    }

    /// A pointer to as much of `data` as fits below `levels` of pointer blocks.
    fn pointer(
        &mut self,
        levels: usize,
        data: &mut std::iter::Peekable<impl Iterator<Item = BlockNo>>,
    ) -> Option<u32> {
        if levels == 0 || data.peek().is_none() {
            return Some(data.next().unwrap_or_default().0 as u32);
        }
        let mut bytes = vec![0; self.layout.block_bytes];
        for at in (0..bytes.len()).step_by(4) {
            put_u32(&mut bytes, at, self.pointer(levels - 1, data)?);
        }
        Some(self.node(bytes)?.0 as u32)
    }

    fn node(&mut self, bytes: Vec<u8>) -> Option<BlockNo> {
        let block = self.space.take(1)?.start;
        self.files.blocks.push((block, bytes));
        Some(block)
    }
}
