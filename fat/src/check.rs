//! What is wrong with a volume. Nothing is written.
//!
//! It takes one bit of memory for each cluster, and the name of each directory.

use std::collections::{HashMap, HashSet};
use std::fmt;

use keelfs_base::{Error, Printable, Result};

use crate::Read;
use crate::directory::{Listed, Reader, SLOTS_MAX};
use crate::entry::{DIRECTORY, Role, SLOT_BYTES, Slot};
use crate::geometry::Geometry;
use crate::name::ShortName;
use crate::summary::{is_dirty, recorded_free};
use crate::table::{Cluster, ClusterSet, Link};

/// How many findings are kept. The rest are only counted.
const FINDINGS_MAX: usize = 1000;
/// A finding shows no more of a path than its last so many names.
const PATH_MAX_NAMES: usize = 16;
/// The table is read in pages of so many entries, and so many pages are kept.
const PAGE_ENTRIES: u32 = 8192;
const PAGES_MAX: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// The dirty flag is set.
    Dirty,
    WrongFreeCount {
        recorded: u32,
        counted: u32,
    },
    /// `table` counts from 0.
    TableDiffers {
        table: u32,
        entries: u32,
    },
    /// They are in use, and in no file.
    LostClusters {
        count: u32,
    },
    File {
        path: String,
        flaw: Flaw,
    },
    // Only `repair` looks for the rest.
    NoFreeCount,
    Truncated(Error),
    /// Why what could be mended in general cannot be here.
    Obstacle(&'static str),
}

/// What is wrong with a file or a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Its chain is longer than its size needs.
    SpareClusters {
        count: u64,
    },
    MissingClusters {
        count: u64,
    },
    /// Its chain leads to a cluster that is free, bad, or not in the volume.
    BrokenChain {
        at: Cluster,
    },
    /// Its chain runs into itself, or into one that was found before.
    SharedCluster {
        at: Cluster,
    },
    DirectoryWithoutCluster,
    DirectoryWithSize,
    DirectoryTooLong,
    /// `.` or `..` is missing, misplaced or leads astray.
    WrongDots,
    /// Pieces of long names that belong to no entry.
    StrayPieces {
        count: u32,
    },
    DuplicateName,
    InvalidShortName,
}

impl Finding {
    /// The word that `check --json` gives. Each is a contract.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Dirty => "not-clean",
            Self::WrongFreeCount { .. } | Self::NoFreeCount => "count",
            Self::TableDiffers { .. } => "table",
            Self::LostClusters { .. } => "lost-clusters",
            Self::File { flaw, .. } => match flaw {
                Flaw::SpareClusters { .. } => "lost-clusters",
                Flaw::MissingClusters { .. } | Flaw::BrokenChain { .. } => "block-map",
                Flaw::SharedCluster { .. } => "shared-block",
                Flaw::DuplicateName | Flaw::InvalidShortName => "entry",
                _ => "directory",
            },
            Self::Truncated(_) => "truncated",
            Self::Obstacle(_) => "other",
        }
    }

    /// Whether changing the volume could now harm a file.
    pub fn endangers_files(&self) -> bool {
        use Flaw::{BrokenChain, SharedCluster};
        matches!(self, Self::File { flaw: BrokenChain { .. } | SharedCluster { .. }, .. })
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dirty => write!(f, "the dirty flag is set: the volume was not closed cleanly"),
            Self::WrongFreeCount { recorded, counted } => {
                write!(f, "the count of free clusters is {recorded}, and should be {counted}")
            }
            Self::TableDiffers { table, entries } => {
                write!(f, "copy {} of the table differs in {entries} entries", table + 1)
            }
            Self::LostClusters { count } => write!(f, "{count} clusters are in use but in no file"),
            Self::File { path, flaw } => write!(f, "{} {flaw}", Printable(path.as_bytes())),
            Self::NoFreeCount => write!(f, "the count of free clusters is missing"),
            Self::Truncated(error) => error.fmt(f),
            Self::Obstacle(why) => f.write_str(why),
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SpareClusters { count } => write!(f, "has {count} clusters past its end"),
            Self::MissingClusters { count } => write!(f, "lacks {count} clusters for its size"),
            Self::BrokenChain { at } => {
                write!(f, "leads to cluster {at}, which is free, bad or outside the volume")
            }
            Self::SharedCluster { at } => write!(f, "has cluster {at}, which is in use already"),
            Self::DirectoryWithoutCluster => write!(f, "is a directory without a cluster"),
            Self::DirectoryWithSize => write!(f, "is a directory, and has a size"),
            Self::DirectoryTooLong => write!(f, "has more than {SLOTS_MAX} slots"),
            Self::WrongDots => write!(f, "has a wrong `.` or `..`"),
            Self::StrayPieces { count } => write!(f, "holds {count} stray pieces of long names"),
            Self::DuplicateName => write!(f, "has the name of another entry"),
            Self::InvalidShortName => write!(f, "has a short name that FAT does not allow"),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// Findings beyond those.
    pub omitted: u64,
    /// The first that [endangers files](Finding::endangers_files), even if it was omitted.
    pub danger: Option<Finding>,
    /// With the directories and the root.
    pub files: u64,
    pub used_clusters: u32,
    // The rest is for `repair`, and takes in what was omitted.
    pub(crate) owned: ClusterSet,
    pub(crate) overlong: Vec<Overlong>,
    /// Whether a file or a directory has any flaw but spare clusters.
    pub(crate) has_damaged_files: bool,
}

