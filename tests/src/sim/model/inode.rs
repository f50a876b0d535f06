//! One file of the model, and who may do what to it.

use std::collections::BTreeMap;

use keelfs_base::{Credentials, Errno};

use super::Outcome;
use crate::sim::pages::Pages;

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;
const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const STICKY: u16 = 0o1000;
const GROUP_EXECUTE: u16 = 0o010;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    File(Pages),
    Directory,
    Symlink(String),
    Fifo,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inode {
    pub body: Body,
    pub mode: u16,
    pub owner: Credentials,
    pub xattrs: BTreeMap<String, Pages>,
}

fn permitted_if(is_permitted: bool) -> Outcome {
    if is_permitted { Ok(()) } else { Err(Errno::EPERM) }
}

impl Inode {
    pub fn new(body: Body, mode: u16) -> Self {
        Self { body, mode, owner: Credentials::default(), xattrs: BTreeMap::new() }
    }

    /// What `caller` makes in this directory.
    pub fn child(&self, caller: Credentials, body: Body, mode: u16) -> Self {
        let mut child = Self { owner: caller, ..Self::new(body, mode) };
        let is_setgid = self.mode & SETGID != 0;
        child.owner.gid = if is_setgid { self.owner.gid } else { caller.gid };
        match child.body {
            Body::Directory => child.mode = mode & !(SETUID | SETGID) | self.mode & SETGID,
            Body::Symlink(_) => child.mode = 0o777,
            _ if mode & GROUP_EXECUTE != 0 && !child.is_in_group(caller) => child.mode &= !SETGID,
            _ => {}
        }
        child
    }

    fn is_owned_by(&self, caller: Credentials) -> bool {
        caller.is_root() || caller.uid == self.owner.uid
    }

    fn is_in_group(&self, caller: Credentials) -> bool {
        caller.is_root() || caller.gid == self.owner.gid
    }

    pub fn require(&self, caller: Credentials, wanted: u16) -> Outcome {
        let shift = match caller {
            _ if caller.is_root() => return Ok(()),
            _ if caller.uid == self.owner.uid => 6,
            _ if caller.gid == self.owner.gid => 3,
            _ => 0,
        };
        if self.mode >> shift & wanted == wanted { Ok(()) } else { Err(Errno::EACCES) }
    }

    /// Whether `caller` may take a name of `victim` out of this directory.
    pub fn may_remove(&self, caller: Credentials, victim: &Self) -> Outcome {
        self.require(caller, WRITE | SEARCH)?;
        permitted_if(
            self.mode & STICKY == 0 || self.is_owned_by(caller) || victim.is_owned_by(caller),
        )
    }

    pub fn chmod(&mut self, caller: Credentials, mode: u16) -> Outcome {
        permitted_if(self.is_owned_by(caller))?;
        self.mode = if self.is_in_group(caller) { mode } else { mode & !SETGID };
        Ok(())
    }

    pub fn chown(&mut self, caller: Credentials, owner: Credentials) -> Outcome {
        let stays_own = [self.owner, caller].contains(&owner) && caller.uid == self.owner.uid;
        permitted_if(caller.is_root() || stays_own)?;
        if self.body != Body::Directory {
            self.drop_privileges(caller);
        }
        self.owner = owner;
        Ok(())
    }

    fn drop_privileges(&mut self, caller: Credentials) {
        let keeps_setgid = self.mode & GROUP_EXECUTE == 0 && self.is_in_group(caller);
        self.mode &= !if keeps_setgid { SETUID } else { SETUID | SETGID };
    }

    pub fn set_xattr(&mut self, caller: Credentials, name: &str, value: Option<&[u8]>) -> Outcome {
        permitted_if(match self.body {
            Body::File(_) => true,
            Body::Directory => self.mode & STICKY == 0 || self.is_owned_by(caller),
            _ => false,
        })?;
        self.require(caller, WRITE)?;
        match value {
            Some(value) => drop(self.xattrs.insert(name.to_owned(), Pages::new(value))),
            None => drop(self.xattrs.remove(name).ok_or(Errno::ENODATA)?),
        }
        Ok(())
    }

    pub fn check_fifo(&self) -> Outcome {
        if self.body == Body::Fifo { Ok(()) } else { Err(Errno::EBADF) }
    }

    pub fn contents(&self) -> Outcome<&Pages> {
        match &self.body {
            Body::File(contents) => Ok(contents),
            Body::Directory => Err(Errno::EISDIR),
            _ => Err(Errno::EINVAL),
        }
    }

    /// The contents, for `caller` to change.
    pub fn contents_mut(&mut self, caller: Credentials) -> Outcome<&mut Pages> {
        self.contents()?;
        if !caller.is_root() {
            self.drop_privileges(caller);
        }
        let Body::File(contents) = &mut self.body else { unreachable!() };
        Ok(contents)
    }
}
