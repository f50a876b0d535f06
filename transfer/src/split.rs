//! Makes the entries of one tree on the volumes that hold it.
//!
//! A hard link becomes a copy where it would cross from one volume to another, or where the volume
//! has no links. The copy is read from the volume, since a source cannot go back.

use std::collections::HashMap;

use keelfs_base::{Error, Ino, Printable, Stat};
use keelfs_client::queue::{Answer, At, Base, Operation, Queue};
use nix::errno::Errno;

use crate::accounts::Accounts;
use crate::entry::{self, Body, Entry, Reader, Writer};
use crate::image::{ImageReader, ImageWriter, Settings};
use crate::job::{Job, Named, Result};
use crate::mounts::{Accepts, MountTable, Place, Volumes};
use crate::path::join;
use crate::rules::Merge;

/// Whether a hard link at `link` to `target` has to be a copy.
pub fn needs_copy(mounts: &MountTable<'_>, target: &Place, link: &Place) -> bool {
    let has_links = mounts.points[link.volume].accepts == Accepts::Anything;
    target.volume != link.volume || !has_links && target != link
}

/// Unlike a path, which a later entry may take, this stays with one file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct FileId {
    volume: usize,
    ino: Ino,
    generation: u32,
}

impl FileId {
    fn of(place: &Place, stat: &Stat) -> Self {
        Self { volume: place.volume, ino: stat.ino, generation: stat.generation }
    }
}

pub struct SplitWriter<'a, 'v> {
    job: &'a Job<'a>,
    volumes: &'v mut Volumes<'a>,
    writers: Vec<Option<ImageWriter<'a>>>,
    /// To each of these, a further source is an overlay.
    has_entries: Vec<bool>,
    /// Where in the tree the current source goes.
    top: Vec<u8>,
    is_overlay: bool,
    /// For reading what is to be copied, by volume.
    queues: HashMap<usize, Queue>,
    /// This source's copies and where they were made, by their originals and their own volumes.
    copies: HashMap<(FileId, usize), (FileId, Place)>,
}

impl<'a, 'v> SplitWriter<'a, 'v> {
    pub fn new(job: &'a Job<'a>, volumes: &'v mut Volumes<'a>) -> Result<Self> {
        let mut writers = Vec::new();
        for (point, session) in volumes.mounts.points.iter().zip(volumes.sessions) {
            let name = join(b"/", &point.path);
            let settings =
                Settings { root_owned: point.root_owned, name: Some(&name), ..Settings::default() };
            writers.push(session.map(|it| ImageWriter::new(job, it, b"/", settings)).transpose()?);
        }
        let (has_entries, (top, queues, copies)) = (vec![false; writers.len()], Default::default());
        Ok(Self { job, volumes, writers, has_entries, top, is_overlay: false, queues, copies })
    }

    /// Copies one source into the directory `top`.
    pub fn write(&mut self, reader: &mut dyn Reader, top: &[u8]) -> Result<()> {
        (self.top, self.copies) = (top.to_vec(), HashMap::new());
        for (writer, has_entries) in self.writers.iter_mut().zip(&self.has_entries) {
            let merge = if *has_entries { Merge::Overlay } else { Merge::Plain };
            writer.iter_mut().for_each(|writer| writer.begin_source(merge));
        }
        let mut outcome = entry::copy(self.job, reader, self);
        let was_cut_short = outcome.is_err();
        for (volume, writer) in self.writers.iter_mut().enumerate() {
            let Some(writer) = writer else { continue };
            outcome = outcome.and(self.volumes.on(volume, |_| writer.end_source(was_cut_short)));
        }
        (self.has_entries[0], self.is_overlay) = (true, true);
        outcome
    }

    /// Says whether a source set the mode of the tree's root.
    pub fn close(self) -> Result<bool> {
        let mut has_set_root = false;
        for (volume, writer) in self.writers.into_iter().enumerate() {
            let Some(writer) = writer else { continue };
            let close = |own| {
                writer.close_with(&mut [Accounts::new(self.volumes.sessions[0].unwrap_or(own))])
            };
            has_set_root |= self.volumes.on(volume, close)? && volume == 0;
        }
        Ok(has_set_root)
    }

    fn add_at(&mut self, volume: usize, entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        self.has_entries[volume] = true;
        let Some(writer) = &mut self.writers[volume] else { return Ok(()) };
        self.volumes.on(volume, |_| writer.add(entry, reader))
    }

