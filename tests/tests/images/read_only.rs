//! What keelfs reads but will not write, and what it refuses by name.

use std::fs;

use keelfs_tests::debugfs;

use crate::fixtures::{Folder, digest, noise};

#[track_caller]
fn assert_read_only(folder: &Folder, reason: &str) {
    let before = digest(&folder.image());
    folder.assert_clean();
    folder.assert_reads_as("tree");
    let refusal = folder.keelfs("run image mkdir new").assert_failure("Read-only file system");
    assert!(refusal.stderr.lines().last().unwrap().contains(reason), "{refusal:?}");
    assert_eq!(digest(&folder.image()), before);
}

#[test]
fn each_read_only_feature_reads_correctly_and_is_named() {
    let folder = Folder::with_tree();
    for (options, reason) in [
        ("-O bigalloc -b 4096 -C 16384", "bigalloc"),
        ("-O bigalloc -b 1024 -C 16384 -g 512", "bigalloc"),
        ("-O quota", "quota"),
        ("-O quota,project -E quotatype=prjquota", "project"),
        ("-O mmp", "mmp"),
        ("-b 65536 -O ^has_journal", "64 KiB blocks"),
        ("-b 65536 -O ^has_journal,^metadata_csum", "64 KiB blocks"),
    ] {
        folder.mke2fs("80M", &format!("-t ext4 -N 1024 -d tree {options}"));
        // With mmp, e2fsck waits for several seconds before it writes.
        if reason != "mmp" {
            folder.index_directories();
        }
        assert_read_only(&folder, reason);
    }
}

#[test]
fn a_casefold_directory_ignores_case() {
    let folder = Folder::with_tree();
    folder.sh("echo found > tree/files/many/Éclair");
    folder.mke2fs("32M", "-t ext4 -O casefold -d tree");
    debugfs(&folder.image(), "sif files/many flags 0x40080000");
    folder.index_directories();
    folder.assert_clean();
    folder.assert_reads_as("tree");
    assert_eq!(folder.shell("cat files/many/éCLAIR").assert_success().stdout, "found\n");
    folder.shell("cat files/LARGE").assert_failure("No such file");
}

#[test]
fn files_that_share_blocks_are_read() {
    let folder = Folder::default();
    folder.sh("mkdir tree; echo same > tree/a; : > tree/b");
    folder.mke2fs("4M", "-t ext2 -b 1024 -d tree");
    let block = folder.sh("echo same > tree/b; debugfs -R 'bmap a 0' image");
    let share =
        format!("sif b block[0] {block}sif b size 5\nsif b blocks 2\nfeature shared_blocks");
    debugfs(&folder.image(), &share);
    assert_read_only(&folder, "shared_blocks");
}

#[test]
fn an_attribute_in_an_inode_of_its_own_is_read() {
    let folder = Folder::default();
    folder.sh("mkdir tree; : > tree/file");
    folder.mke2fs("8M", "-t ext4 -b 1024 -O ea_inode -d tree");
    let value = "v".repeat(1020);
    debugfs(&folder.image(), &format!("ea_set file user.large {value}"));
    // debugfs does not charge the value to its owner.
    folder.index_directories();
    assert_read_only(&folder, "ea_inode");
    assert!(folder.shell("getfattr -n user.large file").assert_success().stdout.contains(&value));
}

#[test]
fn an_external_journal_or_an_unknown_feature_is_refused_by_name() {
    let folder = Folder::default();
    for (change, cause) in [
        ("ssv journal_inum 0\nssv journal_dev 0x801", "external journal"),
        ("feature compression", "compression"),
        ("feature FEATURE_I30", "FEATURE_I30"),
        ("feature FEATURE_R30", "FEATURE_R30"),
    ] {
        folder.mke2fs("8M", "-t ext4");
        debugfs(&folder.image(), change);
        let before = digest(&folder.image());
        folder.keelfs("run image mkdir new").assert_failure(cause);
        assert_eq!(digest(&folder.image()), before);
    }
    folder.mke2fs("8M", "-O journal_dev");
    folder.keelfs("run image ls").assert_failure("external journal");
}

#[test]
fn a_foreign_format_is_named_with_what_to_do() {
    let folder = Folder::default();
    let expect = |name: &str, advice: &str| {
        folder.keelfs("run image ls").assert_failure(name).assert_failure(advice);
    };
    folder.mke2fs("4M", "-t ext2");
    folder.sh("mv image raw; qemu-img convert -O vpc raw image");
    expect("VHD", "keelfs convert");
    folder.sh("tar czf image raw");
    expect("gzip", "keelfs convert");
    folder.sh("tar cf image raw");
    expect("tar archive", "--from");
    for (offset, magic, name, advice) in [
        (0, &b"\xfd7zXZ\0"[..], "xz", "keelfs convert"),
        (0, b"\x3a\xff\x26\xed", "Android sparse", "keelfs convert"),
        (0x10040, b"_BHRfS_M", "btrfs", "Linux"),
        (512, b"LABELONE", "LVM", "vgchange"),
        (0, b"XFSB", "xfs", "Linux"),
        (54, b"FAT16   ", "FAT", "mtools"),
        (82, b"FAT32   ", "FAT", "mtools"),
    ] {
        let mut bytes = noise(3, 1 << 20);
        bytes[offset..offset + magic.len()].copy_from_slice(magic);
        fs::write(folder.image(), bytes).unwrap();
        expect(name, advice);
    }
}