/// A file with [`Flaw::SpareClusters`], and where its entry lies.
#[derive(Clone, Debug)]
pub(crate) struct Overlong {
    pub entry: Slot,
    /// `None` for the root.
    pub directory: Option<Cluster>,
    pub slot: usize,
}

/// `nameless` starts the chains of files that are open, and have no entry.
pub fn check(geometry: &Geometry, read: Read<'_>, nameless: &[Cluster]) -> Result<Report> {
    let mut checker = Checker {
        geometry,
        read,
        pages: HashMap::new(),
        directories: vec![Directory { parent: 0, name: String::new(), first: None, clusters: 0 }],
        report: Report {
            files: 1,
            owned: ClusterSet::new(geometry.cluster_numbers().end),
            ..Report::default()
        },
    };
    if let Some(root) = geometry.root_cluster {
        checker.directories[0].clusters = checker.claim(root, 0, "")?.0;
    }
    let mut next = 0;
    while next < checker.directories.len() {
        checker.check_directory(next)?;
        next += 1;
    }
    for &first in nameless {
        checker.claim(first, 0, "(an open file without a name)")?;
    }
    checker.check_tables()?;
    checker.check_marks()?;
    Ok(checker.report)
}

struct Directory {
    /// A place in [`Checker::directories`], where the root is the first.
    parent: usize,
    name: String,
    /// `None` for the root, as in `..`.
    first: Option<Cluster>,
    /// How many of its chain are sound.
    clusters: u64,
}

struct Checker<'a, 'r> {
    geometry: &'a Geometry,
    read: Read<'r>,
    pages: HashMap<u32, Vec<u8>>,
    directories: Vec<Directory>,
    report: Report,
}

impl Checker<'_, '_> {
    fn note(&mut self, finding: Finding) {
        if self.report.danger.is_none() && finding.endangers_files() {
            self.report.danger = Some(finding.clone());
        }
        match self.report.findings.len() < FINDINGS_MAX {
            true => self.report.findings.push(finding),
            false => self.report.omitted += 1,
        }
    }

    /// The empty `name` stands for the directory itself.
    fn note_flaw(&mut self, mut directory: usize, name: &str, flaw: Flaw) {
        self.report.has_damaged_files |= !matches!(flaw, Flaw::SpareClusters { .. });
        let mut names: Vec<&str> = Some(name).filter(|it| !it.is_empty()).into_iter().collect();
        while directory > 0 && names.len() < PATH_MAX_NAMES {
            names.push(&self.directories[directory].name);
            directory = self.directories[directory].parent;
        }
        names.reverse();
        let path = format!("{}/{}", if directory > 0 { "..." } else { "" }, names.join("/"));
        self.note(Finding::File { path, flaw });
    }

