//! Gives the entries of an image their metadata.
//!
//! Owners and ACLs that an archive gives only by name wait for the end of the transfer, because
//! /etc/passwd and /etc/group may come anywhere in it.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use keelfs_base::{Credentials, Error, Ino, Kind, Printable, Stat};
use keelfs_client::XATTR_MAX_BYTES;
use keelfs_client::queue::{At, Base, Changes, Operation, Slot};
use nix::errno::Errno;

use super::pipeline::{Pipeline, Purpose};
use crate::accounts::{Accounts, Database};
use crate::acl;
use crate::entry::{ACCESS_ACL, DEFAULT_ACL, LABEL, Metadata, Xattr};
use crate::job::{Named, Result, xattr_failure};
use crate::path::DEPTH_MAX;
use crate::rules::{self, Kept, SET_ID_BITS};

/// Room for about a million entries that wait for their names.
const WAITING_MAX_BYTES: usize = 256 << 20;
/// Above the slots of the cursor and of the writer.
const TRIAL: Slot = Slot(DEPTH_MAX as u32 + 6);

struct Waiting {
    generation: u32,
    is_symlink: bool,
    name: Rc<[u8]>,
    metadata: Metadata,
}

pub struct MetadataWriter {
    caller: Credentials,
    pub root_owned: bool,
    /// By inode.
    waiting: BTreeMap<Ino, Waiting>,
    waiting_bytes: usize,
}

impl MetadataWriter {
    pub fn new(caller: Credentials, root_owned: bool) -> Self {
        Self { caller, root_owned, waiting: BTreeMap::new(), waiting_bytes: 0 }
    }

    pub fn keep(
        &mut self,
        pipeline: &mut Pipeline,
        slot: Slot,
        mut metadata: Metadata,
        is_symlink: bool,
    ) -> Result<()> {
        if self.root_owned {
            metadata.owner = Credentials::default();
            metadata.names.iter_mut().for_each(|names| (names.user, names.group) = (None, None));
        }
        let at = At::itself(slot);
        if metadata.names.is_none() {
            return self.give(pipeline, at, &metadata, is_symlink);
        }
        // Until its owner is known, it must not run as root.
        let permissions = metadata.permissions & !SET_ID_BITS;
        self.give(pipeline, at, &Metadata { permissions, ..metadata.clone() }, is_symlink)?;
        let Ok(stat) = pipeline.stat(at)? else { return Ok(()) };
        let name = pipeline.name.clone();
        self.waiting_bytes += size_of::<Waiting>() + name.len() + metadata.footprint_bytes();
        if self.waiting_bytes > WAITING_MAX_BYTES {
            let cause = "over 256 MiB of entries have owners or ACLs that are given by name";
            return Err(Error::new(Errno::EFBIG, cause)).named(&name);
        }
        let generation = stat.generation;
        self.waiting.insert(stat.ino, Waiting { generation, is_symlink, name, metadata });
        Ok(())
    }

    /// What the source said of a file, if the image has only a part of that so far.
    pub fn awaited(&self, file: &Stat) -> Option<&Metadata> {
        let waiting = self.waiting.get(&file.ino)?;
        (waiting.generation == file.generation).then_some(&waiting.metadata)
    }

    /// A later entry has described this directory anew.
    pub fn forget(&mut self, ino: Ino) {
        self.waiting.remove(&ino);
    }

    /// Looks up the names, in the first of the `systems` that knows each.
    pub fn resolve_names(
        &mut self,
        pipeline: &mut Pipeline,
        systems: &mut [Accounts],
    ) -> Result<()> {
        pipeline.drained()?;
        let lookup = &mut |database, name: &str| {
            systems.iter_mut().find_map(|accounts| accounts.id(database, Path::new("/"), name))
        };
        for (ino, waiting) in std::mem::take(&mut self.waiting) {
            let Waiting { generation, is_symlink, name, mut metadata } = waiting;
            let at = At::itself(Base::Inode(ino));
            // A later entry may have replaced it.
            let Some(now) = pipeline.stat(at)?.ok().filter(|now| now.generation == generation)
            else {
                continue;
            };
            (pipeline.name, metadata.modified) = (name, now.modified);
            let names = *metadata.names.take().unwrap_or_default();
            let Credentials { uid, gid } = &mut metadata.owner;
            for (database, file, name, id) in [
                (Database::Users, "passwd", names.user, uid),
                (Database::Groups, "group", names.group, gid),
            ] {
                let Some(name) = name else { continue };
                if let Some(found) = lookup(database, &name) {
                    *id = found;
                } else {
                    let name = Printable(name.as_bytes());
                    let what = format!("{name:?} is not in the image's /etc/{file}, so 0 is used");
                    pipeline.job.warn_once(&pipeline.name, &what);
                }
            }
            for Xattr { name, value: text } in names.acls {
                match acl::from_text(&text, name == DEFAULT_ACL, lookup) {
                    Ok(value) => value.into_iter().for_each(|it| metadata.set_xattr(&name, it)),
                    Err(failure) => pipeline.fail(failure)?,
                }
            }
            self.give(pipeline, at, &metadata, is_symlink)?;
        }
        Ok(())
    }

