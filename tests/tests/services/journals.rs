//! Journals cross both ways: each of keelfs, e2fsck and Linux replays what another wrote.

use std::fs;
use std::path::{Path, PathBuf};

use keelfs_tests::{LoopMount, Scratch, Suite, assert_clean, run, tool};

use crate::fixtures::{assert_holds, make_tree, read_tree, run_on, text};

fn needs_recovery(image: &Path) -> bool {
    run(tool("dumpe2fs").arg("-h").arg(image)).stdout.contains("needs_recovery")
}

fn killed_after_sync(scratch: &Scratch, kind: &str, tree: &Path) -> PathBuf {
    let image = scratch.mke2fs(kind, "32M", &format!("-t {kind}"));
    let suite = Suite::serve(&image, &[]);
    suite.shell(&format!("put {} /tree && sync", text(tree))).assert_success();
    suite.kill_all();
    assert!(needs_recovery(&image));
    image
}

#[test]
fn keelfs_and_e2fsck_recover_a_suite_that_was_killed() {
    let scratch = Scratch::new();
    let (tree, copy) = (make_tree(&scratch, 100), scratch.join("copy"));
    for kind in ["ext3", "ext4"] {
        let image = killed_after_sync(&scratch, kind, &tree);
        fs::copy(&image, &copy).unwrap();
        assert!(run_on(&image, &[], &["true"]).assert_success().stderr.contains("replayed"));
        assert!(!needs_recovery(&image));
        assert_holds(&image, &tree);
        run(tool("e2fsck").args(["-y", "-E", "journal_only"]).arg(&copy)).assert_success();
        assert_holds(&copy, &tree);
    }
}

#[test]
#[ignore = "needs root, for a loop mount"]
fn linux_recovers_a_suite_that_was_killed() {
    let scratch = Scratch::new();
    let tree = make_tree(&scratch, 100);
    for kind in ["ext3", "ext4"] {
        let image = killed_after_sync(&scratch, kind, &tree);
        assert!(read_tree(&LoopMount::new(&image, "rw").join("tree")) == read_tree(&tree));
        assert_clean(&image);
    }
}

#[test]
#[ignore = "needs root, for a loop mount"]
fn keelfs_recovers_a_copy_taken_while_linux_had_it_mounted() {
    let scratch = Scratch::new();
    let (tree, copy) = (make_tree(&scratch, 100), scratch.join("copy"));
    for kind in ["ext3", "ext4"] {
        let image = scratch.mke2fs(kind, "32M", &format!("-t {kind}"));
        let mount = LoopMount::new(&image, "rw");
        run(tool("cp").arg("-a").arg(&tree).arg(mount.path())).assert_success();
        run(tool("sync").arg("-f").arg(mount.path())).assert_success();
        fs::copy(&image, &copy).unwrap();
        assert!(needs_recovery(&copy));
        assert!(run_on(&copy, &[], &["true"]).assert_success().stderr.contains("replayed"));
        assert!(!needs_recovery(&copy));
        assert_holds(&copy, &tree);
    }
}