    fn read_page(&mut self, table: u32, page: u32) -> Result<Vec<u8>> {
        let (width, first) = (self.geometry.width, Cluster(page * PAGE_ENTRIES));
        let last = Cluster((first.0 + PAGE_ENTRIES).min(self.geometry.cluster_numbers().end) - 1);
        let len = (width.offset(last) - width.offset(first)) as usize + width.entry_bytes();
        let mut bytes = vec![0; len];
        (self.read)(self.geometry.table_offset(table) + width.offset(first), &mut bytes)?;
        Ok(bytes)
    }

    fn link(&mut self, cluster: Cluster) -> Result<Link> {
        let (width, page) = (self.geometry.width, cluster.0 / PAGE_ENTRIES);
        if !self.pages.contains_key(&page) {
            if self.pages.len() == PAGES_MAX {
                self.pages.clear();
            }
            let bytes = self.read_page(self.geometry.active_table, page)?;
            self.pages.insert(page, bytes);
        }
        let at = width.offset(Cluster(cluster.0 % PAGE_ENTRIES)) as usize;
        Ok(width.link(cluster, &self.pages[&page][at..]))
    }

    /// Marks a chain as owned. Returns how many clusters it got, and whether that is all of it.
    fn claim(&mut self, mut at: Cluster, directory: usize, name: &str) -> Result<(u64, bool)> {
        let mut count = 0;
        let flaw = loop {
            let link = if self.geometry.has(at) { self.link(at)? } else { Link::Bad };
            if matches!(link, Link::Free | Link::Bad) {
                break Flaw::BrokenChain { at };
            }
            if self.report.owned.contains(at) {
                break Flaw::SharedCluster { at };
            }
            self.report.owned.insert(at);
            count += 1;
            let Link::Next(next) = link else { return Ok((count, true)) };
            at = next;
        };
        self.note_flaw(directory, name, flaw);
        Ok((count, false))
    }

    fn read_directory(&mut self, index: usize) -> Result<Vec<u8>> {
        let (geometry, Directory { first, clusters, .. }) =
            (self.geometry, &self.directories[index]);
        let Some(mut cluster) = first.or(geometry.root_cluster) else {
            let mut bytes = vec![0; geometry.root_slots as usize * SLOT_BYTES];
            return (self.read)(geometry.root_offset(), &mut bytes).map(|()| bytes);
        };
        let (clusters, most) =
            (*clusters, geometry.clusters_for(SLOTS_MAX as u64 * SLOT_BYTES as u64));
        if clusters > most {
            self.note_flaw(index, "", Flaw::DirectoryTooLong);
        }
        let mut bytes = vec![0; clusters.min(most) as usize * geometry.cluster_bytes as usize];
        for part in bytes.chunks_mut(geometry.cluster_bytes as usize) {
            (self.read)(geometry.cluster_offset(cluster), part)?;
            if let Link::Next(next) = self.link(cluster)? {
                cluster = next;
            }
        }
        Ok(bytes)
    }

    fn check_directory(&mut self, index: usize) -> Result<()> {
        let bytes = self.read_directory(index)?;
        let Directory { parent, first, .. } = self.directories[index];
        let dots = Slot::all(&bytes).enumerate().filter(|(_, slot)| slot.role() == Role::Dot);
        let dots = dots.map(|(at, it)| (at, it.short_name(), it.cluster(self.geometry.width)));
        let due =
            [(0, ShortName::DOT, first), (1, ShortName::DOT_DOT, self.directories[parent].first)];
        if !dots.eq(due.into_iter().filter(|_| index > 0)) {
            self.note_flaw(index, "", Flaw::WrongDots);
        }
        let (mut reader, mut shorts, mut names) =
            (Reader::default(), HashSet::new(), HashSet::new());
        let slots = Slot::all(&bytes).enumerate();
        for (at, listed) in slots.filter_map(|(at, slot)| Some((at, reader.take(slot)?))) {
            let short = listed.entry.short_name();
            // Linux ignores the case of ASCII only, and so makes names that Windows would not.
            if !shorts.insert(short) || !names.insert(listed.name.to_ascii_uppercase()) {
                self.note_flaw(index, &listed.name, Flaw::DuplicateName);
            }
            if !short.is_valid() {
                self.note_flaw(index, &listed.name, Flaw::InvalidShortName);
            }
            self.check_file(index, at, listed)?;
        }
        if let count @ 1.. = reader.finish() {
            self.note_flaw(index, "", Flaw::StrayPieces { count });
        }
        Ok(())
    }

