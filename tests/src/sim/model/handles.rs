//! The model's open files, with their locks and pipes: all that ends with the suite.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use keelfs_base::{Errno, Ino};
use keelfs_wire::file::{ClientId, LockKind, OpenFlags, PIPE_ATOMIC_BYTES, PIPE_BYTES};

use super::{NodeId, Outcome};

type Key = (ClientId, u32);

#[derive(Clone)]
struct Opened {
    node: NodeId,
    /// What the reply said.
    ino: Ino,
    flags: OpenFlags,
    /// Each handle is a lock owner of its own.
    locks: [Option<LockKind>; Handles::LOCKED_BYTES],
}

#[derive(Clone, Default)]
pub struct Handles {
    opened: BTreeMap<Key, Opened>,
    pipes: BTreeMap<NodeId, Rc<Vec<u8>>>,
}

impl Handles {
    /// Locks lie on this many bytes at the start of a file.
    pub const LOCKED_BYTES: usize = 8;

    pub fn open(&mut self, client: ClientId, slot: u32, node: NodeId, flags: OpenFlags) -> Outcome {
        let opened = Opened { node, ino: Ino::default(), flags, locks: Default::default() };
        self.opened.insert((client, slot), opened).map_or(Ok(()), |_| Err(Errno::EBADF))
    }

    pub fn set_ino(&mut self, key: Key, ino: Ino) {
        self.opened.get_mut(&key).unwrap().ino = ino;
    }

    pub fn close(&mut self, key: Key) -> Outcome {
        let node = self.opened.remove(&key).ok_or(Errno::EBADF)?.node;
        if !self.is_open(node, OpenFlags::empty()) {
            self.pipes.remove(&node);
        }
        Ok(())
    }

    pub fn close_all(&mut self, client: ClientId) {
        let keys: Vec<_> = self.opened.keys().copied().filter(|key| key.0 == client).collect();
        keys.into_iter().for_each(|key| self.close(key).unwrap());
    }

    /// The node of a handle that was opened with all of `flags`.
    pub fn node(&self, key: Key, flags: OpenFlags) -> Outcome<NodeId> {
        let opened = self.opened.get(&key).filter(|opened| opened.flags.contains(flags));
        opened.map(|opened| opened.node).ok_or(Errno::EBADF)
    }

    pub fn open_files(&self) -> BTreeMap<Ino, NodeId> {
        self.opened.values().map(|opened| (opened.ino, opened.node)).collect()
    }

    fn is_open(&self, node: NodeId, flags: OpenFlags) -> bool {
        self.opened.values().any(|opened| opened.node == node && opened.flags.contains(flags))
    }

    pub fn conflicts(&self, key: Key, range: Range<usize>, kind: LockKind) -> Outcome<bool> {
        let node = self.node(key, OpenFlags::empty())?;
        let others = self.opened.iter().filter(|(other, it)| **other != key && it.node == node);
        let mut held = others.flat_map(|(_, it)| &it.locks[range.clone()]).flatten();
        Ok(held.any(|held| [*held, kind].contains(&LockKind::Exclusive)))
    }

    pub fn lock(&mut self, key: Key, range: Range<usize>, kind: Option<LockKind>) -> Outcome {
        if kind.map_or(Ok(false), |kind| self.conflicts(key, range.clone(), kind))? {
            return Err(Errno::EAGAIN);
        }
        self.opened.get_mut(&key).ok_or(Errno::EBADF)?.locks[range].fill(kind);
        Ok(())
    }

    pub fn read_pipe(&mut self, node: NodeId, len: usize) -> Outcome<Vec<u8>> {
        let has_writer = self.is_open(node, OpenFlags::WRITE);
        let pipe = Rc::make_mut(self.pipes.entry(node).or_default());
        if pipe.is_empty() && has_writer {
            return Err(Errno::EAGAIN);
        }
        let rest = pipe.split_off(len.min(pipe.len()));
        Ok(std::mem::replace(pipe, rest))
    }

    pub fn write_pipe(&mut self, node: NodeId, bytes: &[u8]) -> Outcome<usize> {
        if !self.is_open(node, OpenFlags::READ) {
            return Err(Errno::EPIPE);
        }
        let pipe = Rc::make_mut(self.pipes.entry(node).or_default());
        let len = bytes.len().min(PIPE_BYTES - pipe.len());
        if len == 0 || len < bytes.len() && bytes.len() <= PIPE_ATOMIC_BYTES {
            return Err(Errno::EAGAIN);
        }
        pipe.extend_from_slice(&bytes[..len]);
        Ok(len)
    }
}
