//! Spotting sequential reads by block number alone. Small files and inode tables lie in order
//! on the disk, so this serves a walk over a tree as well as one large file.

use keelfs_base::{BlockNo, Run};

/// Enough for file data, inodes and directories at once.
const STREAMS: usize = 4;
/// A miss this far past a stream's end still continues it.
const GAP_MAX_BLOCKS: u64 = 32;
const WINDOW_MIN_BLOCKS: u64 = 8;
const AROUND_BLOCKS: u64 = 16;
/// How many windows are kept in flight ahead of the reader.
const WINDOWS_AHEAD: u64 = 2;

#[derive(Clone, Copy, Default)]
struct Stream {
    /// The first block that has not been asked for.
    end: u64,
    /// Zero until a second miss shows that this is a stream.
    window: u64,
    used: u64,
}

pub struct ReadAhead {
    /// The most recently used first.
    streams: [Stream; STREAMS],
    window_max: u64,
}

impl ReadAhead {
    pub fn new(window_max: u64) -> Self {
        Self { streams: [Stream::default(); STREAMS], window_max: window_max.max(1) }
    }

    fn grown(&self, window: u64) -> u64 {
        (window * 2).max(WINDOW_MIN_BLOCKS).min(self.window_max)
    }

    /// What to read for a miss at the start of `wanted`, and whether it is part of a stream.
    pub fn on_miss(&mut self, wanted: Run) -> (Run, bool) {
        let continues = |stream: &Stream| {
            stream.end > 0 && (stream.end..stream.end + GAP_MAX_BLOCKS).contains(&wanted.start.0)
        };
        let index = self.streams.iter().position(continues);
        let window =
            index.map_or(0, |index| self.grown(self.streams[index].window.max(wanted.len)));
        let run = Run::new(wanted.start, wanted.len.clamp(window.max(1), self.window_max));
        self.streams[..=index.unwrap_or(STREAMS - 1)].rotate_right(1);
        self.streams[0] = Stream { end: run.end().0, window, used: 0 };
        (run, index.is_some())
    }

    /// What else to read for a miss of metadata. A directory lists its inodes in no order, but they
    /// lie together, and so do the blocks of directories.
    pub fn around(&self, block: BlockNo) -> Run {
        let len = AROUND_BLOCKS.min(self.window_max / 8).max(1);
        Run::new(BlockNo(block.0 - block.0 % len), len)
    }

    /// What to read next, now that a block that was read ahead has been used.
    #[inline]
    pub fn on_first_use(&mut self, block: BlockNo) -> Option<Run> {
        let holds =
            |it: &Stream| it.end > block.0 && it.end - block.0 <= it.window * (WINDOWS_AHEAD + 1);
        let index = self.streams.iter().position(holds)?;
        self.streams.swap(0, index);
        let stream = &mut self.streams[0];
        // The window grows only with what the reader has really used.
        stream.used += 1;
        stream.window = stream.window.max(stream.used).min(self.window_max);
        let next = Run::new(BlockNo(stream.end), stream.window);
        (stream.end - block.0 <= stream.window * WINDOWS_AHEAD).then(|| {
            stream.end += stream.window;
            next
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_reads_stay_small_and_sequential_ones_grow_to_the_limit() {
        let mut ahead = ReadAhead::new(64);
        let one = |block| Run::new(BlockNo(block), 1);
        for block in [5000, 900, 70] {
            assert_eq!(ahead.on_miss(one(block)), (one(block), false));
        }
        let (first, is_stream) = ahead.on_miss(one(71));
        assert_eq!((first.len, is_stream), (WINDOW_MIN_BLOCKS, true));
        let mut end = first.end().0;
        for block in 72..2000 {
            assert!(block < end, "block {block} was not read ahead");
            if let Some(run) = ahead.on_first_use(BlockNo(block)) {
                assert!(run.start.0 == end && run.len <= 64);
                end = run.end().0;
            }
        }
        assert!(end <= 2000 + 64 * (WINDOWS_AHEAD + 1));
    }
}
