//! The order in which changes reach a disk that has no journal.
//!
//! Many operations have changed the tables and the directories. Their effect is told apart by
//! comparing the bytes, and written in [`Stage`]s with a flush after each. A power cut may keep any
//! of the sectors of one stage. What it leaves has every synced file whole, and at worst clusters
//! that no file needs. A rename between two sectors cannot be atomic: one of them is written first,
//! and the file then has both names or neither. It gets both.
//!
//! Comparing again after some of the writes gives the rest of them, so a successor just starts over.
//!
//! That asks these things of one batch:
//!
//! - It holds no file data, which is written before it.
//! - It does not reuse a cluster that it frees, nor lengthen a chain that it shortens.
//! - It does not reuse the slots that a file was renamed from.
//! - A name that it removes comes back in the same slot or not at all.

use std::ops::Range;

use crate::ATOMIC_BYTES;
use crate::entry::{ATOMIC_SLOTS, Role, SLOT_BYTES, Slot};
use crate::geometry::Geometry;
use crate::table::{Cluster, Link, Width};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// New clusters of directories, which nothing leads to yet.
    Prepare,
    /// New chains, which nothing leads to yet either.
    Allocate,
    /// Old files lead on to their new clusters.
    Extend,
    /// New and changed entries, and with them the new clusters of old directories.
    Name,
    /// The `..` of a moved directory, which so always leads to a parent that lists it.
    Reparent,
    /// Deleted entries.
    Unname,
    /// Chains end where their files now do.
    Shorten,
    /// What nothing leads to any more.
    Free,
}

impl Stage {
    pub const ALL: [Self; 8] = [
        Self::Prepare,
        Self::Allocate,
        Self::Extend,
        Self::Name,
        Self::Reparent,
        Self::Unname,
        Self::Shorten,
        Self::Free,
    ];
}

/// Whole sectors, as they are on the disk and as they are to be.
pub struct Change {
    pub offset: u64,
    pub old: Vec<u8>,
    pub new: Vec<u8>,
}

impl Change {
    pub fn end(&self) -> u64 {
        self.offset + self.new.len() as u64
    }
}

/// The bytes to write at an offset.
pub type Write = (u64, Vec<u8>);

/// The writes of each of [`Stage::ALL`]. `changes` are in order, and do not touch.
pub fn stages(geometry: &Geometry, changes: &[Change]) -> [Vec<Write>; Stage::ALL.len()] {
    let mut batch = Batch { geometry, changes, stages: Default::default() };
    for change in changes {
        let part = |range: Range<u64>| {
            let within = |at: u64| (at.clamp(change.offset, change.end()) - change.offset) as usize;
            within(range.start)..within(range.end)
        };
        for at in part(0..geometry.tables_offset).step_by(ATOMIC_BYTES) {
            let (old, new) = (sector(&change.old, at), sector(&change.new, at));
            if old != new {
                batch.write(Stage::Name, change.offset + at as u64, new);
            }
        }
        for table in 0..geometry.tables {
            let start = geometry.table_offset(table);
            batch.order_table(change, part(start..start + geometry.table_bytes), start);
        }
        for at in part(geometry.root_offset()..u64::MAX).step_by(ATOMIC_BYTES) {
            batch.order_directory(change, at);
        }
    }
    batch.stages
}

fn sector(bytes: &[u8], at: usize) -> &[u8] {
    &bytes[at..at + ATOMIC_BYTES]
}

struct Batch<'a> {
    geometry: &'a Geometry,
    changes: &'a [Change],
    stages: [Vec<Write>; Stage::ALL.len()],
}

