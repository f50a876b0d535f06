//! Checking a whole volume without changing it.
//!
//! | Pass | Reads | Finds out |
//! |---|---|---|
//! | [`groups`] | The descriptors | Where the tables lie |
//! | [`inodes`], [`xattrs`] | Every inode, block map and attribute block | Who owns each block |
//! | [`directories`] | Every directory block | The names of each inode |
//! | [`links`] | Nothing | Whether link counts are right, and every directory can be reached |
//! | [`groups`] | The bitmaps | Whether they and the counts say the same |
//!
//! A block is followed only by the first owner that claims it, so no damage makes the work or the
//! memory greater than a full volume would.

mod claims;
mod directories;
mod groups;
mod inodes;
mod links;
mod read_ahead;
mod xattrs;

use std::collections::{BTreeMap, BTreeSet};

use keelfs_base::Ino;

use crate::finding::{Finding, ReadError, Result};
use crate::layout::Layout;
use crate::reader::{BlockReader, OrphanRecords, Reader};
use claims::Claims;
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

struct Checker<'a, B> {
    reader: &'a mut Reader<B>,
    layout: Layout,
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
    let mut checker = Checker {
        layout: reader.layout.clone(),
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
    if !checker.check_descriptors()? {
        return Ok(Totals::default());
    }
    checker.check_inodes(orphans)?;
    checker.check_shared_xattrs();
    checker.check_directories()?;
    checker.check_links();
    Ok(checker.check_bitmaps()?)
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
