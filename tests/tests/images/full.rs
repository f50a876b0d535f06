//! What needs no space works on an image without a free block.

use keelfs_client::Connected;
use keelfs_tests::{Suite, debugfs};
use keelfs_wire::file::{Handle, Node, OpenFlags, Place, Request, SpaceMode};
use libfs::Session;

use crate::fixtures::{Folder, noise};

const KIB: u64 = 1024;

/// Takes every block, with those that keelfs keeps for upkeep.
fn fill_to_the_brim(folder: &Folder) {
    folder.shell("touch rest; dd if=/dev/zero of=fill bs=1k").assert_failure("No space");
    let left: u64 = folder.superblock("Free blocks").parse().unwrap();
    assert!((1..=128).contains(&left), "{left} blocks are kept for upkeep");
    folder.keelfs("run image mkdir more").assert_failure("No space");
    debugfs(&folder.image(), &format!("fallocate rest 0 {}", left - 1));
    assert_eq!(folder.superblock("Free blocks"), "0");
}

fn set_space(session: &Session, name: &str, offset: u64, len: u64, mode: SpaceMode) {
    let (mut channel, handle) = (session.connection().further_channel().unwrap(), Handle(0));
    let at = Place { base: Node::Root, path: name.as_bytes(), follow: false };
    channel.call(Request::Open { at, handle, flags: OpenFlags::WRITE, create: None }).unwrap();
    channel.call(Request::SetSpace { file: Node::Handle(handle), offset, len, mode }).unwrap();
}

fn serving(folder: &Folder, work: impl FnOnce(&Session)) {
    let suite = Suite::serve(folder.image(), &[]);
    work(&Session::attach(&suite.socket).unwrap());
    suite.stop();
}

#[test]
fn reserved_space_can_be_written_in_any_order() {
    for is_brimming in [false, true] {
        let folder = Folder::default();
        folder.mke2fs("16M", "-t ext4 -b 1024");
        // Stale bytes, which must never show.
        folder.shell("dd if=/dev/urandom of=junk bs=1M count=10; rm junk").assert_success();
        serving(&folder, |session| {
            session.create("db").unwrap();
            set_space(session, "db", 0, 4000 * KIB, SpaceMode::Allocate { keep_size: false });
        });
        match is_brimming {
            true => fill_to_the_brim(&folder),
            false => drop(folder.shell("dd if=/dev/zero of=fill bs=1k").assert_failure("No space")),
        }
        serving(&folder, |session| {
            let (file, mut model) = (session.open_mode("db", "rwo").unwrap(), vec![0; 4000 << 10]);
            for seed in 0..700 {
                let (at, bytes) = (seed * 7919 % 3990 * KIB + seed % 3, noise(seed, 900));
                assert_eq!(file.write_at(&bytes, at).unwrap(), bytes.len());
                model[at as usize..][..bytes.len()].copy_from_slice(&bytes);
            }
            assert!(session.read("db").unwrap() == model);
        });
        folder.keelfs("check image").assert_success();
        folder.sh("e2fsck -fn image");
    }
}

/// A file whose four extents fill its inode, and of which the last has 3000 blocks.
fn four_extents(folder: &Folder, last: SpaceMode) {
    folder
        .mke2fs("16M", "-t ext4 -b 1024 -g 1024 -O ^resize_inode,sparse_super2 -E num_backup_sb=0");
    serving(folder, |session| {
        let file = session.create("file").unwrap();
        (0..3).for_each(|piece| assert_eq!(file.write_at(b"x", piece * 2 * KIB).unwrap(), 1));
        set_space(session, "file", 10 * KIB, 3000 * KIB, last);
    });
    assert_eq!(debugfs(&folder.image(), "ex file").matches(" 0/ 0 ").count(), 4);
}

#[test]
fn space_reserved_past_the_end_can_be_appended_to() {
    let folder = Folder::default();
    four_extents(&folder, SpaceMode::Allocate { keep_size: true });
    fill_to_the_brim(&folder);
    serving(&folder, |session| {
        let (file, bytes) = (session.open_mode("file", "rwo").unwrap(), noise(1, 2990 << 10));
        for (index, piece) in bytes.chunks(10 << 10).enumerate() {
            assert_eq!(file.write_at(piece, (index as u64 + 1) * 10 * KIB).unwrap(), piece.len());
        }
        assert!(session.read("file").unwrap()[10 << 10..] == bytes);
    });
    folder.assert_clean();
}

