//! Directory entries: a chain of records that fills an area exactly. The area is a block less
//! its checksum tail, or a part of an inline directory.

use std::ops::Range;

use keelfs_base::{Ino, Kind};

use super::inode::BODY_BYTES;
use super::{Seed, get_u16, get_u32, put_u16, put_u32};

pub const NAME_MAX_BYTES: usize = 255;
const HEADER_BYTES: usize = 8;
/// The tail looks like an unused record of this length and type.
const TAIL_BYTES: usize = 12;
const TAIL_TYPE: u8 = 0xde;
/// An inline directory starts with the inode number of its parent, and has no `.` or `..`.
const INLINE_PARENT_BYTES: usize = 4;

/// In the order of their codes, from 1.
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub name: &'a [u8],
    /// Zero in an unused record.
    pub ino: Ino,
    /// `None` on a volume without `filetype`.
    pub kind: Option<Kind>,
}

impl Entry<'_> {
    /// The shortest record that holds it.
    pub fn bytes(&self) -> usize {
        (HEADER_BYTES + self.name.len()).next_multiple_of(4)
    }

    /// An encrypted name need not be one.
    pub fn has_plain_name(&self) -> bool {
        !self.name.is_empty() && !self.name.iter().any(|byte| matches!(byte, 0 | b'/'))
    }

    pub fn is_dot_or_dot_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub offset: usize,
    pub len: usize,
    pub entry: Entry<'a>,
}

/// A 64 KiB block can hold one record whose length does not fit the field.
#[inline]
fn record_bytes(stored: u16) -> usize {
    if stored == 0 || stored == u16::MAX { 1 << 16 } else { stored.into() }
}

/// The records up to the first that is malformed.
#[inline]
pub fn records(area: &[u8]) -> impl Iterator<Item = Record<'_>> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (offset, header) = (next, area.get(next..)?.first_chunk::<HEADER_BYTES>()?);
        let len = record_bytes(get_u16(header, 4));
        let name = area.get(offset + HEADER_BYTES..offset + len)?.get(..header[6].into())?;
        next += len;
        let kind = KINDS.get(usize::from(header[7]).wrapping_sub(1)).copied();
        Some(Record { offset, len, entry: Entry { name, ino: Ino(get_u32(header, 0)), kind } })
    })
}

pub fn entries(area: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    records(area).map(|record| record.entry).filter(|entry| entry.ino.0 != 0)
}

/// The possible entries in an area that may be damaged. With each, whether the chain of records
/// broke before it: it may then be one that was deleted.
pub fn salvage(area: &[u8], inodes: u32) -> impl Iterator<Item = (Entry<'_>, bool)> {
    let (mut offset, mut is_broken) = (0, false);
    std::iter::from_fn(move || {
        while offset < area.len() {
            let record = records(&area[offset..]).next().filter(|it| it.len.is_multiple_of(4));
            let is_possible = |entry: Entry| {
                let has_kind = !is_broken || usize::from(area[offset + 7]) <= KINDS.len();
                (1..=inodes).contains(&entry.ino.0) && entry.has_plain_name() && has_kind
            };
            match record {
                Some(Record { len, entry, .. }) if is_possible(entry) => {
                    offset += len;
                    return Some((entry, is_broken));
                }
                Some(Record { len, .. }) if !is_broken => offset += len,
                _ => (offset, is_broken) = (offset + 4, true),
            }
        }
        None
    })
}

/// Whether the records are aligned, and end where the area does.
pub fn is_filled_exactly(area: &[u8]) -> bool {
    let sound = records(area).take_while(|it| it.len.is_multiple_of(4) && it.len >= 12);
    sound.map(|record| record.len).sum::<usize>() == area.len()
}

/// Whether each entry has the code of a kind, or none.
pub fn has_known_kinds(area: &[u8]) -> bool {
    records(area).all(|it| it.entry.ino.0 == 0 || usize::from(area[it.offset + 7]) <= KINDS.len())
}

/// Changes the file type of the record at `offset`.
pub fn set_kind(area: &mut [u8], offset: usize, kind: Option<Kind>) {
    area[offset + 7] = KINDS.iter().position(|it| Some(*it) == kind).map_or(0, |it| it as u8 + 1);
}

/// Whether a first block starts with `.` and `..`, each followed by a NUL. Gives both records.
pub fn dots(area: &[u8]) -> Option<[Record<'_>; 2]> {
    let mut records = records(area);
    let dots = [records.next()?, records.next()?];
    let is_ended =
        |it: &Record<'_>| area.get(it.offset + HEADER_BYTES + it.entry.name.len()) == Some(&0);
    let names = dots.map(|it| it.entry.name);
    (names == [&b"."[..], b".."] && dots.iter().all(is_ended)).then_some(dots)
}

