//! Opening, reading and closing files.

use std::time::SystemTime;

use keelfs_base::{Credentials, Errno, Kind, Result, Stat, Timestamp};
use keelfs_wire::file::{
    Content, Creation, Handle, Node, OpenFlags, PATH_MAX_BYTES, Reply, Request, SeekTarget,
};
use zerocopy::IntoBytes;

use crate::config::AccessTimes;
use crate::gateway::into_stat;
use crate::job::{Answer, Assignment, Job, handle};
use crate::kernel::abi::{OPEN_BYPASSES_CACHE, OPEN_KEEPS_CACHE, OpenOut, SeekIn, TransferIn};
use crate::kernel::device::TRANSFER_MAX_BYTES;
use crate::state::handles::{OpenFile, Use};

/// As much as the kernel would read ahead at the start of a file.
const PREFILL_MAX_BYTES: u64 = 128 << 10;
const DAY_SECONDS: i64 = 24 * 3600;

fn opened(handle: Handle, file: OpenFile, flags: u32) -> OpenOut {
    let bypasses = if file.is_uncached { OPEN_BYPASSES_CACHE } else { 0 };
    OpenOut { file: handle.0.into(), flags: flags | bypasses, _rest: 0 }
}

/// Only then can a file be mapped to write.
fn reads_and_writes(flags: i32) -> bool {
    flags & libc::O_ACCMODE == libc::O_RDWR
}

