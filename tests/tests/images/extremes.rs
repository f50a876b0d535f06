//! Sizes and counts at which the format changes gear.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use keelfs_tests::{LoopMount, Suite, assert_clean, debugfs};
use tar::EntryType;

use crate::fixtures::{Folder, digest, noise, write_tar};

#[test]
fn a_sparse_file_of_5_gib_fits_an_image_of_64_mib() {
    let folder = Folder::default();
    folder.sh("mkdir tree");
    let file = File::create(folder.join("tree/sparse")).unwrap();
    for offset in [0, (2 << 30) - 1, (4 << 30) - 1, (5 << 30) - 4] {
        file.write_all_at(b"data", offset).unwrap();
    }
    for options in ["--type ext4", "--type ext3", "--type ext2 --block-size 1024 -O ^large_file"] {
        folder
            .keelfs(&format!("mkfs image --force --size 64M --from tree {options}"))
            .assert_success();
        folder.assert_clean();
        folder.assert_reads_as("tree");
    }
}

#[test]
fn an_image_of_4_tib_stays_sparse_and_works() {
    let folder = Folder::with_tree();
    folder.keelfs("mkfs image --size 4T --from tree").assert_success();
    let made = folder.image().metadata().unwrap();
    // The journal of 128 MiB is mapped.
    assert!(made.len() == 4 << 40 && made.blocks() * 512 < (128 + 100) << 20, "{made:?}");
    folder.assert_reads_as("tree");
    folder.keelfs("check image").assert_success();
}

#[test]
#[ignore = "needs root and a loop device"]
fn e2fsck_and_linux_accept_an_image_of_4_tib() {
    let folder = Folder::with_tree();
    folder.keelfs("mkfs image --size 4T --from tree").assert_success();
    let mount = LoopMount::new(&folder.image(), "rw");
    // Linux spreads new directories over the whole volume.
    folder.sh(&format!(
        "cp -a tree/files {}/more; cp -a tree/files tree/more",
        mount.path().display()
    ));
    drop(mount);
    folder.shell("rm -r more/many").assert_success();
    folder.sh("rm -r tree/more/many");
    folder.assert_reads_as("tree");
    assert_clean(&folder.image());
    folder.keelfs("check image").assert_success();
}

#[test]
#[ignore = "writes 3 GiB"]
fn a_file_holds_3_gib_of_data() {
    let folder = Folder::default();
    folder.keelfs("mkfs image --size 4G").assert_success();
    let mut chunk = noise(5, 1 << 20);
    let mut writer = folder.command("run image dd of=big bs=1M");
    let mut writer = writer.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    for number in 0..3u32 << 10 {
        chunk[..4].copy_from_slice(&number.to_le_bytes());
        writer.stdin.as_ref().unwrap().write_all(&chunk).unwrap();
    }
    assert!(writer.wait().unwrap().success());
    folder.assert_clean();
    let mut reader = folder.command("run image cat big").stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut found) = (reader.stdout.take().unwrap(), vec![0; chunk.len()]);
    for number in 0..3u32 << 10 {
        chunk[..4].copy_from_slice(&number.to_le_bytes());
        output.read_exact(&mut found).unwrap();
        assert!(found == chunk, "MiB {number}");
    }
    assert!(output.read(&mut found).unwrap() == 0 && reader.wait().unwrap().success());
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_directory_holds_more_than_65000_directories() {
    let folder = Folder::default();
    let names = (0..65_100).map(|number| format!("wide/{number}"));
    write_tar(&folder.join("wide.tar"), EntryType::Directory, names);
    folder.keelfs("mkfs image --block-size 1024 --from wide.tar").assert_success();
    let script = "stat -c %h wide\nmv wide/7 seven\nrmdir wide/1??\nls wide | wc -l";
    assert_eq!(folder.shell(script).assert_success().stdout, "1\n64999\n");
    let mount = LoopMount::new(&folder.image(), "rw");
    (100..200).for_each(|name| fs::create_dir(mount.join(format!("wide/{name}"))).unwrap());
    assert_eq!(fs::read_dir(mount.join("wide")).unwrap().count(), 65_099);
    drop(mount);
    folder.assert_clean();
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_hash_tree_grows_a_third_level_with_large_dir() {
    let folder = Folder::default();
    let name = |number: u32| format!("deep/{number:é<125}");
    write_tar(&folder.join("deep.tar"), EntryType::Regular, (0..50_000).map(name));
    let options = "--block-size 1024 --inode-size 128 --from deep.tar";
    folder.keelfs(&format!("mkfs image {options} -O large_dir")).assert_success();
    let levels = || folder.sh("debugfs -R 'htree deep' image | head -9 | grep levels");
    assert_eq!(levels().trim(), "Indirect levels: 2");
    folder.assert_clean();
    let mount = LoopMount::new(&folder.image(), "ro");
    assert!((0..50_000).all(|number| mount.join(name(number)).exists()));
    drop(mount);
    // The same for a tree that e2fsck has built.
    folder.index_directories();
    assert_eq!(levels().trim(), "Indirect levels: 2");
    let script = format!("mv {} {}\nrm deep/2*\nls deep | wc -l", name(7), name(77_777));
    assert_eq!(folder.shell(&script).assert_success().stdout, "38889\n");
    folder.assert_clean();
}

#[test]
fn a_dirty_journal_is_replayed_in_memory_from_a_file_that_cannot_be_written() {
    let folder = Folder::default();
    folder.keelfs("mkfs image --size 32M").assert_success();
    let suite = Suite::serve(folder.image(), &[]);
    suite.shell("echo replayed > file; sync").assert_success();
    suite.kill_all();
    fs::copy(folder.image(), folder.join("unreplayed")).unwrap();
    assert!(!debugfs(&folder.join("unreplayed"), "ls").contains("file"));
    folder.sh("chmod 444 image");
    let before = digest(&folder.image());
    assert_eq!(
        folder.keelfs("run --read-only image cat file").assert_success().stdout,
        "replayed\n"
    );
    assert!(folder.keelfs("check image").assert_success().stdout.contains("12 inodes"));
    assert_eq!(digest(&folder.image()), before);
}
