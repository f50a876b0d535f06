//! Changes that are answered as soon as they are in the ring. [`crate::leases`] says when.
//!
//! Each gives `None` if it has done nothing, and the caller then makes the call and waits.

use keelfs_base::{Errno, Kind, Result, Stat, Timestamp, decode};
use keelfs_wire::file::{
    Attributes, Content, Creation, DirEntry, Forecast, Node, OpenFlags, Place, Reply, Request,
};

use crate::job::{Assignment, Job};
use crate::leases::Leases;
use crate::state::records::Subject;

/// Listing a larger directory could cost more than it saves.
const LISTED_MAX_BYTES: u64 = 32 << 10;
/// More than the entries of such a directory take in a reply.
const LISTING_BYTES: usize = 128 << 10;

impl Job<'_> {
    /// `request` makes `content` under `name`.
    pub async fn make_behind(
        &self,
        name: &[u8],
        (content, creation): (Content<'_>, Creation),
        request: Request<'_>,
    ) -> Result<Option<Stat>> {
        if !self.leases.borrow().may_make(self.ino, name, content) {
            return Ok(None);
        }
        let make = |leases: &mut Leases, now| leases.make((self.ino, name), content, creation, now);
        let Some((stat, now)) = self.forecast_or_ask(true, make).await else { return Ok(None) };
        let forecast = Forecast { now, inode: Some((stat.ino, stat.generation)) };
        self.submit_behind(Subject::name(self.ino, name), request, forecast)?;
        self.has_inexact_attributes.set(stat.kind == Kind::Symlink);
        Ok(Some(stat))
    }

    /// `request` writes `len` bytes at `offset`, which must be the end if it `appends`.
    pub async fn write_behind(
        &self,
        (offset, len): (u64, usize),
        appends: bool,
        request: Request<'_>,
        is_allowed: impl Fn() -> bool,
    ) -> Result<Option<Stat>> {
        if len == 0 || !is_allowed() {
            return Ok(None);
        }
        let bytes = offset..offset.saturating_add(len as u64);
        let write = |leases: &mut Leases, _| {
            is_allowed().then(|| leases.write(self.ino, bytes.clone(), appends))?
        };
        let Some((stat, now)) = self.forecast_or_ask(false, write).await else { return Ok(None) };
        self.submit_behind(Subject::file(self.ino), request, Forecast { now, inode: None })?;
        Ok(Some(stat))
    }

    /// Says whether it has removed the name `at`. As [`Self::remove`] does, it pins the file.
    pub async fn unlink_behind(&self, at: Place<'_>) -> Result<bool> {
        if !self.leases.borrow().may_remove(self.ino, at.path) {
            return Ok(false);
        }
        let handle = self.recorded_handle()?;
        let remove = |leases: &mut Leases, _| leases.remove(self.ino, at.path);
        let Some(((ino, generation), now)) = self.forecast_or_ask(false, remove).await else {
            return Ok(false);
        };
        let forecast = Forecast { now, inode: None };
        let open = Request::Open { at, handle, flags: OpenFlags::empty(), create: None };
        self.submit_forecast(open, forecast, None)?;
        self.assign_recorded_handle(Assignment::Pin { ino, generation, is_unlinked: true });
        self.submit_behind(Subject::name(self.ino, at.path), Request::Unlink { at }, forecast)?;
        Ok(true)
    }

    /// Asking for a lease would take as long as the change itself.
    pub async fn change_behind(&self, at: Node, attributes: Attributes) -> Result<Option<Stat>> {
        let change = |leases: &mut Leases, now| leases.change(self.ino, attributes, now);
        let Some((stat, now)) = self.forecast(&change).await else { return Ok(None) };
        let request = Request::SetAttributes { at: at.into(), attributes };
        self.submit_behind(Subject::file(self.ino), request, Forecast { now, inode: None })?;
        self.has_inexact_attributes.set(true);
        Ok(Some(stat))
    }

    fn may_write_behind(&self) -> bool {
        self.config.writes_behind()
            && !self.is_repeated()
            && !self.control_page.has_failed()
            && !self.control_page.is_closing()
    }

    /// The call must be submitted before the next `await`.
    async fn forecast<T>(
        &self,
        outcome: impl Fn(&mut Leases, Timestamp) -> Option<T>,
    ) -> Option<(T, Timestamp)> {
        self.room().await;
        let now = self.may_write_behind().then(|| (self.clock)())?;
        outcome(&mut self.leases.borrow_mut(), now).map(|outcome| (outcome, now))
    }

    /// `makes_name` says that it needs an inode's number, and the directory's names.
    async fn forecast_or_ask<T>(
        &self,
        makes_name: bool,
        outcome: impl Fn(&mut Leases, Timestamp) -> Option<T>,
    ) -> Option<(T, Timestamp)> {
        let forecast = self.forecast(&outcome).await;
        if forecast.is_some() || !self.may_write_behind() {
            return forecast;
        }
        let (asked_at, inodes) = self.leases.borrow_mut().prepare_to_ask()?;
        let inodes = if makes_name { inodes } else { 0 };
        if let Ok(at) = self.hold(self.ino).await
            && let Ok(Reply::Lease(lease)) = self.call(Request::Lease { at, inodes }).await
        {
            let stat = lease.stat;
            self.leases.borrow_mut().accept(lease, asked_at);
            if makes_name && !self.leases.borrow().listings.knows_of(stat.ino) {
                let entries = self.list_whole(&stat).await.ok();
                let names = entries.as_ref().map(|all| all.iter().map(|entry| &entry.name[..]));
                self.leases.borrow_mut().listings.add_directory(stat.ino, names);
            }
        }
        let forecast = self.forecast(&outcome).await;
        if forecast.is_none() {
            self.leases.borrow_mut().back_off();
        }
        forecast
    }

    /// The kernel has locked the directory, so no name comes meanwhile.
    async fn list_whole(&self, directory: &Stat) -> Result<Vec<DirEntry>> {
        if directory.size > LISTED_MAX_BYTES {
            return Err(Errno::EFBIG.into());
        }
        let directory = Node::Inode(directory.ino);
        let list = |into| Request::ReadDir { directory, cookie: 0, with_stats: false, into };
        match self.fetch(LISTING_BYTES, list).await? {
            (page, Reply::Entries { finished: true, .. }) => decode(page.bytes()),
            _ => Err(Errno::EFBIG.into()),
        }
    }
}
