//! Checking a whole volume without changing it.
//!
//! | Pass | Reads | Finds out |
//! |---|---|---|
//! | [`superblock`], [`groups`] | The superblock and the descriptors | Where the tables lie |
//! | [`inodes`], [`fields`], [`xattrs`] | Every inode, block map and attribute block | Who owns each block |
//! | [`directories`] | Every directory block | The names of each inode |
//! | [`links`] | Nothing | Whether link counts are right, and every directory can be reached |
//! | [`groups`] | The bitmaps | Whether they and the counts say the same |
//!
//! A block is followed only by the first owner that claims it, so no damage makes the work or the
//! memory greater than a full volume would.

mod claims;
mod directories;
mod fields;
mod groups;
mod inodes;
mod links;
mod read_ahead;
mod superblock;
mod xattrs;

use std::collections::{BTreeMap, BTreeSet};

use keelfs_base::Ino;

use crate::finding::{Finding, ReadError, Result};
use crate::layout::Layout;
use crate::raw::superblock::Superblock;
use crate::reader::{BlockReader, OrphanRecords, Reader};
pub(crate) use claims::Claims;
pub(crate) use links::InodeState;
use links::{DirectoryInfo, InodeUsage};
use read_ahead::ReadAhead;
use xattrs::Sharing;

/// All zeros if the descriptors are too damaged to go on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub used_blocks: u64,
    pub used_inodes: u64,
    /// The superblock's free blocks and inodes, if they alone are wrong. They are only hints.
    pub wrong_hints: Option<(u64, u64)>,
}

/// What the passes have learnt, from which `repair` works.
pub(crate) struct Usage {
    pub totals: Totals,
    pub claims: Claims,
    pub inodes: InodeUsage,
    pub directories: BTreeMap<Ino, DirectoryInfo>,
    /// Whether every block map was read to its end.
    pub knows_owners: bool,
}

struct Checker<'a, B> {
    reader: &'a mut Reader<B>,
    layout: Layout,
    superblock: Superblock,
    heartbeat: &'a dyn Fn(),
    report: &'a mut dyn FnMut(Finding),
    is_sound: bool,
    claims: Claims,
    inodes: InodeUsage,
    directories: BTreeMap<Ino, DirectoryInfo>,
    read_ahead: ReadAhead,
    sharing: Sharing,
    orphans: BTreeSet<Ino>,
    /// Damage hides some owners of blocks, or some names. Their absence is then no news.
    misses_owners: bool,
    misses_names: bool,
}

/// Reports each finding as it is made, and calls `heartbeat` all along. An error means that the
/// volume could not be read.
pub fn check<B: BlockReader>(
    reader: &mut Reader<B>,
    orphans: OrphanRecords,
    heartbeat: &dyn Fn(),
    report: &mut dyn FnMut(Finding),
) -> keelfs_base::Result<Totals> {
    Ok(survey(reader, orphans, heartbeat, report)?.map(|it| it.totals).unwrap_or_default())
}

/// Like [`check`]. `None` if the descriptors are too damaged to go on.
pub(crate) fn survey<B: BlockReader>(
    reader: &mut Reader<B>,
    orphans: OrphanRecords,
    heartbeat: &dyn Fn(),
    report: &mut dyn FnMut(Finding),
) -> keelfs_base::Result<Option<Usage>> {
    let mut checker = Checker {
        layout: reader.layout.clone(),
        superblock: reader.superblock()?,
        heartbeat,
        report,
        is_sound: true,
        claims: Claims::new(&reader.layout),
        inodes: InodeUsage::new(&reader.layout),
        directories: BTreeMap::new(),
        read_ahead: ReadAhead::default(),
        sharing: Sharing::default(),
        orphans: BTreeSet::new(),
        misses_owners: false,
        misses_names: false,
        reader,
    };
    for flaw in superblock::flaws(&checker.superblock, &checker.layout) {
        checker.problem(Finding::Superblock(flaw));
    }
    if !checker.check_descriptors()? {
        return Ok(None);
    }
    checker.check_inodes(orphans)?;
    checker.check_shared_xattrs();
    checker.check_directories()?;
    checker.check_links();
    let totals = checker.check_bitmaps()?;
    let Checker { claims, inodes, directories, misses_owners, .. } = checker;
    Ok(Some(Usage { totals, claims, inodes, directories, knows_owners: !misses_owners }))
}

impl<B> Checker<'_, B> {
    fn problem(&mut self, finding: Finding) {
        self.is_sound = false;
        (self.report)(finding);
    }

    /// Turns damage into a finding and `None`. Any other failure ends the check.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(ReadError::Damaged(finding)) => self.problem(*finding),
            Err(ReadError::Failed(error)) if error.is_corruption() => {
                self.problem(Finding::OutOfRange(error));
            }
            result => return result.map(Some),
        }
        Ok(None)
    }
}
