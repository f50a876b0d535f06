//! Inode numbers, which FAT lacks. A file gets one when it is first seen, and keeps it until it is
//! deleted or the suite ends.
//!
//! The table lies in memory that outlives the server. It says where each file's entry is, and
//! holds the entry itself while the file has no name. A step stages its changes. They are saved as
//! an intent before it is published, and a successor makes them again.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::{Acquire, Release};

use keelfs_base::{Errno, Error, Ino, Result};
use keelfs_fat::entry::Slot;
use keelfs_wire::{Context, Region, Span};
use rustc_hash::FxHashMap;

use crate::sessions::VOLUME_AREA;

pub const ROOT: Ino = Ino(1);

/// The highest number that has been given out, or zero.
const HIGHEST: usize = VOLUME_AREA.offset;
/// The sequence number of the step whose changes follow, and how many there are.
const INTENT_SEQUENCE: usize = HIGHEST + 8;
const INTENT_COUNT: usize = HIGHEST + 16;
const INTENT: Span = Span::new(HIGHEST + 64, 4096 - 64);
const RECORDS: Span = Span::new(INTENT.end(), VOLUME_AREA.len - 4096);
const RECORD_BYTES: usize = 32;
/// A number and its record.
const CHANGE_BYTES: usize = 4 + RECORD_BYTES;
/// How many files one suite can tell apart.
pub const INODES_MAX: u32 = 2_000_000;
const _: () = assert!((INODES_MAX as usize + 1) * RECORD_BYTES <= RECORDS.len);
/// A recovery shows that it is alive after reading this many records.
const SCAN_RECORDS: u32 = 4096;

/// Where a file's entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Home {
    /// At this byte of the volume.
    Directory { parent: Ino, offset: u64 },
    /// Here, less its name.
    Nameless(Slot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub generation: u32,
    /// `None` if the number is free.
    pub home: Option<Home>,
}

impl Record {
    /// Zeros are a free number.
    fn encode(self) -> [u8; RECORD_BYTES] {
        let mut bytes = [0; RECORD_BYTES];
        bytes[4..8].copy_from_slice(&self.generation.to_le_bytes());
        match self.home {
            None => {}
            Some(Home::Directory { parent, offset }) => {
                bytes[0] = 1;
                bytes[8..12].copy_from_slice(&parent.0.to_le_bytes());
                bytes[16..24].copy_from_slice(&offset.to_le_bytes());
            }
            Some(Home::Nameless(entry)) => {
                bytes[0] = 2;
                bytes[Slot::NAME_BYTES..].copy_from_slice(&entry.0[Slot::NAME_BYTES..]);
            }
        }
        bytes
    }

    fn decode(mut bytes: [u8; RECORD_BYTES]) -> Self {
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
        let (generation, offset) = (word(4), u64::from(word(20)) << 32 | u64::from(word(16)));
        let home = match bytes[0] {
            0 => None,
            1 => Some(Home::Directory { parent: Ino(word(8)), offset }),
            _ => {
                bytes[..Slot::NAME_BYTES].fill(0);
                Some(Home::Nameless(Slot(bytes)))
            }
        };
        Self { generation, home }
    }
}

pub struct Inodes {
    context: Context,
    shared: Region,
    highest: u32,
    /// Indexes into the table.
    by_offset: FxHashMap<u64, Ino>,
    nameless: BTreeSet<Ino>,
    free: Vec<Ino>,
    staged: Vec<(Ino, Record)>,
}

impl Inodes {
    /// Finishes the changes of the step `published`, and drops those of a later one.
    pub fn recover(context: Context, shared: Region, published: u64) -> Self {
        let highest = (shared.word(HIGHEST).load(Acquire) as u32).max(ROOT.0);
        let (by_offset, nameless, free, staged) = Default::default();
        let mut inodes = Self { context, shared, highest, by_offset, nameless, free, staged };
        let word = |at| inodes.shared.word(at).load(Acquire);
        if published > 0 && word(INTENT_SEQUENCE) == published {
            let len = (word(INTENT_COUNT) as usize * CHANGE_BYTES).min(INTENT.len);
            for change in inodes.shared.to_vec(Span::new(INTENT.offset, len)).chunks(CHANGE_BYTES) {
                let ino = Ino(u32::from_le_bytes(std::array::from_fn(|at| change[at])));
                inodes.write(ino, &change[4..]);
            }
        }
        inodes.shared.word(INTENT_SEQUENCE).store(0, Release);
        for ino in (ROOT.0 + 1..=highest).rev().map(Ino) {
            if ino.0.is_multiple_of(SCAN_RECORDS) {
                inodes.context.host.kill_point();
            }
            inodes.index(ino, inodes.published(ino).home);
        }
        inodes
    }