/// Whether the records fill the area, and each has a possible name and inode.
pub fn is_well_formed(area: &[u8], inodes: u32) -> bool {
    is_filled_exactly(area) && entries(area).all(|it| it.ino.0 <= inodes && it.has_plain_name())
}

#[inline]
pub fn find<'a>(area: &'a [u8], name: &[u8]) -> Option<Record<'a>> {
    // Names in one directory tend to share their beginnings, so look at the last byte first.
    records(area).find(|Record { entry, .. }| {
        entry.name.last() == name.last() && entry.name == name && entry.ino.0 != 0
    })
}

/// Writes a record of `len` bytes at `offset`.
pub fn write(area: &mut [u8], offset: usize, len: usize, entry: Entry<'_>) {
    let record = &mut area[offset..offset + entry.bytes()];
    record.fill(0);
    put_u32(record, 0, entry.ino.0);
    put_u16(record, 4, len.min(u16::MAX.into()) as u16);
    record[6] = entry.name.len() as u8;
    record[HEADER_BYTES..][..entry.name.len()].copy_from_slice(entry.name);
    set_kind(record, 0, entry.kind);
}

/// Where there is room in an area: a record, of which `used` bytes must stay.
#[derive(Clone, Copy)]
pub struct Gap {
    offset: usize,
    used: usize,
    len: usize,
}

#[inline]
pub fn find_gap(area: &[u8], entry: Entry<'_>) -> Option<Gap> {
    records(area).find_map(|Record { offset, len, entry: present }| {
        let used = if present.ino.0 == 0 { 0 } else { present.bytes() };
        (used + entry.bytes() <= len).then_some(Gap { offset, used, len })
    })
}

pub fn insert(area: &mut [u8], Gap { offset, used, len }: Gap, entry: Entry<'_>) {
    put_u16(area, offset + 4, used as u16);
    write(area, offset + used, len - used, entry);
}

/// Wipes the record at `offset`, and gives its room to the one before it.
pub fn remove(area: &mut [u8], offset: usize) {
    let len = record_bytes(get_u16(area, offset + 4));
    let start =
        records(area).find(|it| it.offset + it.len == offset).map_or(offset, |it| it.offset);
    area[offset..offset + len].fill(0);
    put_u16(area, start + 4, (offset + len - start) as u16);
}

/// Rewrites the whole area with these entries, which must fit.
pub fn pack(area: &mut [u8], entries: &[Entry<'_>]) {
    area.fill(0);
    put_u16(area, 4, area.len().min(u16::MAX.into()) as u16);
    let mut offset = 0;
    for (index, entry) in entries.iter().enumerate() {
        let len = if index + 1 == entries.len() { area.len() - offset } else { entry.bytes() };
        write(area, offset, len, *entry);
        offset += len;
    }
}

/// Where the records lie in the data of an inline directory.
pub fn inline_areas(data: &[u8]) -> [Range<usize>; 2] {
    [INLINE_PARENT_BYTES..BODY_BYTES, BODY_BYTES..data.len()]
}

/// How much of a block is for records.
pub fn area_bytes(block_bytes: usize, seed: Option<Seed>) -> usize {
    block_bytes - if seed.is_some() { TAIL_BYTES } else { 0 }
}

fn tail(area: &[u8], seed: Seed) -> [u8; TAIL_BYTES] {
    let [a, b, c, d] = seed.with(area).0.to_le_bytes();
    [0, 0, 0, 0, TAIL_BYTES as u8, 0, 0, TAIL_TYPE, a, b, c, d]
}

pub fn set_checksum(block: &mut [u8], seed: Option<Seed>) {
    let (area, rest) = block.split_at_mut(area_bytes(block.len(), seed));
    seed.into_iter().for_each(|seed| rest.copy_from_slice(&tail(area, seed)));
}

pub fn checksum_is_valid(block: &[u8], seed: Option<Seed>) -> bool {
    let (area, rest) = block.split_at(area_bytes(block.len(), seed));
    seed.is_none_or(|seed| rest == tail(area, seed))
}

/// Zeroes every byte of a well-formed area that no entry needs. The entries stay where they are.
pub fn wipe_slack(area: &mut [u8]) {
    let needed_bytes = |record: &Record<'_>| match record.entry.ino.0 {
        // An unused record needs its length, which is the last field before that of the name.
        0 => HEADER_BYTES - 2,
        _ => HEADER_BYTES + record.entry.name.len(),
    };
    let slack = records(area).map(|it| it.offset + needed_bytes(&it)..it.offset + it.len);
    slack.collect::<Vec<_>>().into_iter().for_each(|range| area[range].fill(0));
}
