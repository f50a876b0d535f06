//! Operations that find, make and remove names.

use keelfs_base::{Credentials, Errno, Ino, Kind, Result, Stat};
use keelfs_wire::file::{Content, Creation, Forecast, Node, OpenFlags, Place, RenameMode, Request};

use crate::gateway::into_stat;
use crate::job::{Answer, Assignment, Job};
use crate::kernel::abi::EntryOut;
use crate::kernel::connection::ALL_PAGES;
use crate::kernel::convert;
use crate::state::records::Subject;
use crate::watcher;

const ROOT: Credentials = Credentials { uid: 0, gid: 0 };

impl Job<'_> {
    pub fn creation(&self, mode: u32, umask: u32) -> Creation {
        let owner = self.config.maker_owns.then_some(self.caller.credentials);
        Creation { permissions: convert::permissions(mode), umask: umask as u16, owner }
    }

    pub async fn look_up(&self, name: &[u8]) -> Result<Answer> {
        // This is how the kernel asks for the inode of a file handle, which it may have forgotten.
        // It checks the generation itself.
        let is_by_handle = name == b".";
        let at = if is_by_handle {
            Node::Inode(self.ino).into()
        } else {
            self.child(self.ino, name).await?
        };
        let is_absent = self.leases.borrow().listings.lacks(self.ino, name);
        let found = match is_absent {
            true => Err(Errno::ENOENT.into()),
            false => self.open(at, OpenFlags::empty()).await,
        };
        match found {
            Ok((_, stat)) if is_by_handle && stat.links == 0 => Err(Errno::ESTALE.into()),
            Ok((owned, stat)) => {
                let entry = self.found(name, &stat)?;
                self.pin(stat.ino, owned);
                Ok(Answer::of(&entry))
            }
            Err(error) if error.errno() == Errno::ENOENT => {
                // A cached absence would keep a removed directory from ever being freed.
                if self.is_unlinked(self.ino) {
                    self.invalidate(self.ino, name);
                }
                // Node 0 says that the name is absent, and lets the kernel remember that.
                let name_seconds = self.cache_name(self.ino, name, None);
                Ok(Answer::of(&EntryOut { name_seconds, ..EntryOut::default() }))
            }
            Err(error) => Err(error),
        }
    }

    /// The place of a name that the request is about to make.
    pub async fn new_child<'n>(&self, name: &'n [u8]) -> Result<(Place<'n>, Subject<&'n [u8]>)> {
        self.await_freed_space().await;
        Ok((self.child(self.ino, name).await?, Subject::name(self.ino, name)))
    }

    pub async fn make(
        &self,
        name: &[u8],
        content: Content<'_>,
        creation: Creation,
    ) -> Result<Answer> {
        let (at, subject) = self.new_child(name).await?;
        let make = Request::Make { at, content, creation };
        let stat = match self.make_behind(name, (content, creation), make).await? {
            Some(stat) => stat,
            None => into_stat(self.once_as(ROOT, subject, make).await)?,
        };
        Ok(Answer::of(&self.found(name, &self.catch_up(stat).await)?))
    }

    /// The attributes of a file that the request has made. If that was a while ago, another client
    /// may have written to it, which the watcher ignores in a file that the kernel does not know.
    pub async fn catch_up(&self, made: Stat) -> Stat {
        if !self.config.is_shared || !self.is_repeated() && !self.config.syncs_directories {
            return made;
        }
        let now = into_stat(self.call(Request::Stat { at: Node::Inode(made.ino).into() }).await);
        now.ok().filter(|now| now.generation == made.generation).unwrap_or(made)
    }

    /// It is pinned at once, for it may become a working directory without another word to us.
    pub async fn make_directory(&self, name: &[u8], creation: Creation) -> Result<Answer> {
        let (at, subject) = self.new_child(name).await?;
        let owned = self.handles.take()?;
        let make = Request::Make { at, content: Content::Directory, creation };
        let (handle, flags) = (owned.handle, OpenFlags::empty());
        let open = Request::Open { at, handle, flags, create: None };
        if let Some(stat) = self.make_behind(name, (Content::Directory, creation), make).await? {
            self.submit_forecast(open, Forecast { now: stat.changed, inode: None }, None)?;
            let entry = self.found(name, &stat)?;
            self.pin(stat.ino, owned);
            return Ok(Answer::of(&entry));
        }
        self.room().await;
        let (made, opened) = (self.submit_once(ROOT, subject, make), self.submit(open));
        let stat = into_stat(made.await)?;
        let opened = into_stat(opened?.await);
        let entry = self.found(name, &stat)?;
        if opened.is_ok_and(|it| (it.ino, it.generation) == (stat.ino, stat.generation)) {
            self.pin(stat.ino, owned);
        }
        Ok(Answer::of(&entry))
    }

    /// A file without a name must outlast its last close, like one that has lost its name: a
    /// descriptor with `O_PATH` can still open it or link it.
    pub async fn announce_unnamed(&self, stat: &Stat) -> Result<EntryOut> {
        let (owned, _) = self.open(Node::Inode(stat.ino).into(), OpenFlags::empty()).await?;
        let entry = self.announce(stat, 0)?;
        self.pin(stat.ino, owned);
        self.set_unlinked(stat.ino, true);
        Ok(entry)
    }

    pub async fn add_link(&self, ino: Ino, name: &[u8]) -> Result<Answer> {
        let (to, subject) = self.new_child(name).await?;
        let from = self.hold(ino).await?.into();
        let stat = into_stat(self.once_as(ROOT, subject, Request::Link { from, to }).await)?;
        self.set_unlinked(ino, false);
        Ok(Answer::of(&self.found(name, &stat)?))
    }

    pub async fn remove(&self, name: &[u8], is_directory: bool) -> Result<()> {
        let at = self.child(self.ino, name).await?;
        if !is_directory && self.unlink_behind(at).await? {
            return Ok(());
        }
        let request = if is_directory { Request::RemoveDir { at } } else { Request::Unlink { at } };
        self.displace(at, Subject::name(self.ino, name), request).await
    }

    pub async fn rename(
        &self,
        name: &[u8],
        directory: Ino,
        new_name: &[u8],
        flags: u32,
    ) -> Result<()> {
        let mode = match flags & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return Err(Errno::EINVAL.into()),
        };
        self.await_freed_space().await;
        let (from, to) =
            (self.child(self.ino, name).await?, self.child(directory, new_name).await?);
        let request = match flags & libc::RENAME_WHITEOUT {
            0 => Request::Rename { from, to, mode },
            _ => Request::RenameWithWhiteout { from, to, mode, owner: self.creation(0, 0).owner },
        };
        let subject = Subject { ino: directory, name: new_name, renamed: Some((self.ino, name)) };
        if mode == RenameMode::Replace {
            self.displace(to, subject, request).await?;
        } else {
            self.once_as(ROOT, subject, request).await?;
        }
        self.note_move((self.ino, name), directory, to).await;
        if mode == RenameMode::Exchange {
            self.note_move((directory, new_name), self.ino, from).await;
        }
        Ok(())
    }

    /// The kernel moves what it has cached along with a name: its lifetime, the inode that it
    /// takes the name to lead to, and a directory's listing, in which `..` may have changed.
    async fn note_move(&self, from: (Ino, &[u8]), directory: Ino, to: Place<'_>) {
        if self.config.is_shared && watcher::may_be_stale(self, from.0, from.1).await {
            self.invalidate(directory, to.path);
        }
        let changes_parent = from.0 != directory;
        let moved = match changes_parent || self.config.evicts_changed_files() {
            true => into_stat(self.call(Request::Stat { at: to }).await).ok(),
            false => None,
        };
        if let Some(moved) = moved.filter(|it| changes_parent && it.kind == Kind::Directory) {
            self.flush_pages(moved.ino, ALL_PAGES).await;
        }
        self.cache_name(directory, to.path, moved.as_ref());
    }

    /// Makes a request that takes the name `at` from its inode, which must last for as long as
    /// the kernel knows it: a program may have it as its working directory, or be opening it.
    async fn displace(
        &self,
        at: Place<'_>,
        subject: Subject<&[u8]>,
        request: Request<'_>,
    ) -> Result<()> {
        let handle = self.recorded_handle()?;
        self.room().await;
        let victim = self.submit(match self.is_repeated() {
            false => Request::Open { at, handle, flags: OpenFlags::empty(), create: None },
            true => Request::Stat { at: Node::Handle(handle).into() },
        })?;
        let outcome = self.submit_once(ROOT, subject, request).await;
        self.assign_recorded_handle(match into_stat(victim.await) {
            Ok(Stat { ino, generation, links, kind, .. }) => {
                let is_unlinked = match self.is_repeated() {
                    false => outcome.is_ok() && (links <= 1 || kind == Kind::Directory),
                    true => links == 0,
                };
                Assignment::Pin { ino, generation, is_unlinked }
            }
            Err(_) if self.is_repeated() => Assignment::Closed,
            Err(_) => Assignment::NeverOpened,
        });
        outcome.map(drop)
    }
}
