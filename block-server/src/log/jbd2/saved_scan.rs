//! What a scan of the journal would find, noted in shared memory for a successor that cannot read
//! it.
//!
//! The notes may lack the last transaction, if its server died just after the commit. Nobody has
//! then been told that it is durable, and it is committed again.

use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{decode, encode};
use keelfs_ext4::jbd2::scan::End;
use keelfs_ext4::jbd2::superblock::SUPERBLOCK_BYTES;
use keelfs_wire::{Region, Span};
use serde::{Deserialize, Serialize};

use crate::layout::{GEOMETRY, SAVED_SCAN_LEN, SAVED_SCAN_SUPERBLOCK};
use crate::overlay::Committed;

const LENGTH_BYTES: usize = 4;

#[derive(Serialize, Deserialize)]
enum Note<T> {
    Transaction(T),
    End(End),
}

/// It takes the room that the geometry leaves. Notes that outgrow it are given up.
#[derive(Clone)]
pub struct SavedScan {
    region: Region,
    /// Two places for the superblock, and then the notes.
    area: Span,
    /// Where the next note goes. `None` while the notes are not being kept.
    len: Option<usize>,
    scratch: Vec<u8>,
}

impl SavedScan {
    pub fn new(region: Region, geometry_bytes: usize) -> Self {
        let taken = geometry_bytes.min(GEOMETRY.len);
        let area = Span::new(GEOMETRY.offset + taken, GEOMETRY.len - taken);
        Self { region, area, len: None, scratch: Vec::new() }
    }

    fn part(&self, offset: usize, len: usize) -> Option<Span> {
        let part = Span::new(offset, len).within(self.area.len).ok()?;
        Some(Span::new(self.area.offset + part.offset, len))
    }

    fn superblock_place(&self, number: u64) -> Option<Span> {
        self.part(number.checked_sub(1)? as usize * SUPERBLOCK_BYTES, SUPERBLOCK_BYTES)
    }

    fn notes(&self, offset: usize, len: usize) -> Option<Span> {
        self.part(2 * SUPERBLOCK_BYTES + offset, len)
    }

    /// The one that was last read, or last about to be written.
    pub fn superblock(&self) -> Option<Vec<u8>> {
        let place = self.superblock_place(self.region.word(SAVED_SCAN_SUPERBLOCK).load(SeqCst))?;
        Some(self.region.to_vec(place))
    }

    pub fn note_superblock(&self, bytes: &[u8]) {
        let word = self.region.word(SAVED_SCAN_SUPERBLOCK);
        let number = if word.load(SeqCst) == 1 { 2 } else { 1 };
        let place = self.superblock_place(number);
        place.into_iter().for_each(|place| self.region.write(place.offset, bytes));
        word.store(place.map_or(0, |_| number), SeqCst);
    }

    /// Drops the notes, to begin new ones.
    pub fn begin(&mut self) {
        self.region.word(SAVED_SCAN_LEN).store(0, SeqCst);
        self.len = Some(0);
    }

    fn append(&mut self, note: &Note<&Committed>) {
        encode(note, &mut self.scratch);
        let (Some(len), bytes) = (self.len, &self.scratch) else { return };
        let place = self.notes(len, LENGTH_BYTES + bytes.len());
        if let Some(place) = place {
            self.region.write(place.offset, &(bytes.len() as u32).to_le_bytes());
            self.region.write(place.offset + LENGTH_BYTES, bytes);
        }
        self.len = place.map(|place| len + place.len);
    }

    /// It counts from the next [`Self::note_end`] on.
    pub fn note_transaction(&mut self, transaction: &Committed) {
        self.append(&Note::Transaction(transaction));
    }

    pub fn note_end(&mut self, end: End) {
        self.append(&Note::End(end));
        self.region.word(SAVED_SCAN_LEN).store(self.len.unwrap_or(0) as u64, SeqCst);
    }

    /// Takes up a predecessor's notes, if there are any.
    pub fn resume(&mut self) -> Option<(Vec<Committed>, End)> {
        let len = self.region.word(SAVED_SCAN_LEN).load(SeqCst) as usize;
        let bytes = self.region.to_vec(self.notes(0, len)?);
        let (mut rest, mut transactions, mut end) = (&bytes[..], Vec::new(), None);
        while let Some((length, after)) = rest.split_first_chunk() {
            let (note, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            match decode(note).ok()? {
                Note::Transaction(transaction) => transactions.push(transaction),
                Note::End(last) => end = Some(last),
            }
            rest = after;
        }
        self.len = end.map(|_| len);
        end.map(|end| (transactions, end))
    }
}
