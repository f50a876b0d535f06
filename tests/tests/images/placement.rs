//! Which blocks an overwrite takes, and which inode a new file.

use std::fs;

use keelfs_tests::{Suite, assert_clean, debugfs};
use libfs::Session;

use crate::fixtures::{Folder, noise};

const KIB: usize = 1024;
const FILE_BYTES: usize = 4096 * KIB;

/// Overwrites a part of a file that debugfs has stored and then `adjusted`. Returns how many of its
/// blocks have moved.
fn moved_blocks(size: &str, options: &str, adjusted: &str, at: usize, len: usize) -> usize {
    let (folder, mut model, bytes) = (Folder::default(), noise(1, FILE_BYTES), noise(2, len));
    fs::write(folder.join("file"), &model).unwrap();
    folder.mke2fs(size, &format!("-b 4096 {options}"));
    debugfs(&folder.image(), &format!("write {} file\n{adjusted}", folder.join("file").display()));
    let blocks = || folder.sh("debugfs -R 'blocks file' image");
    let (before, free) = (blocks(), folder.superblock("Free blocks"));

    let suite = Suite::serve(folder.image(), &[]);
    let file = Session::attach(&suite.socket).unwrap().open_mode("file", "rwo").unwrap();
    assert_eq!(file.write_at(&bytes, at as u64).unwrap(), len);
    drop(file);
    suite.stop();

    assert_clean(&folder.image());
    model[at..at + len].copy_from_slice(&bytes);
    folder.sh("debugfs -R 'dump file found' image");
    assert!(fs::read(folder.join("found")).unwrap() == model);
    assert_eq!(folder.superblock("Free blocks"), free);
    before.split(' ').zip(blocks().split(' ')).filter(|(old, new)| old != new).count()
}

#[test]
fn only_a_large_overwrite_of_whole_blocks_moves() {
    let moved = |at, len| moved_blocks("64M", "-t ext4", "", at, len);
    assert_eq!(moved(0, FILE_BYTES), 1024);
    assert_eq!(moved(64 * KIB, 128 * KIB), 32);
    assert_eq!(moved(64 * KIB, 130 * KIB), 32);
    assert_eq!(moved(64 * KIB, 124 * KIB), 0);
    assert_eq!(moved(64 * KIB + 1, 128 * KIB), 0);
}

#[test]
fn some_files_and_images_keep_an_overwrite_in_place() {
    for (size, options, adjusted) in [
        ("64M", "-t ext4", "sif file flags 0x84000"),
        ("64M", "-t ext4", "sif file flags 0x80001"),
        ("64M", "-t ext4 -O ^has_journal", ""),
        ("64M", "-t ext3", ""),
        ("9500K", "-t ext4 -N 32 -O ^resize_inode", ""),
    ] {
        let moved = moved_blocks(size, options, adjusted, 0, FILE_BYTES);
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
