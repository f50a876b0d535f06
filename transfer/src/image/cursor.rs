//! The directory of the image that entries are being made in, and the way to the next one.
//!
//! A stack of directories is open, each on the slot with the number of its place, and no symlink
//! is among them. The stack may skip those that an earlier visit makes it needless to walk through.
//! A directory gets its own metadata when it is left, so that its entries neither move its time nor
//! inherit its ACL. In a directory that this transfer made, a name that it has not used is free, and
//! nothing is waited for.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use keelfs_base::{Error, Kind, Printable, Stat, Timestamp, fold_case};
use keelfs_client::mounts::VolumeId;
use keelfs_client::queue::{Answer, At, Base, Changes, New, Operation, Slot};
use nix::errno::Errno;

use super::metadata::{self, MetadataWriter};
use super::pipeline::{Outcome, Pipeline, Purpose, if_present, read_link};
use crate::entry::{ACCESS_ACL, DEFAULT_ACL, Metadata, Reader};
use crate::job::{Named, Result};
use crate::path::{self, Found, components, join, split_last};
use crate::rules::{self, Merge};

/// The destination directory.
pub const TOP: Slot = Slot(0);
/// Until it has its owner and its mode, an entry is closed to others.
pub const PRIVATE: u16 = 0o700;
/// For a directory that an archive needs but does not describe.
const IMPLIED: u16 = 0o755;
/// One MiB, in which a path is mistaken for one of a million others one time in nine.
const SEEN_BITS: usize = 1 << 23;
/// Looking a directory up waits for the operations in flight, which a short walk need not.
const SHORT_WALK: usize = 3;

#[derive(Default)]
pub struct Level {
    pub path: Vec<u8>,
    /// The number of names in its path.
    depth: usize,
    volume: VolumeId,
    /// It could not be opened, which has been reported.
    pub is_broken: bool,
    /// It may have a default ACL, which a copy must not inherit.
    pub has_default_acl: bool,
    /// This transfer made it.
    is_ours: bool,
    /// What it was when it was entered, unless it was made then.
    found: Option<Stat>,
    metadata: Option<Metadata>,
    time_to_restore: Option<Timestamp>,
}

/// What to do about a name that must be a directory.
enum Action {
    Make,
    Replace,
    Open(Stat),
    /// Go to this path instead.
    Follow(Vec<u8>),
}

pub struct Cursor<'a> {
    pub pipeline: Pipeline<'a>,
    pub metadata_writer: MetadataWriter,
    pub merge: Merge,
    /// `Some` for `put`, which like `cp -a` puts no directory in place of a symlink to one, nor
    /// in place of the operand that has this path.
    pub operand: Option<Vec<u8>>,
    /// The destination, as the user named it.
    pub base: Vec<u8>,
    /// A source has said what mode the destination is to have.
    pub top_is_described: bool,
    /// The last path that led through a symlink, if the cursor is still where it led.
    pub alias: Option<Vec<u8>>,
    /// That of the current entry.
    pub time: Timestamp,
    /// Those in which names that differ only in case are one name.
    pub caseless_volumes: Vec<VolumeId>,
    /// In those volumes: the hash of each path of this source, by that of its folded form.
    pub spellings: HashMap<u64, u64>,
    /// Never empty.
    levels: Vec<Level>,
    /// One bit for the hash of each path so far: an archive may hold a path twice.
    seen: Vec<u8>,
}

impl<'a> Cursor<'a> {
    /// Starts in the directory `base`, which is made first if `make` says so.
    pub fn open(
        mut pipeline: Pipeline<'a>,
        metadata_writer: MetadataWriter,
        base: &[u8],
        make: bool,
    ) -> Result<Self> {
        pipeline.base_bytes = base.len();
        let queue = pipeline.drained()?;
        let at = queue.at(base, true).named(base)?;
        let hold = Operation::HoldDirectory { at, slot: TOP };
        let mut held = queue.call(hold);
        let is_ours = make && held.as_ref().is_err_and(|it| it.errno() == Errno::ENOENT);
        if is_ours {
            let make = Operation::Make { at, new: New::Directory, permissions: IMPLIED };
            held = queue.call(make).and_then(|_| queue.call(hold));
        }
        let found = held.and_then(Answer::stat).named(base)?;
        if is_ours {
            pipeline.made_directories.insert(found.ino, pipeline.source + 1);
        }
        let volume = pipeline.volume_of(found.ino);
        let (has_default_acl, found) = (found.has_xattrs, Some(found));
        Ok(Self {
            pipeline,
            metadata_writer,
            merge: Merge::Plain,
            operand: None,
            base: base.to_vec(),
            top_is_described: false,
            alias: None,
            caseless_volumes: Vec::new(),
            spellings: HashMap::new(),
            time: Timestamp::default(),
            levels: vec![Level { volume, is_ours, has_default_acl, found, ..Level::default() }],
            seen: vec![0; SEEN_BITS / 8],
        })
    }

