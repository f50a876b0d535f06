//! Reading what a map keeps of a disk, as runs of data and of zeros.

use std::ops::Range;

use keelfs_base::{Result, about};
use keelfs_image::Disk;
use transfer::internal::{Job, is_zeros};
use transfer::{Monitor, Stage};

use super::bmap::Bmap;
use super::map::{BLOCK_BYTES, BlockMap};

/// No run of data is longer. It stays in the processor's cache until it has been used.
pub const STEP_BYTES: u64 = 1 << 20;
/// A slow device zeroes this much in a few seconds.
const ZEROS_STEP_BYTES: u64 = 64 << 20;

/// Whole blocks, or the end of the disk.
#[derive(Clone, Copy)]
pub enum Run<'a> {
    Data(&'a [u8]),
    /// They are needed.
    Zeros(u64),
    Unmapped(u64),
}

/// Takes each run with its offset.
pub type Sink<'a> = &'a mut dyn FnMut(u64, Run<'_>) -> Result<()>;

pub struct Contents<'a> {
    pub disk: &'a mut dyn Disk,
    pub map: &'a BlockMap,
    /// It is filled by [`Self::read_all`].
    pub bmap: Option<&'a mut Bmap>,
}

impl Contents<'_> {
    /// A stage that reads it all once.
    pub fn stage<'m>(&self, monitor: &Monitor<'m>, stage: Stage) -> Job<'m> {
        let job = Job::new(monitor, stage);
        job.estimate(|| Some(self.map.mapped_bytes()));
        job
    }

    /// From the start of the disk to its end.
    pub fn read_all(mut self, job: &Job, sink: Sink<'_>) -> Result<()> {
        let mut bmap = self.bmap.take();
        self.read(0..self.map.bytes, job, &mut |offset, run| {
            match (&mut bmap, run) {
                (Some(bmap), Run::Data(bytes)) => bmap.add(offset, bytes),
                (Some(bmap), Run::Zeros(len)) => bmap.add_zeros(offset, len),
                _ => {}
            }
            sink(offset, run)
        })
    }

    /// `range` starts at a whole block.
    pub fn read(&mut self, range: Range<u64>, job: &Job, sink: Sink<'_>) -> Result<()> {
        let (mut next, mut buffer, map) = (range.start, vec![0; STEP_BYTES as usize], self.map);
        job.count_bytes(0)?;
        for mapped in map.mapped.overlapping(&range) {
            if next < mapped.start {
                sink(next, Run::Unmapped(mapped.start - next))?;
                next = mapped.start;
            }
            let end = mapped.end.min(range.end);
            while next < end {
                let len = self.read_step(next..end, &mut buffer, sink)?;
                job.count_bytes(len)?;
                next += len;
            }
        }
        if next < range.end { sink(next, Run::Unmapped(range.end - next)) } else { Ok(()) }
    }

    /// Reads the start of a mapped range, and says how much that was.
    fn read_step(&mut self, range: Range<u64>, buffer: &mut [u8], sink: Sink<'_>) -> Result<u64> {
        let Range { start, end } = range;
        let data = self.disk.next_data(start).clamp(start, end);
        let hole_end = if data == end { end } else { data - data % BLOCK_BYTES };
        if let len @ 1.. = (hole_end - start).min(ZEROS_STEP_BYTES) {
            return sink(start, Run::Zeros(len)).map(|()| len);
        }
        // A sparse file shows where runs end, so that must not depend on the source's holes.
        let end = end.min(start - start % STEP_BYTES + STEP_BYTES);
        let bytes = &mut buffer[..(end - start) as usize];
        self.disk
            .read_with_retries(start, bytes)
            .map_err(|it| about("cannot read the source", it))?;
        for free in self.map.free.overlapping(start..end) {
            bytes[(free.start.max(start) - start) as usize..(free.end.min(end) - start) as usize]
                .fill(0);
        }
        let mut rest = &*bytes;
        while let Some(are_zeros) = rest.chunks(BLOCK_BYTES as usize).next().map(is_zeros) {
            let blocks = rest.chunks(BLOCK_BYTES as usize);
            let len = blocks.take_while(|it| is_zeros(it) == are_zeros).map(<[u8]>::len).sum();
            let run = if are_zeros { Run::Zeros(len as u64) } else { Run::Data(&rest[..len]) };
            sink(end - rest.len() as u64, run)?;
            rest = &rest[len..];
        }
        Ok(end - start)
    }
}
