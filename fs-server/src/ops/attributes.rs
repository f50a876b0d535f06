//! `truncate`, `chown`, `chmod` and `utimens`, in that order and as one step.

use keelfs_base::{Credentials, Errno, Kind, Result, Stat, Timestamp};
use keelfs_wire::file::{Attributes, Place, Reply, SetTime};

use super::access::{GROUP_EXECUTE, SETGID, SETUID, WRITE, check_unprotected, permitted_if};
use super::data::check_regular;
use super::flags::NO_ATIME;
use super::{Call, Outcome};
use crate::acl::{self, Encoding};
use crate::volume::{Progress, Update};

pub const CAPABILITY_NAME: &[u8] = b"security.capability";

impl Call<'_> {
    pub(super) fn set_attributes(
        &mut self,
        at: Place<'_>,
        attributes: Attributes,
    ) -> Result<Outcome> {
        let Attributes { size, uid, gid, permissions, accessed, modified } = attributes;
        let stat = self.resolve(at)?;
        self.engine.begin_change()?;
        if let Some(size) = size {
            check_regular(&stat)?;
            match at.path {
                [] => self.usable(at.base, WRITE).map(drop)?,
                _ => self.require(&stat, WRITE)?,
            }
            if self.resize(&stat, size)? == Progress::Unfinished {
                return Ok(Outcome::Partial { done_bytes: 0, end: 0 });
            }
        }

        let mut update = Update::default();
        let owner =
            Credentials { uid: uid.unwrap_or(stat.owner.uid), gid: gid.unwrap_or(stat.owner.gid) };
        if uid.is_some() || gid.is_some() {
            check_unprotected(&stat)?;
            let is_own_group = [stat.owner.gid, self.caller.gid].contains(&owner.gid);
            permitted_if(
                self.caller.is_root()
                    || self.owns(&stat) && owner.uid == stat.owner.uid && is_own_group,
            )?;
            if stat.kind != Kind::Directory {
                self.drop_privileges(&stat, true)?;
            }
            update.owner = Some(owner);
        }
        if let Some(permissions) = permissions {
            update.permissions = Some(self.change_mode(&stat, permissions, owner.gid)?);
        }
        if accessed.is_some() || modified.is_some() {
            let is_touch = [accessed, modified].iter().flatten().all(|time| *time == SetTime::Now);
            permitted_if(!stat.immutable && (is_touch || self.owns(&stat) && !stat.append_only))?;
            if !self.owns(&stat) && size.is_none() {
                self.require(&stat, WRITE)?;
            }
            update.accessed = accessed.map(|time| self.stored_time(time)).transpose()?;
            update.modified = modified.map(|time| self.stored_time(time)).transpose()?;
            // When a source was last read says nothing about it, and differs between builds.
            if self.engine.options.epoch.is_some() && accessed.is_some() {
                update.accessed = update.modified.or(update.accessed);
            }
        }
        self.engine.volume.update(stat.ino, update)?;
        self.inode_changed(stat.ino);
        self.engine.volume.stat(stat.ino).map(|stat| Outcome::Reply(Reply::Stat(stat)))
    }

    pub(super) fn mark_accessed(&mut self, at: Place<'_>) -> Result<()> {
        let stat = self.resolve(at)?;
        let is_wanted = self.engine.volume.flags(stat.ino)? & NO_ATIME == 0;
        if !is_wanted || self.engine.check_writable().is_err() {
            return Ok(());
        }
        self.engine.begin_change()?;
        self.inode_changed(stat.ino);
        self.engine.volume.mark_accessed(stat.ino)
    }

    /// Keeps the file's ACL in step, and returns the permissions to store.
    fn change_mode(&mut self, stat: &Stat, permissions: u16, gid: u32) -> Result<u16> {
        if stat.kind == Kind::Symlink {
            return Err(Errno::EOPNOTSUPP.into());
        }
        check_unprotected(stat)?;
        permitted_if(self.owns(stat))?;
        if let Some(mut acl) = self.acl(stat, acl::ACCESS_NAME)? {
            acl.set_mode(permissions);
            self.engine.volume.set_xattr(
                stat.ino,
                acl::ACCESS_NAME,
                Some(&acl.encode(Encoding::Linux)),
            )?;
        }
        Ok(self.limit_setgid(permissions & 0o7777, gid))
    }

    fn stored_time(&self, time: SetTime) -> Result<Timestamp> {
        let now = self.engine.now;
        match time {
            SetTime::Now => Ok(now),
            SetTime::At(time) if time.nanoseconds >= 1_000_000_000 => Err(Errno::EINVAL.into()),
            SetTime::At(time) if self.engine.options.epoch.is_some() => Ok(time.min(now)),
            SetTime::At(time) => Ok(time),
        }
    }

    /// Takes away a file's capabilities and, if `also_mode`, its setuid and setgid.
    #[inline]
    pub(super) fn drop_privileges(&mut self, stat: &Stat, also_mode: bool) -> Result<()> {
        if self.xattr(stat, CAPABILITY_NAME)?.is_some() {
            self.engine.volume.set_xattr(stat.ino, CAPABILITY_NAME, None)?;
        }
        // Without group execute, setgid gives no privilege, and the group's members keep it.
        let kept = match stat.permissions & GROUP_EXECUTE {
            0 => self.limit_setgid(stat.permissions & !SETUID, stat.owner.gid),
            _ => stat.permissions & !(SETUID | SETGID),
        };
        if also_mode && kept != stat.permissions {
            self.engine
                .volume
                .update(stat.ino, Update { permissions: Some(kept), ..Update::default() })?;
        }
        Ok(())
    }
}
