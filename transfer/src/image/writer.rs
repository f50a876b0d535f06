//! Makes entries in the image.
//!
//! A file whose name is taken is written without one, and takes the name in one step once it is
//! whole. So after a failure, a kill or a power cut, the name has the old file or the new.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use keelfs_base::{Error, Kind, Printable, Stat};
use keelfs_client::Connected;
use keelfs_client::queue::{Answer, At, Base, Changes, New, Operation, Queue, Slot};
use libfs::Session;
use nix::errno::Errno;

use super::cursor::{Cursor, PRIVATE, TOP};
use super::metadata::{self, MetadataWriter};
use super::pipeline::{Outcome, Pipeline, Purpose, read_xattr};
use super::prune::{Placed, prune};
use crate::accounts::Accounts;
use crate::entry::{self, ACCESS_ACL, Body, Entry, INVALID_ID, Metadata, Reader, Writer};
use crate::job::{Job, Named, Result};
use crate::path::{DEPTH_MAX, components, join, split_last};
use crate::rules::{self, Merge, Whiteout};

const FILE: Slot = Slot(DEPTH_MAX as u32 + 3);
/// The way to a hard link's target is walked on these two in turn.
const WALK: [Slot; 2] = [Slot(FILE.0 + 1), Slot(FILE.0 + 2)];

#[derive(Clone, Copy, Default)]
pub struct Settings<'a> {
    pub root_owned: bool,
    /// Make the destination if it is missing.
    pub makes_destination: bool,
    /// For `put`: the path of the entry that the user named.
    pub operand: Option<&'a [u8]>,
    /// What messages call the destination, if not by its path on the volume.
    pub name: Option<&'a [u8]>,
}

pub struct ImageWriter<'a> {
    job: &'a Job<'a>,
    session: &'a Session,
    cursor: Cursor<'a>,
    placed: Placed,
}

impl<'a> ImageWriter<'a> {
    /// Writes into the directory `base`.
    pub fn new(
        job: &'a Job<'a>,
        session: &'a Session,
        base: &[u8],
        settings: Settings<'_>,
    ) -> Result<Self> {
        let queue = Queue::new(session).named(b"cannot reach the services")?;
        let metadata_writer = MetadataWriter::new(queue.user(), settings.root_owned);
        let pipeline = Pipeline::new(job, queue);
        let mut cursor = Cursor::open(pipeline, metadata_writer, base, settings.makes_destination)?;
        for volume in session.connection().volumes() {
            let ignores_case = volume.volume().named(base)?.ignores_case();
            cursor.caseless_volumes.extend(ignores_case.then_some(volume.volume));
        }
        cursor.operand = settings.operand.map(<[u8]>::to_vec);
        cursor.base = settings.name.unwrap_or(base).to_vec();
        Ok(Self { job, session, cursor, placed: Placed::default() })
    }

    /// Copies one source.
    pub fn write(&mut self, reader: &mut dyn Reader, merge: Merge) -> Result<()> {
        self.begin_source(merge);
        let copied = entry::copy(self.job, reader, self);
        let ended = self.end_source(copied.is_err());
        copied.and(ended)
    }

    pub fn begin_source(&mut self, merge: Merge) {
        self.cursor.pipeline.source += 1;
        self.cursor.spellings.clear();
        (self.cursor.merge, self.placed) = (merge, Placed::default());
    }

    /// Also after a failure, no directory is left with its provisional mode.
    pub fn end_source(&mut self, was_cut_short: bool) -> Result<()> {
        if was_cut_short {
            self.cursor.spare_destination();
        }
        let outcome = self.cursor.rewind().and(self.drain());
        self.cursor.pipeline.abandon();
        outcome
    }

    /// Waits until every entry so far has been made.
    pub fn drain(&mut self) -> Result<()> {
        self.cursor.pipeline.drained().map(drop)
    }

    /// The metadata of a file whose owner or ACL is given by name, and so is not set yet.
    pub fn awaited_metadata(&self, file: &Stat) -> Option<Metadata> {
        self.cursor.metadata_writer.awaited(file).cloned()
    }

