//! Making a whole block map at once, for a file whose blocks are all known.

use std::ops::Range;

use keelfs_base::{BlockNo, Result, Run};

use super::pointers::{Table, roots};
use crate::inode::Inode;
use crate::layout::Layout;
use crate::raw::extent::{self, Extent};
use crate::raw::inode::{BODY_BYTES, FLAG_EXTENTS};
use crate::raw::put_u32;

/// Finds a block for a node, and writes the node there.
pub type StoreNode<'a> = dyn FnMut(Vec<u8>) -> Result<BlockNo> + 'a;

/// The extents of a file without holes that lies in these runs.
pub fn extents_of(runs: &[Run]) -> Vec<Extent> {
    let (mut extents, mut first) = (Vec::new(), 0);
    for run in runs {
        for done in (0..run.len).step_by(Extent::max_blocks(false) as usize) {
            let run = Run::new(run.start + done, Extent::max_blocks(false).min(run.len - done));
            extents.push(Extent { first: first + done, run, unwritten: false });
        }
        first += run.len;
    }
    extents
}

/// Gives the inode a map of the kind that its flags ask for, and counts the nodes as its blocks.
pub fn build(
    layout: &Layout,
    inode: &mut Inode,
    extents: &[Extent],
    store: &mut StoreNode,
) -> Result<()> {
    let mut nodes = 0;
    let store = &mut |node| {
        nodes += 1;
        store(node)
    };
    if inode.raw.has(FLAG_EXTENTS) {
        build_tree(layout, inode, extents.to_vec(), store)?;
    } else {
        inode.raw.body.fill(0);
        for table in roots(layout) {
            fill_table(layout, &table, &mut inode.raw.body, extents, store)?;
        }
    }
    inode.add_blocks(layout, nodes)
}

fn build_tree(
    layout: &Layout,
    inode: &mut Inode,
    mut entries: Vec<Extent>,
    store: &mut StoreNode,
) -> Result<()> {
    let mut depth = 0;
    while entries.len() > extent::capacity(BODY_BYTES) {
        let mut children = Vec::new();
        for part in entries.chunks(extent::capacity(layout.block_bytes)) {
            let mut bytes = vec![0; layout.block_bytes];
            extent::encode(&mut bytes, depth, part, inode.seed(layout));
            children.push(Extent::child(part[0].first, store(bytes)?));
        }
        (entries, depth) = (children, depth + 1);
    }
    extent::encode(&mut inode.raw.body, depth, &entries, None);
    Ok(())
}

fn overlapping(extents: &[Extent], blocks: Range<u64>) -> &[Extent] {
    let rest = &extents[extents.partition_point(|extent| extent.end() <= blocks.start)..];
    &rest[..rest.partition_point(|extent| extent.first < blocks.end)]
}

fn fill_table(
    layout: &Layout,
    table: &Table,
    bytes: &mut [u8],
    extents: &[Extent],
    store: &mut StoreNode,
) -> Result<()> {
    for position in 0..table.slots {
        let first = table.first + position as u64 * table.span;
        let block = match overlapping(extents, first..first + table.span) {
            [] => continue,
            [extent, ..] if table.span == 1 => extent.run.start + (first - extent.first),
            below => {
                let mut node = vec![0; layout.block_bytes];
                let next = table.below(layout, position, BlockNo(0));
                fill_table(layout, &next, &mut node, below, store)?;
                store(node)?
            }
        };
        put_u32(bytes, (table.first_slot + position) * 4, block.0 as u32);
    }
    Ok(())
}
