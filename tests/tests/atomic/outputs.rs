//! `--dry-run` and `--output` only read the image.

use std::os::unix::fs::MetadataExt;

use keelfs_tests::assert_clean;

use crate::folder::{Folder, ROOT_OFFSET};

#[test]
fn a_dry_run_lists_the_changes_to_every_volume() {
    let folder = Folder::with_card("8M");
    let script = "rm /boot/old; echo odd > /old; mkdir /etc/new; rm /etc/fstab; echo done";
    // A shared lock keeps every writer out, root too.
    let reader = std::fs::File::open(folder.join("disk")).unwrap();
    reader.lock_shared().unwrap();
    let before = folder.hashes();
    let listed = folder.shell("--fstab --dry-run", script).assert_success().stdout;
    assert_eq!(listed, "done\nD /boot/old\nD /etc/fstab\nA /etc/new\nM /old\n");

    let failing = "rm /old; false";
    assert_eq!(folder.shell("--dry-run", failing).assert_failure("").stdout, "D /old\n");
    assert_eq!(folder.shell("--dry-run --atomic", failing).assert_failure("").stdout, "");
    assert_eq!(folder.hashes(), before);
}

#[test]
fn an_output_is_sparse_and_is_written_only_on_success() {
    let folder = Folder::with_ext("64M", "-t ext4");
    let before = folder.hashes();
    folder.shell("--output copy", "rm /old; false").assert_failure("copy was not written");
    folder.shell("--output disk --force", "rm /old").assert_failure("the source too");
    assert_eq!(folder.hashes(), before);

    folder.sh("chmod 600 disk");
    folder.shell("--output copy", "echo new > /old").assert_success();
    assert_eq!(folder.join("copy").metadata().unwrap().mode() & 0o777, 0o600);
    assert_clean(&folder.join("copy"));
    assert!(folder.join("copy").metadata().unwrap().blocks() * 512 < 16 << 20);
    folder.shell("--output copy", "rm /old").assert_failure("--force");
    assert_eq!(folder.cat("copy", "/old"), "new\n");
    folder.shell("--output copy --force", "echo newer >> /old").assert_success();
    assert_eq!(folder.cat("copy", "/old"), "old\nnewer\n");
    assert_eq!(folder.hashes()[1..], before);
}

#[test]
fn options_that_contradict_each_other_are_usage_errors() {
    let folder = Folder::with_ext("8M", "-t ext4");
    for options in ["--force", "--atomic --read-only", "--dry-run --output x", "--atomic --scratch"]
    {
        assert_eq!(folder.shell(options, "true").code, Some(2), "{options}");
    }
    assert_eq!(folder.keelfs("shell --socket none --dry-run").code, Some(2));
}

#[test]
fn a_resize_can_be_tried_and_its_output_can_be_a_smaller_vm_disk() {
    let folder = Folder::with_card("64M");
    folder.sh("qemu-img convert -O qcow2 disk vm.qcow2");
    let before = folder.hashes();
    for size in ["+30M", "min"] {
        let tried = folder.keelfs(&format!("resize disk {size} --dry-run")).assert_success();
        assert!(tried.stdout.contains("would resize the volume from 64M"), "{tried:?}");
    }
    folder.keelfs("resize vm.qcow2 min --dry-run").assert_failure("");
    assert_eq!(folder.hashes(), before);

    for (image, size) in
        [("disk", "+30M"), ("disk", "min"), ("vm.qcow2", "+30M"), ("vm.qcow2", "min")]
    {
        folder.sh(&format!(
            "keelfs resize {image} {size} --output out.qcow2 --force
            qemu-img check out.qcow2; qemu-img convert -O raw out.qcow2 raw
            cp disk plain; keelfs resize plain {size}"
        ));
        let [bytes, plain] = ["raw", "plain"].map(|it| folder.join(it).metadata().unwrap().len());
        assert_eq!((bytes, bytes % (1 << 20)), (plain, 0), "{image} {size}");
        assert_eq!(bytes < 64 << 20, size == "min");
        assert_clean(&folder.join(format!("raw?offset={ROOT_OFFSET}")));
        let read = folder.keelfs("run --fstab --read-only raw cat /old /boot/old");
        assert_eq!(read.assert_success().stdout, "old\nold\n");
    }
    let after = folder.hashes();
    assert!(before.iter().all(|it| after.contains(it)));

    folder.sh("keelfs mkfs bare --size 30M; keelfs resize bare min --output bare.qcow2
        qemu-img convert -O raw bare.qcow2 raw");
    assert_eq!(folder.join("raw").metadata().unwrap().len() % (1 << 20), 0);
    assert_clean(&folder.join("raw"));

    folder.sh("echo signature >> disk");
    let forced = folder.keelfs("resize disk min --output raw --force").assert_success();
    assert!(forced.stderr.contains("gives up data"), "{forced:?}");
}

#[test]
#[ignore = "needs root and setfacl"]
fn a_new_output_lets_in_nobody_whom_the_image_shuts_out() {
    let folder = Folder::with_ext("8M", "-t ext4");
    for (setup, mode) in [
        ("chmod 640 disk", "640"),
        ("chmod 600 disk; setfacl -m u:1234:rw disk", "600"),
        ("chmod 644 disk; setfacl -m u:1234:rw disk", "644"),
        ("chmod 644 disk; setfacl -m u:1234:- disk", "600"),
        ("acl=u::rw,g::-,g:50:rw,o::-; setfacl -d --set $acl out; setfacl --set $acl disk", "660"),
        ("chmod 640 disk; chgrp 4242 disk", "600"),
        ("chmod 644 disk; chgrp 4242 disk", "644"),
        ("chmod 640 disk; setfacl -d -m u:1234:r out", "600"),
    ] {
        let script = format!(
            "umask 022; rm -rf out; mkdir out; setfacl -b disk; chgrp $(id -g) disk; {setup}
            keelfs run --output out/copy disk true; stat -c %a out/copy"
        );
        assert_eq!(folder.sh(&script).trim(), mode, "{setup}");
    }
}
