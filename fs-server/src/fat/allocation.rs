//! The allocation table: reading it, changing all its copies, and finding free clusters.

use keelfs_base::{BlockNo, Errno, Error, Result, Run};
use keelfs_fat::{Cluster, Link};

use super::Fat;

/// The table is scanned in pieces of so many entries.
const SCAN_ENTRIES: u32 = 16 << 10;

/// So much of a table is loaded to stay. That is all of it on a boot partition.
const KEPT_TABLE_BYTES: u64 = 1 << 20;

/// mtools looks at so many entries before it opens a volume.
const MTOOLS_CHECKED_ENTRIES: u32 = 4096;

pub fn no_space() -> Error {
    Error::new(Errno::ENOSPC, "No space left on device: the volume is out of clusters")
}

impl Fat {
    fn entry_offset(&self, cluster: Cluster) -> u64 {
        self.geometry.table_offset(self.geometry.active_table) + self.geometry.width.offset(cluster)
    }

    /// How many bytes the entries of `count` clusters touch.
    fn entries_bytes(&self, first: Cluster, count: u32) -> usize {
        let (width, last) = (self.geometry.width, Cluster(first.0 + count - 1));
        (width.offset(last) - width.offset(first)) as usize + width.entry_bytes()
    }

    pub(super) fn link(&mut self, cluster: Cluster) -> Result<Link> {
        let (width, mut bytes) = (self.geometry.width, [0; 4]);
        self.read_bytes(self.entry_offset(cluster), &mut bytes[..width.entry_bytes()])?;
        Ok(width.link(cluster, &bytes))
    }

    /// The most clusters to change at once. Their entries lie in two blocks of each table.
    pub(super) fn run_max_clusters(&self) -> u32 {
        self.cache.block_bytes() as u32 / 4
    }

    pub(super) fn set_links(
        &mut self,
        first: Cluster,
        count: u32,
        link_of: impl Fn(Cluster) -> Link,
    ) -> Result<()> {
        let (width, start) = (self.geometry.width, self.geometry.width.offset(first));
        let mut bytes = vec![0; self.entries_bytes(first, count)];
        self.read_bytes(self.entry_offset(first), &mut bytes)?;
        for cluster in (first.0..first.0 + count).map(Cluster) {
            let at = (width.offset(cluster) - start) as usize;
            width.set_link(cluster, &mut bytes[at..], link_of(cluster));
        }
        (0..self.geometry.tables).try_for_each(|table| {
            self.write_bytes(self.geometry.table_offset(table) + start, &bytes)
        })
    }

    /// Shows `found` the free clusters of one piece of the table, and returns where that ends.
    fn scan(&mut self, first: Cluster, mut found: impl FnMut(Cluster)) -> Result<Cluster> {
        let (width, end) = (self.geometry.width, self.geometry.cluster_numbers().end);
        let count = (end - first.0).min(SCAN_ENTRIES);
        let mut bytes = vec![0; self.entries_bytes(first, count)];
        self.stream_bytes(self.entry_offset(first), &mut bytes)?;
        for cluster in (first.0..first.0 + count).map(Cluster) {
            let at = (width.offset(cluster) - width.offset(first)) as usize;
            if width.link(cluster, &bytes[at..]) == Link::Free {
                found(cluster);
            }
        }
        Ok(Cluster(first.0 + count))
    }

    /// FAT32 records a count, but it is often stale.
    pub(super) fn count_free(&mut self) -> Result<()> {
        if self.state.is_counted {
            return Ok(());
        }
        // What is only streamed gives way to file data, and each allocation would then wait for it.
        // A volume that is being built is filled from its start, in every copy of the table.
        let copies = if self.pending.is_ordered() { 1 } else { self.geometry.tables };
        for table in (self.geometry.active_table..self.geometry.tables).take(copies as usize) {
            let first = self.place(self.geometry.table_offset(table)).0;
            let len = self.place(self.geometry.table_bytes.min(KEPT_TABLE_BYTES)).0.0;
            self.cache.prefetch(Run::new(first, len + 1))?;
        }
        let (mut next, mut count, mut first_free) = (Cluster::FIRST, 0, None);
        while self.geometry.has(next) {
            next = self.scan(next, |cluster| {
                count += 1;
                first_free.get_or_insert(cluster);
            })?;
        }
        self.state.block_cursor = first_free.unwrap_or(Cluster::FIRST).0.into();
        (self.state.free_blocks, self.state.is_counted) = (count, true);
        Ok(())
    }

