//! What Linux leaves in a superblock or a journal is kept and reported, and the journal is handed
//! back as it was found.

use std::fs::File;
use std::os::unix::fs::FileExt;

use keelfs_tests::debugfs;

use crate::fixtures::{Folder, digest};

const JOURNAL_ERRNO: u64 = 32;
const JOURNAL_INCOMPAT: u64 = 40;

/// Leaves `image` as a power cut after `script` would.
pub fn cut_power_after(folder: &Folder, script: &str) {
    folder.shell(&format!("{script}\ncp host:image host:cut")).assert_success();
    folder.sh("mv cut image");
}

/// Overwrites bytes in a block of the journal, on a volume with blocks of 1 KiB.
fn patch_journal(folder: &Folder, index: u64, offset: u64, bytes: &[u8]) {
    let image = File::options().write(true).open(folder.image()).unwrap();
    image.write_all_at(bytes, journal_block_offset(folder, index) + offset).unwrap();
}

fn journal_block_offset(folder: &Folder, index: u64) -> u64 {
    let said = debugfs(&folder.image(), &format!("bmap <8> {index}"));
    said.lines().last().unwrap().parse::<u64>().unwrap() * 1024
}

#[test]
fn a_replay_keeps_the_error_mark_and_its_record_wherever_it_is_cut_short() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4 -b 1024");
    cut_power_after(&folder, "echo 1 > a; sync");
    let record = "ssv state 3\nssv error_count 2\nssv last_error_func ext4_lookup";
    debugfs(&folder.image(), &format!("{record}\nssv last_error_line 1857"));
    folder.sh("cp image marked");
    for write in 1.. {
        folder.sh("cp marked image");
        let outcome = folder.keelfs(&format!("run --inject fail-write={write} image cat a"));
        let again = folder.keelfs("run image cat a").assert_success().stderr;
        assert!(again.contains("having errors") && again.contains("ext4_lookup:1857"), "{again}");
        assert_eq!(folder.superblock("Filesystem state"), "clean with errors");
        assert_eq!(folder.superblock("FS Error count"), "2");
        if outcome.code == Some(0) {
            assert!(write > 3 && outcome.stderr.contains("having errors"), "{outcome:?}");
            break;
        }
    }
}

#[test]
fn a_replay_keeps_the_causes_of_the_recorded_errors() {
    const CAUSES: u64 = 1024 + 0x27a;
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext3 -b 1024");
    cut_power_after(&folder, "echo 1 > a; sync");
    let record = "ssv error_count 2\nssv first_error_time @1\nssv last_error_time @2";
    debugfs(&folder.image(), record);
    File::options()
        .write(true)
        .open(folder.image())
        .unwrap()
        .write_all_at(&[2, 5], CAUSES)
        .unwrap();
    folder.keelfs("run image touch b").assert_success();
    assert_eq!(folder.superblock("First error err"), "EIO");
    assert_eq!(folder.superblock("Last error err"), "EFSCORRUPTED");
}

#[test]
fn the_error_that_aborted_a_journal_is_kept_and_reported() {
    for is_dirty in [false, true] {
        let folder = Folder::default();
        folder.mke2fs("16M", "-t ext3 -b 1024");
        if is_dirty {
            cut_power_after(&folder, "echo 1 > a; sync");
        }
        patch_journal(&folder, 0, JOURNAL_ERRNO, &(-5i32).to_be_bytes());
        for command in ["run --read-only image ls", "run image touch b"] {
            assert!(folder.keelfs(command).assert_success().stderr.contains("errno -5"));
        }
        assert_eq!(folder.superblock("Journal errno"), "-5");
        assert_eq!(folder.superblock("Filesystem state"), "clean with errors");
    }
}

