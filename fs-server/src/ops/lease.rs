//! Telling the gateway which changes cannot fail, so that it need not wait for them.

use keelfs_base::{Errno, Kind, Result};
use keelfs_wire::file::{Lease, Node};

use super::Call;
use super::access::{SETGID, SETUID, check_unprotected};
use super::attributes::CAPABILITY_NAME;
use crate::acl;

/// Bounds the part of the inode table that one request reads.
const INODES_MAX: u32 = 1024;

impl Call<'_> {
    pub(super) fn lease(&mut self, at: Node, inodes: u32) -> Result<Lease> {
        let stat = self.node(at)?;
        let mut is_plain = matches!(stat.kind, Kind::File | Kind::Directory)
            && stat.permissions & (SETUID | SETGID) == 0
            && stat.links > 0
            && check_unprotected(&stat).is_ok()
            && self.engine.options.epoch.is_none()
            && !self.engine.next.has_stuck_orphans;
        for name in [acl::ACCESS_NAME, acl::DEFAULT_NAME, CAPABILITY_NAME] {
            is_plain = is_plain && self.xattr(&stat, name)?.is_none();
        }
        if !is_plain {
            return Err(Errno::EOPNOTSUPP.into());
        }
        self.engine.begin_change()?;
        Ok(self.engine.volume.lease(stat, inodes.min(INODES_MAX))?.ok_or(Errno::EOPNOTSUPP)?)
    }
}