    pub(super) fn list_free(&mut self, range: Run) -> Result<(Vec<Run>, BlockNo)> {
        let start = range.start.0 * self.cache.block_bytes() as u64;
        let first = self.geometry.cluster_at(start).unwrap_or(Cluster::FIRST);
        let mut free = Vec::new();
        let end = self.scan(first, |cluster| free.push(cluster))?;
        let runs = free.chunk_by(|one, next| one.0 + 1 == next.0).filter_map(|clusters| {
            let run = self.blocks_of(clusters[0], clusters.len() as u32);
            let (start, end) = (run.start.max(range.start), run.end().min(range.end()));
            (start < end).then(|| Run::new(start, end.0 - start.0))
        });
        Ok((runs.collect(), self.blocks_of(end, 0).start.min(range.end())))
    }

    fn last_cluster(&self) -> Cluster {
        Cluster(self.geometry.cluster_numbers().end - 1)
    }

    /// The free clusters that any chain is sure to get.
    pub(super) fn sure_clusters(&mut self) -> Result<u64> {
        let is_last_free = self.link(self.last_cluster())? == Link::Free;
        Ok(self.state.free_blocks.saturating_sub(is_last_free.into()))
    }

    /// Takes up to `wanted` clusters in a row, and makes a chain of them. It is to follow `previous`.
    pub(super) fn take_clusters(
        &mut self,
        wanted: u32,
        previous: Option<Cluster>,
    ) -> Result<(Cluster, u32)> {
        // mtools refuses a whole volume in which an early entry leads to the last cluster.
        let early = MTOOLS_CHECKED_ENTRIES.min(self.geometry.clusters);
        let barred = previous.filter(|it| it.0 < early).map(|_| self.last_cluster());
        // Where an entry can tear, a power cut could make a growing file lead anywhere.
        let is_careful = self.pending.is_ordered();
        let first = match self.find_free(is_careful, barred)? {
            None if is_careful => self.find_free(false, barred)?,
            found => found,
        };
        let (first, mut count) = (first.ok_or_else(no_space)?, 1);
        while count < wanted.min(self.run_max_clusters())
            && self.is_free(Cluster(first.0 + count), is_careful)?
        {
            count += 1;
        }
        if let Some(held) = self.cache.first_held_back(self.blocks_of(first, count)) {
            count = ((held.start.0 - self.blocks_of(first, 0).start.0)
                / self.blocks_of(first, 1).len) as u32;
        }
        let end = Cluster(first.0 + count);
        let link_of =
            |it: Cluster| if it.0 + 1 == end.0 { Link::End } else { Link::Next(Cluster(it.0 + 1)) };
        self.set_links(first, count, link_of)?;
        self.state.free_blocks = self.state.free_blocks.saturating_sub(count.into());
        self.state.block_cursor = end.0.into();
        Ok((first, count))
    }

    fn is_free(&mut self, cluster: Cluster, is_careful: bool) -> Result<bool> {
        let is_avoided = is_careful && self.geometry.width.can_tear(cluster);
        Ok(self.geometry.has(cluster) && !is_avoided && self.link(cluster)? == Link::Free)
    }

    /// A cursor circles the volume, so that a nearly full one is not searched again and again.
    fn find_free(&mut self, is_careful: bool, barred: Option<Cluster>) -> Result<Option<Cluster>> {
        if self.state.free_blocks == 0 {
            return Ok(None);
        }
        let (all, cursor) = (self.geometry.cluster_numbers(), self.state.block_cursor as u32);
        for cluster in (cursor..all.end).chain(all.start..cursor).map(Cluster) {
            if barred == Some(cluster) || !self.is_free(cluster, is_careful)? {
                continue;
            }
            match self.cache.first_held_back(self.blocks_of(cluster, 1)) {
                None => return Ok(Some(cluster)),
                // The engine commits, and tries again.
                Some(_) if self.is_reproducible => return Err(no_space()),
                Some(_) => {}
            }
        }
        Ok(None)
    }

    pub(super) fn free_clusters(&mut self, first: Cluster, count: u32) -> Result<()> {
        self.set_links(first, count, |_| Link::Free)?;
        self.cache.free(self.blocks_of(first, count));
        self.state.free_blocks += u64::from(count);
        Ok(())
    }
}
