//! Reads a tree of the image, in sorted order.
//!
//! It lists a batch of entries, then keeps the ring full of reads for that batch while the
//! writer works. The image is untrusted: its names are checked, and a directory is entered once.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;

use libfs::raw::Channel;
use libfs::raw::wire::file::{
    DirEntry, Node, PATH_MAX_BYTES, Place, RING, Reply, Request, SeekTarget, XATTR_MAX_BYTES,
};
use libfs::raw::wire::{Errno, Fault, Ino, Kind, Span, Stat, decode};

use super::entry::{self, Body, Entry, HardLinks, Metadata, Xattr, join};
use super::job::{Job, Result, xattr_fault};
use super::listing::Listing;
use super::pipeline::{expect_length, expect_stat};

/// The ring runs empty between batches, so a batch is many times the ring.
const BATCH_ENTRIES: usize = 1024;
/// A batch also ends when its paths, runs and attributes take this much memory.
const BATCH_BYTES: usize = 4 << 20;
const PAGE_BYTES: usize = 256 << 10;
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
    fn look_ahead(&mut self, channel: &mut Channel) {
        if self.names.upcoming().next().is_none_or(|(_, stat)| stat.is_some()) {
            return;
        }
        let mut asked = Vec::new();
        for (path, stat) in self.names.upcoming().take(RING.slots) {
            let at = Place { base: Node::Inode(self.ino), path, follow: false };
            if stat.is_none() && channel.submit(Request::Stat { at }).is_ok() {
                asked.push(stat);
            }
        }
        for stat in asked {
            *stat = channel.next_reply().and_then(|reply| expect_stat(reply).ok()).map(Box::new);
        }
    }
}

enum Awaited {
    Data {
        offset: u64,
        into: Span,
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
    job: &'a Job<'a>,
    channel: &'a mut Channel,
    source: &'a [u8],
    top: &'a [u8],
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
    arrived: Option<(u64, Span)>,
}

impl<'a> ImageReader<'a> {
    /// `stat` is that of `source`, and `top` is the path of its entry.
    pub fn new(
        job: &'a Job<'a>,
        channel: &'a mut Channel,
        source: &'a [u8],
        stat: Stat,
        top: &'a [u8],
    ) -> Self {
        Self {
            job,
            channel,
            source,
            top,
            first: Some(stat),
            levels: Vec::new(),
            entered: HashSet::new(),
            hard_links: HardLinks::default(),
            batch: VecDeque::new(),
            unsent: VecDeque::new(),
            awaited: VecDeque::new(),
            current: None,
            arrived: None,
        }
    }

    /// The bytes of data in the whole tree.
    pub fn total(mut self) -> Option<u64> {
        let mut total = 0u64;
        while let Some(entry) = self.walk().ok()? {
            total = total.saturating_add(entry.data_bytes());
            self.unsent.clear();
        }
        Some(total)
    }

    /// Reports and passes over the entries that cannot be read.
    pub fn next(&mut self) -> Result<Option<Entry>> {
        loop {
            self.finish_file()?;
            if self.batch.is_empty() {
                self.list_batch()?;
            }
            let Some(entry) = self.batch.pop_front() else { return Ok(None) };
            if !has_data(&entry) {
                return Ok(Some(entry));
            }
            self.current = Some(entry.path.clone());
            self.arrived = self.receive()?;
            if self.arrived.is_some() {
                return Ok(Some(entry));
            }
        }
    }

    /// The current file's next bytes, and their offset. They end early after a failure, which
    /// has been reported.
    pub fn chunk(&mut self) -> Result<Option<(u64, &[u8])>> {
        let arrived = match self.arrived.take() {
            None if self.current.is_some() => self.receive()?,
            arrived => arrived,
        };
        let Some((offset, span)) = arrived else { return Ok(None) };
        self.job.count_bytes(span.len as u64)?;
        Ok(Some((offset, self.channel.buffer(span))))
    }

