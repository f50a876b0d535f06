//! Reading and changing a file's attributes, extended ones included.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use keelfs_base::Errno;
use keelfs_client::mounts::{self, Last};
use keelfs_client::{Connected, unexpected_reply};
use keelfs_wire::file::{self, Attributes, Node, Reply, Request};

use super::opening::Unlisted;
use crate::error::{explained, has_errno, unless};
use crate::namespace::{ImagePlace, Location, Namespace};
use crate::target::Name;
use crate::{Metadata, Mount, NoFollow, Session, SetTime, Target, Volume};

/// # Attributes
impl Session {
    /// A file's attributes.
    pub fn metadata(&self, target: impl Target) -> io::Result<Metadata> {
        self.metadata_of(target.name())
    }

    /// The inode flags that `lsattr` shows, as Linux's `FS_IOC_GETFLAGS` gives them. `EOPNOTSUPP`
    /// for a file of the host.
    pub fn flags(&self, target: impl Target) -> io::Result<u32> {
        let place = self.locate_flags(target.name())?;
        match place.on_volume(Last::File, |it, at| it.call(Request::GetFlags { at }))? {
            Reply::Length(flags) => Ok(flags as u32),
            _ => Err(unexpected_reply()),
        }
    }

    /// Replaces the [`flags`](Self::flags), as `chattr` does with `FS_IOC_SETFLAGS`.
    pub fn set_flags(&self, target: impl Target, flags: u32) -> io::Result<()> {
        let place = self.locate_flags(target.name())?;
        place.on_volume(Last::File, |it, at| it.call(Request::SetFlags { at, flags })).map(drop)
    }

    fn locate_flags<'a>(&'a self, name: Name<'a>) -> io::Result<ImagePlace<'a>> {
        match self.locate(name)? {
            Location::Image(place) => Ok(place),
            Location::Host(_) => {
                Err(explained(Errno::EOPNOTSUPP, "only the image's files have flags here"))
            }
        }
    }

    pub(super) fn metadata_of(&self, name: Name<'_>) -> io::Result<Metadata> {
        if let Name::File(file) = name {
            return file.metadata();
        }
        let location = self.locate(name)?;
        let Location::Image(place) = &location else { return location.metadata() };
        if !self.has_device_name(place.at.path) {
            let entry = place.with_path(place.at.path, false).metadata()?;
            if !entry.is_symlink() || !place.at.follow {
                return Ok(entry);
            }
        }
        place.metadata().or_else(|error| match self.unlisted(place) {
            Some(Unlisted::Device(device)) => Ok(device),
            Some(Unlisted::Descriptor(fd)) => self.descriptor(fd)?.metadata(),
            None => Err(error),
        })
    }

    /// The attributes of a name itself, even if it is a symbolic link.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.metadata(NoFollow(path))
    }

    /// Whether there is such a file. Any error other than `ENOENT` is returned.
    pub fn exists(&self, target: impl Target) -> io::Result<bool> {
        Ok(unless(Errno::ENOENT, self.metadata(target))?.is_some())
    }

    /// Succeeds if the session may use a file in all the ways that `mask` adds up: 4 to read,
    /// 2 to write, 1 to execute or search.
    pub fn access(&self, target: impl Target, mask: u32) -> io::Result<()> {
        if mask > 0o7 {
            return Err(explained(Errno::EINVAL, "an access mask is a sum of 4, 2 and 1"));
        }
        match self.locate(target.name())?.access(mask as u8) {
            Err(error) if has_errno(&error, Errno::ENOENT) => {
                let device = self.metadata(target)?;
                let shift = if self.connection().caller.is_root() { 6 } else { 0 };
                let granted = device.permissions() >> shift;
                if mask & !granted == 0 { Ok(()) } else { Err(Errno::EACCES.into()) }
            }
            other => other,
        }
    }

    fn set_attributes(&self, target: impl Target, attributes: Attributes) -> io::Result<()> {
        self.locate(target.name())?.set_attributes(attributes)
    }

    /// Sets the low twelve bits of the mode, like `chmod`.
    pub fn set_permissions(&self, target: impl Target, mode: u32) -> io::Result<()> {
        let permissions = Some(mode as u16 & 0o7777);
        self.set_attributes(target, Attributes { permissions, ..Attributes::default() })
    }

    /// Sets the owner, the group or both. Like `chown`, it clears setuid and setgid.
    pub fn set_owner(
        &self,
        target: impl Target,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        self.set_attributes(target, Attributes { uid, gid, ..Attributes::default() })
    }

    /// Cuts a file, or extends it with a hole, like `truncate`.
    pub fn set_len(&self, target: impl Target, len: u64) -> io::Result<()> {
        if let Name::File(file) = target.name() {
            return file.set_len(len);
        }
        self.refuse_image(&self.locate(target.name())?)?;
        self.set_attributes(target, Attributes { size: Some(len), ..Attributes::default() })
    }

    /// Sets the access and modification times, like `utimensat`.
    pub fn set_times(
        &self,
        target: impl Target,
        accessed: SetTime,
        modified: SetTime,
    ) -> io::Result<()> {
        let [accessed, modified] = [accessed, modified].map(|time| match time {
            SetTime::Keep => None,
            SetTime::Now => Some(file::SetTime::Now),
            SetTime::At(time) => Some(file::SetTime::At(time.into())),
        });
        self.set_attributes(target, Attributes { accessed, modified, ..Attributes::default() })
    }

    /// The value of an extended attribute, such as `user.comment`, if the file has it.
    pub fn xattr(
        &self,
        target: impl Target,
        name: impl AsRef<OsStr>,
    ) -> io::Result<Option<Vec<u8>>> {
        self.locate(target.name())?.xattr(name.as_ref())
    }

    /// The names of a file's extended attributes.
    pub fn xattr_names(&self, target: impl Target) -> io::Result<Vec<OsString>> {
        self.locate(target.name())?.xattr_names()
    }

    /// Adds or replaces an extended attribute. An ACL has the format of Linux's system calls.
    pub fn set_xattr(
        &self,
        target: impl Target,
        name: impl AsRef<OsStr>,
        value: impl AsRef<[u8]>,
    ) -> io::Result<()> {
        self.locate(target.name())?.set_xattr(name.as_ref(), value.as_ref())
    }

    /// Removes an extended attribute. `ENODATA` if the file does not have it.
    pub fn remove_xattr(&self, target: impl Target, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.locate(target.name())?.remove_xattr(name.as_ref())
    }

    /// The size and state of the file system that holds a file.
    pub fn volume(&self, target: impl Target) -> io::Result<Volume> {
        self.locate(target.name())?.volume()
    }

    /// The image's volumes in this tree, the root first. See
    /// [`SessionOptions::fstab`](crate::SessionOptions::fstab).
    pub fn mounts(&self) -> io::Result<Vec<Mount>> {
        let root = self.connection();
        root.volumes()
            .map(|own| {
                let partition = root.mounts.get(own.volume).map(|mount| mount.partition);
                Ok(Mount {
                    directory: OsString::from_vec(mounts::path_of(root, own, Node::Root)?).into(),
                    partition: partition.or(root.mounts.root_partition),
                    dev: mounts::device_number(own.volume),
                })
            })
            .collect()
    }
}