    pub fn level(&self) -> &Level {
        &self.levels[self.levels.len() - 1]
    }

    pub fn slot(&self) -> Slot {
        Slot(self.levels.len() as u32 - 1)
    }

    /// The deepest open directory on the way to `directory`, and how deep it is.
    pub fn nearest(&self, directory: &[u8]) -> (Slot, usize) {
        let shared = path::shared_depth(&self.level().path, directory);
        let open = self.levels.iter().take_while(|it| !it.is_broken && it.depth <= shared);
        open.enumerate().last().map_or((TOP, 0), |(index, it)| (Slot(index as u32), it.depth))
    }

    /// The deepest directory on the way to `directory` that has been visited, with its path, if
    /// that saves a long walk from the depth `from`.
    pub fn find_visited<'p>(
        &mut self,
        directory: &'p [u8],
        from: usize,
    ) -> Result<Option<(&'p [u8], Stat)>> {
        let candidates = components(directory).count().saturating_sub(from + SHORT_WALK);
        if candidates == 0 {
            return Ok(None);
        }
        self.pipeline.drained()?;
        let mut paths = path::ancestors(directory).take(candidates);
        let visited = paths.find_map(|path| Some((path, self.pipeline.visited.get(path)?)));
        let Some((path, (ino, generation))) = visited else { return Ok(None) };
        // Another client may have removed it.
        let found = self.pipeline.stat(At::itself(Base::Inode(ino)))?.ok();
        let found =
            found.filter(|it| it.generation == generation && it.kind.is_dir() && it.links > 0);
        Ok(found.map(|found| (path, found)))
    }

    pub fn set_name(&mut self, path: &[u8]) {
        self.pipeline.name = join(&self.base, path).into();
    }

    /// What has `name` in the current directory. It waits only if something might.
    pub fn look(&mut self, name: &[u8]) -> Result<Outcome<Option<Stat>>> {
        let path = join(&self.level().path, name);
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let mut hash = hasher.hash_one(&path);
        if self.caseless_volumes.contains(&self.level().volume) {
            let folded = hasher.hash_one(fold_case(&String::from_utf8_lossy(&path)));
            if *self.spellings.entry(folded).or_insert(hash) != hash {
                let cause = "another name differs from it only in case";
                return Ok(Err(Error::new(Errno::EEXIST, cause)));
            }
            if rules::may_be_short_name(name) {
                return self.look_past_short_names(name);
            }
            hash = folded;
        }
        let hash = hash as usize % SEEN_BITS;
        let (byte, bit) = (&mut self.seen[hash / 8], 1 << (hash % 8));
        if std::mem::replace(byte, *byte | bit) & bit == 0 && self.level().is_ours {
            return Ok(Ok(None));
        }
        Ok(if_present(self.pipeline.stat(At::child(self.slot(), name))?))
    }

    /// FAT also finds an entry by the short name that it made up for it. That is another file.
    fn look_past_short_names(&mut self, name: &[u8]) -> Result<Outcome<Option<Stat>>> {
        let slot = self.slot();
        let found = if_present(self.pipeline.stat(At::child(slot, name))?);
        if !matches!(found, Ok(Some(_))) {
            return Ok(found);
        }
        let fold = |name: &[u8]| fold_case(&String::from_utf8_lossy(name));
        let (folded, mut is_listed) = (fold(name), false);
        // A directory that is only held cannot be listed through its slot.
        let directory = self.pipeline.stat(At::itself(slot))?;
        let queue = self.pipeline.drained()?;
        let listed = directory.and_then(|directory| {
            queue.list(Base::Inode(directory.ino), |other, _| {
                is_listed |= fold(other) == folded;
                Ok(())
            })
        });
        Ok(listed.and(if is_listed { found } else { Err(rules::short_name_is_taken()) }))
    }

    /// Where `path` leads, and what is there.
    pub fn resolve(&mut self, path: &[u8]) -> Result<Outcome<(Vec<u8>, Option<Stat>)>> {
        let queue = self.pipeline.drained()?;
        let resolved = path::resolve(path, Base::Slot(TOP), |directory, path| {
            let at = At::child(directory, split_last(path).1);
            let found = if_present(queue.call(Operation::Stat { at }).and_then(Answer::stat))?;
            Ok(match found {
                Some(found) if found.kind.is_dir() => Found::Directory(Base::Inode(found.ino)),
                Some(found) if found.kind.is_symlink() => {
                    read_link(queue, at)?.map_or(Found::Other, Found::Symlink)
                }
                _ => Found::Other,
            })
        });
        Ok(resolved.and_then(|path| {
            let found = queue.call(Operation::Stat { at: At::child(TOP, &path) });
            if_present(found.and_then(Answer::stat)).map(|found| (path, found))
        }))
    }

    /// Goes to the directory with this entry, making it if need be.
    pub fn describe(
        &mut self,
        path: &[u8],
        mut metadata: Metadata,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let (parent, name) = split_last(path);
        let is_open = self.nearest(path).1 == components(path).count();
        self.go_to(if is_open { path } else { parent })?;
        if !is_open {
            self.alias = None;
            let mut action = self.choose_action(name, true)?;
            if matches!(action, Ok(Action::Replace)) {
                reader.verify_ahead()?;
                let parent = self.slot();
                if !metadata::try_xattrs(&mut self.pipeline, parent, &metadata, Kind::Directory)? {
                    action = Err(Errno::EBADF.into());
                }
            }
            self.step(name, action, true, true)?;
            if self.level().path != path {
                self.alias = Some(path.to_vec());
            }
        }
        if let Some(found) = self.level().found {
            let is_older =
                self.pipeline.made_directories.get(&found.ino) != Some(&self.pipeline.source);
            if self.merge == Merge::Overlay && is_older {
                return Ok(());
            }
            if !self.may_redescribe(&found, &metadata, reader)? {
                return Ok(());
            }
            self.metadata_writer.forget(found.ino);
        }
        if self.merge == Merge::Layer && self.level().found.is_some() {
            reader.verify_ahead()?;
            let slot = self.slot();
            metadata::clear_xattrs(&mut self.pipeline, slot)?;
        }
        self.top_is_described |= self.levels.len() == 1;
        if let Some(level) = self.levels.last_mut() {
            // An earlier entry for it has not been carried out yet.
            if let Some(earlier) = &level.metadata {
                let label = |name: &[u8]| Ok::<_, Error>(earlier.xattr(name).map(<[u8]>::to_vec));
                rules::inherit(&mut metadata, label)?;
            }
            level.metadata = Some(metadata);
        }
        Ok(())
    }

    /// Says whether the current directory, which was `found`, can have this metadata in place of
    /// its own, and reports it if not.
    fn may_redescribe(
        &mut self,
        found: &Stat,
        metadata: &Metadata,
        reader: &mut dyn Reader,
    ) -> Result<bool> {
        let changes_access = (found.permissions, found.owner)
            != (metadata.permissions, metadata.owner)
            || !metadata.xattrs.is_empty()
            || metadata.names.is_some();
        // The destination gets its own at the end, when the checksum has been met anyway.
        if changes_access && !self.level().is_ours && self.levels.len() > 1 {
            reader.verify_ahead()?;
        }
        // Only root can make the trial's file in any directory.
        let would_lose = self.merge == Merge::Layer && found.has_xattrs;
        if !would_lose || !self.pipeline.drained()?.user().is_root() {
            return Ok(true);
        }
        let (slot, path) = (self.slot(), self.level().path.clone());
        self.set_name(&path);
        metadata::try_xattrs(&mut self.pipeline, slot, metadata, Kind::Directory)
    }

    /// After a source has stopped early, a destination that was there keeps its own metadata.
    pub fn spare_destination(&mut self) {
        // A layer has been verified, and has removed the old attributes already.
        if !self.levels[0].is_ours && self.merge != Merge::Layer {
            self.levels[0].metadata = None;
        }
    }

    /// Goes to a directory that entries are to be made in, making what is missing.
    pub fn go_to(&mut self, directory: &[u8]) -> Result<()> {
        let directory = directory.strip_suffix(b"/").unwrap_or(directory);
        if self.alias.as_deref() == Some(directory) {
            return Ok(());
        }
        self.walk(directory, true)?;
        self.alias = (self.level().path != directory).then(|| directory.to_vec());
        Ok(())
    }

    fn walk(&mut self, directory: &[u8], may_follow: bool) -> Result<()> {
        let shared = path::shared_depth(&self.level().path, directory);
        self.leave_to(shared)?;
        if !self.level().is_broken
            && let Some((path, found)) = self.find_visited(directory, self.level().depth)?
        {
            let (path, depth) = (path.to_vec(), components(path).count());
            let level = Level { path, depth, found: Some(found), ..Level::default() };
            self.enter(At::itself(Base::Inode(found.ino)), level, false)?;
        }
        for name in components(directory).skip(self.level().depth) {
            let action = self.choose_action(name, false)?;
            self.step(name, action, false, may_follow)?;
        }
        Ok(())
    }

    /// Goes down by one name. `is_described` says that the entry is the directory's own.
    fn step(
        &mut self,
        name: &[u8],
        action: Outcome<Action>,
        is_described: bool,
        may_follow: bool,
    ) -> Result<()> {
        let (path, depth) = (join(&self.level().path, name), self.level().depth + 1);
        let mut level = Level { path, depth, ..Level::default() };
        let at = At::child(self.slot(), name);
        let (new, permissions) = (New::Directory, if is_described { PRIVATE } else { IMPLIED });
        let outcome = match action {
            Ok(Action::Follow(path)) if may_follow => return self.walk(&path, false),
            Ok(Action::Follow(_)) => Err(rules::not_a_directory()),
            Ok(Action::Make) if self.level().is_ours => {
                let make = Operation::Make { at, new, permissions };
                self.pipeline.send(Purpose::MakeDirectory, make).map(Ok)?
            }
            Ok(Action::Make) => self.make_now(Operation::Make { at, new, permissions })?,
            Ok(Action::Replace) => self
                .make_now(Operation::MakeOver { at, new, permissions })?
                .map_err(rules::explain_replacing),
            Ok(Action::Open(found)) => {
                level.found = Some(found);
                Ok(())
            }
            Err(failure) => Err(failure),
        };
        if let Err(failure) = outcome {
            self.levels.push(Level { is_broken: true, ..level });
            return self.pipeline.fail(failure);
        }
        if self.merge == Merge::Layer && !is_described && level.found.is_none() {
            level.metadata = Some(self.implied_directory());
        }
        let has_metadata = is_described || level.metadata.is_some();
        self.enter(at, level, has_metadata)
    }

    fn implied_directory(&self) -> Metadata {
        let parent = self.level();
        let described = parent.metadata.as_ref().map(|it| (it.permissions, it.owner.gid));
        let found = parent.found.map(|it| (it.permissions, it.owner.gid));
        let (permissions, gid) = described.or(found).unwrap_or_default();
        rules::implied_directory(permissions, gid, self.time)
    }

    /// Opens a directory, which is new unless `level` says what was found.
    fn enter(&mut self, at: At<'_>, mut level: Level, has_metadata: bool) -> Result<()> {
        let (slot, key) = (Slot(self.levels.len() as u32), self.pipeline.visited.key(&level.path));
        // If it could not be made, this fails silently, and with it all that uses the slot.
        let purpose = Purpose::Enter { key, is_new: level.found.is_none() };
        self.pipeline.send(purpose, Operation::HoldDirectory { at, slot })?;
        level.volume =
            level.found.map_or(self.level().volume, |it| self.pipeline.volume_of(it.ino));
        let made = &self.pipeline.made_directories;
        level.is_ours = level.found.is_none_or(|found| made.contains_key(&found.ino));
        match level.found {
            Some(found) => {
                let is_finished = self.pipeline.finished_directories.contains(&found.ino);
                let keeps_time = is_finished || self.merge == Merge::Layer;
                level.time_to_restore = keeps_time.then_some(found.modified);
                level.has_default_acl = found.has_xattrs;
            }
            None if !self.level().has_default_acl => {}
            None if !has_metadata => level.has_default_acl = true,
            None => metadata::remove_xattrs(&mut self.pipeline, slot, &[ACCESS_ACL, DEFAULT_ACL])?,
        }
        self.levels.push(level);
        Ok(())
    }

    fn make_now(&mut self, make: Operation<'_>) -> Result<Outcome<()>> {
        let made = self.pipeline.call(make)?.and_then(Answer::stat);
        Ok(made.map(|made| {
            self.pipeline.made_directories.insert(made.ino, self.pipeline.source);
            self.pipeline.finished_directories.remove(&made.ino);
        }))
    }

    fn choose_action(&mut self, name: &[u8], is_described: bool) -> Result<Outcome<Action>> {
        let path = &join(&self.level().path, name)[..];
        self.set_name(path);
        if self.level().is_broken {
            return Ok(Err(Errno::EBADF.into()));
        } else if self.level().depth > path::DEPTH_MAX {
            return Ok(Err(path::too_deep()));
        }
        let found = match self.look(name)? {
            Ok(None) => return Ok(Ok(Action::Make)),
            Ok(Some(found)) if found.kind.is_dir() => return Ok(Ok(Action::Open(found))),
            Ok(Some(found)) => found,
            Err(failure) => return Ok(Err(failure)),
        };
        let may_replace = is_described && self.operand.as_deref() != Some(path);
        let otherwise =
            if may_replace { Ok(Action::Replace) } else { Err(rules::not_a_directory()) };
        if !found.kind.is_symlink() || is_described && self.merge == Merge::Layer {
            return Ok(otherwise);
        }
        Ok(match self.resolve(path)? {
            Ok((target, Some(there))) if there.kind.is_dir() => {
                if !is_described || self.merge == Merge::Overlay {
                    return Ok(Ok(Action::Follow(target)));
                }
                let what = "a symlink to a directory";
                if self.operand.is_some() {
                    let cause = format_args!("{what} is in the way; --overlay would follow it");
                    return Ok(Err(Error::new(Errno::ENOTDIR, cause)));
                }
                let what = format_args!("replacing {what}; --overlay would keep it");
                self.pipeline.job.warn(&self.pipeline.name, what);
                otherwise
            }
            _ if is_described => otherwise,
            Ok((target, None)) if self.merge == Merge::Layer => Ok(Action::Follow(target)),
            Ok((target, None)) => {
                let target = join(&self.base, &target);
                let cause = format_args!("a symlink to {}, which is missing", Printable(&target));
                Err(Error::new(Errno::ENOENT, cause))
            }
            Ok(_) => otherwise,
            Err(failure) => Err(failure),
        })
    }

    /// Leaves every directory but the destination, which gets its metadata too.
    pub fn rewind(&mut self) -> Result<()> {
        self.alias = None;
        self.leave_to(0)?;
        let top = &mut self.levels[0];
        top.has_default_acl |=
            top.metadata.as_ref().is_some_and(|it| !it.xattrs.is_empty() || it.names.is_some());
        let metadata = top.metadata.take();
        let time = top.found.filter(|_| self.merge == Merge::Layer).map(|found| found.modified);
        self.set_name(b"");
        self.finish(TOP, metadata, time)
    }

    fn finish(
        &mut self,
        slot: Slot,
        metadata: Option<Metadata>,
        modified: Option<Timestamp>,
    ) -> Result<()> {
        if let Some(metadata) = metadata {
            return self.metadata_writer.keep(&mut self.pipeline, slot, metadata, false);
        }
        let changes = Changes { modified, ..Changes::default() };
        let change = Operation::Change { at: At::itself(slot), changes };
        modified.map_or(Ok(()), |_| self.pipeline.send(Purpose::Optional, change))
    }

    fn leave_to(&mut self, depth: usize) -> Result<()> {
        while let Some(level) = self.levels.pop_if(|level| level.depth > depth) {
            let slot = Slot(self.levels.len() as u32);
            self.set_name(&level.path);
            if !level.is_broken {
                self.finish(slot, level.metadata, level.time_to_restore)?;
                self.pipeline.close(slot)?;
            }
        }
        Ok(())
    }
}
