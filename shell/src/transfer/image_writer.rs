//! Makes entries in the image.
//!
//! The directories down to the current entry are open, each on the handle with the number of
//! its depth. A directory gets its own metadata when it is left, so that its entries neither
//! move its time nor inherit its ACL. In a directory that this transfer made, nothing can be
//! in the way, and no request is waited for.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use libfs::raw::Channel;
use libfs::raw::wire::file::{
    Attributes, Content, Creation, Handle, Node, OpenFlags, Place, Position, Request, SetTime,
    XattrMode,
};
use libfs::raw::wire::{Credentials, Errno, Fault, Printable, Stat, Timestamp};

use super::entry::{
    self, ACCESS_ACL, Body, DEFAULT_ACL, Entry, Metadata, Reader, SETGID, SETUID, Xattr,
    components, join, split_last,
};
use super::job::{Job, Named, Result};
use super::pipeline::{Pipeline, Step, expect_stat};

const FILE: Handle = Handle(entry::DEPTH_MAX as u32 + 2);
/// The way to a hard link's target is walked on these two in turn.
const WALK: [Handle; 2] = [Handle(FILE.0 + 1), Handle(FILE.0 + 2)];
/// Until it has its owner and its mode, an entry is closed to others.
const PRIVATE: Creation = Creation { permissions: 0o700, umask: 0, owner: None };
/// For a directory that an archive needs but does not describe.
const IMPLIED: Creation = Creation { permissions: 0o755, ..PRIVATE };
/// One MiB, in which a path is mistaken for one of a million others one time in nine.
const SEEN_BITS: usize = 1 << 23;

#[derive(Default)]
struct Level {
    path: Vec<u8>,
    /// This transfer made it.
    is_new: bool,
    /// It may have a default ACL, which a copy must not inherit.
    bequeaths_acl: bool,
    /// It could not be opened, which has been reported.
    is_broken: bool,
    metadata: Option<Metadata>,
    /// An archive came back to a directory that already had this time.
    time_to_restore: Option<Timestamp>,
}

pub struct ImageWriter<'a> {
    job: &'a Job<'a>,
    pipeline: Pipeline<'a>,
    caller: Credentials,
    root_owned: bool,
    base: Vec<u8>,
    levels: Vec<Level>,
    deepest: usize,
    /// One bit for the hash of each path so far: an archive may hold a path twice.
    seen: Vec<u8>,
}

fn handle_at(depth: usize) -> Handle {
    Handle(depth as u32)
}

fn child(directory: Handle, name: &[u8]) -> Place<'_> {
    Place { base: Node::Handle(directory), path: name, follow: false }
}