    /// The owner, the mode and the times go in one operation.
    fn give(
        &self,
        pipeline: &mut Pipeline,
        at: At<'_>,
        metadata: &Metadata,
        is_symlink: bool,
    ) -> Result<()> {
        let (caller, mut changes) = (self.caller, Changes::default());
        rules::keep(metadata, is_symlink, |kept| {
            match kept {
                Kept::Xattr(xattr) => set_xattr(pipeline, at, xattr, &xattr.name)?,
                Kept::Owner(Credentials { uid, gid }) => {
                    changes.uid = (caller.is_root() || uid == caller.uid).then_some(uid);
                    changes.gid = (caller.is_root() || gid == caller.gid).then_some(gid);
                    return Ok(changes.uid.and(changes.gid).is_some());
                }
                Kept::Permissions(permissions) => changes.permissions = Some(permissions),
                Kept::Times { accessed, modified } => {
                    (changes.accessed, changes.modified) = (Some(accessed), Some(modified));
                    pipeline.send(Purpose::Attributes, Operation::Change { at, changes })?;
                }
            }
            Ok(true)
        })
    }
}

/// Says whether an entry that is no regular file will take its attributes, and reports it if not.
/// Only a regular file can be made without a name, so one stands in for it.
pub fn try_xattrs(
    pipeline: &mut Pipeline,
    directory: Slot,
    metadata: &Metadata,
    kind: Kind,
) -> Result<bool> {
    if metadata.xattrs.is_empty() {
        return Ok(true);
    }
    let is_root = pipeline.drained()?.user().is_root();
    let (failures, at) = (pipeline.job.failures(), At::itself(TRIAL));
    let create =
        Operation::CreateUnnamed { directory: directory.into(), slot: TRIAL, permissions: 0o600 };
    pipeline.send(Purpose::Plain, create)?;
    if let Some(acl) = metadata.xattrs.iter().find(|it| it.name == DEFAULT_ACL && kind.is_dir()) {
        // Both kinds of ACL are valid by the same rules.
        set_xattr(pipeline, at, acl, ACCESS_ACL)?;
        let changes = Changes { permissions: Some(0o600), ..Changes::default() };
        pipeline.send(Purpose::Optional, Operation::Change { at, changes })?;
    }
    remove_xattrs(pipeline, TRIAL, &[ACCESS_ACL])?;
    // An ACL comes last, since it may take the right to set the others.
    let (acls, others): (Vec<_>, Vec<_>) =
        metadata.xattrs.iter().partition(|it| it.name == ACCESS_ACL);
    for xattr in others.into_iter().chain(acls) {
        match &xattr.name[..] {
            ACCESS_ACL | DEFAULT_ACL if kind.is_symlink() => {}
            // Under this name it takes as much room, or a little more.
            DEFAULT_ACL if kind.is_dir() => set_xattr(pipeline, at, xattr, b"user.d")?,
            name if name.starts_with(b"user.") && !kind.is_dir() => {
                if !rules::may_do_without(Errno::EPERM, is_root) {
                    pipeline.fail(xattr_failure(name, Errno::EPERM))?;
                }
            }
            name => set_xattr(pipeline, at, xattr, name)?,
        }
    }
    pipeline.close(TRIAL)?;
    pipeline.drained()?;
    Ok(pipeline.job.failures() == failures)
}

/// Messages give the attribute's own name, whatever it is `stored_as`.
fn set_xattr(
    pipeline: &mut Pipeline,
    at: At<'_>,
    Xattr { name, value }: &Xattr,
    stored_as: &[u8],
) -> Result<()> {
    if !rules::has_namespace(name) {
        let what = format!("attribute {} is left out: ext4 has no such namespace", Printable(name));
        pipeline.job.warn_once(&pipeline.name, &what);
        return Ok(());
    }
    let (buffer, bytes) = pipeline.reserve(value.len())?;
    bytes.copy_from_slice(value);
    let purpose = Purpose::Xattr { name: name.clone() };
    pipeline.submit(purpose, Operation::SetXattr { at, name: stored_as, value: buffer })
}

pub fn remove_xattrs(pipeline: &mut Pipeline, slot: Slot, names: &[&[u8]]) -> Result<()> {
    let at = At::itself(slot);
    names
        .iter()
        .try_for_each(|name| pipeline.send(Purpose::Optional, Operation::RemoveXattr { at, name }))
}

/// Removes every attribute but the label, which belongs to the place.
pub fn clear_xattrs(pipeline: &mut Pipeline, slot: Slot) -> Result<()> {
    let list = |into| Operation::ListXattrs { at: At::itself(slot), into };
    let list = pipeline.drained()?.fetch(XATTR_MAX_BYTES, list).named(&pipeline.name)?;
    let names = list.split(|&byte| byte == 0).filter(|name| !name.is_empty() && *name != LABEL);
    remove_xattrs(pipeline, slot, &names.collect::<Vec<_>>())
}
