//! The kernel's end of the FUSE device: its queues of requests and of forgotten inodes, and the
//! notifications that it takes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::IoSlice;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::Errno;
use keelfs_fuse_gateway::MountConfig;
use keelfs_fuse_gateway::testing::Connection;
use keelfs_fuse_gateway::testing::abi::{
    INTERRUPTION, InHeader, OutHeader, RESENT, TransferIn, WRITE_IS_FROM_CACHE, notify, opcode,
};
use keelfs_wire::file::{BlockingPolicy, Envelope};
use keelfs_wire::{Ring, Ticket};
use zerocopy::{FromBytes, IntoBytes};

use super::cache::{Cache, Inode};
use crate::sim::Tally;
use crate::sim::task::{Pause, block_until, pause};

/// Linux lets no more requests pass a `FORGET` that waits.
const PASSES_MAX: u32 = 8;
const CHANGES: [u32; 5] =
    [opcode::CREATE, opcode::UNLINK, opcode::MKDIR, opcode::SETATTR, opcode::WRITE];

/// What a reply does to the kernel's state. It happens in the instant of the reply.
type OnReply = Box<dyn FnOnce(&Cache, Result<&[u8], Errno>)>;

struct Request {
    header: InHeader,
    body: Vec<u8>,
    on_reply: OnReply,
}

pub struct Kernel {
    pub config: MountConfig,
    pub cache: Cache,
    pub tally: RefCell<Tally>,
    /// The gateway's ring for calls, only to see what it writes behind.
    calls: Ring,
    pending: RefCell<VecDeque<Request>>,
    /// Those that a gateway has read, by their number as it was delivered.
    processing: RefCell<BTreeMap<u64, Request>>,
    last_unique: Cell<u64>,
    passes: Cell<u32>,
    rng: RefCell<Rng>,
}

pub fn parse<T: FromBytes>(bytes: &[u8]) -> (T, &[u8]) {
    T::read_from_prefix(bytes).unwrap_or_else(|_| panic!("a message is too short"))
}

impl Kernel {
    pub fn new(config: MountConfig, calls: Ring, rng: Rng) -> Self {
        let (tally, pending, processing, last_unique, passes) = Default::default();
        let (cache, rng) = (Cache::new(config.writeback), RefCell::new(rng));
        Self { config, cache, tally, calls, pending, processing, last_unique, passes, rng }
    }

    /// Queues a request, and returns its number.
    pub fn submit(
        &self,
        opcode: u32,
        inode: &Rc<Inode>,
        body: &[&[u8]],
        on_reply: impl FnOnce(&Cache, Result<&[u8], Errno>) + 'static,
    ) -> u64 {
        self.last_unique.update(|unique| unique + 2);
        let (unique, body, held) = (self.last_unique.get(), body.concat(), inode.clone());
        let header = InHeader { opcode, unique, node: inode.node, ..InHeader::default() };
        let on_reply: OnReply = Box::new(move |cache, reply| {
            on_reply(cache, reply);
            drop(held);
        });
        self.pending.borrow_mut().push_back(Request { header, body, on_reply });
        self.tally.borrow_mut().operations += 1;
        unique
    }

    /// Whether a dead gateway has had the request, and no successor has read it yet.
    pub fn waits_to_be_resent(&self, unique: u64) -> bool {
        self.pending.borrow().iter().any(|it| it.header.unique == unique | RESENT)
    }

    /// What a fatal signal does to such a request.
    pub fn withdraw(&self, unique: u64) {
        self.pending.borrow_mut().retain(|it| it.header.unique != unique | RESENT);
        self.tally.borrow_mut().client_deaths += 1;
    }

    pub fn has_message(&self) -> bool {
        !self.pending.borrow().is_empty() || self.cache.has_forgets()
    }

    pub fn is_quiet(&self) -> bool {
        !self.has_message() && self.processing.borrow().is_empty()
    }

    /// Passes the dirty bytes on in their order, and waits until the last have been written.
    pub fn write_back(&self, inode: &Rc<Inode>) {
        loop {
            block_until(|| !inode.is_writing_back.get());
            let Some((file, offset, bytes)) = inode.dirty.borrow_mut().pop_front() else { return };
            let (len, how, written) = (bytes.len() as u32, WRITE_IS_FROM_CACHE, inode.clone());
            let asked = TransferIn { file, offset, len, how, ..TransferIn::default() };
            inode.is_writing_back.set(true);
            self.submit(opcode::WRITE, inode, &[asked.as_bytes(), &bytes], move |_, reply| {
                assert_eq!(reply.map(|it| parse::<u32>(it).0), Ok(len), "a page was lost");
                written.is_writing_back.set(false);
            });
        }
    }

