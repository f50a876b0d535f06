//! Finding each group's inode table, whatever has become of its descriptor.

use keelfs_base::{BlockNo, Result};

use super::Event;
use super::source::Source;
use crate::backups::descriptor_copies;
use crate::groups::{check_descriptor, check_places, tables};
use crate::layout::Layout;
use crate::raw::features::Features;
use crate::raw::group::{Group, Protection};
use crate::reader::BlockReader;

/// Enough for a majority.
const COPIES_MAX: usize = 3;
const MENDED_MAX_BYTES: usize = 64 << 20;

/// Gives `source` a valid descriptor for each group that lacks one. Only its inode table means
/// anything. `groups_per_flex` is one without `flex_bg`.
pub fn mend(source: &mut Source, layout: &Layout, groups_per_flex: u32) -> Result<Vec<Event>> {
    let (per_block, slot_bytes) = (layout.descriptors_per_block(), layout.descriptor_bytes);
    let (mut copied, mut guessed, mut previous) = (0, 0, None);
    for first in (0..layout.groups).step_by(per_block as usize) {
        source.report(0)?;
        let block = layout.descriptor_place(first).0;
        if block.0 >= source.disk_blocks()
            || source.mended.len() * layout.block_bytes > MENDED_MAX_BYTES
        {
            break;
        }
        let mut read = |block| source.read(block).map(<[u8]>::to_vec).ok();
        let mut bytes = read(block).unwrap_or_else(|| vec![0; layout.block_bytes]);
        let (mut copies, mut is_changed) = (None, false);
        for (index, (number, slot)) in
            (first..layout.groups).zip(bytes.chunks_mut(slot_bytes)).enumerate()
        {
            let stated = Group::decode(slot, layout.protection);
            let is_valid = check_descriptor(layout, number, slot).is_ok();
            if is_valid && !matches!(layout.protection, Protection::None) {
                previous = Some(stated.inode_table);
                continue;
            }
            let copies = copies.get_or_insert_with(|| {
                let places = descriptor_copies(layout, first).into_iter().take(COPIES_MAX);
                places.filter_map(&mut read).collect::<Vec<_>>()
            });
            let slots = copies.iter().map(|copy| &copy[index * slot_bytes..][..slot_bytes]);
            let valid =
                slots.chain([&*slot]).filter_map(|it| check_places(layout, number, it).ok());
            let table = match elect(&valid.collect::<Vec<_>>()) {
                Some(table) if is_valid && table == stated.inode_table => table,
                Some(table) => {
                    copied += 1;
                    table
                }
                None => {
                    guessed += 1;
                    let usual = usual_table(layout, number, groups_per_flex, previous);
                    Some(stated.inode_table).filter(|it| fits(layout, *it)).unwrap_or(usual)
                }
            };
            previous = Some(table);
            if !is_valid || table != stated.inode_table {
                let group = Group {
                    block_bitmap: table,
                    inode_bitmap: table,
                    inode_table: table,
                    ..Group::default()
                };
                group.encode(slot, number, layout.protection);
                is_changed = true;
            }
        }
        if is_changed {
            source.mended.insert(block, bytes);
        }
    }
    let notes =
        [(copied, "were found by the backups"), (guessed, "have no backup, and were guessed")];
    let note = |(count, how)| {
        format!("damaged descriptors: the inode tables of {count} of the groups {how}")
    };
    Ok(notes.into_iter().filter(|(count, _)| *count > 0).map(note).map(Event::Note).collect())
}

fn fits(layout: &Layout, table: BlockNo) -> bool {
    let group = Group { inode_table: table, ..Group::default() };
    table > layout.superblock_place().0 + 1 && tables(layout, &group)[2].end().0 <= layout.blocks
}

/// The table that most descriptors give. In a tie, one that follows its bitmap, or else the last.
fn elect(descriptors: &[Group]) -> Option<BlockNo> {
    let merit = |group: &&Group| {
        let votes = descriptors.iter().filter(|it| it.inode_table == group.inode_table).count();
        (votes, group.inode_table == group.inode_bitmap + 1)
    };
    descriptors.iter().max_by_key(merit).map(|group| group.inode_table)
}

/// Where mke2fs puts it: behind the bitmaps of all the groups that keep their tables together.
fn usual_table(
    layout: &Layout,
    number: u32,
    groups_per_flex: u32,
    previous: Option<BlockNo>,
) -> BlockNo {
    match previous.filter(|_| !number.is_multiple_of(groups_per_flex)) {
        Some(previous) => previous + layout.inode_table_blocks(),
        None => {
            // A volume of one group has room for as many bitmaps as a larger one.
            let together = match layout.groups - number {
                1 if layout.has(Features::FLEX_BG) => groups_per_flex,
                rest => rest.min(groups_per_flex),
            };
            layout.overhead(number).end() + 2 * u64::from(together)
        }
    }
}
