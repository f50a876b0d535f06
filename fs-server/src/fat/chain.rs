//! The clusters of a file. Its chain is read once, and kept as extents.

use keelfs_base::{Errno, Error, Ino, Result, Run};
use keelfs_fat::{Cluster, FILE_MAX_BYTES, Link};

use super::Fat;
use super::files::File;
use crate::volume::Progress;

#[derive(Clone, Copy)]
struct Extent {
    /// Its place in the file, in clusters.
    index: u32,
    first: Cluster,
    len: u32,
}

/// It is never empty.
pub struct Chain {
    /// The file that it was read for.
    owner: Ino,
    extents: Vec<Extent>,
}

impl Chain {
    pub fn extents(&self) -> usize {
        self.extents.len()
    }

    fn len(&self) -> u32 {
        self.extents.last().map_or(0, |last| last.index + last.len)
    }

    fn push(&mut self, first: Cluster, len: u32) {
        let index = self.len();
        match self.extents.last_mut() {
            Some(last) if last.first.0 + last.len == first.0 => last.len += len,
            _ => self.extents.push(Extent { index, first, len }),
        }
    }

    /// Takes up to `most` clusters in a row off the end.
    fn pop(&mut self, most: u32) -> Option<(Cluster, u32)> {
        let last = self.extents.last_mut()?;
        let count = most.min(last.len);
        last.len -= count;
        let first = Cluster(last.first.0 + last.len);
        self.extents.pop_if(|last| last.len == 0);
        Some((first, count))
    }

    /// The cluster at a place in the file, and how many lie in a row from there.
    fn locate(&self, index: u32) -> Option<(Cluster, u32)> {
        let extent =
            self.extents.get(self.extents.partition_point(|it| it.index + it.len <= index))?;
        let skipped = index - extent.index;
        Some((Cluster(extent.first.0 + skipped), extent.len - skipped))
    }

    fn last(&self) -> Option<Cluster> {
        self.extents.last().map(|last| Cluster(last.first.0 + last.len - 1))
    }
}

impl Fat {
    fn read_chain(&mut self, owner: Ino, first: Cluster) -> Result<Chain> {
        let bad = |what| Error::corrupt(format_args!("the chain from cluster {first} {what}"));
        let (mut chain, mut at) = (Chain { owner, extents: Vec::new() }, first);
        // A loop comes back to a cluster that was noted at some power of two.
        let mut noted = first;
        for count in 1..=self.geometry.clusters_for(FILE_MAX_BYTES) {
            if !self.geometry.has(at) {
                return Err(bad("leaves the volume"));
            }
            chain.push(at, 1);
            at = match self.link(at)? {
                Link::End => return Ok(chain),
                Link::Next(next) if next == noted => return Err(bad("is a loop")),
                Link::Next(next) => next,
                Link::Free | Link::Bad => return Err(bad("has a cluster that is free or bad")),
            };
            if count.is_power_of_two() {
                noted = at;
            }
        }
        Err(bad("is longer than any file"))
    }

    fn chain(&mut self, file: &File) -> Result<Option<&mut Chain>> {
        let Some(first) = file.entry.cluster(self.geometry.width) else { return Ok(None) };
        if !self.derived.chains.contains_key(&first) {
            let chain = self.read_chain(file.ino, first)?;
            self.derived.items += chain.extents() + 1;
            self.derived.chains.insert(first, chain);
        }
        match self.derived.chains.get_mut(&first) {
            // It may be its own ancestor, and a walk of the tree would never end.
            Some(chain) if chain.owner != file.ino && file.is_directory() => {
                Err(Error::corrupt(format_args!("the directory at cluster {first} has two names")))
            }
            chain => Ok(chain),
        }
    }

    fn chain_to_change(&mut self, file: &File) -> Result<Option<&mut Chain>> {
        self.derived.changed_chains.extend(file.entry.cluster(self.geometry.width));
        self.chain(file)
    }

    /// After a power cut, a file may have more than its size needs.
    pub(super) fn clusters_of(&mut self, file: &File) -> Result<u32> {
        Ok(self.chain(file)?.map_or(0, |chain| chain.len()))
    }

    /// The blocks in a row that start with the one that holds byte `offset` of a file.
    pub(super) fn blocks_at(&mut self, file: &File, offset: u64) -> Result<Run> {
        let cluster_bytes = u64::from(self.geometry.cluster_bytes);
        let found =
            self.chain(file)?.and_then(|chain| chain.locate((offset / cluster_bytes) as u32));
        let (first, count) = found.ok_or_else(|| {
            let (size, name) = (file.entry.size(), file.entry.short_name().text(0));
            Error::corrupt(format_args!("{name:?} has too few clusters for its {size} bytes"))
        })?;
        let (run, skipped) = (self.blocks_of(first, count), self.place(offset % cluster_bytes).0.0);
        Ok(Run::new(run.start + skipped, run.len - skipped))
    }

    /// Lengthens a chain towards `wanted` clusters, as far as the step and the volume have room.
    /// Returns how many it has then. It fails only if it could add none. The caller stores the file.
    pub(super) fn lengthen(&mut self, file: &mut File, wanted: u32) -> Result<u32> {
        let before = self.clusters_of(file)?;
        let mut has = before;
        while has < wanted && (has == before || self.cache.step_has_room()) {
            let previous = self.chain(file)?.and_then(|chain| chain.last());
            let (first, count) = match self.take_clusters(wanted - has, previous) {
                Err(error) if error.errno() == Errno::ENOSPC && has > before => break,
                taken => taken?,
            };
            if let Some(chain) = self.chain_to_change(file)? {
                let (last, extents) = (chain.last().unwrap_or(first), chain.extents());
                chain.push(first, count);
                self.derived.items += usize::from(chain.extents() > extents);
                self.set_links(last, 1, |_| Link::Next(first))?;
            } else {
                file.entry.set_cluster(self.geometry.width, Some(first));
                let extents = vec![Extent { index: 0, first, len: count }];
                self.derived.chains.insert(first, Chain { owner: file.ino, extents });
                self.derived.changed_chains.push(first);
                self.derived.items += 2;
            }
            has += count;
        }
        Ok(has)
    }

    /// Frees a chain from its end, down to `kept` clusters. The caller stores the file.
    pub(super) fn shorten(&mut self, file: &mut File, kept: u32) -> Result<Progress> {
        let (width, most, mut has) =
            (self.geometry.width, self.run_max_clusters(), self.clusters_of(file)?);
        if has <= kept {
            return Ok(Progress::Finished);
        }
        while let Some(chain) = self.chain_to_change(file)?
            && let Some((first, count)) = chain.pop(most.min(has - kept))
        {
            self.free_clusters(first, count)?;
            has -= count;
            if has == kept || !self.cache.step_has_room() {
                break;
            }
        }
        if let Some(last) = self.chain(file)?.and_then(|chain| chain.last()) {
            self.set_links(last, 1, |_| Link::End)?;
            self.pending.note_shortening(file.ino);
        } else {
            file.entry.cluster(width).inspect(|first| drop(self.derived.chains.remove(first)));
            file.entry.set_cluster(width, None);
        }
        Ok(if has == kept { Progress::Finished } else { Progress::Unfinished })
    }
}
