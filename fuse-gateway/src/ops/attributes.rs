//! Operations on attributes, ordinary and extended.
//!
//! The gateway acts as root towards fs-server, so the rules that depend on who is asking are
//! the kernel's. What it leaves to us is dropping the setuid and setgid bits.

use keelfs_base::{Errno, Kind, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::file::{Attributes, Node, Request, XATTR_MAX_BYTES, XattrMode};

use crate::gateway::into_stat;
use crate::job::Job;

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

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
        let drops_set_id = drops_set_id
            || attributes == Attributes::default() && self.empty_change_drops_set_id().await?;
        if drops_set_id && attributes.permissions.is_none() {
            attributes.permissions = self.mode_without_set_id().await?;
        }
        let at = self.hold(self.ino).await?.into();
        let stat = into_stat(self.once(Request::SetAttributes { at, attributes }).await)?;
        self.known(self.ino)?.refresh(&stat);
        Ok(stat)
    }

    /// An empty change is a `chown` to -1 and -1, which the kernel lets anyone send, or comes
    /// ahead of a write. Root's write keeps the bits, and anyone else's drops them itself.
    async fn empty_change_drops_set_id(&self) -> Result<bool> {
        let caller = self.caller.credentials;
        if caller.is_root() || !self.known(self.ino)?.may_have_set_id {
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
        self.once(Request::RemoveXattr { at, name }).await.map(drop)
    }
}
