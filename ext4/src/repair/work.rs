//! The findings of one round, sorted by their mends, and the order in which those are made.

use std::collections::{BTreeMap, BTreeSet};

use keelfs_base::{BlockNo, Ino};

use super::volume::Volume;
use super::{Report, obstacle};
use crate::check::Usage;
use crate::finding::{Bitmap, DescriptorDamage, EntryDamage, Field, Finding, InodeDamage, Result};
use crate::raw::features::Features;
use crate::raw::inode::{FLAG_INDEXED, JOURNAL, ROOT};

#[derive(Default)]
pub struct Work {
    /// The findings that are news, if this round comes to them.
    report: Report,
    is_found: bool,
    /// See the fields of [`Volume`].
    has_stale_groups: bool,
    stale_links: BTreeSet<Ino>,
    unknown_parents: BTreeSet<Ino>,
    is_state_lost: bool,
    was_sound: bool,
    has_journal_inode: bool,
    has_checksums: bool,

    // These hide inodes or the owners of blocks, so other findings may be only their echo.
    journal: Option<Finding>,
    resize_inode: bool,
    unlinked: BTreeSet<Ino>,
    /// Free inodes that something takes for used.
    suspects: BTreeSet<Ino>,

    /// Each with a finding that stands if it has no index after all.
    indexes: BTreeMap<Ino, Finding>,
    kinds: BTreeSet<Ino>,
    nameless: BTreeSet<Ino>,
    dot_dots: BTreeMap<Ino, Ino>,
    links: BTreeMap<Ino, u32>,
    /// What each states, and what it owns.
    sectors: BTreeMap<Ino, (u64, u64)>,
    missing_features: Features,
    xattr_users: BTreeMap<BlockNo, u64>,
    stray_sectors: BTreeSet<Ino>,
    /// Whether blocks may be marked as in use that nothing owns.
    has_leaks: bool,
}

