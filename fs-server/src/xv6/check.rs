//! Looking at the whole volume: for `check`, and for the orphans, of which there is no list.
//!
//! An orphan, or a file with blocks past its end, is not a problem. A crash leaves them, and the
//! next writer reclaims them.

use std::ops::ControlFlow;

use keelfs_base::{BlockNo, Error, Ino, Kind, Result};
use keelfs_ext4::raw::bitmap;
use keelfs_wire::file::CheckReport;
use keelfs_xv6::dirent::Entry;
use keelfs_xv6::finding::{EntryDamage, Finding};
use keelfs_xv6::inode::Inode;
use keelfs_xv6::layout::ROOT;
use rustc_hash::FxHashSet;

use super::Xv6;

/// More would not be read, and might not fit the reply.
const PROBLEMS_MAX: usize = 100;

/// What has been learnt about one slot of the inode table.
#[derive(Clone, Copy, Default)]
struct Tally {
    is_used: bool,
    /// Absent if it is free, or too damaged to use.
    inode: Option<Inode>,
    /// An earlier inode owns one of its blocks too. Reading those again could take for ever.
    shares_blocks: bool,
    /// The links that the tree gives it.
    links: u32,
}

struct Survey {
    report: CheckReport,
    tallies: Vec<Tally>,
    /// A bit for each block that an inode owns.
    owned: Vec<u8>,
}

impl Survey {
    fn problem(&mut self, what: Finding) {
        if self.report.problems.len() < PROBLEMS_MAX {
            self.report.problems.push(what.to_string());
        } else {
            self.report.omitted += 1;
        }
    }

    fn tally(&mut self, ino: Ino) -> &mut Tally {
        &mut self.tallies[ino.0 as usize]
    }

    /// Judges the entry in a slot past `..`. Returns a directory that has just been reached.
    fn count_name(&mut self, directory: Ino, entry: Entry, ino: Ino) -> Option<Inode> {
        let complain = |this: &mut Self, damage| {
            this.problem(Finding::Entry { directory, name: entry.name().into(), damage });
            None
        };
        if !entry.has_valid_name() || entry.is_dots() {
            complain(self, EntryDamage::Name);
        }
        let Some(tally) = self.tallies.get_mut(ino.0 as usize).filter(|it| it.is_used) else {
            return complain(self, EntryDamage::Unused(ino));
        };
        let child = tally.inode.filter(|inode| inode.kind == Kind::Directory);
        if child.is_some() && tally.links > 0 {
            return complain(self, EntryDamage::SecondName(ino));
        }
        tally.links += 1;
        self.tally(directory).links += u32::from(child.is_some());
        child
    }

    fn compare_links(&mut self, ino: Ino) {
        let Tally { inode: Some(inode), links, .. } = *self.tally(ino) else { return };
        match u32::from(inode.raw.links.get()) {
            stored if stored == links => {}
            _ if links == 0 => self.problem(Finding::Unreachable(ino)),
            stored => self.problem(Finding::Links { ino, stored, counted: links }),
        }
    }
}

impl Xv6 {
    pub(super) fn check_volume(&mut self) -> Result<CheckReport> {
        let mut survey = self.survey()?;
        self.layout.inodes().for_each(|ino| survey.compare_links(ino));
        self.compare_bitmap(&mut survey)?;
        Ok(survey.report)
    }

    /// Fails if reclaiming them could harm a file that is alive.
    pub(super) fn orphan_inodes(&mut self) -> Result<Vec<Ino>> {
        let mut orphans = Vec::new();
        for ino in self.layout.inodes() {
            let raw = self.slot(ino)?;
            let inode = raw.kind().and_then(|_| Inode::new(&self.layout, ino, raw).ok());
            let Some(inode) = inode else { continue };
            if raw.links == 0 || self.salvage_map(&inode)?.0.exceeds(inode.blocks(&self.layout)) {
                orphans.push(inode);
            }
        }
        if !orphans.is_empty() {
            let mut survey = self.survey()?;
            let is_named = |it: &&Inode| it.raw.links == 0 && survey.tally(it.ino).links > 0;
            if let Some(named) = orphans.iter().find(is_named) {
                return Err(named.corrupt("has a name, but a link count of 0"));
            }
            if survey.tallies.iter().any(|tally| tally.shares_blocks) {
                return Err(Error::corrupt("a block has two owners, so none can be reclaimed"));
            }
        }
        Ok(orphans.iter().map(|inode| inode.ino).collect())
    }

