//! How much room a tree needs, for choosing the size of an image.

use std::ops::Range;

use super::entry::{Body, Entry, Reader, components, shared_depth, split_last};
use super::job::Result;

/// An ext inode holds this many block numbers, and a symlink shorter than this many bytes.
const DIRECT_BLOCKS: u64 = 12;
const INLINE_SYMLINK_BYTES: usize = 60;
/// It holds this many extents instead, and this many bytes of extended attributes.
const INODE_EXTENTS: u64 = 4;
const INODE_XATTR_BYTES: u64 = 88;
const EXTENT_BYTES: u64 = 12;
/// The fixed part of an ext directory entry, and of an extended attribute.
const NAME_HEADER_BYTES: u64 = 8;
const XATTR_HEADER_BYTES: u64 = 16;
/// Kept free in each directory block: `.`, `..` and the checksum.
const DIRECTORY_OVERHEAD_BYTES: u64 = 36;

/// A path that an archive holds twice is counted twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Measure {
    /// With the root, and with directories that an archive only implies.
    pub inodes: u64,
    pub names: u64,
    pub directories: u64,
    /// Holes do not count.
    pub data_bytes: u64,
    /// For the data of files, and for long symlinks.
    pub data_blocks: u64,
    /// The nodes of the extent trees that files with many holes, or very large ones, need.
    pub extent_blocks: u64,
    /// The indirect blocks that the files need where there are no extents.
    pub map_blocks: u64,
    /// What the files take on xv6: with their holes filled, and as far as one indirect block
    /// reaches.
    pub dense_blocks: u64,
    /// With ext's entries packed tightly. A hashed directory takes up to twice as many.
    pub directory_blocks: u64,
    pub xattr_inodes: u64,
    /// Those whose attributes may not fit an inode of 256 bytes.
    pub large_xattr_inodes: u64,
    pub longest_name_bytes: u64,
}

struct Meter {
    measure: Measure,
    block_bytes: u64,
    directory: Vec<u8>,
    /// The bytes in use in the last block of each directory down to `directory`.
    fills: Vec<u64>,
}

impl Measure {
    pub(super) fn of(reader: &mut dyn Reader, block_bytes: u64) -> Result<Self> {
        let mut meter =
            Meter { measure: Self::default(), block_bytes, directory: vec![], fills: vec![] };
        meter.start_directory();
        while let Some(entry) = reader.next()? {
            meter.add(&entry);
        }
        Ok(meter.measure)
    }
}

impl Meter {
    fn add(&mut self, entry: &Entry) {
        let (parent, name) = split_last(&entry.path);
        let directory = if entry.body == Body::Directory { &entry.path } else { parent };
        let shared = shared_depth(&self.directory, directory);
        self.fills.truncate(shared + 1);
        for name in components(directory).skip(shared) {
            self.add_name(name);
            self.start_directory();
        }
        directory.clone_into(&mut self.directory);
        if entry.body != Body::Directory {
            self.add_name(name);
            self.measure.inodes += u64::from(!matches!(entry.body, Body::HardLink(_)));
        }
        match &entry.body {
            Body::File { size, runs } => {
                let reach = DIRECT_BLOCKS + self.block_bytes / 4;
                let blocks = size.div_ceil(self.block_bytes).min(reach);
                self.measure.dense_blocks += blocks + u64::from(blocks > DIRECT_BLOCKS);
                self.add_data(runs);
            }
            Body::Symlink(target) if target.len() >= INLINE_SYMLINK_BYTES => {
                self.measure.data_blocks += 1;
            }
            _ => {}
        }
        self.measure.data_bytes += entry.data_bytes();
        self.measure.xattr_inodes += u64::from(!entry.metadata.xattrs.is_empty());
        let xattrs = entry.metadata.xattrs.iter();
        let bytes = xattrs.map(|it| XATTR_HEADER_BYTES + padded(&it.name) + padded(&it.value));
        self.measure.large_xattr_inodes += u64::from(bytes.sum::<u64>() > INODE_XATTR_BYTES);
    }

    fn start_directory(&mut self) {
        self.fills.push(DIRECTORY_OVERHEAD_BYTES);
        self.measure.inodes += 1;
        self.measure.directories += 1;
        self.measure.directory_blocks += 1;
    }

    fn add_name(&mut self, name: &[u8]) {
        self.measure.names += 1;
        self.measure.longest_name_bytes = self.measure.longest_name_bytes.max(name.len() as u64);
        let Some(fill) = self.fills.last_mut() else { return };
        let len = NAME_HEADER_BYTES + padded(name);
        if *fill + len > self.block_bytes {
            *fill = DIRECTORY_OVERHEAD_BYTES;
            self.measure.directory_blocks += 1;
        }
        *fill += len;
    }

    fn add_data(&mut self, runs: &[Range<u64>]) {
        // Past the direct blocks, a map block of each level covers an aligned range of blocks.
        let fanout = self.block_bytes / 4;
        let levels = [
            (DIRECT_BLOCKS, fanout),
            (DIRECT_BLOCKS + fanout, fanout.pow(2)),
            (DIRECT_BLOCKS + fanout + fanout.pow(2), fanout.pow(3)),
        ];
        // An extent ends with a hole, or with a block group at the latest.
        let (mut counted, mut extents) = ([0; 3], 0);
        for run in runs {
            let (first, end) = (run.start / self.block_bytes, run.end.div_ceil(self.block_bytes));
            extents += (end - first).div_ceil(self.block_bytes * 4);
            self.measure.data_blocks += end - first;
            for ((start, covered), counted) in levels.into_iter().zip(&mut counted) {
                let last_map = end.saturating_sub(start).div_ceil(covered);
                let first_map = (first.saturating_sub(start) / covered).max(*counted);
                self.measure.map_blocks += last_map.saturating_sub(first_map);
                *counted = last_map;
            }
        }
        if extents > INODE_EXTENTS {
            self.measure.extent_blocks += extents.div_ceil(self.block_bytes / EXTENT_BYTES / 2);
        }
    }
}

fn padded(bytes: &[u8]) -> u64 {
    bytes.len().next_multiple_of(4) as u64
}
