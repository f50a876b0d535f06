//! A check of the whole volume, with its findings as the lines that the protocol carries.

use std::rc::Rc;

use keelfs_base::Result;
use keelfs_ext4::check::{Totals, check};
use keelfs_ext4::redo_marks;
use keelfs_wire::Notice;
use keelfs_wire::file::CheckReport;

use super::Ext;

/// More would not be read, and these fit a reply whatever names they quote.
const LISTED_MAX_PROBLEMS: usize = 200;

impl Ext {
    pub(super) fn check_volume(&mut self) -> Result<CheckReport> {
        let (host, orphans) = (Rc::clone(&self.cache.context().host), self.trusted_orphans());
        let (mut problems, mut omitted) = (Vec::new(), 0);
        if redo_marks::is_marked(&self.superblock()?) {
            problems.push("only a part of a change has been applied".to_owned());
        }
        let Totals { used_blocks, used_inodes, wrong_hints } =
            check(&mut self.reader, orphans, &|| host.kill_point(), &mut |finding| match problems
                .len()
            {
                ..LISTED_MAX_PROBLEMS => problems.push(finding.to_string()),
                _ => omitted += 1,
            })?;
        if let Some((blocks, inodes)) = wrong_hints {
            host.notice(Notice::Warning(format!(
                "the superblock counts {blocks} free blocks and {inodes} free inodes, and there \
                 are {} and {}; these counts are only hints",
                self.layout.blocks - used_blocks,
                u64::from(self.layout.inodes) - used_inodes
            )));
        }
        Ok(CheckReport { problems, omitted, used_inodes, used_blocks })
    }
}
