//! With `SOURCE_DATE_EPOCH`, the same input gives the same bytes.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use keelfs_tests::run;
use keelfs_tests::suite::{servers_of, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::{Folder, digest};

const EPOCH: &str = "1700000000";

fn dated(folder: &Folder, words: &str) -> Command {
    let mut command = folder.command(words);
    command.env("SOURCE_DATE_EPOCH", EPOCH);
    command
}

/// Feeds the archive to a command in pieces, and kills a server after each.
fn feed_under_fire(command: &mut Command, archive: &[u8]) {
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let supervisor = Pid::from_raw(child.id() as i32);
    let victims = ["fs-server", "block-server", "disk-driver"].repeat(2);
    let mut pieces = archive.chunks(archive.len().div_ceil(victims.len() + 1));
    for (name, piece) in victims.iter().zip(pieces.by_ref()) {
        child.stdin.as_ref().unwrap().write_all(piece).unwrap();
        let pid = || servers_of(supervisor).get(*name).copied();
        let victim = pid().unwrap();
        kill(victim, Signal::SIGKILL).unwrap();
        wait_until("the server is replaced", || pid().is_some_and(|pid| pid != victim));
    }
    child.stdin.take().unwrap().write_all(pieces.next().unwrap()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn two_builds_a_second_apart_have_the_same_bytes() {
    let folder = Folder::with_tree();
    run(&mut dated(&folder, "mkfs image --from tree")).assert_success();
    std::thread::sleep(Duration::from_secs(1));
    // The copy has other inode numbers, later times, and perhaps another order.
    folder.sh("cp -a tree elsewhere; find elsewhere -exec touch -h {} +");
    run(&mut dated(&folder, "mkfs second --from elsewhere --cache 2M")).assert_success();
    assert_eq!(digest(&folder.image()), digest(&folder.join("second")));
    folder.assert_clean();
    let times = folder.shell("stat -c '%X %Y %Z' files/large").assert_success().stdout;
    assert_eq!(times, format!("{EPOCH} {EPOCH} {EPOCH}\n"));

    let uuid = folder.superblock("Filesystem UUID");
    run(&mut dated(&folder, "mkfs image --from tree --force --label other")).assert_success();
    assert_ne!(folder.superblock("Filesystem UUID"), uuid);
}

#[test]
fn killing_servers_changes_no_byte_of_a_build_or_an_import() {
    let folder = Folder::with_tree();
    // Holding each file twice makes the build free blocks and use them again.
    folder.sh("tar -C tree --sparse --hard-dereference -cf tree.tar . files");
    let archive = fs::read(folder.join("tree.tar")).unwrap();
    for kind in ["ext4", "ext2"] {
        let mkfs =
            |name, from| format!("mkfs {name} --force --size 32M --type {kind} --from {from}");
        run(&mut dated(&folder, &mkfs("image", "tree.tar"))).assert_success();
        feed_under_fire(&mut dated(&folder, &mkfs("killed", "-")), &archive);
        assert_eq!(digest(&folder.image()), digest(&folder.join("killed")));

        run(&mut dated(&folder, "run image import tree.tar /")).assert_success();
        feed_under_fire(&mut dated(&folder, "run killed import - /"), &archive);
        assert_eq!(digest(&folder.image()), digest(&folder.join("killed")));
        folder.assert_clean();
        folder.assert_reads_as("tree");
    }
}

#[test]
fn the_size_of_the_cache_moves_no_block() {
    let folder = Folder::default();
    // The large files cross backups of the superblock, and the sparse one needs a node in its map.
    folder.sh("mkdir tree; for n in $(seq 12); do yes $n | head -c 1000000 > tree/$n; done
        for n in $(seq 6); do truncate -s ${n}M tree/0; head -c 300K tree/1 >> tree/0; done");
    let digests = ["1M", "2M", "128M"].map(|cache| {
        let options = format!("--size 32M --block-size 1024 --cache {cache}");
        run(&mut dated(&folder, &format!("mkfs image --force --from tree {options}")))
            .assert_success();
        digest(&folder.image())
    });
    assert!(digests.iter().all(|it| *it == digests[0]), "{digests:?}");
    folder.assert_clean();
}

#[test]
fn reserved_space_is_a_hole_whether_or_not_the_host_has_it_cached() {
    let folder = Folder::default();
    // The one real hole is no larger than the block that the host adds to the file's map.
    folder.sh("mkdir tree; truncate -s 8196K tree/f; fallocate -l 8M tree/f
        for at in 1 3 5; do echo unsynced | dd of=tree/f bs=1M seek=$at conv=notrunc; done");
    folder.sh("fallocate -l 64K tree/swap");
    let preparations = ["cksum tree/f", "sync tree/f; dd if=tree/f iflag=nocache count=0"];
    let [cached, uncached] = preparations.map(|script| {
        folder.sh(script);
        run(&mut dated(&folder, "mkfs image --force --from tree")).assert_success();
        folder.sh("debugfs -R 'cat f' image | cmp - tree/f");
        folder.sh("debugfs -R 'stat swap' image | grep -w 'Blockcount: 128'");
        digest(&folder.image())
    });
    assert_eq!(cached, uncached);
}

#[test]
fn an_android_sparse_file_is_the_same_with_holes_or_zeros_in_its_source() {
    let folder = Folder::default();
    folder.sh("truncate -s 300K holes; yes | head -c 3M >> holes; cp --sparse=never holes zeros");
    for name in ["holes", "zeros"] {
        folder.keelfs(&format!("convert {name} {name}.simg")).assert_success();
    }
    folder.sh("cmp holes.simg zeros.simg");
}