    /// Looks up the names that entries gave in place of numbers. Says whether a source set the
    /// mode of the image's root.
    pub fn close(self) -> Result<bool> {
        let own = Accounts::below(self.session, Path::new(OsStr::from_bytes(&self.cursor.base)));
        let systems = &mut [own, Accounts::new(self.session)];
        self.close_with(systems)
    }

    /// The same, with the names of the first of these `systems` that knows each.
    pub fn close_with(self, systems: &mut [Accounts]) -> Result<bool> {
        let Cursor { mut pipeline, mut metadata_writer, base, top_is_described, .. } = self.cursor;
        metadata_writer.resolve_names(&mut pipeline, systems)?;
        let top = pipeline.stat(At::itself(TOP))?.named(&base)?;
        let root = pipeline.stat(At::itself(Base::Root))?.named(b"/")?;
        Ok(top_is_described && top.ino == root.ino)
    }

    fn pipeline(&mut self) -> &mut Pipeline<'a> {
        &mut self.cursor.pipeline
    }

    fn white_out(&mut self, directory: &[u8], whiteout: Whiteout<'_>) -> Result<()> {
        // Leaving every directory gives each its time, and keeps none open that is to go.
        self.cursor.go_to(b"")?;
        let name = self.cursor.base.clone();
        let (path, found) = match self.cursor.resolve(directory)? {
            Ok((path, Some(found))) if found.kind.is_dir() => (path, found),
            Err(failure) if failure.errno() != Errno::ENOTDIR => {
                return self.job.fail(&join(&name, directory), failure);
            }
            _ => return Ok(()),
        };
        let only = if let Whiteout::Name(name) = whiteout { Some(name) } else { None };
        self.cursor.pipeline.visited.clear();
        let queue = self.cursor.pipeline.drained()?;
        prune(self.job, queue, (&path, found), only, &self.placed).or_else(|failure| {
            self.job.fail(&join(&join(&name, &path), only.unwrap_or_default()), failure)
        })
    }

    fn place(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        let Entry { path, body, mut metadata } = entry;
        let (directory, name) = split_last(&path);
        self.cursor.go_to(directory)?;
        self.cursor.set_name(&path);
        if self.cursor.level().is_broken {
            return Ok(());
        }
        let old = match self.cursor.look(name)? {
            _ if name.is_empty() => return self.pipeline().fail(Errno::EISDIR),
            Ok(old) => old,
            Err(failure) => return self.pipeline().fail(failure),
        };
        if old.is_some() {
            reader.verify_ahead()?;
        }
        let at = At::child(self.cursor.slot(), name);
        if old.is_some_and(|old| old.has_xattrs && !old.kind.is_dir()) {
            let queue = self.pipeline().drained()?;
            if let Err(failure) = rules::inherit(&mut metadata, |name| read_xattr(queue, at, name))
            {
                return self.pipeline().fail(failure);
            }
        }
        let new = match (&body, old) {
            (Body::HardLink(target), Some(old)) if *target == path && !old.kind.is_dir() => {
                return Ok(());
            }
            (Body::HardLink(target), _) => return self.link(target, at, old),
            (Body::Symlink(target), _) => New::Symlink(target),
            (Body::Special(file_type, device), _) => New::Node(*file_type, *device),
            (_, Some(old)) => {
                let replaced = self.replace_file(at, old, &body, metadata, reader);
                return replaced.map_err(rules::explain_replacing);
            }
            (_, None) => {
                let create = Operation::Create { at, slot: FILE, permissions: PRIVATE };
                self.pipeline().send(Purpose::Create, create)?;
                self.fill_file(&body, metadata, reader)?;
                return self.pipeline().close(FILE);
            }
        };
        if let Some(old) = old {
            let (directory, kind) = (self.cursor.slot(), body.file_type().unwrap_or(Kind::File));
            if !metadata::try_xattrs(self.pipeline(), directory, &metadata, kind)? {
                return Ok(());
            }
            // What is in the way must not get this entry's metadata.
            let make = Operation::MakeOver { at, new, permissions: PRIVATE };
            if let Err(failure) = self.displace(at, old, make)? {
                return self.pipeline().fail(rules::explain_replacing(failure));
            }
        } else {
            self.pipeline()
                .send(Purpose::Plain, Operation::Make { at, new, permissions: PRIVATE })?;
        }
        // If it could not be made, this fails silently, and with it all that uses the slot.
        self.pipeline().send(Purpose::Optional, Operation::Hold { at, slot: FILE })?;
        self.keep(metadata, matches!(body, Body::Symlink(_)))?;
        self.pipeline().close(FILE)
    }

    fn replace_file(
        &mut self,
        at: At<'_>,
        old: Stat,
        body: &Body,
        metadata: Metadata,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        // Nothing is in flight, so any further failure is this file's.
        let failures = self.job.failures();
        let create =
            Operation::CreateUnnamed { directory: at.base, slot: FILE, permissions: PRIVATE };
        self.pipeline().send(Purpose::Create, create)?;
        self.fill_file(body, metadata, reader)?;
        self.pipeline().drained()?;
        let link = Operation::LinkOver { from: At::itself(FILE), to: at };
        if self.job.failures() == failures
            && let Err(failure) = self.displace(at, old, link)?
        {
            self.pipeline().fail(failure)?;
        }
        self.pipeline().close(FILE)
    }

    /// Runs an operation that takes the name of `old`.
    fn displace(&mut self, at: At<'_>, old: Stat, operation: Operation<'_>) -> Result<Outcome<()>> {
        if !old.kind.is_file() {
            // The way here may have led through it.
            self.cursor.alias = None;
        }
        let mut outcome = self.pipeline().call(operation)?;
        if old.kind.is_dir() {
            self.cursor.pipeline.visited.clear();
        }
        if outcome.as_ref().is_err_and(|failure| failure.errno() == Errno::ENOTEMPTY) {
            let (is_layer, queue) =
                (self.cursor.merge == Merge::Layer, self.cursor.pipeline.drained()?);
            outcome = match is_layer {
                true => prune(self.job, queue, (at.path, old), None, &Placed::default())
                    .and_then(|()| queue.call(operation)),
                false => Err(Error::new(Errno::EISDIR, "Is a directory, which is not empty")),
            };
        }
        Ok(outcome.map(drop))
    }

    /// Gives the file on [`FILE`] its data and then, if it has all of that, its metadata.
    fn fill_file(
        &mut self,
        body: &Body,
        metadata: Metadata,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let (file, mut end) = (Base::Slot(FILE), 0);
        for chunk in body.chunks() {
            let (offset, len) = (chunk.start, chunk.end - chunk.start);
            let (from, buffer) = self.pipeline().reserve(len as usize)?;
            if !reader.read(offset, buffer)? {
                return Ok(());
            }
            let write = Operation::Write { file, offset, from };
            self.pipeline().submit(Purpose::Write { offset, from }, write)?;
            self.job.count_bytes(len)?;
            end = chunk.end;
        }
        if !reader.confirm()? {
            return Ok(());
        }
        if let Body::File { size, .. } = *body
            && end < size
        {
            let changes = Changes { size: Some(size), ..Changes::default() };
            self.pipeline()
                .send(Purpose::Plain, Operation::Change { at: At::itself(file), changes })?;
        }
        self.keep(metadata, false)
    }

    fn keep(&mut self, metadata: Metadata, is_symlink: bool) -> Result<()> {
        if self.cursor.level().has_default_acl {
            metadata::remove_xattrs(self.pipeline(), FILE, &[ACCESS_ACL])?;
        }
        self.cursor.metadata_writer.keep(&mut self.cursor.pipeline, FILE, metadata, is_symlink)
    }

    fn link(&mut self, target: &[u8], to: At<'_>, old: Option<Stat>) -> Result<()> {
        if let (Some(_), Err(failure)) = (old, self.job.check_link_target(target)) {
            return self.pipeline().fail(failure);
        }
        let (directory, name) = split_last(target);
        let mut linked = self.link_from(directory, name, to, old)?;
        // The walk stops at a symlink, and at what is missing.
        if linked.as_ref().is_err_and(|failure| failure.errno() == Errno::EBADF) {
            linked = match self.cursor.resolve(directory)? {
                Ok((directory, Some(found))) if found.kind.is_dir() => {
                    self.link_from(&directory, name, to, old)?
                }
                Ok((_, Some(_))) => Err(Errno::ENOTDIR.into()),
                Ok((_, None)) => Err(Errno::ENOENT.into()),
                Err(failure) => Err(failure),
            };
        }
        linked.or_else(|failure| {
            self.pipeline()
                .fail(failure.about(format_args!("cannot link to {}", Printable(target))))
        })
    }

    fn link_from(
        &mut self,
        directory: &[u8],
        name: &[u8],
        to: At<'_>,
        old: Option<Stat>,
    ) -> Result<Outcome<()>> {
        let (open, depth) = self.cursor.nearest(directory);
        let (mut parent, depth) = match self.cursor.find_visited(directory, depth)? {
            Some((path, found)) => (Base::Inode(found.ino), components(path).count()),
            None => (Base::Slot(open), depth),
        };
        for (name, slot) in components(directory).skip(depth).zip(WALK.into_iter().cycle()) {
            let hold = Operation::HoldDirectory { at: At::child(parent, name), slot };
            self.pipeline().send(Purpose::Optional, hold)?;
            self.close_if_walking(parent)?;
            parent = Base::Slot(slot);
        }
        let from = At::child(parent, name);
        let linked = match old {
            Some(old) => self.link_over(from, to, old)?,
            None => self.pipeline().call(Operation::Link { from, to })?.map(drop),
        };
        self.close_if_walking(parent).map(|()| linked)
    }

    /// The target is held first: it may lie in the directory that the link replaces.
    fn link_over(&mut self, from: At<'_>, to: At<'_>, old: Stat) -> Result<Outcome<()>> {
        let held = self.pipeline().call(Operation::Hold { at: from, slot: FILE })?;
        let linked = match held.and_then(Answer::stat) {
            Err(failure) => return Ok(Err(failure)),
            Ok(target) if target.kind.is_dir() => Err(Errno::EPERM.into()),
            Ok(_) => self.displace(to, old, Operation::LinkOver { from: At::itself(FILE), to })?,
        };
        self.pipeline().close(FILE).map(|()| linked)
    }

    fn close_if_walking(&mut self, directory: Base) -> Result<()> {
        match directory {
            Base::Slot(slot) if WALK.contains(&slot) => self.pipeline().close(slot),
            _ => Ok(()),
        }
    }
}