    fn next_message(&self) -> Option<(InHeader, Vec<u8>)> {
        let may_pass = self.passes.get() < PASSES_MAX && self.rng.borrow_mut().u32(..4) > 0;
        let mut pending = self.pending.borrow_mut();
        if self.cache.has_forgets() && (pending.is_empty() || !may_pass) {
            self.passes.set(0);
            return Some(match self.cache.take_forgets()[..] {
                [[node, lookups]] => (
                    InHeader { opcode: opcode::FORGET, node, ..InHeader::default() },
                    lookups.as_bytes().to_vec(),
                ),
                ref all => (
                    InHeader { opcode: opcode::BATCH_FORGET, ..InHeader::default() },
                    [[all.len() as u32, 0].as_bytes(), all.as_bytes()].concat(),
                ),
            });
        }
        let request = pending.pop_front()?;
        self.passes.update(|passes| passes + u32::from(self.cache.has_forgets()));
        self.tally.borrow_mut().resent_requests += u64::from(request.header.unique & RESENT != 0);
        let message = (request.header, request.body.clone());
        self.processing.borrow_mut().insert(request.header.unique, request);
        Some(message)
    }

    fn is_last_call_behind(&self) -> bool {
        let (last, scratch) = (Ticket(self.calls.submitted().0.wrapping_sub(1)), &mut Vec::new());
        let read = self.calls.request_and_rest::<Envelope, BlockingPolicy>(last, scratch);
        !self.calls.is_drained() && matches!(read, Ok((_, Some(BlockingPolicy::WriteBehind(_)))))
    }

    fn take_reply(&self, header: OutHeader, body: &[u8]) -> nix::Result<()> {
        let unique = header.unique & !INTERRUPTION;
        if unique != header.unique {
            return self.processing.borrow().get(&unique).map(drop).ok_or(Errno::ENOENT);
        }
        let request = self.processing.borrow_mut().remove(&unique);
        let is_change = |it: &Request| CHANGES.contains(&it.header.opcode);
        if request.as_ref().is_some_and(is_change) && self.is_last_call_behind() {
            self.tally.borrow_mut().written_behind += 1;
        }
        let reply = if header.error == 0 { Ok(body) } else { Err(Errno::from_raw(-header.error)) };
        (request.expect("a reply answers no request").on_reply)(&self.cache, reply);
        Ok(())
    }

    fn take_notification(&self, kind: i32, body: &[u8]) -> nix::Result<()> {
        if kind == notify::RESEND {
            let mut again = Vec::from_iter(self.processing.take().into_values());
            // Linux takes them from a hash table.
            self.rng.borrow_mut().shuffle(&mut again);
            for mut request in again {
                request.header.unique |= RESENT;
                self.pending.borrow_mut().push_front(request);
            }
            return Ok(());
        }
        let (node, rest) = parse::<u64>(body);
        let inode = self.cache.inode(node).ok_or(Errno::ENOENT)?;
        match kind {
            notify::STALE_INODE => {
                self.cache.invalidate_attributes(&inode);
                if parse::<i64>(rest).0 >= 0 {
                    self.write_back(&inode);
                }
            }
            notify::STALE_NAME => {
                let ([len, is_suspect], name) = parse::<[u32; 2]>(rest);
                let _lock = inode.lock();
                self.cache.invalidate_name(&inode, &name[..len as usize], is_suspect != 0);
            }
            // Clean pages are not modelled: every read goes to the gateway.
            notify::STORE => {}
            _ => panic!("an unknown notification, {kind}"),
        }
        Ok(())
    }
}

/// A gateway can die before each system call and after it.
impl Connection for Kernel {
    fn read(&self, into: &mut [u8]) -> nix::Result<usize> {
        pause(Pause::Preempted);
        let (header, body) = self.next_message().ok_or(Errno::EAGAIN)?;
        let len = size_of::<InHeader>() + body.len();
        let header = InHeader { len: len as u32, ..header };
        into[..len].copy_from_slice(&[header.as_bytes(), &body].concat());
        pause(Pause::Preempted);
        Ok(len)
    }

    fn write(&self, message: &[IoSlice<'_>]) -> nix::Result<()> {
        pause(Pause::Preempted);
        let message = Vec::from_iter(message.iter().map(|part| &part[..])).concat();
        let (header, body) = parse::<OutHeader>(&message);
        let outcome = match header.unique {
            0 => self.take_notification(header.error, body),
            _ => self.take_reply(header, body),
        };
        pause(Pause::Preempted);
        outcome
    }
}