#[test]
fn the_orphans_of_a_volume_with_errors_are_left_for_e2fsck() {
    let folder = Folder::default();
    folder.sh("mkdir tree; seq 50000 > tree/kept");
    folder.mke2fs("16M", "-t ext4 -b 1024 -d tree");
    // Damage has cost the file its size, and put it on the list.
    debugfs(&folder.image(), "sif kept size 0\nssv last_orphan 12");
    folder.sh("cp image listed");
    let marks: [&dyn Fn(); 2] = [&|| drop(debugfs(&folder.image(), "ssv state 3")), &|| {
        patch_journal(&folder, 0, JOURNAL_ERRNO, &(-5i32).to_be_bytes());
    }];
    for mark in marks {
        folder.sh("cp listed image");
        mark();
        let before = digest(&folder.image());
        folder.keelfs("run image ls").assert_success();
        folder.keelfs("resize image +8M").assert_failure("e2fsck");
        folder.keelfs("trim image").assert_failure("e2fsck");
        assert_eq!(digest(&folder.image()), before);
        // Its own orphans are still freed, also by a server that takes over.
        let free = || folder.sh("dumpe2fs -h image | grep ^Free");
        let free_before = free();
        let script = "put tree/kept gone; { rm gone; kill fs-server; wc -l; } < gone";
        assert_eq!(folder.shell(script).assert_success().stdout.trim(), "50000");
        assert_eq!(free(), free_before);
        folder.sh("e2fsck -fy image || test $? = 1
             debugfs -R 'cat kept' image | cmp -n $(wc -c < tree/kept) - tree/kept");
    }
}

#[test]
fn a_damaged_last_commit_record_is_refused_and_left_for_e2fsck() {
    for offset in [17, 52, 55] {
        let folder = Folder::default();
        folder.mke2fs("16M", "-t ext4 -b 1024");
        cut_power_after(&folder, "echo 1 > a; sync; echo 2 > b; sync");
        let log = debugfs(&folder.image(), "logdump");
        let line = log.lines().rfind(|line| line.contains("commit block")).unwrap();
        let (index, mut old) = (line.rsplit(' ').next().unwrap().parse().unwrap(), [0; 2]);
        let place = journal_block_offset(&folder, index) + offset;
        File::open(folder.image()).unwrap().read_exact_at(&mut old, place).unwrap();
        patch_journal(&folder, index, offset, &old.map(|byte| !byte));
        let before = digest(&folder.image());
        folder.keelfs("run image ls").assert_failure("has a wrong checksum; run e2fsck");
        folder.keelfs("check image").assert_failure("has a wrong checksum; run e2fsck");
        assert_eq!(digest(&folder.image()), before);
    }
}

#[test]
fn a_clean_close_gives_the_journal_back_its_features() {
    let folder = Folder::default();
    for options in ["-t ext3", "-t ext4", "-t ext4 -O ^64bit,fast_commit"] {
        folder.mke2fs("32M", options);
        folder.shell("mkdir a; sync; kill block-server; mkdir b").assert_success();
        assert_eq!(folder.superblock("Journal features"), "(none)");
        folder.assert_clean();
    }
}

#[test]
fn e2fsck_replays_a_long_log_after_a_crash_of_linux_with_fast_commits() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4 -b 1024 -O fast_commit,^metadata_csum -J size=1");
    // The flag, and the head of a fast commit that is long obsolete.
    patch_journal(&folder, 0, JOURNAL_INCOMPAT, &0x20u32.to_be_bytes());
    patch_journal(&folder, 1025, 0, &[9, 0, 8, 0, 0, 0, 0, 0, 77, 0, 0, 0]);
    let script: String = (0..200).map(|name| format!("echo {name} > f{name}; sync\n")).collect();
    cut_power_after(&folder, &script);
    folder.sh("e2fsck -y -E journal_only image");
    assert_eq!(folder.shell("ls f*").assert_success().stdout.lines().count(), 200);
    folder.assert_clean();
}

#[test]
fn a_log_that_grows_the_volume_is_replayed() {
    let folder = Folder::default();
    folder.mke2fs("16M", "-t ext4 -b 1024 -O ^metadata_csum");
    // Log each block that resize2fs changes, as Linux would while the volume is mounted.
    folder.sh("truncate -s 40M image; cp image grown; resize2fs grown");
    let [old, new] = ["image", "grown"].map(|name| std::fs::read(folder.join(name)).unwrap());
    let changed =
        (0..new.len() >> 10).filter(|at| old[at << 10..][..1024] != new[at << 10..][..1024]);
    let changed: Vec<_> = changed.collect();
    assert!(changed.iter().any(|block| *block > 16 << 10));
    let blocks: Vec<_> = changed.iter().map(|at| &new[at << 10..][..1024]).collect();
    std::fs::write(folder.join("blocks"), blocks.concat()).unwrap();
    let list = changed.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
    let script = format!("jo\njw -b {list} {}\njc", folder.join("blocks").display());
    debugfs(&folder.join("grown"), &script);
    let mut cut = std::fs::read(folder.join("grown")).unwrap();
    changed.iter().for_each(|at| cut[at << 10..][..1024].copy_from_slice(&old[at << 10..][..1024]));
    std::fs::write(folder.image(), cut).unwrap();
    debugfs(&folder.image(), "feature needs_recovery");
    assert_eq!(folder.superblock("Block count"), "16384");
    folder.keelfs("check image").assert_success();
    folder.shell("dd if=/dev/zero of=file bs=1M count=30").assert_success();
    assert_eq!(folder.superblock("Block count"), "40960");
    folder.assert_clean();
}
