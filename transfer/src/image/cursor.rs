//! The directory of the image that entries are being made in, and the way to the next one.
//!
//! The directories down to the current one are open, each on the slot with the number of its
//! depth, and no symlink is among them. A directory gets its own metadata when it is left, so that
//! its entries neither move its time nor inherit its ACL. In a directory that this transfer made,
//! a name that it has not used is free, and nothing is waited for.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use keelfs_base::{Error, Printable, Stat, Timestamp};
use keelfs_client::queue::{Answer, At, Changes, New, Operation, Slot};
use nix::errno::Errno;

use super::keeper::{self, Keeper};
use super::pipeline::{Outcome, Pipeline, Step, if_present, read_link};
use crate::entry::{ACCESS_ACL, DEFAULT_ACL, Metadata};
use crate::job::{Named, Result};
use crate::path::{self, components, join, split_last};
use crate::rules::{self, Merge};

/// The destination directory.
pub const TOP: Slot = Slot(0);
/// Until it has its owner and its mode, an entry is closed to others.
pub const PRIVATE: u16 = 0o700;
/// For a directory that an archive needs but does not describe.
const IMPLIED: u16 = 0o755;
/// One MiB, in which a path is mistaken for one of a million others one time in nine.
const SEEN_BITS: usize = 1 << 23;

#[derive(Default)]
pub struct Level {
    pub path: Vec<u8>,
    /// It could not be opened, which has been reported.
    pub is_broken: bool,
    /// It may have a default ACL, which a copy must not inherit.
    pub bequeaths_acl: bool,
    /// This transfer made it.
    is_ours: bool,
    /// What it was when it was entered, unless it was made then.
    found: Option<Stat>,
    metadata: Option<Metadata>,
    time_to_restore: Option<Timestamp>,
}

/// What to do about a name that must be a directory.
enum Way {
    Make,
    Replace,
    Open(Stat),
    /// Go to this path instead.
    Follow(Vec<u8>),
}

pub struct Cursor<'a> {
    pub pipeline: Pipeline<'a>,
    pub keeper: Keeper,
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
    /// Never empty.
    levels: Vec<Level>,
    /// One bit for the hash of each path so far: an archive may hold a path twice.
    seen: Vec<u8>,
}

