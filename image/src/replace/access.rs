//! Carries over from an old file to its replacement who may open it.

use std::ffi::OsStr;
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use keelfs_base::{Errno, Error, Printable, Result, about};
use xattr::FileExt;

use super::OWNER_READ_WRITE;

const POSIX_ACL: &str = "system.posix_acl_access";
const NFS4_ACL: &str = "system.nfs4_acl";
/// They vouch for the old contents. Linux, too, drops or renews them at a write.
const OF_THE_CONTENTS: [&str; 3] = ["security.capability", "security.ima", "security.evm"];

/// An ACL's attribute is a version, and then entries of a tag, permissions and an id.
const ACL_HEADER_BYTES: usize = 4;
const ACL_ENTRY_BYTES: usize = 8;
const TAG_GROUP_OWNER: u8 = 0x04;
const TAG_GROUP: u8 = 0x08;
const TAG_MASK: u8 = 0x10;
const TAG_OTHER: u8 = 0x20;
const TAG_USER_OWNER: u8 = 0x01;

/// Which of the old file's owners the new one has.
#[derive(Clone, Copy)]
pub struct KeptOwners {
    pub user: bool,
    pub group: bool,
}

/// Turns "this file, or this file system, has no such attribute" into `None`.
fn if_any<T>(outcome: io::Result<T>) -> Result<Option<T>> {
    match outcome.map_err(Error::from) {
        Err(error) if matches!(error.errno(), Errno::ENODATA | Errno::EOPNOTSUPP) => Ok(None),
        other => other.map(Some),
    }
}

/// Removes what the directory's default ACL has given a new file.
pub fn remove_acl(file: &File) -> Result<()> {
    match file.get_xattr(POSIX_ACL) {
        Ok(Some(_)) => Ok(file.remove_xattr(POSIX_ACL)?),
        _ => Ok(()),
    }
}

/// All but the ACL, as far as the user may read and set them.
pub fn copy_attributes(old: &Path, new: &File) -> Result<()> {
    let is_copied = |name: &OsStr| {
        !name.as_bytes().starts_with(b"system.") && !OF_THE_CONTENTS.iter().any(|it| name == *it)
    };
    for name in xattr::list(old).into_iter().flatten().filter(|name| is_copied(name)) {
        let Ok(Some(value)) = xattr::get(old, &name) else { continue };
        let Err(error) = new.set_xattr(&name, &value).map_err(Error::from) else { continue };
        let refusals = [Errno::EPERM, Errno::EACCES, Errno::EINVAL, Errno::EOPNOTSUPP];
        if !refusals.contains(&error.errno()) {
            let name = Printable(name.as_bytes());
            return Err(error.about(format_args!("cannot keep its attribute {name}")));
        }
    }
    Ok(())
}

/// Only root can give a file away. A user can give it to a group of theirs.
pub fn copy_owner(old: &Metadata, new: &File) -> Result<KeptOwners> {
    if fchown(new, Some(old.uid()), Some(old.gid())).is_err() {
        let _ = fchown(new, None, Some(old.gid()));
    }
    let now = new.metadata()?;
    Ok(KeptOwners { user: now.uid() == old.uid(), group: now.gid() == old.gid() })
}

/// Copies the ACL and the mode, except that the owner may read and write, and that no set-ID bit
/// is set. Returns the mode without those exceptions.
pub fn copy_mode(old: &Path, new: &File, kept: KeptOwners) -> Result<u32> {
    let cannot = |error| about("cannot keep its ACL", error);
    let mut acl = if_any(xattr::get(old, POSIX_ACL)).map_err(cannot)?.flatten();
    let entries = acl.as_mut().and_then(|acl| acl.get_mut(ACL_HEADER_BYTES..)).unwrap_or_default();
    let mode = narrow(old.metadata()?.mode() & 0o7777, entries.as_chunks_mut().0, kept);
    if let Some(acl) = acl {
        new.set_xattr(POSIX_ACL, &acl).map_err(|error| cannot(error.into()))?;
    }
    set_mode(new, mode & 0o777 | OWNER_READ_WRITE)?;
    // It comes last, since a change of mode rewrites it.
    if let Ok(Some(acl)) = xattr::get(old, NFS4_ACL)
        && kept.group
    {
        new.set_xattr(NFS4_ACL, &acl).map_err(|error| cannot(error.into()))?;
    }
    Ok(mode)
}

