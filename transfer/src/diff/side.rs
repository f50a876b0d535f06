//! One tree of a comparison: its entries in the order of a sorted walk, with no hard links.

use std::collections::HashMap;

use keelfs_base::{Credentials, Error};
use nix::errno::Errno;

use super::digest::{Digest, read_digest};
use crate::entry::{Body, Entry, Metadata, Reader};
use crate::job::{Job, Named, Result};
use crate::path::join;

/// Room for about half a million files whose other names are still to come.
const LINKED_MAX_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Item {
    pub path: Vec<u8>,
    pub body: Body,
    pub metadata: Metadata,
    /// A file that has one has been read, and has no runs.
    pub digest: Option<Digest>,
}

impl Item {
    fn footprint_bytes(&self) -> usize {
        let target_bytes = if let Body::Symlink(target) = &self.body { target.len() } else { 0 };
        size_of::<Self>() + 2 * self.path.len() + target_bytes + self.metadata.footprint_bytes()
    }
}

pub enum Side<'a> {
    Walked(Walk<'a>),
    /// Every file has its digest.
    Indexed(Box<dyn Iterator<Item = Result<Item>> + 'a>),
}

impl Side<'_> {
    pub fn next(&mut self) -> Result<Option<Item>> {
        match self {
            Self::Walked(walk) => walk.next(),
            Self::Indexed(items) => items.next().transpose(),
        }
    }

    /// For the last item. `None` after a failure.
    pub fn digest(&mut self, item: &Item) -> Result<Option<Digest>> {
        match (self, item.digest) {
            (Self::Walked(walk), None) => walk.digest(&item.body),
            (_, known) => Ok(known),
        }
    }
}

/// A source that comes sorted. Only the files with several names are remembered.
pub struct Walk<'a> {
    pub reader: Box<dyn Reader + 'a>,
    pub spare: Vec<u8>,
    job: &'a Job<'a>,
    name: &'a [u8],
    root_owned: bool,
    /// By their first paths. `links` counts down as the others come.
    linked: HashMap<Vec<u8>, Item>,
    linked_bytes: usize,
}

impl<'a> Walk<'a> {
    pub fn new(
        job: &'a Job<'a>,
        name: &'a [u8],
        reader: Box<dyn Reader + 'a>,
        root_owned: bool,
    ) -> Self {
        let (spare, linked) = Default::default();
        Self { reader, spare, job, name, root_owned, linked, linked_bytes: 0 }
    }

    fn next(&mut self) -> Result<Option<Item>> {
        while let Some(Entry { path, body, mut metadata }) = self.reader.next()? {
            if self.root_owned {
                metadata.owner = Credentials::default();
            }
            let item = Item { path: path.clone(), body, metadata, digest: None };
            let item = match &item.body {
                Body::HardLink(first) => self.recall(first, &path)?,
                Body::Directory => Some(item),
                _ if item.metadata.links > 1 => self.remember(item)?,
                _ => Some(item),
            };
            if item.is_some() {
                return Ok(item);
            }
            self.job.mark_failed(&path);
        }
        Ok(None)
    }

    fn digest(&mut self, body: &Body) -> Result<Option<Digest>> {
        read_digest(self.job, &mut *self.reader, body, &mut self.spare, |_| ())
    }

    /// Its data does not come again with its other names.
    fn remember(&mut self, mut item: Item) -> Result<Option<Item>> {
        if let Body::File { size, .. } = item.body {
            let Some(digest) = self.digest(&item.body)? else { return Ok(None) };
            (item.body, item.digest) = (Body::File { size, runs: Vec::new() }, Some(digest));
        }
        self.linked_bytes += item.footprint_bytes();
        if self.linked_bytes > LINKED_MAX_BYTES {
            let cause = "over 256 MiB of entries have hard links that are still to come";
            return Err(Error::new(Errno::EFBIG, cause)).named(self.name);
        }
        self.linked.insert(item.path.clone(), item.clone());
        Ok(Some(item))
    }

    fn recall(&mut self, first: &[u8], path: &[u8]) -> Result<Option<Item>> {
        let Some(known) = self.linked.get_mut(first) else {
            let failure = Error::new(Errno::EIO, "its other name could not be read");
            return self.job.fail(&join(self.name, path), failure).map(|()| None);
        };
        known.metadata.links -= 1;
        let item = Item { path: path.to_vec(), ..known.clone() };
        if known.metadata.links == 1 {
            self.linked_bytes -= known.footprint_bytes();
            self.linked.remove(first);
        }
        Ok(Some(item))
    }
}
