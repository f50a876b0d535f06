//! A disk that fails.

use std::fs;
use std::path::{Path, PathBuf};

use keelfs_image::{Disk, Image, Part};
use keelfs_tests::suite::shell;
use keelfs_tests::{Scratch, Suite, assert_clean, debugfs, run, tool};

use crate::fixtures::{LoopDevice, fresh_image, run_on};

/// After a failure the image must be as good as after a power cut.
#[track_caller]
fn assert_recovers(image: &Path) {
    assert_eq!(run_on(image, &[], &["cat", "old"]).assert_success().stdout, "old\n");
    assert_clean(image);
}

#[test]
fn a_bad_block_fails_only_the_file_that_needs_it() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "32M", "-t ext4 -b 4096");
    shell(&image, "echo 1 > before; echo 2 > bad; echo 3 > after").assert_success();
    let block: u64 = debugfs(&image, "bmap bad 0").lines().last().unwrap().parse().unwrap();
    let suite = Suite::serve(&image, &["--inject", &format!("bad-byte={}", block * 4096)]);
    assert_eq!(suite.shell("cat before after").assert_success().stdout, "1\n3\n");
    suite.shell("cat bad").assert_failure("the disk failed to read");
    suite.shell("echo 4 > new && rm bad && sync").assert_success();
    suite.stop();
    assert_clean(&image);
}

#[test]
fn a_failed_write_or_flush_turns_the_volume_read_only_for_good() {
    for (error, counter, cause) in [
        ("fail-write", "disk_writes", "the disk failed to write"),
        ("fail-flush", "disk_flushes", "the disk failed to flush"),
    ] {
        let (scratch, image) = fresh_image();
        shell(&image, "echo old > old").assert_success();
        // A rehearsal on a copy counts the operations that come before the one to fail.
        fs::copy(&image, scratch.join("copy")).unwrap();
        let rehearsal = Suite::serve(scratch.join("copy"), &[]);
        rehearsal.shell("mkdir first").assert_success();
        let next = rehearsal.status()["counters"][counter].as_u64().unwrap() + 1;

        let mut suite = Suite::serve(&image, &["--inject", &format!("{error}={next}")]);
        suite.shell("mkdir first").assert_success();
        suite.shell("echo new > new; sync").assert_failure(cause);
        suite
            .shell("kill disk-driver; kill block-server; kill fs-server; sync")
            .assert_failure(cause);
        let session = libfs::Session::attach(&suite.socket).unwrap();
        assert_eq!(libfs::errno(&session.create_dir("more").unwrap_err()), Some(libc::EROFS));
        assert_eq!(session.read("old").unwrap(), b"old\n");
        assert!(suite.status()["failure"].as_str().unwrap().contains(cause));
        run(&mut suite.command("stop")).assert_failure(cause);
        assert_eq!(suite.supervisor.wait().unwrap().code(), Some(1));
        assert_recovers(&image);
    }
}

/// A host file system of 4 MiB, until this is dropped.
struct SmallHost(Scratch);

impl SmallHost {
    fn with_sparse_copy(image: &Path) -> (Self, PathBuf) {
        let host = Self(Scratch::new());
        run(tool("mount").args(["-t", "tmpfs", "-o", "size=4M", "tmpfs"]).arg(host.0.path()))
            .assert_success();
        let copy = host.0.join("image");
        run(tool("cp").arg("--sparse=always").arg(image).arg(&copy)).assert_success();
        (host, copy)
    }
}

impl Drop for SmallHost {
    fn drop(&mut self) {
        run(tool("umount").arg("--lazy").arg(self.0.path()));
    }
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn a_host_disk_that_fills_under_a_sparse_image_is_named() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "64M", "-t ext4 -b 4096");
    shell(&image, "echo old > old").assert_success();
    let (_host, cramped) = SmallHost::with_sparse_copy(&image);
    shell(&cramped, "head -c 20000000 /dev/urandom > large").assert_failure("host disk is full");
    fs::copy(&cramped, &image).unwrap();
    assert_recovers(&image);

    // The host has room for the journal of so small a volume, but not for the file.
    fs::remove_file(&cramped).unwrap();
    let tree = Scratch::new();
    fs::write(tree.join("large"), vec![1; 8 << 20]).unwrap();
    let mut mkfs = keelfs_tests::keelfs();
    mkfs.arg("mkfs").arg(&cramped).args(["--size", "16M", "--from"]).arg(tree.path());
    run(&mut mkfs).assert_failure("the new volume was not shut down cleanly");
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn trim_frees_space_on_a_host_that_has_none_for_mapped_zeros() {
    for options in ["-t ext4 -b 4096", "-t ext2 -b 4096 -N 32768"] {
        let scratch = Scratch::new();
        let image = scratch.mke2fs("image", "64M", options);
        shell(&image, "head -c 2000000 /dev/urandom > large; sync; rm large").assert_success();
        let (_host, cramped) = SmallHost::with_sparse_copy(&image);
        let stored = || std::os::unix::fs::MetadataExt::blocks(&cramped.metadata().unwrap()) * 512;
        let before = stored();
        let said = run(keelfs_tests::keelfs().arg("trim").arg(&cramped)).assert_success().stderr;
        assert_eq!(said.matches("left as holes").count(), 1, "{said}");
        assert!(stored() < before - (1 << 20), "{before} bytes became {}", stored());
        keelfs_tests::assert_clean(&cramped);
    }
}

/// Under a loop device a full host fails the write-back, and not the write.
#[test]
#[ignore = "needs root, for a loop device"]
fn the_supervisor_hears_of_a_lost_write_that_only_a_dead_driver_was_told_of() {
    let (_scratch, image) = fresh_image();
    let (_host, cramped) = SmallHost::with_sparse_copy(&image);
    let device = LoopDevice::attach(&cramped);
    let image = Image::open_unconfined(&device.0, false, Part::Offset(0)).unwrap();
    image.check_write_back().unwrap();
    let mut driver = image.disk().unwrap();
    driver.write_at(32 << 20, &vec![1; 8 << 20]).unwrap();
    driver.flush().unwrap_err();
    // This is the false success that a successor would report.
    image.disk().unwrap().flush().unwrap();
    assert!(image.check_write_back().unwrap_err().to_string().contains("lost an earlier write"));
}
