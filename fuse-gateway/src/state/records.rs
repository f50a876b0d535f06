//! What makes a request take effect once, however often the kernel sends it.
//!
//! An operation changes the volume with one call that must not be repeated. Its *record* names
//! the kernel's request and the call's ticket before the call is submitted, takes the outcome
//! when that comes, and goes with the reply to the kernel. When the request is sent again, it
//! finds the outcome there.

use std::cell::RefCell;
use std::ops::Range;

use keelfs_base::{Errno, Ino, Result, decode, encode};
use keelfs_wire::Ticket;
use keelfs_wire::file::{Handle, Reply};
use rustc_hash::FxHashMap;

use super::recovery::{RECORDS, RecoveryState, Word};

const RECORD_BYTES: usize = 1024;
/// Zero if the record is free.
const UNIQUE: usize = 0;
const TICKET: usize = 1;
/// Zero until there is an outcome.
const HAS_OUTCOME: usize = 2;
const SUBJECT_OFFSET: usize = 24;
/// Leaves room for two of the longest names of any format.
const OUTCOME_OFFSET: usize = 576;
const NAME_MAX_BYTES: usize = 255;

#[derive(Clone, Copy)]
pub struct Record(usize);

impl Record {
    fn word(self, field: usize) -> Word {
        RECORDS.word(self.0 * RECORD_BYTES / 8 + field)
    }
}

/// What a call works on.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Subject<Name> {
    /// The file that it changes, or the directory in which it makes or removes `name`.
    pub ino: Ino,
    pub name: Name,
    /// The directory and the name from which it moves a file.
    pub renamed: Option<(Ino, Name)>,
}

impl<'n> Subject<&'n [u8]> {
    pub fn file(ino: Ino) -> Self {
        Self::name(ino, b"")
    }

    pub fn name(directory: Ino, name: &'n [u8]) -> Self {
        Self { ino: directory, name, renamed: None }
    }
}

/// A record that a predecessor has left.
#[derive(Clone)]
pub struct Recovered {
    pub record: Record,
    pub subject: Subject<Vec<u8>>,
    /// What the call, or one just before it, opens.
    pub handle: Option<Handle>,
    pub outcome: Result<Reply>,
}

fn all() -> impl DoubleEndedIterator<Item = Record> {
    (0..RECORDS.bytes / RECORD_BYTES).map(Record)
}

/// How many are in use.
pub fn count(state: &RecoveryState) -> usize {
    all().filter(|record| state.get(record.word(UNIQUE)) != 0).count()
}

pub struct Records {
    state: RecoveryState,
    free: RefCell<Vec<Record>>,
    recovered: RefCell<FxHashMap<u64, Recovered>>,
    scratch: RefCell<Vec<u8>>,
}

impl Records {
    /// `reply_to` gives the outcome of a call from the ring, or `None` if it was not submitted.
    pub fn recover(
        state: RecoveryState,
        reply_to: impl Fn(Ticket) -> Option<Result<Reply>>,
    ) -> Result<Self> {
        let (free, recovered, scratch) = Default::default();
        let this = Self { state, free, recovered, scratch };
        for record in all().rev() {
            let get = |field| this.state.get(record.word(field));
            if get(UNIQUE) != 0 && get(HAS_OUTCOME) == 0 {
                match reply_to(Ticket(get(TICKET))) {
                    Some(outcome) => this.save(record, &outcome),
                    None => this.state.store(record.word(UNIQUE), 0),
                }
            }
            if get(UNIQUE) == 0 {
                this.free.borrow_mut().push(record);
                continue;
            }
            let bytes =
                this.state.region().to_vec(RECORDS.span(record.0 * RECORD_BYTES, RECORD_BYTES));
            let outcome: std::result::Result<Reply, i32> = decode(&bytes[OUTCOME_OFFSET..])?;
            let outcome = outcome.map_err(|errno| Errno::from_raw(errno).into());
            let (subject, handle) = decode(&bytes[SUBJECT_OFFSET..])?;
            this.recovered
                .borrow_mut()
                .insert(get(UNIQUE), Recovered { record, subject, handle, outcome });
        }
        Ok(this)
    }

