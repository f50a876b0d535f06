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
mod lookahead;
mod xattrs;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::rc::Rc;

use keelfs_base::{Errno, Ino, Result};
use keelfs_ext4::layout::Layout;
use keelfs_wire::Host;
use keelfs_wire::file::CheckReport;

use super::Ext;
use claims::Claims;
use links::{Census, Lineage};
use lookahead::Lookahead;
use xattrs::Sharing;

/// More would not be read, and these fit a reply whatever names they quote.
const LISTED_MAX_PROBLEMS: usize = 200;

struct Checker<'a> {
    ext: &'a mut Ext,
    layout: Layout,
    host: Rc<dyn Host>,
    report: CheckReport,
    claims: Claims,
    census: Census,
    directories: BTreeMap<Ino, Lineage>,
    lookahead: Lookahead,
    sharing: Sharing,
    orphans: BTreeSet<Ino>,
    /// Damage hides some owners of blocks, or some names. Their absence is then no news.
    misses_owners: bool,
    misses_names: bool,
}

impl Ext {
    pub(super) fn check_volume(&mut self) -> Result<CheckReport> {
        let mut checker = Checker {
            layout: self.layout.clone(),
            host: Rc::clone(&self.cache.context().host),
            report: CheckReport::default(),
            claims: Claims::new(&self.layout),
            census: Census::new(&self.layout),
            directories: BTreeMap::new(),
            lookahead: Lookahead::default(),
            sharing: Sharing::default(),
            orphans: BTreeSet::new(),
            misses_owners: false,
            misses_names: false,
            ext: self,
        };
        if checker.check_descriptors()? {
            checker.check_inodes()?;
            checker.check_shared_xattrs();
            checker.check_directories()?;
            checker.check_links();
            checker.check_bitmaps()?;
        }
        Ok(checker.report)
    }
}

impl Checker<'_> {
    fn problem(&mut self, what: impl Display) {
        if self.report.problems.len() < LISTED_MAX_PROBLEMS {
            self.report.problems.push(what.to_string());
        } else {
            self.report.omitted += 1;
        }
    }

    /// Turns damage into a problem and `None`. Any other failure ends the check.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if matches!(error.errno(), Errno::EUCLEAN | Errno::EOPNOTSUPP) => {
                let cause = error.to_string();
                self.problem(cause.strip_prefix("the image is corrupt: ").unwrap_or(&cause));
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}
