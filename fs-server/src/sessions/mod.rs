//! What the server knows about its clients, kept in a region that outlives it.
//!
//! The region holds a table of small records. A step does not write to the table: it stages
//! its changes, and they go into its *intent* together with the engine's own state and the
//! reply. The intent counts once the step's sequence number is published. The changes are then
//! made, and a successor makes those of the last intent again, in case its predecessor had not
//! finished.

mod changes;
mod locks;
mod pipes;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::{Errno, Error, Ino, Result, decode, encode};
use keelfs_wire::file::{ClientId, Handle, Lock, MAX_HANDLES, OpenFlags, PIPE_BYTES};
use keelfs_wire::{Context, Region, Span};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use pipes::Pipe;

/// No slot at or above this has been used.
const SLOTS_USED: usize = 0;
const CHANGE_COUNT: usize = 8;
/// The length of what [`keep`] has put in [`KEPT`], or zero.
const KEPT_LEN: usize = 16;
/// Two intents, used in turn, so that writing one never damages the last.
const INTENTS: Span = Span::new(4096, 2 * INTENT_BYTES);
const INTENT_BYTES: usize = 128 << 10;
const CHANGES: Span = Span::new(1 << 20, 2 << 20);
const KEPT: Span = Span::new(4 << 20, 4 << 20);
const PIPES: Span = Span::new(8 << 20, 256 * PIPE_BYTES);
const SLOTS: Span = Span::new(32 << 20, MAX_SLOTS * SLOT_BYTES);
/// For what the volume must remember and its disk cannot hold.
pub const VOLUME_AREA: Span = Span::new(SLOTS.end(), 64 << 20);
const SLOT_BYTES: usize = 64;
/// Limits the open files, locks and pipes of all clients together.
const MAX_SLOTS: usize = 256 << 10;
/// A recovery passes a kill point after reading this many slots, to show that it is alive.
const SCAN_BATCH_SLOTS: usize = 64;

type Slot = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenFile {
    pub ino: Ino,
    pub flags: OpenFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct HeldLock {
    client: ClientId,
    handle: Handle,
    ino: Ino,
    lock: Lock,
}

/// Zeros decode as `Free`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Record {
    Free,
    Handle(ClientId, Handle, OpenFile),
    Lock(HeldLock),
    Pipe(Ino, Pipe),
    Watcher(ClientId),
}

/// Who is owed an event because of a step.
#[derive(Clone, Copy, Default)]
pub struct Events {
    /// A pipe or a lock changed.
    pub everyone: bool,
    pub watchers: bool,
}

pub struct Sessions {
    context: Context,
    shared: Region,
    /// A copy of the table, and indexes into it.
    records: Vec<Record>,
    free: Vec<Slot>,
    handles: FxHashMap<(ClientId, Handle), Slot>,
    opens: FxHashMap<Ino, u32>,
    locks: FxHashMap<Ino, BTreeSet<Slot>>,
    lock_counts: FxHashMap<ClientId, usize>,
    pipes: FxHashMap<Ino, Slot>,
    watchers: FxHashSet<ClientId>,

    staged: Vec<(Slot, Record)>,
    pub events: Events,
    scratch: Vec<u8>,
}

/// Makes a value once, and gives the same one to every successor.
pub fn keep<T>(shared: &Region, make: impl FnOnce() -> Result<T>) -> Result<T>
where
    T: Serialize + DeserializeOwned,
{
    let len = shared.word(KEPT_LEN).load(Acquire) as usize;
    if len > 0 {
        return decode(&shared.to_vec(Span::new(KEPT.offset, len.min(KEPT.len))));
    }
    let (value, mut bytes) = (make()?, Vec::new());
    encode(&value, &mut bytes);
    Span::new(0, bytes.len()).within(KEPT.len)?;
    shared.write(KEPT.offset, &bytes);
    shared.word(KEPT_LEN).store(bytes.len() as u64, Release);
    Ok(value)
}

/// Adds one to a count or takes one from it. A count of zero has no entry.
fn tally<K: Eq + std::hash::Hash + Copy, N>(counts: &mut FxHashMap<K, N>, key: K, is_added: bool)
where
    N: Default + PartialEq + From<u8> + std::ops::AddAssign + std::ops::SubAssign,
{
    let count = counts.entry(key).or_default();
    if is_added {
        *count += 1.into();
    } else {
        *count -= 1.into();
    }
    if *count == N::default() {
        counts.remove(&key);
    }
}

impl Sessions {
    /// Finishes the last published step, and returns what was saved with it.
    pub fn recover<T: DeserializeOwned>(
        context: Context,
        shared: Region,
        published: u64,
    ) -> Result<(Self, Option<T>)> {
        let mut sessions = Self {
            context,
            shared,
            records: Vec::new(),
            free: Vec::new(),
            handles: FxHashMap::default(),
            opens: FxHashMap::default(),
            locks: FxHashMap::default(),
            lock_counts: FxHashMap::default(),
            pipes: FxHashMap::default(),
            watchers: FxHashSet::default(),
            staged: Vec::new(),
            events: Events::default(),
            scratch: Vec::new(),
        };
        if published == 0 {
            return Ok((sessions, None));
        }
        let start = Self::intent_offset(published);
        let len = sessions.shared.word(start).load(Acquire) as usize;
        let intent = sessions.shared.to_vec(Span::new(start + 8, len.min(INTENT_BYTES - 8)));
        let (saved, staged): (T, Vec<(Slot, Record)>) = decode(&intent)?;
        staged.into_iter().for_each(|(slot, record)| sessions.write_slot(slot, record));

        let used = (sessions.shared.word(SLOTS_USED).load(Acquire) as usize).min(MAX_SLOTS);
        sessions.records = vec![Record::Free; used];
        for slot in (0..used).rev() {
            if slot.is_multiple_of(SCAN_BATCH_SLOTS) {
                sessions.context.host.kill_point();
            }
            let mut bytes = [0; SLOT_BYTES];
            sessions.shared.read(SLOTS.offset + slot * SLOT_BYTES, &mut bytes);
            sessions.set(slot as Slot, decode(&bytes)?);
        }
        Ok((sessions, Some(saved)))
    }

