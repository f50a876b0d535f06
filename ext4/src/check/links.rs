//! What the passes learn about each inode, and whether the names add up to one tree.

use keelfs_base::{Ino, Kind};

use super::Checker;
use crate::finding::{Finding, InodeDamage};
use crate::layout::Layout;
use crate::raw::bitmap;
use crate::raw::inode::ROOT;
use crate::reader::BlockReader;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum InodeState {
    #[default]
    Free,
    Used(Kind),
    /// The file system's own, which has no name.
    Hidden,
    /// Reported already. Whatever else is said about it may be true.
    Damaged,
}

#[derive(Clone, Copy, Default)]
pub struct Record {
    pub state: InodeState,
    pub links: u16,
    /// The entries that lead to it, with `.` and `..`.
    pub names: u32,
}

/// For each group, the records up to its last inode that is not free.
pub struct InodeUsage {
    groups: Vec<Vec<Record>>,
    per_group: u32,
}

impl InodeUsage {
    pub fn new(layout: &Layout) -> Self {
        Self {
            groups: vec![Vec::new(); layout.groups as usize],
            per_group: layout.inodes_per_group,
        }
    }

    /// Inodes come in order.
    pub fn enter(&mut self, ino: Ino, record: Record) {
        if record.state != InodeState::Free {
            let records = &mut self.groups[((ino.0 - 1) / self.per_group) as usize];
            records.resize(((ino.0 - 1) % self.per_group) as usize, Record::default());
            records.push(record);
        }
    }

    /// Counts an entry that leads to `ino`, and says what it finds there.
    pub fn add_name(&mut self, ino: Ino) -> InodeState {
        let index = ino.0.wrapping_sub(1);
        let group = self.groups.get_mut((index / self.per_group) as usize);
        let record = group.and_then(|group| group.get_mut((index % self.per_group) as usize));
        record.map_or(InodeState::Free, |record| {
            record.names = record.names.saturating_add(1);
            record.state
        })
    }

    pub fn state(&self, ino: Ino) -> InodeState {
        let index = ino.0.wrapping_sub(1);
        let group = self.groups.get((index / self.per_group) as usize);
        let record = group.and_then(|group| group.get((index % self.per_group) as usize));
        record.map_or(InodeState::Free, |record| record.state)
    }

    /// How many inodes of a group are in use, and how many of those are directories.
    pub fn counts(&self, group: u32) -> (usize, usize) {
        let states = || self.groups[group as usize].iter().map(|record| record.state);
        (
            states().filter(|it| *it != InodeState::Free).count(),
            states().filter(|it| *it == InodeState::Used(Kind::Directory)).count(),
        )
    }

    /// What a group's bitmap should be. About a damaged inode, `stored` is believed.
    pub fn bitmap(&self, group: u32, stored: &[u8]) -> Vec<u8> {
        let mut bits = vec![0; stored.len()];
        for (bit, record) in self.groups[group as usize].iter().enumerate() {
            let is_used = match record.state {
                InodeState::Damaged => bitmap::get(stored, bit),
                state => state != InodeState::Free,
            };
            bitmap::fill(&mut bits, bit..bit + 1, is_used);
        }
        bits
    }
}

/// A directory's place in the tree. An inode number is zero until it is known.
#[derive(Clone, Copy)]
pub struct DirectoryInfo {
    /// The directory that has a name for it.
    pub parent: Ino,
    pub dot_dot: Ino,
    pub is_readable: bool,
    /// A count of one means "too many to count".
    may_lose_count: bool,
    /// The directory from which the first climb through this one began.
    climbed_from: Ino,
}

impl DirectoryInfo {
    pub fn new(is_readable: bool, may_lose_count: bool) -> Self {
        Self { parent: Ino(0), dot_dot: Ino(0), is_readable, may_lose_count, climbed_from: Ino(0) }
    }
}

impl<B: BlockReader> Checker<'_, B> {
    pub(super) fn check_links(&mut self) {
        let Some(root) = self.directories.get_mut(&ROOT) else {
            return self.problem(Finding::NoRoot);
        };
        root.parent = ROOT;
        if self.misses_names {
            return;
        }
        for group in 0..self.inodes.groups.len() {
            for index in 0..self.inodes.groups[group].len() {
                (self.heartbeat)();
                let ino = Ino(group as u32 * self.inodes.per_group + index as u32 + 1);
                self.check_record(ino, self.inodes.groups[group][index]);
            }
        }
    }

    fn check_record(&mut self, ino: Ino, Record { state, links, names }: Record) {
        if !matches!(state, InodeState::Used(_)) {
            return;
        }
        let info = self.directories.get(&ino).copied();
        if links > 0 && info.map_or(names == 0, |info| info.parent.0 == 0) {
            return self.problem(Finding::Inode(ino, InodeDamage::NoName));
        }
        if u32::from(links) != names && !(links == 1 && info.is_some_and(|it| it.may_lose_count)) {
            self.problem(Finding::Inode(ino, InodeDamage::Links { stated: links, actual: names }));
        }
        let Some(DirectoryInfo { parent, dot_dot, .. }) = info else { return };
        if dot_dot != parent {
            self.problem(Finding::WrongDotDot { directory: ino, parent, dot_dot });
        }
        self.climb(ino);
    }

    /// Goes up until the root, or a directory that an earlier climb has judged.
    fn climb(&mut self, start: Ino) {
        let mut ino = start;
        while let Some(info) = self.directories.get_mut(&ino).filter(|_| ino != ROOT) {
            match info.climbed_from {
                Ino(0) => (info.climbed_from, ino) = (start, info.parent),
                from if from == start => {
                    return self.problem(Finding::DirectoryLoop(ino));
                }
                _ => return,
            }
        }
    }
}
