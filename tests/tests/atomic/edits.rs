//! A script's changes reach the image as a whole, or not at all.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use keelfs_tests::export::Export;
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Scratch, assert_clean, debugfs, e2fsck_complaints};
use libfs::Session;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::folder::{Folder, ROOT_OFFSET};

const SCRIPT: [&str; 6] = [
    "mkdir -p /boot/new",
    "put noise /noise",
    "sync",
    "mv /old /boot/new/moved",
    "kill disk-driver",
    "echo new > /old",
];

fn fails_at_each_line_and_then_succeeds(folder: &Folder, options: &str) {
    folder.write_noise("noise", 100_000);
    let (before, options) = (folder.hashes(), format!("{options} --atomic"));
    for lines in 0..=SCRIPT.len() {
        let script = format!("{}\ncat /missing", SCRIPT[..lines].join("\n"));
        folder.shell(&options, &script).assert_failure("/missing").assert_failure("is unchanged");
        assert_eq!(folder.hashes(), before, "after {lines} lines");
    }
    folder.shell(&options, &SCRIPT.join("\n")).assert_success();
    assert_eq!(folder.hashes().len(), before.len());
    let read =
        folder.shell(&options.replace("--atomic", "--read-only"), "cat /old /boot/new/moved");
    assert_eq!(read.assert_success().stdout, "new\nold\n");
}

#[test]
fn a_script_that_fails_at_any_line_changes_no_byte_of_ext() {
    for options in ["-t ext4", "-t ext2"] {
        let folder = Folder::with_ext("8M", options);
        fails_at_each_line_and_then_succeeds(&folder, "");
        assert_clean(&folder.join("disk"));
        folder.sh("debugfs -R 'cat /noise' disk | cmp - noise");
        assert!(folder.sh("dumpe2fs -h disk | grep state").ends_with(" clean\n"));
    }
}

#[test]
fn a_script_that_fails_at_any_line_changes_no_byte_of_fat_or_a_card() {
    let folder = Folder(Scratch::new());
    folder.sh("keelfs mkfs disk --type fat --size 4M; keelfs shell disk -c 'echo old > /old'");
    fails_at_each_line_and_then_succeeds(&folder, "");

    let card = Folder::with_card("8M");
    fails_at_each_line_and_then_succeeds(&card, "--fstab");
    assert_clean(&card.join(format!("disk?offset={ROOT_OFFSET}")));
    assert_eq!(card.shell("--partition 1", "cat /new/moved").assert_success().stdout, "old\n");
}

#[test]
fn a_script_that_fails_at_any_line_changes_no_byte_of_qcow2() {
    let folder = Folder::with_ext("8M", "-t ext4");
    folder.sh("qemu-img convert -O qcow2 disk vm; mv vm disk; qemu-img bitmap --add disk changes");
    fails_at_each_line_and_then_succeeds(&folder, "");
    folder.sh("qemu-img check disk; qemu-img convert -O raw disk raw");
    assert_clean(&folder.join("raw"));
    assert_eq!(folder.cat("raw", "/old"), "new\n");
}

#[test]
fn a_full_image_changes_no_byte() {
    let folder = Folder::with_ext("8M", "-t ext4");
    folder.write_noise("large", 9 << 20);
    let before = folder.hashes();
    folder.keelfs("run --atomic disk put large /").assert_failure("No space left");
    assert_eq!(folder.hashes(), before);
}

#[test]
fn a_signal_changes_no_byte_and_a_kill_leaves_no_file() {
    let folder = Folder::with_ext("8M", "-t ext4");
    let before = folder.hashes();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let mut shell = folder.command("shell disk --atomic");
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut shell = shell.spawn().unwrap();
        let mut input = shell.stdin.take().unwrap();
        input.write_all(b"echo new > /old; sync; echo synced\n").unwrap();
        BufReader::new(shell.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        kill(Pid::from_raw(shell.id() as i32), signal).unwrap();
        assert!(!shell.wait().unwrap().success(), "{signal}");
        assert_eq!(folder.hashes(), before, "{signal}");
    }
}

#[test]
fn the_death_of_any_server_is_invisible_on_a_layer() {
    let folder = Folder::with_ext("64M", "-t ext4");
    // Enough to go to the free blocks first, and through a cache that holds little of it.
    folder.write_noise("noise", 20 << 20);
    let script = "put noise /a & kill disk-driver; kill block-server; kill fs-server; wait
        kill disk-driver; cmp /a host:noise";
    folder.shell("--atomic --cache 2M", script).assert_success();
    assert_clean(&folder.join("disk"));
    folder.sh("debugfs -R 'cat /a' disk | cmp - noise");
}

#[test]
fn a_server_that_gives_one_block_to_two_files_is_stopped() {
    let folder = Folder::with_ext("8M", "-t ext4");
    let (before, script) = (folder.hashes(), "echo a > /a; sync; echo b > /b");
    for options in ["--atomic", "--output copy"] {
        folder
            .shell(&format!("--plant-shared-block {options}"), script)
            .assert_failure("the result has a problem that the image does not have");
        assert_eq!(folder.hashes(), before);
    }
    folder.shell("--plant-shared-block", script).assert_success();
    let complaints = e2fsck_complaints(&folder.join("disk")).join("\n");
    assert!(complaints.contains("Multiply-claimed block"), "{complaints}");
}

#[test]
fn problems_that_the_image_had_do_not_stop_a_change() {
    let folder = Folder::with_ext("8M", "-t ext2");
    debugfs(&folder.join("disk"), "setb 8000\nsif /old links_count 5");
    folder.keelfs("check disk").assert_failure("");
    folder.shell("--atomic", "echo new > /new; ln /old /link").assert_success();
    assert_eq!(folder.cat("disk", "/link"), "old\n");
}

#[test]
fn an_export_is_refused_by_name_and_can_be_tried() {
    let folder = Folder::with_ext("8M", "-t ext4");
    let (before, export) = (folder.hashes(), Export::serve(&folder.join("disk"), |_| true));
    let uri = export.uri.display();
    folder.keelfs(&format!("run --atomic {uri} rm /old")).assert_failure("an NBD export cannot");
    assert_eq!(folder.keelfs(&format!("run --dry-run {uri} rm /old")).stdout, "D /old\n");
    assert_eq!(folder.hashes(), before);
}

#[test]
fn a_session_is_committed_or_dropped() {
    let folder = Folder::with_card("8M");
    let (before, mut options) = (folder.hashes(), Session::options());
    options.program(keelfs_path()).atomic(true).fstab(true);
    let start = || {
        let session = options.start(folder.join("disk")).unwrap();
        ["/old", "/boot/old"].into_iter().for_each(|path| session.write(path, "new\n").unwrap());
        session.sync().unwrap();
        session
    };
    drop(start());
    assert!(start().close().unwrap_err().to_string().contains("not committed"));
    assert_eq!(folder.hashes(), before);
    start().commit().unwrap();
    assert_eq!(folder.shell("--fstab", "cat /old /boot/old").stdout, "new\nnew\n");
}