    fn intent_offset(sequence: u64) -> usize {
        INTENTS.offset + (sequence % 2) as usize * INTENT_BYTES
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Saves the staged changes and `saved` as the intent of the step with this sequence number.
    pub fn write_intent(&mut self, sequence: u64, saved: &impl Serialize) -> Result<()> {
        encode(&(saved, &self.staged), &mut self.scratch);
        if self.scratch.len() > INTENT_BYTES - 8 {
            return Err(Errno::E2BIG.into());
        }
        let start = Self::intent_offset(sequence);
        self.shared.write(start + 8, &self.scratch);
        self.shared.word(start).store(self.scratch.len() as u64, Release);
        Ok(())
    }

    /// Makes the staged changes, once their intent is published.
    pub fn apply(&mut self) {
        let mut staged = std::mem::take(&mut self.staged);
        for (slot, record) in staged.drain(..) {
            self.write_slot(slot, record);
            self.set(slot, record);
        }
        self.staged = staged;
    }

    pub fn abandon(&mut self) {
        let taken = self.staged.drain(..).map(|(slot, _)| slot);
        self.free.extend(taken.filter(|slot| self.records[*slot as usize] == Record::Free));
    }

    fn write_slot(&mut self, slot: Slot, record: Record) {
        self.context.host.kill_point();
        encode(&record, &mut self.scratch);
        self.shared.write(SLOTS.offset + slot as usize * SLOT_BYTES, &self.scratch);
    }

    /// Changes the private copy and its indexes.
    fn set(&mut self, slot: Slot, record: Record) {
        let old = std::mem::replace(&mut self.records[slot as usize], record);
        self.index(slot, old, false);
        self.index(slot, record, true);
    }

    fn index(&mut self, slot: Slot, record: Record, is_added: bool) {
        match (record, is_added) {
            (Record::Free, true) => self.free.push(slot),
            (Record::Free, false) => {}
            (Record::Handle(client, handle, file), _) => {
                tally(&mut self.opens, file.ino, is_added);
                match is_added {
                    true => self.handles.insert((client, handle), slot),
                    false => self.handles.remove(&(client, handle)),
                };
            }
            (Record::Lock(held), _) => {
                tally(&mut self.lock_counts, held.client, is_added);
                let slots = self.locks.entry(held.ino).or_default();
                slots.remove(&slot);
                slots.extend(is_added.then_some(slot));
                if slots.is_empty() {
                    self.locks.remove(&held.ino);
                }
            }
            (Record::Pipe(ino, _), true) => drop(self.pipes.insert(ino, slot)),
            (Record::Pipe(ino, _), false) => drop(self.pipes.remove(&ino)),
            (Record::Watcher(client), true) => drop(self.watchers.insert(client)),
            (Record::Watcher(client), false) => drop(self.watchers.remove(&client)),
        }
    }

    fn stage_new(&mut self, record: Record) -> Result<()> {
        if self.free.is_empty() {
            if self.records.len() == MAX_SLOTS {
                let cause = format_args!("the clients have {MAX_SLOTS} open files and locks");
                return Err(Error::new(Errno::ENFILE, cause));
            }
            self.free.push(self.records.len() as Slot);
            self.records.push(Record::Free);
            self.shared.word(SLOTS_USED).store(self.records.len() as u64, Release);
        }
        self.staged.extend(self.free.pop().map(|slot| (slot, record)));
        Ok(())
    }

    fn find_handle(&self, client: ClientId, handle: Handle) -> Result<(Slot, OpenFile)> {
        let found =
            self.handles.get(&(client, handle)).map(|slot| (*slot, self.records[*slot as usize]));
        match found {
            Some((slot, Record::Handle(_, _, file))) => Ok((slot, file)),
            _ => Err(Errno::EBADF.into()),
        }
    }

    pub fn file(&self, client: ClientId, handle: Handle) -> Result<OpenFile> {
        self.find_handle(client, handle).map(|(_, file)| file)
    }

    /// How many handles the inode had before this step.
    pub fn opens(&self, ino: Ino) -> u32 {
        self.opens.get(&ino).copied().unwrap_or(0)
    }

    pub fn open(&mut self, client: ClientId, handle: Handle, file: OpenFile) -> Result<()> {
        if handle.0 >= MAX_HANDLES {
            let cause = format_args!("a client may have {MAX_HANDLES} files open");
            return Err(Error::new(Errno::EMFILE, cause));
        }
        if self.handles.contains_key(&(client, handle)) {
            return Err(Error::new(Errno::EBADF, "the handle is in use"));
        }
        self.stage_new(Record::Handle(client, handle, file))
    }

    /// Closes a handle, with its locks and its end of a pipe.
    pub fn close(&mut self, client: ClientId, handle: Handle) -> Result<OpenFile> {
        let (slot, file) = self.find_handle(client, handle)?;
        self.staged.push((slot, Record::Free));
        self.drop_locks(client, handle, file.ino);
        self.leave_pipe(file);
        Ok(file)
    }

    /// The handles of the clients that `is_gone` picks.
    pub fn handles_of(&self, is_gone: impl Fn(ClientId) -> bool) -> Vec<(ClientId, Handle)> {
        let mut handles: Vec<_> =
            self.handles.keys().copied().filter(|key| is_gone(key.0)).collect();
        handles.sort_unstable();
        handles
    }
}
