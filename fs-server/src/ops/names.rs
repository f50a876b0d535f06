//! Adding, removing and moving the names of files that exist.

use keelfs_base::{Credentials, Errno, Ino, Kind, Result, Stat};
use keelfs_wire::file::{Creation, Place, RenameMode};

use super::Call;
use super::access::{WRITE, check_unprotected, permitted_if};
use super::create::WHITEOUT;
use super::path::Leaf;
use crate::volume::{LinkChange, Move, Progress, Update};

fn is_directory(stat: &Stat) -> bool {
    stat.kind == Kind::Directory
}

impl Call<'_> {
    pub(super) fn link(&mut self, from: Place<'_>, to: Place<'_>) -> Result<Stat> {
        let file = self.resolve(from)?;
        let leaf = self.vacant_leaf(to, false)?;
        self.add_name(&file, &leaf)
    }

    pub(super) fn link_over(&mut self, from: Place<'_>, to: Place<'_>) -> Result<Stat> {
        let (file, leaf) = (self.resolve(from)?, self.leaf(to)?);
        if self.child(&leaf)?.is_some_and(|present| present.ino == file.ino) {
            return Ok(file);
        }
        let victim = self.vacate(&leaf, false)?;
        let stat = self.add_name(&file, &leaf)?;
        victim.map_or(Ok(()), |victim| self.drop_displaced(&leaf, &victim)).map(|()| stat)
    }

    /// Removes the entry of whatever has the name, if anything does. The caller must go on to
    /// [`Self::drop_displaced`], and does so last: deleting may fill the step.
    pub(super) fn vacate(
        &mut self,
        leaf: &Leaf<'_>,
        is_for_directory: bool,
    ) -> Result<Option<Stat>> {
        if !leaf.is_ordinary() {
            return Err(Errno::EBUSY.into());
        }
        if leaf.has_trailing_slash && !is_for_directory {
            return Err(Errno::ENOTDIR.into());
        }
        let Some(victim) = self.child(leaf)? else { return Ok(None) };
        self.may_remove(&leaf.directory, &victim)?;
        self.engine.begin_change()?;
        self.engine.volume.remove_entry(leaf.directory.ino, leaf.name)?;
        Ok(Some(victim))
    }

    /// `ENOTEMPTY` comes only now, so that it tells a client that nothing else is in the way before
    /// it empties the directory.
    pub(super) fn drop_displaced(&mut self, leaf: &Leaf<'_>, victim: &Stat) -> Result<()> {
        if is_directory(victim) {
            self.check_empty_directory(victim)?;
        }
        self.drop_name(leaf.directory.ino, victim)
    }

    fn add_name(&mut self, file: &Stat, leaf: &Leaf<'_>) -> Result<Stat> {
        self.may_add_to(&leaf.directory)?;
        check_unprotected(file)?;
        permitted_if(!is_directory(file))?;
        self.engine.begin_change()?;
        if file.links == 0 {
            self.engine.require_trimmed(file.ino)?;
            self.engine.volume.set_orphan(file.ino, false)?;
        }
        let volume = &mut self.engine.volume;
        volume.change_links(file.ino, LinkChange::AddName)?;
        volume.add_entry(leaf.directory.ino, leaf.name, file.ino, file.kind)?;
        self.entry_changed(leaf.directory.ino, leaf.name);
        self.inode_changed(file.ino);
        self.engine.volume.stat(file.ino)
    }

    pub(super) fn unlink(&mut self, at: Place<'_>) -> Result<()> {
        let leaf = self.leaf(at)?;
        let victim = self.child(&leaf)?.ok_or(Errno::ENOENT)?;
        if leaf.has_trailing_slash || !leaf.is_ordinary() {
            return Err(if is_directory(&victim) { Errno::EISDIR } else { Errno::ENOTDIR }.into());
        }
        self.may_remove(&leaf.directory, &victim)?;
        if is_directory(&victim) {
            return Err(Errno::EISDIR.into());
        }
        self.remove(&leaf, &victim)
    }

    pub(super) fn remove_dir(&mut self, at: Place<'_>) -> Result<()> {
        let leaf = self.leaf(at)?;
        let victim = self.child(&leaf)?.ok_or(Errno::ENOENT)?;
        match leaf.name {
            b"" => return Err(Errno::EBUSY.into()),
            b"." => return Err(Errno::EINVAL.into()),
            b".." => return Err(Errno::ENOTEMPTY.into()),
            _ => self.may_remove(&leaf.directory, &victim)?,
        }
        self.check_empty_directory(&victim)?;
        self.remove(&leaf, &victim)
    }

    fn check_empty_directory(&mut self, stat: &Stat) -> Result<()> {
        if !is_directory(stat) {
            return Err(Errno::ENOTDIR.into());
        }
        let is_empty = self.engine.volume.read_dir(stat.ino, 0)?.is_empty();
        if is_empty { Ok(()) } else { Err(Errno::ENOTEMPTY.into()) }
    }

    fn remove(&mut self, leaf: &Leaf<'_>, victim: &Stat) -> Result<()> {
        self.engine.begin_change()?;
        self.engine.volume.remove_entry(leaf.directory.ino, leaf.name)?;
        self.entry_changed(leaf.directory.ino, leaf.name);
        self.drop_name(leaf.directory.ino, victim)
    }

    /// Accounts for a name of `victim` that has gone from `directory`.
    pub(super) fn drop_name(&mut self, directory: Ino, victim: &Stat) -> Result<()> {
        self.inode_changed(victim.ino);
        let engine = &mut *self.engine;
        engine.await_truncation(victim.ino)?;
        if is_directory(victim) {
            engine.volume.change_links(directory, LinkChange::DropSubdirectory)?;
        }
        if engine.volume.change_links(victim.ino, LinkChange::DropName)? > 0 {
            return Ok(());
        }
        if engine.sessions.opens(victim.ino) > 0 {
            return engine.volume.set_orphan(victim.ino, true);
        }
        if engine.volume.delete(victim.ino)? == Progress::Unfinished {
            engine.next.reclaiming = Some(victim.ino);
        }
        Ok(())
    }

    pub(super) fn rename_with_whiteout(
        &mut self,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
        owner: Option<Credentials>,
    ) -> Result<()> {
        if mode == RenameMode::Exchange {
            return Err(Errno::EINVAL.into());
        }
        // The path may lead through what is about to move.
        let mut left = self.leaf(from)?;
        self.rename(from, to, mode)?;
        left.directory = self.engine.volume.stat(left.directory.ino)?;
        // If both names were of one file, nothing has moved.
        if self.child(&left)?.is_none() {
            let creation = Creation { permissions: 0, umask: 0, owner };
            self.make_named(&left, WHITEOUT, creation)?;
        }
        Ok(())
    }

    pub(super) fn rename(
        &mut self,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        let (from, to) = (self.leaf(from)?, self.leaf(to)?);
        let (source, target) = (self.child(&from)?, self.child(&to)?);
        if !from.is_ordinary() || !to.is_ordinary() && mode != RenameMode::NoReplace {
            return Err(Errno::EBUSY.into());
        }
        let source = source.ok_or(Errno::ENOENT)?;
        // From `a` to `A`, the file only seems to be in its own way.
        let is_respelled = self.engine.volume.ignores_case() && from.name != to.name;
        let target = target
            .filter(|it| !(is_respelled && it.ino == source.ino && mode != RenameMode::Exchange));
        let arriving = match (mode, &target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Errno::EEXIST.into()),
            (RenameMode::Exchange, None) => return Err(Errno::ENOENT.into()),
            (RenameMode::Exchange, Some(target)) => Some(*target),
            _ => None,
        };
        if from.has_trailing_slash && !is_directory(&source)
            || to.has_trailing_slash && !is_directory(&arriving.unwrap_or(source))
        {
            return Err(Errno::ENOTDIR.into());
        }
        self.check_no_loop(&source, &from, &to, Errno::EINVAL)?;
        if let Some(target) = &target {
            let errno = if arriving.is_some() { Errno::EINVAL } else { Errno::ENOTEMPTY };
            self.check_no_loop(target, &to, &from, errno)?;
            if target.ino == source.ino {
                return Ok(());
            }
        }

        self.may_move(&source, &from, &to)?;
        match &target {
            None => self.may_add_to(&to.directory)?,
            Some(target) if arriving.is_some() => self.may_move(target, &to, &from)?,
            Some(target) => {
                self.may_remove(&to.directory, target)?;
                if is_directory(&source) {
                    self.check_empty_directory(target)?;
                } else if is_directory(target) {
                    return Err(Errno::EISDIR.into());
                }
            }
        }
        self.engine.begin_change()?;
        self.exchange_or_replace((&from, &source), (&to, target.as_ref()), arriving.is_some())
    }

    fn exchange_or_replace(
        &mut self,
        (from, source): (&Leaf<'_>, &Stat),
        (to, target): (&Leaf<'_>, Option<&Stat>),
        is_exchange: bool,
    ) -> Result<()> {
        let (old, new) = (from.directory.ino, to.directory.ino);
        let (Stat { ino, kind, .. }, volume) = (*source, &mut self.engine.volume);
        if let Some(target) = target.filter(|_| is_exchange) {
            volume.set_entry(old, from.name, target.ino, target.kind)?;
            volume.set_entry(new, to.name, ino, kind)?;
        } else {
            let (from, to, replaces) = ((old, from.name), (new, to.name), target.is_some());
            volume.move_entry(Move { from, to, ino, kind, replaces })?;
        }
        match target {
            Some(target) if is_exchange => self.moved(target, new, old)?,
            Some(target) => self.drop_name(new, target)?,
            None => {}
        }
        self.entry_changed(old, from.name);
        self.entry_changed(new, to.name);
        self.moved(source, old, new)
    }

    /// Refuses to let `stat`, which `from` names, end up inside itself at `to`.
    fn check_no_loop(
        &mut self,
        stat: &Stat,
        from: &Leaf<'_>,
        to: &Leaf<'_>,
        errno: Errno,
    ) -> Result<()> {
        let changes_parent = is_directory(stat) && from.directory.ino != to.directory.ino;
        if changes_parent && self.ancestry(to.directory.ino)?.contains(&stat.ino) {
            return Err(errno.into());
        }
        Ok(())
    }

    fn may_move(&mut self, stat: &Stat, from: &Leaf<'_>, to: &Leaf<'_>) -> Result<()> {
        self.may_remove(&from.directory, stat)?;
        // Its `..` will change.
        if is_directory(stat) && from.directory.ino != to.directory.ino {
            self.require(stat, WRITE)?;
        }
        Ok(())
    }

    /// Accounts for a name of `stat` that has gone from `old` to `new`.
    fn moved(&mut self, stat: &Stat, old: Ino, new: Ino) -> Result<()> {
        self.inode_changed(stat.ino);
        let volume = &mut self.engine.volume;
        if is_directory(stat) && old != new {
            volume.set_entry(stat.ino, b"..", new, Kind::Directory)?;
            volume.change_links(old, LinkChange::DropSubdirectory)?;
            volume.change_links(new, LinkChange::AddSubdirectory)?;
        }
        volume.update(stat.ino, Update::default())
    }
}
