//! Operations on attributes, ordinary and extended.
//!
//! The gateway acts as root towards fs-server, so the rules that depend on who is asking are
//! the kernel's. What it leaves to us is dropping the setuid and setgid bits.

use keelfs_base::{Errno, Kind, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::file::{Attributes, Node, Request, XATTR_MAX_BYTES, XattrMode};

use crate::gateway::into_stat;
use crate::job::Job;
use crate::kernel::connection::ALL_PAGES;

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITY_NAME: &[u8] = b"security.capability";

impl Job<'_> {
    pub async fn check_access(&self, mask: u8) -> Result<()> {
        let at = self.hold(self.ino).await?.into();
        self.call(Request::Access { at, mask }).await.map(drop)
    }

    pub async fn set_attributes(
        &self,
        mut attributes: Attributes,
        drops_set_id: bool,
    ) -> Result<Stat> {
        let is_empty = attributes == Attributes::default();
        let drops_set_id = drops_set_id || is_empty && self.empty_change_drops_set_id().await?;
        if drops_set_id && attributes.permissions.is_none() {
            attributes.permissions = self.mode_without_set_id().await?;
        }
        // Writing a page back sets the time, so earlier stores into a mapping must come first. With
        // its writeback cache, the kernel sees to that itself.
        let sets_time = attributes.modified.is_some() && attributes.size.is_none();
        if sets_time && !self.config.writeback && self.may_be_mapped(self.ino) {
            self.flush_pages(self.ino, ALL_PAGES).await;
        }
        let node = self.hold(self.ino).await?;
        if !is_empty && let Some(stat) = self.change_behind(node, attributes).await? {
            return Ok(stat);
        }
        let outcome = self.once(Request::SetAttributes { at: node.into(), attributes }).await;
        if is_empty {
            self.inodes.set_lost_capability(self.ino, false);
        }
        let mut stat = into_stat(outcome)?;
        if attributes.size.is_some() && stat.may_be_shrinking() {
            stat = self.stat(self.ino).await.unwrap_or(stat);
        }
        self.known(self.ino)?.refresh(&stat);
        Ok(stat)
    }

    /// An empty change is a `chown` to -1 and -1, which the kernel lets anyone send, or comes
    /// ahead of a write. Anyone's write but root's drops the bits itself. Root's keeps them, and
    /// sends this only if it has just had the file's capabilities removed.
    async fn empty_change_drops_set_id(&self) -> Result<bool> {
        let caller = self.caller.credentials;
        let is_root_s_write = caller.is_root() && self.inodes.has_lost_capability(self.ino);
        if is_root_s_write || !self.known(self.ino)?.may_have_set_id {
            return Ok(false);
        }
        let Stat { kind, owner, .. } = self.stat(self.ino).await?;
        Ok(kind != Kind::Directory && (self.is_privileged() || owner.uid == caller.uid))
    }

    pub async fn drop_set_id(&self) -> Result<()> {
        match self.mode_without_set_id().await? {
            Some(permissions) => self.set_mode(permissions).await,
            None => Ok(()),
        }
    }

    /// Changes a mode where the kernel expects no change, so its copy must be dropped.
    async fn set_mode(&self, permissions: u16) -> Result<()> {
        let attributes = Attributes { permissions: Some(permissions), ..Attributes::default() };
        // Before as well, since a successor would find nothing left to change.
        self.drop_attributes();
        let at = Node::Inode(self.ino).into();
        let stat = into_stat(self.call(Request::SetAttributes { at, attributes }).await)?;
        self.known(self.ino)?.refresh(&stat);
        self.drop_attributes();
        Ok(())
    }

    /// `None` if there is nothing to drop.
    async fn mode_without_set_id(&self) -> Result<Option<u16>> {
        if !self.known(self.ino)?.may_have_set_id {
            return Ok(None);
        }
        let Stat { permissions, owner, .. } = self.stat(self.ino).await?;
        let keeps_setgid =
            permissions & (SETGID | GROUP_EXECUTE) == SETGID && self.may_set_gid(owner.gid);
        let reduced = permissions & !SETUID & if keeps_setgid { !0 } else { !SETGID };
        Ok((reduced != permissions).then_some(reduced))
    }

    fn may_set_gid(&self, gid: u32) -> bool {
        self.is_privileged() || self.caller.is_in_group(gid)
    }

    pub fn is_privileged(&self) -> bool {
        !self.config.enforces_permissions || self.caller.credentials.is_root()
    }

    /// The kernel asks for `security.capability` before it writes to a file or changes its owner.
    pub async fn get_xattr(&self, name: &[u8]) -> Result<Vec<u8>> {
        if name == CAPABILITY_NAME {
            // Another call has begun, so an earlier removal was no part of it.
            self.inodes.set_lost_capability(self.ino, false);
        }
        if !self.known(self.ino)?.may_have_xattrs {
            return Err(Errno::ENODATA.into());
        }
        let at = self.hold(self.ino).await?.into();
        let get = |into| Request::GetXattr { at, name, into };
        Ok(self.fetch(XATTR_MAX_BYTES, get).await?.0.bytes().to_vec())
    }

    pub async fn list_xattrs(&self) -> Result<Vec<u8>> {
        if !self.known(self.ino)?.may_have_xattrs {
            return Ok(Vec::new());
        }
        let at = self.hold(self.ino).await?.into();
        let (names, _) =
            self.fetch(XATTR_MAX_BYTES, |into| Request::ListXattrs { at, into }).await?;
        // The kernel would not let anyone else read these.
        let is_visible =
            |name: &&[u8]| self.caller.credentials.is_root() || !name.starts_with(b"trusted.");
        let names = names.bytes().split_inclusive(|&byte| byte == 0);
        Ok(names.filter(is_visible).flatten().copied().collect())
    }

    pub async fn set_xattr(&self, name: &[u8], value: Span, flags: i32) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        self.await_freed_space().await;
        let at = self.hold(self.ino).await?.into();
        self.once(Request::SetXattr { at, name, value, mode }).await?;
        self.known(self.ino)?.may_have_xattrs = true;
        if name != b"system.posix_acl_access" {
            return Ok(());
        }
        // Setting an ACL sets the mode, under the rule of `chmod`.
        self.drop_attributes();
        if self.known(self.ino)?.may_have_set_id {
            let Stat { permissions, owner, .. } = self.stat(self.ino).await?;
            if permissions & SETGID != 0 && !self.may_set_gid(owner.gid) {
                self.set_mode(permissions & !SETGID).await?;
            }
        }
        Ok(())
    }

    pub async fn remove_xattr(&self, name: &[u8]) -> Result<()> {
        let at = self.hold(self.ino).await?.into();
        self.once(Request::RemoveXattr { at, name }).await?;
        self.inodes.set_lost_capability(self.ino, name == CAPABILITY_NAME);
        Ok(())
    }
}
