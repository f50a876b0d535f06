//! Reads a tree of the image, in sorted order.
//!
//! It lists a batch of entries, then keeps the ring full of reads for that batch while the
//! writer works. The image is untrusted: its names are checked, and a directory is entered once.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;

use keelfs_base::{Error, Ino, Kind, Stat};
use keelfs_client::queue::{Answer, At, Base, Buffer, Operation, Queue};
use keelfs_client::{PATH_MAX_BYTES, XATTR_MAX_BYTES};
use nix::errno::Errno;

use crate::entry::{self, Body, Entry, HardLinks, Metadata, Reader, Xattr};
use crate::job::{Job, Result, xattr_failure};
use crate::listing::Listing;
use crate::path::{self, join};

/// The ring runs empty between batches, so a batch is many times the ring.
const BATCH_ENTRIES: usize = 1024;
/// A batch also ends when its paths, runs and attributes take this much memory.
const BATCH_BYTES: usize = 4 << 20;
/// Past this many entries, a listing keeps only names, which are looked up later.
const LISTED_STATS_MAX: usize = 1 << 16;

/// A larger file is searched for holes whatever space its inode claims to use.
const BELIEVED_SPACE_MAX_BYTES: u64 = 1 << 30;

struct Level {
    ino: Ino,
    path: Vec<u8>,
    names: Listing<Option<Box<Stat>>>,
}

impl Level {
    /// If the next name has no stat, fetches a ring's worth with one wait.
    fn look_ahead(&mut self, queue: &mut Queue) {
        if self.names.upcoming().next().is_none_or(|(_, stat)| stat.is_some()) {
            return;
        }
        let mut asked = Vec::new();
        for (path, stat) in self.names.upcoming().take(Queue::DEPTH) {
            let at = At::child(Base::Inode(self.ino), path);
            if stat.is_none() && queue.submit(Operation::Stat { at }).is_ok() {
                asked.push(stat);
            }
        }
        for stat in asked {
            *stat = queue
                .next_answer()
                .and_then(|answer| answer.and_then(Answer::stat).ok())
                .map(Box::new);
        }
    }
}

enum Awaited {
    Data {
        into: Buffer,
    },
    /// The last request for a file. No handle keeps its inode from being used again.
    Identity {
        generation: u32,
    },
}

/// A file whose requests have not all been sent.
struct Unsent {
    ino: Ino,
    generation: u32,
    runs: VecDeque<Range<u64>>,
}

pub struct ImageReader<'a> {
    /// Every entry is said to be root's.
    pub root_owned: bool,
    job: &'a Job<'a>,
    queue: &'a mut Queue,
    source: &'a [u8],
    top: &'a [u8],
    wants_data: bool,
    first: Option<Stat>,
    levels: Vec<Level>,
    entered: HashSet<Ino>,
    hard_links: HardLinks,
    batch: VecDeque<Entry>,
    unsent: VecDeque<Unsent>,
    awaited: VecDeque<Awaited>,
    /// The path of the file whose replies come next.
    current: Option<Vec<u8>>,
    /// A chunk that has arrived and has not been handed out.
    arrived: Option<Buffer>,
    /// The damage that has cost the entry being described its attributes, or some of its names.
    losses: Vec<Error>,
}

impl<'a> ImageReader<'a> {
    /// `stat` is that of `source`, and `top` is the path of its entry.
    pub fn new(
        job: &'a Job<'a>,
        queue: &'a mut Queue,
        source: &'a [u8],
        stat: Stat,
        top: &'a [u8],
    ) -> Self {
        Self {
            job,
            queue,
            source,
            top,
            root_owned: false,
            wants_data: true,
            first: Some(stat),
            levels: Vec::new(),
            entered: HashSet::new(),
            hard_links: HardLinks::default(),
            batch: VecDeque::new(),
            unsent: VecDeque::new(),
            awaited: VecDeque::new(),
            current: None,
            arrived: None,
            losses: Vec::new(),
        }
    }

    /// For a pass that only looks at the entries.
    pub fn without_data(mut self) -> Self {
        self.wants_data = false;
        self
    }

    /// The current file's next chunk. `None` after its last, or after a failure.
    fn chunk(&mut self) -> Result<Option<&[u8]>> {
        let arrived = match self.arrived.take() {
            None if self.current.is_some() => self.receive()?,
            arrived => arrived,
        };
        Ok(arrived.map(|buffer| self.queue.bytes(buffer)))
    }

