//! What the passes learn about each inode, and whether the names add up to one tree.

use keelfs_base::{Ino, Kind};
use keelfs_ext4::layout::Layout;
use keelfs_ext4::raw::bitmap;
use keelfs_ext4::raw::inode::ROOT;

use super::Checker;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Standing {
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
    pub standing: Standing,
    pub links: u16,
    /// The entries that lead to it, with `.` and `..`.
    pub names: u32,
}

/// For each group, the records up to its last inode that is not free.
pub struct Census {
    groups: Vec<Vec<Record>>,
    per_group: u32,
}

impl Census {
    pub fn new(layout: &Layout) -> Self {
        Self {
            groups: vec![Vec::new(); layout.groups as usize],
            per_group: layout.inodes_per_group,
        }
    }

    /// Inodes come in order.
    pub fn enter(&mut self, ino: Ino, record: Record) {
        if record.standing != Standing::Free {
            let records = &mut self.groups[((ino.0 - 1) / self.per_group) as usize];
            records.resize(((ino.0 - 1) % self.per_group) as usize, Record::default());
            records.push(record);
        }
    }

    /// Counts an entry that leads to `ino`, and says what it finds there.
    pub fn add_name(&mut self, ino: Ino) -> Standing {
        let index = ino.0.wrapping_sub(1);
        let group = self.groups.get_mut((index / self.per_group) as usize);
        let record = group.and_then(|group| group.get_mut((index % self.per_group) as usize));
        record.map_or(Standing::Free, |record| {
            record.names = record.names.saturating_add(1);
            record.standing
        })
    }

    /// How many inodes of a group are in use, and how many of those are directories.
    pub fn tally(&self, group: u32) -> (usize, usize) {
        let standings = || self.groups[group as usize].iter().map(|record| record.standing);
        (
            standings().filter(|it| *it != Standing::Free).count(),
            standings().filter(|it| *it == Standing::Used(Kind::Directory)).count(),
        )
    }

    /// What a group's bitmap should be. About a damaged inode, `stored` is believed.
    pub fn bitmap(&self, group: u32, stored: &[u8]) -> Vec<u8> {
        let mut bits = vec![0; stored.len()];
        for (bit, record) in self.groups[group as usize].iter().enumerate() {
            let is_used = match record.standing {
                Standing::Damaged => bitmap::get(stored, bit),
                standing => standing != Standing::Free,
            };
            bitmap::fill(&mut bits, bit..bit + 1, is_used);
        }
        bits
    }
}

/// A directory's place in the tree. An inode number is zero until it is known.
#[derive(Clone, Copy)]
pub struct Lineage {
    /// The directory that has a name for it.
    pub parent: Ino,
    pub dot_dot: Ino,
    pub is_readable: bool,
    /// A count of one means "too many to count".
    may_lose_count: bool,
    /// The directory from which the first climb through this one began.
    climbed_from: Ino,
}

impl Lineage {
    pub fn new(is_readable: bool, may_lose_count: bool) -> Self {
        Self { parent: Ino(0), dot_dot: Ino(0), is_readable, may_lose_count, climbed_from: Ino(0) }
    }
}

impl Checker<'_> {
    pub(super) fn check_links(&mut self) {
        let Some(root) = self.directories.get_mut(&ROOT) else {
            return self.problem("there is no root directory");
        };
        root.parent = ROOT;
        if self.misses_names {
            return;
        }
        for group in 0..self.census.groups.len() {
            for index in 0..self.census.groups[group].len() {
                self.host.kill_point();
                let ino = Ino(group as u32 * self.census.per_group + index as u32 + 1);
                self.check_record(ino, self.census.groups[group][index]);
            }
        }
    }

    fn check_record(&mut self, ino: Ino, Record { standing, links, names }: Record) {
        if !matches!(standing, Standing::Used(_)) {
            return;
        }
        let lineage = self.directories.get(&ino).copied();
        if links > 0 && lineage.map_or(names == 0, |lineage| lineage.parent.0 == 0) {
            return self.problem(format_args!("inode {ino} is in use, but has no name"));
        }
        if u32::from(links) != names && !(links == 1 && lineage.is_some_and(|it| it.may_lose_count))
        {
            self.problem(format_args!("inode {ino} counts {links} links, and has {names}"));
        }
        let Some(Lineage { parent, dot_dot, .. }) = lineage else { return };
        if dot_dot != parent {
            self.problem(format_args!("directory {ino} is in {parent}, but its `..` is {dot_dot}"));
        }
        self.climb(ino);
    }

    /// Goes up until the root, or a directory that an earlier climb has judged.
    fn climb(&mut self, start: Ino) {
        let mut ino = start;
        while let Some(lineage) = self.directories.get_mut(&ino).filter(|_| ino != ROOT) {
            match lineage.climbed_from {
                Ino(0) => (lineage.climbed_from, ino) = (start, lineage.parent),
                from if from == start => {
                    return self.problem(format_args!("directory {ino} is its own ancestor"));
                }
                _ => return,
            }
        }
    }
}