impl Writer for ImageWriter<'_> {
    fn add(&mut self, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        let (directory, name) = split_last(&entry.path);
        let is_layer = self.cursor.merge == Merge::Layer;
        match Whiteout::of(name) {
            Ok(Some(whiteout)) if is_layer => {
                return reader.verify_ahead().and_then(|()| self.white_out(directory, whiteout));
            }
            Err(failure) if is_layer => return self.job.fail(&entry.path, failure),
            Ok(Some(_)) if self.cursor.operand.is_none() => self.job.warn_once(
                &join(&self.cursor.base, &entry.path),
                "a container layer's whiteout is copied as a file; `import --layer` applies it",
            ),
            _ => {}
        }
        let Metadata { owner, modified, .. } = entry.metadata;
        let needs_owner =
            !self.cursor.metadata_writer.root_owned && !matches!(entry.body, Body::HardLink(_));
        if needs_owner && [owner.uid, owner.gid].contains(&INVALID_ID) {
            let cause =
                "the number of its owner or group is too large; --root-owned would ignore it";
            let name = join(&self.cursor.base, &entry.path);
            return self.job.fail(&name, Error::new(Errno::EOVERFLOW, cause));
        }
        self.cursor.time = modified;
        let name = if entry.body == Body::Directory { Vec::new() } else { name.to_vec() };
        match entry.body {
            Body::Directory => self.cursor.describe(&entry.path, entry.metadata, reader)?,
            _ => self.place(entry, reader)?,
        }
        if is_layer {
            self.placed.add(&join(&self.cursor.level().path, &name)).named(b"the layer")?;
        }
        Ok(())
    }
}

/// A directory from `mktemp -d` has mode 700, and a copy of it as the root keeps that.
pub fn warn_if_root_is_closed(job: &Job, session: &Session) -> Result<()> {
    let mode = session.metadata("/")?.permissions();
    if mode & 0o001 == 0 {
        let advice = "a system cannot boot properly until `chmod 755 /`";
        job.warn(
            b"/",
            format_args!("it has its source's mode {mode:o}, and is closed to others; {advice}"),
        );
    }
    Ok(())
}