    /// Reads every inode, and then the tree.
    fn survey(&mut self) -> Result<Survey> {
        let mut survey = Survey {
            report: CheckReport::default(),
            tallies: vec![Tally::default(); self.layout.slots as usize],
            owned: vec![0; self.layout.blocks.div_ceil(8) as usize],
        };
        for ino in self.layout.inodes() {
            self.survey_inode(&mut survey, ino)?;
            self.cache.context().host.kill_point();
        }
        let root = survey.tally(ROOT).inode.filter(|root| root.kind == Kind::Directory);
        if root.is_none() {
            survey.problem(Finding::Root);
        }
        survey.tally(ROOT).links = 1;
        let mut pending: Vec<_> = root.map(|root| (root, ROOT)).into_iter().collect();
        while let Some((directory, parent)) = pending.pop() {
            if !survey.tally(directory.ino).shares_blocks {
                let children = self.survey_directory(&mut survey, &directory, parent)?;
                pending.extend(children.into_iter().map(|child| (child, directory.ino)));
            }
            self.cache.context().host.kill_point();
        }
        Ok(survey)
    }

    fn survey_inode(&mut self, survey: &mut Survey, ino: Ino) -> Result<()> {
        let raw = self.slot(ino)?;
        if raw.is_free() {
            return Ok(());
        }
        survey.tally(ino).is_used = true;
        survey.report.used_inodes += 1;
        let inode = match Inode::new(&self.layout, ino, raw) {
            Ok(inode) => inode,
            Err(what) => {
                survey.problem(Finding::Inode(ino, what));
                return Ok(());
            }
        };
        survey.tally(ino).inode = Some(inode);
        let (map, wild) = self.salvage_map(&inode)?;
        if let Some(block) = wild {
            survey.problem(Finding::WildBlock(ino, block));
        } else if let Some(index) = map.first_hole(inode.blocks(&self.layout)) {
            survey.problem(Finding::Hole { ino, index });
        }
        for block in map.owned().map(|block| block.0 as usize) {
            if bitmap::get(&survey.owned, block) {
                survey.tally(ino).shares_blocks = true;
                survey.problem(Finding::SharedBlock(ino, BlockNo(block as u64)));
            } else {
                bitmap::fill(&mut survey.owned, block..block + 1, true);
                survey.report.used_blocks += 1;
            }
        }
        Ok(())
    }

    /// Returns the directories that are first reached through this one.
    fn survey_directory(
        &mut self,
        survey: &mut Survey,
        directory: &Inode,
        parent: Ino,
    ) -> Result<Vec<Inode>> {
        let (own, (map, _)) = (directory.ino, self.salvage_map(directory)?);
        let mut missing = [Some((".", own)), Some(("..", parent))];
        let (mut names, mut children) = (FxHashSet::default(), Vec::new());
        self.scan::<()>(directory, &map, 0, |slot, entry| {
            let Some(ino) = entry.ino() else { return ControlFlow::Continue(()) };
            if let Some(dots) = missing.get_mut(slot).filter(|_| entry.is_dots()) {
                dots.take_if(|(name, wanted)| (name.as_bytes(), *wanted) == (entry.name(), ino));
                return ControlFlow::Continue(());
            }
            if !names.insert(Entry::new(entry.name(), Ino(0)).0) {
                survey.problem(Finding::RepeatedName { directory: own, name: entry.name().into() });
            }
            children.extend(survey.count_name(own, entry, ino));
            ControlFlow::Continue(())
        })?;
        for (name, wanted) in missing.into_iter().flatten() {
            let (name, damage) = (name.into(), EntryDamage::Dots(wanted));
            survey.problem(Finding::Entry { directory: own, name, damage });
        }
        Ok(children)
    }

    /// Reports each stretch of wrong bits once.
    fn compare_bitmap(&mut self, survey: &mut Survey) -> Result<()> {
        let (data, bits) = (self.layout.data(), self.layout.variant.bits_per_block());
        // Where the stretch began, and what the bitmap says about it.
        let mut stretch: Option<(u64, bool)> = None;
        for block in 0..=data.end.0 {
            let mut wrong = None;
            if block < data.end.0 {
                let is_used = block < data.start.0 || bitmap::get(&survey.owned, block as usize);
                wrong = Some(self.is_marked(BlockNo(block))?).filter(|marked| *marked != is_used);
            }
            if let Some((first, is_marked)) = stretch.take_if(|it| Some(it.1) != wrong) {
                let finding = if is_marked { Finding::Leaked } else { Finding::Unmarked };
                survey.problem(finding(first..=block - 1));
            }
            stretch = stretch.or(wrong.map(|is_marked| (block, is_marked)));
            if block.is_multiple_of(bits) {
                self.cache.context().host.kill_point();
            }
        }
        Ok(())
    }
}