impl Batch<'_> {
    fn write(&mut self, stage: Stage, offset: u64, bytes: &[u8]) {
        let writes = &mut self.stages[stage as usize];
        match writes.last_mut() {
            Some((start, last)) if *start + last.len() as u64 == offset => last.extend(bytes),
            _ => writes.push((offset, bytes.to_vec())),
        }
    }

    /// The old bytes from `offset` on, if they are part of a change.
    fn old_at(&self, offset: u64) -> Option<&[u8]> {
        let change = self.changes.get(self.changes.partition_point(|it| it.end() <= offset))?;
        change.old.get(offset.checked_sub(change.offset)? as usize..)
    }

    fn was_free(&self, cluster: Cluster) -> bool {
        let width = self.geometry.width;
        self.old_at(self.geometry.tables_offset + width.offset(cluster))
            .is_some_and(|old| old.len() >= width.entry_bytes() && width.value(cluster, old) == 0)
    }

    /// File data is in no batch, so a cluster that is belongs to a directory.
    fn is_directory(&self, cluster: Cluster) -> bool {
        self.geometry.has(cluster) && self.old_at(self.geometry.cluster_offset(cluster)).is_some()
    }

    /// `part` is what the change has of the table that starts at `table_offset`.
    fn order_table(&mut self, change: &Change, part: Range<usize>, table_offset: u64) {
        if part.is_empty() {
            return;
        }
        let (width, offset) = (self.geometry.width, change.offset + part.start as u64);
        let (old, new, start) =
            (&change.old[part.clone()], &change.new[part], offset - table_offset);
        let mut edits: [Vec<(Cluster, usize)>; Stage::ALL.len()] = Default::default();
        for cluster in ((start * 8).div_ceil(width.bits()) as u32..u32::MAX).map(Cluster) {
            let at = (width.offset(cluster) - start) as usize;
            if at + width.entry_bytes() > new.len() {
                break;
            }
            let stage = match (width.link(cluster, &old[at..]), width.link(cluster, &new[at..])) {
                _ if width.value(cluster, &old[at..]) == width.value(cluster, &new[at..]) => {
                    continue;
                }
                (Link::Free, _) => Stage::Allocate,
                (_, Link::Free) => Stage::Free,
                (Link::End, Link::Next(next)) if self.is_directory(next) => Stage::Name,
                (Link::End, _) => Stage::Extend,
                _ => Stage::Shorten,
            };
            edits[stage as usize].push((cluster, at));
        }
        let mut now = old.to_vec();
        for (stage, edits) in Stage::ALL.into_iter().zip(edits) {
            let mut sectors = Vec::new();
            for (cluster, at) in edits {
                width.set_value(cluster, &mut now[at..], width.value(cluster, &new[at..]));
                for index in [at, at + width.entry_bytes() - 1].map(|at| at / ATOMIC_BYTES) {
                    if sectors.last() < Some(&index) {
                        sectors.push(index);
                    }
                }
            }
            for at in sectors.into_iter().map(|index| index * ATOMIC_BYTES) {
                self.write(stage, offset + at as u64, sector(&now, at));
            }
        }
    }

    fn order_directory(&mut self, change: &Change, at: usize) {
        let offset = change.offset + at as u64;
        let (old, new) = (sector(&change.old, at), sector(&change.new, at));
        // Even zeros over zeros: a copy by block map leaves out what was never written.
        if self.geometry.cluster_at(offset).is_some_and(|cluster| self.was_free(cluster)) {
            return self.write(Stage::Prepare, offset, new);
        }
        if old == new {
            return;
        }
        let (mut now, new): (Vec<_>, Vec<_>) = (Slot::all(old).collect(), Slot::all(new).collect());
        for stage in Stage::ALL {
            let before = now.clone();
            advance(self.geometry.width, stage, &mut now, &new);
            if now != before {
                let bytes: Vec<u8> = now.iter().flat_map(|slot| slot.0).collect();
                self.write(stage, offset, &bytes);
            }
        }
    }
}

const _: () = assert!(ATOMIC_SLOTS * SLOT_BYTES == ATOMIC_BYTES);

/// The pieces at the end of a sector, whose entry lies in a later one.
fn leading_pieces(slots: &[Slot]) -> Range<usize> {
    slots.iter().rposition(|slot| slot.role() != Role::Piece).map_or(0, |at| at + 1)..slots.len()
}

/// Brings one sector of a directory as near to `new` as `stage` allows.
fn advance(width: Width, stage: Stage, now: &mut [Slot], new: &[Slot]) {
    let are_free = |slots: &[Slot]| slots.iter().all(Slot::is_free);
    match stage {
        // A blank slot would hide the names in later sectors.
        Stage::Allocate if new[ATOMIC_SLOTS - 1].role() != Role::Blank => {
            now.iter_mut().filter(|it| it.role() == Role::Blank).for_each(|it| *it = Slot::WIPED);
        }
        // A long name is whole for as long as its entry is there.
        Stage::Extend if are_free(&now[leading_pieces(new)]) => {
            now[leading_pieces(new)].copy_from_slice(&new[leading_pieces(new)]);
        }
        Stage::Reparent => {
            let dots = now.iter_mut().zip(new).filter(|(it, _)| it.role() == Role::Dot);
            dots.for_each(|(now, new)| *now = *new);
        }
        Stage::Name | Stage::Unname => {
            let mut start = 0;
            for name in now.to_vec().split_inclusive(|slot| slot.role() != Role::Piece) {
                let (range, last) = (start..start + name.len(), name[name.len() - 1]);
                start = range.end;
                let is_same_file = |other: &Slot| {
                    let cluster = last.cluster(width);
                    other.role() == Role::Entry
                        && (cluster.is_some() && other.cluster(width) == cluster
                            || other.short_name() == last.short_name())
                };
                // It may have been renamed, and stays until its new entry is safe.
                let stays = match last.role() {
                    Role::Piece => true,
                    Role::Entry => stage == Stage::Name && !new.iter().any(is_same_file),
                    _ => false,
                };
                if last.role() != Role::Dot && !(stays && are_free(&new[range.clone()])) {
                    now[range.clone()].copy_from_slice(&new[range]);
                }
            }
        }
        Stage::Shorten => now.copy_from_slice(new),
        _ => {}
    }
}