    fn receive(&mut self) -> Result<Option<Buffer>> {
        self.send_reads();
        let outcome = self.queue.next_answer().unwrap_or(Err(Errno::EPROTO.into()));
        let changed = || Error::new(Errno::ESTALE, "the file changed while it was being read");
        let (failure, is_last) = match self.awaited.pop_front() {
            Some(Awaited::Data { into }) => match outcome.and_then(Answer::length) {
                Ok(len) if len == into.size() as u64 => return Ok(Some(into)),
                outcome => (Some(outcome.err().unwrap_or_else(changed)), false),
            },
            Some(Awaited::Identity { generation }) => match outcome.and_then(Answer::stat) {
                Ok(stat) => ((stat.generation != generation).then(changed), true),
                Err(failure) => (Some(failure), true),
            },
            None => (outcome.err(), true),
        };
        let path = self.current.take().unwrap_or_default();
        if !is_last {
            self.discard_rest();
        }
        failure.map_or(Ok(()), |failure| self.fail(&path, failure)).map(|()| None)
    }

    fn finish_file(&mut self) -> Result<()> {
        self.arrived = None;
        if self.current.take().is_some() {
            self.discard_rest();
        }
        self.job.check_interrupt()
    }

    /// Drops what is left of the file whose replies come next.
    fn discard_rest(&mut self) {
        while let Some(awaited) = self.awaited.pop_front() {
            self.queue.next_answer();
            if matches!(awaited, Awaited::Identity { .. }) {
                return;
            }
        }
        self.unsent.pop_front();
    }

    fn send_reads(&mut self) {
        while let Some(unsent) = self.unsent.front_mut() {
            let file = Base::Inode(unsent.ino);
            let mut rest = unsent.runs.front().cloned().unwrap_or_default();
            let chunk = entry::take_chunk(&mut rest).unwrap_or_default();
            let Some(into) = self.queue.reserve((chunk.end - chunk.start) as usize) else {
                return;
            };
            let (offset, generation) = (chunk.start, unsent.generation);
            let (request, awaited) = if unsent.runs.pop_front().is_some() {
                if !rest.is_empty() {
                    unsent.runs.push_front(rest);
                }
                (Operation::Read { file, offset, into }, Awaited::Data { into })
            } else {
                self.unsent.pop_front();
                (Operation::Stat { at: At::itself(file) }, Awaited::Identity { generation })
            };
            // A request that has a slot and holds no name cannot be refused.
            if self.queue.submit(request).is_ok() {
                self.awaited.push_back(awaited);
            }
        }
    }

    fn list_batch(&mut self) -> Result<()> {
        let mut bytes = 0;
        while self.batch.len() < BATCH_ENTRIES
            && bytes < BATCH_BYTES
            && let Some(entry) = self.walk()?
        {
            let xattrs = entry.metadata.xattrs.iter();
            bytes += entry.path.len() + xattrs.map(|xattr| xattr.value.len()).sum::<usize>();
            if let Body::File { runs, .. } = &entry.body {
                bytes += size_of_val(&runs[..]);
            }
            self.batch.push_back(entry);
        }
        Ok(())
    }

    fn walk(&mut self) -> Result<Option<Entry>> {
        loop {
            self.job.check_interrupt()?;
            let (path, stat) = if let Some(stat) = self.first.take() {
                (self.top.to_vec(), Ok(stat))
            } else {
                let Some(level) = self.levels.last_mut() else { return Ok(None) };
                level.look_ahead(self.queue);
                let Some((name, listed)) = level.names.pop() else {
                    self.levels.pop();
                    continue;
                };
                let at = At::child(Base::Inode(level.ino), &name);
                let stat = match listed {
                    _ if !path::is_plain_name(&name) => Err(Error::corrupt("an illegal name")),
                    Some(stat) => Ok(*stat),
                    None => self.queue.call(Operation::Stat { at }).and_then(Answer::stat),
                };
                (join(&level.path, &name), stat)
            };
            let described = stat.and_then(|stat| self.describe(&path, &stat));
            std::mem::take(&mut self.losses).into_iter().try_for_each(|it| self.fail(&path, it))?;
            match described {
                Ok((body, metadata)) => return Ok(Some(Entry { path, body, metadata })),
                Err(failure) => self.fail(&path, failure)?,
            }
        }
    }