    fn receive(&mut self) -> Result<Option<(u64, Span)>> {
        self.send_reads();
        let outcome = self.channel.next_reply().unwrap_or(Err(Errno::EPROTO.into()));
        let changed = || Fault::new(Errno::ESTALE, "the file changed while it was being read");
        let (fault, is_last) = match self.awaited.pop_front() {
            Some(Awaited::Data { offset, into }) => match expect_length(outcome) {
                Ok(len) if len == into.len as u64 => return Ok(Some((offset, into))),
                outcome => (Some(outcome.err().unwrap_or_else(changed)), false),
            },
            Some(Awaited::Identity { generation }) => match expect_stat(outcome) {
                Ok(stat) => ((stat.generation != generation).then(changed), true),
                Err(fault) => (Some(fault), true),
            },
            None => (outcome.err(), true),
        };
        let path = self.current.take().unwrap_or_default();
        if !is_last {
            self.discard_rest();
        }
        fault.map_or(Ok(()), |fault| self.fail(&path, fault)).map(|()| None)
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
            self.channel.next_reply();
            if matches!(awaited, Awaited::Identity { .. }) {
                return;
            }
        }
        self.unsent.pop_front();
    }

    fn send_reads(&mut self) {
        while let Some(unsent) = self.unsent.front_mut() {
            let file = Node::Inode(unsent.ino);
            let mut rest = unsent.runs.front().cloned().unwrap_or_default();
            let chunk = entry::take_chunk(&mut rest).unwrap_or_default();
            let Some(into) = self.channel.reserve((chunk.end - chunk.start) as usize) else {
                return;
            };
            let (offset, generation) = (chunk.start, unsent.generation);
            let (request, awaited) = if unsent.runs.pop_front().is_some() {
                if !rest.is_empty() {
                    unsent.runs.push_front(rest);
                }
                (Request::Read { file, offset, into }, Awaited::Data { offset, into })
            } else {
                self.unsent.pop_front();
                (Request::Stat { at: file.into() }, Awaited::Identity { generation })
            };
            // A request that has a slot and holds no name cannot be refused.
            if self.channel.submit(request).is_ok() {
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
                level.look_ahead(self.channel);
                let Some((name, listed)) = level.names.pop() else {
                    self.levels.pop();
                    continue;
                };
                let at = Place { base: Node::Inode(level.ino), path: &name, follow: false };
                let stat = match listed {
                    _ if !entry::is_plain_name(&name) => Err(Fault::corrupt("an illegal name")),
                    Some(stat) => Ok(*stat),
                    None => expect_stat(self.channel.call(Request::Stat { at })),
                };
                (join(&level.path, &name), stat)
            };
            match stat.and_then(|stat| self.describe(&path, &stat)) {
                Ok((body, metadata)) => return Ok(Some(Entry { path, body, metadata })),
                Err(fault) => self.fail(&path, fault)?,
            }
        }
    }

    fn describe(&mut self, path: &[u8], stat: &Stat) -> Result<(Body, Metadata), Fault> {
        let Stat { ino, generation, permissions, owner, accessed, modified, size, .. } = *stat;
        let mut metadata = Metadata { permissions, owner, accessed, modified, xattrs: Vec::new() };
        let identity = (ino.0.into(), generation.into());
        if let Some(earlier) = self.hard_links.earlier_path(identity) {
            return Ok((Body::HardLink(earlier), metadata));
        }
        let at = Node::Inode(ino).into();
        if stat.has_xattrs {
            metadata.xattrs = self.xattrs(at)?;
        }
        let body = match stat.kind {
            Kind::Directory => return self.enter(ino, path).map(|()| (Body::Directory, metadata)),
            Kind::File => {
                let runs = self.runs(stat)?;
                if !runs.is_empty() {
                    self.unsent.push_back(Unsent { ino, generation, runs: runs.clone().into() });
                }
                Body::File { size, runs }
            }
            Kind::Symlink => {
                Body::Symlink(self.fetch(PATH_MAX_BYTES, |into| Request::ReadLink { at, into })?)
            }
            kind => Body::Special(kind, stat.device),
        };
        self.hard_links.remember(identity, stat.links.into(), path);
        Ok((body, metadata))
    }

