//! File systems inside partitioned disks.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use keelfs_tests::{Scratch, assert_clean, debugfs, tool};

use crate::fixtures::{Background, noise, run_on};

const MEBIBYTE: usize = 1 << 20;

/// 24 MiB of noise behind a blank first mebibyte, so that any stray write shows.
fn noisy_disk(scratch: &Scratch) -> PathBuf {
    let disk = scratch.join("disk");
    fs::write(&disk, [vec![0; MEBIBYTE], noise(1, 23 * MEBIBYTE)].concat()).unwrap();
    disk
}

fn format(scratch: &Scratch, disk: &Path, mebibytes: Range<usize>) {
    let size = format!("{}M", mebibytes.len());
    let volume = scratch.mke2fs(&size, &size, "-t ext4");
    let mut bytes = fs::read(disk).unwrap();
    bytes[mebibytes.start * MEBIBYTE..mebibytes.end * MEBIBYTE]
        .copy_from_slice(&fs::read(volume).unwrap());
    fs::write(disk, bytes).unwrap();
}

/// Fills the volume that `options` select, which must be the one at `mebibytes`.
#[track_caller]
fn assert_edits_only(disk: &Path, options: &[&str], mebibytes: Range<usize>) {
    let before = fs::read(disk).unwrap();
    let name = format!("by{}", options.concat());
    run_on(disk, options, &["cp", "/dev/urandom", &name]).assert_failure("No space");
    run_on(disk, options, &["truncate", "-s", "0", &name]).assert_success();
    let (after, start, end) =
        (fs::read(disk).unwrap(), mebibytes.start * MEBIBYTE, mebibytes.end * MEBIBYTE);
    assert!(after[..start] == before[..start] && after[end..] == before[end..]);
    let volume = disk.with_file_name("volume");
    fs::write(&volume, &after[start..end]).unwrap();
    assert_clean(&volume);
    assert!(debugfs(&volume, "ls").contains(&name));
}

#[test]
fn the_only_file_system_is_found_and_several_are_listed() {
    let scratch = Scratch::new();
    let disk = noisy_disk(&scratch);
    let mut bytes = fs::read(&disk).unwrap();
    let entries = [[0, 0x0c, 2048, 7 * 2048], [0, 0x83, 8 * 2048, 8 * 2048]];
    let entries: Vec<u8> =
        entries.as_flattened().iter().flat_map(|it: &u32| it.to_le_bytes()).collect();
    bytes[446..478].copy_from_slice(&entries);
    bytes[510..512].copy_from_slice(&[0x55, 0xaa]);
    fs::write(&disk, bytes).unwrap();
    run_on(&disk, &[], &["ls"]).assert_failure("no partition holds");
    format(&scratch, &disk, 8..16);
    assert_edits_only(&disk, &[], 8..16);
    run_on(&disk, &["--partition", "1"], &["ls"]).assert_failure("not an ext");
    run_on(&disk, &["--partition", "3"], &["ls"]).assert_failure("no partition 3");
    run_on(&disk, &["--offset", "24M"], &["ls"]).assert_failure("past the image");

    format(&scratch, &disk, 1..8);
    run_on(&disk, &[], &["ls"])
        .assert_failure("--partition")
        .assert_failure("partition 1: 7.0 MiB at offset 1048576")
        .assert_failure("partition 2: 8.0 MiB at offset 8388608");
    assert_edits_only(&disk, &["--partition", "1"], 1..8);
    assert_edits_only(&disk, &["--offset", "8M"], 8..16);

    // A file system that is larger than its partition must not reach into the next.
    format(&scratch, &disk, 1..9);
    run_on(&disk, &["--partition", "1"], &["ls"]).assert_failure("truncated");
}

#[test]
#[ignore = "needs sfdisk"]
fn the_tables_that_sfdisk_writes_are_understood() {
    for (script, number) in [
        ("label: dos\n1M,2M,c\n3M,20M,5\n4M,3M\n8M,8M\n", "6"),
        ("label: gpt\n1M,2M,U\n4M,3M,S\nstart=8M,size=8M,name=root\n", "3"),
    ] {
        let scratch = Scratch::new();
        let disk = noisy_disk(&scratch);
        let mut sfdisk = Background::start(tool("sfdisk").arg("--no-tell-kernel").arg(&disk));
        sfdisk.child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
        sfdisk.finish().assert_success();
        format(&scratch, &disk, 8..16);
        assert_edits_only(&disk, &[], 8..16);
        format(&scratch, &disk, 4..7);
        run_on(&disk, &[], &["ls"]).assert_failure(&format!("partition {number}: 8.0 MiB"));
        assert_edits_only(&disk, &["--partition", number], 8..16);
    }
}
