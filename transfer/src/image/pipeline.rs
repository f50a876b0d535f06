//! Operations that change the image, sent without waiting. Each is checked when its answer
//! arrives, and a failure is reported under the name of its entry.
//!
//! When an open fails, the operations behind it fail with `EBADF`, which is not reported again.

use std::collections::{HashMap, HashSet, VecDeque};
use std::iter;
use std::rc::Rc;

use keelfs_base::{Error, Ino, Stat};
use keelfs_client::mounts::VolumeId;
use keelfs_client::queue::{Answer, At, Base, Buffer, Operation, Queue, Slot};
use keelfs_client::{PATH_MAX_BYTES, XATTR_MAX_BYTES};
use nix::errno::Errno;

use super::visited::{PathKey, Visited};
use crate::job::{Job, Named, Result, xattr_failure};
use crate::rules;

/// What became of one operation. Unlike a plain `Err`, its failure need not stop the transfer.
pub type Outcome<T = Answer> = Result<T, Error>;

/// What an operation is for, which decides what its answer means.
pub enum Purpose {
    Plain,
    /// Its outcome does not matter.
    Optional,
    Create,
    MakeDirectory,
    /// Opens a directory. If it was to be made and could not be, that has been reported.
    Enter {
        key: PathKey,
        is_new: bool,
    },
    Write {
        offset: u64,
        from: Buffer,
    },
    Attributes,
    Xattr {
        name: Vec<u8>,
    },
}

pub struct Pipeline<'a> {
    /// The entry that operations are sent for, as the user would name it.
    pub name: Rc<[u8]>,
    /// How much of a name is the destination's.
    pub base_bytes: usize,
    /// Counts the sources that have been started.
    pub source: u32,
    /// The directories that the transfer has made, each with the source that it came from.
    pub made_directories: HashMap<Ino, u32>,
    /// The directories that have been given their times.
    pub finished_directories: HashSet<Ino>,
    pub visited: Visited,
    pub job: &'a Job<'a>,
    queue: Queue,
    in_flight: VecDeque<(Purpose, Rc<[u8]>)>,
    last_created: Option<Stat>,
    /// The last file that outgrew the format. Each of its later chunks says so again.
    too_large: Option<Rc<[u8]>>,
}

impl<'a> Pipeline<'a> {
    pub fn new(job: &'a Job<'a>, queue: Queue) -> Self {
        Self {
            name: Rc::default(),
            base_bytes: 0,
            source: 0,
            made_directories: HashMap::new(),
            finished_directories: HashSet::new(),
            visited: Visited::default(),
            too_large: None,
            job,
            queue,
            in_flight: VecDeque::new(),
            last_created: None,
        }
    }

    /// Makes room for one operation with a buffer, for [`Self::submit`].
    pub fn reserve(&mut self, len: usize) -> Result<(Buffer, &mut [u8])> {
        loop {
            if let Some(buffer) = self.queue.reserve(len) {
                return Ok((buffer, self.queue.bytes_mut(buffer)));
            }
            if self.in_flight.is_empty() {
                return Err(Errno::E2BIG).named(&self.name);
            }
            self.check_oldest()?;
        }
    }

    pub fn submit(&mut self, purpose: Purpose, operation: Operation<'_>) -> Result<()> {
        match self.queue.submit(operation) {
            Ok(()) => self.in_flight.push_back((purpose, self.name.clone())),
            Err(failure) => self.fail(failure)?,
        }
        Ok(())
    }

    pub fn send(&mut self, purpose: Purpose, operation: Operation<'_>) -> Result<()> {
        self.reserve(0)?;
        self.submit(purpose, operation)
    }

    pub fn close(&mut self, slot: Slot) -> Result<()> {
        self.send(Purpose::Plain, Operation::Close { slot })
    }

    /// Waits for everything in flight, and returns the queue for calls that wait.
    pub fn drained(&mut self) -> Result<&mut Queue> {
        while !self.in_flight.is_empty() {
            self.check_oldest()?;
        }
        Ok(&mut self.queue)
    }

    /// Waits for an operation's own outcome, after all those before it.
    pub fn call(&mut self, operation: Operation<'_>) -> Result<Outcome> {
        Ok(self.drained()?.call(operation))
    }

    pub fn stat(&mut self, at: At<'_>) -> Result<Outcome<Stat>> {
        Ok(self.call(Operation::Stat { at })?.and_then(Answer::stat))
    }

    pub fn volume_of(&self, ino: Ino) -> VolumeId {
        self.queue.volume_of(ino)
    }

    /// Reports the current entry's failure, unless it only follows from an earlier one.
    pub fn fail(&self, failure: impl Into<Error>) -> Result<()> {
        let failure: Error = failure.into();
        if failure.errno() == Errno::EBADF { Ok(()) } else { self.job.fail(&self.name, failure) }
    }

    /// Waits for the operations in flight and ignores what became of them.
    pub fn abandon(&mut self) {
        self.in_flight.clear();
        while self.queue.next_answer().is_some() {}
    }