impl<'a> Cursor<'a> {
    /// Starts in the directory `base`, which is made first if `make` says so.
    pub fn open(
        mut pipeline: Pipeline<'a>,
        keeper: Keeper,
        base: &[u8],
        make: bool,
    ) -> Result<Self> {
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
        let (bequeaths_acl, found) = (found.has_xattrs, Some(found));
        Ok(Self {
            pipeline,
            keeper,
            merge: Merge::Plain,
            operand: None,
            base: base.to_vec(),
            top_is_described: false,
            alias: None,
            levels: vec![Level { is_ours, bequeaths_acl, found, ..Level::default() }],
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
        let open = self.levels.iter().take_while(|level| !level.is_broken).last();
        let depth = open.map_or(0, |level| path::shared_depth(&level.path, directory));
        (Slot(depth as u32), depth)
    }

    pub fn set_name(&mut self, path: &[u8]) {
        self.pipeline.name = join(&self.base, path).into();
    }

    /// What has `name` in the current directory. It waits only if something might.
    pub fn look(&mut self, name: &[u8]) -> Result<Outcome<Option<Stat>>> {
        let path = join(&self.level().path, name);
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(path) as usize % SEEN_BITS;
        let (byte, bit) = (&mut self.seen[hash / 8], 1 << (hash % 8));
        if std::mem::replace(byte, *byte | bit) & bit == 0 && self.level().is_ours {
            return Ok(Ok(None));
        }
        Ok(if_present(self.pipeline.stat(At::child(self.slot(), name))?))
    }

    /// Where `path` leads, and what is there.
    pub fn resolve(&mut self, path: &[u8]) -> Result<Outcome<(Vec<u8>, Option<Stat>)>> {
        let queue = self.pipeline.drained()?;
        let resolved = path::resolve(path, |path| read_link(queue, At::child(TOP, path)));
        Ok(resolved.and_then(|path| {
            let found = queue.call(Operation::Stat { at: At::child(TOP, &path) });
            if_present(found.and_then(Answer::stat)).map(|found| (path, found))
        }))
    }

    /// Goes to the directory with this entry, making it if need be.
    pub fn describe(&mut self, path: &[u8], metadata: Metadata) -> Result<()> {
        let (parent, name) = split_last(path);
        let is_open = self.nearest(path).1 == components(path).count();
        self.go_to(if is_open { path } else { parent })?;
        if !is_open {
            self.alias = None;
            self.step(name, true, true)?;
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
            self.keeper.forget(found.ino);
        }
        if self.merge == Merge::Layer && self.level().found.is_some() {
            let slot = self.slot();
            keeper::clear_xattrs(&mut self.pipeline, slot)?;
        }
        self.top_is_described |= self.levels.len() == 1;
        if let Some(level) = self.levels.last_mut() {
            level.metadata = Some(metadata);
        }
        Ok(())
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
        self.leave_to(shared + 1)?;
        components(directory).skip(shared).try_for_each(|name| self.step(name, false, may_follow))
    }

    /// Goes down by one name. `is_described` says that the entry is the directory's own.
    fn step(&mut self, name: &[u8], is_described: bool, may_follow: bool) -> Result<()> {
        let mut level = Level { path: join(&self.level().path, name), ..Level::default() };
        self.set_name(&level.path);
        let way = match self.level().is_broken {
            true => Err(Errno::EBADF.into()),
            false if self.levels.len() > path::DEPTH_MAX + 1 => Err(path::too_deep()),
            false => self.choose_way(&level.path, is_described)?,
        };
        let (at, slot) = (At::child(self.slot(), name), Slot(self.levels.len() as u32));
        let (new, permissions) = (New::Directory, if is_described { PRIVATE } else { IMPLIED });
        let outcome = match way {
            Ok(Way::Follow(path)) if may_follow => return self.walk(&path, false),
            Ok(Way::Follow(_)) => Err(rules::not_a_directory()),
            Ok(Way::Make) if self.level().is_ours => {
                let make = Operation::Make { at, new, permissions };
                self.pipeline.send(Step::MakeDirectory, make).map(Ok)?
            }
            Ok(Way::Make) => self.make_now(Operation::Make { at, new, permissions })?,
            Ok(Way::Replace) => self
                .make_now(Operation::MakeOver { at, new, permissions })?
                .map_err(rules::explain_replacing),
            Ok(Way::Open(found)) => {
                let is_finished = self.pipeline.finished_directories.contains(&found.ino);
                let keeps_time = is_finished || self.merge == Merge::Layer;
                level.time_to_restore = keeps_time.then_some(found.modified);
                level.found = Some(found);
                Ok(())
            }
            Err(failure) => Err(failure),
        };
        if let Err(failure) = outcome {
            self.levels.push(Level { path: level.path, is_broken: true, ..Level::default() });
            return self.pipeline.fail(failure);
        }
        // If it could not be made, this fails silently, and with it all that uses the slot.
        let step = if level.found.is_some() { Step::Plain } else { Step::Optional };
        self.pipeline.send(step, Operation::HoldDirectory { at, slot })?;
        let made = &self.pipeline.made_directories;
        level.is_ours = level.found.is_none_or(|found| made.contains_key(&found.ino));
        match level.found {
            Some(found) => level.bequeaths_acl = found.has_xattrs,
            None if !self.level().bequeaths_acl => {}
            None if !is_described => level.bequeaths_acl = true,
            None => keeper::remove_xattrs(&mut self.pipeline, slot, &[ACCESS_ACL, DEFAULT_ACL])?,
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

    fn choose_way(&mut self, path: &[u8], is_described: bool) -> Result<Outcome<Way>> {
        let found = match self.look(split_last(path).1)? {
            Ok(None) => return Ok(Ok(Way::Make)),
            Ok(Some(found)) if found.kind.is_dir() => return Ok(Ok(Way::Open(found))),
            Ok(Some(found)) => found,
            Err(failure) => return Ok(Err(failure)),
        };
        let may_replace = is_described && self.operand.as_deref() != Some(path);
        let otherwise = if may_replace { Ok(Way::Replace) } else { Err(rules::not_a_directory()) };
        if !found.kind.is_symlink() || is_described && self.merge == Merge::Layer {
            return Ok(otherwise);
        }
        Ok(match self.resolve(path)? {
            Ok((target, Some(there))) if there.kind.is_dir() => {
                if !is_described || self.merge == Merge::Overlay {
                    return Ok(Ok(Way::Follow(target)));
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
            Ok((target, None)) if self.merge == Merge::Layer => Ok(Way::Follow(target)),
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
        self.leave_to(1)?;
        let top = &mut self.levels[0];
        top.bequeaths_acl |=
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
            return self.keeper.keep(&mut self.pipeline, slot, metadata, false);
        }
        let changes = Changes { modified, ..Changes::default() };
        let change = Operation::Change { at: At::itself(slot), changes };
        modified.map_or(Ok(()), |_| self.pipeline.send(Step::Optional, change))
    }

    fn leave_to(&mut self, levels: usize) -> Result<()> {
        while self.levels.len() > levels
            && let Some(level) = self.levels.pop()
        {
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