/// The widest mode with which `new` lets in nobody but its owner whom `model` shuts out.
pub fn mode_max(model: &Path, new: &File) -> u32 {
    const PRIVATE: u32 = 0o700;
    let (Ok(old), Ok(now)) = (model.metadata(), new.metadata()) else { return PRIVATE };
    let [theirs, ours] =
        [xattr::get_deref(model, POSIX_ACL), new.get_xattr(POSIX_ACL)].map(|acl| {
            let acl = acl.ok().flatten().unwrap_or_default();
            let entries =
                acl.get(ACL_HEADER_BYTES..).unwrap_or_default().as_chunks::<ACL_ENTRY_BYTES>().0;
            let is_beside_mode =
                |it: &&[u8; _]| ![TAG_USER_OWNER, TAG_MASK, TAG_OTHER].contains(&it[0]);
            Vec::from_iter(entries.iter().filter(is_beside_mode).copied())
        });
    if old.gid() == now.gid() && theirs == ours {
        return PRIVATE | old.mode();
    }
    // A user may be in any class of the one file, and in any of the other.
    let for_all =
        theirs.iter().fold(old.mode() >> 3 & old.mode() & 7, |all, it| all & u32::from(it[2]));
    PRIVATE | for_all << 3 | for_all
}

/// A file system without modes shows the same for every file, and is not asked to change it.
pub fn set_mode(file: &File, mode: u32) -> Result<()> {
    if file.metadata()?.mode() & 0o7777 == mode {
        return Ok(());
    }
    let set = file.set_permissions(Permissions::from_mode(mode));
    set.map_err(|error| about("cannot keep its mode", error))
}

/// With another owner or group, users fall into another class. So each class keeps only the
/// permissions that all who may now be in it had before. Returns the mode that goes with `acl`.
fn narrow(mode: u32, acl: &mut [[u8; ACL_ENTRY_BYTES]], kept: KeptOwners) -> u32 {
    let [owner, mut group_class, mut other] = [6, 3, 0].map(|shift| (mode >> shift & 7) as u8);
    let has_mask = acl.iter().any(|entry| entry[0] == TAG_MASK);
    let permissions = |tag| acl.iter().filter(move |it| it[0] == tag).map(|it| it[2]);
    let mut group = permissions(TAG_GROUP_OWNER).next().unwrap_or(group_class);
    if !kept.group {
        let for_strangers = permissions(TAG_GROUP).fold(other, |all, one| all & one);
        other &= group & group_class;
        group &= for_strangers;
    }
    if !has_mask {
        group_class = group;
    }
    if !kept.user {
        group_class &= owner;
        other &= owner;
    }
    // Linux does not look at an ACL whose mask is empty, so those whom it names count as others.
    if has_mask && group_class == 0 && mode & 0o070 != 0 {
        other = 0;
    }
    for entry in acl {
        entry[2] = match entry[0] {
            TAG_USER_OWNER => owner | 6,
            TAG_GROUP_OWNER if has_mask => group,
            TAG_GROUP_OWNER | TAG_MASK => group_class,
            TAG_OTHER => other,
            _ => entry[2],
        };
    }
    // A program must not run as whoever happens to own it now.
    let special = if kept.user && kept.group { mode & 0o7000 } else { mode & 0o1000 };
    special | u32::from(owner) << 6 | u32::from(group_class) << 3 | u32::from(other)
}