    fn write(&self, ino: Ino, record: &[u8]) {
        self.context.host.kill_point();
        self.shared.write(RECORDS.offset + ino.0 as usize * RECORD_BYTES, record);
    }

    fn published(&self, ino: Ino) -> Record {
        let mut bytes = [0; RECORD_BYTES];
        if ino.0 <= self.highest {
            self.shared.read(RECORDS.offset + ino.0 as usize * RECORD_BYTES, &mut bytes);
        }
        Record::decode(bytes)
    }

    fn index(&mut self, ino: Ino, home: Option<Home>) {
        match home {
            None => self.free.push(ino),
            Some(Home::Directory { offset, .. }) => drop(self.by_offset.insert(offset, ino)),
            Some(Home::Nameless(_)) => drop(self.nameless.insert(ino)),
        }
    }

    /// As the step being built has it. The root has no record.
    pub fn get(&self, ino: Ino) -> Record {
        let staged = self.staged.iter().find(|(other, _)| *other == ino);
        staged.map_or_else(|| self.published(ino), |(_, record)| *record)
    }

    pub fn highest(&self) -> Ino {
        Ino(self.highest)
    }

    /// What `statfs` calls free. It must not depend on which files this suite happens to have seen.
    pub fn unused(&self) -> u32 {
        INODES_MAX - self.nameless.len() as u32
    }

    pub fn nameless(&self) -> Vec<Ino> {
        self.nameless.iter().copied().collect()
    }

    /// Gives a record the next number that has never been used.
    fn append(&mut self, record: Record) -> Result<Ino> {
        if self.highest == INODES_MAX {
            let cause = format_args!("keelfs tells at most {INODES_MAX} files of a FAT apart");
            return Err(Error::new(Errno::ENFILE, cause));
        }
        self.highest += 1;
        self.write(Ino(self.highest), &record.encode());
        self.shared.word(HIGHEST).store(self.highest.into(), Release);
        Ok(Ino(self.highest))
    }

    /// The number of the file whose entry is at `offset`.
    ///
    /// An entry that has none was there before the suite started, whatever becomes of this step. So
    /// it is recorded at once. Its number is a new one, which no saved intent can overwrite.
    pub fn number_of(&mut self, parent: Ino, offset: u64) -> Result<Ino> {
        let home = Some(Home::Directory { parent, offset });
        let staged = self.staged.iter().find(|(_, record)| record.home == home).map(|it| it.0);
        if let Some(ino) = staged.or_else(|| self.by_offset.get(&offset).copied()) {
            return Ok(ino);
        }
        let ino = self.append(Record { generation: 1, home })?;
        self.index(ino, home);
        Ok(ino)
    }

    /// Stages a new file.
    pub fn create(&mut self, entry: Slot) -> Result<Ino> {
        let ino = match self.free.pop() {
            Some(ino) => ino,
            None => self.append(Record { generation: 0, home: None })?,
        };
        let generation = self.published(ino).generation.wrapping_add(1);
        self.staged.push((ino, Record { generation, home: Some(Home::Nameless(entry)) }));
        Ok(ino)
    }

    /// Stages a file's move. `None` frees its number.
    pub fn set_home(&mut self, ino: Ino, home: Option<Home>) {
        let record = Record { home, ..self.get(ino) };
        self.staged.retain(|(other, _)| *other != ino);
        self.staged.push((ino, record));
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// A step changes three files at most, so they fit.
    pub fn write_intent(&mut self, sequence: u64) {
        if self.staged.is_empty() {
            return;
        }
        self.shared.word(INTENT_SEQUENCE).store(0, Release);
        for (at, (ino, record)) in (INTENT.offset..).step_by(CHANGE_BYTES).zip(&self.staged) {
            self.shared.write(at, &ino.0.to_le_bytes());
            self.shared.write(at + 4, &record.encode());
        }
        self.shared.word(INTENT_COUNT).store(self.staged.len() as u64, Release);
        self.shared.word(INTENT_SEQUENCE).store(sequence, Release);
    }

    /// Makes the staged changes, once they are published.
    pub fn apply(&mut self) {
        while let Some((ino, record)) = self.staged.pop() {
            match self.published(ino).home {
                // Another file of this step may have taken the place already.
                Some(Home::Directory { offset, .. })
                    if self.by_offset.get(&offset) == Some(&ino) =>
                {
                    self.by_offset.remove(&offset);
                }
                _ => drop(self.nameless.remove(&ino)),
            }
            self.write(ino, &record.encode());
            self.index(ino, record.home);
        }
    }

    pub fn abandon(&mut self) {
        while let Some((ino, _)) = self.staged.pop() {
            if self.published(ino).home.is_none() {
                self.free.push(ino);
            }
        }
    }
}
