//! Operations on attributes, ordinary and extended.
//!
//! The gateway acts as root towards fs-server, so the rules that depend on who is asking are
//! the kernel's. What it leaves to us is dropping the setuid and setgid bits.

use libfs::raw::wire::file::{Attributes, Request, XATTR_MAX_BYTES, XattrMode};
use libfs::raw::wire::{Errno, Ino, Result, Stat};

use crate::caller::Caller;
use crate::gateway::Gateway;

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

impl Gateway {
    pub fn stat(&mut self, ino: Ino) -> Result<Stat> {
        let at = self.hold(ino)?.into();
        let stat = self.link.call_for_stat(Request::Stat { at })?;
        self.known(ino)?.refresh(&stat);
        Ok(stat)
    }

    pub fn check_access(&mut self, ino: Ino, mask: u8) -> Result<()> {
        let at = self.hold(ino)?.into();
        self.link.call(Request::Access { at, mask }).map(drop)
    }

    pub fn set_attributes(
        &mut self,
        caller: Caller,
        ino: Ino,
        mut attributes: Attributes,
        drops_set_id: bool,
    ) -> Result<Stat> {
        // An empty change is all that the kernel sends ahead of a write or an `fallocate` that
        // must drop the bits.
        let is_empty = attributes == Attributes::default() && !caller.credentials.is_root();
        if (drops_set_id || is_empty) && attributes.permissions.is_none() {
            attributes.permissions = self.mode_without_set_id(caller, ino)?;
        }
        let at = self.hold(ino)?.into();
        let stat = self.link.call_for_stat(Request::SetAttributes { at, attributes })?;
        self.known(ino)?.refresh(&stat);
        Ok(stat)
    }

    pub fn drop_set_id(&mut self, caller: Caller, ino: Ino) -> Result<()> {
        match self.mode_without_set_id(caller, ino)? {
            Some(permissions) => self.set_mode(caller, ino, permissions),
            None => Ok(()),
        }
    }

    /// Changes a mode where the kernel expects no change, so its copy must be dropped.
    fn set_mode(&mut self, caller: Caller, ino: Ino, permissions: u16) -> Result<()> {
        let attributes = Attributes { permissions: Some(permissions), ..Attributes::default() };
        self.set_attributes(caller, ino, attributes, false)?;
        self.miscached.inodes.insert(ino);
        Ok(())
    }

    /// `None` if there is nothing to drop.
    fn mode_without_set_id(&mut self, caller: Caller, ino: Ino) -> Result<Option<u16>> {
        if !self.known(ino)?.may_have_set_id {
            return Ok(None);
        }
        let Stat { permissions, owner, .. } = self.stat(ino)?;
        let keeps_setgid = permissions & GROUP_EXECUTE == 0 && self.may_set_gid(caller, owner.gid);
        let reduced = permissions & !SETUID & if keeps_setgid { !0 } else { !SETGID };
        Ok((reduced != permissions).then_some(reduced))
    }

    fn may_set_gid(&self, caller: Caller, gid: u32) -> bool {
        !self.enforces_permissions || caller.credentials.is_root() || caller.is_in_group(gid)
    }

    /// The kernel asks for `security.capability` before it writes to a file or changes its owner.
    pub fn get_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        if !self.known(ino)?.may_have_xattrs {
            return Err(Errno::ENODATA.into());
        }
        let at = self.hold(ino)?.into();
        let get = |into| Request::GetXattr { at, name, into };
        Ok(self.link.fetch(XATTR_MAX_BYTES, get)?.0.to_vec())
    }

    pub fn list_xattrs(&mut self, caller: Caller, ino: Ino) -> Result<Vec<u8>> {
        if !self.known(ino)?.may_have_xattrs {
            return Ok(Vec::new());
        }
        let at = self.hold(ino)?.into();
        let (names, _) =
            self.link.fetch(XATTR_MAX_BYTES, |into| Request::ListXattrs { at, into })?;
        // The kernel would not let anyone else read these.
        let is_visible =
            |name: &&[u8]| caller.credentials.is_root() || !name.starts_with(b"trusted.");
        Ok(names.split_inclusive(|&byte| byte == 0).filter(is_visible).flatten().copied().collect())
    }

    pub fn set_xattr(
        &mut self,
        caller: Caller,
        ino: Ino,
        (name, bytes): (&[u8], &[u8]),
        flags: i32,
    ) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        let at = self.hold(ino)?.into();
        self.known(ino)?.may_have_xattrs = true;
        self.link.call_with(bytes, |value| Request::SetXattr { at, name, value, mode })?;
        // Setting an ACL sets the mode, under the rule of `chmod`.
        if name == b"system.posix_acl_access" && self.known(ino)?.may_have_set_id {
            let Stat { permissions, owner, .. } = self.stat(ino)?;
            if permissions & SETGID != 0 && !self.may_set_gid(caller, owner.gid) {
                self.set_mode(caller, ino, permissions & !SETGID)?;
            }
        }
        Ok(())
    }

    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        let at = self.hold(ino)?.into();
        self.link.call(Request::RemoveXattr { at, name }).map(drop)
    }
}
