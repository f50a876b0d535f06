//! What a client does at random, and how it dies.

use std::ops::Range;

use fastrand::Rng;
use keelfs_base::Credentials;
use keelfs_wire::file::{LockKind, OpenFlags, RenameMode};

use super::client::Client;
use super::images::{Profile, RESERVED};
use super::machine::Machine;
use super::model::{Actor, Body, Handles};
use super::ops::{Bytes, HandleOp, Made, Op, SLOTS};
use super::referee::SharedReferee;

const JOURNAL_MAGIC: [u8; 4] = [0xc0, 0x3b, 0x39, 0x98];
const ROOT: Credentials = Credentials { uid: 0, gid: 0 };
/// Two of the users share a group.
const CALLERS: [Credentials; 6] = [
    ROOT,
    ROOT,
    ROOT,
    Credentials { uid: 1000, gid: 100 },
    Credentials { uid: 1001, gid: 100 },
    Credentials { uid: 70_000, gid: 70_000 },
];
const MODES: [u16; 10] = [0o777, 0o777, 0o777, 0o6777, 0o2767, 0o1777, 0o3770, 0o755, 0o700, 0o466];
const XATTR_NAMES: [&str; 4] = ["user.a", "user.b", "user.c", "user.d"];
/// With this much room, no client's `fallocate` can run out while the others work.
const ENDLESS_BLOCKS: u64 = 6000;

pub struct Generator {
    pub rng: Rng,
    pub profile: &'static Profile,
    pub referee: SharedReferee,
    /// One operation in this many is a sync.
    pub operations_per_sync: u32,
    pub has_read_errors: bool,
}

impl Generator {
    /// Works as one client after another, until about `operations` are done.
    pub fn work(mut self, machine: &Machine, operations: usize) {
        let mut done = 0;
        while done < operations {
            let caller = if self.profile.is_xv6() { ROOT } else { self.pick(&CALLERS) };
            let mut client = Client::new(machine, self.referee.clone(), caller);
            client.nonblocking = self.rng.bool().then(|| self.rng.fork());
            let end = operations.min(done + self.rng.usize(10..100));
            while done < end {
                let batch = match done {
                    0 if self.profile.is_full() => self.work_in_reserved_space(),
                    _ => self.batch(client.actor),
                };
                done += batch.len().min(8);
                for part in batch
                    .chunk_by(|a, b| !self.is_risky(a) && !self.is_risky(b))
                    .collect::<Vec<_>>()
                {
                    match part {
                        [op] if self.is_risky(op) => client.perform_alone(op),
                        _ => client.perform(part),
                    }
                }
            }
            if self.rng.u32(..8) == 0 {
                client.audit();
            }
            self.die(client);
        }
    }

    fn is_risky(&self, op: &Op) -> bool {
        op.can_fail_halfway()
            && (self.has_read_errors || !self.referee.borrow().room.has(ENDLESS_BLOCKS))
    }

