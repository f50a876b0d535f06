//! What there is of a truncated image can be read, and only read.

use std::fs;

use crate::fixtures::{Folder, digest, noise};

/// `early` lies in the first 4 MiB of the volume, and `late` runs past its first 8.
fn with_two_files() -> Folder {
    let folder = Folder::default();
    fs::write(folder.join("early"), noise(1, 300_000)).unwrap();
    fs::write(folder.join("late"), noise(2, 12 << 20)).unwrap();
    folder
}

#[track_caller]
fn assert_partly_readable(folder: &Folder) {
    let before = digest(&folder.image());
    folder.keelfs("run image ls").assert_failure("truncated").assert_failure("--read-only");
    let listed = folder.keelfs("run --read-only image ls").assert_success();
    assert!(
        listed.stdout.contains("late") && listed.stderr.contains("warning: the image is truncated")
    );
    folder.keelfs("run --read-only image df").assert_success();
    let copied = folder.keelfs("run --read-only image get / copy").assert_failure("late");
    assert!(
        copied.stderr.lines().any(|it| it.contains("late") && it.contains("truncated")),
        "{copied:?}"
    );
    folder.sh("cmp early copy/early; rm -r copy");
    folder.keelfs("check image").assert_failure("truncated");
    folder.keelfs("trim image").assert_failure("truncated");
    assert_eq!(digest(&folder.image()), before);
}

#[test]
fn only_the_missing_blocks_fail() {
    let folder = with_two_files();
    // The journal lies in the middle of the volume, and with meta_bg so do some descriptors.
    for options in
        ["-t ext2 -b 4096", "-t ext4 -b 4096", "-t ext4 -b 1024 -O meta_bg,^resize_inode"]
    {
        folder.mke2fs("600M", &format!("{options} -N 256"));
        folder.shell("put early early; put late late").assert_success();
        folder.sh("truncate -s 8390000 image");
        assert_partly_readable(&folder);
    }
}

#[test]
fn a_dirty_journal_is_replayed_if_it_is_there_and_named_if_not() {
    let folder = with_two_files();
    folder.mke2fs("600M", "-t ext4 -b 4096 -N 256");
    folder.shell("put early early").assert_success();
    let suite = keelfs_tests::Suite::serve(folder.image(), &[]);
    suite.shell("touch logged").assert_success();
    suite.kill_all();
    folder.sh("truncate -s 500M image");
    assert!(folder.keelfs("run --read-only image ls").assert_success().stdout.contains("logged"));
    folder.sh("truncate -s 8M image");
    let listed = folder.keelfs("run --read-only image ls").assert_success();
    assert!(listed.stderr.contains("the journal is cut off"), "{listed:?}");
    assert_eq!(listed.stdout, "early\nlost+found\n");
}

#[test]
fn a_partition_that_is_cut_off_is_read() {
    let folder = with_two_files();
    let mut table = vec![0; 512];
    for (at, word) in [(450, 0x83u32), (454, 2048), (458, 64 << 11), (508, 0xaa55_0000)] {
        table[at..at + 4].copy_from_slice(&word.to_le_bytes());
    }
    fs::write(folder.image(), table).unwrap();
    folder
        .sh("truncate -s 65M image; mke2fs -qF -t ext2 -N 256 -b 4096 -E offset=1048576 image 32M");
    folder.shell("put early early; put late late").assert_success();
    folder.sh("truncate -s 40M image");
    let whole = folder.keelfs("run --read-only image get late all").assert_success();
    assert!(whole.stderr.contains("truncated"));
    folder.keelfs("check image").assert_failure("truncated");
    folder.sh("cmp late all; truncate -s 9M image");
    assert_partly_readable(&folder);
}

#[test]
fn a_truncated_xv6_image_is_read() {
    let folder = with_two_files();
    folder.sh("truncate -s 9000 early; truncate -s 250000 late");
    folder.keelfs("mkfs image --type xv6").assert_success();
    folder.shell("put early early; put late late").assert_success();
    folder.sh("truncate -s 200000 image");
    assert_partly_readable(&folder);
}

#[test]
fn a_truncated_virtual_disk_gives_errors_and_not_zeros() {
    let folder = with_two_files();
    folder.mke2fs("600M", "-t ext4 -b 4096 -N 256");
    folder.shell("put early early; put late late").assert_success();
    folder.sh("mv image raw");
    for format in ["qcow2", "qcow2 -c", "qcow2 -o extended_l2=on", "vmdk", "vdi"] {
        folder.sh(&format!("qemu-img convert -O {format} raw image"));
        folder.keelfs("check image").assert_success();
        folder.sh("truncate -s 8390000 image");
        assert_partly_readable(&folder);
    }
}
