//! Opening files, and making new ones.

use keelfs_base::{DeviceId, Errno, Ino, Kind, Result, Stat};
use keelfs_wire::file::{Content, Creation, Handle, OpenFlags, Place, Reply};

use super::Call;
use super::access::{GROUP_EXECUTE, READ, SETGID, WRITE, permitted_if};
use super::path::{Budget, Leaf, check_path};
use crate::acl::{self, Encoding};
use crate::sessions::OpenFile;
use crate::volume::{LinkChange, NewInode};

/// What hides a lower layer's name in overlayfs. As on Linux, anybody may make one.
pub const WHITEOUT: Content<'static> = Content::CharDevice(DeviceId { major: 0, minor: 0 });

fn check_content(content: Content<'_>) -> Result<()> {
    match content {
        Content::Symlink([]) => Err(Errno::ENOENT.into()),
        Content::Symlink(target) => check_path(target),
        _ => Ok(()),
    }
}

/// Whether an open found its file or made it.
enum Opened {
    Found(Stat),
    Made(Stat),
}

impl Call<'_> {
    pub(super) fn open(
        &mut self,
        at: Place<'_>,
        handle: Handle,
        flags: OpenFlags,
        create: Option<Creation>,
    ) -> Result<Reply> {
        permitted_if(self.caller.is_root() || !flags.contains(OpenFlags::KEEP_SET_ID))?;
        let opened = match create {
            None => Opened::Found(self.resolve(at)?),
            Some(creation) if flags.contains(OpenFlags::UNNAMED) => {
                Opened::Made(self.make_unnamed(at, creation)?)
            }
            Some(_) if flags.contains(OpenFlags::DIRECTORY) => return Err(Errno::EINVAL.into()),
            Some(creation) => {
                let budget = &mut Budget::new();
                let leaf = self.leaf_within(at, budget)?;
                let is_exclusive = flags.contains(OpenFlags::EXCLUSIVE);
                self.find_or_make(leaf, at.follow, is_exclusive, creation, budget)?
            }
        };
        let stat = match opened {
            Opened::Made(stat) => stat,
            Opened::Found(stat) => self.open_existing(stat, flags)?,
        };
        let file = OpenFile { ino: stat.ino, flags };
        self.engine.sessions.open(self.client, handle, file)?;
        if stat.kind == Kind::Fifo && flags.intersects(OpenFlags::READ | OpenFlags::WRITE) {
            return Ok(Reply::Pipe(stat, self.engine.sessions.join_pipe(file)?));
        }
        Ok(Reply::Stat(stat))
    }

    fn find_or_make(
        &mut self,
        leaf: Leaf<'_>,
        follow: bool,
        is_exclusive: bool,
        creation: Creation,
        budget: &mut Budget,
    ) -> Result<Opened> {
        match self.child(&leaf)? {
            _ if leaf.has_trailing_slash && leaf.is_ordinary() => Err(Errno::EISDIR.into()),
            None => self.make_named(&leaf, Content::File, creation).map(Opened::Made),
            Some(_) if is_exclusive => Err(Errno::EEXIST.into()),
            Some(link) if link.kind == Kind::Symlink && follow => {
                let target = self.engine.volume.read_link(link.ino)?;
                let next = self.walk_symlink(leaf.directory, &target, budget)?;
                self.find_or_make(next, follow, is_exclusive, creation, budget)
            }
            Some(found) if found.kind == Kind::Directory => Err(Errno::EISDIR.into()),
            Some(found) => Ok(Opened::Found(found)),
        }
    }

    fn open_existing(&mut self, stat: Stat, flags: OpenFlags) -> Result<Stat> {
        let reads = flags.contains(OpenFlags::READ);
        let truncates = flags.contains(OpenFlags::TRUNCATE) && stat.kind == Kind::File;
        let writes = flags.contains(OpenFlags::WRITE) || truncates;
        match stat.kind {
            Kind::Directory if writes => return Err(Errno::EISDIR.into()),
            Kind::Directory => {}
            _ if flags.contains(OpenFlags::DIRECTORY) => return Err(Errno::ENOTDIR.into()),
            Kind::Symlink if reads || writes => return Err(Errno::ELOOP.into()),
            Kind::Socket if reads || writes => return Err(Errno::ENXIO.into()),
            Kind::File if writes => {
                self.engine.check_writable()?;
                self.engine.volume.check_contents_writable(stat.ino)?;
            }
            _ => {}
        }
        if reads || writes {
            self.require(&stat, if reads { READ } else { 0 } | if writes { WRITE } else { 0 })?;
        }
        permitted_if(
            !(stat.append_only && writes) || flags.contains(OpenFlags::APPEND) && !truncates,
        )?;
        if !truncates {
            return Ok(stat);
        }
        // Only growing can take several steps.
        let _ = self.resize(&stat, 0)?;
        self.engine.volume.stat(stat.ino)
    }

    pub(super) fn make(
        &mut self,
        at: Place<'_>,
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Stat> {
        check_content(content)?;
        let leaf = self.vacant_leaf(at, content == Content::Directory)?;
        self.make_named(&leaf, content, creation)
    }

    pub(super) fn make_over(
        &mut self,
        at: Place<'_>,
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Stat> {
        check_content(content)?;
        let leaf = self.leaf(at)?;
        let victim = self.vacate(&leaf, content == Content::Directory)?;
        let stat = self.make_named(&leaf, content, creation)?;
        victim.map_or(Ok(()), |victim| self.drop_displaced(&leaf, &victim)).map(|()| stat)
    }

    /// A name that does not exist yet.
    pub(super) fn vacant_leaf<'p>(
        &mut self,
        at: Place<'p>,
        is_for_directory: bool,
    ) -> Result<Leaf<'p>> {
        let leaf = self.leaf(at)?;
        match self.child(&leaf)? {
            Some(_) => Err(Errno::EEXIST.into()),
            None if leaf.has_trailing_slash && !is_for_directory => Err(Errno::ENOENT.into()),
            None => Ok(leaf),
        }
    }

    pub(super) fn make_named(
        &mut self,
        leaf: &Leaf<'_>,
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Stat> {
        let ino = self.make_inode(&leaf.directory, content, creation)?;
        let (volume, directory) = (&mut self.engine.volume, leaf.directory.ino);
        volume.add_entry(directory, leaf.name, ino, content.kind())?;
        volume.change_links(ino, LinkChange::AddName)?;
        if content == Content::Directory {
            volume.change_links(directory, LinkChange::AddSubdirectory)?;
        }
        self.entry_changed(directory, leaf.name);
        self.engine.volume.stat(ino)
    }

    fn make_unnamed(&mut self, at: Place<'_>, creation: Creation) -> Result<Stat> {
        let directory = self.resolve(at)?;
        if directory.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        let ino = self.make_inode(&directory, Content::File, creation)?;
        self.engine.volume.set_orphan(ino, true)?;
        self.engine.volume.stat(ino)
    }

    /// A new inode with the owner, mode and ACLs that `directory` gives it.
    fn make_inode(
        &mut self,
        directory: &Stat,
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Ino> {
        self.may_add_to(directory)?;
        let mut owner = creation.owner.unwrap_or(self.caller);
        let is_device = matches!(content, Content::CharDevice(_) | Content::BlockDevice(_))
            && content != WHITEOUT;
        permitted_if(self.caller.is_root() || owner == self.caller && !is_device)?;

        let (is_directory, is_symlink) =
            (content == Content::Directory, content.kind() == Kind::Symlink);
        let mut permissions = creation.permissions & if is_directory { 0o1777 } else { 0o7777 };
        let inherits_group = self.engine.volume.inherits_group();
        if inherits_group {
            owner.gid = directory.owner.gid;
        }
        if directory.permissions & SETGID != 0 {
            owner.gid = directory.owner.gid;
            if is_directory {
                permissions |= if inherits_group { 0 } else { SETGID };
            } else if permissions & GROUP_EXECUTE != 0 {
                permissions = self.limit_setgid(permissions, owner.gid);
            }
        }
        let default = self.acl(directory, acl::DEFAULT_NAME)?.filter(|_| !is_symlink);
        permissions = match &default {
            _ if is_symlink => 0o777,
            Some(default) => permissions & default.mode(permissions),
            None => permissions & !(creation.umask & 0o777),
        };

        self.engine.begin_change()?;
        let volume = &mut self.engine.volume;
        let ino = volume.create(directory.ino, NewInode { content, permissions, owner })?;
        if let Some(mut acl) = default {
            if is_directory {
                volume.set_xattr(ino, acl::DEFAULT_NAME, Some(&acl.encode(Encoding::Linux)))?;
            }
            if acl.is_extended() {
                acl.set_mode(permissions);
                volume.set_xattr(ino, acl::ACCESS_NAME, Some(&acl.encode(Encoding::Linux)))?;
            }
        }
        Ok(ino)
    }
}
