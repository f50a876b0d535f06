//! What each block of a sound image is for.

use std::collections::BTreeMap;

use keelfs_base::{BlockNo, Errno, Ino, Kind, Run};
use keelfs_ext4::layout::Layout;
use keelfs_ext4::map::{Owned, walk};
use keelfs_ext4::raw::group::{BLOCKS_UNINITIALISED, INODES_UNINITIALISED};
use keelfs_ext4::raw::inode::ROOT;
use keelfs_ext4::raw::superblock::{self, Superblock};
use keelfs_ext4::reader::{BlockReader, Reader};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlockKind {
    Superblock,
    Descriptors,
    BlockBitmap,
    InodeBitmap,
    /// One with an inode that is in use.
    InodeTable,
    JournalSuperblock,
    RootDirectory,
    DirectoryLeaf,
    DirectoryIndex,
    /// A node of an extent tree, or a block of pointers.
    MapNode,
    Xattrs,
    Data,
}

impl BlockKind {
    pub const ALL: [Self; 12] = [
        Self::Superblock,
        Self::Descriptors,
        Self::BlockBitmap,
        Self::InodeBitmap,
        Self::InodeTable,
        Self::JournalSuperblock,
        Self::RootDirectory,
        Self::DirectoryLeaf,
        Self::DirectoryIndex,
        Self::MapNode,
        Self::Xattrs,
        Self::Data,
    ];
}

#[derive(Clone, Copy)]
struct InMemory<'a> {
    bytes: &'a [u8],
    block_bytes: usize,
}

impl BlockReader for InMemory<'_> {
    fn read(&mut self, block: BlockNo) -> keelfs_base::Result<&[u8]> {
        self.bytes.chunks(self.block_bytes).nth(block.0 as usize).ok_or(Errno::EIO.into())
    }
}

/// The size of a block, and the numbers of those of each kind that there is.
pub fn classify(bytes: &[u8]) -> (usize, BTreeMap<BlockKind, Vec<u64>>) {
    let superblock = Superblock::parse(bytes, superblock::OFFSET as usize).unwrap();
    let layout = Layout::new(&superblock).unwrap();
    let mut source = InMemory { bytes, block_bytes: layout.block_bytes };
    let mut reader = Reader::new(source, layout.clone(), Vec::new());
    let mut blocks = BTreeMap::<_, Vec<u64>>::new();
    let mut add = |kind, block: BlockNo| {
        let known = blocks.entry(kind).or_default();
        known.extend((known.last() != Some(&block.0)).then_some(block.0));
    };
    add(BlockKind::Superblock, layout.superblock_place().0);
    for number in 0..layout.groups {
        let group = reader.group(number).unwrap();
        add(BlockKind::Descriptors, layout.descriptor_place(number).0);
        if group.flags & BLOCKS_UNINITIALISED == 0 {
            add(BlockKind::BlockBitmap, group.block_bitmap);
        }
        if group.flags & INODES_UNINITIALISED == 0 {
            add(BlockKind::InodeBitmap, group.inode_bitmap);
        }
    }
    let journal = Ino(superblock.journal_inode.get());
    for ino in (1..=layout.inodes).map(Ino) {
        if !(layout.is_visible(ino) || ino == journal) || !reader.is_allocated(ino).unwrap() {
            continue;
        }
        let inode = reader.load(ino).unwrap();
        add(BlockKind::InodeTable, reader.slot_place(ino).unwrap().0);
        inode.raw.xattr_block().into_iter().for_each(|block| add(BlockKind::Xattrs, block));
        let index = reader.index_blocks(&inode, false).unwrap();
        let kind_at = |position: u64| match inode.kind {
            _ if ino == journal => (position == 0).then_some(BlockKind::JournalSuperblock),
            _ if ino == ROOT => Some(BlockKind::RootDirectory),
            Kind::Directory if index.contains(&position) => Some(BlockKind::DirectoryIndex),
            Kind::Directory => Some(BlockKind::DirectoryLeaf),
            _ => Some(BlockKind::Data),
        };
        let read = &mut |block| source.read(block).map(<[u8]>::to_vec);
        let visit = &mut |owned| {
            match owned {
                Owned::Node(block) => add(BlockKind::MapNode, block),
                Owned::Data(extent) => {
                    let Run { start, len } = extent.run;
                    let kinds = (0..len).filter_map(|it| Some((kind_at(extent.first + it)?, it)));
                    kinds.for_each(|(kind, done)| add(kind, start + done));
                }
            }
            Ok(())
        };
        walk(&layout, &inode, read, visit).unwrap();
    }
    (layout.block_bytes, blocks)
}