impl Work {
    pub fn new(volume: &Volume, was_sound: bool) -> Self {
        Self {
            has_stale_groups: volume.has_stale_groups,
            stale_links: volume.stale_links.clone(),
            was_sound,
            has_journal_inode: volume.is_journal(JOURNAL) && volume.was_closed,
            has_checksums: volume.reader.layout.seed.is_some(),
            is_state_lost: volume.is_state_lost,
            unknown_parents: volume.unknown_parents.clone(),
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.is_found
    }

    pub fn add(&mut self, finding: Finding) {
        self.is_found = true;
        let is_stale = match &finding {
            Finding::Inode(ino, InodeDamage::Links { .. }) => self.stale_links.contains(ino),
            Finding::WrongDotDot { .. } => true,
            finding => self.has_stale_groups && matches!(finding.kind(), "bitmap" | "count"),
        };
        let is_mendable = self.sort(&finding);
        if !is_mendable || !(is_stale || self.was_sound) {
            self.report.note(finding, is_mendable);
        }
    }

    /// Returns whether there is a mend for it.
    fn sort(&mut self, finding: &Finding) -> bool {
        match *finding {
            Finding::ResizeInode => self.resize_inode = true,
            Finding::Inode(ino, damage) => return self.sort_inode(ino, damage, finding),
            Finding::Entry { directory, damage: EntryDamage::WrongKind, .. } => {
                self.kinds.insert(directory);
            }
            Finding::Entry { directory, damage: EntryDamage::WrongLeaf, .. }
            | Finding::UnknownHash { directory, .. } => {
                self.indexes.insert(directory, finding.clone());
            }
            Finding::Entry { damage: EntryDamage::FreeInode(ino), .. } => {
                self.suspects.insert(ino);
                return false;
            }
            Finding::WrongDotDot { directory, parent, .. }
                if self.unknown_parents.contains(&directory) =>
            {
                self.dot_dots.insert(directory, parent);
            }
            Finding::NoRoot => {
                self.suspects.insert(ROOT);
                return false;
            }
            Finding::XattrBlockUsers { block, stated, actual } => {
                self.has_leaks |= stated > actual;
                self.xattr_users.insert(block, actual);
            }
            Finding::MarkedUsed(Bitmap::Inodes, ref inodes) if self.has_checksums => {
                self.suspects.insert(Ino(inodes.end as u32 - 1));
            }
            Finding::MarkedUsed(Bitmap::Blocks, _)
            | Finding::BitmapChecksum { bitmap: Bitmap::Blocks, .. } => self.has_leaks = true,
            Finding::MarkedUsed(..)
            | Finding::MarkedFree(..)
            | Finding::BitmapChecksum { .. }
            | Finding::BitmapPadding { .. }
            | Finding::GroupCount { .. }
            | Finding::StrayGroupMarks { .. }
            | Finding::LastGroupUninitialised => {}
            _ => return false,
        }
        true
    }

    fn sort_inode(&mut self, ino: Ino, damage: InodeDamage, finding: &Finding) -> bool {
        use InodeDamage::{Dots, Entries, MissingDirectoryBlock};
        match damage {
            InodeDamage::Sectors { stated, actual } => {
                _ = self.sectors.insert(ino, (stated, actual))
            }
            InodeDamage::Stray(Field::SectorsHigh) => _ = self.stray_sectors.insert(ino),
            _ if ino == JOURNAL && self.has_journal_inode => self.journal = Some(finding.clone()),
            // Linux adds this to the first superblock alone.
            InodeDamage::MissingFeature(Features::LARGE_FILE) if self.is_state_lost => {
                self.missing_features |= Features::LARGE_FILE;
            }
            InodeDamage::NeverDeleted => _ = self.unlinked.insert(ino),
            InodeDamage::NoName => _ = self.nameless.insert(ino),
            InodeDamage::Links { actual, .. } => _ = self.links.insert(ino, actual),
            InodeDamage::UnknownKinds => _ = self.kinds.insert(ino),
            // These can lie in an index, or in the leaves. Only reading the leaves shows which.
            _ if damage.is_in_index()
                || matches!(damage, Dots | Entries | MissingDirectoryBlock { .. }) =>
            {
                self.indexes.insert(ino, finding.clone());
            }
            _ => return false,
        }
        true
    }

    /// Mends what it can now. What it cannot mend at all ends up in `report`, or is the error.
    pub fn carry_out(
        mut self,
        volume: &mut Volume,
        usage: Option<Usage>,
        report: &mut Report,
    ) -> Result<()> {
        if usage.is_some() && self.uncover(volume, report)? {
            return Ok(());
        }
        self.find_obstacles(volume)?;
        let is_mendable = self.report.unmendable.is_empty();
        report.append(std::mem::take(&mut self.report));
        match usage {
            Some(usage) if is_mendable => self.mend(volume, &usage, report),
            _ => Ok(()),
        }
    }

    /// The mends that the rest must wait for. Returns whether there were any.
    fn uncover(&mut self, volume: &mut Volume, report: &mut Report) -> Result<bool> {
        let mut is_changed =
            self.journal.is_some() || self.resize_inode || !self.unlinked.is_empty();
        if let Some(finding) = self.journal.take() {
            volume.drop_journal(finding, report)?;
        }
        if self.resize_inode {
            volume.rebuild_resize_inode()?;
            report.note(Finding::ResizeInode, true);
        }
        for &ino in &self.unlinked {
            volume.settle_unlinked(ino)?;
            report.note(Finding::Inode(ino, InodeDamage::NeverDeleted), true);
        }
        for &ino in self.suspects.iter().rev() {
            if let Some(group) = volume.uncover(ino)? {
                report.note(Finding::Descriptor(group, DescriptorDamage::HidesInodes), true);
                is_changed = true;
            }
        }
        Ok(is_changed)
    }

    /// Finds those that have a mend in general, and not here.
    fn find_obstacles(&mut self, volume: &mut Volume) -> Result<()> {
        let mut obstacles = Vec::new();
        for (&ino, finding) in &self.indexes {
            if !volume.reader.load(ino)?.raw.has(FLAG_INDEXED) || !volume.can_list(ino)? {
                obstacles.push(finding.clone());
            }
        }
        // It may have lost those blocks, and then the count is all that still says so.
        for (&ino, &(stated, actual)) in &self.sectors {
            if self.has_leaks && stated > actual && volume.may_have_lost(ino, stated - actual)? {
                obstacles.push(Finding::Inode(ino, InodeDamage::Sectors { stated, actual }));
            }
        }
        for finding in obstacles {
            self.report.mendable.retain(|it| *it != finding);
            self.report.note(finding, false);
        }
        Ok(())
    }

    fn mend(&self, volume: &mut Volume, usage: &Usage, report: &mut Report) -> Result<()> {
        if !usage.knows_owners {
            return Err(obstacle("not every block map could be read"));
        }
        // First, while `usage` is true. The next round accounts for the blocks that change hands.
        volume.write_groups(usage)?;
        volume.add_features(self.missing_features)?;
        for &ino in &self.stray_sectors {
            volume.edit_inode(ino, |raw| raw.sectors_high = 0.into())?;
        }
        self.sectors.iter().try_for_each(|(ino, (_, actual))| volume.set_sectors(*ino, *actual))?;
        self.links.iter().try_for_each(|(ino, links)| volume.set_links(*ino, *links))?;
        self.xattr_users
            .iter()
            .try_for_each(|(block, users)| volume.set_xattr_users(*block, *users))?;
        for &ino in self.kinds.iter().filter(|ino| !self.indexes.contains_key(ino)) {
            volume.set_kinds(ino, usage)?;
        }
        let space = &mut volume.space(usage);
        // The index of its parent may be what hides a directory's name.
        let parent =
            |ino: &Ino| usage.directories.get(ino).map(|it| it.parent).filter(|it| it.0 != 0);
        for ino in self.indexes.keys() {
            volume.rebuild_index(*ino, parent(ino).unwrap_or(ROOT), space)?;
            if parent(ino).is_none() {
                volume.unknown_parents.insert(*ino);
                volume.stale_links.insert(ROOT);
            }
        }
        for (ino, parent) in &self.dot_dots {
            volume.set_dot_dot(*ino, *parent)?;
        }
        if self.nameless.is_empty() {
            return Ok(());
        }
        match volume.lost_and_found()? {
            Some(home) => volume.adopt(&self.nameless, home, usage, space),
            // The next round finds them again, and knows of its blocks.
            None => {
                report.note(Finding::NoLostAndFound, true);
                volume.make_lost_and_found(usage, space)
            }
        }
    }
}
