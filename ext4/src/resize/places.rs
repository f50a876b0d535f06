//! Where everything will lie after a pass. What can stay where it is, stays.

use std::cmp::Reverse;

use keelfs_base::{BlockNo, Errno, Ino, Result, Run};

use super::found::{OldVolume, fixed_blocks};
use super::geometry::Geometry;
use super::output::Route;
use crate::groups;
use crate::layout::Layout;
use crate::raw::bitmap;
use crate::raw::features::Features;
use crate::run_set::{RunSet, run_of};

/// Pointers in a block map, and in the resize inode, reach this far.
const NARROW_BLOCKS: u64 = 1 << 32;

/// What a pass is to bring about.
#[derive(Clone)]
pub struct Change {
    pub geometry: Geometry,
    /// Blocks that must end up free.
    pub keep_clear: RunSet,
    /// Replaces the journal with one of this size.
    pub journal_blocks: Option<u64>,
}

pub struct Places {
    /// The block bitmap, inode bitmap and inode table of each group.
    pub tables: Vec<[Run; 3]>,
    pub used: RunSet,
    /// The blocks of files that stay where they are.
    pub staying: RunSet,
    /// Those that do not, in order, each with its new start.
    pub moves: Vec<(Run, BlockNo)>,
    /// The runs of the journal, if it is a new one.
    pub journal: Option<Vec<Run>>,
    /// The inodes of the groups that go, each with its new number. Both rise.
    pub renumbered: Vec<(Ino, Ino)>,
    /// What may be written at once. The run to take first comes last.
    free: Vec<Run>,
}

/// Finds room for tables.
struct TableSpace {
    /// Neither fixed, nor a table, nor to be kept clear.
    open: RunSet,
    /// The part of that which may be written without moving a file.
    free: RunSet,
    may_evict: bool,
}

impl TableSpace {
    fn occupy(&mut self, run: Run) {
        self.open.remove(run);
        self.free.remove(run);
    }

    fn take(&mut self, areas: [Run; 2], len: u64) -> Result<Run> {
        let fit = |set: &RunSet| areas.into_iter().find_map(|area| set.first_fit(area, len));
        let run = fit(&self.free).or_else(|| fit(&self.open).filter(|_| self.may_evict));
        run.inspect(|run| self.occupy(*run)).ok_or(Errno::ENOSPC.into())
    }

    fn place_tables(&mut self, found: &OldVolume, layout: &Layout) -> Result<Vec<[Run; 3]>> {
        let mut tables = vec![[None; 3]; layout.groups as usize];
        for (number, kept) in (0..found.layout.groups).zip(&mut tables) {
            let is_open = |run: &Run| self.open.first_fit(*run, run.len).is_some();
            *kept = groups::tables(layout, &found.group(number)).map(|it| Some(it).filter(is_open));
            kept.iter().flatten().for_each(|run| self.occupy(*run));
        }
        let is_flexible = layout.has(Features::FLEX_BG);
        let per_flex =
            1 << if is_flexible { found.superblock.log_groups_per_flex.min(20) } else { 0 };
        for (index, flex) in tables.chunks_mut(per_flex).enumerate() {
            let first = (index * per_flex) as u32;
            for (which, len) in [1, 1, layout.inode_table_blocks()].into_iter().enumerate() {
                let missing = (first..).zip(flex.iter_mut()).filter(|(_, it)| it[which].is_none());
                for (number, group) in missing {
                    let is_new = number >= found.layout.groups;
                    let near = if is_new { first.max(found.layout.groups) } else { first };
                    let from_near = run_of(layout.group_run(near).start.0..layout.blocks);
                    let areas = match is_flexible {
                        true => [from_near, run_of(0..layout.blocks)],
                        false => [layout.group_run(number); 2],
                    };
                    group[which] = Some(self.take(areas, len)?);
                }
            }
        }
        Ok(tables.into_iter().map(|group| group.map(|run| run.unwrap_or(run_of(0..0)))).collect())
    }
}

/// Gives each inode of the groups that go the lowest number that is free.
fn renumber(found: &OldVolume, layout: &Layout) -> Result<Vec<(Ino, Ino)>> {
    let per_group = layout.inodes_per_group;
    let list = |number: u32, is_used: bool| -> Result<Vec<Ino>> {
        let bits = found.inode_bitmap(number)?;
        let indexes = bitmap::runs(&bits, 0..per_group as usize, is_used).flatten();
        Ok(indexes.map(|index| Ino(number * per_group + index as u32 + 1)).collect())
    };
    let (mut pairs, mut kept_groups) = (Vec::new(), 0..layout.groups);
    let mut vacant = Vec::new().into_iter();
    for number in layout.groups..found.layout.groups {
        for ino in list(number, true)? {
            let new = loop {
                match vacant.find(|ino: &Ino| ino.0 >= layout.first_inode) {
                    Some(new) => break new,
                    None => {
                        vacant = list(kept_groups.next().ok_or(Errno::ENOSPC)?, false)?.into_iter()
                    }
                }
            };
            pairs.push((ino, new));
        }
    }
    Ok(pairs)
}

