//! Requests that change the image, sent without waiting. Each is judged when its reply
//! arrives, and a failure is reported under the name of its entry.
//!
//! When an open fails, the requests behind it fail with `EBADF`, which is not reported again.

use std::collections::{HashSet, VecDeque};
use std::rc::Rc;

use libfs::raw::Channel;
use libfs::raw::wire::file::{Handle, Node, Position, Reply, Request};
use libfs::raw::wire::{Errno, Fault, Ino, Kind, Span, Stat};

use super::job::{Job, Named, Result, xattr_fault};

pub type Outcome = Result<Reply, Fault>;

/// What a request is for, which decides what its reply means.
pub enum Step {
    Plain,
    /// Its outcome does not matter.
    Optional,
    Create,
    Write {
        offset: u64,
        from: Span,
    },
    Attributes,
    Xattr {
        name: Vec<u8>,
        may_be_denied: bool,
    },
}

pub struct Pipeline<'a> {
    /// The entry that requests are sent for, as the user would name it.
    pub name: Rc<[u8]>,
    /// The directories that have been given their times.
    pub finished_directories: HashSet<Ino>,
    job: &'a Job<'a>,
    channel: &'a mut Channel,
    in_flight: VecDeque<(Step, Rc<[u8]>)>,
    last_created: Option<Stat>,
}

impl<'a> Pipeline<'a> {
    pub fn new(job: &'a Job<'a>, channel: &'a mut Channel) -> Self {
        Self {
            name: Rc::default(),
            finished_directories: HashSet::new(),
            job,
            channel,
            in_flight: VecDeque::new(),
            last_created: None,
        }
    }

    /// Makes room for one request with a buffer, for [`Self::submit`].
    pub fn reserve(&mut self, len: usize) -> Result<(Span, &mut [u8])> {
        loop {
            if let Some(span) = self.channel.reserve(len) {
                return Ok((span, self.channel.buffer_mut(span)));
            }
            if self.in_flight.is_empty() {
                return Err(Errno::E2BIG).named(&self.name);
            }
            self.judge_oldest()?;
        }
    }

    pub fn submit(&mut self, step: Step, request: Request<'_>) -> Result<()> {
        match self.channel.submit(request) {
            Ok(()) => self.in_flight.push_back((step, self.name.clone())),
            Err(fault) => self.job.fail(&self.name, fault)?,
        }
        Ok(())
    }

    pub fn send(&mut self, step: Step, request: Request<'_>) -> Result<()> {
        self.reserve(0)?;
        self.submit(step, request)
    }

    pub fn close(&mut self, handle: Handle) -> Result<()> {
        self.send(Step::Plain, Request::Close { handle })
    }

    /// Waits for a request's own outcome, after all those before it.
    pub fn call(&mut self, request: Request<'_>) -> Result<Outcome> {
        self.drain()?;
        Ok(self.channel.call(request))
    }

    pub fn drain(&mut self) -> Result<()> {
        while !self.in_flight.is_empty() {
            self.judge_oldest()?;
        }
        Ok(())
    }

    /// Waits for the requests in flight and ignores what became of them.
    pub fn abandon(&mut self) {
        self.in_flight.clear();
        while self.channel.next_reply().is_some() {}
    }

    fn judge_oldest(&mut self) -> Result<()> {
        let (Some((step, name)), Some(outcome)) =
            (self.in_flight.pop_front(), self.channel.next_reply())
        else {
            return Ok(());
        };
        let fault = match (outcome, &step) {
            (Ok(Reply::Stat(stat)), Step::Create) => {
                self.last_created = Some(stat);
                return Ok(());
            }
            (Ok(Reply::Stat(stat)), Step::Attributes) if stat.kind == Kind::Directory => {
                self.finished_directories.insert(stat.ino);
                return Ok(());
            }
            (Ok(Reply::Written { len, end }), Step::Write { from, .. })
                if (len as usize) < from.len =>
            {
                let rest = Span::new(from.offset + len as usize, from.len - len as usize);
                return Err(self.cause_of_short_write(end, rest)).named(&name);
            }
            (Ok(_), _) => return Ok(()),
            (Err(fault), _) => fault,
        };
        match (step, fault.errno()) {
            (Step::Optional, _) | (_, Errno::EBADF) => {}
            (Step::Attributes, Errno::EOPNOTSUPP) => {
                self.job.warn_once(&name, "this file system keeps no owners, modes or times");
            }
            (Step::Xattr { may_be_denied: true, .. }, Errno::EPERM | Errno::EACCES) => {
                self.job.warn_once(&name, "only root can keep all extended attributes");
            }
            (Step::Xattr { name: xattr, .. }, _) => {
                self.job.fail(&name, xattr_fault(&xattr, fault))?;
            }
            (Step::Write { offset, .. }, Errno::EFBIG) if offset > 0 => {
                // Every later chunk of the file would say the same.
                return Err(fault).named(&name);
            }
            _ => self.job.fail(&name, fault)?,
        }
        Ok(())
    }

    /// fs-server gives the cause to whoever writes the rest. The file's handle may be closed
    /// by now, but its bytes stay in their buffer until the next reservation.
    fn cause_of_short_write(&mut self, offset: u64, from: Span) -> Fault {
        self.abandon();
        let cut_short = Fault::new(Errno::EIO, "a write was cut short");
        let Some(created) = self.last_created else { return cut_short };
        let file = Node::Inode(created.ino);
        let now = expect_stat(self.channel.call(Request::Stat { at: file.into() }));
        if !now.is_ok_and(|now| now.generation == created.generation) {
            return cut_short;
        }
        let write = Request::Write { file, position: Position::At(offset), from };
        self.channel.call(write).err().unwrap_or(cut_short)
    }
}

pub fn expect_stat(outcome: Outcome) -> Result<Stat, Fault> {
    match outcome? {
        Reply::Stat(stat) => Ok(stat),
        _ => Err(Errno::EPROTO.into()),
    }
}

pub fn expect_length(outcome: Outcome) -> Result<u64, Fault> {
    match outcome? {
        Reply::Length(len) => Ok(len),
        _ => Err(Errno::EPROTO.into()),
    }
}
