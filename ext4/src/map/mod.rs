//! Block maps: which block of the volume holds each block of a file. An inode has either an
//! extent tree or the older tree of pointers.

mod build;
pub mod extents;
pub mod pointers;

use keelfs_base::{BlockNo, Run};

use crate::finding::{InodeDamage, ReadError, Result};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::Extent;
use crate::raw::inode::FLAG_EXTENTS;
pub use build::{build, extents_of};

/// What lies at some block of a file, and for at least how many blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    Hole(u64),
    /// Allocated, but reads as zeros.
    Unwritten(Run),
    Written(Run),
}

impl Mapping {
    pub fn blocks(self) -> u64 {
        match self {
            Self::Hole(blocks) => blocks,
            Self::Unwritten(run) | Self::Written(run) => run.len,
        }
    }
}

/// Something that a block map owns.
#[derive(Clone, Copy, Debug)]
pub enum Owned {
    /// A node of the map itself.
    Node(BlockNo),
    Data(Extent),
}

pub type ReadBlock<'a> = dyn FnMut(BlockNo) -> keelfs_base::Result<Vec<u8>> + 'a;
type ReadNode<'a> = dyn FnMut(BlockNo) -> Result<Vec<u8>> + 'a;
pub type Visit<'a> = dyn FnMut(Owned) -> Result<()> + 'a;
/// Hears of damage in a map. Unless it fails, the walk goes on with what still makes sense.
pub type Damaged<'a> = dyn FnMut(ReadError) -> Result<()> + 'a;

/// What each level of a walk needs.
struct Walk<'a> {
    layout: &'a Layout,
    inode: &'a Inode,
    read: &'a mut ReadNode<'a>,
    visit: &'a mut Visit<'a>,
    damaged: &'a mut Damaged<'a>,
}

impl Walk<'_> {
    /// Turns damage that may be passed into `None`.
    #[inline]
    fn pass<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| (self.damaged)(error).map(|()| None))
    }
}

/// Verifies a whole map, and visits what it owns in the order of the file.
pub fn walk(layout: &Layout, inode: &Inode, read: &mut ReadBlock, visit: &mut Visit) -> Result<()> {
    walk_past_damage(layout, inode, read, visit, &mut Err)
}

/// Like [`walk`]. After damage, all that it visits still lies in the volume, but extents may be
/// out of order and overlap.
pub fn walk_past_damage(
    layout: &Layout,
    inode: &Inode,
    read: &mut ReadBlock,
    visit: &mut Visit,
    damaged: &mut Damaged,
) -> Result<()> {
    // A damaged map can name the same node again and again.
    let mut nodes = 0;
    let read = &mut |block| {
        nodes += 1;
        if nodes > layout.blocks {
            Err(inode.damaged(InodeDamage::EndlessMap))
        } else {
            Ok(read(block)?)
        }
    };
    let walk = &mut Walk { layout, inode, read, visit, damaged };
    match (inode.has_map(), inode.raw.has(FLAG_EXTENTS)) {
        (false, _) => Ok(()),
        (true, true) => extents::walk(walk),
        (true, false) => pointers::walk(walk),
    }
}
