//! Who may do what.

use keelfs_base::{Errno, Kind, Result, Stat};
use keelfs_wire::file::Place;

use super::Call;
use crate::acl::{self, Acl, Encoding};

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const EXECUTE: u16 = 1;

pub const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;
pub const GROUP_EXECUTE: u16 = 0o010;

pub fn permitted_if(is_permitted: bool) -> Result<()> {
    if is_permitted { Ok(()) } else { Err(Errno::EPERM.into()) }
}

/// Refuses a change to a file that `chattr` has protected.
pub fn check_unprotected(stat: &Stat) -> Result<()> {
    permitted_if(!stat.immutable && !stat.append_only)
}

impl Call<'_> {
    pub(super) fn access(&mut self, at: Place<'_>, mask: u8) -> Result<()> {
        let (stat, wanted) = (self.resolve(at)?, u16::from(mask));
        if wanted > 0o7 {
            return Err(Errno::EINVAL.into());
        }
        if wanted & WRITE != 0 && matches!(stat.kind, Kind::File | Kind::Directory | Kind::Symlink)
        {
            self.engine.check_writable()?;
        }
        self.require(&stat, wanted)
    }

    #[inline]
    pub(super) fn require(&mut self, stat: &Stat, wanted: u16) -> Result<()> {
        permitted_if(wanted & WRITE == 0 || !stat.immutable)?;
        let grants = |shift: u16| stat.permissions >> shift & wanted == wanted;
        let is_granted = if self.caller.is_root() {
            wanted & EXECUTE == 0 || stat.kind == Kind::Directory || stat.permissions & 0o111 != 0
        } else if self.caller.uid == stat.owner.uid {
            grants(6)
        } else if let Some(acl) = self.acl(stat, acl::ACCESS_NAME)? {
            acl.permits(self.caller, stat.owner.gid, wanted)
        } else {
            grants(if self.caller.gid == stat.owner.gid { 3 } else { 0 })
        };
        if is_granted { Ok(()) } else { Err(Errno::EACCES.into()) }
    }

    pub(super) fn acl(&mut self, stat: &Stat, name: &[u8]) -> Result<Option<Acl>> {
        let acl = self.xattr(stat, name)?.and_then(|value| Acl::decode(&value, Encoding::Linux));
        Ok(acl.filter(|acl| !acl.is_empty()))
    }

    pub(super) fn owns(&self, stat: &Stat) -> bool {
        self.caller.is_root() || self.caller.uid == stat.owner.uid
    }

    /// `permissions` without setgid, unless the caller may give a file of group `gid` that bit.
    pub(super) fn limit_setgid(&self, permissions: u16, gid: u32) -> u16 {
        if self.caller.is_root() || self.caller.gid == gid {
            permissions
        } else {
            permissions & !SETGID
        }
    }

    pub(super) fn may_add_to(&mut self, directory: &Stat) -> Result<()> {
        self.engine.check_writable()?;
        self.require(directory, WRITE | EXECUTE)
    }

    pub(super) fn may_remove(&mut self, directory: &Stat, victim: &Stat) -> Result<()> {
        self.may_add_to(directory)?;
        check_unprotected(directory)?;
        check_unprotected(victim)?;
        permitted_if(
            directory.permissions & STICKY == 0 || self.owns(directory) || self.owns(victim),
        )
    }
}