    /// What is at `place` once every entry so far has been made.
    fn stat(&mut self, place: &Place) -> Result<Result<Stat, Error>> {
        if let Some(writer) = &mut self.writers[place.volume] {
            self.volumes.on(place.volume, |_| writer.drain())?;
        }
        let mut queue = self.take_queue(place.volume)?;
        let found = queue.call(Operation::Stat { at: At::child(Base::Root, &place.path) });
        self.queues.insert(place.volume, queue);
        Ok(found.and_then(Answer::stat))
    }

    fn take_queue(&mut self, volume: usize) -> Result<Queue> {
        let top = join(b"/", &self.volumes.mounts.points[volume].path);
        match self.queues.remove(&volume) {
            Some(queue) => Ok(queue),
            None => self.volumes.on(volume, |it| Ok(Queue::new(it)?)).named(&top),
        }
    }

    /// The path of a copy of `original` on `volume`, unless it has been replaced since.
    fn earlier_copy(&mut self, original: FileId, volume: usize) -> Result<Option<Vec<u8>>> {
        let Some((copy, place)) = self.copies.get(&(original, volume)).cloned() else {
            return Ok(None);
        };
        let is_there = self.stat(&place)?.is_ok_and(|it| FileId::of(&place, &it) == copy);
        Ok(is_there.then_some(place.path))
    }

    fn link(
        &mut self,
        target: Place,
        link: Place,
        entry: Entry,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let Entry { path: name, metadata, .. } = entry;
        let mounts = &self.volumes.mounts;
        if !needs_copy(mounts, &target, &link) {
            let body = Body::HardLink(target.path);
            return self.add_at(link.volume, Entry { path: link.path, body, metadata }, reader);
        }
        let [has_metadata, has_links] =
            [target.volume, link.volume].map(|it| mounts.points[it].accepts == Accepts::Anything);
        let has_lost_owner = mounts.points[target.volume].root_owned;
        let original = join(&join(b"/", &mounts.points[target.volume].path), &target.path);
        let stat = match self.stat(&target)? {
            Ok(stat) if !stat.kind.is_dir() => stat,
            outcome => {
                let failure: Error = outcome.err().unwrap_or(Errno::EPERM.into());
                let what = format_args!("cannot link to {}", Printable(&original));
                return self.job.fail(&join(b"/", &name), failure.about(what));
            }
        };
        let file = FileId::of(&target, &stat);
        if let Some(earlier) = self.earlier_copy(file, link.volume)? {
            let body = Body::HardLink(earlier);
            return self.add_at(link.volume, Entry { path: link.path, body, metadata }, reader);
        }
        let writer = self.writers[target.volume].as_ref();
        let mut awaited = writer.and_then(|it| it.awaited_metadata(&stat));
        let mut queue = self.take_queue(target.volume)?;
        let mut copier = ImageReader::new(self.job, &mut queue, &original, stat, &link.path);
        while let Some(mut copy) = copier.next()? {
            copy.metadata = awaited.take().unwrap_or(copy.metadata);
            if !has_metadata {
                copy.metadata = metadata.clone();
            } else if has_lost_owner {
                copy.metadata.take_owner_of(&metadata);
            }
            self.add_at(link.volume, copy, &mut copier)?;
        }
        drop(copier);
        self.queues.insert(target.volume, queue);
        // Without generations, as on xv6, an inode's number may come to mean another file.
        if has_links
            && let Ok(copy) = self.stat(&link)?
            && stat.generation != 0
            && copy.generation != 0
        {
            self.copies.insert((file, link.volume), (FileId::of(&link, &copy), link));
        }
        Ok(())
    }
}

impl Writer for SplitWriter<'_, '_> {
    fn add(&mut self, mut entry: Entry, reader: &mut dyn Reader) -> Result<()> {
        if !self.top.is_empty() {
            entry.path = join(&self.top, &entry.path);
        }
        let mounts = &mut self.volumes.mounts;
        let target = match &entry.body {
            Body::HardLink(target) => mounts.locate(&join(&self.top, target), false).map(Some),
            _ => Ok(None),
        };
        let routed = mounts.route(self.job, &entry.path, &entry.body, self.is_overlay);
        let (target, [place, covered]) = match target.and_then(|target| Ok((target, routed?))) {
            Ok(found) => found,
            Err(failure) => return self.job.fail(&join(b"/", &entry.path), failure),
        };
        if let Some(Place { volume, path }) = covered {
            let metadata = entry.metadata.clone();
            self.add_at(volume, Entry { path, body: Body::Directory, metadata }, reader)?;
        }
        match (place, target) {
            (Some(link), Some(target)) => self.link(target, link, entry, reader),
            (Some(Place { volume, path }), None) => {
                self.add_at(volume, Entry { path, ..entry }, reader)
            }
            (None, _) => Ok(()),
        }
    }
}
