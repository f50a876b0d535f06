//! The files of a new volume: the root, `lost+found` and the journal.

use keelfs_base::{BlockNo, Errno, Ino, Kind, Result, Run, Timestamp};

use super::space::Space;
use super::too_small;
use crate::inode::Inode;
use crate::layout::Layout;
use crate::map;
use crate::raw::dirent::{self, Entry};
use crate::raw::features::Features;
use crate::raw::inode::{JOURNAL, ROOT, Time};
use crate::raw::superblock::Superblock;

/// jbd2's own minimum, and more than keelfs uses between two checkpoints.
const JOURNAL_MIN_BLOCKS: u64 = 1024;
const JOURNAL_MAX_BLOCKS: u64 = 32 << 10;
/// Between those, the journal takes up to one block in so many.
const BLOCKS_PER_JOURNAL_BLOCK: u64 = 32;
/// Room that e2fsck can use without allocating on a damaged volume.
const LOST_AND_FOUND_BLOCKS: u64 = 4;

/// The size of a new journal on a volume of so many blocks.
pub fn journal_blocks(volume_blocks: u64) -> u64 {
    let share = volume_blocks / BLOCKS_PER_JOURNAL_BLOCK;
    1 << share.clamp(JOURNAL_MIN_BLOCKS, JOURNAL_MAX_BLOCKS).ilog2()
}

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
            let blocks = journal_blocks(layout.blocks);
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
        superblock.back_up_journal(&journal.raw);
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
        let (mut runs, mut missing) = (Vec::new(), blocks);
        while missing > 0 {
            runs.push(self.space.take(missing)?);
            missing -= runs.last()?.len;
        }
        inode.init_map(self.layout);
        inode.add_blocks(self.layout, blocks as i64).ok()?;
        let mut store = |node| {
            let block = self.space.take(1).ok_or(Errno::ENOSPC)?.start;
            self.files.blocks.push((block, node));
            Ok(block)
        };
        map::build(self.layout, &mut inode, &map::extents_of(&runs), &mut store).ok()?;
        self.files.inodes.push(inode.clone());
        Some((inode, runs))
    }
}
