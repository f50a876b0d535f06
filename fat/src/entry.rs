//! One slot of a directory: a file's entry, a piece of its long name, or the label.

use keelfs_base::Timestamp;

use crate::ATOMIC_BYTES;
use crate::name::{Label, Name, SLOT_UNITS, ShortName};
use crate::table::{Cluster, Width};
use crate::time::DosTime;

pub const SLOT_BYTES: usize = 32;
/// So many slots are written whole or not at all.
pub const ATOMIC_SLOTS: usize = ATOMIC_BYTES / SLOT_BYTES;

pub const READ_ONLY: u8 = 0x01;
const LABEL: u8 = 0x08;
pub const DIRECTORY: u8 = 0x10;
/// The file has changed since its last backup.
pub const ARCHIVE: u8 = 0x20;
/// No real entry has these four attributes together.
const LONG_NAME: u8 = 0x0f;

const DELETED: u8 = 0xe5;
/// In the number of a long name's last piece, which comes first.
const LAST_PIECE: u8 = 0x40;

const ATTRIBUTES: usize = 11;
const CASE_FLAGS: usize = 12;
const CREATED_HUNDREDTHS: usize = 13;
const CREATED_TIME: usize = 14;
const CREATED_DATE: usize = 16;
const ACCESSED_DATE: usize = 18;
const CLUSTER_HIGH: usize = 20;
const MODIFIED_TIME: usize = 22;
const MODIFIED_DATE: usize = 24;
const CLUSTER_LOW: usize = 26;
const SIZE: usize = 28;
const PIECE_CHECKSUM: usize = 13;
const PIECE_UNITS: [usize; SLOT_UNITS] = [1, 3, 5, 7, 9, 14, 16, 18, 20, 22, 24, 28, 30];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Never used. Many readers stop at the first of these.
    Blank,
    Deleted,
    /// Of a long name.
    Piece,
    Label,
    /// `.` or `..`
    Dot,
    /// Of a file or a directory.
    Entry,
}