#[test]
fn holes_are_punched_and_files_cut_anywhere() {
    let folder = Folder::default();
    four_extents(&folder, SpaceMode::Allocate { keep_size: false });
    let mut model = noise(1, 3010 << 10);
    serving(&folder, |session| {
        let file = session.open_mode("file", "rwo").unwrap();
        assert_eq!(file.write_at(&model[10 << 10..], 10 * KIB).unwrap(), 3000 << 10);
        model = session.read("file").unwrap();
    });
    fill_to_the_brim(&folder);
    folder.sh("cp image full");
    for (start, end) in [(500, 501), (20, 2900), (100, 3010), (1000, 1100)] {
        folder.sh("cp full image");
        serving(&folder, |session| {
            set_space(session, "file", start * KIB, (end - start) * KIB, SpaceMode::PunchHole);
            let mut expected = model.clone();
            expected[(start * KIB) as usize..(end * KIB) as usize].fill(0);
            assert!(session.read("file").unwrap() == expected);
        });
        let freed: u64 = folder.superblock("Free blocks").parse().unwrap();
        assert!(freed + 1 >= end - start, "{freed} of {start}..{end}");
        folder.assert_clean();
    }
    for script in ["truncate -s 100k file", "rm file"] {
        folder.sh("cp full image");
        folder.shell(script).assert_success();
        folder.assert_clean();
    }
    folder.sh("cp full image");
    debugfs(&folder.image(), "sif file size 102400\nssv last_orphan 12");
    folder.shell("ls").assert_success();
    assert_eq!(folder.superblock("Free blocks"), "2910");
    folder.assert_clean();
}

#[test]
fn inline_files_and_directories_change_where_they_are() {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/d; seq 40 > tree/d/file");
    folder.mke2fs("8M", "-t ext4 -b 1024 -O inline_data -d tree");
    fill_to_the_brim(&folder);
    let script = "truncate -s 100 d/file; echo x >> d/file; truncate -s 70 d/file
        truncate -s 4 d/file; truncate -s 6 d/file; mv d/file d/other; cat d/other";
    let script = script.replace("echo x >> d/file", "echo x | dd of=d/file conv=notrunc");
    assert_eq!(folder.shell(&script).assert_success().stdout, "x\n2\n\0\0");
    folder.assert_clean();
}

#[test]
fn attributes_are_removed_and_replaced_however_tightly_they_lie() {
    let folder = Folder::default();
    folder.mke2fs("8M", "-t ext4 -b 1024");
    let set = |name: &str, len: usize, letter: &str| {
        format!("setfattr -n user.{name} -v {} file\n", letter.repeat(len))
    };
    let sizes = [("c", 28), ("d", 896), ("a", 24), ("b", 24), ("e", 1)];
    let all = |letter| sizes.map(|(name, len)| set(name, len, letter)).concat();
    folder.shell(&format!("touch file\n{}", all("x"))).assert_success();
    fill_to_the_brim(&folder);
    folder.shell(&all("y")).assert_success();
    for (name, len) in sizes {
        let script = format!("getfattr -n user.{name} file; setfattr -x user.{name} file");
        assert!(folder.shell(&script).assert_success().stdout.contains(&"y".repeat(len)));
        folder.assert_clean();
    }
    assert_eq!(folder.superblock("Free blocks"), "1");
}

#[test]
fn without_extents_every_block_can_hold_a_file() {
    for kind in ["ext2", "ext3"] {
        let folder = Folder::default();
        folder.mke2fs("4M", &format!("-t {kind} -b 1024"));
        folder.shell("echo old > note; dd if=/dev/zero of=fill bs=1k").assert_failure("No space");
        // The next block of `fill` may need two blocks of pointers as well.
        assert!(folder.superblock("Free blocks").parse::<u64>().unwrap() <= 2);
        let outcome = folder.shell("echo new > note; cat note").assert_success();
        assert_eq!(outcome.stdout, "new\n");
        folder.assert_clean();
    }
}