    pub fn has_room(&self) -> bool {
        !self.free.borrow().is_empty()
    }

    /// Call it just before the call is submitted, when there is room.
    pub fn begin<'n>(
        &self,
        unique: u64,
        ticket: Ticket,
        subject: &Subject<&'n [u8]>,
        handle: Option<Handle>,
    ) -> Result<Record> {
        let record = self.free.borrow_mut().pop().ok_or(Errno::EAGAIN)?;
        // A longer name is refused, and so changes nothing.
        let cut = |name: &'n [u8]| &name[..name.len().min(NAME_MAX_BYTES)];
        let renamed = subject.renamed.map(|(directory, name)| (directory, cut(name)));
        let subject = Subject { ino: subject.ino, name: cut(subject.name), renamed };
        self.write(record, SUBJECT_OFFSET..OUTCOME_OFFSET, &(subject, handle));
        for (field, value) in [(TICKET, ticket.0), (HAS_OUTCOME, 0), (UNIQUE, unique)] {
            self.state.store(record.word(field), value);
        }
        Ok(record)
    }

    /// For a call that could not be submitted after all, before its ticket goes to another.
    pub fn cancel(&self, record: Record) {
        self.state.store(record.word(UNIQUE), 0);
        self.free.borrow_mut().push(record);
    }

    /// Call it before the ring's slot is used again.
    pub fn save(&self, record: Record, outcome: &Result<Reply>) {
        let outcome = outcome.as_ref().map_err(|error| error.errno() as i32);
        self.write(record, OUTCOME_OFFSET..RECORD_BYTES, &outcome);
        self.state.store(record.word(HAS_OUTCOME), 1);
    }

    fn write(&self, record: Record, room: Range<usize>, value: &impl serde::Serialize) {
        let bytes = &mut *self.scratch.borrow_mut();
        encode(value, bytes);
        assert!(bytes.len() <= room.len(), "a change's names and its reply are short");
        self.state
            .region()
            .write(RECORDS.span(record.0 * RECORD_BYTES + room.start, 0).offset, bytes);
    }

    /// As part of the step that replies.
    pub fn finish(&self, record: Record) {
        self.state.set(record.word(UNIQUE), 0);
        self.free.borrow_mut().push(record);
    }

    pub fn claim(&self, unique: u64) -> Option<Recovered> {
        self.recovered.borrow_mut().remove(&unique)
    }

    pub fn holds(&self, handle: Handle) -> bool {
        self.recovered.borrow().values().any(|it| it.handle == Some(handle))
    }

    #[inline]
    pub fn has_unclaimed(&self) -> bool {
        !self.recovered.borrow().is_empty()
    }

    #[inline]
    pub fn take_unclaimed(&self) -> Option<Recovered> {
        let unique = *self.recovered.borrow().keys().next()?;
        self.claim(unique)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_successor_has_the_outcome_of_each_call_that_was_submitted() {
        let state = RecoveryState::create(10).unwrap();
        let records = Records::recover(state.clone(), |_| None).unwrap();
        let (ino, name) = (Ino(u32::MAX), &[b'n'; 300][..]);
        let (subject, handle) = (Subject { ino, name, renamed: Some((ino, name)) }, Handle(7));
        let [answered, saved, _, _] = [0, 1, 2, 3]
            .map(|it| records.begin(10 + it, Ticket(it), &subject, Some(handle)).unwrap());
        records.finish(answered);
        records.save(saved, &Err(Errno::EEXIST.into()));
        Records::recover(state.clone(), |it| (it < Ticket(3)).then_some(Ok(Reply::Done))).unwrap();
        // By now the ring holds other replies.
        let records = Records::recover(state, |_| Some(Ok(Reply::Length(1)))).unwrap();
        assert!(records.holds(Handle(7)));
        let outcomes = [10, 11, 12, 13].map(|unique| Some(records.claim(unique)?.outcome));
        assert_eq!(outcomes, [None, Some(Err(Errno::EEXIST.into())), Some(Ok(Reply::Done)), None]);
    }
}
