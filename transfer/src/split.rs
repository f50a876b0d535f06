//! Makes the entries of one tree on the volumes that hold it.
//!
//! A hard link becomes a copy where it would cross from one volume to another, or where the volume
//! has no links. The copy is read from the volume, since a source cannot go back.

use std::collections::HashMap;

use keelfs_base::{Error, Printable};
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
    /// The paths of this source's copies, by their originals and their own volumes.
    copies: HashMap<(Place, usize), Vec<u8>>,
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

    fn link(
        &mut self,
        target: Place,
        link: Place,
        entry: Entry,
        reader: &mut dyn Reader,
    ) -> Result<()> {
        let Entry { path: name, metadata, .. } = entry;
        let mounts = &self.volumes.mounts;
        let earlier = match needs_copy(mounts, &target, &link) {
            true => self.copies.get(&(target.clone(), link.volume)),
            false => Some(&target.path),
        };
        if let Some(earlier) = earlier {
            let body = Body::HardLink(earlier.clone());
            return self.add_at(link.volume, Entry { path: link.path, body, metadata }, reader);
        }
        let [has_metadata, has_links] =
            [target.volume, link.volume].map(|it| mounts.points[it].accepts == Accepts::Anything);
        let original = join(&join(b"/", &mounts.points[target.volume].path), &target.path);
        if let Some(writer) = &mut self.writers[target.volume] {
            self.volumes.on(target.volume, |_| writer.drain())?;
        }
        let mut queue = match self.queues.remove(&target.volume) {
            Some(queue) => queue,
            None => self.volumes.on(target.volume, |it| Ok(Queue::new(it)?)).named(&original)?,
        };
        let at = At::child(Base::Root, &target.path);
        let stat = match queue.call(Operation::Stat { at }).and_then(Answer::stat) {
            Ok(stat) if !stat.kind.is_dir() => stat,
            outcome => {
                let failure: Error = outcome.err().unwrap_or(Errno::EPERM.into());
                let what = format_args!("cannot link to {}", Printable(&original));
                return self.job.fail(&join(b"/", &name), failure.about(what));
            }
        };
        let mut copier = ImageReader::new(self.job, &mut queue, &original, stat, &link.path);
        while let Some(mut copy) = copier.next()? {
            if !has_metadata {
                copy.metadata = metadata.clone();
            }
            self.add_at(link.volume, copy, &mut copier)?;
        }
        drop(copier);
        self.queues.insert(target.volume, queue);
        if has_links {
            self.copies.insert((target, link.volume), link.path);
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
