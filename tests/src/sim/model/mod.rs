//! The reference file system: the simplest thing that says what each operation must do, with
//! errors in the order in which Linux finds them.

mod handles;
mod inode;
mod tree;

use keelfs_base::{Credentials, Errno};
use keelfs_wire::file::{ClientId, OpenFlags};

pub use handles::Handles;
pub use inode::{Body, Inode};
use inode::{READ, WRITE};
pub use tree::{NodeId, Seen, Tree, View};

use super::images::Profile;
use super::ops::{HandleOp, Made, Op};
use super::pages::Pages;

pub type Outcome<T = ()> = Result<T, Errno>;

/// Who does an operation.
#[derive(Clone, Copy, Debug)]
pub struct Actor {
    pub client: ClientId,
    pub caller: Credentials,
}

/// What a reply must say.
#[derive(Debug, PartialEq, Eq)]
pub enum Said {
    Done,
    Bytes(Pages),
    Length(usize),
    Written { len: usize, end: usize },
    Conflict(bool),
}

#[derive(Clone)]
pub struct Model {
    pub profile: &'static Profile,
    pub tree: Tree,
    pub handles: Handles,
}

impl Model {
    /// After an error, the model is to be dropped.
    pub fn apply(&mut self, actor: Actor, op: &Op) -> Outcome<Said> {
        let (tree, caller) = (&mut self.tree, actor.caller);
        match op {
            Op::Open { path, slot, flags, create } => {
                let node = match create {
                    Some(mode) => tree.make(caller, path, Body::File(Pages::default()), *mode)?,
                    None => self.open(caller, path, *flags)?,
                };
                self.handles.open(actor.client, *slot, node, *flags)?;
            }
            Op::Make { path, made, mode } => {
                let body = match made {
                    Made::Directory => Body::Directory,
                    Made::Symlink(target) => Body::Symlink(target.clone()),
                    Made::Fifo => Body::Fifo,
                };
                tree.make(caller, path, body, *mode)?;
            }
            Op::Link { from, to } => tree.link(caller, from, to)?,
            Op::LinkOver { from, to } => tree.link_over(caller, from, to)?,
            Op::Unlink { path } => tree.remove(caller, path, false)?,
            Op::RemoveDir { path } => tree.remove(caller, path, true)?,
            Op::Rename { from, to, mode } => tree.rename(caller, from, to, *mode)?,
            Op::Chmod { path, mode } => {
                tree.inode_mut(tree.find(caller, path)?).chmod(caller, *mode)?;
            }
            Op::Chown { path, owner } => {
                tree.inode_mut(tree.find(caller, path)?).chown(caller, *owner)?;
            }
            Op::On(slot, op) => return self.apply_to_handle(actor, *slot, op),
            Op::DiscardFree if !caller.is_root() => return Err(Errno::EPERM),
            Op::DiscardFree | Op::Sync | Op::StatVolume => {}
        }
        Ok(Said::Done)
    }

    fn open(&mut self, caller: Credentials, path: &str, flags: OpenFlags) -> Outcome<NodeId> {
        let node = self.tree.find(caller, path)?;
        let inode = self.tree.inode(node);
        let bit = |flag, bit| if flags.contains(flag) { bit } else { 0 };
        if inode.body == Body::Directory && flags.contains(OpenFlags::WRITE) {
            return Err(Errno::EISDIR);
        }
        inode.require(caller, bit(OpenFlags::READ, READ) | bit(OpenFlags::WRITE, WRITE))?;
        if flags.contains(OpenFlags::TRUNCATE) && inode.contents().is_ok() {
            self.tree.inode_mut(node).contents_mut(caller)?.resize(0);
            self.tree.set_backed(node, 0..usize::MAX, false);
        }
        Ok(node)
    }

    fn apply_to_handle(&mut self, actor: Actor, slot: u32, op: &HandleOp) -> Outcome<Said> {
        let (handles, key) = (&mut self.handles, (actor.client, slot));
        match op {
            HandleOp::Close => handles.close(key)?,
            HandleOp::Lock { range, kind } => handles.lock(key, range.clone(), *kind)?,
            HandleOp::TestLock { range, kind } => {
                return handles.conflicts(key, range.clone(), *kind).map(Said::Conflict);
            }
            HandleOp::PipeRead { len } => {
                let node = handles.node(key, OpenFlags::READ)?;
                self.tree.inode(node).check_fifo()?;
                return handles.read_pipe(node, *len).map(|bytes| Said::Bytes(Pages::new(&bytes)));
            }
            HandleOp::PipeWrite { bytes } => {
                let node = handles.node(key, OpenFlags::WRITE)?;
                self.tree.inode(node).check_fifo()?;
                return handles.write_pipe(node, &bytes.0).map(Said::Length);
            }
            HandleOp::SetXattr { name, value } => {
                let inode = self.tree.inode_mut(handles.node(key, OpenFlags::empty())?);
                inode.set_xattr(actor.caller, name, value.as_ref().map(|value| &*value.0))?;
            }
            HandleOp::Read { offset, len } => {
                let contents = self.tree.inode(handles.node(key, OpenFlags::READ)?).contents()?;
                return Ok(Said::Bytes(Pages::new(&contents.slice(*offset..offset + len))));
            }
            HandleOp::Truncate { .. } => {
                self.tree.inode(handles.node(key, OpenFlags::empty())?).contents()?;
                return self.change_contents(
                    actor.caller,
                    self.handles.node(key, OpenFlags::WRITE)?,
                    op,
                );
            }
            _ => {
                return self.change_contents(
                    actor.caller,
                    self.handles.node(key, OpenFlags::WRITE)?,
                    op,
                );
            }
        }
        Ok(Said::Done)
    }

    fn change_contents(
        &mut self,
        caller: Credentials,
        node: NodeId,
        op: &HandleOp,
    ) -> Outcome<Said> {
        let contents = self.tree.inode_mut(node).contents_mut(caller)?;
        let (size, block) = (contents.size(), self.profile.block_bytes);
        let (mut said, mut gained, mut lost) = (Said::Done, 0..0, 0..0);
        match op {
            HandleOp::Write { offset, bytes } => {
                let offset = offset.unwrap_or(size);
                let room = self.profile.file_limit_bytes().checked_sub(offset);
                let len = bytes.0.len().min(room.filter(|room| *room > 0).ok_or(Errno::EFBIG)?);
                contents.resize(size.max(offset + len));
                contents.write(offset, &bytes.0[..len]);
                (said, gained) = (Said::Written { len, end: offset + len }, offset..offset + len);
            }
            HandleOp::Truncate { len } => {
                contents.resize(*len);
                lost = if *len <= size { *len..usize::MAX } else { 0..0 };
            }
            HandleOp::Allocate { range, keep_size } => {
                contents.resize(if *keep_size { size } else { size.max(range.end) });
                gained = range.clone();
            }
            HandleOp::Punch { range } => {
                contents.zero(range.clone());
                // A hole that passes the end of the file takes its last block too.
                let slack = if range.end >= size { block } else { 0 };
                lost = range.start..range.end + slack;
            }
            _ => unreachable!(),
        }
        if self.profile.is_xv6() {
            gained = 0..contents.size();
        }
        self.tree.set_backed(node, lost.start.div_ceil(block)..lost.end / block, false);
        self.tree.set_backed(node, gained.start / block..gained.end.div_ceil(block), true);
        Ok(said)
    }
}