impl Places {
    /// The error is `ENOSPC` if there is no room.
    pub fn new(found: &OldVolume, change: &Change, route: Route) -> Result<Self> {
        let layout = &change.geometry.layout;
        let mut owned = found.owned.clone();
        if let Some(journal) = found.journal.as_ref().filter(|_| change.journal_blocks.is_some()) {
            journal.block_map.runs().for_each(|run| owned.remove(run));
        }
        if let Some(index) = found.resize_index.filter(|_| !layout.has(Features::RESIZE_INODE)) {
            owned.remove(Run::new(index, 1));
        }
        found.bad_blocks_past(layout.blocks).for_each(|run| owned.remove(run));
        let mut used = fixed_blocks(layout);
        let mut open = RunSet::from_iter([run_of(0..layout.blocks)]);
        open.subtract(&used);
        open.subtract(&change.keep_clear);
        let mut free = open.clone();
        // In place, the old volume must stay whole until the new one takes over.
        free.subtract(if route == Route::InPlace { &found.used } else { &owned });
        let mut space = TableSpace { open, free, may_evict: route == Route::Rebuild };
        let tables = space.place_tables(found, layout)?;

        let staying: RunSet = owned.runs().flat_map(|run| space.open.within(run)).collect();
        owned.subtract(&staying);
        used.extend(tables.iter().flatten().copied().chain(staying.runs()));
        let halves = [run_of(0..NARROW_BLOCKS), run_of(NARROW_BLOCKS..u64::MAX)];
        let mut free: Vec<_> = halves.into_iter().flat_map(|it| space.free.within(it)).collect();
        // The longest first, which cuts the fewest extents.
        free.sort_unstable_by_key(|run| (run.start.0 < NARROW_BLOCKS, run.len, Reverse(run.start)));
        let renumbered = renumber(found, layout)?;
        let mut places =
            Self { tables, used, staying, moves: Vec::new(), journal: None, renumbered, free };
        places.journal = change.journal_blocks.map(|blocks| places.allocate(blocks)).transpose()?;
        for evicted in owned.runs() {
            let mut start = evicted.start;
            for run in places.allocate(evicted.len)? {
                places.moves.push((Run::new(start, run.len), run.start));
                start = start + run.len;
            }
        }
        Ok(places)
    }

    /// Takes blocks that may be written at once, and leaves them free.
    pub fn borrow(&mut self, mut blocks: u64) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        while blocks > 0 {
            let run = self.free.pop().ok_or(Errno::ENOSPC)?;
            let taken = Run::new(run.start, run.len.min(blocks));
            self.free.extend(Some(run_of(taken.end().0..run.end().0)).filter(|rest| rest.len > 0));
            runs.push(taken);
            blocks -= taken.len;
        }
        Ok(runs)
    }

    pub fn allocate(&mut self, blocks: u64) -> Result<Vec<Run>> {
        self.borrow(blocks).inspect(|runs| self.used.extend(runs.iter().copied()))
    }

    pub fn allocate_block(&mut self) -> Result<BlockNo> {
        Ok(self.allocate(1)?[0].start)
    }

    /// Frees a block of the new volume.
    pub fn release(&mut self, block: BlockNo, is_writable: bool) {
        self.used.remove(Run::new(block, 1));
        self.free.extend(is_writable.then_some(Run::new(block, 1)));
    }

    /// Where the blocks of a run of the old volume will lie, in order.
    pub fn translate(&self, run: Run) -> Vec<Run> {
        let (mut parts, mut next) = (Vec::new(), run.start);
        let moves = &self.moves[self.moves.partition_point(|(from, _)| from.end() <= next)..];
        for (from, to) in moves.iter().take_while(|(from, _)| from.start < run.end()) {
            let moved = run_of(from.start.max(next).0..from.end().min(run.end()).0);
            parts.push(run_of(next.0..moved.start.0));
            parts.push(Run::new(*to + (moved.start.0 - from.start.0), moved.len));
            next = moved.end();
        }
        parts.push(run_of(next.0..run.end().0));
        parts.retain(|part| part.len > 0);
        parts
    }

    pub fn translate_block(&self, block: BlockNo) -> BlockNo {
        self.translate(Run::new(block, 1)).first().map_or(block, |run| run.start)
    }

    pub fn new_number(&self, ino: Ino) -> Ino {
        let at = self.renumbered.binary_search_by_key(&ino, |(old, _)| *old);
        at.map_or(ino, |at| self.renumbered[at].1)
    }

    /// The inodes that get a number in this group.
    pub fn arrivals(&self, layout: &Layout, group: u32) -> &[(Ino, Ino)] {
        let before = |group: u32| {
            let inodes = u64::from(group) * u64::from(layout.inodes_per_group);
            self.renumbered.partition_point(|(_, new)| u64::from(new.0) <= inodes)
        };
        &self.renumbered[before(group)..before(group + 1)]
    }
}