    fn runs(&mut self, stat: &Stat) -> Result<Vec<Range<u64>>, Fault> {
        // A block of attributes counts as space in use, and could hide a hole.
        let believed_bytes = stat.sectors.saturating_mul(512).min(BELIEVED_SPACE_MAX_BYTES);
        if believed_bytes >= stat.size && !stat.has_xattrs {
            return Ok(entry::solid(stat.size));
        }
        entry::find_runs(stat.size, |offset, to_hole| {
            let target = if to_hole { SeekTarget::Hole } else { SeekTarget::Data };
            let file = Node::Inode(stat.ino);
            expect_length(self.channel.call(Request::Seek { file, offset, target }))
        })
    }

    fn xattrs(&mut self, at: Place<'_>) -> Result<Vec<Xattr>, Fault> {
        let names = self.fetch(XATTR_MAX_BYTES, |into| Request::ListXattrs { at, into })?;
        let mut xattrs = Vec::new();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let value = self.fetch(XATTR_MAX_BYTES, |into| Request::GetXattr { at, name, into });
            let value = value.map_err(|fault| xattr_fault(name, fault))?;
            xattrs.push(Xattr { name: name.to_vec(), value });
        }
        xattrs.sort();
        Ok(xattrs)
    }

    fn enter(&mut self, ino: Ino, path: &[u8]) -> Result<(), Fault> {
        if self.levels.len() == entry::DEPTH_MAX {
            return Err(entry::too_deep());
        }
        if !self.entered.insert(ino) {
            return Err(Fault::corrupt(format_args!("directory {ino} has more than one name")));
        }
        let (directory, mut names, mut cookie) = (Node::Inode(ino), Listing::new(), 0);
        loop {
            let into = self.channel.reserve(PAGE_BYTES).ok_or(Errno::EPROTO)?;
            let read = Request::ReadDir { directory, cookie, with_stats: true, into };
            let Reply::Entries { len, finished } = self.channel.call(read)? else {
                return Err(Errno::EPROTO.into());
            };
            let page: Vec<DirEntry> = decode(self.filled(into, len))?;
            let start = cookie;
            for found in page {
                cookie = found.cookie;
                let stat = found.stat.filter(|_| names.len() < LISTED_STATS_MAX);
                names.push(&found.name, stat.map(Box::new))?;
            }
            if finished {
                self.levels.push(Level { ino, path: path.to_vec(), names: names.sorted() });
                return Ok(());
            }
            if cookie == start {
                return Err(Fault::corrupt("the directory's listing does not end"));
            }
        }
    }

    fn fetch<'r>(
        &mut self,
        max_bytes: usize,
        request: impl FnOnce(Span) -> Request<'r>,
    ) -> Result<Vec<u8>, Fault> {
        let into = self.channel.reserve(max_bytes).ok_or(Errno::EPROTO)?;
        let len = expect_length(self.channel.call(request(into)))?;
        Ok(self.filled(into, len).to_vec())
    }

    fn filled(&self, buffer: Span, len: u64) -> &[u8] {
        self.channel.buffer(Span::new(buffer.offset, buffer.len.min(len as usize)))
    }

    fn fail(&self, path: &[u8], fault: Fault) -> Result<()> {
        self.job.fail(&entry::source_path(self.source, self.top, path), fault)
    }
}

impl Drop for ImageReader<'_> {
    fn drop(&mut self) {
        while self.channel.next_reply().is_some() {}
    }
}

fn has_data(entry: &Entry) -> bool {
    matches!(&entry.body, Body::File { runs, .. } if !runs.is_empty())
}
