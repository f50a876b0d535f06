//! A circular log of what has changed, for clients that cache: the FUSE gateway does, in the
//! kernel. A change is logged before its step is published. One that then never happens only
//! makes a cache forget something.

use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::{Result, decode, encode};
use keelfs_wire::file::{Change, ClientId};

use super::{CHANGE_COUNT, CHANGES, Record, Sessions};

/// Room for two numbers and the longest name.
const ENTRY_BYTES: usize = 288;
const ENTRIES: u64 = (CHANGES.len / ENTRY_BYTES) as u64;

fn entry_offset(number: u64) -> usize {
    CHANGES.offset + (number % ENTRIES) as usize * ENTRY_BYTES
}

impl Sessions {
    pub fn is_watcher(&self, client: ClientId) -> bool {
        self.watchers.contains(&client)
    }

    /// Returns the cursor to go on from.
    pub fn watch(&mut self, client: ClientId) -> Result<u64> {
        if !self.is_watcher(client) {
            self.stage_new(Record::Watcher(client))?;
        }
        Ok(self.shared.word(CHANGE_COUNT).load(Acquire))
    }

    pub fn unwatch(&mut self, is_gone: impl Fn(ClientId) -> bool) {
        if self.watchers.iter().any(|client| is_gone(*client)) {
            let is_stale = |record: &Record| matches!(record, Record::Watcher(it) if is_gone(*it));
            let stale = (0..).zip(&self.records).filter(|(_, record)| is_stale(record));
            self.staged.extend(stale.map(|(slot, _)| (slot, Record::Free)));
        }
    }

    #[inline]
    pub fn log_change(&mut self, author: ClientId, change: impl FnOnce() -> Change) {
        if self.watchers.len() <= usize::from(self.is_watcher(author)) {
            return;
        }
        let count = self.shared.word(CHANGE_COUNT).load(Acquire);
        encode(&(author, change()), &mut self.scratch);
        self.shared.write(entry_offset(count), &self.scratch);
        self.shared.word(CHANGE_COUNT).store(count + 1, Release);
        self.events.watchers = true;
    }

    /// The changes by others after `cursor` that surely fit `room_bytes`, the cursor to go on
    /// from, and whether some were lost.
    pub fn changes(
        &self,
        client: ClientId,
        cursor: u64,
        room_bytes: usize,
    ) -> Result<(Vec<Change>, u64, bool)> {
        let count = self.shared.word(CHANGE_COUNT).load(Acquire);
        // The oldest entry may have been half overwritten by a server that died.
        if cursor > count || count - cursor >= ENTRIES {
            return Ok((Vec::new(), count, true));
        }
        let (mut changes, mut next) = (Vec::new(), cursor);
        while next < count && (changes.len() + 1) * ENTRY_BYTES < room_bytes {
            let mut bytes = [0; ENTRY_BYTES];
            self.shared.read(entry_offset(next), &mut bytes);
            let (author, change): (ClientId, Change) = decode(&bytes)?;
            if author != client && changes.last() != Some(&change) {
                changes.push(change);
            }
            next += 1;
        }
        Ok((changes, next, false))
    }
}
