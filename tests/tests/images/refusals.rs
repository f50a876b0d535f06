//! A `resize` or a `trim` that is refused has not even replayed the journal or deleted an orphan.

use keelfs_tests::debugfs;

use crate::fixtures::{Folder, digest};
use crate::marks::cut_power_after;

/// The files are only in the journal, and one of them is an orphan.
fn after_a_power_cut() -> Folder {
    let folder = Folder::default();
    folder.mke2fs("32M", "-t ext4 -b 1024 -O ^64bit");
    let script = "dd if=/dev/urandom of=large bs=1M count=12; echo 1 > gone
                  { rm gone; sync; cp host:image host:open; } < gone";
    cut_power_after(&folder, script);
    folder.sh("mv open image");
    assert!(folder.superblock("Filesystem features").contains("needs_recovery"));
    folder
}

#[track_caller]
fn assert_refused(folder: &Folder, command: &str, cause: &str) -> String {
    let before = digest(&folder.image());
    let said = folder.keelfs(command).assert_failure(cause).stderr;
    assert_eq!(digest(&folder.image()), before, "{command}");
    said
}

#[test]
fn a_size_is_judged_by_what_the_replay_will_give() {
    let folder = after_a_power_cut();
    let sum = folder.keelfs("run --read-only image sha256sum large").assert_success().stdout;
    assert_refused(&folder, "resize image 5T", "without 64bit");
    let said = assert_refused(&folder, "resize image 10M", "the files do not fit");
    let least = said.split_whitespace().last().unwrap();
    folder.keelfs(&format!("resize image {least}")).assert_success();
    folder.assert_clean();
    let said = folder.shell("sha256sum large; ls").assert_success().stdout;
    assert_eq!(said, sum + "large\nlost+found\n");
}

#[test]
fn damage_and_marks_are_found_before_the_replay() {
    let folder = after_a_power_cut();
    folder.sh("cp image dirty");
    debugfs(&folder.image(), "ssv state 3");
    assert_refused(&folder, "resize image 64M", "run e2fsck first");
    folder.sh("cp dirty image");
    // In a block that the journal does not replace.
    debugfs(&folder.image(), "zap_block -f lost+found -o 100 -l 1 -p 1 1");
    for command in ["resize image 64M", "trim image"] {
        assert_refused(&folder, command, "run e2fsck first");
    }
}

#[test]
fn an_xv6_volume_keeps_its_log() {
    let folder = Folder::default();
    folder.keelfs("mkfs image --type xv6").assert_success();
    cut_power_after(&folder, "echo 1 > a; sync");
    assert_refused(&folder, "resize image +1M", "only an ext volume");
}

#[test]
#[ignore = "needs root and setpriv"]
fn a_folder_that_takes_no_new_file_is_found_before_the_replay() {
    let folder = after_a_power_cut();
    let before = digest(&folder.image());
    let program = keelfs_tests::keelfs().get_program().to_owned();
    let bound_by_modes = "setpriv --bounding-set -dac_override --inh-caps -dac_override";
    let resize = format!("{bound_by_modes} {} resize image 28M", program.display());
    let said = folder.sh(&format!("chmod 555 .; {resize} 2>&1 || chmod 755 ."));
    assert!(said.contains("cannot make a file in its directory"), "{said}");
    assert_eq!(digest(&folder.image()), before);
}