fn open_directory(at: Place<'_>, handle: Handle) -> Request<'_> {
    Request::Open { at, handle, flags: OpenFlags::DIRECTORY, create: None }
}

impl<'a> ImageWriter<'a> {
    pub fn new(
        job: &'a Job<'a>,
        channel: &'a mut Channel,
        caller: Credentials,
        root_owned: bool,
    ) -> Self {
        Self {
            job,
            pipeline: Pipeline::new(job, channel),
            caller,
            root_owned,
            base: Vec::new(),
            levels: Vec::new(),
            deepest: 0,
            seen: vec![0; SEEN_BITS / 8],
        }
    }

    /// Copies everything into the directory `base`, which is made first if `make` says so.
    pub fn write_all(mut self, reader: &mut dyn Reader, base: Place<'_>, make: bool) -> Result<()> {
        self.open_base(base, make)?;
        let outcome = self.copy(reader);
        // Also after a failure, no directory is left with its provisional mode.
        let outcome = outcome.and(self.leave_to(0)).and(self.pipeline.drain());
        self.pipeline.abandon();
        if outcome.is_err() {
            for handle in (0..=self.deepest).map(handle_at).chain([FILE]).chain(WALK) {
                let _ = self.pipeline.call(Request::Close { handle });
            }
        }
        outcome
    }

    fn open_base(&mut self, at: Place<'_>, make: bool) -> Result<()> {
        if at.path.is_empty() {
            return Err(Errno::ENOENT).named(at.path);
        }
        self.base = at.path.to_vec();
        let mut opened = self.pipeline.call(open_directory(at, handle_at(0)))?;
        let is_new = make && opened.as_ref().is_err_and(|fault| fault.errno() == Errno::ENOENT);
        if is_new {
            let make = Request::Make { at, content: Content::Directory, creation: IMPLIED };
            self.pipeline.call(make)?.named(at.path)?;
            opened = self.pipeline.call(open_directory(at, handle_at(0)))?;
        }
        let bequeaths_acl = expect_stat(opened).named(at.path)?.has_xattrs;
        self.levels.push(Level { is_new, bequeaths_acl, ..Level::default() });
        Ok(())
    }

    fn copy(&mut self, reader: &mut dyn Reader) -> Result<()> {
        while let Some(entry) = reader.next()? {
            self.add(entry, reader)?;
            self.job.count_entry()?;
        }
        Ok(())
    }

    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        let Entry { path, body, metadata } = entry;
        let (directory, name) = split_last(&path);
        if body == Body::Directory {
            self.go_to(&path, true)?;
            if let Some(level) = self.levels.last_mut() {
                level.metadata = Some(metadata);
            }
            return Ok(());
        }
        self.go_to(directory, false)?;
        self.set_name(&path);
        let depth = self.levels.len() - 1;
        if self.levels[depth].is_broken {
            return Ok(());
        }
        let at = child(handle_at(depth), name);
        let may_exist = self.see(&path) || !self.levels[depth].is_new;
        let content = match &body {
            _ if name.is_empty() => return self.job.fail(&self.base, Errno::EISDIR),
            Body::HardLink(target) if *target == path => return Ok(()),
            Body::HardLink(target) => return self.link(target, at, may_exist),
            Body::Symlink(target) => Content::Symlink(target),
            Body::Special(kind, device) => entry::special_content(*kind, *device),
            Body::File { .. } | Body::Directory => Content::File,
        };
        if may_exist {
            self.pipeline.send(Step::Optional, Request::Unlink { at })?;
        }
        if let Body::File { size, runs } = &body {
            return self.write_file(at, *size, runs, &metadata, reader);
        }
        let make = Request::Make { at, content, creation: PRIVATE };
        if !may_exist {
            self.pipeline.send(Step::Plain, make)?;
        } else if let Err(fault) = self.pipeline.call(make)? {
            // What is in the way must not get this entry's metadata.
            return self.job.fail(&self.pipeline.name, fault);
        }
        // If `Make` has failed, so does this, silently, and with it all that uses the handle.
        let open = Request::Open { at, handle: FILE, flags: OpenFlags::empty(), create: None };
        self.pipeline.send(Step::Optional, open)?;
        self.disinherit(FILE, &[ACCESS_ACL])?;
        self.apply(FILE, &metadata, !matches!(body, Body::Symlink(_)))?;
        self.pipeline.close(FILE)
    }

    fn write_file(
        &mut self,
        at: Place<'_>,
        size: u64,
        runs: &[Range<u64>],
        metadata: &Metadata,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let (file, flags) = (Node::Handle(FILE), OpenFlags::WRITE | OpenFlags::EXCLUSIVE);
        let open = Request::Open { at, handle: FILE, flags, create: Some(PRIVATE) };
        self.pipeline.send(Step::Create, open)?;
        self.disinherit(FILE, &[ACCESS_ACL])?;
        for mut run in runs.iter().cloned() {
            while let Some(Range { start: offset, end }) = entry::take_chunk(&mut run) {
                let (from, buffer) = self.pipeline.reserve((end - offset) as usize)?;
                if !reader.read(offset, buffer)? {
                    return self.pipeline.close(FILE);
                }
                let write = Request::Write { file, position: Position::At(offset), from };
                self.pipeline.submit(Step::Write { offset, from }, write)?;
                self.job.count_bytes(end - offset)?;
            }
        }
        if runs.last().map_or(0, |run| run.end) < size {
            let attributes = Attributes { size: Some(size), ..Attributes::default() };
            self.pipeline
                .send(Step::Plain, Request::SetAttributes { at: file.into(), attributes })?;
        }
        self.apply(FILE, metadata, true)?;
        self.pipeline.close(FILE)
    }

    fn link(&mut self, target: &[u8], to: Place<'_>, may_exist: bool) -> Result<()> {
        let (directory, name) = split_last(target);
        let open = self.levels.iter().take_while(|level| !level.is_broken).last();
        let shared = open.map_or(0, |level| entry::shared_depth(&level.path, directory));
        let mut parent = handle_at(shared);
        for (name, handle) in components(directory).skip(shared).zip(WALK.into_iter().cycle()) {
            self.pipeline.send(Step::Plain, open_directory(child(parent, name), handle))?;
            self.close_if_walking(parent)?;
            parent = handle;
        }
        let link = Request::Link { from: child(parent, name), to };
        if !may_exist {
            self.pipeline.send(Step::Plain, link)?;
        } else if let Err(fault) = self.pipeline.call(link)? {
            // The old file goes only once it is certain that the target exists.
            match fault.errno() {
                Errno::EEXIST => {
                    self.pipeline.send(Step::Optional, Request::Unlink { at: to })?;
                    self.pipeline.send(Step::Plain, link)?;
                }
                Errno::EBADF => {}
                errno => {
                    let cause = format_args!("cannot link to {}: {fault}", Printable(target));
                    self.job.fail(&self.pipeline.name, Fault::new(errno, cause))?;
                }
            }
        }
        self.close_if_walking(parent)
    }

    fn close_if_walking(&mut self, handle: Handle) -> Result<()> {
        if WALK.contains(&handle) { self.pipeline.close(handle) } else { Ok(()) }
    }

    /// Makes `directory` the last level. `is_described` says that the entry is its own.
    fn go_to(&mut self, directory: &[u8], is_described: bool) -> Result<()> {
        let current = self.levels.last().map_or(&[][..], |level| &level.path);
        let shared = entry::shared_depth(current, directory);
        self.leave_to(shared + 1)?;
        let mut names = components(directory).skip(shared).peekable();
        while let Some(name) = names.next() {
            self.enter(name, is_described && names.peek().is_none())?;
        }
        Ok(())
    }

    fn enter(&mut self, name: &[u8], is_described: bool) -> Result<()> {
        let depth = self.levels.len();
        let Level { ref path, is_new, bequeaths_acl, is_broken, .. } = self.levels[depth - 1];
        let mut level = Level { path: join(path, name), is_broken, ..Level::default() };
        let may_exist = self.see(&level.path) || !is_new;
        self.set_name(&level.path);
        self.deepest = self.deepest.max(depth);
        let (at, handle) = (child(handle_at(depth - 1), name), handle_at(depth));
        let creation = if is_described { PRIVATE } else { IMPLIED };
        let make = Request::Make { at, content: Content::Directory, creation };
        if !is_broken && !may_exist {
            self.pipeline.send(Step::Plain, make)?;
            self.pipeline.send(Step::Optional, open_directory(at, handle))?;
            level.is_new = true;
        } else if !is_broken {
            match self.make_or_merge(make, open_directory(at, handle))? {
                Ok(None) => level.is_new = true,
                Ok(Some(found)) => {
                    let is_finished = self.pipeline.finished_directories.contains(&found.ino);
                    level.time_to_restore = is_finished.then_some(found.modified);
                    level.bequeaths_acl = found.has_xattrs;
                }
                Err(fault) => {
                    level.is_broken = true;
                    if fault.errno() != Errno::EBADF {
                        self.job.fail(&self.pipeline.name, fault)?;
                    }
                }
            }
        }
        if level.is_new && is_described {
            self.disinherit(handle, &[ACCESS_ACL, DEFAULT_ACL])?;
        } else if level.is_new {
            level.bequeaths_acl = bequeaths_acl;
        }
        self.levels.push(level);
        Ok(())
    }

    /// Makes and opens a directory. `Some` is the one that was already there.
    fn make_or_merge(
        &mut self,
        make: Request<'_>,
        open: Request<'_>,
    ) -> Result<Result<Option<Stat>, Fault>> {
        let existed = match self.pipeline.call(make)? {
            Err(fault) if fault.errno() != Errno::EEXIST => return Ok(Err(fault)),
            made => made.is_err(),
        };
        Ok(match expect_stat(self.pipeline.call(open)?) {
            Ok(stat) => Ok(existed.then_some(stat)),
            Err(fault) if matches!(fault.errno(), Errno::ENOTDIR | Errno::ELOOP) => {
                Err(entry::not_a_directory())
            }
            Err(fault) => Err(fault),
        })
    }

    fn leave_to(&mut self, levels: usize) -> Result<()> {
        while self.levels.len() > levels
            && let Some(level) = self.levels.pop()
        {
            let handle = handle_at(self.levels.len());
            self.set_name(&level.path);
            if let Some(metadata) = &level.metadata {
                self.apply(handle, metadata, true)?;
            } else if let Some(time) = level.time_to_restore {
                let modified = Some(SetTime::At(time));
                self.set_attributes(handle, Attributes { modified, ..Attributes::default() })?;
            }
            self.pipeline.close(handle)?;
        }
        Ok(())
    }

    fn disinherit(&mut self, handle: Handle, acls: &[&[u8]]) -> Result<()> {
        if self.levels.last().is_some_and(|parent| parent.bequeaths_acl) {
            for name in acls {
                let remove = Request::RemoveXattr { at: Node::Handle(handle).into(), name };
                self.pipeline.send(Step::Optional, remove)?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, handle: Handle, metadata: &Metadata, has_mode: bool) -> Result<()> {
        let owner = if self.root_owned { Credentials::default() } else { metadata.owner };
        let is_root = self.caller.is_root();
        let uid = (is_root || owner.uid == self.caller.uid).then_some(owner.uid);
        let gid = (is_root || owner.gid == self.caller.gid).then_some(owner.gid);
        let lost_bits = if uid.is_some() && gid.is_some() { 0 } else { SETUID | SETGID };
        let attributes = Attributes {
            size: None,
            uid,
            gid,
            permissions: has_mode.then_some(metadata.permissions & !lost_bits),
            accessed: Some(SetTime::At(metadata.accessed)),
            modified: Some(SetTime::At(metadata.modified)),
        };
        self.set_xattrs(handle, metadata.xattrs.iter().filter(|xattr| xattr.precedes_mode()))?;
        self.set_attributes(handle, attributes)?;
        self.set_xattrs(handle, metadata.xattrs.iter().filter(|xattr| !xattr.precedes_mode()))
    }

    fn set_attributes(&mut self, handle: Handle, attributes: Attributes) -> Result<()> {
        let at = Node::Handle(handle).into();
        self.pipeline.send(Step::Attributes, Request::SetAttributes { at, attributes })
    }

    fn set_xattrs<'x>(
        &mut self,
        handle: Handle,
        xattrs: impl Iterator<Item = &'x Xattr>,
    ) -> Result<()> {
        for Xattr { name, value: bytes } in xattrs {
            let (value, buffer) = self.pipeline.reserve(bytes.len())?;
            buffer.copy_from_slice(bytes);
            let step = Step::Xattr { name: name.clone(), may_be_denied: !self.caller.is_root() };
            let (at, mode) = (Node::Handle(handle).into(), XattrMode::Any);
            self.pipeline.submit(step, Request::SetXattr { at, name, value, mode })?;
        }
        Ok(())
    }

    fn set_name(&mut self, path: &[u8]) {
        self.pipeline.name = join(&self.base, path).into();
    }

    /// Records a path, and says whether it may have been recorded before.
    fn see(&mut self, path: &[u8]) -> bool {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(path) as usize % SEEN_BITS;
        let (byte, bit) = (&mut self.seen[hash / 8], 1 << (hash % 8));
        std::mem::replace(byte, *byte | bit) & bit != 0
    }
}
