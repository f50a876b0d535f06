//! Changing the contents of open files.

use keelfs_base::{Credentials, Errno, Result};
use keelfs_wire::Span;
use keelfs_wire::file::{Change, Handle, Node, Position, Reply, Request, SpaceMode};

use crate::job::{Answer, Job, handle};
use crate::kernel::abi::{SpaceIn, TransferIn, WRITE_DROPS_SET_ID, WRITE_IS_FROM_CACHE};
use crate::state::handles::Use;
use crate::state::records::Subject;
use crate::state::recovery::HAS_LOST_PAGES;
use crate::watcher;

const PAGE_MIN_BYTES: usize = 4096;

impl Job<'_> {
    pub async fn write(&self, asked: TransferIn) -> Result<Answer> {
        let TransferIn { file, offset, len, how, open_flags, .. } = asked;
        let from = self.in_ring(size_of::<TransferIn>(), len as usize)?;
        let bypasses_cache = how & WRITE_IS_FROM_CACHE == 0
            && matches!(self.handles.get(handle(file)), Use::File(file) if file.is_uncached);
        // For a cached write, the kernel asks for that itself.
        let must_sync = bypasses_cache && open_flags & libc::O_DSYNC != 0;
        let may_be_behind = || {
            how & WRITE_IS_FROM_CACHE == 0
                && !must_sync
                && !(bypasses_cache && self.may_be_cached(self.ino))
        };
        let (at, appends) = (Position::At(offset), open_flags & libc::O_APPEND != 0);
        let request = Request::Write { file: Node::Handle(handle(file)), position: at, from };
        if let Some(stat) =
            self.write_behind((offset, from.len), appends, request, may_be_behind).await?
        {
            self.known(self.ino)?.end = Some(stat.size);
            return Ok(Answer::of(&[len, 0]));
        }
        let write = self.write_and_wait(asked, from, bypasses_cache);
        let outcome = match bypasses_cache && !self.config.writeback {
            true => self.write_uncached(offset, from, write).await,
            false => write.await,
        };
        let (written, end) = match outcome {
            Ok(Reply::Written { len, end }) => (Ok(len as u32), Some(end)),
            other => (other.and(Err(Errno::EPROTO.into())), None),
        };
        if let Some(mut known) = self.inodes.known(self.ino) {
            known.end = known.end.zip(end).map(|(old, new)| old.max(new));
        }
        if written != Ok(len) && how & WRITE_IS_FROM_CACHE != 0 {
            self.state.store(HAS_LOST_PAGES, 1);
        }
        if written != Ok(len) || end != Some(offset + u64::from(len)) {
            // The kernel has put the bytes in its cache already, at the place that it had in mind.
            self.invalidate_contents();
        } else if bypasses_cache && self.config.writeback {
            // An older kernel leaves the file's last page in its cache as it was.
            self.invalidate(self.ino, b"");
        } else if self.config.writeback {
            // The kernel does not expect its count of blocks to change now.
            self.drop_attributes();
        }
        if must_sync && written.is_ok() {
            self.sync().await?;
        }
        Ok(Answer::of(&[written?, 0]))
    }

    async fn write_and_wait(
        &self,
        TransferIn { file, offset, how, open_flags, .. }: TransferIn,
        from: Span,
        bypasses_cache: bool,
    ) -> Result<Reply> {
        self.await_freed_space().await;
        if how & WRITE_IS_FROM_CACHE != 0 {
            return self.write_pages(handle(file), offset, from).await;
        }
        if how & WRITE_DROPS_SET_ID != 0 {
            self.drop_set_id().await?;
        }
        let at = |position| Request::Write { file: Node::Handle(handle(file)), position, from };
        let position = match (open_flags & libc::O_APPEND != 0, self.config.writeback) {
            (true, false) if self.is_append(offset).await? => Position::End,
            // Only the kernel knows the end of a file whose writes it caches. This one has
            // overtaken some, and an append-only file must take it all the same.
            (true, true) if bypasses_cache && self.stat(self.ino).await?.size < offset => {
                return self.once(at(Position::Writeback(offset))).await;
            }
            // A page with the old bytes may have been written back since the first time.
            (_, false) if bypasses_cache && self.is_repeated() && self.may_be_mapped(self.ino) => {
                self.room().await;
                return self.submit_as(self.allocator(), at(Position::At(offset)), None)?.await;
            }
            _ => Position::At(offset),
        };
        self.change_contents(at(position)).await
    }

    /// The kernel takes any count for success here, so a short write goes on until it meets its
    /// error, and then with the pages that may need no space. The pages do not change meanwhile,
    /// which makes that safe to repeat.
    async fn write_pages(&self, handle: Handle, offset: u64, from: Span) -> Result<Reply> {
        // `chattr +i` has flushed the earlier stores into a mapping, so this is a later one. A
        // cached `write` has succeeded, though, and cannot be refused any more.
        let is_refused = !self.config.writeback
            && self.known(self.ino)?.may_be_immutable
            && self.stat(self.ino).await?.immutable;
        if is_refused && !self.is_repeated() {
            return Err(Errno::EPERM.into());
        }
        let rest = |done: usize| Request::Write {
            file: Node::Handle(handle),
            position: Position::Writeback(offset + done as u64),
            from: Span::new(from.offset + done, from.len - done),
        };
        self.room().await;
        self.apply_uncached_writes(offset, from);
        let (mut outcome, mut done) = (self.change_contents(rest(0)).await, 0);
        let mut whole = Ok(Reply::Written { len: from.len as u64, end: offset + from.len as u64 });
        loop {
            done = match outcome {
                Ok(Reply::Written { len: len @ 1.., .. }) => done + len as usize,
                Err(error) if error.errno() == Errno::ENOSPC => {
                    whole = Err(error);
                    (done + 1).next_multiple_of(PAGE_MIN_BYTES)
                }
                other => return other.and(Err(Errno::EIO.into())),
            };
            if done >= from.len {
                return whole;
            }
            self.room().await;
            outcome = self.submit_as(self.allocator(), rest(done), None)?.await;
        }
    }

    /// The kernel passes on the file's `O_APPEND`, but not a write's `RWF_NOAPPEND`. An offset that
    /// is not the end means the latter, unless the end has moved behind the kernel's back.
    async fn is_append(&self, offset: u64) -> Result<bool> {
        if self.known(self.ino)?.end == Some(offset) || self.inodes.is_touched(self.ino) {
            return Ok(true);
        }
        if self.stat(self.ino).await?.size == offset {
            return Ok(true);
        }
        if !self.config.is_shared {
            return Ok(false);
        }
        let is_unheard = watcher::has_unheard(self, |it| *it == Change::Inode(self.ino)).await?;
        Ok(is_unheard || self.inodes.is_touched(self.ino))
    }

    /// `fallocate`.
    pub async fn set_space(&self, SpaceIn { file, offset, len, mode, .. }: SpaceIn) -> Result<()> {
        let request =
            |mode| Request::SetSpace { file: Node::Handle(handle(file)), offset, len, mode };
        let allocate =
            request(SpaceMode::Allocate { keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 });
        self.await_freed_space().await;
        // Unlike a write, it does not say whether the caller may keep the bits.
        if !self.caller.credentials.is_root() {
            self.drop_set_id().await?;
        }
        let outcome = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.change_contents(allocate).await,
            libc::FALLOC_FL_PUNCH_HOLE => self.change_contents(request(SpaceMode::PunchHole)).await,
            libc::FALLOC_FL_ZERO_RANGE => {
                self.zero_range(allocate, request(SpaceMode::PunchHole)).await
            }
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        self.known(self.ino)?.end = None;
        // It may have got part of the way.
        outcome.map(drop).inspect_err(|_| self.invalidate_contents())
    }

    /// The first allocation fails, if anything does, before a byte is changed.
    async fn zero_range(&self, allocate: Request<'_>, punch: Request<'_>) -> Result<Reply> {
        if self.stat(self.ino).await?.append_only {
            return Err(Errno::EPERM.into());
        }
        let allocate = async || {
            self.room().await;
            self.submit_as(self.allocator(), allocate, None)?.await
        };
        allocate().await?;
        self.change_contents(punch).await?;
        allocate().await
    }

    async fn change_contents(&self, request: Request<'_>) -> Result<Reply> {
        self.once_as(self.allocator(), Subject::file(self.ino), request).await
    }

    /// Whose blocks a write takes: only root gets the reserved ones.
    fn allocator(&self) -> Credentials {
        if self.config.enforces_permissions {
            self.caller.credentials
        } else {
            Credentials::default()
        }
    }

    fn invalidate_contents(&self) {
        self.inodes.touch(self.ino);
        self.drop_attributes();
        self.invalidate(self.ino, b"");
    }
}