    fn check_file(
        &mut self,
        parent: usize,
        slot: usize,
        Listed { name, entry, .. }: Listed,
    ) -> Result<()> {
        self.report.files += 1;
        let first = entry.cluster(self.geometry.width);
        let (clusters, is_whole) =
            first.map_or(Ok((0, true)), |it| self.claim(it, parent, &name))?;
        let needed = self.geometry.clusters_for(entry.size());
        let flaw = match entry.has(DIRECTORY) {
            true if first.is_none() => Some(Flaw::DirectoryWithoutCluster),
            true => (needed > 0).then_some(Flaw::DirectoryWithSize),
            false if !is_whole || clusters == needed => None,
            false if clusters > needed => Some(Flaw::SpareClusters { count: clusters - needed }),
            false => Some(Flaw::MissingClusters { count: needed - clusters }),
        };
        if let Some(Flaw::SpareClusters { .. }) = flaw {
            let directory = self.directories[parent].first;
            self.report.overlong.push(Overlong { entry, directory, slot });
        }
        flaw.into_iter().for_each(|flaw| self.note_flaw(parent, &name, flaw));
        if entry.has(DIRECTORY) && clusters > 0 {
            self.directories.push(Directory { parent, name, first, clusters });
        }
        Ok(())
    }

    fn check_tables(&mut self) -> Result<()> {
        let (geometry, width) = (self.geometry, self.geometry.width);
        let (mut lost, mut differing) = (0, vec![0; geometry.tables as usize]);
        for page in 0..geometry.cluster_numbers().end.div_ceil(PAGE_ENTRIES) {
            let active = self.read_page(geometry.active_table, page)?;
            let entries = || {
                let numbers = (0..PAGE_ENTRIES).map(Cluster);
                numbers
                    .map(|it| (Cluster(page * PAGE_ENTRIES + it.0), width.offset(it) as usize))
                    .filter(|(cluster, _)| geometry.has(*cluster))
            };
            for (cluster, at) in entries() {
                let link = width.link(cluster, &active[at..]);
                self.report.used_clusters += u32::from(link != Link::Free);
                lost += u32::from(
                    !matches!(link, Link::Free | Link::Bad) && !self.report.owned.contains(cluster),
                );
            }
            // With mirroring off, the others are stale by design.
            for table in (1..geometry.tables).filter(|_| geometry.active_table == 0) {
                let copy = self.read_page(table, page)?;
                let differs = |&(cluster, at): &(Cluster, usize)| {
                    width.link(cluster, &copy[at..]) != width.link(cluster, &active[at..])
                };
                if copy != active {
                    differing[table as usize] += entries().filter(differs).count() as u32;
                }
            }
        }
        for (table, entries) in (0..).zip(differing).filter(|(_, entries)| *entries > 0) {
            self.note(Finding::TableDiffers { table, entries });
        }
        if lost > 0 {
            self.note(Finding::LostClusters { count: lost });
        }
        Ok(())
    }

    fn check_marks(&mut self) -> Result<()> {
        if is_dirty(self.geometry, self.read)? == Some(true) {
            self.note(Finding::Dirty);
        }
        let recorded = recorded_free(self.geometry, self.read)?;
        let counted = self.geometry.clusters - self.report.used_clusters;
        if let Some(recorded) = recorded.filter(|recorded| *recorded != counted) {
            self.note(Finding::WrongFreeCount { recorded, counted });
        }
        Ok(())
    }
}