    fn die(&mut self, client: Client) {
        let takes_server = self.rng.bool();
        let mut batch = self.batch(client.actor);
        self.add_some(client.actor, &mut batch);
        // No look at the volume can tell what became of a pipe's bytes.
        let is_pipe = |op: &Op| {
            matches!(op, Op::On(_, HandleOp::PipeRead { .. } | HandleOp::PipeWrite { .. }))
        };
        batch.retain(|op| !(self.is_risky(op) || takes_server && is_pipe(op)));
        batch.truncate(16);
        let scale = 4 << self.rng.u32(..6);
        client.die(&batch, self.rng.u32(..scale), takes_server);
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Few names, so that clients collide, and long ones, so that directories split.
    fn new_path(&mut self) -> String {
        let tree = self.referee.borrow().model.tree.clone();
        let mut directories = tree.paths();
        directories
            .retain(|(path, node)| tree.is_directory(*node) && path.matches('/').count() < 3);
        let parent = directories.get(self.rng.usize(..directories.len() + 2));
        let number = self.rng.usize(..16);
        let len = if self.profile.is_xv6() { number % 14 } else { [0, 240][number % 2] };
        format!("{}/{number:x}{}", parent.map_or("", |(path, _)| path), "n".repeat(len))
    }

    /// Mostly one that exists, and whose file is `wanted`.
    fn path(&mut self, wanted: fn(&Body) -> bool) -> String {
        let (tree, is_picky) = (self.referee.borrow().model.tree.clone(), self.rng.u32(..8) > 0);
        let mut paths = tree.paths();
        paths.retain(|(path, node)| {
            let body = &tree.inode(*node).body;
            !matches!(body, Body::Symlink(_)) && path.len() < 2000 && (!is_picky || wanted(body))
        });
        match self.rng.choice(paths) {
            Some((path, _)) if self.rng.u32(..12) > 0 => path,
            _ => self.new_path(),
        }
    }

    fn size(&mut self, max: usize) -> usize {
        let scale = max >> self.rng.u32(..8);
        let size = self.rng.usize(..=scale);
        if self.rng.bool() { size & !1023 } else { size }
    }

    fn bytes(&mut self, len: usize) -> Bytes {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        if self.rng.u32(..4) == 0 {
            // Blocks that start like this must be escaped in the journal.
            bytes
                .chunks_exact_mut(1024)
                .for_each(|block| block[..4].copy_from_slice(&JOURNAL_MAGIC));
        }
        Bytes(bytes.into())
    }

    fn mode(&mut self, on_xv6: u16) -> u16 {
        if self.profile.is_xv6() { on_xv6 } else { self.pick(&MODES) }
    }

    /// Operations to submit together. Each is chosen before any has had its effect.
    fn batch(&mut self, actor: Actor) -> Vec<Op> {
        let mut ops = Vec::new();
        for _ in 0..self.pick(&[1, 1, 1, 2, 4, 8]) {
            self.add_some(actor, &mut ops);
        }
        ops
    }

    fn add_some(&mut self, actor: Actor, ops: &mut Vec<Op>) {
        let (any, is_ext) = (|_: &Body| true, !self.profile.is_xv6());
        let is_directory = |body: &Body| *body == Body::Directory;
        let slot = self.rng.u32(..SLOTS);
        if self.rng.u32(..self.operations_per_sync) == 0 {
            return ops.push(Op::Sync);
        }
        let op = match self.rng.u32(..130) {
            0..20 => return self.add_open(actor, slot, ops),
            20..22 => Op::On(slot, HandleOp::Close),
            22..25 => Op::Link { from: self.path(any), to: self.new_path() },
            25..34 => Op::Unlink { path: self.path(|body| *body != Body::Directory) },
            34..38 => {
                let mode = self.pick(&[RenameMode::Replace, RenameMode::NoReplace]);
                Op::Rename { from: self.path(any), to: self.new_path(), mode }
            }
            38..42 => {
                let mode = self.pick(&[RenameMode::Replace, RenameMode::Exchange]);
                Op::Rename { from: self.path(any), to: self.path(any), mode }
            }
            42..46 => {
                Op::Make { path: self.new_path(), made: Made::Directory, mode: self.mode(0o755) }
            }
            46..49 => Op::RemoveDir { path: self.path(is_directory) },
            49..53 if is_ext => Op::Chmod { path: self.path(any), mode: self.mode(0) },
            53..55 if is_ext => Op::Chown { path: self.path(any), owner: self.pick(&CALLERS) },
            55 if is_ext => {
                let made = Made::Symlink("t".repeat(1 + self.size(200)));
                Op::Make { path: format!("/link{slot}"), made, mode: 0 }
            }
            56 if is_ext => Op::Unlink { path: format!("/link{slot}") },
            57..59 if is_ext => Op::Make { path: self.new_path(), made: Made::Fifo, mode: 0o666 },
            59..61 => Op::LinkOver { from: self.path(any), to: self.path(any) },
            61 if is_ext && self.profile.is_nearly_full() => Op::DiscardFree,
            _ => return self.add_on_handle(actor, slot, ops),
        };
        ops.push(op);
    }

    fn add_open(&mut self, actor: Actor, slot: u32, ops: &mut Vec<Op>) {
        let (read, write) = (OpenFlags::READ, OpenFlags::WRITE);
        let both = read | write;
        let opens_it = |op: &Op| matches!(op, Op::Open { slot: other, .. } if *other == slot);
        if self.body(actor, slot).is_some() || ops.iter().any(opens_it) {
            ops.push(Op::On(slot, HandleOp::Close));
        }
        ops.push(if self.rng.bool() {
            Op::Open { path: self.new_path(), slot, flags: both, create: Some(self.mode(0o644)) }
        } else {
            let flags =
                self.pick(&[both, both, both, both, both, read, write | OpenFlags::TRUNCATE]);
            Op::Open { path: self.path(|body| *body != Body::Directory), slot, flags, create: None }
        });
    }

    fn body(&self, actor: Actor, slot: u32) -> Option<Body> {
        let model = &self.referee.borrow().model;
        let node = model.handles.node((actor.client, slot), OpenFlags::empty()).ok()?;
        Some(model.tree.inode(node).body.clone())
    }

    fn add_on_handle(&mut self, actor: Actor, slot: u32, ops: &mut Vec<Op>) {
        let body = self.body(actor, slot);
        if body.is_none() {
            // As a pipelining client does, it uses the handle without waiting for the open.
            self.add_open(actor, slot, ops);
        }
        let size = if let Some(Body::File(contents)) = &body { contents.size() } else { 0 };
        let (write_max, is_ext) = (self.profile.write_max_bytes, !self.profile.is_xv6());
        let offset_max = self.profile.file_max_bytes - write_max;
        // Often within the file, where earlier operations have left their extents.
        let offset = if self.rng.bool() {
            self.size(offset_max)
        } else {
            self.rng.usize(..=size.min(offset_max))
        };
        let len = 1 + self.size(write_max - 1);
        let op = match self.rng.u32(..80) {
            0..7 => {
                let kinds = [None, Some(LockKind::Shared), Some(LockKind::Exclusive)];
                HandleOp::Lock { range: self.lock_range(), kind: self.pick(&kinds) }
            }
            7..10 => {
                let kind = self.pick(&[LockKind::Shared, LockKind::Exclusive]);
                HandleOp::TestLock { range: self.lock_range(), kind }
            }
            10..41 if body == Some(Body::Fifo) => HandleOp::PipeRead { len },
            41.. if body == Some(Body::Fifo) => HandleOp::PipeWrite { bytes: self.bytes(len) },
            10..18 => HandleOp::Truncate { len: offset },
            18..25 => HandleOp::Read { offset, len: 48 << 10 },
            25..33 if is_ext => {
                let (name, len) = (self.pick(&XATTR_NAMES), self.pick(&[0, 24, 28, 60, 400, 880]));
                HandleOp::SetXattr { name, value: (self.rng.u32(..3) > 0).then(|| self.bytes(len)) }
            }
            33..39 if self.profile.has_extents() => {
                let len = len * self.rng.usize(1..4);
                HandleOp::Allocate {
                    range: offset..offset + len,
                    keep_size: self.rng.u32(..3) == 0 && self.may_pass_end(),
                }
            }
            39..45 if is_ext => HandleOp::Punch { range: offset..offset + len },
            45..47 if is_ext => return self.add_scattered_writes(slot, offset, ops),
            47..50 if self.profile.has_extents() && self.profile.is_nearly_full() => {
                return self.add_work_when_full(slot, offset, ops);
            }
            50..57 if size < offset_max => HandleOp::Write { offset: None, bytes: self.bytes(len) },
            57 if self.profile.has_extents() => return self.add_long_overwrite(slot, ops),
            _ => HandleOp::Write { offset: Some(offset), bytes: self.bytes(len) },
        };
        ops.push(Op::On(slot, op));
    }

    /// Writes every other block, which takes an extent for each, or two in allocated space.
    fn add_scattered_writes(&mut self, slot: u32, offset: usize, ops: &mut Vec<Op>) {
        let (count, block) = (self.pick(&[3, 6, 12, 100]), self.profile.block_bytes);
        let start = offset - offset % block;
        for offset in (start..self.profile.file_max_bytes).step_by(2 * block).take(count) {
            ops.push(Op::On(
                slot,
                HandleOp::Write { offset: Some(offset), bytes: self.bytes(100) },
            ));
        }
    }

    /// Writes 320 KiB twice. The second time the file slides, where there is room.
    fn add_long_overwrite(&mut self, slot: u32, ops: &mut Vec<Op>) {
        let len = 160 << 10;
        for offset in [0, len, 0, len] {
            let bytes = self.bytes(len);
            ops.push(Op::On(slot, HandleOp::Write { offset: Some(offset), bytes }));
            ops.extend((self.rng.u32(..8) == 0).then_some(Op::Sync));
        }
    }

    /// Reserves some space, takes all the rest, and then does what must not need any.
    fn add_work_when_full(&mut self, slot: u32, offset: usize, ops: &mut Vec<Op>) {
        let (block, past_end) = (self.profile.block_bytes, self.profile.file_max_bytes);
        let allocate = |range, keep_size| Op::On(slot, HandleOp::Allocate { range, keep_size });
        let range = offset..offset + 25 * block;
        ops.extend([
            allocate(range.clone(), false),
            allocate(past_end..3 * past_end, self.may_pass_end()),
        ]);
        self.add_cuts(slot, range.clone(), ops);
        ops.push(Op::On(slot, HandleOp::Truncate { len: self.rng.usize(range) }));
    }

    /// The first work on the image without a free block, before anything else can free one.
    fn work_in_reserved_space(&mut self) -> Vec<Op> {
        let (path, flags) = (format!("/{RESERVED}"), OpenFlags::READ | OpenFlags::WRITE);
        let mut ops = vec![Op::Open { path, slot: 0, flags, create: None }];
        (0..3).for_each(|_| self.add_cuts(0, 0..200 * self.profile.block_bytes, &mut ops));
        ops
    }

    /// Cuts the extents in `range` to pieces.
    fn add_cuts(&mut self, slot: u32, range: Range<usize>, ops: &mut Vec<Op>) {
        for _ in 0..self.rng.u32(1..4) {
            let (at, len) = (self.rng.usize(range.clone()), 2 * self.profile.block_bytes);
            match self.rng.u32(..3) {
                0 => ops.push(Op::On(slot, HandleOp::Punch { range: at..at + len })),
                _ => self.add_scattered_writes(slot, at, ops),
            }
        }
    }

    /// Whether to leave space past the end of a file. e2fsck 1.47.0 calls an extent tree of two
    /// levels damaged if it has any, also when Linux has made it.
    fn may_pass_end(&self) -> bool {
        !self.profile.is_fragmented()
    }

    fn lock_range(&mut self) -> Range<usize> {
        let start = self.rng.usize(..Handles::LOCKED_BYTES);
        start..self.rng.usize(start + 1..=Handles::LOCKED_BYTES)
    }
}