/// What a slot holds of a long name.
pub(crate) struct Piece {
    /// From 1.
    pub number: u8,
    pub is_last: bool,
    pub checksum: u8,
    pub units: [u16; SLOT_UNITS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(pub [u8; SLOT_BYTES]);

impl Slot {
    /// A deleted slot that tells nothing.
    pub const WIPED: Self = {
        let mut bytes = [0; SLOT_BYTES];
        bytes[0] = DELETED;
        Self(bytes)
    };
    /// Where the part starts that stays when a file is renamed.
    pub const NAME_BYTES: usize = ATTRIBUTES;

    /// An empty file's entry, with no name yet.
    pub fn new(attributes: u8, now: Timestamp) -> Self {
        let (mut slot, created) = (Self::default(), DosTime::from(now));
        (slot.0[ATTRIBUTES], slot.0[CREATED_HUNDREDTHS]) = (attributes, created.hundredths);
        slot.set(CREATED_TIME, created.time);
        slot.set(CREATED_DATE, created.date);
        slot.set_accessed(now);
        slot.set_modified(now);
        slot
    }

    pub fn for_label(label: Label, now: Timestamp) -> Self {
        Self::new(LABEL, now).named(ShortName(label.0), 0)
    }

    /// The slots in `bytes`.
    pub fn all(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.as_chunks().0.iter().copied().map(Self)
    }

    #[must_use]
    pub fn named(mut self, short: ShortName, case_flags: u8) -> Self {
        self.0[..ATTRIBUTES].copy_from_slice(&short.0);
        self.0[CASE_FLAGS] = case_flags;
        self
    }

    /// All the slots that this entry takes under a name, in their order on the disk.
    pub fn with_name(self, name: Name<'_>, short: ShortName) -> Vec<Self> {
        if let Some(case_flags) = name.case_flags() {
            return vec![self.named(short, case_flags)];
        }
        let mut units: Vec<u16> = name.text().encode_utf16().collect();
        let pieces = units.len().div_ceil(SLOT_UNITS);
        units.push(0);
        units.resize(pieces * SLOT_UNITS, 0xffff);
        let piece = |(index, units): (usize, &[u16])| {
            let mut slot = Self::default();
            slot.0[0] = (index as u8 + 1) | if index + 1 == pieces { LAST_PIECE } else { 0 };
            (slot.0[ATTRIBUTES], slot.0[PIECE_CHECKSUM]) = (LONG_NAME, short.checksum());
            PIECE_UNITS.iter().zip(units).for_each(|(at, unit)| slot.set(*at, *unit));
            slot
        };
        let pieces = units.chunks(SLOT_UNITS).enumerate().rev().map(piece);
        pieces.chain([self.named(short, 0)]).collect()
    }

    fn get(&self, at: usize) -> u16 {
        u16::from_le_bytes([self.0[at], self.0[at + 1]])
    }

    fn set(&mut self, at: usize, value: u16) {
        self.0[at..at + 2].copy_from_slice(&value.to_le_bytes());
    }

    pub fn role(&self) -> Role {
        match self.0[0] {
            0 => Role::Blank,
            DELETED => Role::Deleted,
            _ if self.0[ATTRIBUTES] & 0x3f == LONG_NAME => Role::Piece,
            _ if self.has(LABEL) => Role::Label,
            _ if [ShortName::DOT, ShortName::DOT_DOT].contains(&self.short_name()) => Role::Dot,
            _ => Role::Entry,
        }
    }

    pub fn is_free(&self) -> bool {
        matches!(self.0[0], 0 | DELETED)
    }

    #[must_use]
    pub fn deleted(mut self) -> Self {
        self.0[0] = DELETED;
        self
    }

    pub(crate) fn piece(&self) -> Piece {
        Piece {
            number: self.0[0] & !LAST_PIECE,
            is_last: self.0[0] & LAST_PIECE != 0,
            checksum: self.0[PIECE_CHECKSUM],
            units: PIECE_UNITS.map(|at| self.get(at)),
        }
    }

    pub fn short_name(&self) -> ShortName {
        ShortName(std::array::from_fn(|at| self.0[at]))
    }

    pub fn case_flags(&self) -> u8 {
        self.0[CASE_FLAGS]
    }

    pub fn has(&self, attribute: u8) -> bool {
        self.0[ATTRIBUTES] & attribute != 0
    }

    pub fn set_attribute(&mut self, attribute: u8, is_set: bool) {
        self.0[ATTRIBUTES] = self.0[ATTRIBUTES] & !attribute | if is_set { attribute } else { 0 };
    }

    /// The first cluster. Before FAT32 the high half served other ends, and is left alone.
    pub fn cluster(&self, width: Width) -> Option<Cluster> {
        let high = if width == Width::Fat32 { self.get(CLUSTER_HIGH) } else { 0 };
        Some(Cluster(u32::from(high) << 16 | u32::from(self.get(CLUSTER_LOW))))
            .filter(|cluster| cluster.0 != 0)
    }

    pub fn set_cluster(&mut self, width: Width, cluster: Option<Cluster>) {
        let number = cluster.map_or(0, |cluster| cluster.0);
        self.set(CLUSTER_LOW, number as u16);
        if width == Width::Fat32 {
            self.set(CLUSTER_HIGH, (number >> 16) as u16);
        }
    }

    /// Zero for a directory.
    pub fn size(&self) -> u64 {
        u64::from(self.get(SIZE + 2)) << 16 | u64::from(self.get(SIZE))
    }

    /// `size` is at most [`FILE_MAX_BYTES`](crate::FILE_MAX_BYTES).
    pub fn set_size(&mut self, size: u64) {
        self.0[SIZE..].copy_from_slice(&(size as u32).to_le_bytes());
    }

    pub fn created(&self) -> Option<Timestamp> {
        let (date, time) = (self.get(CREATED_DATE), self.get(CREATED_TIME));
        (date != 0).then(|| DosTime { date, time, hundredths: self.0[CREATED_HUNDREDTHS] }.into())
    }

    /// Only the day is kept.
    pub fn accessed(&self) -> Timestamp {
        DosTime { date: self.get(ACCESSED_DATE), ..DosTime::default() }.into()
    }

    pub fn set_accessed(&mut self, time: Timestamp) {
        self.set(ACCESSED_DATE, DosTime::from(time).date);
    }

    pub fn modified(&self) -> Timestamp {
        let (date, time) = (self.get(MODIFIED_DATE), self.get(MODIFIED_TIME));
        DosTime { date, time, hundredths: 0 }.into()
    }

    pub fn set_modified(&mut self, time: Timestamp) {
        let DosTime { date, time, .. } = time.into();
        self.set(MODIFIED_DATE, date);
        self.set(MODIFIED_TIME, time);
    }
}
