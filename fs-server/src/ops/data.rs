//! Reading, writing and sizing regular files.

use keelfs_base::{Errno, Kind, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::file::{Node, OpenFlags, Position, Reply, SeekTarget, SpaceMode};

use super::access::{READ, WRITE, check_unprotected, permitted_if};
use super::{Call, Outcome};
use crate::volume::Progress;

/// Offsets are signed in every interface that clients have.
const OFFSET_MAX: u64 = i64::MAX as u64;
/// Each block that is located is looked for in the cache.
const REACH_MAX_BYTES: u32 = 64 << 20;

pub fn check_regular(stat: &Stat) -> Result<()> {
    match stat.kind {
        Kind::File => Ok(()),
        Kind::Directory => Err(Errno::EISDIR.into()),
        _ => Err(Errno::EINVAL.into()),
    }
}

impl Call<'_> {
    /// Checks that `node` may be read or written: as its handle was opened, or by its mode.
    pub(super) fn usable(&mut self, node: Node, wanted: u16) -> Result<Stat> {
        let stat = self.node(node)?;
        match node {
            Node::Handle(handle) => {
                self.opened(
                    handle,
                    if wanted == READ { OpenFlags::READ } else { OpenFlags::WRITE },
                )?;
            }
            _ => self.require(&stat, wanted)?,
        }
        Ok(stat)
    }

    pub(super) fn read(&mut self, file: Node, offset: u64, into: Span) -> Result<usize> {
        let stat = self.usable(file, READ)?;
        check_regular(&stat)?;
        let available = usize::try_from(stat.size.saturating_sub(offset)).unwrap_or(usize::MAX);
        let into = self.buffer(into)?.take(available);
        self.engine.volume.read(stat.ino, offset.min(stat.size), into)?;
        Ok(into.len())
    }

    pub(super) fn locate(
        &mut self,
        file: Node,
        offset: u64,
        into: Span,
        reach_bytes: u32,
    ) -> Result<Reply> {
        let stat = self.usable(file, READ)?;
        check_regular(&stat)?;
        let available = stat.size.saturating_sub(offset);
        let needed = available.min(self.buffer(into)?.len() as u64);
        let reach = available.min(reach_bytes.min(REACH_MAX_BYTES).into()).max(needed);
        match self.engine.volume.locate(stat.ino, offset.min(stat.size), reach)? {
            Some(location) if (1..=location.len).contains(&needed) => Ok(Reply::Located(location)),
            _ => self.read(file, offset, into).map(|len| Reply::Length(len as u64)),
        }
    }

    pub(super) fn write(&mut self, file: Node, position: Position, from: Span) -> Result<Outcome> {
        let stat = self.usable(file, WRITE)?;
        check_regular(&stat)?;
        let rest = self.buffer(from)?.skip(self.done_bytes as usize);
        let offset = match position {
            Position::At(offset) | Position::Writeback(offset) => {
                Some(offset).filter(|it| *it <= OFFSET_MAX).ok_or(Errno::EINVAL)? + self.done_bytes
            }
            Position::End => stat.size,
        };
        let mut written = 0;
        if !rest.is_empty() {
            let end = offset + rest.len() as u64;
            if matches!(position, Position::Writeback(_)) && self.caller.is_root() {
                self.prepare_contents(&stat, end)?;
            } else {
                permitted_if(!stat.immutable && (!stat.append_only || offset == stat.size))?;
                self.begin_content_change(&stat, end, self.keeps_set_id(file))?;
            }
            written = self.engine.volume.write(stat.ino, offset, rest)?;
        }
        let (done_bytes, end) = (self.done_bytes + written as u64, offset + written as u64);
        Ok(match written == rest.len() {
            true => Outcome::Reply(Reply::Written { len: done_bytes, end }),
            false => Outcome::Partial { done_bytes, end },
        })
    }

    pub(super) fn set_space(
        &mut self,
        file: Node,
        offset: u64,
        len: u64,
        mode: SpaceMode,
    ) -> Result<Outcome> {
        let stat = self.usable(file, WRITE)?;
        check_regular(&stat)?;
        if len == 0 || len > OFFSET_MAX || offset > OFFSET_MAX || self.done_bytes >= len {
            return Err(Errno::EINVAL.into());
        }
        permitted_if(!stat.immutable && (!stat.append_only || mode != SpaceMode::PunchHole))?;
        self.begin_content_change(
            &stat,
            if mode == SpaceMode::PunchHole { 0 } else { offset + len },
            self.keeps_set_id(file),
        )?;
        let (volume, mut done_bytes) = (&mut self.engine.volume, self.done_bytes);
        match mode {
            SpaceMode::Allocate { keep_size } => {
                done_bytes +=
                    volume.allocate(stat.ino, offset + done_bytes, len - done_bytes, keep_size)?;
            }
            SpaceMode::PunchHole => {
                if volume.punch_hole(stat.ino, offset, len)? == Progress::Finished {
                    done_bytes = len;
                }
            }
        }
        Ok(match done_bytes == len {
            true => Outcome::Reply(Reply::Done),
            false => Outcome::Partial { done_bytes, end: offset + done_bytes },
        })
    }

    /// The caller has checked the permission. If unfinished, the request needs another step.
    pub(super) fn resize(&mut self, stat: &Stat, size: u64) -> Result<Progress> {
        check_unprotected(stat)?;
        if size > OFFSET_MAX {
            return Err(Errno::EINVAL.into());
        }
        self.begin_content_change(stat, size, self.caller.is_root())?;
        if self.engine.volume.prepare_size(stat.ino, size)? == Progress::Unfinished {
            return Ok(Progress::Unfinished);
        }
        if self.engine.volume.set_size(stat.ino, size)? == Progress::Unfinished {
            self.engine.next.reclaiming = Some(stat.ino);
        }
        Ok(Progress::Finished)
    }

    fn keeps_set_id(&self, file: Node) -> bool {
        self.caller.is_root()
            || matches!(file, Node::Handle(it) if self.opened(it, OpenFlags::KEEP_SET_ID).is_ok())
    }

    /// `end` is how far the change may reach.
    fn begin_content_change(&mut self, stat: &Stat, end: u64, keeps_set_id: bool) -> Result<()> {
        self.prepare_contents(stat, end)?;
        self.drop_privileges(stat, !keeps_set_id)
    }

    fn prepare_contents(&mut self, stat: &Stat, end: u64) -> Result<()> {
        self.engine.begin_change()?;
        self.engine.await_truncation(stat.ino)?;
        if end > stat.size {
            self.engine.require_trimmed(stat.ino)?;
        }
        self.inode_changed(stat.ino);
        Ok(())
    }

    pub(super) fn seek(&mut self, file: Node, offset: u64, target: SeekTarget) -> Result<u64> {
        let stat = self.node(file)?;
        check_regular(&stat)?;
        if offset >= stat.size {
            return Err(Errno::ENXIO.into());
        }
        match self.engine.volume.seek(stat.ino, offset, target)? {
            found if found >= stat.size && target == SeekTarget::Data => Err(Errno::ENXIO.into()),
            found => Ok(found.min(stat.size)),
        }
    }
}