impl Job<'_> {
    fn open_flags(&self, flags: i32) -> OpenFlags {
        let mut ours = match flags & libc::O_ACCMODE {
            libc::O_RDONLY => OpenFlags::READ,
            // To cache a write to part of a page, the kernel reads the rest.
            libc::O_WRONLY if !self.config.writeback => OpenFlags::WRITE,
            _ => OpenFlags::READ | OpenFlags::WRITE,
        };
        ours.set(OpenFlags::APPEND, flags & libc::O_APPEND != 0);
        ours | OpenFlags::KEEP_SET_ID
    }

    pub async fn open_file(&self, flags: i32) -> Result<Answer> {
        let (owned, stat) = self.open_known(self.ino, self.open_flags(flags)).await?;
        self.known(self.ino)?.may_be_cached = true;
        // We hear of a read only if the kernel has no cache to serve it from.
        let must_see_read = flags & libc::O_NOATIME == 0
            && flags & libc::O_ACCMODE != libc::O_WRONLY
            && self.is_access_time_due(&stat);
        // The whole of a small file in the kernel's cache saves the request for the data, and the
        // one for the access time after it.
        let is_first = !std::mem::replace(&mut self.known(self.ino)?.is_prefilled, true);
        if is_first
            && !must_see_read
            && flags & (libc::O_ACCMODE | libc::O_DIRECT) == libc::O_RDONLY
            && (1..=PREFILL_MAX_BYTES).contains(&stat.size)
        {
            let whole = self.read_contents(owned.handle, 0, stat.size as usize).await;
            // With another open, the kernel could hold a page locked while it waits for us.
            if let (Ok(buffer), 0) = (whole, self.known(self.ino)?.opens) {
                self.device.store(self.message.header.node, buffer.bytes());
            }
        }
        self.known(self.ino)?.wants_access_time |= must_see_read;
        // The kernel does not know that a file is append-only. But it refuses a shared mapping
        // of one that bypasses its cache.
        let is_uncached = reads_and_writes(flags) && stat.append_only;
        let is_mappable = reads_and_writes(flags) && !is_uncached;
        let file = OpenFile { ino: self.ino, has_locked: false, is_mappable, is_uncached };
        let handle = self.announce_open(owned, file);
        if flags & libc::O_ACCMODE != libc::O_RDONLY && self.may_hide_data(&stat) {
            self.drop_attributes();
        }
        // The notifier drops cached pages when they change.
        let keeps = if must_see_read { 0 } else { OPEN_KEEPS_CACHE };
        Ok(Answer::of(&opened(handle, file, keeps)))
    }

    /// Without a name, this is `O_TMPFILE`.
    pub async fn create(&self, name: &[u8], flags: i32, creation: Creation) -> Result<Answer> {
        let (at, subject) = self.new_child(name).await?;
        let handle = self.recorded_handle()?;
        let kind = if name.is_empty() { OpenFlags::UNNAMED } else { OpenFlags::EXCLUSIVE };
        let open = Request::Open {
            at,
            handle,
            flags: self.open_flags(flags) | kind,
            create: Some(creation),
        };
        let made = match self.make_behind(name, (Content::File, creation), open).await? {
            Some(stat) => Ok(stat),
            None => into_stat(self.once_as(Credentials::default(), subject, open).await),
        };
        let stat = match made {
            // Another client was first. The kernel must look again, and check permissions.
            Err(error) if error.errno() == Errno::EEXIST && flags & libc::O_EXCL == 0 => {
                self.assign_recorded_handle(Assignment::NeverOpened);
                return Err(Errno::ESTALE.into());
            }
            made => self.catch_up(made?).await,
        };
        let is_unheard_of = self.inodes.generation(stat.ino) != Some(stat.generation);
        let mut entry = match name.is_empty() {
            true => self.announce_unnamed(&stat).await?,
            false => self.found(name, &stat)?,
        };
        let is_uncached = flags & libc::O_ACCMODE == libc::O_WRONLY && self.config.bypasses_cache();
        let mut known = self.known(stat.ino)?;
        known.is_prefilled = true;
        // With another client, it can have been opened under a second name by now.
        known.may_be_cached = !is_uncached || !is_unheard_of;
        drop(known);
        if self.may_hide_data(&stat) {
            entry.attributes.sectors = 1;
        }
        let is_mappable = reads_and_writes(flags);
        let file = OpenFile { ino: stat.ino, has_locked: false, is_mappable, is_uncached };
        self.assign_recorded_handle(Assignment::File(file));
        let opened = opened(handle, file, OPEN_KEEPS_CACHE);
        Ok(Answer::Bytes([entry.as_bytes(), opened.as_bytes()].concat()))
    }

    /// The close also drops the locks of the open file description.
    pub async fn release(&self, handle: Handle) -> Result<()> {
        let Use::File(file) = self.handles.get(handle) else {
            return Err(Errno::EBADF.into());
        };
        self.pin_if_in_use(file.ino).await;
        self.inodes.count_close(file);
        if self.config.writeback && self.inodes.known(file.ino).is_some_and(|it| it.opens == 0) {
            // It may have been shown with a sector that it has not.
            self.drop_attributes();
        }
        self.handles.release(handle);
        self.evict_if_outdated(file.ino);
        Ok(())
    }

    pub async fn read(&self, TransferIn { file, offset, len, .. }: TransferIn) -> Result<Answer> {
        if self.config.access_times != AccessTimes::Never
            && std::mem::take(&mut self.known(self.ino)?.wants_access_time)
        {
            self.note_access().await;
        }
        let len = TRANSFER_MAX_BYTES.min(len as usize);
        self.read_contents(handle(file), offset, len).await.map(Answer::Data)
    }

    pub async fn read_link(&self) -> Result<Answer> {
        self.note_access_now().await;
        let at = self.hold(self.ino).await?.into();
        Ok(Answer::Data(self.fetch(PATH_MAX_BYTES, |into| Request::ReadLink { at, into }).await?.0))
    }

    pub async fn seek(&self, SeekIn { file, offset, whence, .. }: SeekIn) -> Result<Answer> {
        let target = match whence {
            libc::SEEK_DATA => SeekTarget::Data,
            libc::SEEK_HOLE => SeekTarget::Hole,
            _ => return Err(Errno::EINVAL.into()),
        };
        let offset = offset.try_into().map_err(|_| Errno::ENXIO)?;
        if self.may_be_mapped(self.ino) {
            self.flush_holes(handle(file), offset, target).await;
        }
        Ok(Answer::of(&self.find(handle(file), offset, target).await?))
    }

    async fn find(&self, handle: Handle, offset: u64, target: SeekTarget) -> Result<u64> {
        match self.call(Request::Seek { file: Node::Handle(handle), offset, target }).await? {
            Reply::Length(found) => Ok(found),
            _ => Err(Errno::EPROTO.into()),
        }
    }

    /// A hole may have been stored into through a mapping. Only the holes that decide a seek are
    /// flushed, since the kernel also drops their pages.
    async fn flush_holes(&self, handle: Handle, offset: u64, target: SeekTarget) {
        let mut flushed_to = offset;
        while let Ok(hole) = self.find(handle, offset, SeekTarget::Hole).await {
            if hole < flushed_to || target == SeekTarget::Data && hole > offset {
                return;
            }
            let end = self.find(handle, hole, SeekTarget::Data).await.unwrap_or(u64::MAX);
            self.flush_pages(self.ino, hole..end).await;
            flushed_to = end.max(hole + 1);
        }
    }

    fn is_access_time_due(&self, stat: &Stat) -> bool {
        let is_old = || {
            Timestamp::from(SystemTime::now()).seconds.saturating_sub(stat.accessed.seconds)
                >= DAY_SECONDS
        };
        match self.config.access_times {
            _ if stat.kind == Kind::Directory && !self.config.directory_access_times => false,
            AccessTimes::Never => false,
            AccessTimes::Relative => stat.accessed <= stat.modified.max(stat.changed) || is_old(),
            AccessTimes::Always => true,
        }
    }

    /// For what is read without being opened.
    pub async fn note_access_now(&self) {
        if self.config.access_times != AccessTimes::Never
            && self.stat(self.ino).await.is_ok_and(|stat| self.is_access_time_due(&stat))
        {
            self.note_access().await;
        }
    }

    /// A read does not fail because its time cannot be stored.
    async fn note_access(&self) {
        let _ = self.call(Request::MarkAccessed { at: Node::Inode(self.ino).into() }).await;
    }
}