    fn describe(&mut self, path: &[u8], stat: &Stat) -> Result<(Body, Metadata), Error> {
        let Stat { ino, generation, permissions, owner, accessed, modified, size, .. } = *stat;
        let mut metadata =
            Metadata { permissions, owner, accessed, modified, ..Metadata::default() };
        metadata.links = stat.links;
        if self.root_owned {
            metadata.owner = Default::default();
        }
        let identity = (ino.0.into(), generation.into());
        if let Some(earlier) = self.hard_links.earlier_path(identity) {
            return Ok((Body::HardLink(earlier), metadata));
        }
        let at = At::itself(Base::Inode(ino));
        if stat.has_xattrs {
            match self.xattrs(at) {
                Err(failure) if failure.is_damage() => {
                    self.losses.push(failure.about("its attributes are left out"))
                }
                xattrs => metadata.xattrs = xattrs?,
            }
        }
        let body = match stat.kind {
            Kind::Directory => {
                return self.enter(ino, path).map(|()| (Body::Directory, metadata));
            }
            Kind::File => {
                let runs = self.runs(stat)?;
                if !runs.is_empty() && self.wants_data {
                    self.unsent.push_back(Unsent { ino, generation, runs: runs.clone().into() });
                }
                Body::File { size, runs }
            }
            Kind::Symlink => Body::Symlink(
                self.queue.fetch(PATH_MAX_BYTES, |into| Operation::ReadLink { at, into })?,
            ),
            kind => Body::Special(kind, stat.device),
        };
        self.hard_links.remember(identity, stat.links.into(), path);
        Ok((body, metadata))
    }

    fn runs(&mut self, stat: &Stat) -> Result<Vec<Range<u64>>, Error> {
        // A block of attributes counts as space in use, and could hide a hole.
        let believed_bytes = stat.sectors.saturating_mul(512).min(BELIEVED_SPACE_MAX_BYTES);
        if believed_bytes >= stat.size && !stat.has_xattrs {
            return Ok(entry::without_holes(stat.size));
        }
        entry::find_runs(stat.size, |offset, to_hole| {
            let file = Base::Inode(stat.ino);
            self.queue.call(Operation::Seek { file, offset, to_hole })?.length()
        })
    }

    fn xattrs(&mut self, at: At<'_>) -> Result<Vec<Xattr>, Error> {
        let names = self.queue.fetch(XATTR_MAX_BYTES, |into| Operation::ListXattrs { at, into })?;
        let mut xattrs = Vec::new();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let value =
                self.queue.fetch(XATTR_MAX_BYTES, |into| Operation::GetXattr { at, name, into });
            let value = value.map_err(|failure| xattr_failure(name, failure))?;
            xattrs.push(Xattr { name: name.to_vec(), value });
        }
        xattrs.sort();
        Ok(xattrs)
    }

    fn enter(&mut self, ino: Ino, path: &[u8]) -> Result<(), Error> {
        if self.levels.len() == path::DEPTH_MAX {
            return Err(path::too_deep());
        }
        if !self.entered.insert(ino) {
            return Err(Error::corrupt(format_args!("directory {ino} has more than one name")));
        }
        let mut names = Listing::new();
        let listed = self.queue.list(Base::Inode(ino), |name, stat| {
            names.push(name, stat.filter(|_| names.len() < LISTED_STATS_MAX).map(Box::new))
        });
        match listed {
            Err(failure) if failure.is_damage() && names.len() > 0 => self.losses.push(failure),
            listed => listed?,
        }
        self.levels.push(Level { ino, path: path.to_vec(), names: names.sorted() });
        Ok(())
    }

    fn fail(&self, path: &[u8], failure: Error) -> Result<()> {
        self.job.mark_failed(path);
        self.job.fail(&path::source_path(self.source, self.top, path), failure)
    }
}

impl Reader for ImageReader<'_> {
    fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            self.finish_file()?;
            if self.batch.is_empty() {
                self.list_batch()?;
            }
            let Some(entry) = self.batch.pop_front() else { return Ok(None) };
            if entry.body.runs().is_empty() || !self.wants_data {
                return Ok(Some(entry));
            }
            self.current = Some(entry.path.clone());
            self.arrived = self.receive()?;
            if self.arrived.is_some() {
                return Ok(Some(entry));
            }
        }
    }

    fn read(&mut self, _offset: u64, into: &mut [u8]) -> Result<bool> {
        Ok(self.chunk()?.map(|bytes| into.copy_from_slice(bytes)).is_some())
    }

    fn borrow_chunk<'b>(
        &'b mut self,
        _: Range<u64>,
        _: &'b mut Vec<u8>,
    ) -> Result<Option<&'b [u8]>> {
        self.chunk()
    }

    fn confirm(&mut self) -> Result<bool> {
        let failures = self.job.failures();
        self.chunk()?;
        Ok(self.job.failures() == failures)
    }
}

impl Drop for ImageReader<'_> {
    fn drop(&mut self) {
        while self.queue.next_answer().is_some() {}
    }
}
