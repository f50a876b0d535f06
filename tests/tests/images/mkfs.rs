//! `keelfs mkfs`: what it makes, and what it leaves when it cannot.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use keelfs_tests::judges::LoopDevice;
use keelfs_tests::suite::wait_until;
use keelfs_tests::tree::{assert_same_tree, make_awkward_tree, unlock_tree};
use keelfs_tests::{LoopMount, Suite};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tar::EntryType;

use crate::fixtures::{Folder, assert_same_contents, digest, noise, write_tar};

const OPTIONS: [&str; 9] = [
    "--size 64M",
    "--size 8193K",
    "--type ext3 --block-size 2048",
    "--type ext3 --size 300M --block-size 1024",
    "--type ext2 --inode-size 128 --reserved 0",
    "--size 300M --block-size 1024 -O meta_bg,metadata_csum_seed",
    "--size 1100M --block-size 1024 -O ^flex_bg,^metadata_csum,^64bit",
    "--size 40M --inodes 100000 --inode-size 128",
    "--size 20M -O ^sparse_super,^filetype,^dir_index,^has_journal,inline_data,^resize_inode",
];

#[test]
fn every_choice_of_options_gives_a_clean_image() {
    let folder = Folder::with_tree();
    for options in OPTIONS {
        folder.keelfs(&format!("mkfs image --force --from tree {options}")).assert_success();
        folder.assert_clean();
        folder.assert_reads_as("tree");
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn linux_reads_and_writes_what_mkfs_makes() {
    let folder = Folder::with_tree();
    for options in OPTIONS {
        folder.keelfs(&format!("mkfs image --force --from tree {options}")).assert_success();
        let mount = LoopMount::new(&folder.image(), "rw");
        assert_same_contents(&folder.join("tree"), mount.path());
        folder.sh(&format!("cd {}; cp -a files/small new; rm -r files", mount.path().display()));
        drop(mount);
        folder.assert_clean();
    }
}

#[test]
fn any_size_gives_a_clean_image_or_is_too_small() {
    let folder = Folder::default();
    let mut random = fastrand::Rng::with_seed(6);
    let edges = [0, 1, 30 << 10, 64 << 10, 1 << 20, 8194 << 10, 8500 << 10, (128 << 20) + 4096];
    let others = std::iter::repeat_with(|| random.u64(1 << 20..300 << 20)).take(12);
    for (turn, bytes) in edges.into_iter().chain(others).enumerate() {
        let kind = ["ext4", "ext2", "ext3"][turn % 3];
        let outcome = folder.keelfs(&format!("mkfs image --type {kind} --size {bytes}"));
        if bytes < 2 << 20 && outcome.code != Some(0) {
            outcome.assert_failure("too small");
            assert_eq!(folder.names(), "");
            continue;
        }
        outcome.assert_success();
        assert_eq!(folder.image().metadata().unwrap().len(), bytes);
        keelfs_tests::assert_clean(&folder.image());
        fs::remove_file(folder.image()).unwrap();
    }
}

#[test]
fn the_options_reach_the_superblock_and_its_backups() {
    let folder = Folder::with_tree();
    let uuid = "01234567-89ab-cdef-0123-456789abcdef";
    let options = format!("--size 300M --label sixteen-bytes-16 --uuid {uuid} --inodes 5000");
    folder.keelfs(&format!("mkfs image {options} -O ^64bit,^metadata_csum")).assert_success();
    assert_eq!(folder.superblock("Filesystem volume name"), "sixteen-bytes-16");
    assert_eq!(folder.superblock("Filesystem UUID"), uuid);
    assert_eq!(folder.superblock("Inode count"), "5040");
    let features = folder.superblock("Filesystem features");
    assert!(features.contains("uninit_bg") && !features.contains("64bit"), "{features}");

    folder.keelfs("mkfs image --force --from tree --size 300M").assert_success();
    assert_ne!(folder.superblock("Filesystem UUID"), uuid);
    folder.sh("dd if=/dev/zero of=image bs=4096 count=2 conv=notrunc");
    folder.sh("e2fsck -fy -b 32768 -B 4096 image || test $? = 1");
    folder.assert_reads_as("tree");
    folder.sh("resize2fs image 20G");
    folder.assert_clean();
    folder.assert_reads_as("tree");
}

#[test]
fn a_directory_or_an_archive_is_copied_whole_into_an_image_that_fits_it() {
    let folder = Folder::default();
    make_awkward_tree(&folder.join("tree"));
    folder.sh("tar -C tree --format=pax --sparse -czf tree.tar.gz .");
    for source in ["tree", "tree.tar.gz", "-"] {
        let mut command =
            folder.command(&format!("mkfs image --force --size auto --from {source}"));
        command.stdin(fs::File::open(folder.join("tree.tar.gz")).unwrap());
        keelfs_tests::run(&mut command).assert_success();
        folder.assert_clean();
        // 7.5 MiB of blocks, and a journal of 4.
        assert!(folder.image().metadata().unwrap().len() <= 15 << 20);
        folder.keelfs("run image get / copy").assert_success();
        assert_same_tree(&folder.join("tree"), &folder.join("copy"));
        unlock_tree(&folder.join("copy"));
        folder.sh("rm -r copy");
    }
    unlock_tree(&folder.join("tree"));
}

#[test]
fn root_owned_gives_everything_to_root() {
    let folder = Folder::default();
    folder.sh("mkdir tree; touch tree/file; tar -C tree --owner=100000 --group=7 -cf tree.tar .");
    for (option, owners) in [("", "100000:7\n"), ("--root-owned", "0:0\n")] {
        folder.keelfs(&format!("mkfs image --force --from tree.tar {option}")).assert_success();
        assert_eq!(folder.shell("stat -c %u:%g / /file").assert_success().stdout, owners.repeat(2));
    }
}

#[test]
fn an_image_inside_its_source_leaves_out_itself_and_its_predecessor() {
    let folder = Folder::default();
    folder.sh("touch file");
    for _ in 0..2 {
        folder.keelfs("mkfs image --force --from .").assert_success();
        assert_eq!(folder.keelfs("run image ls -A").stdout, "file\nlost+found\n");
    }
}

#[test]
fn nothing_is_overwritten_without_force_or_by_a_build_that_fails() {
    let folder = Folder::with_tree();
    folder.sh("tar -cf - tree/files | head -c 300000 > cut.tar; echo precious > image");
    let names = folder.names();
    for (options, cause) in [
        ("", "--force"),
        ("--force --from missing", "missing: No such file"),
        ("--force --from cut.tar", "cut.tar"),
        ("--force --from cut.tar --size 8M", "image is unchanged"),
        ("--force --from tree --size 2M", "image is unchanged"),
        ("--force --size 8M --label seventeen-bytes-17", "16 bytes"),
        ("--force --size 8M -O bigalloc", "cannot turn on bigalloc"),
        ("--force --size 8M -O ^typo", "no feature called"),
        ("--force --size 8M -O ^extent", "64bit needs extent"),
        ("--force --size 16T --type ext3", "under 16 TiB"),
        ("--force --size 16000000T", "image"),
        ("--force --size 8M --inodes 4000000000", "too small"),
        ("--force --size 8M --offset 1", "only 8"),
        ("--force --partition 1", "no partition table"),
    ] {
        folder.keelfs(&format!("mkfs image {options}")).assert_failure(cause);
        assert_eq!((folder.sh("cat image"), folder.names()), ("precious\n".into(), names.clone()));
    }
    folder.keelfs("mkfs new --from cut.tar --size 8M").assert_failure("new was not made");
    assert_eq!(folder.names(), names);
    for misuse in ["--size auto", "--size 1.5G", "--uuid 1234", "--type exfat", "--block-size 512"]
    {
        assert_eq!(folder.keelfs(&format!("mkfs new {misuse}")).code, Some(2), "{misuse}");
    }
}

#[test]
fn force_keeps_the_size_the_mode_and_symlinks_but_spares_an_image_in_use() {
    let folder = Folder::default();
    folder.sh("truncate -s 9M image; chmod 640 image; ln -s image link");
    folder.keelfs("mkfs link --force").assert_success();
    let made = folder.image().symlink_metadata().unwrap();
    assert_eq!((made.len(), made.permissions().mode()), (9 << 20, 0o100640));
    folder.assert_clean();
    let suite = Suite::serve(folder.image(), &[]);
    folder.keelfs("mkfs image --force").assert_failure("in use");
    suite.stop();
    assert_eq!(folder.image().metadata().unwrap().ino(), made.ino());
}

#[test]
fn running_out_says_of_what_and_leaves_a_clean_image() {
    let folder = Folder::with_tree();
    write_tar(&folder.join("empty.tar"), EntryType::Regular, (0..3000).map(|it| it.to_string()));
    for (options, cause) in [
        ("--size 3M --from tree", "run out of blocks"),
        ("--size 2M --from tree --type ext2", "run out of blocks"),
        ("--size 8M --inodes 2048 --from empty.tar", "run out of inodes"),
    ] {
        let outcome = folder.keelfs(&format!("mkfs image {options}"));
        outcome.assert_failure(cause).assert_failure("incomplete");
        folder.assert_clean();
        assert_eq!(folder.superblock("Filesystem state"), "clean");
        fs::remove_file(folder.image()).unwrap();
    }
}

#[test]
fn a_partition_is_formatted_in_place_and_no_other_byte_changes() {
    let folder = Folder::with_tree();
    let inside = 1 << 20..13 << 20;
    let mut before = noise(7, 14 << 20);
    before[..512].fill(0);
    before[446 + 16 + 4] = 0x83;
    before[446 + 16 + 8..][..8].copy_from_slice(&[2048u32, 24576].map(u32::to_le_bytes).concat());
    before[510..512].copy_from_slice(&[0x55, 0xaa]);
    fs::write(folder.join("disk"), &before).unwrap();
    folder.sh("tar -cf - tree/files | head -c 300000 > cut.tar");
    let untouched = digest(&folder.join("disk"));
    folder.keelfs("mkfs disk --partition 2").assert_failure("--force");
    folder.keelfs("mkfs disk --partition 2 --force --from cut.tar").assert_failure("cut.tar");
    folder.keelfs("mkfs disk --partition 2 --force --size 13M").assert_failure("there are only");
    assert_eq!(digest(&folder.join("disk")), untouched);

    for place in ["--partition 2 --type ext3", "--offset 1M"] {
        folder.keelfs(&format!("mkfs disk {place} --force --from tree")).assert_success();
        let mut after = fs::read(folder.join("disk")).unwrap();
        fs::write(folder.image(), &after[inside.clone()]).unwrap();
        folder.assert_clean();
        folder.assert_reads_as("tree");
        after[inside.clone()].copy_from_slice(&before[inside.clone()]);
        assert!(after == before);
    }
    // An entry that cannot be copied is found out too late to keep what was there.
    write_tar(&folder.join("long.tar"), EntryType::Regular, ["n".repeat(256)].into_iter());
    folder.keelfs("mkfs disk --partition 2 --force --from long.tar").assert_failure("left without");
    folder.keelfs("run --partition 2 disk ls").assert_failure("no superblock");
}

#[test]
#[ignore = "needs root and a loop device"]
fn the_old_bytes_of_a_block_device_do_no_harm() {
    let folder = Folder::with_tree();
    for kind in ["ext4", "ext3"] {
        fs::write(folder.image(), noise(8, 30 << 20)).unwrap();
        let device = LoopDevice::attach(&folder.image());
        let name = device.0.display();
        folder.keelfs(&format!("mkfs {name} --type {kind}")).assert_failure("--force");
        folder.keelfs(&format!("mkfs {name} --type {kind} --force --from tree")).assert_success();
        drop(device);
        folder.assert_clean();
        let mount = LoopMount::new(&folder.image(), "rw");
        assert_same_contents(&folder.join("tree"), mount.path());
        folder.sh(&format!("cp -a tree/files {}/more", mount.path().display()));
        drop(mount);
        folder.assert_clean();
    }
}

#[test]
fn an_interrupted_build_leaves_nothing() {
    let folder = Folder::default();
    for (signal, size) in
        [(Signal::SIGINT, "8M"), (Signal::SIGTERM, "8M"), (Signal::SIGINT, "auto")]
    {
        let mut command = folder.command(&format!("mkfs image --size {size} --from -"));
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        // The new file has no name, but Linux says which directory it is in.
        let process = std::path::PathBuf::from(format!("/proc/{}", child.id()));
        wait_until("the build has begun", || {
            let here = process.join("cwd").read_link().unwrap();
            let mut open = process.join("fd").read_dir().unwrap().flatten();
            open.any(|it| it.path().read_link().is_ok_and(|file| file.parent() == Some(&here)))
        });
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        // Its stdin stays open meanwhile.
        wait_until("the build ends", || child.try_wait().unwrap().is_some());
        assert_eq!((child.wait().unwrap().code(), folder.names()), (Some(1), String::new()));
    }
}
