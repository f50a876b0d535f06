//! Extended attributes, and the rules of each namespace.

use keelfs_base::{Errno, Kind, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::file::{Place, XATTR_MAX_BYTES, XattrMode};

use super::Call;
use super::access::{READ, STICKY, WRITE, check_unprotected, permitted_if};
use crate::acl::{self, Acl, Encoding};
use crate::volume::Update;

const NAME_MAX_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Namespace {
    User,
    Trusted,
    Security,
    Acl,
}

fn namespace(name: &[u8]) -> Result<Namespace> {
    if name.is_empty() || name.len() > NAME_MAX_BYTES {
        return Err(Errno::ERANGE.into());
    }
    let (prefix, suffix) = name.split_at(name.iter().position(|byte| *byte == b'.').unwrap_or(0));
    match prefix {
        _ if [acl::ACCESS_NAME, acl::DEFAULT_NAME].contains(&name) => Ok(Namespace::Acl),
        _ if suffix == b"." || name.contains(&0) => Err(Errno::EINVAL.into()),
        b"user" | b"gnu" => Ok(Namespace::User),
        b"trusted" => Ok(Namespace::Trusted),
        b"security" => Ok(Namespace::Security),
        _ => Err(Errno::EOPNOTSUPP.into()),
    }
}

impl Call<'_> {
    fn all_xattrs(&mut self, stat: &Stat) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        if stat.has_xattrs { self.engine.volume.xattrs(stat.ino) } else { Ok(Vec::new()) }
    }

    #[inline]
    pub(super) fn xattr(&mut self, stat: &Stat, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.all_xattrs(stat)?.into_iter().find(|xattr| xattr.0 == name).map(|(_, value)| value))
    }

    fn may_see(&self, name: &[u8]) -> bool {
        self.caller.is_root() || namespace(name) != Ok(Namespace::Trusted)
    }

    pub(super) fn get_xattr(&mut self, at: Place<'_>, name: &[u8], into: Span) -> Result<usize> {
        let stat = self.resolve(at)?;
        if namespace(name)? == Namespace::User {
            self.require(&stat, READ)?;
        }
        let value = self.xattr(&stat, name)?.filter(|_| self.may_see(name));
        self.deliver(&value.ok_or(Errno::ENODATA)?, into)
    }

    pub(super) fn list_xattrs(&mut self, at: Place<'_>, into: Span) -> Result<usize> {
        let stat = self.resolve(at)?;
        let names = self.all_xattrs(&stat)?.into_iter().map(|(name, _)| name);
        let visible = names.filter(|name| self.may_see(name));
        self.deliver(
            &visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<_>>(),
            into,
        )
    }

    pub(super) fn remove_xattr(&mut self, at: Place<'_>, name: &[u8]) -> Result<()> {
        self.set_xattr(at, name, None, XattrMode::Replace)
    }

    pub(super) fn set_xattr(
        &mut self,
        at: Place<'_>,
        name: &[u8],
        value: Option<Span>,
        mode: XattrMode,
    ) -> Result<()> {
        let (namespace, stat) = (namespace(name)?, self.resolve(at)?);
        if value.is_some_and(|value| value.len > XATTR_MAX_BYTES) {
            return Err(Errno::E2BIG.into());
        }
        let value = value.map(|value| self.buffer(value)).transpose()?.map(|value| value.to_vec());
        self.engine.begin_change()?;
        check_unprotected(&stat)?;
        self.inode_changed(stat.ino);
        match namespace {
            Namespace::Acl => return self.set_acl(&stat, name, &value.unwrap_or_default()),
            Namespace::Trusted | Namespace::Security => permitted_if(self.caller.is_root())?,
            Namespace::User => {
                let is_shared = stat.permissions & STICKY != 0 && !self.owns(&stat);
                permitted_if(
                    stat.kind == Kind::File || stat.kind == Kind::Directory && !is_shared,
                )?;
                self.require(&stat, WRITE)?;
            }
        }
        match (mode, self.xattr(&stat, name)?) {
            (XattrMode::Create, Some(_)) => Err(Errno::EEXIST.into()),
            (XattrMode::Replace, None) => Err(Errno::ENODATA.into()),
            _ => self.engine.volume.set_xattr(stat.ino, name, value.as_deref()),
        }
    }

    /// An empty value removes the list.
    fn set_acl(&mut self, stat: &Stat, name: &[u8], value: &[u8]) -> Result<()> {
        let acl = Acl::decode(value, Encoding::Linux).ok_or(Errno::EINVAL)?;
        let is_access = name == acl::ACCESS_NAME;
        if stat.kind == Kind::Symlink {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if !is_access && !acl.is_empty() && stat.kind != Kind::Directory {
            return Err(Errno::EACCES.into());
        }
        permitted_if(self.owns(stat))?;
        if is_access && !acl.is_empty() {
            let permissions = Some(self.limit_setgid(acl.mode(stat.permissions), stat.owner.gid));
            self.engine.volume.update(stat.ino, Update { permissions, ..Update::default() })?;
        }
        let is_needed = if is_access { acl.is_extended() } else { !acl.is_empty() };
        self.engine.volume.set_xattr(stat.ino, name, is_needed.then_some(value))
    }
}
