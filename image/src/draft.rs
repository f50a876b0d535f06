//! Changes to a disk that are kept in memory, to be judged before any of them is written.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, IoSliceMut};

use keelfs_base::{Errno, Error};

use crate::disk::{Disk, gather, scatter};
use crate::extent::Extent;

const SECTOR_BYTES: u64 = 512;
const CHANGES_MAX_BYTES: u64 = 1 << 30;
/// The most that is written at once, and between two reports of progress.
const STEP_BYTES: u64 = 4 << 20;

/// A disk that reads as if its writes had been made. Only [`Self::apply`] makes them.
pub struct Draft<D> {
    disk: D,
    /// By their offsets. They lie over `zeroed`.
    sectors: BTreeMap<u64, Box<[u8]>>,
    /// The end of each range of zeros, by its start. They do not overlap.
    zeroed: BTreeMap<u64, u64>,
}

impl<D: Disk> Draft<D> {
    pub fn new(disk: D) -> Self {
        Self { disk, sectors: BTreeMap::new(), zeroed: BTreeMap::new() }
    }

    /// Forgets every change.
    pub fn clear(&mut self) {
        self.sectors.clear();
        self.zeroed.clear();
    }

    /// How much [`Self::apply`] would write.
    pub fn changed_bytes(&self) -> u64 {
        let zeros: u64 = self.zeroed.iter().map(|(start, end)| end - start).sum();
        zeros + self.sectors.len() as u64 * SECTOR_BYTES
    }

    /// Writes the changes in no useful order, and flushes. `progress` hears of each step's bytes.
    pub fn apply(mut self, progress: &dyn Fn(u64) -> keelfs_base::Result<()>) -> io::Result<()> {
        for (start, end) in self.zeroed {
            for offset in (start..end).step_by(STEP_BYTES as usize) {
                let len = STEP_BYTES.min(end - offset);
                self.disk.zero(offset, len)?;
                progress(len)?;
            }
        }
        let mut sectors = self.sectors.into_iter().peekable();
        while let Some((offset, first)) = sectors.next() {
            let mut bytes = first.into_vec();
            while (bytes.len() as u64) < STEP_BYTES
                && let Some((_, next)) = sectors.next_if(|it| it.0 == offset + bytes.len() as u64)
            {
                bytes.extend(next);
            }
            self.disk.write_at(offset, &bytes)?;
            progress(bytes.len() as u64)?;
        }
        self.disk.flush()
    }

    /// The ranges of zeros that reach into `extent`.
    fn zeros_in(&self, extent: Extent) -> impl Iterator<Item = (u64, u64)> + '_ {
        let ranges = self.zeroed.range(..extent.end()).rev().map(|(start, end)| (*start, *end));
        ranges.take_while(move |(_, end)| *end > extent.offset)
    }

    fn fill(&mut self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.disk.read_with_retries(offset, into)?;
        let extent = Extent { offset, len: into.len() as u64 };
        let within = |start: u64, end: u64| {
            (start.max(offset) - offset) as usize..(end.min(extent.end()) - offset) as usize
        };
        self.zeros_in(extent).for_each(|(start, end)| into[within(start, end)].fill(0));
        for (&start, sector) in self.sectors.range(offset - offset % SECTOR_BYTES..extent.end()) {
            let part = &mut into[within(start, start + sector.len() as u64)];
            part.copy_from_slice(&sector[offset.saturating_sub(start) as usize..][..part.len()]);
        }
        Ok(())
    }
}

impl<D: Disk> Disk for Draft<D> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read(&mut self, offset: u64, into: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        match into {
            [only] => self.fill(offset, only),
            _ => scatter(into, |bytes| self.fill(offset, bytes)),
        }
    }

    /// A sector that would stay as it is does not count as changed.
    fn write(&mut self, offset: u64, from: &mut [IoSlice<'_>]) -> io::Result<()> {
        let from = gather(from);
        let (start, end) = (offset - offset % SECTOR_BYTES, offset + from.len() as u64);
        let rounded_end = end.next_multiple_of(SECTOR_BYTES).min(self.size()).max(end);
        let mut old = vec![0; (rounded_end - start) as usize];
        self.fill(start, &mut old)?;
        let mut new = old.clone();
        new[(offset - start) as usize..][..from.len()].copy_from_slice(&from);
        let [old, new] = [&old, &new].map(|bytes| bytes.chunks(SECTOR_BYTES as usize));
        let places = (start..).step_by(SECTOR_BYTES as usize);
        let changed = places.zip(old.zip(new)).filter(|(_, (old, new))| old != new);
        self.sectors.extend(changed.map(|(place, (_, new))| (place, new.into())));
        if self.sectors.len() as u64 * SECTOR_BYTES > CHANGES_MAX_BYTES {
            let cause = format!("it needs more than {} GiB of changes", CHANGES_MAX_BYTES >> 30);
            return Err(Error::new(Errno::EFBIG, cause).into());
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()> {
        self.zero(offset, len)
    }

    fn zero(&mut self, offset: u64, len: u64) -> io::Result<()> {
        let mut start = offset.next_multiple_of(SECTOR_BYTES).min(offset + len);
        let mut end = ((offset + len) / SECTOR_BYTES * SECTOR_BYTES).max(start);
        for edge in [Extent::between(offset, start), Extent::between(end, offset + len)] {
            if edge.len > 0 {
                self.write_at(edge.offset, &vec![0; edge.len as usize])?;
            }
        }
        while let Some((&place, _)) = self.sectors.range(start..end).next() {
            self.sectors.remove(&place);
        }
        if start < end {
            for (first, last) in self.zeros_in(Extent::between(start, end)).collect::<Vec<_>>() {
                self.zeroed.remove(&first);
                (start, end) = (start.min(first), end.max(last));
            }
            self.zeroed.insert(start, end);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::FileDisk;

    #[test]
    fn it_reads_as_changed_and_writes_only_when_it_is_applied() {
        const LEN: usize = 20_100;
        for seed in 1..20u64 {
            let (file, mut model) = (tempfile::tempfile().unwrap(), vec![0xee; LEN]);
            file.write_all_at(&model, 0).unwrap();
            let mut draft = Draft::new(FileDisk::new(file.try_clone().unwrap(), LEN as u64));
            for turn in 0..30 {
                let mixed = (seed * 30 + turn).wrapping_mul(0x9e37_79b9_7f4a_7c15) as usize >> 20;
                let start = mixed % LEN;
                let part = &mut model[start..LEN.min(start + 1 + mixed / LEN % 3000)];
                part.fill((mixed / LEN / 3000 % 3) as u8);
                match part[0] {
                    0 => draft.zero(start as u64, part.len() as u64).unwrap(),
                    _ => draft.write_at(start as u64, part).unwrap(),
                }
                let mut read = vec![0; LEN - start / 2];
                draft.read_at(start as u64 / 2, &mut read).unwrap();
                assert!(read == model[start / 2..], "seed {seed}, turn {turn}");
            }
            let mut stored = vec![0; LEN];
            file.read_exact_at(&mut stored, 0).unwrap();
            assert!(stored == [0xee; LEN]);
            draft.apply(&|_| Ok(())).unwrap();
            file.read_exact_at(&mut stored, 0).unwrap();
            assert!(stored == model, "seed {seed}");
        }
    }
}
