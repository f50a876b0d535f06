//! Which blocks an overwrite takes, and which inode a new file.

use std::collections::BTreeSet;
use std::fs;

use keelfs_tests::judges::assert_undamaged;
use keelfs_tests::{Suite, assert_clean, debugfs};
use libfs::Session;

use crate::fixtures::{Folder, noise};

const KIB: usize = 1024;
/// The gap of a volume with 1 KiB blocks.
const GAP_BYTES: usize = 1024 * KIB;
const FILE_BYTES: usize = 6 * GAP_BYTES + 100;

/// A file that debugfs has stored and then `adjusted`.
struct Subject {
    folder: Folder,
    model: Vec<u8>,
}

impl Subject {
    fn new(size: &str, options: &str, adjusted: &str) -> Self {
        let (folder, model) = (Folder::default(), noise(0, FILE_BYTES));
        fs::write(folder.join("file"), &model).unwrap();
        folder.mke2fs(size, &format!("-b 1024 {options}"));
        let source = folder.join("file");
        debugfs(&folder.image(), &format!("write {} file\n{adjusted}", source.display()));
        Self { folder, model }
    }

    /// Where each block of its data lies.
    fn blocks(&self) -> Vec<u64> {
        let ask: String = (0..FILE_BYTES / KIB).map(|at| format!("bmap file {at}\n")).collect();
        debugfs(&self.folder.image(), &ask).lines().filter_map(|it| it.parse().ok()).collect()
    }

    /// Writes `len` bytes at each offset. Returns how many blocks have moved.
    fn overwrite(&mut self, offsets: impl Iterator<Item = usize>, len: usize) -> usize {
        let (before, suite) = (self.blocks(), Suite::serve(self.folder.image(), &[]));
        let file = Session::attach(&suite.socket).unwrap().open_mode("file", "rwo").unwrap();
        for at in offsets {
            let part = &mut self.model[at..FILE_BYTES.min(at + len)];
            part.iter_mut().for_each(|byte| *byte = byte.wrapping_add(1));
            assert_eq!(file.write_at(part, at as u64).unwrap(), part.len());
        }
        drop(file);
        suite.stop();
        assert_undamaged(&self.folder.image());
        self.folder.sh("debugfs -R 'dump file found' image");
        assert!(fs::read(self.folder.join("found")).unwrap() == self.model);
        before.into_iter().zip(self.blocks()).filter(|(old, new)| old != new).count()
    }

    fn overwrite_in_order(&mut self, len: usize) -> usize {
        self.overwrite((0..FILE_BYTES).step_by(len), len)
    }
}

#[test]
fn only_a_long_overwrite_in_large_writes_slides() {
    let mut subject = Subject::new("64M", "-t ext4", "");
    assert_eq!(subject.overwrite_in_order(64 * KIB), 0);
    assert_eq!(subject.overwrite_in_order(128 * KIB + 1), 0);
    assert_eq!(subject.overwrite((0..FILE_BYTES).step_by(256 * KIB).rev(), 256 * KIB), 0);
    assert_eq!(subject.overwrite_in_order(128 * KIB), (FILE_BYTES - GAP_BYTES) / KIB);
}

#[test]
fn sliding_again_and_again_takes_no_more_space_and_leaves_no_crumbs() {
    let mut subject = Subject::new("64M", "-t ext4", "");
    let mut touched = BTreeSet::from_iter(subject.blocks());
    for _ in 0..8 {
        assert!(subject.overwrite((0..3).flat_map(|_| (0..7).map(|it| it << 20)), 1 << 20) > 0);
        let blocks = subject.blocks();
        let pieces = blocks.chunk_by(|block, next| block + 1 == *next).count();
        assert!(pieces <= 10, "{pieces} pieces");
        touched.extend(blocks);
    }
    assert!(touched.len() * KIB <= FILE_BYTES + 3 * GAP_BYTES, "{} blocks", touched.len());
}

#[test]
fn a_file_in_short_pieces_takes_one_gap_at_most() {
    for (whole_kib, most_kib) in [(0, 0), (2500, GAP_BYTES / KIB)] {
        // A block that is punched and written again goes elsewhere.
        let cuts = || (whole_kib..FILE_BYTES / KIB).step_by(200).skip(1);
        let punches: String = cuts().map(|at| format!("punch file {at} {at}\n")).collect();
        let fill = "write /bin/sh filler\n";
        let mut subject = Subject::new("64M", "-t ext4", &(punches + fill));
        cuts().for_each(|at| subject.model[at * KIB..][..KIB].fill(0));
        subject.overwrite(cuts().map(|at| at * KIB), KIB);
        let before = BTreeSet::from_iter(subject.blocks());
        subject.overwrite_in_order(GAP_BYTES);
        let new_kib = BTreeSet::from_iter(subject.blocks()).difference(&before).count();
        assert_eq!(new_kib, most_kib);
    }
}

#[test]
fn some_files_and_images_keep_an_overwrite_in_place() {
    for (size, options, adjusted) in [
        ("64M", "-t ext4", "sif file flags 0x84000"),
        ("64M", "-t ext4", "sif file flags 0x80001"),
        ("64M", "-t ext4 -O ^has_journal", ""),
        ("64M", "-t ext3", ""),
        ("8M", "-t ext4 -N 32 -O ^resize_inode", ""),
    ] {
        let moved = Subject::new(size, options, adjusted).overwrite_in_order(GAP_BYTES);
        assert_eq!(moved, 0, "{size} {options} {adjusted}");
    }
}

#[test]
fn lone_inodes_are_taken_last_but_none_is_lost() {
    let folder = Folder::default();
    folder.mke2fs("8M", "-t ext4 -b 1024 -g 2048 -N 256");
    let touch = |names: std::ops::Range<u32>| -> String {
        names.map(|name| format!("touch f{name}\n")).collect()
    };
    folder.shell(&touch(12..65)).assert_success();
    folder.shell("rm f20 f30; touch new").assert_success();
    let inode_of = |name| {
        let stat = folder.sh(&format!("debugfs -R 'stat {name}' image"));
        stat.split_whitespace().nth(1).unwrap().parse::<u32>().unwrap()
    };
    assert_eq!((inode_of("f64"), inode_of("new")), (64, 65));
    folder.shell(&touch(100..293)).assert_success();
    assert_eq!(folder.superblock("Free inodes"), "0");
    folder.shell("touch more").assert_failure("run out of inodes");
    assert_clean(&folder.image());
}
