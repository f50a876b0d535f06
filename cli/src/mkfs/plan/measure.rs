//! How much room a tree needs, for choosing the size of an image.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use rustc_hash::FxHashMap;
use transfer::internal::{Body, Entry};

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
/// Directories beyond these may be counted more than once.
const VISITED_MAX: usize = 1 << 20;

/// A file that an archive holds twice is counted twice.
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
    /// Empty unless it was [asked for](Meter::with_fat).
    pub fat: keelfs_fat::Measure,
}

/// What an entry of a tree holds, as far as that takes room.
#[derive(Clone, Copy, Debug)]
enum Holding<'a> {
    /// The runs have data, and the rest is holes.
    File {
        size: u64,
        runs: &'a [Range<u64>],
    },
    Directory,
    Symlink {
        target_bytes: usize,
    },
    /// Another name for a file.
    HardLink,
    /// A device, a named pipe or a socket.
    Nothing,
}

pub struct Meter {
    measure: Measure,
    block_bytes: u64,
    fat: Option<keelfs_fat::Meter>,
    /// The names down to the directory of the last entry.
    directory: Vec<Vec<u8>>,
    /// The root, and each of those: the hash of its path, and the bytes in use in its last block.
    fills: Vec<(u64, u64)>,
    /// The same for the directories that were left: an archive or an overlay may come back to one.
    visited: FxHashMap<u64, u64>,
}

impl Meter {
    pub fn new(block_bytes: u64) -> Self {
        let (measure, directory, fills, visited) = Default::default();
        let mut meter = Self { measure, block_bytes, fat: None, directory, fills, visited };
        meter.enter(None);
        meter
    }

    #[must_use]
    pub fn with_fat(self) -> Self {
        Self { fat: Some(keelfs_fat::Meter::default()), ..self }
    }

    pub fn measure(&self) -> Measure {
        Measure {
            fat: self.fat.as_ref().map(|it| it.measure()).unwrap_or_default(),
            ..self.measure
        }
    }

    pub fn add_entry(&mut self, entry: &Entry) {
        let holding = match &entry.body {
            Body::File { size, runs } => Holding::File { size: *size, runs },
            Body::Directory => Holding::Directory,
            Body::Symlink(target) => Holding::Symlink { target_bytes: target.len() },
            Body::HardLink(_) => Holding::HardLink,
            Body::Special(..) => Holding::Nothing,
        };
        // An ACL's text is longer than its attribute.
        let acls = entry.metadata.names.iter().flat_map(|names| &names.acls);
        let xattrs = entry.metadata.xattrs.iter().chain(acls);
        self.add(&entry.path, holding, xattrs.map(|it| [&it.name[..], &it.value]));
    }

    /// `path` is names joined by slashes. Each attribute is a name and a value.
    fn add<'x>(
        &mut self,
        path: &[u8],
        holding: Holding<'_>,
        xattrs: impl Iterator<Item = [&'x [u8]; 2]>,
    ) {
        match (&mut self.fat, holding) {
            (Some(fat), Holding::File { size, .. }) => fat.add_file(path, size),
            (Some(fat), Holding::Directory) => fat.add_directory(path),
            _ => {}
        }
        let mut names: Vec<_> =
            path.split(|&byte| byte == b'/').filter(|it| !it.is_empty()).collect();
        let name = names.pop_if(|_| !matches!(holding, Holding::Directory));
        let shared = self.directory.iter().zip(&names).take_while(|(old, new)| old == *new).count();
        self.directory.truncate(shared);
        for (hash, fill) in self.fills.drain(shared + 1..) {
            if self.visited.len() < VISITED_MAX {
                self.visited.insert(hash, fill);
            }
        }
        names[shared..].iter().for_each(|name| self.enter(Some(name)));
        if let Some(name) = name {
            self.add_name(name);
            self.measure.inodes += u64::from(!matches!(holding, Holding::HardLink));
        }
        match holding {
            Holding::File { size, runs } => {
                let reach = DIRECT_BLOCKS + self.block_bytes / 4;
                let blocks = size.div_ceil(self.block_bytes).min(reach);
                self.measure.dense_blocks += blocks + u64::from(blocks > DIRECT_BLOCKS);
                self.add_data(runs);
            }
            Holding::Symlink { target_bytes: INLINE_SYMLINK_BYTES.. } => {
                self.measure.data_blocks += 1
            }
            _ => {}
        }
        let bytes: u64 =
            xattrs.map(|[name, value]| XATTR_HEADER_BYTES + padded(name) + padded(value)).sum();
        self.measure.xattr_inodes += u64::from(bytes > 0);
        self.measure.large_xattr_inodes += u64::from(bytes > INODE_XATTR_BYTES);
    }

    /// Goes down into a directory. The root has no name.
    fn enter(&mut self, name: Option<&[u8]>) {
        self.directory.extend(name.map(<[u8]>::to_vec));
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&self.directory);
        let known_fill = self.visited.remove(&hash);
        if known_fill.is_none() {
            name.into_iter().for_each(|name| self.add_name(name));
            self.measure.inodes += 1;
            self.measure.directories += 1;
            self.measure.directory_blocks += 1;
        }
        self.fills.push((hash, known_fill.unwrap_or(DIRECTORY_OVERHEAD_BYTES)));
    }

    fn add_name(&mut self, name: &[u8]) {
        self.measure.names += 1;
        self.measure.longest_name_bytes = self.measure.longest_name_bytes.max(name.len() as u64);
        let Some((_, fill)) = self.fills.last_mut() else { return };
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
            self.measure.data_bytes = self.measure.data_bytes.saturating_add(run.end - run.start);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[allow(clippy::single_range_in_vec_init)]
    fn the_measure_counts_implied_directories_and_no_holes() {
        let mut meter = Meter::new(1024);
        let far = [(1 << 30) - 1..(1 << 30) + 1, (1 << 30) + 4096..(1 << 30) + 4097];
        let plain = Holding::File { size: 1025, runs: &[0..1025] };
        meter.add(b"a/b/plain", plain, [[&b"user.a"[..], b"b"]].into_iter());
        for (path, holding) in [
            (&[b'n'; 200][..], Holding::HardLink),
            (b"listed", Holding::File { size: 9000, runs: &[0..512, 8192..8195] }),
            (b"mapped", Holding::File { size: 2_000_000_000, runs: &far }),
        ] {
            meter.add(path, holding, std::iter::empty());
        }
        let expected = Measure {
            inodes: 6,
            names: 6,
            directories: 3,
            data_bytes: 1025 + 515 + 3,
            data_blocks: 2 + 2 + 3,
            extent_blocks: 0,
            map_blocks: 3,
            dense_blocks: 2 + 9 + 269,
            directory_blocks: 3,
            xattr_inodes: 1,
            large_xattr_inodes: 0,
            longest_name_bytes: 200,
            fat: keelfs_fat::Measure::default(),
        };
        assert_eq!(meter.measure(), expected);
    }
}