    fn check_oldest(&mut self) -> Result<()> {
        let (Some((purpose, name)), Some(outcome)) =
            (self.in_flight.pop_front(), self.queue.next_answer())
        else {
            return Ok(());
        };
        if rest_of_short_write(&purpose, &outcome).is_none() {
            return self.check(purpose, name, outcome);
        }
        // Its cause can only be asked for with nothing in flight.
        let mut answered = vec![((purpose, name), outcome)];
        answered.extend(self.in_flight.drain(..).zip(iter::from_fn(|| self.queue.next_answer())));
        answered
            .into_iter()
            .try_for_each(|((purpose, name), outcome)| self.check(purpose, name, outcome))
    }

    fn check(&mut self, purpose: Purpose, name: Rc<[u8]>, outcome: Outcome) -> Result<()> {
        let failure = match (rest_of_short_write(&purpose, &outcome), outcome) {
            (Some((offset, rest)), _) => self.cause_of_short_write(offset, rest),
            (None, Ok(answer)) => {
                self.note(answer, &purpose);
                return Ok(());
            }
            (None, Err(failure)) => failure,
        };
        let is_excused = rules::may_do_without(failure.errno(), self.queue.user().is_root());
        match (purpose, failure.errno()) {
            (Purpose::Optional | Purpose::Enter { is_new: true, .. }, _) | (_, Errno::EBADF) => {}
            (Purpose::Attributes, Errno::EOPNOTSUPP) => {
                self.job.warn_once(&name, "this file system keeps no owners, modes or times");
            }
            (Purpose::Xattr { .. }, Errno::EOPNOTSUPP) => {
                self.job.warn_once(&name, "this file system cannot hold all extended attributes");
            }
            (Purpose::Xattr { .. }, Errno::EPERM | Errno::EACCES) if is_excused => {
                self.job.warn_once(&name, "only root can keep all extended attributes");
            }
            (Purpose::Xattr { name: xattr }, _) => {
                self.fail_late(&name, xattr_failure(&xattr, failure))?;
            }
            (_, Errno::EFBIG) => {
                if !self.too_large.replace(name.clone()).is_some_and(|it| Rc::ptr_eq(&it, &name)) {
                    self.fail_late(&name, failure)?;
                }
            }
            _ => self.fail_late(&name, failure)?,
        }
        Ok(())
    }

    fn fail_late(&self, name: &[u8], failure: Error) -> Result<()> {
        let path = name.get(self.base_bytes..).unwrap_or_default();
        self.job.fail_late(path.strip_prefix(b"/").unwrap_or(path), name, failure)
    }

    fn note(&mut self, answer: Answer, purpose: &Purpose) {
        match (answer, purpose) {
            (Answer::Stat(stat), Purpose::Create) => self.last_created = Some(stat),
            (Answer::Stat(stat), Purpose::MakeDirectory) => {
                self.made_directories.insert(stat.ino, self.source);
                self.finished_directories.remove(&stat.ino);
            }
            (Answer::Stat(stat), Purpose::Attributes) if stat.kind.is_dir() => {
                self.finished_directories.insert(stat.ino);
            }
            (Answer::Stat(stat), Purpose::Enter { key, .. }) => self.visited.add(*key, &stat),
            _ => {}
        }
    }

    /// fs-server gives the cause to whoever writes the rest. The file's slot may be closed by
    /// now, but its bytes stay in their buffer until the next reservation.
    fn cause_of_short_write(&mut self, offset: u64, from: Buffer) -> Error {
        let cut_short = Error::new(Errno::EIO, "a write was cut short");
        let Some(created) = self.last_created else { return cut_short };
        let file = Base::Inode(created.ino);
        let now = self.queue.call(Operation::Stat { at: At::itself(file) }).and_then(Answer::stat);
        if !now.is_ok_and(|now| now.generation == created.generation) {
            return cut_short;
        }
        self.queue.call(Operation::Write { file, offset, from }).err().unwrap_or(cut_short)
    }
}

/// Where the bytes belong that a write has left out, and their buffer.
fn rest_of_short_write(purpose: &Purpose, outcome: &Outcome) -> Option<(u64, Buffer)> {
    match (purpose, outcome) {
        (Purpose::Write { offset, from }, &Ok(Answer::Length(len))) if len < from.size() as u64 => {
            Some((offset + len, from.split_at(len).1))
        }
        _ => None,
    }
}

/// Turns "no such file" into `None`.
pub fn if_present<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(failure) if matches!(failure.errno(), Errno::ENOENT | Errno::ENODATA) => Ok(None),
        other => other.map(Some),
    }
}

pub fn read_xattr(queue: &mut Queue, at: At<'_>, name: &[u8]) -> Outcome<Option<Vec<u8>>> {
    if_present(queue.fetch(XATTR_MAX_BYTES, |into| Operation::GetXattr { at, name, into }))
}

/// `None` for anything but a symlink, and where nothing is.
pub fn read_link(queue: &mut Queue, at: At<'_>) -> Outcome<Option<Vec<u8>>> {
    match queue.fetch(PATH_MAX_BYTES, |into| Operation::ReadLink { at, into }) {
        Err(failure) if matches!(failure.errno(), Errno::EINVAL | Errno::ENOTDIR) => Ok(None),
        other => if_present(other),
    }
}
